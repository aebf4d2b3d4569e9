"""Notices a last line that the logger was still writing when the file was copied.

Such a line has no line end, and its 21.05 may have become 2. But many complete files have no final
line end either, so the line is given up only if it also falls short of the lines before it.
"""

import re
from collections.abc import Iterable, Iterator

import pyarrow

from ._reading import ROWS

MISALIGNED = "#MISALIGNED"  # For the cells of a line of aligned text that has too few or many.
CUT_OFF = "(cut off)"
_COMPARED_ROWS = 50
# One number in ten ends in a zero, so that so many without a shorter one show a fixed format.
_FIXED_FORMAT_VALUES = 30
_NUMBER_OR_START = re.compile(r"[+-]?\d*(?P<tail>([.,]\d*)?([eE][+-]?\d*)?)")
_CLOCK = re.compile(r"\d:\d\d")


def checked(batches: Iterable[tuple[pyarrow.ListArray, bool]]) -> Iterator[pyarrow.ListArray]:
    """Each batch comes with whether its last line is unfinished."""
    before = pyarrow.array([], ROWS)
    for batch, is_unfinished in batches:
        if is_unfinished and len(batch):
            rows = before.to_pylist() + batch[-_COMPARED_ROWS:].to_pylist()
            *earlier, last = [[cell.strip() for cell in row] for row in rows[-_COMPARED_ROWS:]]
            earlier = [row for row in earlier if _has_values(row)]
            if earlier and _has_values(last) and _falls_short(last, earlier):
                marked = pyarrow.array([[CUT_OFF] * len(earlier[-1])], ROWS)
                batch = pyarrow.concat_arrays([batch[:-1], marked])
        before = batch[-_COMPARED_ROWS:]
        yield batch


def _has_values(row: list[str]) -> bool:
    return any(cell.lstrip("+-")[:1].isdigit() for cell in row)


def _falls_short(last: list[str], earlier: list[list[str]]) -> bool:
    if MISALIGNED in last:
        return True
    width = len(earlier[-1])
    if len(last) < width and all(len(row) >= width for row in earlier[1:]):
        return True
    # In aligned text, the cells that were never written are there, but blank.
    at = max(at for at, cell in enumerate(last) if cell)
    cells_after = [row[at + 1 :] for row in earlier if len(row) >= len(last)]
    if len(cells_after) > 1 and all(map(any, cells_after)):
        return True
    above = [row[at] for row in earlier if len(row) > at and row[at]]
    return bool(above) and _is_shortened(last[at], above)


def _is_shortened(cell: str, above: list[str]) -> bool:
    is_shortest = len(cell) < min(map(len, above))
    if all(map(_CLOCK.search, above)):
        return is_shortest and len(set(map(len, above))) == 1
    number = _NUMBER_OR_START.fullmatch(cell)
    tails = [found["tail"] for found in map(_NUMBER_OR_START.fullmatch, above) if found]
    if not number or not tails:
        return False
    tail = number["tail"]
    if not cell[-1].isdigit():
        return all(other[-1].isdigit() for other in above)
    if len(tail) < min(map(len, tails)):
        is_padded = any(other.endswith("0") or "e" in other.lower() for other in tails)
        is_fixed = is_padded or len(set(above)) >= _FIXED_FORMAT_VALUES
        if is_fixed and len(set(map(len, tails))) == 1:
            return True
    # Where the decimals vary, only a loss of all of them shows, as in 2 for 21.05 or 0.0 for 0.03.
    has_decimals = bool(tail.strip(".,0"))
    return is_shortest and not has_decimals and any(other.startswith(cell) for other in above)
