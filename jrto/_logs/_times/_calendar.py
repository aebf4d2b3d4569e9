"""From the numbers of dates to days, whichever of day, month and year comes first."""

from typing import NamedTuple

import numpy as np
import pandas

from ._records import DAY, HOUR, add_note, quoted

ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_YEARS = 1678, 2261  # Those that pandas can hold. Persian and Islamic years fall outside.
_BUDDHIST_YEARS = 2500, 2700
_BUDDHIST_LEAD = 543
# Two digits from 50 to 69 are more likely a Buddhist year than one of ours.
_LAST_YEAR_OF_2000S, _FIRST_YEAR_OF_1900S = 49, 70
_LONGEST_PAUSE = 12 * HOUR  # Between rows that run on.
_LEAP_OF_A_YEAR = 360 * DAY
_THURSDAY = 3  # The weekday of 1 January 1970.
_MONTH = np.timedelta64(1, "M")


class Dates(NamedTuple):
    """The dates of a column's distinct cells."""

    days: dict[str, np.ndarray]  # Since 1970, if read in each order. NaN where that is no date.
    custom: str | None  # The order that the spelling suggests, and the reason.
    reason: str
    may_be_year_first: bool  # Whether anything but the numbers suggests so.


def is_buddhist(year: np.ndarray) -> np.ndarray:
    return (year >= _BUDDHIST_YEARS[0]) & (year <= _BUDDHIST_YEARS[1])


def days_since_1970(year: np.ndarray, month: np.ndarray | int, day: np.ndarray | int) -> np.ndarray:
    """NaN where there is no such date."""
    year = year - _BUDDHIST_LEAD * is_buddhist(year)
    year = np.where((year >= _FIRST_YEAR_OF_1900S) & (year < 100), year + 1900, year)
    year = np.where(year <= _LAST_YEAR_OF_2000S, year + 2000, year)
    months = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
    first, next_first = (
        start.astype("datetime64[D]").astype(int) for start in (months, months + _MONTH)
    )
    days = first + day - 1
    is_valid = (year >= _YEARS[0]) & (year <= _YEARS[1]) & (month >= 1) & (month <= 12)
    return np.where(is_valid & (days >= first) & (days < next_first), days, np.nan)


def weekdays(days: np.ndarray) -> np.ndarray:
    return (days + _THURSDAY) % 7


def days_of_week_date(year: np.ndarray, week: np.ndarray, weekday: np.ndarray) -> np.ndarray:
    """In ISO 8601, week 1 is the one with 4 January, and a week belongs to its Thursday's year."""
    fourth = days_since_1970(year, 1, 4)
    monday = fourth - weekdays(fourth) + 7 * (week - 1)
    is_in_year = monday + _THURSDAY <= days_since_1970(year, 12, 31)
    is_valid = is_in_year & (week >= 1) & (weekday >= 1) & (weekday <= 7)
    return np.where(is_valid, monday + weekday - 1, np.nan)


def days_of_ordinal_date(year: np.ndarray, ordinal: np.ndarray) -> np.ndarray:
    days = days_since_1970(year, 1, 1) + ordinal - 1
    return np.where((ordinal >= 1) & (days <= days_since_1970(year, 12, 31)), days, np.nan)


def settle_order(
    dates: Dates, clock: np.ndarray, cells: pandas.Series, chosen: str | None, notes: list[str]
) -> np.ndarray:
    """The days, in the order that was chosen or that the file shows."""
    days = dates.days
    possible = [order for order in days if chosen in (None, order)]
    first_faults = {order: np.flatnonzero(np.isnan(days[order]))[:1] for order in possible}
    possible = [order for order in possible if not first_faults[order].size]
    if not possible:
        row = max(fault[0] for fault in first_faults.values())
        how = f"read {ORDERS[chosen]}" if chosen else "in any order that fits the others"
        raise ValueError(
            f"{quoted(cells, row)} is no date of the Gregorian calendar, or not on that weekday, "
            f"{how}; check it, and --date-order"
        )
    if chosen or all(np.array_equal(days[order], days["dmy"]) for order in days):
        return days[possible[0]]

    def differ(orders: list[str]) -> bool:
        return any(not np.array_equal(days[order], days[orders[0]]) for order in orders)

    why = "the only way that fits them"
    pauses = {
        order: np.abs(np.diff(DAY * days[order] + clock)).max(initial=0) for order in possible
    }
    # In the wrong order, the rows leap by a month or a year at midnight.
    for longest in (_LEAP_OF_A_YEAR, _LONGEST_PAUSE):
        running_on = [order for order in possible if pauses[order] < longest]
        if differ(possible) and running_on:
            possible, why = running_on, "since only then do the rows run on across midnight"
    if differ(possible) and dates.custom in possible:
        possible, why = [str(dates.custom)], dates.reason
    year_last = [order for order in possible if order != "ymd"]
    if differ(possible) and not differ(year_last) and not dates.may_be_year_first:
        possible, why = year_last, "since nothing suggests that the year comes first"
    if differ(possible):
        row = np.argmax(days[possible[0]] != days[possible[-1]])
        date = cells.iloc[int(row)].split()[0]
        shown = repr(date) if "/" in date or "-" in date else repr(cells.iloc[int(row)])
        raise ValueError(
            f"the date {shown} may be {' or '.join(ORDERS[order] for order in possible)}, "
            f"and nothing in the file settles it (see line {cells.index[int(row)]}); "
            f"give {' or '.join(f'--date-order {order}' for order in possible)}"
        )
    add_note(notes, f"Dates were read {ORDERS[possible[0]]}, {why}; --date-order overrides that.")
    return days[possible[0]]
