"""Estimates a signal's *wander*: slow swings about a level, beyond what its fast noise explains.

Loose control loops and small disturbances make a plant wander for ever, so waiting does not help.
The wander is part of the noise, with a variance and a memory of its own. Two things tell it from
the plant's real movements:

- It goes to and fro. Of three successive means, the middle one often lies outside the other two,
  by an amount that we call a *turn*. Transients, ramps and drifts make no turns.
- It is everywhere. Steps leave quiet windows between them, until the window is as long as a
  plateau. There the scatter of the quieter windows leaps, so only shorter ones are used.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from ._noise import Noise, turns
from ._types import Series, Signals, Stretch

_Windows: TypeAlias = Float[np.ndarray, "windows samples"]

_TRANSIENT_SHARE = 0.3  # So much of the beginning of each rest of the inputs is left out.
_SHORTEST_WINDOW = 16
_LONGEST_WINDOW = 16_384
_MOST_WINDOWS = 48  # These two limits bound the work on a long log.
_WINDOW_OVERLAP = 4  # So many windows cover each row.

_BLOCKS_PER_WINDOW = 8  # The scatter of a window is the variance of so many means.
_QUARTILES = 0.25, 0.75
_LEAP = 16  # When the window doubles, the scatter of even the smoothest wander grows by less.
_UNLIKE_QUARTILES = 25  # Of the scatter. Those of wander differ by a factor of 13 at most.
_LIKE_QUIET = 8  # A window that scatters more, beside the lower quartile, holds a step.

_TURN_VARIANCE = 0.78  # The mean squared turn of independent values with a variance of one.
_TURN_SCATTER = 2  # A mean of k such squares has a relative error of about this over √k.
_TURN_DEVIATIONS = 2.5  # By so many such errors the turns must exceed those of the fast noise,
_LEAST_TURN_EXCESS = 0.5  # and by this share, since that noise is itself an estimate.
_MOST_VARIANCE_PER_TURN = 6  # A random walk has about 5. Any more is a transient.

# Windows of n samples hide the swings that are slower than themselves. For first-order wander of
# memory m, a mean's variance is up to 1 + (8 m/n)² times what they show.
_HIDDEN_SWINGS = 8
_FEW_SWINGS = 8  # With only k memories in all, the variance may well be 1 + 8/k times as large.

_REGULAR_MISMATCH = 2e-3  # An oscillation repeats itself to within this share of its variance.


def with_wander(
    signals: Signals, noise: Noise, stretches: Sequence[Stretch], has_transients: bool
) -> Noise:
    """The noise, with the wander in those stretches. They may each begin with a transient."""
    skipped = _TRANSIENT_SHARE if has_transients else 0
    parts = [Stretch(start + int(skipped * (stop - start)), stop) for start, stop in stretches]
    layouts = _window_layouts(parts)
    wander, memory = np.zeros_like(noise.deviation), np.ones_like(noise.memory)
    for column in np.flatnonzero(noise.deviation):
        fast_variance = noise.deviation[column] ** 2
        windows = _windows_without_steps(signals[:, column], layouts, fast_variance)
        if windows is not None:
            variance, memory[column] = _wander(windows, fast_variance, noise.memory[column])
            wander[column] = np.sqrt(variance)
    return noise._replace(wander=wander, wander_memory=memory)


def usual_length(stretches: Sequence[Stretch]) -> int:
    """The median is over samples, so that many brief stretches cannot outvote a few long ones."""
    lengths = np.sort([0, *(stretch.length for stretch in stretches)])
    rows_so_far = np.cumsum(lengths)
    return int(lengths[np.searchsorted(rows_so_far, rows_so_far[-1] / 2)])


def _window_layouts(parts: Sequence[Stretch]) -> list[np.ndarray]:
    """For windows of ever twice the length, the rows of each window."""
    layouts = []
    length = min(usual_length(parts), _LONGEST_WINDOW)
    while length >= _SHORTEST_WINDOW:
        stride = length // _WINDOW_OVERLAP
        starts = np.concatenate(
            [np.arange(part.stop - length, part.start - 1, -stride) for part in parts]
        )
        chosen = starts[:: len(starts) // _MOST_WINDOWS + 1]
        layouts.append(chosen[:, None] + np.arange(length))
        length //= 2
    return layouts[::-1]


def _windows_without_steps(
    values: Series, layouts: Sequence[np.ndarray], fast_variance: float
) -> _Windows | None:
    """The longest windows that fit between the signal's steps, each less its mean."""
    chosen = None
    highest_quiet = np.inf
    has_seen_steps = False
    for rows in layouts:
        windows = values[rows]
        block = rows.shape[1] // _BLOCKS_PER_WINDOW
        blocks = windows[:, -block * _BLOCKS_PER_WINDOW :].reshape(len(rows), -1, block)
        scatter = blocks.mean(axis=2).var(axis=1)
        quiet, lively = np.quantile(scatter, _QUARTILES)
        # Rounded or held readings may not scatter at all.
        quiet = max(quiet, fast_variance / block / 2)
        if quiet > highest_quiet:
            break
        chosen = windows[scatter <= _LIKE_QUIET * quiet]
        if not has_seen_steps:
            has_seen_steps = lively > _UNLIKE_QUARTILES * quiet
            highest_quiet = quiet * (_LIKE_QUIET if has_seen_steps else _LEAP)
    return None if chosen is None else chosen - chosen.mean(axis=1, keepdims=True)


