"""Turns raw samples into experiments: one for each steady period, however the samples arrive.

Samples may come one at a time, or as whole exports that overlap. A buffer keeps the latest, and the
detector is run on it again and again, so it finds most periods many times. Their times tell which
the history already holds.

The last period is *open* if it reaches the latest sample, and so may still grow. It becomes an
experiment early, and that experiment is *revised*, or replaced, as the period gets longer.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from jrto._autopilot._blocks._converter import samples
from jrto._autopilot._blocks._core import Experiment
from jrto._autopilot._journal._history import Step
from jrto._problem._names import Names
from jrto.kernels._types import Numbers

from ._detector import Detection, Period
from ._noise import SHORTEST_PERIOD
from ._types import BySignal

_Rows: TypeAlias = Float[np.ndarray, "_samples 1+signals"]  # Each is a time, `x` and `y`.

_FEWEST_ROWS_KEPT = 2048  # For judging the noise.
_MOST_ROWS_KEPT = 100_000  # Of one long period.
_PERIODS_KEPT = 3  # The last ones, which the next samples may still change.

# The longer nothing has changed, the less the hurry: the detector runs again when the rows since
# the last period's start have grown by one part in so many. That bounds the cost of a sample.
_GROWTH_PARTS = 16
_SHORTEST_INTERVAL = 4  # Samples.

# While nobody asks for advice, an open period waits until it has so many samples,
_FEWEST_OPEN_ROWS = 30
# and is revised only when it has grown by this share, since each revision costs a commit.
_GROWTH_FOR_REVISION = 0.5


def checked_rows(names: Names, hours: np.ndarray, x: Numbers, y: Numbers) -> _Rows:
    """The samples of one time, or of a vector of times, as rows for a `Buffer`."""
    x = samples(x, "x", names.inputs + names.disturbances)
    y = samples(y, "y", names.outputs)
    times = hours.ravel()
    if not len(times) == len(x) == len(y):
        raise ValueError(
            f"x and y need one row per time: expected {len(times)}, got {len(x)} and {len(y)}"
        )
    falls = np.diff(times) < 0
    if falls.any():
        raise ValueError(f"the times must rise, but fall after sample {np.argmax(falls)}")
    return np.column_stack([times, x, y])


@dataclasses.dataclass
class Buffer:
    """The latest raw samples, in blocks of rows that are joined only for a detection."""

    blocks: list[_Rows] = dataclasses.field(default_factory=list)
    dated: bool = False  # Whether the times are dates.
    new_rows: int = 0  # Since the last detection.
    detection_interval: int = SHORTEST_PERIOD  # After so many new rows, the next one is due.
    is_examined: bool = True  # Whether even the open period has been taken in as it stands.

    @property
    def is_due(self) -> bool:
        """Whether enough samples have come to run the detector again."""
        return self.new_rows >= self.detection_interval

    def set_dated(self, dated: bool, steps: Sequence[Step]) -> None:
        """Notes whether the times are dates. They must be of the same kind as those fed before."""
        if steps and steps[-1].start is not None:
            was_dated = steps[-1].dated
        else:
            was_dated = self.dated if self.blocks else dated
        if dated != was_dated:
            expected = "a number" if dated else "a date"
            raise ValueError(f"time must be {expected}, as it was for the earlier samples")
        self.dated = dated

    def add(self, rows: _Rows) -> None:
        """Adds the rows that are later than the last one. The others have been fed before."""
        if self.blocks:
            last_time = self.blocks[-1][-1, 0]
            rows = rows[rows[:, 0] > last_time]
        if len(rows):
            self.blocks.append(rows)
            self.new_rows += len(rows)
            self.is_examined = False

    def detect(self, x_size: int, stated_noise: BySignal, settling_time: float) -> Detection | None:
        """The steady periods among the rows, or None while there are too few rows for one."""
        rows = np.concatenate(self.blocks)
        self.blocks = [rows]
        if len(rows) < SHORTEST_PERIOD:
            return None
        return Detection(
            times=rows[:, 0],
            signals=rows[:, 1:],
            x_size=x_size,
            stated_noise=stated_noise,
            settling_time=settling_time,
        )

    def shorten(self, periods: Sequence[Period]) -> None:
        """Drops old rows. Call it once the periods that `detect` found among them are saved."""
        (rows,) = self.blocks
        count = len(rows)
        first_needed = periods[-_PERIODS_KEPT].start if len(periods) >= _PERIODS_KEPT else 0
        first_wanted = min(first_needed, count - _FEWEST_ROWS_KEPT)
        first_kept = max(first_wanted, count - _MOST_ROWS_KEPT, 0)
        self.blocks = [rows[first_kept:].copy()]

        last_start = periods[-1].start if periods else 0
        self.new_rows = 0
        self.detection_interval = max((count - last_start) // _GROWTH_PARTS, _SHORTEST_INTERVAL)


def step_for(detection: Detection, period: Period, dated: bool) -> Step:
    """The period as an experiment, whose time is that of its last sample."""
    mean, variance = detection.summary(period)
    x_size = detection.x_size
    # These are NumPy's arrays, which become JAX's when they enter a compiled function.
    fields: dict[str, Any] = {
        "x": mean[:x_size],
        "y": mean[x_size:],
        "x_variance": variance[:x_size],
        "y_variance": variance[x_size:],
        "time": np.asarray(detection.times[period.stop - 1]),
    }
    start = float(detection.times[period.start])
    return Step("experiment", Experiment(**fields), start=start, dated=dated)


class NewPeriod(NamedTuple):
    """A period, or the end of one, that the history does not hold yet."""

    period: Period
    revises_last_step: bool


class _LastPeriod(NamedTuple):
    """The history's last step, where that is a steady period which may still be revised."""

    start_time: float
    end_time: float
    x: BySignal
    is_suspect: bool


