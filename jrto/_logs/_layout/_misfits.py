"""Rows of delimited text that have more or fewer cells than nearly all the others.

A lost cell, or a decimal comma among commas, moves the cells after it into the wrong columns. Such
a row gives way to one whose values are missing, so that no blank is filled across it either. But
rows are also ragged for good reasons: some loggers leave off trailing blanks, and tags with times
of their own end one by one. Those rows stay.
"""

import math
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pyarrow

from .. import _words as words
from .._files import MISALIGNED, Block
from ._records import Plan

_MOST_ODD_SHARE = 0.1  # If more rows have another number of cells, the file is ragged.
_FEWEST_FOR_HABIT = 3  # Fewer odd rows are accidents, however short the file.
_PROOF_OF_HABIT = 200  # After so many rightly ragged rows of a size, others are not looked at.
_NEIGHBOURS = 5  # The whole rows on each side that show what belongs in a column.
_CLEARLY_NEARER = 4  # A number is so many times nearer to its own column than to another.
_AMOUNT = re.compile(r"[+-]?\d*[.,]?\d+([eE][+-]?\d+)?(?= ?[^\d\s:.,/-]\D*$|$)")


class Misfits:
    """Finds them in one stretch of rows after the other."""

    def __init__(self, plan: Plan, needed: Collection[int]) -> None:
        sources = plan.sources.values()
        table = plan.table
        self.is_delimited = table.reading.separator not in ("", " ")
        self.width = len(table.columns)
        self.needed = needed
        self.values = {column.position for source in sources for column in source.values}
        self.times = {column.position for source in sources for column in source.times}
        self.tags = {plan.tag.position} if plan.tag else set()
        self.shares_rows = table.shape == "wide" and len({source.times for source in sources}) == 1
        self.order: Sequence[int | None] = range(self.width)
        self.sizes: Counter[int] = Counter()  # The rows so far, by their number of cells.
        self.ragged: Counter[int] = Counter()  # The same for those found rightly ragged.

    def follow_header(self, order: Sequence[int | None]) -> None:
        """A further header may move the columns, and change their number."""
        if list(order) != list(self.order):
            self.sizes.clear()
        self.order = list(order)

    def find(self, block: Block, start: int, stop: int) -> dict[int, list[str]]:
        """By line, the rows that stand in for the misfits in a stretch of the block."""
        if not self.is_delimited or block.rows is None:
            return {}
        # The block's lines lack the overlong rows, which may be at either end of the stretch.
        first = block.lines[start - 1] + 1 if start else block.first_line
        last = max([block.lines[-1], *block.overlong_lines[-1:]])
        end = block.lines[stop] if stop < len(block.lines) else last + 1
        rows = block.rows[first - block.first_line : end - block.first_line]
        sizes = np.diff(rows.offsets.to_numpy())
        distinct, counts = np.unique(sizes[sizes > 1], return_counts=True)
        self.sizes.update(dict(zip(distinct.tolist(), counts.tolist(), strict=True)))
        if len(self.sizes) < 2:
            return {}
        usual, n_usual = self.sizes.most_common(1)[0]
        n_odd = self.sizes.total() - n_usual
        if n_odd >= min(n_usual, max(_FEWEST_FOR_HABIT, _MOST_ODD_SHARE * self.sizes.total())):
            return {}
        # Where trailing blanks are left off, a longer row has a rare value or a comment.
        is_odd = (sizes > 1) & ((sizes < usual) | (sizes > max(usual, self.width)))
        whole = np.flatnonzero(sizes == usual)
        overlong = set(block.overlong_lines)
        cells = lambda at: [cell.strip() for cell in rows[int(at)].as_py()]
        found = {}
        for at in np.flatnonzero(is_odd):
            if self.ragged[sizes[at]] >= _PROOF_OF_HABIT and first + at not in overlong:
                continue
            place = np.searchsorted(whole, at)
            nearby = [*whole[:place][::-1][:_NEIGHBOURS], *whole[place : place + _NEIGHBOURS]]
            neighbours = list(filter(self._has_time, map(cells, nearby)))
            row, line = cells(at), int(first + at)
            if not neighbours or not _is_data(row, neighbours):
                continue
            if line in overlong or not self._is_ragged(row, neighbours):
                found[line] = self._stand_in(row, neighbours[0])
            else:
                self.ragged[len(row)] += 1
        return found

    def _cell(self, row: list[str], position: int) -> str:
        at = self.order[position]
        return row[at] if at is not None and at < len(row) else ""

    def _has_time(self, row: list[str]) -> bool:
        return any(re.search(words.TIME_LIKE, self._cell(row, at)) for at in self.times)

    def _is_ragged(self, row: list[str], neighbours: list[list[str]]) -> bool:
        """Whether the row only lacks blanks at its end, or has some more."""
        if not self.shares_rows and not self.tags and len(row) < len(neighbours[0]):
            is_time = lambda cell: _kind(cell) == "time"
            next_is_time = len(row) in self.times or is_time(neighbours[0][len(row)])
            if next_is_time and len(row) - 1 not in self.times:
                return True  # It ends where the next tag's columns begin.
        has_all = all((self.order[at] or 0) < len(row) for at in self.needed)
        is_habit = self.sizes[len(row)] >= _FEWEST_FOR_HABIT
        return (has_all or is_habit) and _ends_in_place(row, neighbours)

    def _stand_in(self, row: list[str], neighbour: list[str]) -> list[str]:
        cells = [MISALIGNED if at in self.values else "" for at in range(self.width)]
        for at in self.times | self.tags:
            own, other = self._cell(row, at), self._cell(neighbour, at)
            if self.shares_rows:  # Its own time may have moved too, and only its place matters.
                cells[at] = other
            elif at in self.tags or _kind(own) == _kind(other):
                cells[at] = own
        return cells