def _wander(windows: _Windows, fast_variance: float, fast_memory: float) -> tuple[float, float]:
    """The variance and the memory of what the fast noise does not explain."""
    count, length = windows.shape
    n_rows = length * (1 + (count - 1) / _WINDOW_OVERLAP)  # At least so many are distinct.
    sums = np.cumsum(np.pad(windows, ((0, 0), (1, 0))), axis=1)
    widths = length // 3 // 2 ** np.arange(int(np.log2(length // 3)) + 1)

    excesses, turn_excesses = [], [0.0]
    for width in widths:
        means = (sums[:, width:] - sums[:, :-width]) / width
        expected = fast_variance * min(fast_memory / width, 1)
        excesses.append(np.mean(means**2) / (1 - width / length) - expected)
        turned = turns(means[:, : -2 * width], means[:, width:-width], means[:, 2 * width :])
        turn_variance = np.mean(turned**2) / _TURN_VARIANCE
        chance = _TURN_DEVIATIONS * _TURN_SCATTER * np.sqrt(max(width, fast_memory) / n_rows)
        if turn_variance > expected * (1 + _LEAST_TURN_EXCESS + chance):
            turn_excesses.append(turn_variance - expected)

    excess = np.minimum(excesses, _MOST_VARIANCE_PER_TURN * max(turn_excesses))
    variance = excess.max()
    if variance <= 0 or _is_regular(windows[0]):
        return 0.0, 1.0
    memory = np.max(widths * excess) / variance
    hidden = np.sqrt(1 + (_HIDDEN_SWINGS * memory / length) ** 2)
    return variance * hidden, memory * hidden * (1 + _FEW_SWINGS * memory / n_rows)


def _is_regular(window: Series) -> bool:
    """Whether it is a clean oscillation, which is a movement of the plant and no noise."""
    length = len(window)
    lags = np.arange(length // 2)
    power = np.abs(np.fft.rfft(window, 2 * length)) ** 2
    products = np.fft.irfft(power)[lags]
    squares = np.cumsum(window**2)
    energies = (squares[length - 1 - lags] + np.cumsum(window[::-1] ** 2)[length - 1 - lags]) / 2
    has_swung_back = np.logical_or.accumulate(products < 0)
    return bool(np.any(has_swung_back & (products > (1 - _REGULAR_MISMATCH) * energies)))
