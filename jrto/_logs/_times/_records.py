"""What goes into the reading of times, and what comes out."""

import enum
from typing import Any, NamedTuple

import numpy as np
import pandas
import pyarrow
import pyarrow.compute

from .._memory import release_memory

compute: Any = pyarrow.compute  # Its functions are made at import.

# What `--numeric-time` may say that a number means.
NUMERIC_TIMES = (
    "plain",
    "unix-s",
    "unix-ms",
    "unix-us",
    "unix-ns",
    "excel",
    "excel-1904",
    "wincc",
    "dotnet",
    "filetime",
    "labview",
    "matlab",
    "julian",
    "modified-julian",
    "compact",
)

MINUTE = 60  # In seconds, as are all times here.
HOUR = 3600
DAY = 86400

_SHOWN_CHARACTERS = 80
_MANY_CELLS = 100_000


class TimeOptions(NamedTuple):
    """As the user gave them."""

    date_order: str | None = None
    decimal: str | None = None
    timezone: str | None = None
    numeric_time: str | None = None


class TimeColumn(NamedTuple):
    """The cells are Arrow strings, indexed by line."""

    header: str
    cells: pandas.Series
    is_chosen: bool = False  # By --column time=. Another time that differs is then no error.
    may_time_a_signal: bool = True  # False if every signal changes while this column does not.


class Role(enum.Enum):
    """What a column tells of the time."""

    STAMP = enum.auto()  # A date with a clock.
    DATE = enum.auto()
    CLOCK = enum.auto()
    NUMBER = enum.auto()  # An epoch, a serial day, compact digits or an elapsed time.
    PART = enum.auto()  # Milliseconds, a zone, AM or PM, a daylight-saving flag, a year, ...


class NumericTimes(NamedTuple):
    """The file's own numbers, where they became dates."""

    values: np.ndarray
    meaning: str  # One of `NUMERIC_TIMES`.


class Stamps(NamedTuple):
    """A time for each row, as the file states it."""

    local: np.ndarray  # Seconds since 1970 on the file's clock, or plain numbers. NaN for none.
    offset: np.ndarray  # How far that clock is ahead of UTC. NaN where the file does not say.
    lines: np.ndarray
    is_dated: bool = True
    numbers: NumericTimes | None = None
    zone: str | None = None  # The zone of the rows without an offset, if the file names it.
    resolution: float = 1  # The finest step that the file's spelling can show.
    is_summer: np.ndarray | None = None  # By a daylight-saving flag.

    @property
    def has_time(self) -> np.ndarray:
        return np.isfinite(self.local)

    def take(self, rows: np.ndarray | slice) -> "Stamps":
        numbers = self.numbers and self.numbers._replace(values=self.numbers.values[rows])
        return self._replace(
            local=self.local[rows],
            offset=self.offset[rows],
            lines=self.lines[rows],
            numbers=numbers,
            is_summer=None if self.is_summer is None else self.is_summer[rows],
        )


def add_note(notes: list[str], note: str) -> None:
    if note not in notes:
        notes.append(note)


def distinct(cells: pandas.Series) -> tuple[np.ndarray, pandas.Series]:
    """Each row's place among the distinct cells; and those, indexed by their first lines."""
    encoded = compute.dictionary_encode(pyarrow.array(cells))
    if isinstance(encoded, pyarrow.ChunkedArray):
        encoded = encoded.combine_chunks()  # The chunks share a dictionary, so no text is copied.
    if len(cells) > _MANY_CELLS:  # The table of hashes took several times the cells' size.
        release_memory()
    codes = encoded.indices.to_numpy()
    # The codes are handed out in the order of first appearance.
    highest = np.maximum.accumulate(codes)
    first_rows = np.searchsorted(highest, np.arange(len(encoded.dictionary), dtype=codes.dtype))
    return codes, as_cells(encoded.dictionary, cells.index[first_rows])


def as_arrow(cells: pandas.Series) -> pyarrow.Array:
    texts = pyarrow.array(cells).cast(pyarrow.large_string())
    return texts.combine_chunks() if isinstance(texts, pyarrow.ChunkedArray) else texts


def as_cells(texts: pyarrow.Array | list[str], lines: pandas.Index) -> pandas.Series:
    return pandas.Series(pandas.array(texts, dtype="string[pyarrow]"), index=lines)


def quoted(cells: pandas.Series, row: int | np.integer) -> str:
    """A cell as an error shows it."""
    return f"{cells.iloc[int(row)][:_SHOWN_CHARACTERS]!r} in line {cells.index[int(row)]}"