def _kind(cell: str) -> str:
    if _AMOUNT.match(cell):
        return "number"
    return "time" if re.search(words.TIME_LIKE, cell) else "text" if cell else "blank"


def _is_data(row: list[str], neighbours: list[list[str]]) -> bool:
    """Comments, annotations and totals may have any number of cells."""
    is_labelled = _kind(row[0]) == "text" and all(_kind(other[0]) != "text" for other in neighbours)
    return not is_labelled and "number" in map(_kind, row[1:])


def _distance(cell: str, other: str) -> float:
    amounts = [_AMOUNT.match(text) for text in (cell, other)]
    numbers = [float(amount[0].replace(",", ".")) for amount in amounts if amount]
    if len(numbers) == 2:
        return abs(numbers[0] - numbers[1])
    return 0 if _kind(cell) == _kind(other) else math.inf


def _ends_in_place(row: list[str], neighbours: list[list[str]]) -> bool:
    """Whether the last cell is clearly of its own column. Any shift would have moved it."""
    usual = len(neighbours[0])
    last = max(at for at, cell in enumerate(row) if cell)

    def distance_to(column: int) -> float:
        if not 0 <= column < usual:
            return math.inf
        return min(_distance(row[last], other[column]) for other in neighbours)

    # A row may have lost one cell and left off another, so any smaller shift is possible too.
    low, high = sorted([last, last + usual - len(row)])
    rivals = [column for column in range(low, high + 1) if column != last]
    return _CLEARLY_NEARER * distance_to(last) < min(map(distance_to, rivals))


def with_rows(
    lines: np.ndarray, columns: Sequence[pyarrow.Array], rows: Mapping[int, list[str]]
) -> tuple[np.ndarray, list[pyarrow.Array]]:
    """The lines and columns with the rows put in, in place of any in the same lines."""
    lines, order = np.unique(np.concatenate([list(rows), lines]), return_index=True)
    added = zip(*rows.values(), strict=True)
    return lines, [
        pyarrow.concat_arrays([pyarrow.array(cells, column.type), column]).take(order)
        for cells, column in zip(added, columns, strict=True)
    ]
