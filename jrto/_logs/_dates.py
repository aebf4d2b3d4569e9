"""Cells of text become times.

A date and its zone recur in many rows, so each distinct one is parsed once.
"""

import datetime
import re
import zoneinfo
from collections.abc import Callable
from typing import Any, NamedTuple

import dateutil.parser
import numpy as np
import pandas
import pyarrow
import pyarrow.compute

_STAMP = (
    r"^(?P<date>.*?)(?:[T ,_]*(?P<hour>\d{1,2}):(?P<minute>[0-5]\d)"
    r"(?::(?P<second>[0-6]\d(?:[.,]\d+)?))?"
    r"[\s\x{202f}]*(?P<half>[AaPp]\.?[Mm]\.?)?\s*(?P<zone>.*))?$"
)
_NUMERIC = re.compile(r"(\d{1,2})([./-]) ?(\d{1,2})[./-] ?(\d{4}|\d{2})\.?")
_OFFSET = re.compile(r"(?:Z|UTC|GMT)?\s*(?:([+-])(\d{1,2}):?(\d{2})?)?")
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_MOST_DATES = 50_000  # With more distinct ones, the time of day was not recognised.
_EPOCH = datetime.datetime(1970, 1, 1)
_LAST_YEAR_OF_2000S = 68  # Of those written with two digits, as in POSIX.
_DEFAULT_DATES = datetime.datetime(2000, 1, 1), datetime.datetime(2004, 3, 2)

_MINUTE = 60  # In seconds, as are all times here.
_HOUR = 3600
_DAY = 86400
_LONGEST_PAUSE = 12 * _HOUR  # Between rows that run on.
# The clocks go back between 23:00 and 04:00, and such steps are rare among the rows.
_CLOCK_CHANGE_WINDOW = 5 * _HOUR
_MOST_BACKWARD_SHARE = 0.01


class Stamps(NamedTuple):
    """In seconds, and NaN where a cell has none."""

    local: np.ndarray
    offset: np.ndarray


def _full_year(year: int) -> int:
    if year >= 100:
        return year
    return year + (2000 if year <= _LAST_YEAR_OF_2000S else 1900)


def _day(text: str, order: str) -> float:
    try:
        if found := _NUMERIC.fullmatch(text):
            parts = dict(zip(order, map(int, found.group(1, 3, 4)), strict=True))
            day = datetime.datetime(_full_year(parts["y"]), parts["m"], parts["d"])
            return (day - _EPOCH).total_seconds()
        # Two defaults show whether the text gives a whole date.
        day, again = (
            dateutil.parser.parse(text, default=default, ignoretz=True)
            for default in _DEFAULT_DATES
        )
        return (day - _EPOCH).total_seconds() if day == again else np.nan
    except (ValueError, OverflowError):
        return np.nan


def _days(texts: list[str], order: str) -> np.ndarray:
    return np.array([_day(text, order) for text in texts])


def _offset(text: str) -> float:
    if not text or not (found := _OFFSET.fullmatch(text)):
        return np.nan
    sign, hours, minutes = found.groups()
    seconds = _HOUR * int(hours or 0) + _MINUTE * int(minutes or 0)
    return -seconds if sign == "-" else seconds


def _infer_order(dates: list[str], codes: np.ndarray, clock: np.ndarray, notes: list[str]) -> str:
    """Whether the day or the month comes first. `codes` gives each row's place in `dates`."""
    numeric = [found for text in dates if (found := _NUMERIC.fullmatch(text))]
    if not numeric:
        return "dmy"
    texts = [found[0] for found in numeric]
    days = {order: _days(texts, order) for order in ("dmy", "mdy")}
    possible = [order for order in days if np.isfinite(days[order]).all()]
    if not possible:
        raise ValueError(
            "the dates fit neither day first nor month first throughout; "
            "say which with --date-order"
        )
    why = "the only way that fits them"
    if len(possible) == 2 and np.array_equal(days["dmy"], days["mdy"]):
        return "dmy"
    if len(possible) == 2 and numeric[0][2] == ".":
        possible, why = ["dmy"], "as is the custom with dots"
    elif len(possible) == 2:
        # The rows run on across midnight in one order, and leap by a month in the other.
        possible = [order for order in possible if _runs_on(_days(dates, order)[codes] + clock)]
        why = "since only then do the rows run on across midnight"
    if len(possible) != 1:
        raise ValueError(
            f"the date {texts[0]!r} may be day first or month first, "
            "and nothing in the file settles it; give --date-order dmy or --date-order mdy"
        )
    notes.append(f"Dates were read {_ORDERS[possible[0]]}, {why}; --date-order overrides that.")
    return possible[0]


