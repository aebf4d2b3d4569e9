"""From the file's clock to UTC.

Where the clocks go back, an hour comes twice. Only the order of the rows, or a daylight-saving
flag, tells its two passes apart.
"""

import zoneinfo
from typing import NamedTuple

import numpy as np
import pandas

from . import _zones as zones
from ._records import DAY, HOUR, MINUTE, Stamps, TimeOptions, add_note

# The clocks go back between 23:00 and 04:00, and such steps are rare among the rows.
_CLOCK_CHANGE_WINDOW = 5 * HOUR
_MOST_BACKWARD_SHARE = 0.01
# Two rows to a rounded time make this share a half. A few rows entered twice stay well below.
_MOST_SHARED = 0.2
_QUARTER = 15 * MINUTE  # Clocks change only at whole quarters of an hour.


class RepeatedHour(NamedTuple):
    """Both passes of it, in the seconds that `in_utc` gives."""

    start: float
    length: float  # Of one pass.
    is_squeezed: bool = False  # Without a zone, both passes are fitted into the one hour.

    @property
    def end(self) -> float:
        return self.start + 2 * self.length

    def in_first_pass(self, seconds: np.ndarray) -> np.ndarray:
        """For the times of a series that does not show the two passes."""
        elapsed = seconds - self.start
        return self.start + (elapsed / 2 if self.is_squeezed else elapsed % self.length)


def with_zones(
    stamps: Stamps, codes: np.ndarray, names: list[str], timezone: str | None, notes: list[str]
) -> Stamps:
    """Gives the rows without an offset their zone. `codes` are places in `names`, or -1."""
    if not names:
        return stamps
    found = zones.resolve(names, timezone, f"line {stamps.lines[np.argmax(codes >= 0)]} or below")
    offset = stamps.offset.copy()
    is_open = np.isnan(offset) & stamps.has_time
    for code, name in enumerate(names):
        rows, zone = is_open & (codes == code), found[name]
        if not isinstance(zone, str):
            offset[rows] = zone
            if zones.offset_in(name) is None:
                add_note(notes, f"The zone {name} was read as {zones.shown_offset(zone)}.")
        elif np.array_equal(rows, is_open):
            return stamps._replace(zone=zone)
        else:
            local = stamps.local[rows]
            first, second = both_offsets(local, zone)
            if (first != second).any():
                raise ValueError(
                    f"line {stamps.lines[rows][np.argmax(first != second)]} is in the hour that "
                    f"{name} repeats, among times of other zones; export the log with offsets"
                )
            offset[rows] = first
    return stamps._replace(offset=offset)


def region_offsets(local: np.ndarray, region: str, is_first_pass: np.ndarray) -> np.ndarray:
    """A time that the clocks skipped gets the offset from before they did."""
    seconds = np.floor(local).astype(np.int64)
    dates = pandas.DatetimeIndex(seconds.astype("datetime64[s]")).tz_localize(
        zoneinfo.ZoneInfo(region), ambiguous=is_first_pass, nonexistent=pandas.Timedelta(hours=1)
    )
    return (seconds - dates.tz_convert(None).to_numpy("datetime64[s]").astype(np.int64)) * 1.0


def both_offsets(local: np.ndarray, region: str) -> list[np.ndarray]:
    """With the repeated hour taken as its first pass, and as its second."""
    return [region_offsets(local, region, np.full(len(local), first)) for first in (True, False)]


def _second_pass(local: np.ndarray) -> np.ndarray:
    """Which rows belong to the repeat of an hour, where the clocks went back in the night."""
    repeated = np.zeros(len(local), bool)
    steps = np.diff(local)
    is_forward, is_backward = steps > 0, steps < 0
    if not is_backward.any():
        return repeated
    usual_step = np.median(steps[is_forward]) if is_forward.any() else 0
    is_an_hour_short = np.abs(steps + HOUR - usual_step) <= 2 * usual_step + MINUTE
    if is_backward.sum() > max(1, _MOST_BACKWARD_SHARE * len(steps)):
        return repeated
    for first in np.flatnonzero(is_backward & is_an_hour_short) + 1:
        if (local[first] + HOUR) % DAY < _CLOCK_CHANGE_WINDOW:
            end, last = _whole_hour(local[first]) + HOUR, first
            while last < len(local) and end - HOUR <= local[last] < end:
                last += 1
            repeated[first:last] = True
    return repeated


def _whole_hour(seconds: np.ndarray) -> np.ndarray:
    return np.floor(seconds / HOUR) * HOUR


def _check_not_rounded(stamps: Stamps) -> None:
    """Such rows keep their order, but their spacing is lost, and a journal would skip some."""
    shares_its_time = np.diff(stamps.local) == 0
    if stamps.resolution > 1 and shares_its_time.sum() > max(1, _MOST_SHARED * len(stamps.local)):
        lost = {DAY: "time of day", HOUR: "minutes", MINUTE: "seconds"}
        first = np.argmax(shares_its_time)
        raise ValueError(
            f"lines {stamps.lines[first]} and {stamps.lines[first + 1]} share one time, as many "
            f"rows do, since the {lost.get(int(stamps.resolution), 'last digits')} of the times "
            "got rounded away; export the log with whole times and do not save it from a "
            "spreadsheet, or name a finer time with --column time=TAG"
        )


