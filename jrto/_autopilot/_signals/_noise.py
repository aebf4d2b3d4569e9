"""Estimates a raw signal's noise in a way that its steps and transients hardly disturb.

The sample variance of a log would mostly measure the plant's moves. So the noise is read from the
second differences at a lag of k samples,

    d(t) = v(t + k) − 2 v(t) + v(t − k),

which are zero along any ramp. For noise of variance σ² that is uncorrelated over k samples, their
variance is 6σ². A step makes a few of them large, and those are left out. We call that trimmed
variance, divided by 6, the *spread* s(k).

For white noise the spread is σ² at every lag. For autocorrelated noise it grows slowly with the
lag, and levels off at σ². For a transient it grows fast. So the lag is doubled until the spread
levels off. The autocorrelations are then about ρ(k) = 1 − s(k)/σ², and the noise's *memory* is

    m = 1 + 2 Σ ρ(k).

A mean of n samples has the variance σ²m/n, so m samples are worth one independent sample.

Logs also hold readings that are rounded, slow sensors whose readings are repeated, and set-points
that have no noise at all. Each of these is recognised by when and by how much the value changes.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ._types import BySignal, Series, Signals

SHORTEST_PERIOD = 12  # The fewest samples that can make a steady period.
UNIFORM_VARIANCE_RATIO = 12  # An even spread over a width w has the variance w²/12.

# The trimmed variance of second differences.
MEDIAN_OF_NORMAL = 0.675  # The median of |z| for a standard normal z.
_TRIM_DEVIATIONS = 2.5  # A larger second difference is taken for a step, and left out.
_TRIMMED_DEVIATION = 0.94  # About what that trimming leaves of a normal standard deviation.
_TRIM_PASSES = 3  # Each pass trims by the last one's estimate.
_SECOND_DIFFERENCE_GAIN = 6  # 1² + 2² + 1²

# The search for the lag at which the spread levels off. Growth is per doubling of the lag.
_FEWEST_READINGS = 5  # A second difference at lag 2 needs so many.
_LONGEST_LAG = 64
# A trimmed input has few readings between its moves. If the longer lags show so many times the
# variance of the short ones, they show the moves.
_SHORT_TRIM_LAG = 4
_MOST_TRIM_GROWTH = 6
_LAGS_PER_DWELL = 6  # At longer lags, too many second differences would span a move.
_LEVEL_GROWTH = 1.3  # A spread that grows by no more has levelled off.
_TRANSIENT_GROWTH = 2.6  # A spread that grows by more is that of a transient.
# A spread this many times below the squared change per sample is only the rounding of a line that
# the historian has interpolated.
_INTERPOLATION_RATIO = 10
_USUAL_EXCESS_GROWTH = 0.3  # A growth up to 1 plus this says nothing of the lags beyond.
_SHORT_RECORD_BIAS = 20  # A record of n samples hides a share of about 20 (m − 1)/n of σ².

# Telling an oscillation from noise.
_SHORTEST_OSCILLATION_LAG = 8  # A spread that levels off sooner is always taken for noise.
_OSCILLATION_DROP = 20  # By this factor the spread falls when the lag is a whole cycle.
_OSCILLATION_SAMPLES = 5000  # Many lags are tried, so only on this much of the log.

# Telling how a signal was logged.
_SAME_STEP_RATIO = 1.001  # Equal steps differ a little after their conversion to binary.
_ONE_STEP_RATIO = 1.5  # Halfway between one step of the readings' scale and two.
_READINGS_PER_DWELL = 3  # An output that changes more often than this has a slow sensor,
_FEWEST_SLOW_READINGS = 5  # provided that it changes at least so often in all.

_ROUNDING_DEVIATION = 0.3  # Of the resolution: about 1/√12, as for a uniform error.
_SPAN_QUANTILES = 0.01, 0.99  # Spikes do not count towards a signal's span.

# A stretch has a noise of its own if its samples turn so much more than is usual in the log.
_NOISIER_RATIO = 1.3
_MEAN_TURN = 0.564  # Of white noise with a standard deviation of one: 1/√π.
_TURN_ERROR = 2  # And by this over √n besides, for the chance in n samples.

# A movement does not matter if it is below any of these shares.
_SHARE_OF_DEVIATION = 0.25
_SHARE_OF_RESOLUTION = 0.5
_SHARE_OF_SPAN = 2e-3
_SHARE_OF_MAGNITUDE = 1e-12  # Rounding in sums. Logs are always in float64.


class Noise(NamedTuple):
    """The noise of several signals."""

    deviation: BySignal  # The standard deviation of one sample.
    memory: BySignal  # How many samples are worth one independent sample.
    resolution: BySignal  # The step of the readings' scale, or zero.
    tolerance: BySignal  # A movement that does not matter, however significant it is.
    wander: BySignal  # The standard deviation of slow swings besides: see `_wander.py`.
    wander_memory: BySignal


def estimate_noise(
    signals: Signals, stated_noise: BySignal, negligible: BySignal, dwells: Sequence[float | None]
) -> Noise:
    """The fast noise of each column.

    Args:
        signals: The raw samples.
        stated_noise: The least standard deviation of each signal.
        negligible: The least tolerance of each signal.
        dwells: For how many samples each signal's level usually rests. None for a set-point, any
            change of which may be a move.
    """
    columns = zip(signals.T, stated_noise, dwells, strict=True)
    parts = [
        _noise_of_signal(np.ascontiguousarray(values), least_deviation, dwell)
        for values, least_deviation, dwell in columns
    ]
    noise = joined(parts)
    return noise._replace(tolerance=np.maximum(noise.tolerance, negligible))


def joined(parts: Sequence[Noise]) -> Noise:
    """The noise of all those signals, side by side."""
    return Noise._make(np.concatenate(field) for field in zip(*parts, strict=True))


def mean_variance(noise: Noise, count: int) -> BySignal:
    """The variance of a mean of so many samples."""
    fast = noise.deviation**2 * np.minimum(noise.memory / count, 1)
    return fast + noise.wander**2 * np.minimum(noise.wander_memory / count, 1)


def turns(before: np.ndarray, middle: np.ndarray, after: np.ndarray) -> np.ndarray:
    """How far each middle value lies outside its neighbours: zero along any rise or fall."""
    above = middle - np.maximum(before, after)
    below = np.minimum(before, after) - middle
    return np.maximum(np.maximum(above, below), 0)


def local_noise(noise: Noise, rows: Signals) -> Noise:
    """The noise in these rows. A flow, for one, is often noisier when it is high."""
    deviation = turns(rows[:-2], rows[1:-1], rows[2:]).sum(axis=0) / (_MEAN_TURN * (len(rows) - 2))
    is_noisier = deviation > noise.deviation * (_NOISIER_RATIO + _TURN_ERROR / np.sqrt(len(rows)))
    if not is_noisier.any():
        return noise
    return noise._replace(deviation=np.where(is_noisier, deviation, noise.deviation))


class _Changes(NamedTuple):
    """Where a signal differs from the sample before, and by how much."""

    rows: Int[np.ndarray, " changes"]
    sizes: Float[np.ndarray, " changes"]


def _noise_of_signal(values: Series, least_deviation: float, dwell: float | None) -> Noise:
    rows = np.flatnonzero(np.diff(values)) + 1
    steps = values[rows] - values[rows - 1]
    changes = _Changes(rows=rows, sizes=np.abs(steps))
    resolution = _resolution(changes)
    readings, samples_per_reading = _readings(values, changes, resolution, dwell)

    readings_per_dwell = (dwell or np.inf) / samples_per_reading
    longest_lag = min(len(readings), readings_per_dwell) / _LAGS_PER_DWELL
    variance, memory_in_readings = _variance_and_memory(readings, longest_lag)
    if dwell in (None, np.inf) and samples_per_reading > 1:
        at_short_lags = _variance_and_memory(readings, min(longest_lag, _SHORT_TRIM_LAG))
        if variance > _MOST_TRIM_GROWTH * at_short_lags[0]:
            variance, memory_in_readings = at_short_lags
    memory = memory_in_readings * samples_per_reading if variance else 1.0
    deviation = max(variance**0.5, least_deviation, _ROUNDING_DEVIATION * resolution)

    span = np.ptp(np.quantile(values, _SPAN_QUANTILES))
    magnitude = np.median(np.abs(values))
    tolerance = max(
        _SHARE_OF_DEVIATION * deviation,
        _SHARE_OF_RESOLUTION * resolution,
        _SHARE_OF_SPAN * span,
        _SHARE_OF_MAGNITUDE * magnitude,
    )
    return Noise(
        deviation=np.array([deviation], float),
        memory=np.array([memory], float),
        resolution=np.array([resolution], float),
        tolerance=np.array([tolerance], float),
        wander=np.zeros(1),
        wander_memory=np.ones(1),
    )


def _resolution(changes: _Changes) -> float:
    """The smallest step, if it recurs in quick succession, as a set-point's does not. Else zero."""
    smallest = changes.sizes.min(initial=np.inf)
    is_smallest = changes.sizes < _SAME_STEP_RATIO * smallest
    recurs = is_smallest[1:] & is_smallest[:-1]
    is_quick = np.diff(changes.rows) < SHORTEST_PERIOD
    return float(smallest) if np.any(recurs & is_quick) else 0.0