def _runs_on(times: np.ndarray) -> bool:
    pauses = np.abs(np.diff(times))
    return np.nanmax(pauses, initial=0) < _LONGEST_PAUSE


def as_stamps(cells: pandas.Series, order: str | None, notes: list[str]) -> Stamps:
    if order not in (None, *_ORDERS):
        raise ValueError(f"--date-order must be one of {', '.join(_ORDERS)}, got {order!r}")
    compute: Any = pyarrow.compute  # Its functions are made at import.
    parts = compute.extract_regex(pyarrow.array(cells), _STAMP)

    def distinct(name: str) -> tuple[np.ndarray, list[str]]:
        field = compute.struct_field(parts, name).fill_null("")
        texts = compute.unique(field)
        return compute.index_in(field, texts).to_numpy(), texts.to_pylist()

    def converted(name: str, convert: Callable[[str], float]) -> np.ndarray:
        codes, texts = distinct(name)
        return np.array([convert(text) for text in texts], float)[codes]

    hour, minute, second = (
        converted(name, lambda text: float(text.replace(",", ".") or 0))
        for name in ("hour", "minute", "second")
    )
    half = converted("half", lambda text: {"a": 0, "p": 12}.get(text[:1].lower(), np.nan))
    hour_of_day = np.where(np.isnan(half), hour, hour % 12 + half)
    clock = _HOUR * hour_of_day + _MINUTE * minute + second
    codes, dates = distinct("date")
    if len(dates) > _MOST_DATES:
        raise ValueError(
            f"the times are in no known form: see {cells.iloc[0]!r} in line {cells.index[0]}"
        )
    order = order or _infer_order(dates, codes, clock, notes)
    midnight = _days(dates, order)[codes]
    local = midnight + np.where(hour <= 24, clock, np.nan)
    return Stamps(local=local, offset=converted("zone", _offset))


def _second_pass(local: np.ndarray) -> np.ndarray:
    """Which rows belong to the repeat of an hour, where the clocks went back in the night."""
    repeated = np.zeros(len(local), bool)
    steps = np.diff(local)
    is_forward, is_backward = steps > 0, steps < 0
    usual_step = np.median(steps[is_forward]) if is_forward.any() else 0
    is_an_hour_short = np.abs(steps + _HOUR - usual_step) <= 2 * usual_step + _MINUTE
    for first in np.flatnonzero(is_backward & is_an_hour_short) + 1:
        is_at_night = (local[first] + _HOUR) % _DAY < _CLOCK_CHANGE_WINDOW
        if is_at_night and is_backward.mean() < _MOST_BACKWARD_SHARE:
            is_past = local[first:] >= _whole_hour(local[first]) + _HOUR
            length = int(np.argmax(np.append(is_past, True)))
            repeated[first : first + length] = True
    return repeated


def _whole_hour(seconds: np.ndarray) -> np.ndarray:
    return np.floor(seconds / _HOUR) * _HOUR


def in_utc(stamps: Stamps, timezone: str | None, notes: list[str]) -> np.ndarray:
    """The seconds since 1970, for stamps that are all readable and in the order of recording."""
    local, has_offset = stamps.local, np.isfinite(stamps.offset)
    if has_offset.all():
        return local - stamps.offset
    repeated = _second_pass(local) & ~has_offset
    if timezone is not None:
        try:
            zone = zoneinfo.ZoneInfo(timezone)
        except (KeyError, ValueError, OSError):
            raise ValueError(
                f"unknown time zone {timezone!r}; expected a name such as Europe/Zurich"
            ) from None
        dates = pandas.to_datetime(np.round(local * 1000), unit="ms")
        dates = dates.tz_localize(zone, ambiguous=~repeated, nonexistent="shift_forward")
        seconds = (dates - pandas.Timestamp(0, tz="UTC")).total_seconds().to_numpy()
        return np.where(has_offset, local - stamps.offset, seconds)
    if has_offset.any():
        raise ValueError(
            "some times state their zone and some do not; give that of the others with --timezone"
        )
    notes.append("The times state no offset, and count as UTC; --timezone names their zone.")
    if repeated.any():
        notes.append(
            "The clocks went back, so both passes of the repeated hour were fitted into it, "
            "in order."
        )
    hours = _whole_hour(local)
    in_repeated_hour = np.isin(hours, hours[repeated])
    squeezed = hours + (local - hours) / 2 + _HOUR / 2 * repeated
    return np.where(in_repeated_hour, squeezed, local)
