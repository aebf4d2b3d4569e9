"""Turns steady periods into experiments: one for each, however the samples arrive.

Samples may come one at a time, or as whole exports that overlap. The detector is run on the latest
again and again, so it finds most periods many times. Their times tell which the history holds.

The last period is *open* if it reaches the latest sample, and so may still grow. It becomes an
experiment once it is long enough to act on (`_patience.py`), and that experiment is *revised*, or
replaced, as the period gets longer. An advice to repeat it, or to move by less than the samples can
show, leaves no mark in the log. So the period is *cut* at the time of such an advice.
"""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jrto._autopilot._blocks._core import Experiment
from jrto._autopilot._journal._history import Step

from ._buffer import STEADY_ROWS_KEPT
from ._detector import Detection, Summary
from ._levels import SHIFT_DEVIATIONS, noise_band
from ._patience import FEWEST_OPEN_ROWS, Move, awaited_reading, rows_for_repeat, rows_needed
from ._stages import Period
from ._types import BySignal

# Each revision costs a commit, and may change the advice. So a period must grow by this share,
_GROWTH_FOR_REVISION = 0.5
_ROWS_FOR_REVISION = STEADY_ROWS_KEPT // 2  # or by so many rows, before the buffer drops them.
_UNSURE_PERIODS = 2  # So many of the last ones may yet turn out to be stairs of a ramp.
# Inputs that have made less than this share of the advised move may be on a stair of a ramp.
_ARRIVED_SHARE = 0.9
_ROWS_SHORT_OF_TARGET = 200
# However long a period lasts, slow changes keep its mean's variance above this share of that of
# the rows in the buffer.
_LEAST_VARIANCE_SHARE = 0.25


class Cut(NamedTuple):
    """An advice that the samples will not show."""

    time: float
    is_move: bool  # Else it is an exact repeat, which needs no time to settle.


class Haste(NamedTuple):
    """How eagerly periods are taken."""

    is_export: bool = False  # The rows are a whole log: its last period is taken as it stands.
    is_urgent: bool = False  # Somebody wants the experiments now, so any growth is a revision.
    is_advised: bool = False  # Advice has been given on the last experiment, and may be under way.
    block: int = 0  # So many of the last rows have just come at once.
    cut: Cut | None = None
    target: BySignal | None = None  # The inputs advised, if the samples will show that move.


class NewStep(NamedTuple):
    """A period, or the end of one, that the history does not hold yet."""

    step: Step
    revises_last_step: bool


class Wait(NamedTuple):
    """Why the open period is no experiment yet."""

    rows: int = 0  # So many more are needed,
    column: int | None = None  # or a reading of this signal.