def _readings(
    values: Series, changes: _Changes, resolution: float, dwell: float | None
) -> tuple[Series, float]:
    """The values that show the sensor's noise, and how many samples of the log each one fills."""
    if resolution and np.median(changes.sizes) < _ONE_STEP_RATIO * resolution:
        # The rounding is so coarse that fresh readings often equal the last.
        return values, 1.0

    n_changes = len(changes.rows)
    run_lengths = np.diff(changes.rows)  # For how many samples each value stands.
    repeats = float(np.median(run_lengths)) if run_lengths.size else len(values)
    changes_while_inputs_rest = (
        dwell is not None
        and _READINGS_PER_DWELL * repeats < dwell
        and n_changes >= _FEWEST_SLOW_READINGS
    )
    if repeats < SHORTEST_PERIOD or changes_while_inputs_rest:
        # A slow sensor's readings stand in the log many times.
        return values[changes.rows], repeats

    # The signal moves only when it is moved, so it has no noise.
    return values[:0], 1.0


class _Plateau(NamedTuple):
    """The spreads at the lags 1, 2, 4, …, and where they come closest to levelling off."""

    lags: list[int]
    spreads: list[float]
    position: int  # In those lists. Zero if they never stop growing like a transient's.
    growth: float  # Of the spread, on the way to that position.


