"""What every format is turned into: rows of text, handed out in blocks of columns."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow
import pyarrow.compute

compute: Any = pyarrow.compute  # Its functions are made at import.

HEAD_ROWS = 200  # The header is sought among so many.
ROWS = pyarrow.list_(pyarrow.string())  # The type of a batch: each row is a list of cells.
_BATCH_CELLS = 200_000  # No more cells than this are held as Python strings at once.


class Block(NamedTuple):
    """Consecutive rows of a table."""

    lines: np.ndarray  # The line, or the sheet's row, of each. They count from 1.
    columns: list[pyarrow.Array]  # Stripped strings, never null. Short rows are padded with "".
    overlong_lines: list[int]  # Rows with content beyond the width. They are left out.
    rows: pyarrow.ListArray | None = None  # All rows as they were split, if they were.
    first_line: int = 0  # That of `rows`.


class Reading(NamedTuple):
    """One way to read the file."""

    description: str
    separator: str  # Empty for a table whose cells have types, as in a workbook.
    head: list[list[str]]  # The first rows, empty ones too: `head[0]` is line 1.
    # Takes the index of the first row, the table's width, and the positions of the wanted columns.
    blocks: Callable[[int, int, Sequence[int]], Iterator[Block]]
    part: str = ""  # The sheet, archive member or HTML table, which `--sheet` chooses.


def from_batches(
    description: str,
    separator: str,
    batches: Callable[[], Iterable[pyarrow.ListArray]],
    part: str = "",
) -> Reading:
    """A reading of batches that hold one row for each line of the file."""

    def blocks(first_row: int, width: int, positions: Sequence[int]) -> Iterator[Block]:
        rows_before = 0
        for batch in batches():
            skipped = max(first_row - rows_before, 0)
            if skipped < len(batch):
                yield _block(batch[skipped:], rows_before + skipped + 1, width, positions)
            rows_before += len(batch)

    head: list[list[str]] = []
    for batch in batches():
        rows = batch[: HEAD_ROWS - len(head)].to_pylist()
        head += [[cell.strip() for cell in row] for row in rows]
        if len(head) == HEAD_ROWS:
            break
    return Reading(description, separator, head, blocks, part)


def in_batches(rows: Iterable[list[str]]) -> Iterator[pyarrow.ListArray]:
    rows = iter(rows)
    batch = list(itertools.islice(rows, HEAD_ROWS))  # Often only the head is wanted.
    cells = 0
    yield pyarrow.array(batch, ROWS)
    batch = []
    for row in rows:
        batch.append(row)
        cells += len(row) + 1
        if cells >= _BATCH_CELLS:
            yield pyarrow.array(batch, ROWS)
            batch, cells = [], 0
    yield pyarrow.array(batch, ROWS)


def as_mask(flags: pyarrow.Array) -> np.ndarray:
    return flags.to_numpy(zero_copy_only=False)


def _block(rows: pyarrow.ListArray, first_line: int, width: int, positions: Sequence[int]) -> Block:
    lines = first_line + np.arange(len(rows))
    offsets = rows.offsets.to_numpy()
    starts, lengths = offsets[:-1], np.diff(offsets)
    is_overlong = np.zeros(len(rows), bool)
    if (lengths > width).any():
        surplus = compute.binary_join(compute.list_slice(rows, width), "")
        is_overlong = as_mask(compute.not_equal(compute.utf8_trim_whitespace(surplus), ""))
    starts, lengths = starts[~is_overlong], lengths[~is_overlong]
    columns = []
    for at in positions:
        cells = rows.values.take(pyarrow.array(starts + at, mask=lengths <= at))
        columns.append(compute.utf8_trim_whitespace(cells).fill_null(""))
    return Block(lines[~is_overlong], columns, lines[is_overlong].tolist(), rows, first_line)
