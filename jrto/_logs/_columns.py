"""Finds the header, matches its columns to the problem's names, and collects their cells."""

import itertools
import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pandas

from ._rows import Reading

TIME, DATE, TAG, VALUE = range(4)  # Keys that no name of a problem can equal.
_ALIASES = {
    TIME: ("time", "timestamp", "datetime", "date/time", "date"),
    DATE: ("date",),
    TAG: ("tag", "tagname", "name"),
    VALUE: ("value",),
}
_UNIT = re.compile(r"[\[(]([^\[\]()]*)[\])]\s*$")
_BLOCK_ROWS = 50_000  # No more rows than this are held as Python strings at once.
_SHOWN_CELLS = 30  # In an error message.
_SHOWN_CHARACTERS = 40

Key = str | int


def _normalized(text: str) -> str:
    return "".join(unicodedata.normalize("NFKC", text).split()).strip("\ufeff#").casefold()


def _without_unit(text: str) -> str:
    return _normalized(_UNIT.sub("", text))


def _without_underscores(text: str) -> str:
    return _without_unit(text).replace("_", "")


def matches(tag: str, cells: Sequence[str]) -> list[int]:
    """The positions of the cells that match best.

    A match is exact, or else it ignores case and spaces, then a unit, and then underscores too.
    """
    for simplify in (str.strip, _normalized, _without_unit, _without_underscores):
        spellings = tag.strip(), simplify(tag)
        found = [
            at for at, cell in enumerate(cells) if cell.strip() and simplify(cell) in spellings
        ]
        if found:
            return found
    return []


def stated_unit(cell: str) -> str:
    return found[1].strip() if (found := _UNIT.search(cell)) else ""


class Header(NamedTuple):
    """A row of the file, taken as the header."""

    reading: Reading
    row: int
    places: dict[Key, list[int]]  # The positions of the cells that match each key.

    @property
    def cells(self) -> list[str]:
        return self.reading.head[self.row]

    @property
    def is_long(self) -> bool:
        """Whether each row holds one tag's value."""
        return TAG in self.places


def _header(reading: Reading, row: int, tags: Mapping[Key, str]) -> Header:
    cells = reading.head[row]
    places = {key: found for key, tag in tags.items() if (found := matches(tag, cells))}
    taken = [at for key, found in places.items() if key != TIME for at in found]
    for key, aliases in _ALIASES.items():
        if key in tags:
            continue
        for alias in aliases:
            found = matches(alias, cells)
            if found and found[0] not in taken:
                places[key] = found
                break
    if places.get(DATE) == places.get(TIME):
        places.pop(DATE, None)
    is_long = TAG in places and VALUE in places and not taken
    if not is_long:
        places.pop(TAG, None)
        places.pop(VALUE, None)
    return Header(reading=reading, row=row, places=places)


def _merit(header: Header) -> tuple[int, int]:
    """The more matches the better. If there are none, the widest row is shown in the error."""
    return len(header.places), 0 if header.places else len(header.cells)


def find_header(readings: Sequence[Reading], tags: Mapping[Key, str]) -> Header:
    headers = [
        _header(reading, row, tags) for reading in readings for row in range(len(reading.head))
    ]
    if not headers:
        raise ValueError("the file is empty")
    best = max(headers, key=_merit)
    wanted: list[Key] = [TIME] if best.is_long else [TIME, *tags]
    if missing := [key for key in dict.fromkeys(wanted) if key not in best.places]:
        raise missing_error(missing, tags, "column", best.cells)
    matching_sheets = {
        header.reading.description
        for header in headers
        if not header.reading.separator and len(header.places) == len(best.places)
    }
    if len(matching_sheets) > 1:
        raise ValueError(
            f"{' and '.join(sorted(matching_sheets))} all have the columns; choose one with --sheet"
        )
    check_distinct(best.places, tags, best.cells)
    return best


def missing_error(
    missing: Sequence[Key], tags: Mapping[Key, str], what: str, found: Sequence[str]
) -> ValueError:
    shown = ", ".join(repr(cell.strip()[:_SHOWN_CHARACTERS]) for cell in found[:_SHOWN_CELLS])
    sought = ", ".join(repr(tags.get(key, "time")) for key in missing)
    example = "time" if missing[0] == TIME else missing[0]
    return ValueError(
        f"no {what} matches {sought}; it has {shown}. "
        f"Name the right one with --column {example}=TAG"
    )


def check_distinct(
    places: Mapping[Key, list[int]], tags: Mapping[Key, str], cells: Sequence[str]
) -> None:
    for key, found in places.items():
        headings = [cells[at] for at in found]
        if len(found) > 1:
            raise ValueError(
                f"several columns match {tags.get(key, headings[0])!r}: {headings}. "
                "Rename one, or give the exact one with --column NAME=TAG"
            )
        if others := [other for other in places if other != key and places[other] == found]:
            raise ValueError(
                f"column {headings[0]!r} matches both {key!r} and {others[0]!r}; "
                "settle it by --column"
            )


def collect(header: Header) -> tuple[pandas.DataFrame, list[int]]:
    """The stripped cells by line, without empty rows; and the lines that have too many cells."""
    width = len(header.cells)
    places = {key: found[0] for key, found in header.places.items()}
    rows = itertools.islice(header.reading.rows(), header.row + 1, None)
    line = header.row + 2  # Lines count from 1.
    blocks = []
    overlong_lines = []
    while block := list(itertools.islice(rows, _BLOCK_ROWS)):
        for at, row in enumerate(block):
            if len(row) < width:
                row += [""] * (width - len(row))
            elif len(row) > width and "".join(row[width:]).strip():
                overlong_lines.append(line + at)
                block[at] = [""] * width
        cells = {key: [row[at].strip() for row in block] for key, at in places.items()}
        lines = range(line, line + len(block))
        table = pandas.DataFrame(cells, index=lines, dtype="string[pyarrow]")
        has_content = (table != "").any(axis=1)
        blocks.append(table[has_content])
        line += len(block)
    return pandas.concat(blocks) if blocks else pandas.DataFrame(), overlong_lines
