"""Cuts a log into *levels*: stretches in which no signal's mean shifts.

A level is grown backwards from its end, since a plant is at its steadiest just before the next
move. The mean of the n samples so far is compared with the mean of the next w, for windows of
w = 1, 2, 4, … samples. A short window finds a jump at once, and a long one finds a small shift.
With the noise's standard deviation σ and its memory m, a signal has shifted if

    |difference of the means| > 5.5 σ √(min(m/w, 1) + min(m/n, 1)) + tolerance.

The wander adds a term of the same form. A window tells only that a shift lies somewhere before its
end. The level is then cut where a single step fits the shifted signal best, in the sense of least
squares.
"""

import functools

import numpy as np

from ._noise import SHORTEST_PERIOD, UNIFORM_VARIANCE_RATIO, Noise, local_noise
from ._types import BySignal, RowNumbers, Series, Signals, Stretch

SHIFT_DEVIATIONS = 5.5  # It is high because every sample is tested at every width of the window.
_WANDER_DEVIATIONS = 4  # Wander has far fewer independent swings to be tested.

# A shift is sought in a short stretch first, so that a short level costs little in a long log.
_FIRST_HORIZON = 64  # Samples.
_HORIZON_GROWTH = 4
_ROWS_AT_ONCE = 4096  # This bounds the memory that a long level takes.

_NOISE_ROWS = 32  # So many rows at a level's end show whether it is noisier than usual.
_LONGEST_SPIKE = 3  # Samples.
_SPIKE_SHARE = 0.75  # Of the noise band, so that what is left of a spike cannot end a level.

_TREND_DEVIATIONS = 3.5  # Lower than for a shift, since a level is tested only a few times.
_TRIM_PARTS = 8  # A level with a trend loses one of so many parts, and is tested again.
_MOST_WANDER_RISE = 1.5  # The variance of a rise, per that of the wander, however slow that is.


def noise_band(noise: Noise) -> BySignal:
    """How far noise may carry one sample from its level."""
    from_noise = np.hypot(SHIFT_DEVIATIONS * noise.deviation, _WANDER_DEVIATIONS * noise.wander)
    return from_noise + noise.tolerance


def without_spikes(signals: Signals, noise: Noise) -> Signals:
    """Replaces each sample that stands far out from those around it by their median."""
    band = _SPIKE_SHARE * noise_band(noise)
    cleaned = signals.copy()
    around = np.arange(-_LONGEST_SPIKE, _LONGEST_SPIKE + 1)
    last_row = len(signals) - 1
    for column, values in enumerate(signals.T):
        jumps = np.flatnonzero(np.abs(np.diff(values)) > band[column])
        rows = np.unique(jumps[:, None] + np.arange(1, _LONGEST_SPIKE + 1))
        rows = rows[rows < last_row]
        medians = np.median(values[np.clip(rows[:, None] + around, 0, last_row)], axis=1)
        is_spike = np.abs(values[rows] - medians) > band[column]
        cleaned[rows[is_spike], column] = medians[is_spike]
    return cleaned


def find_levels(signals: Signals, noise: Noise, within: Stretch) -> list[Stretch]:
    """The levels that are long enough, in order. A slow transient gives a staircase of them."""
    backwards = signals[within.rows][::-1]
    # Where the shortest period's two ends lie far apart, no level can begin. That skips transients.
    gap = SHORTEST_PERIOD - 1
    movements = np.abs(backwards[gap:] - backwards[:-gap])
    is_quiet = np.all(movements <= 2 * noise_band(noise), axis=1)
    candidates = np.flatnonzero(is_quiet)

    levels = []
    position = 0
    while (index := np.searchsorted(candidates, position)) < len(candidates):
        position = int(candidates[index])
        rows = backwards[position:]
        length = length_of_first_level(rows, local_noise(noise, rows[:_NOISE_ROWS]))
        if length >= SHORTEST_PERIOD:
            stop = within.stop - position
            levels.append(Stretch(start=stop - length, stop=stop))
        position += length
    return levels[::-1]


def without_trend(
    signals: Signals, noise: Noise, level: Stretch, shortest: int, x_size: int = 0
) -> Stretch | None:
    """The level without as much of its beginning as has a trend, if enough is left.

    A trend in `x` may also be the next ramp setting off, and then the end is cut instead.
    """
    if level.length >= shortest:
        noise = local_noise(noise, signals[level.rows])
    while level.length >= shortest:
        rows = signals[level.rows]
        trending = np.flatnonzero(np.abs(rise(rows)) > allowed_rise(noise, level.length))
        if not trending.size:
            return level
        part = level.length // _TRIM_PARTS
        offsets = rows[:, trending[0]] - np.median(rows[:, trending[0]])
        if trending[0] < x_size and abs(offsets[-part:].sum()) > abs(offsets[:part].sum()):
            level = Stretch(start=level.start, stop=level.stop - part)
        else:
            level = Stretch(start=level.start + part, stop=level.stop)
    return None


