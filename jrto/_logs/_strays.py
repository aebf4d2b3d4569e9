"""Rows whose time is wildly out of line, as after a mistyped year or the reset of a PLC's clock.

Sorted by such a time, a stray would end up far from the rest, and a journal would skip all later
exports up to it. Most strays show in the order of the file: the times leap away and come back. A
leap at either end may also be a true gap, or lead from a set-point's last change to the start of
the export. So it must be far longer, and is judged only once the signals are joined.
"""

import itertools
from typing import NamedTuple

import numpy as np

STRAY = "with a time far out of line with the rows around it"  # As the notes put it.

_DAY = 86400
_SHORTEST_LEAP = 2 * 3600  # More than the clocks change by.
_MONTH = 27 * _DAY  # A little less than a wrong month adds,
_YEAR = 360 * _DAY  # and than a wrong year does.
_LEAP_STEPS = 10  # A leap is so many times the usual step, or the gap that it interrupts.
_PLAIN_FACTOR = 100  # In place of those durations, where the unit is unknown.
_LONGEST_RUN = 11  # Of strays. One more row could be a steady period of another export.
_YEARS_OF_A_RESET = 5  # So far away, a run of any length is no other export.
_MOST_BACKWARD_SHARE = 0.1  # With more steps back, the file has no order to go by.
_FEW_STEPS_BACK = 3  # Allowed in any file, since each stray makes one.


class _Scale(NamedTuple):
    """What is near and far in one series."""

    step: float
    leap: float
    year: float
    middle: float  # The median time, which is no stray's.


def _scale(seconds: np.ndarray, is_dated: bool) -> _Scale:
    # Among few rows, most steps may be to or from a stray, but not those that pass over one.
    steps = [np.abs(seconds[lag:] - seconds[:-lag]) for lag in (1, 2)]
    step = min((float(np.median(each[each > 0])) for each in steps if each.any()), default=np.inf)
    middle = float(np.median(seconds))
    if is_dated:
        return _Scale(step, min(max(_LEAP_STEPS * step, _SHORTEST_LEAP), _YEAR), _YEAR, middle)
    return _Scale(step, _PLAIN_FACTOR * step, _PLAIN_FACTOR * step * len(seconds), middle)


def _runs(seconds: np.ndarray, leap: float) -> list[slice]:
    starts = np.flatnonzero(np.abs(np.diff(seconds)) >= leap) + 1
    return [slice(*ends) for ends in itertools.pairwise([0, *starts, len(seconds)])]


def out_of_line(seconds: np.ndarray, is_dated: bool) -> np.ndarray:
    """Which times, in the order of recording, contradict their neighbours."""
    is_stray = np.zeros(len(seconds), bool)
    steps_back = np.count_nonzero(np.diff(seconds) < 0)
    most_steps_back = max(_FEW_STEPS_BACK, _MOST_BACKWARD_SHARE * len(seconds))
    if len(seconds) < 3 or not 0 < steps_back <= most_steps_back:
        return is_stray
    scale = _scale(seconds, is_dated)
    in_order = np.sort(seconds)
    before = -np.inf
    for run in _runs(seconds, scale.leap):
        own = seconds[run]
        after = seconds[run.stop] if run.stop < len(seconds) else np.inf
        is_suspect = 2 * len(own) < len(seconds) and _leaps_away(own, before, after, scale)
        if is_suspect and not _fills_a_hole(own, in_order, scale.step):
            is_stray[run] = True
        else:
            before = own[-1]
    return is_stray


def _leaps_away(run: np.ndarray, before: float, after: float, scale: _Scale) -> bool:
    """`before` and `after` are the neighbours' times, and infinite at the ends of the file."""
    earlier, later = sorted([before, after])
    distance = max(earlier - run.max(), run.min() - later)
    nearest_neighbour = min(abs(before - scale.middle), abs(after - scale.middle))
    if nearest_neighbour > abs(run[0] - scale.middle) + scale.year / 2:
        return False  # It is the neighbours that are astray.
    if distance >= _YEARS_OF_A_RESET * scale.year:
        return True
    is_far = distance >= min(max(_LEAP_STEPS * (later - earlier), scale.leap), scale.year)
    return is_far and len(run) <= _LONGEST_RUN


def _fills_a_hole(run: np.ndarray, in_order: np.ndarray, step: float) -> bool:
    """Whether the other rows lack just these times. Then the run was merely written late."""
    among, beside = (
        np.ptp(np.searchsorted(in_order, [run.min() - reach, run.max() + reach]))
        for reach in (step / 2, 3 * step / 2)
    )
    return bool(among == len(run) < beside)


def far_ends(seconds: np.ndarray, is_dated: bool) -> np.ndarray:
    """Which of the sorted times are a few at either end, far from all the others."""
    is_stray = np.zeros(len(seconds), bool)
    if len(seconds) < 3:
        return is_stray
    scale = _scale(seconds, is_dated)
    gaps = np.diff(seconds)
    for row in np.flatnonzero(gaps >= _PLAIN_FACTOR * scale.step):
        ends = slice(0, row + 1), slice(row + 1, None)
        few, rest = sorted(ends, key=lambda end: len(seconds[end]))
        count, others = len(seconds[few]), seconds[rest]
        shortest = scale.year * (1 if count <= _LONGEST_RUN else _YEARS_OF_A_RESET)
        if count == 1 and is_dated:
            shortest = min(shortest, max(_MONTH, _LEAP_STEPS * (others[-1] - others[0])))
        if count < len(others) and gaps[row] >= shortest:
            is_stray[few] = True
    return is_stray
