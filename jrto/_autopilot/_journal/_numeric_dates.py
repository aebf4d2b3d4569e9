"""Dates that a log held as numbers, such as epochs or a spreadsheet's serial days.

`read_log` gives them as dates. But `settling_time` and `drift_time` are in the unit of the times,
which is hours for dates, and a journal may already hold the file's own numbers. So these dates
remember their numbers, and an autopilot that counts in them goes on doing so.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import ClassVar, NamedTuple, SupportsIndex

import numpy as np

from ._history import Step

# In one unit, the numbers of two dates in living memory differ by less than this factor.
_SAME_UNIT_RATIO = 3


class Origin(NamedTuple):
    """All the dates of one log, in order, and the number that the file had for each."""

    dates: np.ndarray
    numbers: np.ndarray
    is_stated: bool  # Whether the user said that the numbers are dates, and so knows of it.


class FileNumbers(NamedTuple):
    """What the file had in place of some dates."""

    values: np.ndarray
    is_stated: bool


class _Entry(NamedTuple):
    date: np.datetime64
    origin: Origin | None


class NumericDates(np.ndarray):
    """An array of `datetime64` whose slices and copies know their `Origin`."""

    origin: Origin | None
    # A single date is a NumPy scalar, which can carry nothing. So that a loop can feed the samples
    # one by one, the last that was taken from any such array is known by its identity.
    last_entry: ClassVar[_Entry | None] = None

    def __array_finalize__(self, source: np.ndarray | None) -> None:
        self.origin = getattr(source, "origin", None)

    def __array_wrap__(  # type: ignore[override]
        self, result: np.ndarray, context: object = None, return_scalar: bool = False
    ) -> np.ndarray | np.generic:
        """Whoever computes with the dates knows that they are dates, and gets plain ones."""
        plain = np.asarray(result)
        return plain[()] if return_scalar else plain

    def __getitem__(self, index: SupportsIndex | slice) -> np.ndarray:  # type: ignore[override]
        found = super().__getitem__(index)
        if isinstance(found, np.datetime64):
            NumericDates.last_entry = _Entry(found, self.origin)
        return found

    def __iter__(self) -> Iterator[np.ndarray]:
        return (self[row] for row in range(len(self)))

    def __reduce__(self) -> tuple[Callable[..., np.ndarray], tuple[np.ndarray, Origin | None]]:
        return _with_origin, (np.asarray(self), self.origin)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def _with_origin(dates: np.ndarray, origin: Origin | None) -> np.ndarray:
    marked = dates.view(NumericDates)
    marked.origin = origin
    return marked


def remembering(dates: np.ndarray, numbers: np.ndarray, is_stated: bool) -> np.ndarray:
    """The rising dates, as an array from which `file_numbers` can get the numbers back."""
    return _with_origin(dates, Origin(dates=dates.copy(), numbers=numbers, is_stated=is_stated))


def file_numbers(time: object) -> FileNumbers | None:
    """The numbers behind one date or a vector of them, if they come from a log that had such."""
    last_entry = NumericDates.last_entry
    if isinstance(time, NumericDates):
        origin = time.origin
    elif last_entry is not None and time is last_entry.date:
        origin = last_entry.origin
    else:
        return None
    dates = np.asarray(time)
    if origin is None or dates.dtype.kind != "M":  # NumPy's letter for dates.
        return None
    last_row = len(origin.dates) - 1
    rows = np.minimum(np.searchsorted(origin.dates, dates), last_row)
    is_unchanged = np.array_equal(origin.dates[rows], dates)
    return FileNumbers(origin.numbers[rows], origin.is_stated) if is_unchanged else None


def check_same_unit(numbers: FileNumbers, steps: Sequence[Step]) -> None:
    """Refuses a log in milliseconds, say, for a campaign that was fed in seconds."""
    earlier = next((step.start for step in reversed(steps) if step.start is not None), None)
    if earlier is None or not numbers.values.size:
        return
    first = numbers.values.flat[0]
    if not earlier / _SAME_UNIT_RATIO < first < earlier * _SAME_UNIT_RATIO:
        raise ValueError(
            f"this campaign counts time in numbers such as {earlier:.15g}, but the log has "
            f"{first:.15g}; export its times as before, or start a new journal"
        )
