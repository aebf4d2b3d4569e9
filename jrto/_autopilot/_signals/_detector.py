"""The steady-state detector: finds the periods in which the plant is steady enough to learn from.

The thesis assumes an ideal detector. The usual real one, the ratio test of Cao and Rhinehart, is
undefined for a constant signal, and calls steady data transient if their noise is autocorrelated.
Nor is a real plant ever still. So this one counts as noise all that waiting would not remove, and
puts it into the uncertainty of the mean. It takes five steps:

1. Estimate each signal's fast noise and rounding (`_noise.py`), and its wander (`_wander.py`).
2. Remove spikes, and cut the log into levels without a shift in any mean (`_levels.py`).
3. Trim each level's beginning until no signal has a trend. What is left is a *flat*.
4. Drop the flats that are only a stage of a movement (`_stages.py`).
5. Begin none sooner after a move than the plant usually settles, and drop those that are short
   beside its time constant. The rest are the steady periods.

A period's mean comes with a variance that covers the autocorrelation, the wander, the rounding, and
what may be left of the transient.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from . import _readings
from ._levels import find_levels, rise, without_glitches, without_spikes, without_trend
from ._noise import (
    SHORTEST_PERIOD,
    UNIFORM_VARIANCE_RATIO,
    Noise,
    estimate_noise,
    joined,
    local_noise,
    mean_variance,
)
from ._readings import RareReadings
from ._stages import Period, Stages, is_same_point, rests_of
from ._types import BySignal, Series, Signals, Stretch
from ._wander import usual_length, with_wander

_MEMORIES_PER_PERIOD = 3  # A period needs at least so many independent samples,
_PERIODS_PER_DWELL = 4  # or else a quarter of the time for which the inputs usually rest.
_PERIODS_PER_TIME_CONSTANT = 4  # Over less than a quarter of it, even a transient looks flat.

_SETTLING_QUANTILE = 0.75  # Of the times seen. High, since only large moves show a slow tail.
_SETTLING_SHARE = 0.6  # Of that time, no period begins: by then a hidden transient has decayed.

_BATCHES = 8  # The scatter of so many batch means shows noise that is slower than estimated.
_UNEXPLAINED = 3.5  # By chance, their variance is so far too high in one period of a thousand.
_CORRELATED_BATCHES = 3  # If it is, so many of them are worth one that is independent.
_TREND_SHARE = 1 / 6  # So much of a period's rise counts as an error even without a transient.
_DITHERING_DEVIATION = 0.6  # Of the resolution. Less noise leaves the readings on a step or two.


class Summary(NamedTuple):
    """The means of the signals over a period, and the variances of those means."""

    mean: BySignal
    variance: BySignal


class Detection:
    """The steady periods of a log.

    Args:
        times: When each sample was taken.
        signals: At least `SHORTEST_PERIOD` rows, each of which is `x` and then `y`. An output is
            NaN where it was not measured.
        x_size: How many of the columns are `x`.
        stated_noise: The least standard deviation of each signal.
        settling_time: No period begins within this time after a change in `x`.
        negligible: For each signal, a movement that is too small to matter to the decision.
        settlings: How long the plant took to settle after earlier moves, by their times.

    Attributes:
        periods: The steady periods, in order.
        last_flat: What the last period was, or would have been, before the wait for settling.
        settlings: Those given for the moves before this log, and then those seen in it.
        signals: Without spikes and gaps. An output that is read too rarely to follow is zero.
        rare: The readings of each output that is not measured in every row, by its column.
    """

    def __init__(
        self,
        times: Series,
        signals: Signals,
        x_size: int,
        stated_noise: BySignal,
        settling_time: float = 0.0,
        *,
        negligible: BySignal | float = 0.0,
        settlings: Mapping[float, float] | None = None,
    ) -> None:
        self.times = times
        self.x_size = x_size
        self.settling_time = settling_time
        self._stated_noise = stated_noise
        self.unbroken = _readings.between_outages(times)
        self.rare: dict[int, RareReadings] = {}
        dwell = self._prepare(signals, np.broadcast_to(negligible, stated_noise.shape))
        for_memory = min(_MEMORIES_PER_PERIOD * self.noise.memory.max(), dwell / _PERIODS_PER_DWELL)
        self.shortest = max(SHORTEST_PERIOD, int(for_memory))

        stages = Stages(self.signals, self.noise, x_size)
        for stretch in self.unbroken:
            levels = find_levels(self.signals, self.noise, stretch)
            flats = [
                without_trend(self.signals, self.noise, level, self.shortest, x_size)
                for level in levels
            ]
            stages.add([flat for flat in flats if flat], stretch.start)

        self.settlings = _with_responses(settlings or {}, times, stages)
        durations = list(self.settlings.values())
        self.usual_settling = float(np.quantile(durations or [0], _SETTLING_QUANTILE))
        # A small move hides its transient in the noise, but the plant is as slow as ever.
        self._usual_time_constant = float(np.median(stages.clear_time_constants or [0]))
        periods = [self._after_settling(period) for period in stages.periods]
        self.last_flat = stages.periods[-1] if stages.periods else None
        self.periods = [period for period in periods if self.is_long_enough(period)]

        stretches = [Stretch(period.start, period.stop) for period in self.periods]
        self._reading_deviations = {
            column: _readings.deviation_of_readings(readings, stretches)
            for column, readings in self.rare.items()
        }

    @property
    def open_period(self) -> Period | None:
        """The last period, if it reaches the last sample."""
        is_open = self.periods and self.periods[-1].stop == len(self.times)
        return self.periods[-1] if is_open else None

    @property
    def least_wait(self) -> float:
        """How long after a move a period may begin at the earliest."""
        return max(self.settling_time, _SETTLING_SHARE * self.usual_settling)

    def row_at(self, time: float) -> int:
        """The first row that is no earlier."""
        return int(np.searchsorted(self.times, time))

    def row_after(self, time: float) -> int:
        """The first row that is later."""
        return int(np.searchsorted(self.times, time, "right"))

    def rows_in(self, duration: float) -> int:
        """How many rows fill that time, at the latest rate of sampling."""
        recent = self.times[-SHORTEST_PERIOD:]
        interval = np.median(np.diff(recent)) or np.ptp(self.times) / len(self.times)
        return int(duration / interval) if interval else 0

    def least_rows(self, period: Period) -> int:
        """A period must be long beside both the noise's memory and the plant's slowness."""
        return max(self.shortest, int(np.ceil(period.time_constant / _PERIODS_PER_TIME_CONSTANT)))

    def is_long_enough(self, period: Period) -> bool:
        return period.length >= self.least_rows(period)

    def is_same_point(self, x: BySignal, other: BySignal) -> bool:
        """Whether two means of `x` differ by no more than one sample may."""
        return is_same_point(x, other, self.noise)

    def summary(self, period: Period) -> Summary:
        """The signals' means, with variances that cover what may be left of the transient.

        Both are NaN for an output without enough readings in the period.
        """
        rows = self.signals[period.start : period.stop]
        noise = local_noise(self.noise, rows)
        length = len(rows)
        offsets = rows - rows[0]  # So that the mean of a constant signal is exact.

        batches = np.array_split(offsets, _BATCHES)
        batch_means = np.array([batch.mean(axis=0) for batch in batches])
        batch_variance = batch_means.var(axis=0, ddof=1) / _BATCHES
        variance = mean_variance(noise, length)
        # Batches that scatter far too much are not independent either.
        batch_variance *= np.where(batch_variance > _UNEXPLAINED * variance, _CORRELATED_BATCHES, 1)
        variance = np.maximum(variance, batch_variance)

        # A decay that falls by some amount within the period has that amount, times its time
        # constant over the period's length, still to go. Only the outputs lag in this way.
        remaining_share = np.full(rows.shape[1], period.time_constant / length)
        remaining_share[: self.x_size] = 0
        remaining_move = rise(rows) * (remaining_share + _TREND_SHARE)
        rise_variance = UNIFORM_VARIANCE_RATIO * variance  # The rise is itself uncertain.
        variance += remaining_move**2 + rise_variance * remaining_share**2

        # Averaging removes the rounding only where noise spreads the readings over several steps.
        keeps_rounding = rows.std(axis=0) < _DITHERING_DEVIATION * noise.resolution
        rounding_variance = noise.resolution**2 / UNIFORM_VARIANCE_RATIO
        variance += np.where(keeps_rounding, rounding_variance, 0)

        mean = rows[0] + offsets.mean(axis=0)
        for column in self.rare:
            mean[column], variance[column] = self._of_readings(column, period, variance[column])
        return Summary(mean=mean, variance=variance)

    def _prepare(self, signals: Signals, negligible: BySignal) -> int:
        """Sets `signals`, `noise` and `rare`, and returns for how many rows `x` usually rests.

        The noise of `x` comes first, since that of `y` is judged while `x` rests.
        """
        x_size = self.x_size
        signals = np.column_stack([without_glitches(values) for values in signals.T])
        x, y = signals[:, :x_size], signals[:, x_size:]
        trims = [np.inf if _readings.is_trimmed(values, y) else None for values in x.T]
        x_noise = estimate_noise(x, self._stated_noise[:x_size], negligible[:x_size], trims)
        x = without_spikes(x, x_noise)
        x_noise = with_wander(x, x_noise, self.unbroken, has_transients=False)
        rests = [rest for stretch in self.unbroken for rest in rests_of(x, x_noise, stretch)]
        dwell = usual_length(rests) or SHORTEST_PERIOD

        rare = _readings.rare_readings(y, rests, self._stated_noise[x_size:])
        for column, readings in rare.items():
            self.rare[x_size + column] = readings
            is_followed = _readings.can_be_followed(readings, dwell)
            y[:, column] = _readings.filled(readings, rests, len(y)) if is_followed else 0
        dwells = [dwell] * y.shape[1]
        y_noise = estimate_noise(y, self._stated_noise[x_size:], negligible[x_size:], dwells)
        y = without_spikes(y, y_noise)
        self.noise: Noise = joined([x_noise, with_wander(y, y_noise, rests, has_transients=True)])
        self.signals = np.column_stack([x, y])
        return dwell

    def _after_settling(self, period: Period) -> Period:
        """The part of a flat that lies late enough after the move."""
        start = period.start
        if period.arrival is not None:
            move_time = self.times[period.arrival]
            # The usual time is only a guide, and this move may have been a quick one.
            halfway = (period.arrival + period.stop) // 2
            usual = min(self.row_at(move_time + self.least_wait), halfway)
            start = max(start, usual, self.row_at(move_time + self.settling_time))
        time_constant = max(period.time_constant, self._usual_time_constant)
        return period._replace(start=start, time_constant=time_constant)

    def _of_readings(self, column: int, period: Period, variance: float) -> tuple[float, float]:
        """The mean of a rare output's readings, and its variance, given the filled signal's."""
        readings = self.rare[column]
        first, last = np.searchsorted(readings.rows, [period.start, period.stop])
        values = readings.values[first:last]
        is_followed = self.signals[period.start : period.stop, column].any()
        if is_followed:
            values = self.signals[readings.rows[first:last], column]  # These have no spikes.
        deviation = max(self._stated_noise[column], self._reading_deviations[column])
        if not values.size or (values.size == 1 and not deviation):
            return np.nan, np.nan
        if not deviation:
            deviation = float(np.ptp(values))  # Few readings may well scatter less than usual.
        scatter = values.var(ddof=1) if values.size > 1 else 0.0
        of_readings = max(deviation**2, scatter) / values.size
        return values.mean(), max(of_readings, variance if is_followed else 0.0)


def _with_responses(
    settlings: Mapping[float, float], times: Series, stages: Stages
) -> dict[float, float]:
    """The settling times of the moves before the log, and then of those in it."""
    first_seen = times[stages.periods[0].stop - 1] if stages.periods else np.inf
    known = {time: duration for time, duration in settlings.items() if time <= first_seen}
    for arrival, settled in stages.responses:
        known[float(times[arrival])] = float(times[settled] - times[arrival])
    return known
