"""Says whether a steady period is long enough to act on, while the samples are still coming.

In a whole log, what comes later shows whether a flat was the steady state. A live plant is moved on
as soon as a flat is taken, and over a short time even a slow tail looks flat. So after a move the
plant must stay flat for as long as it took to get there, and longer while little is known of it.
"""

from typing import NamedTuple

import numpy as np

from ._detector import Detection
from ._levels import allowed_rise, noise_band, rise
from ._noise import local_noise
from ._stages import Period

FEWEST_OPEN_ROWS = 30

# Until so many moves have been timed, a period after a move needs so many rows, and so many times
# the length of its transient.
_MOVES_TO_LEARN = 2
_FEWEST_FIRST_ROWS = 100
_FIRST_TRANSIENTS = 2

_SHARE_OF_SETTLING = 0.5  # Later it needs at least this share of the usual settling time.
_WANDER_MEMORIES = 2  # A mean over less is hardly better than one sample,
_MOST_ROWS_FOR_WANDER = 200  # but very slow wander is left to the uncertainty.

# A slight trend, above this share of what would end a period, prolongs the wait by up to a factor.
_DOUBTFUL_RISE = 0.6
_DOUBTFUL_WAIT = 3

# A plant that drifts for ever is never flat for long. So the wait ends after so many settling
# times, though not before so many rows.
_MOST_SETTLING_TIMES = 8
_OVERDUE_ROWS = 1500
# If the later half of the wait has brought over this share of an output's change, that may be the
# beginning of a very slow response, and the wait is so many times as long.
_EARLY_SHARE = 1 / 3
_EARLY_WAIT = 8
_MOST_ROWS_FOR_UPSET = 500  # After a change that no move has caused.

_OVERDUE_READING = 1.5  # In its usual intervals. After that, an analyser is taken to be dead.


class Move(NamedTuple):
    """The move that a period follows."""

    arrival: int  # The row at which `x` arrived.
    lead_in: int  # For how many rows the signals moved before the period.


def rows_needed(detection: Detection, period: Period, move: Move | None, block: int) -> int:
    """How long the period must be.

    `move` is None if the plant has changed by itself. The last `block` rows were fed at once.
    """
    if move is None:
        return max(FEWEST_OPEN_ROWS, min(period.lead_in, _MOST_ROWS_FOR_UPSET))

    move_time = detection.times[move.arrival]
    timed = [duration for time, duration in detection.settlings.items() if time < move_time]
    if _is_overdue(detection, period, move, max(min(timed, default=0), detection.settling_time)):
        return FEWEST_OPEN_ROWS

    needed = max(rows_for_repeat(detection), move.lead_in)
    # Whoever feeds a move and all that followed at once has done the waiting, if there was any.
    is_instant = move.lead_in == 0 and move_time in detection.settlings
    has_waited = period.stop - move.arrival <= block and (is_instant or block >= _FEWEST_FIRST_ROWS)
    if len(timed) < _MOVES_TO_LEARN and not (detection.settling_time or has_waited):
        needed = max(needed, _FEWEST_FIRST_ROWS, _FIRST_TRANSIENTS * move.lead_in)
    return needed * (_DOUBTFUL_WAIT if _has_doubtful_trend(detection, period) else 1)


def rows_for_repeat(detection: Detection) -> int:
    """How long any period must be that answers an advice."""
    settling_rows = detection.rows_in(max(detection.usual_settling, detection.settling_time))
    memory = detection.noise.wander_memory[detection.x_size :].max()
    for_wander = min(_WANDER_MEMORIES * memory, _MOST_ROWS_FOR_WANDER)
    return int(max(FEWEST_OPEN_ROWS, _SHARE_OF_SETTLING * settling_rows, for_wander))


def awaited_reading(detection: Detection, period: Period) -> int | None:
    """The column of an output that has no reading in the period yet, but should have one soon."""
    for column, readings in detection.rare.items():
        if readings.rows.size and readings.rows[-1] < period.start:
            # After a first reading, the next is given as long again as the log has run so far.
            interval = readings.interval or max(readings.rows[-1], _FEWEST_FIRST_ROWS)
            if period.stop - readings.rows[-1] < _OVERDUE_READING * interval:
                return column
    return None


def _is_overdue(detection: Detection, period: Period, move: Move, settling: float) -> bool:
    elapsed = period.stop - move.arrival
    patience = max(_MOST_SETTLING_TIMES * detection.rows_in(settling), _OVERDUE_ROWS)
    first, middle, last = detection.signals[[move.arrival, period.stop - elapsed // 2 - 1, -1]]
    late_change = np.abs(last - middle)
    is_early = late_change > _EARLY_SHARE * np.abs(last - first) + noise_band(detection.noise)
    return elapsed > patience * (_EARLY_WAIT if is_early.any() else 1)


def _has_doubtful_trend(detection: Detection, period: Period) -> bool:
    # The period was trimmed to where its trend just passes, so its beginning says little.
    rows = detection.signals[period.start + period.length // _DOUBTFUL_WAIT : period.stop]
    noise = local_noise(detection.noise, rows)
    from_noise = allowed_rise(noise, len(rows)) - noise.tolerance
    allowed = np.maximum(_DOUBTFUL_RISE * from_noise, noise.tolerance)
    return bool(np.any(np.abs(rise(rows)) > allowed))
