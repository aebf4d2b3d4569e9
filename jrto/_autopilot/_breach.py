"""Watches the raw samples for a hard limit that is broken while no steady period comes.

A plant that drifts is never steady, and advice that was not applied brings no new period either.
The autopilot would then wait for ever beyond the limit. So a *breach* that lasts becomes an
experiment as it stands. It must outlast a transient, since the retreat from a step needs the step's
full size.
"""

import numpy as np

from ._appraisal import measured_criteria
from ._blocks._core import Core
from ._blocks._learning import Learning
from ._signals._detector import Detection
from ._signals._stages import Period

_WINDOW_ROWS = 30
_CLEAR_BREACH = 4  # In standard deviations of a window's mean.
# A breach has lasted after so many of the plant's settling times, and so many rows.
_SETTLING_TIMES = 3
_FEWEST_ROWS = 300


def broken_limit(core: Core, detection: Detection, rows_ago: int = 0) -> str | None:
    """The name of a hard limit that is clearly broken in the latest rows, or was so long ago."""
    window = _window(detection, rows_ago)
    if not isinstance(core, Learning) or not np.any(np.asarray(core.hard)) or window.start < 0:
        return None
    mean, variance = detection.summary(window)
    x, y = np.split(mean, [detection.x_size])
    criteria, deviations = measured_criteria(core, x, y, variance[detection.x_size :])
    values, deviations = criteria[1:], deviations[1:]
    # One that reads no output is broken by the set-points, which measuring cannot mend.
    is_watched = np.asarray(core.hard) & (deviations > 0)
    is_broken = is_watched & (values > _CLEAR_BREACH * deviations)
    return core.problem.names.constraints[np.argmax(is_broken)] if is_broken.any() else None


def lasting_breach(core: Core, detection: Detection, last_end: float) -> Period | None:
    """The latest rows, if a limit has long been broken at these inputs since `last_end`."""
    settling_rows = detection.rows_in(max(detection.usual_settling, detection.settling_time))
    rows = max(_SETTLING_TIMES * settling_rows, _FEWEST_ROWS)
    first, last = _window(detection, rows), _window(detection, 0)
    if first.start < detection.row_after(last_end):
        return None
    points = [detection.summary(window).mean[: detection.x_size] for window in (first, last)]
    if not detection.is_same_point(*points):
        return None
    has_lasted = all(broken_limit(core, detection, ago) for ago in (0, rows // 2, rows))
    return last if has_lasted else None


def _window(detection: Detection, rows_ago: int) -> Period:
    """Long enough to hold a reading of each analyser that can be followed."""
    intervals = [int(readings.interval) for readings in detection.rare.values()]
    rows = min(max([_WINDOW_ROWS, *(2 * interval for interval in intervals)]), _FEWEST_ROWS // 2)
    stop = len(detection.times) - rows_ago
    return Period(stop - rows, stop, onset=stop - rows, time_constant=0.0, arrival=None, lead_in=0)
