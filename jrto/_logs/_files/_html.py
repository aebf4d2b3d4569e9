"""Tables in web pages, which many reporting tools save under the suffix .xls."""

import codecs
import contextlib
import email
import re
from collections.abc import Sequence
from html.parser import HTMLParser

import pyarrow

from ._cells import Merge, number_text, stored_reading
from ._reading import ROWS, Reading
from ._source import Allowance, NoTable, Source, refusing_damage
from ._text import pieces

_PAGE = re.compile(r"<(!doctype html|html|head|meta|body|style|div|table)\b", re.IGNORECASE)
_TABLE_START = re.compile(r"<table\b[^<>]*>\s*<(tr|thead|tbody|caption|col)", re.IGNORECASE)
_WEB_ARCHIVE = re.compile(r"([\w-]+:.*\n([ \t].*\n)*)*MIME-Version:", re.IGNORECASE)
_CHARSET = re.compile(r"""<(?:meta|\?xml)[^>]*(?:charset|encoding)=["']?([\w-]+)""", re.IGNORECASE)
_MOST_SPAN = 1000  # Browsers allow a cell no more columns.
_BATCH_ROWS = 10_000
_HIDDEN = "script", "style"
_BREAKS = "br", "p", "div"
_DATE_OR_CLOCK = re.compile(r"\d[:/]\d|\w-\w+-\d|\d\.\d+\.\d|\d-[^\W\d]|[^\W\d] \d")


def is_page(opening: str) -> bool:
    is_markup = opening.startswith("<") and _PAGE.search(opening)
    return bool(is_markup or _TABLE_START.search(opening) or _WEB_ARCHIVE.match(opening))


def readings(
    source: Source, opening: str, encodings: Sequence[str], is_chosen: bool
) -> list[Reading]:
    with refusing_damage("a web page"):
        parser = _Parser()
        if _WEB_ARCHIVE.match(opening):
            for part in email.message_from_bytes(source.read()).walk():
                page = part.get_payload(decode=True)
                if part.get_content_type() == "text/html" and isinstance(page, bytes):
                    stated = part.get_content_charset() or _stated(page.decode("latin-1"))
                    encoding = encodings[0] if is_chosen else stated or "utf-8"
                    parser.feed(page.decode(encoding, "replace"))
        else:
            # Text that is valid Unicode is that, whatever the page says.
            is_settled = is_chosen or encodings[0].startswith("utf")
            encoding = encodings[0] if is_settled else _stated(opening) or encodings[0]
            for piece in pieces(source, encoding):
                parser.feed(piece)
        tables = parser.finish()
    if not tables:
        raise NoTable(
            "it is a web page without a table. If Excel saved it, its sheets are in the folder "
            "beside it"
        )
    if len(tables) == 1:
        return [tables[0].reading("an HTML table", "")]
    return [
        table.reading(f"HTML table {number}", str(number))
        for number, table in enumerate(tables, start=1)
    ]


def _stated(page: str) -> str | None:
    if found := _CHARSET.search(page):
        with contextlib.suppress(LookupError):
            name = codecs.lookup(found[1]).name
            return None if name.startswith("utf") else name
    return None


def _span(text: str | None) -> int:
    found = re.match(r"\s*(\d{1,7})", text or "")
    return max(int(found[1]), 1) if found else 1


class _Table:
    """Collects one table. A cell or a row ends where the next begins, closed or not."""

    def __init__(self, allowance: Allowance) -> None:
        self.height = 0
        self.words: list[str] | None = None  # Of the open cell.
        self._allowance = allowance
        self._stored: list[pyarrow.ListArray] = []
        self._rows: list[list[str]] = []
        self._row: list[str] | None = None
        self._attributes: dict[str, str | None] = {}
        self._merges: list[Merge] = []
        self._covered_until: dict[int, int] = {}  # By column: the row below a tall cell.

    def start_row(self) -> None:
        self.end_row()
        self._row = []

    def start_cell(self, attributes: dict[str, str | None]) -> None:
        self.end_cell()
        if self._row is None:
            self._row = []
        self.words, self._attributes = [], attributes

    def end_cell(self) -> None:
        if self.words is None or self._row is None:
            return
        text = " ".join("".join(self.words).split())
        self.words = None
        # Excel keeps the unrounded number in x:num. For a date, that is only its serial day.
        if (exact := self._attributes.get("x:num")) and not _DATE_OR_CLOCK.search(text):
            with contextlib.suppress(ValueError):
                text = number_text(float(exact))
        while self._covered_until.get(len(self._row), 0) > self.height:
            self._row.append("")
        column, height, width = len(self._row), 1, 1
        if "rowspan" in self._attributes or "colspan" in self._attributes:
            height = _span(self._attributes.get("rowspan"))
            width = min(_span(self._attributes.get("colspan")), _MOST_SPAN)
            self._merges.append(Merge(self.height, column, height, width))
            for covered in range(column, column + width):
                self._covered_until[covered] = self.height + height
        self._row += [text] + [""] * (width - 1)

    def end_row(self) -> None:
        self.end_cell()
        if self._row is None:
            return
        self._allowance.spend(4 * len(self._row))  # What even an empty cell takes in memory.
        self._rows.append(self._row)
        self._row = None
        self.height += 1
        if len(self._rows) == _BATCH_ROWS:
            self._stored.append(pyarrow.array(self._rows, ROWS))
            self._rows = []

    def has_open_row(self) -> bool:
        return self._row is not None

    def reading(self, description: str, part: str) -> Reading:
        stored = [*self._stored, pyarrow.array(self._rows, ROWS)]
        return stored_reading(description, stored, self._merges, part)


class _Parser(HTMLParser):
    def __init__(self) -> None:
        super().__init__()
        self._allowance = Allowance()
        self._tables: list[_Table] = []
        self._open: list[_Table] = []  # Tables may lie within the cells of others.
        self._is_hidden = False

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        if tag == "table":
            self._tables.append(_Table(self._allowance))
            self._open.append(self._tables[-1])
        elif tag in _HIDDEN:
            self._is_hidden = True
        elif self._open and tag == "tr":
            self._open[-1].start_row()
        elif self._open and tag in ("td", "th"):
            self._open[-1].start_cell(dict(attrs))
        elif tag in _BREAKS:
            self.handle_data(" ")

    def handle_endtag(self, tag: str) -> None:
        if tag in _HIDDEN:
            self._is_hidden = False
        elif self._open and tag in ("td", "th"):
            self._open[-1].end_cell()
        elif self._open and tag == "tr":
            self._open[-1].end_row()
        elif self._open and tag in ("table", "body", "html"):
            self._open.pop().end_row()

    def handle_data(self, data: str) -> None:
        if not self._is_hidden:
            # A table within a cell is also that cell's text, which must not pass for blank.
            for table in self._open[-2:]:
                if table.words is not None:
                    table.words.append(data)

    def finish(self) -> list[_Table]:
        if any(table.has_open_row() for table in self._open):
            raise ValueError("the web page is cut short: it ends within a row of its table")
        return [table for table in self._tables if table.height]
