"""Signals with times of their own, in the hour that comes twice when the clocks go back.

A signal that is logged often shows the two passes by the step back in its times. One that is logged
rarely, such as a set-point, does not, so its value is unknown from the first pass to the second.
"""

from collections.abc import Mapping

import numpy as np

from ._clocks import Clock
from ._join import LONGEST_SCAN, Doubt, Joined, Series
from ._notes import note_skipped


def defer_doubtful(
    signals: Mapping[str, Series], clocks: Mapping[str, Clock]
) -> tuple[dict[str, Series], list[Doubt]]:
    """Moves the values whose pass is unknown to the second, from which they surely hold."""
    settled, doubts = dict(signals), list[Doubt]()
    times = [series.seconds for series in signals.values()]
    if all(np.array_equal(times[0], others) for others in times):
        return settled, doubts
    end = max(seconds[-1] for seconds in times)
    hours = {
        hour
        for clock in clocks.values()
        for hour, is_told in (clock.repeats or {}).items()
        if is_told or end >= hour.end  # Or else the log may have ended in the first pass.
    }
    for hour in sorted(hours):
        for name, clock in clocks.items():
            series = settled[name]
            rows = np.flatnonzero((series.seconds >= hour.start) & (series.seconds < hour.end))
            if rows.size and clock.repeats is not None and not clock.repeats.get(hour):
                first_pass = hour.in_first_pass(series.seconds[rows])
                latest = first_pass.max() + hour.length
                doubts.append((name, first_pass.min(), latest))
                settled[name] = _with_last_at(series, rows, latest, clock.is_newest_first)
    return settled, doubts


def _with_last_at(series: Series, rows: np.ndarray, time: float, is_newest_first: bool) -> Series:
    """Keeps of the rows only the one that was recorded last."""
    lines = series.lines[rows]
    last = rows[lines.argmin() if is_newest_first else lines.argmax()]
    seconds = series.seconds.copy()
    seconds[last] = time
    is_kept = np.ones(len(seconds), bool)
    is_kept[rows] = rows == last
    return series._replace(seconds=seconds).take(is_kept)


def without_doubtful(joined: Joined, doubts: list[Doubt], notes: list[str]) -> Joined:
    for name, earliest, latest in doubts:
        is_doubtful = (joined.seconds >= earliest - LONGEST_SCAN) & (joined.seconds <= latest)
        why = f"in the repeated daylight-saving hour, where {name} may belong to either pass"
        note_skipped(joined.lines[is_doubtful], why, notes)
        joined = joined.take(~is_doubtful)
    return joined
