"""Keeps the latest raw samples, and says when the detector should look at them again.

Both the rows kept and the share of them that the detector reads for each new sample are bounded. So
a sample costs the same however long the campaign, or one steady period, has run.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from jrto._autopilot._blocks._converter import samples
from jrto._autopilot._journal._history import Step
from jrto._problem._names import Names
from jrto.kernels._types import Numbers

from ._detector import Detection
from ._levels import SHIFT_DEVIATIONS
from ._noise import SHORTEST_PERIOD, mean_variance
from ._types import BySignal

Rows: TypeAlias = Float[np.ndarray, "_samples 1+signals"]  # Each is a time, `x` and `y`.

_FEWEST_ROWS_KEPT = 2048  # For judging the noise.
_PERIODS_KEPT = 3  # The last ones, which the next samples may still change.
STEADY_ROWS_KEPT = 4096  # Of a long period, whose earlier rows live on in its experiment.
_MOST_ROWS_KEPT = 65_536  # Of a transient.

# The longer nothing has changed, the less the hurry: the detector runs again when the rows since
# the last period began or ended have grown by one part in so many.
_GROWTH_PARTS = 16
_SHORTEST_INTERVAL = 4  # Samples.
_WATCHED_ROWS = 8  # Meanwhile the mean of each so many rows is compared with the open period's.


def checked_rows(names: Names, hours: np.ndarray, x: Numbers, y: Numbers, partial: bool) -> Rows:
    """The samples of one time, or of a vector of times, as rows for a `Buffer`."""
    x = samples(x, "x", names.inputs + names.disturbances)
    y = _output_samples(y, names.outputs, partial)
    times = hours.ravel()
    if not len(times) == len(x) == len(y):
        raise ValueError(
            f"x and y need one row per time: expected {len(times)}, got {len(x)} and {len(y)}"
        )
    falls = np.diff(times) < 0
    if falls.any():
        raise ValueError(f"the times must rise, but fall after sample {np.argmax(falls)}")
    return np.column_stack([times, x, y])


def _output_samples(y: Numbers, names: tuple[str, ...], partial: bool) -> np.ndarray:
    try:
        given = np.array(y, float)
    except (TypeError, ValueError):
        return samples(y, "y", names)
    is_missing = np.isnan(given)
    rows = samples(np.where(is_missing, 0, given), "y", names)
    is_missing = is_missing.reshape(rows.shape)
    if is_missing.any() and not partial:
        row, column = np.argwhere(is_missing)[0]
        raise ValueError(
            f"y must be finite, but {names[column]} is nan in sample {row}; "
            "give partial=True if it was not measured"
        )
    return np.where(is_missing, np.nan, rows)


class _Watch(NamedTuple):
    """Where the means of a few rows lie while the open period lasts."""

    mean: BySignal
    reach: BySignal


@dataclasses.dataclass
class Buffer:
    """The latest raw samples, in blocks of rows that are joined only for a detection."""

    blocks: list[Rows] = dataclasses.field(default_factory=list)
    dated: bool = False  # Whether the times are dates.
    new_rows: int = 0  # Since the last detection.
    detection_interval: int = SHORTEST_PERIOD  # After so many new rows, the next one is due.
    is_examined: bool = True  # Whether even the open period has been taken in as it stands.
    watch: _Watch | None = None
    unwatched: list[Rows] = dataclasses.field(default_factory=list)

    @property
    def is_due(self) -> bool:
        """Whether enough samples have come to run the detector again."""
        return self.new_rows >= self.detection_interval

    @property
    def last_time(self) -> float:
        return float(self.blocks[-1][-1, 0]) if self.blocks else -np.inf

    def set_dated(self, dated: bool, steps: Sequence[Step]) -> None:
        """Notes whether the times are dates. They must be of the same kind as those fed before."""
        if steps and steps[-1].start is not None:
            was_dated = steps[-1].dated
        else:
            was_dated = self.dated if self.blocks else dated
        if dated != was_dated:
            expected = "a number" if dated else "a date"
            raise ValueError(
                f"time must be {expected}, as it was for the earlier samples. Export the times "
                "as before, or start a new journal; --numeric-time says what a log's numbers mean"
            )
        self.dated = dated

    def add(self, rows: Rows) -> int:
        """Adds the rows that are later than the last one, and counts them. The others are known."""
        if self.blocks:
            rows = rows[rows[:, 0] > self.last_time]
        if len(rows):
            self.blocks.append(rows)
            self.new_rows += len(rows)
            self.is_examined = False
            self._watch(rows)
        return len(rows)

    def joined(self) -> Rows:
        """All the rows."""
        if len(self.blocks) > 1:
            self.blocks = [np.concatenate(self.blocks)]
        return self.blocks[0]

    def shorten(self, detection: Detection, settled_until: int) -> None:
        """Drops old rows. Nothing is left to be decided about those before `settled_until`."""
        periods = detection.periods
        rows = self.joined()
        count = len(rows)
        first_needed = periods[-_PERIODS_KEPT].start if len(periods) >= _PERIODS_KEPT else 0
        first_wanted = min(first_needed, count - _FEWEST_ROWS_KEPT)
        first_kept = max(first_wanted, settled_until - STEADY_ROWS_KEPT, count - _MOST_ROWS_KEPT, 0)
        self.blocks = [rows[first_kept:].copy()]

        self.new_rows = 0
        self.watch, self.unwatched = None, []
        last_event = periods[-1].stop if periods else 0
        if period := detection.open_period:
            last_event = period.start
            noise = detection.noise
            reach = SHIFT_DEVIATIONS * np.sqrt(mean_variance(noise, _WATCHED_ROWS))
            self.watch = _Watch(detection.summary(period).mean, reach + noise.tolerance)
        rows_since = count - max(last_event, first_kept)
        self.detection_interval = max(rows_since // _GROWTH_PARTS, _SHORTEST_INTERVAL)

    def _watch(self, rows: Rows) -> None:
        """Makes a detection due at once if the signals have left the open period's level."""
        if self.watch is None or self.is_due:
            return
        self.unwatched.append(rows)
        if sum(map(len, self.unwatched)) < _WATCHED_ROWS:
            return
        offsets = np.concatenate(self.unwatched)[-_WATCHED_ROWS:, 1:] - self.watch.mean
        n_readings = np.sum(~np.isnan(offsets), axis=0)
        if np.any(np.abs(np.nansum(offsets, axis=0)) > n_readings * self.watch.reach):
            self.detection_interval = 0
        self.unwatched = []