@dataclasses.dataclass
class Intake:
    """Compares a detection with the history. After `new_steps`, `wait` says what is missing."""

    detection: Detection
    steps: Sequence[Step]
    haste: Haste
    dated: bool
    wait: Wait | None = None

    def __post_init__(self) -> None:
        fed = (step for step in reversed(self.steps) if step.start is not None)
        latest = [step.experiment for step in itertools.islice(fed, 2) if step.experiment]
        ends = [float(experiment.time) for experiment in latest] + [-np.inf] * 2
        self.last_end, self._second_last_end = ends[:2]
        self._last_x = np.asarray(latest[0].x) if latest else None
        is_revisable = latest and self.steps[-1].start is not None and self.steps[-1].is_current
        is_cut = self.haste.cut is not None and self.haste.cut.time >= self.last_end
        self._revisable = self.steps[-1] if is_revisable and not is_cut else None

    def new_steps(self) -> Iterator[NewStep]:
        """What the detection adds to the steps."""
        detection = self.detection
        for period in detection.periods:
            end_time = float(detection.times[period.stop - 1])
            if end_time <= self.last_end:
                continue
            if new := self._revision(period) if self._continues(period) else self._addition(period):
                yield new
                assert new.step.experiment is not None
                self._last_x = np.asarray(new.step.experiment.x)
                self.last_end = end_time
                self._revisable = None

    def as_it_stands(self, rows: Period, note: str) -> Step:
        """These rows as an experiment, although they are no steady period."""
        self.last_end = float(self.detection.times[rows.stop - 1])
        return dataclasses.replace(self._step(rows, self.detection.summary(rows)), note=note)

    def _continues(self, period: Period) -> bool:
        """Whether the last step is this period when it was shorter, or a stage of its transient."""
        last = self._revisable
        if last is None or last.start is None or self._last_x is None:
            return False
        times = self.detection.times
        overlaps = times[period.start] <= self.last_end
        if overlaps and last.status == "suspect":
            return False  # A suspect needs a repeat, and the rest of its period is one.
        if not (overlaps or times[period.onset] <= last.start):
            return False
        return self._is_at_last_point(period)

    def _is_at_last_point(self, period: Period) -> bool:
        x = self.detection.signals[period.start : period.stop, : self.detection.x_size]
        return self._last_x is None or self.detection.is_same_point(self._last_x, x.mean(axis=0))

    def _revision(self, period: Period) -> NewStep | None:
        detection, last = self.detection, self._revisable
        assert last is not None and last.start is not None and last.experiment is not None
        unused = self._after(period, self.last_end)
        if not self._is_worth_revising(unused, duration=self.last_end - last.start):
            return None
        if detection.times[0] <= last.start:
            whole = self._after_cut(self._after(period, self._second_last_end))
            replaces_stage = detection.times[whole.start] > self.last_end
            if not detection.is_long_enough(whole) or (
                replaces_stage and not self._is_ready(whole)
            ):
                return None
            return NewStep(self._step(whole, detection.summary(whole)), revises_last_step=True)

        # The period's beginning has left the buffer, and lives on in the experiment alone.
        if not detection.is_long_enough(unused):
            return None
        added_time = detection.times[period.stop - 1] - self.last_end
        share = added_time / (added_time + self.last_end - last.start)
        summary = _merged(last.experiment, detection, period, unused, share)
        if summary is None:
            return self._addition(period)
        step = dataclasses.replace(
            self._step(period, summary), start=last.start, settling=last.settling
        )
        return NewStep(step, revises_last_step=True)

    def _is_worth_revising(self, unused: Period, duration: float) -> bool:
        times, haste = self.detection.times, self.haste
        is_open = unused.stop == len(times)
        if haste.is_export or unused.length >= _ROWS_FOR_REVISION:
            return True
        if not haste.is_advised and (haste.is_urgent or not is_open):
            return True
        # Once the plant is on its way, a revision would only send it elsewhere in mid-transient.
        if haste.target is not None:
            return False
        growth = times[unused.stop - 1] - self.last_end
        return bool(is_open and growth >= _GROWTH_FOR_REVISION * duration)

    def _addition(self, period: Period) -> NewStep | None:
        # No sample may count in two experiments.
        unused = self._after_cut(self._after(period, self.last_end))
        if not self.haste.is_export and (move := self._move_before(period)):
            unused = self._after_move(unused, move)
        if not self._is_ready(unused):
            return None
        return NewStep(self._step(unused, self.detection.summary(unused)), revises_last_step=False)

    def _is_ready(self, period: Period) -> bool:
        """Whether the period may become an experiment. If it is open and may not, notes why."""
        detection, haste = self.detection, self.haste
        is_open = period.stop == len(detection.times)
        needed = detection.least_rows(period)
        if not haste.is_export and period.length >= needed and self._may_be_early(period):
            move = self._move_before(period)
            if move or haste.is_advised or not haste.is_urgent:
                needed = max(needed, rows_needed(detection, period, move, haste.block))
            if move and self._is_short_of_target(period):
                needed = max(needed, _ROWS_SHORT_OF_TARGET)
            if haste.cut and haste.cut.time >= self.last_end:
                needed = max(needed, rows_for_repeat(detection))
        if period.length < needed:
            if is_open:
                self.wait = Wait(rows=max(needed, FEWEST_OPEN_ROWS) - period.length)
            return False
        if is_open and not haste.is_export and (column := awaited_reading(detection, period)):
            self.wait = Wait(column=column)
            return False
        return True

    def _is_short_of_target(self, period: Period) -> bool:
        target = self.haste.target
        if target is None or self._last_x is None or period.length <= 0:
            return False
        u = self.detection.signals[period.start : period.stop, : target.size].mean(axis=0)
        origin = self._last_x[: target.size]
        band = noise_band(self.detection.noise)[: target.size]
        return bool(np.any(np.abs(u - origin) + band < _ARRIVED_SHARE * np.abs(target - origin)))

    def _may_be_early(self, period: Period) -> bool:
        """Whether later samples could still show that the period is only a stage of a movement."""
        detection = self.detection
        if period.stop == len(detection.times) or self._is_short_of_target(period):
            return True
        unsure = detection.periods[-_UNSURE_PERIODS:]
        if self.haste.is_advised and period.stop >= unsure[0].stop:
            return True
        x = detection.signals[:, : detection.x_size]
        point = x[period.stop - detection.shortest : period.stop].mean(axis=0)
        x_still_rests = detection.is_same_point(point, x[-detection.shortest :].mean(axis=0))
        return x_still_rests and period.arrival == detection.periods[-1].arrival

    def _move_before(self, period: Period) -> Move | None:
        """The move that led to the period, unless an experiment has been made since."""
        detection, cut = self.detection, self.haste.cut
        first_unused = detection.row_after(self.last_end)
        arrival = period.arrival
        if arrival is None or arrival < first_unused:
            if cut and cut.is_move and cut.time >= self.last_end:
                arrival = min(detection.row_after(cut.time), period.stop - 1)
            elif not self._is_at_last_point(period):
                arrival = first_unused  # It came before the first sample, or was too gentle to see.
            else:
                return None
            return Move(arrival, lead_in=max(period.start - arrival, 0))
        # The ramp counts too, from where the plant left its last steady state.
        stops = [other.stop for other in detection.periods if other.stop <= arrival]
        flat_start = next(other.start for other in detection.periods if other.stop == period.stop)
        return Move(arrival, lead_in=flat_start - max(stops, default=arrival))

    def _after(self, period: Period, time: float) -> Period:
        return period._replace(start=max(period.start, self.detection.row_after(time)))

    def _after_cut(self, period: Period) -> Period:
        cut = self.haste.cut
        if cut is None:
            return period
        return self._after(period, cut.time + cut.is_move * self.detection.least_wait)

    def _after_move(self, period: Period, move: Move) -> Period:
        if not self._may_be_early(period):
            return period
        detection = self.detection
        settled = detection.row_at(detection.times[move.arrival] + detection.least_wait)
        return period._replace(start=max(period.start, settled))

    def _step(self, period: Period, summary: Summary) -> Step:
        """The period as an experiment, whose time is that of its last sample."""
        x_size, times = self.detection.x_size, self.detection.times
        # These are NumPy's arrays, which become JAX's when they enter a compiled function.
        fields: dict[str, Any] = {
            "x": summary.mean[:x_size],
            "y": summary.mean[x_size:],
            "x_variance": summary.variance[:x_size],
            "y_variance": summary.variance[x_size:],
            "time": np.asarray(times[period.stop - 1]),
        }
        start = float(times[period.start])
        move_time = np.nan if period.arrival is None else float(times[period.arrival])
        duration = self.detection.settlings.get(move_time)
        settling = None if duration is None else (move_time, duration)
        experiment = Experiment(**fields)
        return Step("experiment", experiment, start=start, dated=self.dated, settling=settling)


def _merged(
    earlier: Experiment, detection: Detection, period: Period, added: Period, share: float
) -> Summary | None:
    """The experiment with the added rows, which make up that share. None if they disagree."""
    old_mean = np.concatenate([earlier.x, earlier.y])
    old_variance = np.concatenate([earlier.x_variance, earlier.y_variance])
    new_mean, new_variance = detection.summary(added)
    allowed = SHIFT_DEVIATIONS * np.sqrt(old_variance + new_variance) + detection.noise.tolerance
    if np.any(np.abs(new_mean - old_mean) > allowed):
        return None
    mean = old_mean + share * (new_mean - old_mean)
    variance = (1 - share) ** 2 * old_variance + share**2 * new_variance
    variance = np.maximum(variance, _LEAST_VARIANCE_SHARE * detection.summary(period).variance)
    # An output that only one of the two has measured keeps that measurement.
    is_in_both = ~np.isnan(mean)
    return Summary(
        mean=np.where(is_in_both, mean, np.fmax(old_mean, new_mean)),
        variance=np.where(is_in_both, variance, np.fmax(old_variance, new_variance)),
    )
