"""The steady-state detector: finds the periods in which no signal moves by more than its noise.

The thesis assumes an ideal detector. The usual real one, the ratio test of Cao and Rhinehart, is
undefined for a constant signal, and calls steady data transient if their noise is autocorrelated.
This one takes five steps:

1. Estimate each signal's standard deviation σ, its memory m and its rounding (`_noise.py`).
2. Remove single spikes, and cut the log into levels without a shift in any mean (`_levels.py`).
3. Trim each level's beginning until no signal has a trend. What is left is a *flat*. A straight
   line through n samples of noise rises by an amount with the standard deviation σ √(12 m/n).
4. Drop the flats that are only a stage of a transient, such as a dead time, or one stair of a slow
   approach. That is judged by their lengths, and by whether `x` moves between them.
5. Drop those that are short beside the plant's time constant. The rest are the steady periods.

A period's mean comes with a variance that covers the autocorrelation, the rounding, and what may be
left of the transient.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ._levels import SHIFT_DEVIATIONS, Stretch, find_levels, noise_band, without_spikes
from ._noise import SHORTEST_PERIOD, Noise, estimate_noise, joined
from ._types import BySignal, Series, Signals

_UNIFORM_VARIANCE_RATIO = 12  # An even spread over a width w has the variance w²/12.

_TREND_DEVIATIONS = 3.5  # Lower than for a shift, since a level is tested only a few times.
_TRIM_PARTS = 8  # A level with a trend loses one of so many parts, and is tested again.
_SAME_POINT_DEVIATIONS = 2  # Of one sample: means of `x` that lie closer are one operating point.

_MEMORIES_PER_PERIOD = 3  # A period needs at least so many independent samples.
_PERIODS_PER_TIME_CONSTANT = 4  # Over less than a quarter of it, even a transient looks flat.
_CLEAR_TRANSIENT = 2  # In noise bands. A lower transient cannot be timed well.

# A flat that another follows at the same `x` is a stage of a transient if it is brief beside the
# transient before it, or if it is shorter than a later flat and the signals creep on after it.
_BRIEF_SHARE_OF_TRANSIENT = 0.75
_SHORT_SHARE_OF_LATER_FLAT = 0.7
# One stair of a slow movement is only a few times the least shift that ends a level.
_STAIR_DEVIATIONS = 8 * SHIFT_DEVIATIONS
_STAIR_TOLERANCES = 4

_BATCHES = 8  # The scatter of so many batch means shows noise that is slower than estimated.
_TREND_SHARE = 1 / 6  # So much of a period's rise counts as an error even without a transient.
_DITHERING_DEVIATION = 0.6  # Of the resolution. Less noise leaves the readings on a step or two.


class Period(NamedTuple):
    """The rows from `start` to before `stop` are steady."""

    start: int
    stop: int
    onset: int  # The row at which the transient before it began.
    time_constant: float  # Of that transient, in samples.

    @property
    def length(self) -> int:
        return self.stop - self.start


class Summary(NamedTuple):
    """The means of the signals over a period, and the variances of those means."""

    mean: BySignal
    variance: BySignal


class _Transient(NamedTuple):
    """What leads up to a flat."""

    onset: int
    time_constant: float
    is_clear: bool  # Whether it is large enough to be timed well.


class Detection:
    """The steady periods of a log.

    Args:
        times: When each sample was taken.
        signals: At least `SHORTEST_PERIOD` rows, each of which is `x` and then `y`.
        x_size: How many of the columns are `x`.
        stated_noise: The least standard deviation of each signal.
        settling_time: No period begins within this time after a change in `x`.
    """

    def __init__(
        self,
        times: Series,
        signals: Signals,
        x_size: int,
        stated_noise: BySignal,
        settling_time: float = 0.0,
    ) -> None:
        self.times = times
        self.x_size = x_size
        self._settling_time = settling_time
        self._noise = _noise_of_log(signals, x_size, stated_noise)
        self._signals = without_spikes(signals, self._noise)
        longest_memory = self._noise.memory.max()
        self._shortest = max(SHORTEST_PERIOD, int(_MEMORIES_PER_PERIOD * longest_memory))

        levels = find_levels(self._signals, self._noise)
        flats = [flat for level in levels if (flat := self._without_trend(level))]
        periods = self._settled_periods(flats)
        self.periods = [period for period in periods if self.is_long_enough(period)]

    def is_long_enough(self, period: Period) -> bool:
        """Whether the period is long beside both the noise's memory and the plant's slowness."""
        least_for_plant = period.time_constant / _PERIODS_PER_TIME_CONSTANT
        return period.length >= max(self._shortest, least_for_plant)

    def is_same_point(self, x: BySignal, other: BySignal) -> bool:
        """Whether two means of `x` differ by no more than one sample may."""
        allowed = _SAME_POINT_DEVIATIONS * self._noise.deviation + self._noise.tolerance
        is_close = np.abs(x - other) <= allowed[: self.x_size]
        return bool(is_close.all())

    def summary(self, period: Period) -> Summary:
        """The signals' means, with variances that cover what may be left of the transient."""
        noise = self._noise
        rows = self._signals[period.start : period.stop]
        length = len(rows)
        offsets = rows - rows[0]  # So that the mean of a constant signal is exact.

        batches = np.array_split(offsets, _BATCHES)
        batch_means = np.array([batch.mean(axis=0) for batch in batches])
        batch_variance = batch_means.var(axis=0, ddof=1) / _BATCHES
        noise_variance = noise.deviation**2 * noise.memory / length
        variance = np.maximum(noise_variance, batch_variance)

        # A decay that falls by some amount within the period has that amount, times its time
        # constant over the period's length, still to go. Only the outputs lag in this way.
        remaining_share = np.full(rows.shape[1], period.time_constant / length)
        remaining_share[: self.x_size] = 0
        remaining_move = _rise(rows) * (remaining_share + _TREND_SHARE)
        rise_variance = _UNIFORM_VARIANCE_RATIO * variance  # The rise is itself uncertain.
        variance += remaining_move**2 + rise_variance * remaining_share**2

        # Averaging removes the rounding only where noise spreads the readings over several steps.
        keeps_rounding = rows.std(axis=0) < _DITHERING_DEVIATION * noise.resolution
        rounding_variance = noise.resolution**2 / _UNIFORM_VARIANCE_RATIO
        variance += np.where(keeps_rounding, rounding_variance, 0)
        return Summary(mean=rows[0] + offsets.mean(axis=0), variance=variance)

    def _mean(self, stretch: Stretch) -> BySignal:
        return self._signals[stretch.rows].mean(axis=0)

    def _without_trend(self, level: Stretch) -> Stretch | None:
        """The level without as much of its beginning as has a trend, if enough is left."""
        noise = self._noise
        while level.length >= self._shortest:
            relative_error = np.sqrt(_UNIFORM_VARIANCE_RATIO * noise.memory / level.length)
            allowed = _TREND_DEVIATIONS * noise.deviation * relative_error + noise.tolerance
            rise = _rise(self._signals[level.rows])
            if np.all(np.abs(rise) <= allowed):
                return level
            level = Stretch(start=level.start + level.length // _TRIM_PARTS, stop=level.stop)
        return None

    def _settled_periods(self, flats: Sequence[Stretch]) -> list[Period]:
        """The flats that are not just a stage of a transient, each with the transient before it."""
        x = self._signals[:, : self.x_size]
        points = [x[flat.rows].mean(axis=0) for flat in flats]
        x_rests_after = [self.is_same_point(*pair) for pair in itertools.pairwise(points)]
        x_rests_after.append(False)
        longest_later = _longest_later_flats(flats, x_rests_after)

        periods: list[Period] = []
        clear_time_constants = []
        first_settled_row = 0
        for index, flat in enumerate(flats):
            last_stop = periods[-1].stop if periods else 0
            transient = self._transient_before(flat, last_stop)
            follows_move = index > 0 and not x_rests_after[index - 1]
            if follows_move:
                settled_time = self.times[transient.onset] + self._settling_time
                first_settled_row = int(np.searchsorted(self.times, settled_time))
            if x_rests_after[index] and (
                _is_brief(flat, transient, next_flat=flats[index + 1])
                or self._is_stair(flat, longest_later[index])
            ):
                continue
            period = Period(
                start=max(flat.start, first_settled_row),
                stop=flat.stop,
                onset=transient.onset,
                time_constant=transient.time_constant,
            )
            periods.append(period)
            if transient.is_clear:
                clear_time_constants.append(transient.time_constant)
        return _with_usual_time_constant(periods, clear_time_constants)

    def _transient_before(self, flat: Stretch, earliest_row: int) -> _Transient:
        """The approach to a flat. It begins once `x` has arrived, but not before `earliest_row`."""
        band = noise_band(self._noise) + np.finfo(float).tiny  # Never zero, since it divides.
        approach = self._signals[earliest_row : flat.start]
        distances = np.abs(approach - self._mean(flat))
        x_is_away = (distances > band)[:, : self.x_size]
        rows_away = np.flatnonzero(np.any(x_is_away, axis=1))
        rows_until_arrival = int(rows_away[-1]) + 1 if rows_away.size else 0
        onset = earliest_row + rows_until_arrival
        if onset == flat.start:
            return _Transient(onset=onset, time_constant=0.0, is_clear=False)

        decays = distances[rows_until_arrival:] / band
        largest_decay = decays[:, np.argmax(decays.max(axis=0))]
        height = largest_decay.max()
        # The area under an exponential decay, over its height, is its time constant.
        time_constant = largest_decay.sum() / max(height, 1)
        return _Transient(
            onset=onset, time_constant=time_constant, is_clear=height > _CLEAR_TRANSIENT
        )

    def _is_stair(self, flat: Stretch, longest_later: int) -> bool:
        """Whether the flat is one stair of a slow movement, rather than ended by a step."""
        if flat.length >= _SHORT_SHARE_OF_LATER_FLAT * longest_later:
            return False
        noise = self._noise
        following = Stretch(start=flat.stop, stop=flat.stop + flat.length)
        change = self._mean(following) - self._mean(flat)
        relative_error = np.sqrt(noise.memory / flat.length)
        from_noise = _STAIR_DEVIATIONS * noise.deviation * relative_error
        highest_stair = from_noise + _STAIR_TOLERANCES * noise.tolerance
        return bool(np.all(np.abs(change) <= highest_stair))


def _noise_of_log(signals: Signals, x_size: int, stated_noise: BySignal) -> Noise:
    """The noise of `x` comes first, since that of `y` is judged by how long `x` usually rests."""
    x = signals[:, :x_size]
    y = signals[:, x_size:]
    x_noise = estimate_noise(x, stated_noise[:x_size])
    rests = find_levels(without_spikes(x, x_noise), x_noise)
    lengths = [rest.length for rest in rests]
    # The median is over samples, so that many brief rests cannot outvote a few long ones.
    dwell = float(np.median(np.repeat(lengths, lengths))) if rests else SHORTEST_PERIOD
    y_noise = estimate_noise(y, stated_noise[x_size:], dwell)
    return joined([x_noise, y_noise])


def _rise(rows: Signals) -> BySignal:
    """By how much the least-squares line through each signal rises from end to end."""
    count = len(rows)
    ramp = (np.arange(count) + 0.5) / count - 0.5  # From −½ to ½, with a mean of zero.
    offsets = rows - rows[0]
    return ramp @ offsets / (ramp @ ramp)


def _longest_later_flats(flats: Sequence[Stretch], x_rests_after: Sequence[bool]) -> list[int]:
    """For each flat, the length of the longest of those that follow it before `x` moves."""
    longest = [0] * len(flats)
    for index in reversed(range(len(flats))):
        if x_rests_after[index]:
            following = index + 1
            longest[index] = max(flats[following].length, longest[following])
    return longest


def _is_brief(flat: Stretch, transient: _Transient, next_flat: Stretch) -> bool:
    """Whether the flat is short beside the movement before it or the one after it."""
    rows_before = flat.start - transient.onset
    rows_after = next_flat.start - flat.stop
    return flat.length < max(_BRIEF_SHARE_OF_TRANSIENT * rows_before, rows_after)


def _with_usual_time_constant(
    periods: Sequence[Period], clear_time_constants: Sequence[float]
) -> list[Period]:
    """A small move hides its transient in the noise, but the plant is as slow as ever."""
    usual = float(np.median(clear_time_constants)) if clear_time_constants else 0.0
    return [period._replace(time_constant=max(period.time_constant, usual)) for period in periods]
