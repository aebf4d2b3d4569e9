"""Cells of text become times. A date and its zone recur in many rows, so each distinct one is parsed once."""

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
    r"^(?P<date>.*?)(?:[T ,_]*(?P<hour>\d{1,2}):(?P<minute>[0-5]\d)(?::(?P<second>[0-6]\d(?:[.,]\d+)?))?"
    r"[\s\x{202f}]*(?P<half>[AaPp]\.?[Mm]\.?)?\s*(?P<zone>.*))?$"
)
_NUMERIC = re.compile(r"(\d{1,2})([./-]) ?(\d{1,2})[./-] ?(\d{4}|\d{2})\.?")
_OFFSET = re.compile(r"(?:Z|UTC|GMT)?\s*(?:([+-])(\d{1,2}):?(\d{2})?)?")
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_MOST_DATES = 50_000
_EPOCH = datetime.datetime(1970, 1, 1)


class Stamps(NamedTuple):
    """In seconds, and NaN where a cell has none."""

    local: np.ndarray
    offset: np.ndarray


def _day(text: str, order: str) -> float:
    try:
        if found := _NUMERIC.fullmatch(text):
            parts = dict(zip(order, map(int, found.group(1, 3, 4)), strict=True))
            year = parts["y"] + (0 if parts["y"] > 99 else 1900 if parts["y"] > 68 else 2000)
            return (datetime.datetime(year, parts["m"], parts["d"]) - _EPOCH).total_seconds()
        # Two defaults show whether the text gives a whole date.
        day, again = (
            dateutil.parser.parse(text, default=datetime.datetime(*default), ignoretz=True)
            for default in ((2000, 1, 1), (2004, 3, 2))
        )
        return (day - _EPOCH).total_seconds() if day == again else np.nan
    except (ValueError, OverflowError):
        return np.nan


def _offset(text: str) -> float:
    if not text or not (found := _OFFSET.fullmatch(text)):
        return np.nan
    return int(f"{found[1] or '+'}1") * (3600 * int(found[2] or 0) + 60 * int(found[3] or 0))


def _settled_order(dates: list[str], codes: np.ndarray, clock: np.ndarray, notes: list[str]) -> str:
    numeric = [found for text in dates if (found := _NUMERIC.fullmatch(text))]
    if not numeric:
        return "dmy"
    days = {
        order: np.array([_day(found[0], order) for found in numeric]) for order in ("dmy", "mdy")
    }
    possible = [order for order in days if np.isfinite(days[order]).all()]
    if not possible:
        raise ValueError(
            "the dates fit neither day first nor month first throughout; say which with --date-order"
        )
    why = "the only way that fits them"
    if len(possible) == 2 and np.array_equal(days["dmy"], days["mdy"]):
        return "dmy"
    if len(possible) == 2 and numeric[0][2] == ".":
        possible, why = ["dmy"], "as is the custom with dots"
    elif len(possible) == 2:
        # The rows run on across midnight in one order, and leap by a month in the other.
        runs = [
            np.array([_day(text, order) for text in dates])[codes] + clock for order in possible
        ]
        leaps = [np.nanmax(np.abs(np.diff(run)), initial=0) for run in runs]
        possible = [order for order, leap in zip(possible, leaps, strict=True) if leap < 12 * 3600]
        why = "since only then do the rows run on across midnight"
    if len(possible) != 1:
        raise ValueError(
            f"the date {numeric[0][0]!r} may be day first or month first, and nothing in the file settles it; "
            "give --date-order dmy or --date-order mdy"
        )
    notes.append(f"Dates were read {_ORDERS[possible[0]]}, {why}; --date-order overrides that.")
    return possible[0]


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
    clock = 3600 * np.where(np.isnan(half), hour, hour % 12 + half) + 60 * minute + second
    codes, dates = distinct("date")
    if len(dates) > _MOST_DATES:
        raise ValueError(
            f"the times are in no known form: see {cells.iloc[0]!r} in line {cells.index[0]}"
        )
    order = order or _settled_order(dates, codes, clock, notes)
    local = np.array([_day(text, order) for text in dates])[codes] + np.where(
        hour <= 24, clock, np.nan
    )
    return Stamps(local, converted("zone", _offset))


def _second_pass(local: np.ndarray) -> np.ndarray:
    """Which rows belong to the repeat of an hour, where the clocks went back in the night."""
    repeated, steps = np.zeros(len(local), bool), np.diff(local)
    usual = np.median(steps[steps > 0]) if (steps > 0).any() else 0
    for at in np.flatnonzero((steps < 0) & (np.abs(steps + 3600 - usual) <= 2 * usual + 60)) + 1:
        if (local[at] + 3600) % 86400 < 5 * 3600 and (steps < 0).mean() < 0.01:
            later = local[at:] >= np.floor(local[at] / 3600) * 3600 + 3600
            repeated[at : at + int(np.argmax(np.append(later, True)))] = True
    return repeated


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
            "The clocks went back, so both passes of the repeated hour were fitted into it, in order."
        )
    hours = np.floor(local / 3600) * 3600
    return np.where(
        np.isin(hours, hours[repeated]), hours + (local - hours) / 2 + 1800 * repeated, local
    )
