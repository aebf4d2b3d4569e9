"""Columns that keep their places from line to line, with gutters of blanks between them."""

import itertools
import re

import numpy as np
import pyarrow

from ._reading import as_mask, compute

Span = tuple[int, int]  # A column's first character, and the one after its last.

_NUMBER = r"[+-]?[\d.,]+(?:[eE][+-]?\d+)?"
_DOTTED_DATE = r"\d{1,4}\.\d\d?\.\d{1,4}\.?"  # It would pass for a number.
_TWO_CELLS = re.compile(rf"\S\s\s+\S.*[.,]\d|^{_NUMBER}\s\s+\S|^[+-]?\d*\.\d+\s{_NUMBER}$")
_LINE_END = 1 << 30


def spans(header: str, ruler: str, body: list[str]) -> list[Span]:
    """Where the columns stand; nothing if the header and the body do not line up."""
    if len(ruler.split()) > 1:
        # Columns of numbers may stick out of a ruler that only underlines the names.
        found = _occupied([header, ruler, *body])
        if len(found) == len(ruler.split()):
            return found
    if not any("  " in line.rstrip() for line in [header, *body]):
        return []  # Nothing was padded, so the columns line up by chance, if at all.
    found = []
    for span in _occupied([header, *body]):
        if found and _belong_together(found[-1], span, header, body):
            span = found.pop()[0], span[1]
        found.append(span)
    names = _texts(header, found)
    # Only a column of row numbers, or of times as an index, goes without a name.
    is_named = len(found) > 1 and all(names[1:]) and not any("  " in name for name in names)
    is_split = not any(_TWO_CELLS.search(cell) for line in body for cell in _texts(line, found))
    return found if is_named and is_split else []


def _occupied(lines: list[str]) -> list[Span]:
    columns = itertools.zip_longest(*lines, fillvalue=" ")
    profile = "".join("x" if "".join(column).strip() else " " for column in columns)
    return [run.span() for run in re.finditer("x+", profile)]


def _texts(line: str, columns: list[Span]) -> list[str]:
    return [line[start:stop].strip() for start, stop in columns]


def _belong_together(left: Span, right: Span, header: str, body: list[str]) -> bool:
    """Whether a gutter is only the blank within a name, or within cells such as date and clock."""
    if right[0] - left[1] > 1:
        return False
    left_cells, right_cells = (
        [cell for line in body if (cell := line[start:stop].strip())]
        for start, stop in (left, right)
    )
    if not left_cells or not right_cells:
        return bool(header[left[1] - 1 : left[1]].strip() and header[right[0] :][:1].strip())
    if all(_texts(header, [left, right])):
        return False
    is_date = all(re.fullmatch(_DOTTED_DATE, cell) for cell in left_cells)
    is_number = all(re.fullmatch(_NUMBER, cell) for cell in left_cells) and not is_date
    return not (is_number and right_cells[0].lstrip("+-")[:1].isdigit())


def slices(columns: list[Span]) -> list[Span]:
    """The columns, each widened to the middle of its gutters."""
    cuts = [(left[1] + right[0]) // 2 for left, right in itertools.pairwise(columns)]
    return list(itertools.pairwise([0, *cuts, _LINE_END]))


def split(lines: pyarrow.StringArray, columns: list[Span]) -> tuple[pyarrow.ListArray, np.ndarray]:
    """The lines cut at the gutters, and for each whether its gutters are free."""
    bounds = slices(columns)
    cells = [compute.utf8_slice_codeunits(lines, start, stop) for start, stop in bounds]
    is_regular = ~as_mask(compute.match_substring(lines, "\t"))
    for cell in cells[1:]:
        is_free = compute.or_(compute.starts_with(cell, " "), compute.equal(cell, ""))
        is_regular &= as_mask(is_free)
    for cell in cells:
        is_regular &= ~as_mask(compute.match_substring(compute.utf8_trim_whitespace(cell), "  "))
    by_row = np.arange(len(cells) * len(lines)).reshape(len(cells), -1).T.ravel()
    offsets = np.arange(len(lines) + 1, dtype=np.int32) * len(cells)
    rows = pyarrow.ListArray.from_arrays(offsets, pyarrow.concat_arrays(cells).take(by_row))
    return rows, is_regular


def place(line: str, columns: list[Span]) -> list[str] | None:
    """Gives each word to the one column that it touches. None if that is not clear."""
    cells = [""] * len(columns)
    at, end = -1, 0
    for word in re.finditer(r"\S+", line):
        touched = [
            index
            for index, (start, stop) in enumerate(columns)
            if word.start() < stop and word.end() > start
        ]
        if len(touched) != 1:
            return None
        if touched == [at] and word.start() > end + 1 and re.fullmatch(_NUMBER, cells[at]):
            return None
        (at,), end = touched, word.end()
        cells[at] = f"{cells[at]} {word[0]}".lstrip()
    return cells
