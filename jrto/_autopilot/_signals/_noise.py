"""A raw signal's noise, estimated in a way that its steps and transients hardly disturb."""

from typing import NamedTuple

import numpy as np

SHORTEST = 12  # Samples in a steady period.
_LONGEST_LAG = 64


class Noise(NamedTuple):
    deviation: np.ndarray  # Of one sample.
    memory: np.ndarray  # How many samples are worth one independent sample.
    quantum: np.ndarray  # The step of the readings' scale, or zero.
    tolerance: np.ndarray  # A movement that does not matter, however significant it is.


def _spread(values: np.ndarray, lag: int) -> float:
    """The variance that the second differences at this lag imply. They are blind to ramps."""
    bends = np.abs(values[2 * lag :] - 2 * values[lag:-lag] + values[: -2 * lag])
    size = np.median(bends) / 0.675
    for _ in range(3):
        size = np.sqrt(np.mean(bends[bends <= 2.5 * size] ** 2)) / 0.94
    return float(size**2 / 6)


def _variance_and_memory(values: np.ndarray, longest_lag: float) -> tuple[float, float]:
    """The spread of noise grows with the lag, slowly, until it levels off. That of a transient grows fast."""
    if len(values) < 5:
        return 0.0, 1.0
    lags, spreads, best, least_growth = [1], [_spread(values, 1)], 0, 2.6
    smooth = (
        np.median(np.abs(np.diff(values))) ** 2 / 10
    )  # Below it lies only the rounding of an interpolated line.
    while 2 * lags[-1] <= max(min(longest_lag, _LONGEST_LAG), 2) and least_growth > 1.3:
        lags.append(2 * lags[-1])
        spreads.append(_spread(values, lags[-1]))
        growth = spreads[-1] / spreads[-2] if spreads[-2] > smooth else np.inf
        if growth < least_growth:
            best, least_growth = len(lags) - 1, growth
        elif best and growth > 2.6:
            break
    variance = max(spreads[: best + 1])
    # An oscillation levels off too, but its spread then falls again at its period.
    around = (
        range(lags[best] // 2 + 1, min(2 * lags[best], len(values) // 3)) if lags[best] >= 8 else ()
    )
    if not best or any(_spread(values[:5000], lag) < variance / 20 for lag in around):
        return spreads[0], 1.0
    correlations = 1 - np.interp(np.arange(1, lags[best]), lags, spreads) / variance
    memory = 1 + 2 * correlations.sum()
    # If it has not levelled off, or the record is short, more of both lies beyond the lags seen.
    beyond = max(least_growth - 0.3, 1)
    return variance * beyond * (1 + 20 * (memory - 1) / len(values)), memory * beyond


def _quantum(steps: np.ndarray, changes: np.ndarray) -> float:
    """The smallest step, if it recurs in quick succession, as a set-point's does not."""
    is_smallest = steps < 1.001 * steps.min(initial=np.inf)
    return (
        float(steps.min())
        if np.any(is_smallest[1:] & is_smallest[:-1] & (np.diff(changes) < SHORTEST))
        else 0.0
    )


def _of_signal(
    values: np.ndarray, stated: float, dwell: float | None
) -> tuple[float, float, float, float]:
    changes = np.flatnonzero(np.diff(values)) + 1
    steps = np.abs(values[changes] - values[changes - 1])
    quantum, hold = _quantum(steps, changes), 1.0
    repeats = np.median(np.diff(changes)) if len(changes) > 1 else len(values)
    if quantum and np.median(steps) < 1.5 * quantum:
        readings = values
    elif repeats < SHORTEST or (dwell is not None and 3 * repeats < dwell and len(changes) > 4):
        readings, hold = (
            values[changes],
            repeats,
        )  # A slow sensor's readings stand in the log many times.
    else:
        readings = values[:0]  # It moves only when it is moved.
    variance, memory = _variance_and_memory(
        readings, min(len(readings), (dwell or np.inf) / hold) / 6
    )
    deviation, span = (
        max(variance**0.5, stated, 0.3 * quantum),
        np.ptp(np.quantile(values, [0.01, 0.99])),
    )
    tolerance = max(0.25 * deviation, 0.5 * quantum, 2e-3 * span, 1e-12 * np.median(np.abs(values)))
    return deviation, memory * hold if variance else 1.0, quantum, tolerance


def estimate_noise(signals: np.ndarray, stated: np.ndarray, dwell: float | None = None) -> Noise:
    """By column. `stated` is a least deviation. For outputs, `dwell` is how many samples the inputs usually rest."""
    rows = [
        _of_signal(np.ascontiguousarray(s), least, dwell)
        for s, least in zip(signals.T, stated, strict=True)
    ]
    return Noise(*np.array(rows).T)
