"""Names the signals that keep a log from being steady: those that stay level for the least time."""

from collections.abc import Sequence

import numpy as np

from ._detector import Detection
from ._levels import length_of_first_level, rise, without_trend
from ._noise import SHORTEST_PERIOD, Noise, local_noise
from ._types import Signals, Stretch

_ROWS_EXAMINED = 512  # Before each place that is looked at.
_PLACES = 8  # In a log without any period. Otherwise only its end matters.
_AS_BRIEF = 1.5  # Signals that stay level up to so many times as long share the blame.
_MOST_NAMED = 3
_ONE_WAY_SHARE = 0.6  # Of a signal's range. If its trend covers less, it goes to and fro.


def unsteady_signals(detection: Detection, names: Sequence[str]) -> str:
    """Such as "F_G is still falling, and T keeps moving"."""
    signals = detection.signals
    n_places = 1 if detection.periods else _PLACES
    stops = np.linspace(len(signals), SHORTEST_PERIOD, n_places, endpoint=False).astype(int)
    windows = [signals[max(stop - _ROWS_EXAMINED, 0) : stop] for stop in stops]
    level_rows = np.mean([_level_rows(window, detection.noise) for window in windows], axis=0)

    columns = np.flatnonzero(level_rows <= _AS_BRIEF * level_rows.min())
    # The outputs cannot be blamed while an input moves.
    if columns[0] < detection.x_size:
        columns = columns[columns < detection.x_size]
    columns = columns[np.argsort(level_rows[columns], kind="stable")]
    recent = signals[-int(2 * max(level_rows.min(), detection.shortest)) :]
    if not detection.periods:
        recent = signals
    words = [
        f"{names[column]} {_movement(recent[:, [column]])}" for column in columns[:_MOST_NAMED]
    ]
    if len(columns) > _MOST_NAMED:
        words.append(f"{len(columns) - _MOST_NAMED} more move too")
    return ", and ".join(words)


def _level_rows(window: Signals, noise: Noise) -> list[int]:
    """For how many of the last rows each signal alone is level."""
    noise = local_noise(noise, window)
    counts = []
    for column in range(window.shape[1]):
        own_noise = Noise._make(field[[column]] for field in noise)
        values = window[:, [column]]
        length = length_of_first_level(values[::-1], own_noise)
        level = Stretch(len(values) - length, len(values))
        flat = without_trend(values, own_noise, level, SHORTEST_PERIOD)
        counts.append(flat.length if flat else SHORTEST_PERIOD - 1)
    return counts


def _movement(values: Signals) -> str:
    (change,) = rise(values)
    if abs(change) <= _ONE_WAY_SHARE * np.ptp(values):
        return "keeps moving"
    return "is still rising" if change > 0 else "is still falling"
