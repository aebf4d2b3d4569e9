"""A file's rows as text: its encoding, its separator, and where its header stands."""

import codecs
import csv
import itertools
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from python_calamine import CalamineSheet

MOST_BYTES = 200_000_000
_HEAD_BYTES = 200_000  # The encoding is guessed from so many.
_HEAD_ROWS = 200  # The header is sought among so many.
_WORKBOOK_SIGNATURES = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"  # Of a zip archive, and of .xls.
_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (b"\xff\xfe", "utf-16"),
    (b"\xfe\xff", "utf-16"),
)
# A code page matters only to the columns' names, so the right one is that under which they match.
_CODE_PAGES = (
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp1257",
    "cp850",
    "mac-roman",
    "cp932",
    "gbk",
    "cp949",
)


class Reading(NamedTuple):
    """One way to read the file."""

    description: str
    separator: str  # Empty for a workbook's sheet.
    head: list[list[str]]  # The first rows.
    rows: Callable[[], Iterator[list[str]]]


def _check_size(size: int, what: str) -> None:
    if size > MOST_BYTES:
        raise ValueError(
            f"{what} {size / 1e6:,.0f} MB, over the limit of {MOST_BYTES / 1e6:.0f} MB. "
            "Export fewer columns, or split it by time and feed the parts to one journal"
        )


def readings(path: Path, encoding: str | None, sheet: str | None) -> list[Reading]:
    """The plausible ways to read the file, the likeliest first."""
    if not path.is_file():
        raise ValueError("there is no such file")
    _check_size(path.stat().st_size, "it has")
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    if head.startswith(_WORKBOOK_SIGNATURES):
        return _sheets(path, sheet)
    found = []
    for name in [encoding] if encoding else _encodings(head):
        try:
            text = head.decode(name, "replace")
        except LookupError:
            raise ValueError(f"unknown encoding {name!r}") from None
        if not text.strip():
            raise ValueError("the file is empty")
        found += [_as_text(path, name, separator) for separator in _SEPARATORS]
    return found


def _encodings(head: bytes) -> tuple[str, ...]:
    for mark, name in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return (name,)
    if head.count(0) > len(head) / 4:
        # In UTF-16, the high byte of each Latin letter is zero.
        is_little_endian = head[1::2].count(0) > head[::2].count(0)
        return ("utf-16-le" if is_little_endian else "utf-16-be",)
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return _CODE_PAGES
    return ("utf-8",)


def _as_text(path: Path, encoding: str, separator: str) -> Reading:
    def rows() -> Iterator[list[str]]:
        with path.open(encoding=encoding, errors="replace") as file:
            for line in file:
                # Line by line, so that a stray quote cannot swallow the rest of the file.
                if '"' in line and len(line) < csv.field_size_limit():
                    yield next(
                        csv.reader([line.rstrip("\n")], delimiter=separator, skipinitialspace=True)
                    )
                else:
                    yield line.rstrip("\n").split(separator)

    description = f"{encoding} text, separated by {_SEPARATORS[separator]}"
    return _reading(description, separator, rows)


def _reading(description: str, separator: str, rows: Callable[[], Iterator[list[str]]]) -> Reading:
    head = list(itertools.islice(rows(), _HEAD_ROWS))
    return Reading(description=description, separator=separator, head=head, rows=rows)


def _cell(value: object) -> str:
    # With an exponent, a true number cannot be mistaken for text with a thousands mark.
    return f"{value:.17e}" if isinstance(value, float) else str(value)


def _as_sheet(name: str, sheet: "CalamineSheet") -> Reading:
    def rows() -> Iterator[list[str]]:
        if sheet.height:
            for row in sheet.iter_rows():
                yield [_cell(value) for value in row]

    return _reading(f"sheet {name!r}", "", rows)


def _sheets(path: Path, chosen: str | None) -> list[Reading]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                _check_size(sum(part.file_size for part in archive.infolist()), "it unpacks to")
        with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
            if chosen is not None and chosen not in book.sheet_names:
                raise ValueError(f"there is no sheet {chosen!r}; the sheets are {book.sheet_names}")
            names = [chosen] if chosen else book.sheet_names
            return [_as_sheet(name, book.get_sheet_by_name(name)) for name in names]
    except (CalamineError, zipfile.BadZipFile) as error:
        raise ValueError(f"it is not a workbook that can be read: {error}") from error
