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
_BLOCK = 50_000

Key = str | int


def _plain(text: str) -> str:
    return "".join(unicodedata.normalize("NFKC", text).split()).strip("\ufeff#").casefold()


def matches(tag: str, cells: Sequence[str]) -> list[int]:
    """The positions of the cells that match best: exactly, or but for case and spaces, a unit, and underscores."""
    bare = lambda text: _plain(_UNIT.sub("", text))
    for form in (str.strip, _plain, bare, lambda text: bare(text).replace("_", "")):
        if found := [
            at
            for at, cell in enumerate(cells)
            if cell.strip() and form(cell) in (tag.strip(), form(tag))
        ]:
            return found
    return []


def stated_unit(cell: str) -> str:
    return found[1].strip() if (found := _UNIT.search(cell)) else ""


class Header(NamedTuple):
    reading: Reading
    row: int
    places: dict[Key, list[int]]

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
        options = (
            found for alias in aliases if (found := matches(alias, cells)) and found[0] not in taken
        )
        if key not in tags and (found := next(options, [])):
            places[key] = found
    if places.get(DATE) == places.get(TIME):
        places.pop(DATE, None)
    if TAG not in places or VALUE not in places or taken:
        places = {key: found for key, found in places.items() if key not in (TAG, VALUE)}
    return Header(reading, row, places)


def find_header(readings: Sequence[Reading], tags: Mapping[Key, str]) -> Header:
    headers = [
        _header(reading, row, tags) for reading in readings for row in range(len(reading.head))
    ]
    if not headers:
        raise ValueError("the file is empty")
    best = max(
        headers, key=lambda header: (len(header.places), not header.places and len(header.cells))
    )
    wanted: list[Key] = [TIME] if best.is_long else [TIME, *tags]
    if missing := [key for key in dict.fromkeys(wanted) if key not in best.places]:
        raise missing_error(missing, tags, "column", best.cells)
    rivals = {
        h.reading.description
        for h in headers
        if not h.reading.separator and len(h.places) == len(best.places)
    }
    if len(rivals) > 1:
        raise ValueError(
            f"{' and '.join(sorted(rivals))} all have the columns; choose one with --sheet"
        )
    check_distinct(best.places, tags, best.cells)
    return best


def missing_error(
    missing: Sequence[Key], tags: Mapping[Key, str], what: str, found: Sequence[str]
) -> ValueError:
    shown = ", ".join(repr(cell.strip()[:40]) for cell in found[:30])
    return ValueError(
        f"no {what} matches {', '.join(repr(tags.get(key, 'time')) for key in missing)}; it has {shown}. "
        f"Name the right one with --column {'time' if missing[0] == TIME else missing[0]}=TAG"
    )


def check_distinct(
    places: Mapping[Key, list[int]], tags: Mapping[Key, str], cells: Sequence[str]
) -> None:
    for key, found in places.items():
        if len(found) > 1:
            raise ValueError(
                f"several columns match {tags.get(key, cells[found[0]])!r}: {[cells[at] for at in found]}. "
                "Rename one, or give the exact one with --column NAME=TAG"
            )
        if others := [other for other in places if other != key and places[other] == found]:
            raise ValueError(
                f"column {cells[found[0]]!r} matches both {key!r} and {others[0]!r}; settle it by --column"
            )


def collect(header: Header) -> tuple[pandas.DataFrame, list[int]]:
    """The stripped cells, indexed by line, without empty rows; and the lines that have too many cells."""
    width, places = len(header.cells), {key: found[0] for key, found in header.places.items()}
    rows, blocks, ragged = itertools.islice(header.reading.rows(), header.row + 1, None), [], []
    line = header.row + 2
    while block := list(itertools.islice(rows, _BLOCK)):
        for at, row in enumerate(block):
            if len(row) < width:
                row += [""] * (width - len(row))
            elif len(row) > width and "".join(row[width:]).strip():
                ragged.append(line + at)
                block[at] = [""] * width
        cells = {key: [row[at].strip() for row in block] for key, at in places.items()}
        table = pandas.DataFrame(
            cells, index=range(line, line + len(block)), dtype="string[pyarrow]"
        )
        blocks.append(table[(table != "").any(axis=1)])
        line += len(block)
    return pandas.concat(blocks) if blocks else pandas.DataFrame(), ragged
