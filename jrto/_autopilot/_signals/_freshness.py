"""Notices a sensor that has frozen, or has stopped sending.

A frozen sensor looks perfectly steady, and would lead the autopilot past a limit. But a reading
that has noise, and is finer than that noise, cannot keep its value to the last digit. So once it
has done that for far longer than ever before, it counts as not measured. Zero is spared, since a
flow that stops really is constant.
"""

import dataclasses

import numpy as np

from ._types import RowNumbers, Series

_CHANGES_KEPT = 12  # So many tell how a sensor usually behaves.
_FEWEST_CHANGES = 6
_OVERDUE_FACTOR = 5  # Times the longest wait among them,
_FEWEST_OVERDUE_ROWS = 24  # and at least so many rows.
_LATE_FACTOR = 4  # A sensor that never waits more than a few rows is late after so many waits.
_BRIEF_WAIT = 16  # Rows. Steady periods are longer, so moves alone never change a signal so often.
_LEAST_REVERSALS = 0.3  # Noise reverses over half of the time, and a transient never.
_VANISHING_STEP = 1e-4  # Of the noise, which hardly ever makes so small a one.
_SMALL_STEP = 0.5  # Of the usual one. A historian's dead band lets no such step through.


@dataclasses.dataclass
class Freshness:
    """When one output last changed, in rows since the first sample, and to what values."""

    noise: float  # As the user states it, or zero.
    n_rows: int = 0
    rows: RowNumbers = dataclasses.field(default_factory=lambda: np.zeros(0, int))
    values: Series = dataclasses.field(default_factory=lambda: np.zeros(0))
    last_reading: int = -1  # The last row with a value that counts.
    rested_by: float = np.inf  # The row by which it had once stood still, and then moved on.

    def without_frozen(self, samples: Series) -> Series:
        """The next samples, with NaN where the sensor is frozen."""
        first_row = self.n_rows
        self.n_rows += len(samples)
        present = np.flatnonzero(~np.isnan(samples))
        before = self.values[-1] if self.values.size else np.nan
        changes = present[np.diff(samples[present], prepend=before) != 0]
        rows = np.append(self.rows, first_row + changes)
        values = np.append(self.values, samples[changes])
        ends = np.append(rows[1:], self.n_rows)

        samples = samples.copy()
        waits = ends - rows
        self._note_rest(rows)
        is_long = (waits > _FEWEST_OVERDUE_ROWS) & (waits > _OVERDUE_FACTOR * np.roll(waits, 1))
        for index in np.flatnonzero(is_long):
            recent = slice(max(index + 1 - _CHANGES_KEPT, 0), index + 1)
            if index >= _FEWEST_CHANGES and self._must_change(values[recent], rows[index]):
                overdue = rows[index] + _patience(rows[recent])
                samples[max(overdue - first_row, 0) : max(ends[index] - first_row, 0)] = np.nan
        self.rows, self.values = rows[-_CHANGES_KEPT:], values[-_CHANGES_KEPT:]
        if (counted := np.flatnonzero(~np.isnan(samples))).size:
            self.last_reading = first_row + int(counted[-1])
        return samples

    @property
    def is_silent(self) -> bool:
        """Whether it has given readings, and the next is long overdue."""
        if self.rows.size < 2:
            return False
        return self.n_rows - self.last_reading > _patience(self.rows)

    @property
    def is_late(self) -> bool:
        """Whether noise has changed it every few rows, and now has not. This shows much sooner."""
        return self.has_paused and self._must_change(self.values, self.rows[-1])

    @property
    def has_paused(self) -> bool:
        """Whether it has changed every few rows, for whatever reason, and now has not."""
        if self.rows.size <= _FEWEST_CHANGES:
            return False
        longest_wait = int(np.diff(self.rows).max())
        wait = int(self.n_rows - self.rows[-1])
        return longest_wait <= _BRIEF_WAIT and wait > _LATE_FACTOR * longest_wait

    @property
    def is_lively(self) -> bool:
        """Whether noise changes it every few rows, as far as the last changes show."""
        if self.rows.size < _CHANGES_KEPT or np.diff(self.rows).max() > _BRIEF_WAIT:
            return False
        return _is_noisy(self.values) and self._must_change(self.values, self.rows[-1])

    def _note_rest(self, rows: RowNumbers) -> None:
        waits = np.diff(rows)
        is_rest = (waits[:-1] > _FEWEST_OVERDUE_ROWS) & (waits[:-1] > _OVERDUE_FACTOR * waits[1:])
        if is_rest.any():
            self.rested_by = min(self.rested_by, float(rows[np.argmax(is_rest) + 2]))

    def _must_change(self, values: Series, row: int) -> bool:
        """Whether the last of these values, which came in that row, cannot be the final one."""
        sizes = np.abs(np.diff(values))
        smallest = sizes.min()
        # Without a stated noise, a fine scale shows in a step that is small and does not recur.
        is_unique = np.sum(np.isclose(sizes, smallest, atol=0)) == 1
        is_small = smallest < _SMALL_STEP * np.median(sizes)
        is_fine = smallest < self.noise or (is_unique and is_small)
        # A transient hides the noise. But one that has none dies away, and does not just stop.
        stops_abruptly = is_unique and 0 < _VANISHING_STEP * self.noise < smallest
        # Unless it is behind a dead band, where the signal rests between any two transients.
        stops_abruptly &= row < self.rested_by
        return bool(((_is_noisy(values) and is_fine) or stops_abruptly) and values[-1] != 0)


def _is_noisy(values: Series) -> bool:
    steps = np.diff(values)
    return bool(np.mean(steps[1:] * steps[:-1] < 0) >= _LEAST_REVERSALS)


def _patience(rows: RowNumbers) -> int:
    """For how many rows a value may stand, after changes in these."""
    return max(_OVERDUE_FACTOR * int(np.diff(rows).max()), _FEWEST_OVERDUE_ROWS)