def new_periods(detection: Detection, steps: Sequence[Step], urgent: bool) -> Iterator[NewPeriod]:
    """What the detection adds to the steps. Only if `urgent` is the open period taken as it is."""
    times = detection.times
    end_times = [
        float(step.experiment.time) for step in steps if step.experiment and step.start is not None
    ]
    last_end = end_times[-1] if end_times else -np.inf
    second_last_end = end_times[-2] if len(end_times) > 1 else -np.inf
    last = _last_period(steps)
    for period in detection.periods:
        is_known = times[period.stop - 1] <= last_end
        can_wait = period.stop == len(times) and not urgent
        is_short = period.length < max(period.time_constant, _FEWEST_OPEN_ROWS)
        if is_known or (can_wait and is_short):
            continue

        revises = False
        if last is not None and _revises(detection, period, last):
            if can_wait and _has_hardly_grown(last, times[-1]):
                continue
            revises = True

        # No sample may count in two experiments.
        used_until = second_last_end if revises else last_end
        first_unused_row = int(np.searchsorted(times, used_until, "right"))
        unused_part = period._replace(start=max(period.start, first_unused_row))
        if detection.is_long_enough(unused_part):
            yield NewPeriod(period=unused_part, revises_last_step=revises)
            last = None


def _last_period(steps: Sequence[Step]) -> _LastPeriod | None:
    if not steps:
        return None
    step = steps[-1]
    if step.experiment is None or step.start is None or not step.is_current:
        return None
    return _LastPeriod(
        start_time=step.start,
        end_time=float(step.experiment.time),
        x=np.asarray(step.experiment.x),
        is_suspect=step.status == "suspect",
    )


def _revises(detection: Detection, period: Period, last: _LastPeriod) -> bool:
    """Whether the last step is this period while it was shorter, or a stage of its transient."""
    times = detection.times
    overlaps = times[period.start] <= last.end_time
    if overlaps and last.is_suspect:
        return False  # A suspect needs a repeat, and the rest of its period is one.
    is_in_buffer = times[0] <= last.start_time
    is_in_transient = times[period.onset] <= last.start_time
    if not (is_in_buffer and (overlaps or is_in_transient)):
        return False
    x = detection.summary(period).mean[: detection.x_size]
    return detection.is_same_point(last.x, x)


def _has_hardly_grown(last: _LastPeriod, present_time: float) -> bool:
    duration = last.end_time - last.start_time
    return present_time - last.end_time < _GROWTH_FOR_REVISION * duration
