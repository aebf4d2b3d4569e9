"""The cells that are kept of a table.

A year of one row per value has five million rows, but few distinct cells in any stretch of them.
So each column is held in chunks, and each chunk as its distinct cells and a small code per row.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas
import pyarrow
import pyarrow.compute

from ._records import Column

compute: Any = pyarrow.compute  # Its functions are made at import.

STOP = -1  # In place of a signal: here the logging stopped.
CODED = pyarrow.dictionary(pyarrow.uint16(), pyarrow.string())
_CHUNK_ROWS = 2**16 - 1  # So that the codes fit.


def coded(cells: pyarrow.Array) -> Iterator[pyarrow.Array]:
    for start in range(0, len(cells), _CHUNK_ROWS):
        yield cells[start : start + _CHUNK_ROWS].dictionary_encode().cast(CODED)


def is_filled(cells: pyarrow.Array) -> np.ndarray:
    return np.array(compute.not_equal(cells, ""), bool)


def fits(cells: pyarrow.Array, pattern: str) -> np.ndarray:
    return np.array(compute.match_substring_regex(cells, pattern), bool)


class Rows(NamedTuple):
    """Rows of the table, with some of its columns."""

    lines: np.ndarray
    cells: dict[int, pyarrow.ChunkedArray]  # By the column's position.
    signal: np.ndarray | None = None  # If a row has one value: the index of its signal, or `STOP`.

    def _chunks(self, column: Column) -> list[tuple[pyarrow.Array, np.ndarray]]:
        chunks = self.cells[column.position].chunks
        return [(chunk.dictionary, chunk.indices.to_numpy()) for chunk in chunks if len(chunk)]

    def text(self, column: Column) -> pandas.Series:
        """The cells by line."""
        cells = self.cells[column.position].cast(pyarrow.large_string())
        return pandas.Series(pandas.arrays.ArrowStringArray(cells), self.lines, copy=False)

    def fits(self, column: Column, pattern: str) -> np.ndarray:
        found = [fits(distinct, pattern)[codes] for distinct, codes in self._chunks(column)]
        return np.concatenate([np.zeros(0, bool), *found])

    def is_filled(self, columns: Sequence[Column]) -> np.ndarray:
        """In which rows any of the columns has something."""
        return np.logical_or.reduce([self.fits(column, ".") for column in columns])

    def changes(self, column: Column) -> np.ndarray:
        """In which rows the cell is not that of the row before."""
        found, last = [np.zeros(0, bool)], None
        for distinct, codes in self._chunks(column):
            found += [np.array([distinct[codes[0]].as_py() != last]), codes[1:] != codes[:-1]]
            last = distinct[codes[-1]].as_py()
        return np.concatenate(found)

    def counts(self, column: Column) -> Counter[str]:
        found: Counter[str] = Counter()
        for distinct, codes in self._chunks(column):
            uses = np.bincount(codes, minlength=len(distinct)).tolist()
            found.update(dict(zip(distinct.to_pylist(), uses, strict=True)))
        return +found

    def where(self, kept: np.ndarray) -> "Rows":
        if kept.all():
            return self
        mask = pyarrow.array(kept)
        cells = {at: column.filter(mask) for at, column in self.cells.items()}
        return Rows(self.lines[kept], cells, None if self.signal is None else self.signal[kept])
