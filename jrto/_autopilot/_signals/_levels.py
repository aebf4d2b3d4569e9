"""Cuts a log into *levels*: stretches in which no signal's mean shifts.

A level is grown backwards from its end, since a plant is at its steadiest just before the next
move. The mean of the n samples so far is compared with the mean of the next w, for windows of
w = 1, 2, 4, … samples. A short window finds a jump at once, and a long one finds a small shift.
With the noise's standard deviation σ and its memory m, a signal has shifted if

    |difference of the means| > 5.5 σ √(min(m/w, 1) + min(m/n, 1)) + tolerance.

A window tells only that a shift lies somewhere before its end. The level is then cut where a
single step fits the shifted signal best, in the sense of least squares.
"""

from typing import NamedTuple

import numpy as np

from ._noise import SHORTEST_PERIOD, Noise
from ._types import BySignal, Series, Signals

SHIFT_DEVIATIONS = 5.5  # It is high because every sample is tested at every width of the window.

# A shift is sought in a short stretch first, so that a short level costs little in a long log.
_FIRST_HORIZON = 64  # Samples.
_HORIZON_GROWTH = 4


class Stretch(NamedTuple):
    """The rows from `start` to before `stop`."""

    start: int
    stop: int

    @property
    def length(self) -> int:
        return self.stop - self.start

    @property
    def rows(self) -> slice:
        return slice(self.start, self.stop)


def noise_band(noise: Noise) -> BySignal:
    """How far noise may carry one sample from its level."""
    return SHIFT_DEVIATIONS * noise.deviation + noise.tolerance


def without_spikes(signals: Signals, noise: Noise) -> Signals:
    """Replaces each sample that stands far out from both its neighbours by the nearer of them."""
    before = signals[:-2]
    inner = signals[1:-1]
    after = signals[2:]
    lower_neighbour = np.minimum(before, after)
    upper_neighbour = np.maximum(before, after)
    median = np.clip(inner, lower_neighbour, upper_neighbour)
    is_spike = np.abs(inner - median) > noise_band(noise)
    cleaned = np.where(is_spike, median, inner)
    return np.concatenate([signals[:1], cleaned, signals[-1:]])


def find_levels(signals: Signals, noise: Noise) -> list[Stretch]:
    """The levels that are long enough, in order. A slow transient gives a staircase of them."""
    backwards = signals[::-1]
    # Where the shortest period's two ends lie far apart, no level can begin. That skips transients.
    gap = SHORTEST_PERIOD - 1
    movements = np.abs(backwards[gap:] - backwards[:-gap])
    is_quiet = np.all(movements <= 2 * noise_band(noise), axis=1)
    candidates = np.flatnonzero(is_quiet)

    levels = []
    position = 0
    while (index := np.searchsorted(candidates, position)) < len(candidates):
        position = int(candidates[index])
        length = _length_of_first_level(backwards[position:], noise)
        if length >= SHORTEST_PERIOD:
            stop = len(signals) - position
            levels.append(Stretch(start=stop - length, stop=stop))
        position += length
    return levels[::-1]


def _length_of_first_level(signals: Signals, noise: Noise) -> int:
    horizon = _FIRST_HORIZON
    while (length := _rows_before_shift(signals[:horizon], noise)) is None:
        if horizon >= len(signals):
            return len(signals)
        horizon *= _HORIZON_GROWTH
    return length


def _rows_before_shift(signals: Signals, noise: Noise) -> int | None:
    """How many rows come before the first shift in any signal, or None if there is none."""
    n_samples = len(signals)
    # From here on each signal is a row, since NumPy is slow along a short last axis.
    offsets = np.subtract(signals.T, signals[:1].T, order="C")
    sums = np.cumsum(offsets, axis=1, out=offsets)
    counts = np.arange(1.0, n_samples + 1)
    means = sums / counts
    variance_shares = np.minimum(noise.memory[:, None] / counts, 1)  # Of each mean, per σ².
    shift_per_sample = SHIFT_DEVIATIONS * noise.deviation[:, None]
    tolerance = noise.tolerance[:, None]

    end = n_samples  # Of the earliest window so far that has shifted.
    shifted_signal = None
    width = 1
    while 2 * width <= end:
        stride = max(width // 2, 1)  # The windows overlap by half.
        before_windows = np.s_[:, width - 1 : end - width : stride]
        window_ends = np.s_[:, 2 * width - 1 : end : stride]
        window_means = (sums[window_ends] - sums[before_windows]) / width
        differences = np.abs(window_means - means[before_windows])

        window_share = variance_shares[:, width - 1, None]
        relative_error = np.sqrt(window_share + variance_shares[before_windows])
        has_shifted = differences > shift_per_sample * relative_error + tolerance
        if has_shifted.any():
            first_window = int(has_shifted.any(axis=0).argmax())
            end = 2 * width + first_window * stride
            shifted_signal = has_shifted[:, first_window].argmax()
        width *= 2
    return None if shifted_signal is None else _best_split(sums[shifted_signal, :end])


def _best_split(sums: Series) -> int:
    """How many samples come before the single step that fits a signal best.

    `sums` are the signal's running sums S₁ … Sₙ. A step after k samples lowers the sum of squared
    residuals by n (Sₖ − Sₙ k/n)² / (k (n − k)).
    """
    count = len(sums)
    splits = np.arange(1, count)
    sums_without_step = splits / count * sums[-1]
    excess = sums[:-1] - sums_without_step
    improvements = excess**2 / (splits * (count - splits))
    return int(splits[np.argmax(improvements)])