def _variance_and_memory(readings: Series, longest_lag: float) -> tuple[float, float]:
    """The variance σ² of one reading, and the memory m in readings."""
    if len(readings) < _FEWEST_READINGS:
        return 0.0, 1.0
    plateau = _find_plateau(readings, longest_lag)
    lag = plateau.lags[plateau.position]
    variance = max(plateau.spreads[: plateau.position + 1])
    if plateau.position == 0 or _oscillates(readings, lag, variance):
        # The longer lags show the plant's movement, so only the first shows the noise.
        return plateau.spreads[0], 1.0

    spreads = np.interp(np.arange(1, lag), plateau.lags, plateau.spreads)
    correlations = 1 - spreads / variance
    memory = 1 + 2 * correlations.sum()
    # If the spread has not levelled off, or the record is short, more of the variance and of the
    # memory lies beyond the lags seen.
    unseen_growth = max(plateau.growth - _USUAL_EXCESS_GROWTH, 1)
    short_record_factor = 1 + _SHORT_RECORD_BIAS * (memory - 1) / len(readings)
    return variance * unseen_growth * short_record_factor, memory * unseen_growth


def _find_plateau(readings: Series, longest_lag: float) -> _Plateau:
    """Doubles the lag until the spread levels off, or until a transient takes over."""
    longest_lag = max(min(longest_lag, _LONGEST_LAG), 2)
    usual_change = np.median(np.abs(np.diff(readings)))
    least_spread = usual_change**2 / _INTERPOLATION_RATIO

    lags = [1]
    spreads = [_spread(readings, 1)]
    position = 0
    least_growth = _TRANSIENT_GROWTH
    while (lag := 2 * lags[-1]) <= longest_lag and least_growth > _LEVEL_GROWTH:
        last_spread = spreads[-1]
        spread = _spread(readings, lag)
        lags.append(lag)
        spreads.append(spread)
        growth = spread / last_spread if last_spread > least_spread else np.inf
        if growth < least_growth:
            position = len(lags) - 1
            least_growth = growth
        elif position and growth > _TRANSIENT_GROWTH:
            break
    return _Plateau(lags=lags, spreads=spreads, position=position, growth=least_growth)


def _oscillates(readings: Series, plateau_lag: int, variance: float) -> bool:
    """An oscillation's spread levels off like that of noise, but falls again at a whole cycle."""
    if plateau_lag < _SHORTEST_OSCILLATION_LAG:
        return False
    longest_lag = min(2 * plateau_lag, len(readings) // 3)
    nearby_lags = range(plateau_lag // 2 + 1, longest_lag)
    beginning = readings[:_OSCILLATION_SAMPLES]
    low_spread = variance / _OSCILLATION_DROP
    return any(_spread(beginning, lag) < low_spread for lag in nearby_lags)


def _spread(readings: Series, lag: int) -> float:
    """The variance of the noise that the second differences at this lag imply."""
    earlier = readings[: -2 * lag]
    middle = readings[lag:-lag]
    later = readings[2 * lag :]
    differences = np.abs(later - 2 * middle + earlier)
    deviation = np.median(differences) / MEDIAN_OF_NORMAL
    for _ in range(_TRIM_PASSES):
        is_noise = differences <= _TRIM_DEVIATIONS * deviation
        mean_square = np.mean(differences[is_noise] ** 2)
        deviation = np.sqrt(mean_square) / _TRIMMED_DEVIATION
    return float(deviation**2 / _SECOND_DIFFERENCE_GAIN)
