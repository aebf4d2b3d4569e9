"""From cells of text to times. All of a time's text is understood, or the file is refused.

- `time_role` and `names_time` tell from the head of a file which columns hold times.
- `read_stamps` joins the time columns of one series of rows into `Stamps`. Their `local` seconds
  tell whether the newest row comes first. Set `is_chosen` on a column that the user named, or
  two times that differ cannot be settled.
- `in_utc` settles their zone, once the rows are in the order of recording. Call it for each
  tag, since it refuses rounded times that many rows share.
"""

from ._headers import names_only_time, names_time, says_elapsed
from ._records import NUMERIC_TIMES, NumericTimes, Role, Stamps, TimeColumn, TimeOptions
from ._roles import time_role
from ._series import read_stamps
from ._utc import RepeatedHour, in_utc, overrules_offset, repeated_hours
from ._zones import zone_in_header

__all__ = [
    "NUMERIC_TIMES",
    "NumericTimes",
    "RepeatedHour",
    "Role",
    "Stamps",
    "TimeColumn",
    "TimeOptions",
    "in_utc",
    "names_only_time",
    "names_time",
    "overrules_offset",
    "read_stamps",
    "repeated_hours",
    "says_elapsed",
    "time_role",
    "zone_in_header",
]