def _check_has_afternoons(stamps: Stamps) -> None:
    """A 12-hour clock without AM and PM goes from 12:59 back to 1:00."""
    backward = np.flatnonzero(np.diff(stamps.local) < 0)
    before, after = stamps.local[backward] // HOUR, stamps.local[backward + 1] // HOUR
    wraps = backward[(before % 24 == 12) & (before - after == 11)]
    if wraps.size and np.isin(stamps.local // HOUR % 24, range(1, 13)).all():
        raise ValueError(
            f"the clock goes from 12 back to 1 in line {stamps.lines[wraps[0] + 1]}, but has no "
            "AM or PM; export the log with them, or with a 24-hour clock"
        )


def in_utc(stamps: Stamps, options: TimeOptions, notes: list[str]) -> np.ndarray:
    """The seconds since 1970, for stamps that all have a time and are in the order of recording."""
    chosen = zones.chosen_zone(options.timezone)
    local, has_offset = stamps.local, np.isfinite(stamps.offset)
    if not stamps.is_dated:
        return local
    _check_not_rounded(stamps)
    _check_has_afternoons(stamps)
    if has_offset.all():
        return local - stamps.offset
    repeated = _second_pass(local) & ~has_offset
    zone = _zone(stamps, chosen, repeated)
    if isinstance(zone, str):
        # In an hourly log, the second pass shows as the same time again.
        is_hourly = len(local) > 1 and np.median(np.diff(local)) >= HOUR
        repeated[1:] |= is_hourly & (np.diff(local) == 0)
        is_first_pass = ~repeated if stamps.is_summer is None else stamps.is_summer
        offsets = region_offsets(local, zone, is_first_pass)
        return local - np.where(has_offset, stamps.offset, offsets)
    if zone is not None:
        return local - np.where(has_offset, stamps.offset, zone)
    if has_offset.any():
        line = stamps.lines[has_offset.argmin()]
        raise ValueError(
            f"some times state their zone and some do not, as in line {line}; "
            "give that of the others with --timezone"
        )
    add_note(notes, "The times state no offset, and count as UTC; --timezone names their zone.")
    if not repeated.any():
        return local
    add_note(
        notes,
        "The clocks went back, so both passes of the repeated hour were fitted into it, in order.",
    )
    hours = _whole_hour(local)
    in_repeated_hour = np.isin(hours, hours[repeated])
    squeezed = hours + (local - hours) / 2 + HOUR / 2 * repeated
    return np.where(in_repeated_hour, squeezed, local)


def repeated_hours(stamps: Stamps, options: TimeOptions) -> dict[RepeatedHour, bool] | None:
    """Those near the stamps, and whether their order tells the passes. None if it need not."""
    if not stamps.is_dated or np.isfinite(stamps.offset).all():
        return None
    local = stamps.local
    repeated = _second_pass(local)
    zone = _zone(stamps, zones.chosen_zone(options.timezone), repeated & np.isnan(stamps.offset))
    if zone is None:
        starts = np.unique(_whole_hour(local[repeated]))
        return {RepeatedHour(start, HOUR / 2, is_squeezed=True): True for start in starts}
    if not isinstance(zone, str) or stamps.is_summer is not None:
        return None
    steps = np.diff(local)
    if steps.size and np.median(steps) == HOUR:
        repeated[1:] |= steps == 0
    # A repeated hour may lie across midnight, so the days on either side are searched too.
    midnights = DAY * np.unique(local // DAY)
    quarters = np.unique(midnights[:, None] + np.arange(-DAY, 2 * DAY, _QUARTER))
    first, second = both_offsets(quarters, zone)
    hours = {}
    for at in np.flatnonzero(np.diff(first > second, prepend=False) & (first > second)):
        length, elapsed = first[at] - second[at], local[repeated] - quarters[at]
        is_told = bool(((elapsed >= 0) & (elapsed < length)).any())
        hours[RepeatedHour(quarters[at] - first[at], length)] = is_told
    return hours


def overrules_offset(stamps: Stamps, options: TimeOptions) -> bool:
    """Whether the rows show daylight saving, so that --timezone replaces the file's offset."""
    is_open = np.isnan(stamps.offset)
    if stamps.zone is None or not is_open.any():
        return False
    repeated = _second_pass(stamps.local) & is_open
    zone = _zone(stamps, zones.chosen_zone(options.timezone), repeated)
    return zone != zones.chosen_zone(stamps.zone)


def _zone(stamps: Stamps, chosen: zones.Zone | None, repeated: np.ndarray) -> zones.Zone | None:
    """The file's own zone wins, unless it is a fixed offset and the rows show daylight saving."""
    zone = chosen if stamps.zone is None else zones.chosen_zone(stamps.zone)
    is_seasonal = repeated if stamps.is_summer is None else repeated | stamps.is_summer
    is_flagged_utc = zone == 0 and not repeated.any()
    if zone is None or isinstance(zone, str) or not is_seasonal.any() or is_flagged_utc:
        return zone
    if isinstance(chosen, str):
        return chosen
    raise ValueError(
        f"line {stamps.lines[is_seasonal.argmax()]} shows daylight saving, which the fixed offset "
        f"{zones.shown_offset(zone)} lacks; name the region, as in --timezone Europe/Zurich"
    )
