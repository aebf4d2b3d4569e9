"""What a log's rows do not say outright: outages, trimmed set-points, and which values are fresh.

An output may be NaN where it was not measured, or an analyser's last result may stand in the log
until the next. Either way only some rows hold a *reading*, and only those count in a mean.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ._noise import MEDIAN_OF_NORMAL, SHORTEST_PERIOD
from ._types import BySignal, RowNumbers, Series, Signals, Stretch

_USUAL_INTERVAL_QUANTILE = 0.95  # High, since some logs are written in bursts.
_NEIGHBOURS = 5  # So many intervals on each side tell an outage from a change of the sampling rate.

# A set-point is trimmed if it changes often, by amounts that the outputs do not show, or that are
# small beside its span and often reversed.
_FEWEST_TRIMS = 10
_LONGEST_TRIM = 60  # Samples. A value that stands longer is a plateau.
_TRIM_SHARE_OF_SPAN = 0.05
_LEAST_REVERSALS = 0.3  # Random changes reverse half of the time, and a staircase's never.

# An analyser's results come by the clock: most intervals lie within a share of the median one.
_FEWEST_RESULTS = 4
_CLOCK_TOLERANCE = 0.25
_PUNCTUAL_SHARE = 0.6
_READINGS_TO_FOLLOW = 8  # With fewer in each rest of the inputs, an output shows no transient.

_SAME_STEP = 1e-3  # Equal steps differ a little after their conversion to binary.
_OUTLYING_DIFFERENCE = 5  # Standard deviations.
_FEW_DIFFERENCES = 8  # From only k of them, a variance may well be 1 + 8/k times too low.


class RareReadings(NamedTuple):
    """An output that is not measured in every row."""

    rows: RowNumbers
    values: Series
    interval: float  # The usual number of rows from one reading to the next; zero if unknown.


def between_outages(times: Series) -> list[Stretch]:
    """The stretches in which no time is missing that could have held a whole period."""
    intervals = np.diff(times)
    usual = np.quantile(intervals, _USUAL_INTERVAL_QUANTILE, method="lower")
    cuts = [0]
    for row in np.flatnonzero(intervals > SHORTEST_PERIOD * usual) if usual else ():
        sides = intervals[max(row - _NEIGHBOURS, 0) : row], intervals[row + 1 :][:_NEIGHBOURS]
        nearby = max(np.median(side) for side in sides if side.size)
        if intervals[row] > SHORTEST_PERIOD * nearby:
            cuts.append(int(row) + 1)
    return [Stretch(*pair) for pair in itertools.pairwise([*cuts, len(times)])]


def is_trimmed(values: Series, y: Signals) -> bool:
    """Whether the changes of this input are a controller's trims, rather than moves."""
    rows = np.flatnonzero(np.diff(values)) + 1
    if len(rows) < _FEWEST_TRIMS:
        return False
    run = int(np.median(np.diff(rows)))
    if not SHORTEST_PERIOD <= run <= _LONGEST_TRIM:
        return False
    steps = values[rows] - values[rows - 1]
    if np.mean(steps[1:] * steps[:-1] < 0) < _LEAST_REVERSALS:
        return False
    if np.median(np.abs(steps)) < _TRIM_SHARE_OF_SPAN * np.ptp(values):
        return True
    ends_of_runs = y[rows[1:, None] - np.arange(1, run // 2 + 1)]
    responses = np.median(np.abs(np.diff(ends_of_runs.mean(axis=1), axis=0)), axis=0)
    scatter = np.median(ends_of_runs.std(axis=1), axis=0)
    return not np.any(responses > scatter)


def rare_readings(
    y: Signals, rests: Sequence[Stretch], stated_noise: BySignal
) -> dict[int, RareReadings]:
    """The readings of each output that lacks a fresh one in many rows, by its column."""
    is_live = np.mean(np.abs(np.diff(y, axis=0)) > 0, axis=0) > 1 / 2
    found = {}
    for column, values in enumerate(y.T):
        rows = np.flatnonzero(~np.isnan(values))
        changes = rows[1:][np.diff(values[rows]) != 0]
        is_mostly_there = len(rows) > _READINGS_TO_FOLLOW * len(changes)
        if is_mostly_there and _is_held(
            values, changes, rests, stated_noise[column], is_live.any()
        ):
            rows = np.append(rows[0], changes)
        if len(rows) < len(values):
            interval = float(np.median(np.diff(rows))) if len(rows) > 1 else 0.0
            found[column] = RareReadings(rows, values[rows], interval)
    return found


def _is_held(
    values: Series, changes: RowNumbers, rests: Sequence[Stretch], noise: float, others_vary: bool
) -> bool:
    """Whether the changes are an analyser's results, rather than the steps of an exact signal."""
    if len(changes) < 2 or np.median(np.diff(changes)) < SHORTEST_PERIOD:
        return False
    steps = np.abs(np.diff(values[changes]))
    if _come_by_the_clock(changes, rests):
        return others_vary or not noise or bool(steps.min() < _OUTLYING_DIFFERENCE * noise)
    # A laboratory's results come at any time. A coarse sensor's steps would recur.
    is_rounded = np.sum(np.isclose(steps, steps.min(), rtol=_SAME_STEP, atol=0)) > 1
    starts = np.array([0, *(rest.start for rest in rests)])
    rows_since_move = changes - starts[np.searchsorted(starts, changes, "right") - 1]
    comes_late = np.median(rows_since_move) >= SHORTEST_PERIOD
    return bool(others_vary and comes_late and not is_rounded)


def _come_by_the_clock(changes: RowNumbers, rests: Sequence[Stretch]) -> bool:
    interval = np.median(np.diff(changes))
    is_punctual = np.abs(np.diff(changes) - interval) <= _CLOCK_TOLERANCE * interval
    # An output without noise changes once for each move, and the moves may be punctual too.
    rest_of_change = np.searchsorted([rest.start for rest in rests], changes, "right")
    changes_within_a_rest = np.any(np.diff(rest_of_change) == 0)
    is_regular = len(changes) >= _FEWEST_RESULTS and is_punctual.mean() >= _PUNCTUAL_SHARE
    return bool(is_regular and changes_within_a_rest)


def can_be_followed(readings: RareReadings, dwell: float) -> bool:
    """Whether the readings are frequent enough to show when the output has settled."""
    is_frequent = 0 < _READINGS_TO_FOLLOW * readings.interval <= max(dwell, 2 * SHORTEST_PERIOD)
    return is_frequent and len(readings.rows) >= _READINGS_TO_FOLLOW


def filled(readings: RareReadings, rests: Sequence[Stretch], n_rows: int) -> Series:
    """A value for every row: the last reading, but never one from before the inputs moved."""
    rows = np.arange(n_rows)
    last = np.searchsorted(readings.rows, rows, "right") - 1
    starts = np.array([0, *(rest.start for rest in rests)])
    first_in_rest = np.searchsorted(readings.rows, starts)
    earliest = first_in_rest[np.searchsorted(starts, rows, "right") - 1]
    return readings.values[np.minimum(np.maximum(last, earliest), len(readings.rows) - 1)]


def deviation_of_readings(readings: RareReadings, periods: Sequence[Stretch]) -> float:
    """From successive readings in one period. Zero if there are too few."""
    runs = [readings.values[slice(*np.searchsorted(readings.rows, period))] for period in periods]
    differences = np.concatenate([[], *map(np.diff, runs)])
    if len(differences) < _FEWEST_RESULTS:
        return 0.0
    robust = np.median(np.abs(differences)) / MEDIAN_OF_NORMAL
    is_noise = np.abs(differences) <= _OUTLYING_DIFFERENCE * robust
    variance = np.mean(differences[is_noise] ** 2) / 2
    # Student's t: an estimate from few differences may well be too low.
    return float(np.sqrt(variance * (1 + _FEW_DIFFERENCES / len(differences))))