def without_glitches(values: Series) -> Series:
    """Removes the spikes from a signal that is otherwise constant, and so shows no noise.

    A reading that flickers between two counts is kept: its steps are the smallest, and recur.
    """
    steps = np.diff(values)
    changes = np.flatnonzero(steps) + 1
    if not 1 < len(changes) < len(values) / _LONGEST_SPIKE:
        return values
    sizes = np.abs(steps[changes - 1])
    is_smallest = np.isclose(sizes, sizes.min(), rtol=1e-3, atol=0)
    flickers = is_smallest & (is_smallest.sum() > 2)  # One spike makes two.
    cleaned = values.copy()
    for length in range(1, _LONGEST_SPIKE + 1):
        starts = changes[~flickers & (changes + length < len(values))]
        starts = starts[values[starts + length] == values[starts - 1]]
        cleaned[starts[:, None] + np.arange(length)] = values[starts - 1, None]
    return cleaned


def rise(rows: Signals) -> BySignal:
    """By how much the least-squares line through each signal rises from end to end."""
    count = len(rows)
    ramp = (np.arange(count) + 0.5) / count - 0.5  # From −½ to ½, with a mean of zero.
    offsets = rows - rows[0]
    return ramp @ offsets / (ramp @ ramp)


def allowed_rise(noise: Noise, count: int) -> BySignal:
    """A line through n samples of noise rises by an amount with the variance 12 σ² m/n."""
    share = UNIFORM_VARIANCE_RATIO / count
    fast = noise.deviation**2 * share * noise.memory
    slow = noise.wander**2 * np.minimum(share * noise.wander_memory, _MOST_WANDER_RISE)
    return _TREND_DEVIATIONS * np.sqrt(fast + slow) + noise.tolerance


def length_of_first_level(signals: Signals, noise: Noise) -> int:
    """For how many of the first rows no signal shifts."""
    tested, horizon = 0, _FIRST_HORIZON
    while tested < len(signals):
        # From here on each signal is a row, since NumPy is slow along a short last axis.
        offsets = np.subtract(signals[:horizon].T, signals[:1].T, order="C")
        sums = np.cumsum(offsets, axis=1, out=offsets)
        for first in range(tested, sums.shape[1], _ROWS_AT_ONCE):
            windows = _windows(first, min(first + _ROWS_AT_ONCE, horizon))
            if (length := _rows_before_shift(sums, windows, noise)) is not None:
                return length
        tested, horizon = horizon, horizon * _HORIZON_GROWTH
    return len(signals)


@functools.lru_cache(maxsize=8)
def _windows(after: int, until: int) -> np.ndarray:
    """The ends and the widths of the windows that end between those rows, earliest first."""
    pairs = []
    for octave in range(until.bit_length() - 1):
        width = 1 << octave
        stride = max(width // 2, 1)  # The windows overlap by half.
        ends = np.arange(max(2 * width, (after // stride + 1) * stride), until + 1, stride)
        pairs.append([ends, np.full_like(ends, width)])
    ends, widths = windows = np.concatenate(pairs, axis=1)
    return windows[:, np.lexsort((-widths, ends))]


def _rows_before_shift(sums: np.ndarray, windows: np.ndarray, noise: Noise) -> int | None:
    """How many rows come before the first shift in any signal, or None if no window shows one."""
    ends, widths = windows[:, : np.searchsorted(windows[0], sums.shape[1], "right")]
    counts = ends - widths  # Of the rows before each window.
    sums_before = sums.take(counts - 1, axis=1)
    window_means = (sums.take(ends - 1, axis=1) - sums_before) / widths
    differences = np.abs(window_means - sums_before / counts)

    reach = _squared_reach(SHIFT_DEVIATIONS * noise.deviation, noise.memory, widths, counts)
    if noise.wander.any():
        wander = _WANDER_DEVIATIONS * noise.wander
        reach += _squared_reach(wander, noise.wander_memory, widths, counts)
    has_shifted = differences > np.sqrt(reach) + noise.tolerance[:, None]
    shifted_windows = np.flatnonzero(has_shifted.any(axis=0))
    if not shifted_windows.size:
        return None
    window = shifted_windows[0]
    return _best_split(sums[has_shifted[:, window].argmax(), : ends[window]])


def _squared_reach(
    of_one_sample: BySignal, memory: BySignal, widths: RowNumbers, counts: RowNumbers
) -> np.ndarray:
    """The square of how far noise may carry apart two means of so many samples."""
    shares = np.minimum(memory[:, None] / widths, 1) + np.minimum(memory[:, None] / counts, 1)
    return of_one_sample[:, None] ** 2 * shares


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
