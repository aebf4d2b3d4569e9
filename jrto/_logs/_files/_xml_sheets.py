"""Workbooks that are one XML document: those of OpenDocument (ods), and of Excel 2003."""

import datetime
import re
from collections.abc import Iterator
from xml.etree.ElementTree import Element, iterparse

from ._cells import NO_VALUE, Merge, as_text, check_extent, stored_reading
from ._reading import Reading, in_batches
from ._source import Allowance, Source, refusing_damage

_EXCEL = "{urn:schemas-microsoft-com:office:spreadsheet}"
_OFFICE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}"
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_TEXT = "{urn:oasis:names:tc:opendocument:xmlns:text:1.0}"
_SHEETS = f"{_EXCEL}Worksheet", f"{_TABLE}table"
_ROWS = f"{_EXCEL}Row", f"{_TABLE}table-row"
_ERROR = re.compile(r"#[A-Z/0]+[!?]?|Err:\d+")
_DURATION = re.compile(r"(-?)P(?:(\d+)D)?T(?:(\d+)H)?(?:(\d+)M)?(?:([\d.]+)S)?")
_EXCEL_DAY_ZERO = datetime.date(1899, 12, 31)  # The date that it gives to a bare clock.

_Events = Iterator[tuple[str, Element]]


def is_workbook(opening: str) -> bool:
    root = re.search(r"<(?:\w+:)?(\w+)", opening)
    return opening.startswith("<") and root is not None and root[1] in ("Workbook", "document")


def readings(source: Source) -> list[Reading]:
    found = []
    allowance = Allowance()  # One cell may say that it is repeated a million times.
    with refusing_damage("a workbook"), source.open() as file:
        # Report generators put blank lines first, which Excel accepts but XML forbids.
        start = file.read(1024)
        file.seek(len(start) - len(start.lstrip()))
        events = iterparse(file, ("start", "end"))
        for event, element in events:
            if event == "start" and element.tag in _SHEETS:
                name = _attribute(element, "Name") or element.get(f"{_TABLE}name", "")
                found.append(_Sheet(name, allowance).read(events))
    return found


def _attribute(element: Element, name: str) -> str:
    """An attribute of Excel's, which other programs may write without its prefix."""
    return element.get(_EXCEL + name) or element.get(name, "")


class _Sheet:
    """Collects one sheet's rows. Both formats skip or repeat cells instead of listing them."""

    def __init__(self, name: str, allowance: Allowance) -> None:
        self._name = name
        self._allowance = allowance
        self._merges: list[Merge] = []
        self._row = 0

    def read(self, events: _Events) -> Reading:
        stored = list(in_batches(as_text(self._rows(events))))
        return stored_reading(f"sheet {self._name!r}", stored, self._merges, self._name)

    def _rows(self, events: _Events) -> Iterator[list[object]]:
        given = 0
        for event, element in events:
            if event == "end" and element.tag in _SHEETS:
                element.clear()
                return
            if event != "end" or element.tag not in _ROWS:
                continue
            if element.tag.startswith(_EXCEL):
                self._row = int(_attribute(element, "Index") or self._row + 1) - 1
                repeats = 1 + int(_attribute(element, "Span") or 0)
                cells = self._excel_cells(element)
            else:
                repeats = int(element.get(f"{_TABLE}number-rows-repeated", 1))
                cells = self._open_cells(element)
            element.clear()
            if cells:
                check_extent(self._name, self._row + repeats, len(cells))
                self._allowance.spend(repeats * sum(len(str(cell)) for cell in cells))
                yield from ([] for _ in range(self._row - given))
                yield from (cells for _ in range(repeats))
                given = self._row + repeats
            self._row += repeats

    def _put(self, cells: list[object], column: int, value: object, repeats: int = 1) -> None:
        if value != "":
            check_extent(self._name, self._row + 1, column + repeats)
            cells += [""] * (column - len(cells)) + [value] * repeats

    def _merge(self, column: int, height: int, width: int) -> None:
        if height > 1 or width > 1:
            check_extent(self._name, height, column + width)
            self._merges.append(Merge(self._row, column, height, width))

    def _excel_cells(self, row: Element) -> list[object]:
        cells: list[object] = []
        column = 0
        for cell in row.iterfind(f"{_EXCEL}Cell"):
            column = int(_attribute(cell, "Index") or column + 1) - 1
            width = 1 + int(_attribute(cell, "MergeAcross") or 0)
            self._put(cells, column, _excel_value(cell))
            self._merge(column, 1 + int(_attribute(cell, "MergeDown") or 0), width)
            column += width
        return cells

    def _open_cells(self, row: Element) -> list[object]:
        cells: list[object] = []
        column = 0
        for cell in row:
            repeats = int(cell.get(f"{_TABLE}number-columns-repeated", 1))
            height = int(cell.get(f"{_TABLE}number-rows-spanned", 1))
            self._put(cells, column, _open_value(cell), repeats)
            self._merge(column, height, int(cell.get(f"{_TABLE}number-columns-spanned", 1)))
            column += repeats
        return cells


def _typed(text: str, is_number: bool) -> object:
    """A number or a date; or the text itself, if it is not what its cell claims."""
    try:
        if is_number:
            return float(text)
        moment = datetime.datetime.fromisoformat(text)
    except ValueError:
        return text
    if moment.date() == _EXCEL_DAY_ZERO:
        return moment.time()
    is_whole_day = moment.time() == datetime.time() and moment.tzinfo is None
    return moment.date() if is_whole_day else moment


def _excel_value(cell: Element) -> object:
    data = cell.find(f"{_EXCEL}Data")
    if data is None:
        return NO_VALUE if _attribute(cell, "Formula") else ""
    text, kind = "".join(data.itertext()), _attribute(data, "Type")
    if kind == "Boolean":
        return text == "1"
    return _typed(text, kind == "Number") if kind in ("Number", "DateTime") else text


def _open_value(cell: Element) -> object:
    paragraphs = cell.findall(f"{_TEXT}p")
    for blank in cell.iter(f"{_TEXT}s"):
        blank.text = " "
    shown = " ".join("".join(paragraph.itertext()) for paragraph in paragraphs)
    if _ERROR.fullmatch(shown):
        return shown  # Its stored value is 0.
    if number := cell.get(f"{_OFFICE}value"):
        return _typed(number, is_number=True)
    if date := cell.get(f"{_OFFICE}date-value"):
        return _typed(date, is_number=False)
    if duration := _DURATION.fullmatch(cell.get(f"{_OFFICE}time-value", "")):
        days, hours, minutes, seconds = (float(part or 0) for part in duration.groups()[1:])
        length = datetime.timedelta(days, round(seconds, 3), hours=hours, minutes=minutes)
        return -length if duration[1] else length
    if truth := cell.get(f"{_OFFICE}boolean-value"):
        return truth == "true"
    if not paragraphs and cell.get(f"{_TABLE}formula"):
        return cell.get(f"{_OFFICE}string-value", NO_VALUE)
    return shown or cell.get(f"{_OFFICE}string-value", "")
