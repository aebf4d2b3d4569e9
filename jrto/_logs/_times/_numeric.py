"""Times written as numbers.

Each way of counting time puts the present decades in a range of its own, so the size of a number
mostly tells its meaning. Counts of days are the exception: 46097 may as well be elapsed seconds,
so they need further evidence. What has no such meaning stays a plain number.
"""

from typing import NamedTuple

import numpy as np
import pandas
import pyarrow

from .._numbers import as_numbers, decimal_marks
from . import _headers as headers
from ._calendar import days_since_1970
from ._records import (
    DAY,
    HOUR,
    MINUTE,
    NumericTimes,
    Stamps,
    TimeOptions,
    add_note,
    as_arrow,
    compute,
    distinct,
    quoted,
)


class _Count(NamedTuple):
    description: str
    unit: str | None  # As a header would give it.
    per_second: int  # Zero for those that count days.
    at_1970: float
    is_utc: bool = True
    per_day: int = 1


_COUNTS = {
    "unix-s": _Count("seconds since 1970", "s", 1, 0),
    "unix-ms": _Count("milliseconds since 1970", "ms", 10**3, 0),
    "unix-us": _Count("microseconds since 1970", "us", 10**6, 0),
    "unix-ns": _Count("nanoseconds since 1970", "ns", 10**9, 0),
    "dotnet": _Count(".NET ticks", None, 10**7, 62_135_596_800 * 10**7, is_utc=False),
    "filetime": _Count("Windows file times", None, 10**7, 11_644_473_600 * 10**7),
    "labview": _Count("LabVIEW's seconds since 1904", "s", 1, 2_082_844_800),
    "excel": _Count("a spreadsheet's serial days", "d", 0, 25_569, is_utc=False),
    "wincc": _Count("WinCC's millionths of days", "ms", 0, 25_569e6, is_utc=False, per_day=10**6),
    "matlab": _Count("MATLAB's serial days", "d", 0, 719_529, is_utc=False),
    "julian": _Count("Julian days", "d", 0, 2_440_587.5),
    # The ranges of these two overlap that of "excel", so size alone never suggests them.
    "modified-julian": _Count("modified Julian days", "d", 0, 40_587),
    "excel-1904": _Count("serial days since 1904", "d", 0, 24_107, is_utc=False),
}
# From 1995 to 2050, in which the other ranges lie apart.
_PRESENT = 9131 * DAY, 29_220 * DAY
_POSSIBLE = -25_567 * DAY, 84_006 * DAY  # From 1900 to 2200, for a meaning that the user gave.
_MOST = 0.9  # If this share of the numbers are dates, the others are errors.
_YYMMDDHHMM = 2.2e9  # From here on, ten digits are more likely a recent date than a far epoch.
_TELLING_MINUTES = 12  # So many endings of a count are all below 60 once in 500 times.
_COMPACT_YEARS = 1970, 2100
_ROUNDED_DIGITS = 7  # Spreadsheets show 6 digits before an exponent, and C shows 7.
_FEWEST_DECIMALS = 5  # Of a day, to tell its seconds apart.
_MOST_DECIMALS = 10  # Spreadsheets keep 15 digits.
_LONGEST_SURE_STEP = 0.005  # In days, 7 minutes. As seconds, no plant is logged so fast.
_FINEST_GRID = 0.001  # Spreadsheets keep times to the millisecond.
_SINGLE_PRECISION_STEP = 128  # Between floats of 32 bits, at the present seconds since 1970.
_EXPORT_AGAIN = "export the log again, and do not save it from a spreadsheet"


class Numbers(NamedTuple):
    """The distinct cells of a column that are numbers, in the order of their first rows."""

    cells: pandas.Series
    values: np.ndarray


def parse(cells: pandas.Series, decimal: str | None, separator: str) -> np.ndarray:
    return as_numbers(cells, decimal_marks({"time": cells}, separator, decimal)["time"])


def read_numbers(
    header: str, cells: pandas.Series, options: TimeOptions, separator: str, notes: list[str]
) -> Stamps:
    codes, cells_once = distinct(cells)
    values = parse(cells_once, options.decimal, separator)
    is_number = np.isfinite(values)
    others = cells_once[~is_number]
    if (is_time := others.str.match(r"[+-]?\d[\d.,]*(\S*\d|\s*$)").to_numpy(bool)).any():
        raise ValueError(f"the times are numbers, but {quoted(others, is_time.argmax())} is none")
    numbers = Numbers(cells_once[is_number], values[is_number])
    meaning = options.numeric_time or infer_meaning(header, numbers)
    lines = cells.index.to_numpy()
    if meaning == "plain":
        note = "The times are plain numbers, and were taken as they are"
        add_note(notes, f"{note}.")
        if not options.numeric_time and _fitting_count(numbers.values):
            add_note(notes, "If those numbers are dates, say which kind with --numeric-time.")
        return Stamps(values[codes], np.zeros(len(codes)), lines, is_dated=False)

    local = np.full(len(values), np.nan)
    local[is_number], resolution = _seconds(numbers, meaning, options.date_order)
    count = _COUNTS.get(meaning)
    add_note(
        notes,
        f"The numbers in {header or 'the time column'!r} were read as "
        f"{count.description if count else 'the digits of dates'}; --numeric-time overrides that.",
    )
    offset = np.full(len(codes), 0.0 if count and count.is_utc else np.nan)
    original = NumericTimes(values[codes], meaning)
    return Stamps(local[codes], offset, lines, numbers=original, resolution=resolution)


def _roughly(values: np.ndarray, count: _Count) -> np.ndarray:
    return (values - count.at_1970) / (count.per_second or count.per_day / DAY)


def _fitting_count(values: np.ndarray) -> str | None:
    """By the median, so that a stray 0 is an error and does not make all the others plain."""
    middle = np.median(values)
    for meaning, count in list(_COUNTS.items())[:-2]:
        if _PRESENT[0] <= _roughly(middle, count) < _PRESENT[1]:
            return meaning
    return None


def infer_meaning(header: str, numbers: Numbers) -> str:
    """One of `NUMERIC_TIMES`."""
    values, unit = numbers.values, headers.unit(header)
    if not values.size or headers.says_elapsed(header):
        return "plain"
    if not unit and np.isfinite(_compact(numbers)[0]).mean() > _MOST:
        return "compact"
    if not unit and _steps_like_a_clock(numbers):
        return "compact"
    meaning = "modified-julian" if "mjd" in header.casefold() else _fitting_count(values)
    if meaning == "unix-s" and values.min() > _YYMMDDHHMM and not unit and _other_layouts(numbers):
        return "compact"
    if meaning and unit in (None, _COUNTS[meaning].unit):
        count = _COUNTS[meaning]
        if not count.per_second and count.per_day == 1:
            return meaning if _are_days(header, numbers) else "plain"
        # A count that starts near zero is an elapsed time, however far it gets.
        is_present = _roughly(values, count) >= _PRESENT[0]
        return meaning if is_present.mean() > _MOST else "plain"
    if not unit and values.min() >= 1e9:
        _check_digits(numbers, 1)
    # Few digits are a date by chance too often, unless the header announces one.
    is_date = headers.names_date(header) and "stamp" not in header.casefold()
    is_long = values.min() >= (1e4 if is_date else 1e9)
    return "compact" if not unit and is_long and _other_layouts(numbers) else "plain"


def _steps_like_a_clock(numbers: Numbers) -> bool:
    """Whether ten digits end in hhmm, and so jump from 59 to 100, unlike a count."""
    values = numbers.values
    if values.min() < 1e8 or values.max() >= 1e10 or np.ptp(values // 100) == 0:
        return False
    if (values % 100 >= 60).any() or not (layouts := _other_layouts(numbers)):
        return False
    as_dates = max(_even_steps(_compact(numbers, layout)[0]) for layout in layouts)
    return as_dates > _even_steps(values) or np.unique(values % 100).size >= _TELLING_MINUTES


def _even_steps(times: np.ndarray) -> int:
    """How many steps have the most usual size."""
    return int(np.unique(np.diff(np.unique(times)), return_counts=True)[1].max(initial=0))


def _decimals(values: np.ndarray) -> int:
    """How many the values carry, whatever digits a workbook's floats print beyond them."""
    for decimals in range(_MOST_DECIMALS):
        if (np.abs(np.round(values, decimals) - values) <= 2 * np.spacing(np.abs(values))).all():
            return decimals
    return _MOST_DECIMALS


def _are_days(header: str, numbers: Numbers) -> bool:
    """Whether numbers in the range of a count of days are one, rather than elapsed time."""
    values = np.unique(numbers.values)
    steps, decimals = np.diff(values), _decimals(values)
    if values[0] < values[-1] / 2:
        return False
    names_days = any(word in header.casefold() for word in ("excel", "serial", "jd", "julian"))
    step = np.median(steps) if steps.size else 0
    if names_days or (
        headers.names_date(header) and step < 32 and "stamp" not in header.casefold()
    ):
        return True
    if decimals == 0 or step >= 0.5:
        return False
    if decimals < _FEWEST_DECIMALS - 1:
        # Even steps such as 0.1 are a logger's seconds. Rounding makes those of days uneven.
        if steps.size and np.ptp(steps) < 1e-6 and step > 0.02:
            return False
    elif step < _LONGEST_SURE_STEP or on_whole_seconds(values, MINUTE):
        return True
    if decimals > _FEWEST_DECIMALS and on_whole_seconds(values):
        return True
    rounded = " with too few decimals" if decimals < _FEWEST_DECIMALS else ""
    raise ValueError(
        f"{quoted(numbers.cells, 0)} may be an elapsed time, or a serial day{rounded}; give "
        f"--numeric-time plain or --numeric-time {_fitting_count(values)}"
    )


def _precision(days: np.ndarray) -> float:
    """In seconds: how far rounding may have moved a count of days."""
    return DAY * (10.0 ** -_decimals(days) / 2 + 2 * np.spacing(np.abs(days).max()))


def on_whole_seconds(days: np.ndarray, grid: float = 1) -> bool:
    seconds = days % 1 * DAY
    return bool(np.abs(seconds - grid * np.round(seconds / grid)).max() <= _precision(days))


def seconds_of_days(days: np.ndarray, cells: pandas.Series) -> np.ndarray:
    """The seconds since midnight, as round as the precision of the days allows."""
    seconds = days % 1 * DAY
    if _decimals(days) < _FEWEST_DECIMALS:
        # Quarters of an hour that come out exactly, such as 0.25 days, have lost nothing.
        is_inexact = np.abs(seconds - 900 * np.round(seconds / 900)) > _FINEST_GRID
        if is_inexact.any():
            raise ValueError(
                f"the serial day {quoted(cells, is_inexact.argmax())} has too few decimals, so "
                f"its seconds are rounded away; {_EXPORT_AGAIN}, or give --numeric-time plain"
            )
    grid = next((grid for grid in (1, 0.1, 0.01) if on_whole_seconds(days, grid)), _FINEST_GRID)
    return grid * np.round(seconds / grid)


def _check_digits(numbers: Numbers, per_second: float) -> None:
    """Refuses numbers such as 1.77366E+12, whose last digit is worth more than a second."""
    pattern = rf"\d([.,]\d{{0,{_ROUNDED_DIGITS - 1}}})?[eE]\+?\d+"
    is_short = numbers.cells.str.fullmatch(pattern).all()
    if is_short and numbers.values.max() / 10**_ROUNDED_DIGITS > per_second:
        raise ValueError(
            f"the time {quoted(numbers.cells, 0)} has had its last digits rounded away; "
            f"{_EXPORT_AGAIN}, or give --numeric-time plain if it is no date"
        )


def _whole_and_fraction(numbers: Numbers) -> tuple[np.ndarray, np.ndarray]:
    """Integers are read from their digits, of which a float keeps only 15."""
    values = np.where(np.abs(numbers.values) < 2.0**63, numbers.values, 0)
    whole = np.floor(values).astype(np.int64)
    fraction = values - whole
    is_long = values > 2.0**53
    if is_long.any():
        is_long &= numbers.cells.str.fullmatch("[0-9]+").to_numpy(bool)
        whole[is_long] = compute.cast(as_arrow(numbers.cells[is_long]), pyarrow.int64()).to_numpy()
    return whole, fraction


def _compact(numbers: Numbers, layout: str = "Ymd") -> tuple[np.ndarray, float]:
    """Reads a date and [hh[mm[ss[fff]]]], or gives NaN. The year Y has 4 digits, and y has 2."""
    whole, fraction = _whole_and_fraction(numbers)
    width = len(str(int(np.median(whole))))
    width += layout != "Ymd" and width % 2  # A number drops its leading zero.
    clock_width = width - (8 if "Y" in layout else 6)
    if clock_width not in (0, 2, 4, 6, 9):
        return np.full(len(whole), np.nan), 1
    date, clock = np.divmod(whole, 10**clock_width)
    clock = clock * 10 ** (9 - clock_width)
    hour, minute, milliseconds = clock // 10**7, clock // 10**5 % 100, clock % 10**5
    parts = {}
    for letter in reversed(layout):
        date, parts[letter.lower()] = np.divmod(date, 10**4 if letter == "Y" else 100)
    is_valid = (date == 0) & ((hour < 24) | (clock == 24 * 10**7))
    is_valid &= (minute < 60) & (milliseconds < 60_000) & ((fraction == 0) | (clock_width == 6))
    if "Y" in layout:
        is_valid &= (parts["y"] >= _COMPACT_YEARS[0]) & (parts["y"] <= _COMPACT_YEARS[1])
    days = days_since_1970(parts["y"], parts["m"], parts["d"])
    if fraction.any() and clock_width == 6:
        # A float of 14 digits has lost the milliseconds, which the text still has.
        decimals = numbers.cells.str.extract(r"^\d+[.,](\d+)$")[0]
        fraction = np.where(decimals.isna(), fraction, ("0." + decimals.fillna("0")).astype(float))
    seconds = DAY * days + HOUR * hour + MINUTE * minute + milliseconds / 1000 + fraction
    resolution = {0: DAY, 2: HOUR, 4: MINUTE}.get(clock_width, 1)
    return np.where(is_valid, seconds, np.nan), resolution


def _other_layouts(numbers: Numbers) -> list[str]:
    """Those besides "Ymd" in which all the numbers are dates. A whole year is no accident."""
    fits = lambda layout: np.isfinite(_compact(numbers, layout)[0]).all()
    return [*filter(fits, ("dmY", "mdY"))] or [*filter(fits, ("ymd", "dmy", "mdy"))]


def _compact_seconds(numbers: Numbers, order: str | None) -> tuple[np.ndarray, float]:
    _check_digits(numbers, 10)
    seconds, resolution = _compact(numbers)
    if np.isfinite(seconds).mean() > _MOST or not (layouts := _other_layouts(numbers)):
        return seconds, resolution
    chosen = [layout for layout in layouts if order in (None, layout.lower())]
    if len(chosen) != 1:
        raise ValueError(
            f"the digits {quoted(numbers.cells, 0)} may be a date in the order "
            f"{' or '.join(layouts).lower()}; give --date-order, or --numeric-time plain"
        )
    return _compact(numbers, chosen[0])


def _seconds(numbers: Numbers, meaning: str, order: str | None) -> tuple[np.ndarray, float]:
    """The seconds since 1970, and their resolution."""
    count = _COUNTS.get(meaning)
    if count is None:
        seconds, resolution = _compact_seconds(numbers, order)
        _check_range(seconds, _POSSIBLE, numbers, meaning)
        return seconds, resolution
    roughly = _roughly(numbers.values, count)
    is_present = _PRESENT[0] <= np.median(roughly)
    _check_range(roughly, (DAY if is_present else _POSSIBLE[0], _POSSIBLE[1]), numbers, meaning)
    _check_digits(numbers, count.per_second or count.per_day / DAY * MINUTE)
    if not count.per_second:
        days = numbers.values / count.per_day
        midnight = DAY * (np.floor(days) - count.at_1970 / count.per_day)
        seconds = midnight + seconds_of_days(days, numbers.cells)
        decimals = _decimals(days)
        return seconds, DAY / 10**decimals if decimals < _FEWEST_DECIMALS else 1
    whole, fraction = _whole_and_fraction(numbers)
    whole_seconds, rest = np.divmod(whole - int(count.at_1970), count.per_second)
    seconds = whole_seconds + np.round((rest + fraction) / count.per_second, 6)
    # A clock ticks in whole minutes or their parts. Rounding leaves steps such as 100 or 128 s.
    step = int(np.gcd.reduce(whole_seconds))
    steps = np.diff(np.unique(whole_seconds))
    if step == _SINGLE_PRECISION_STEP and len(steps) > 3 and np.ptp(steps):
        raise ValueError(
            f"times such as {quoted(numbers.cells, 0)} are rounded to {step} s, as in a number "
            "of single precision; export the log again, with whole times"
        )
    return seconds, step if step > DAY or (step % MINUTE and step > MINUTE) else 1


def _check_range(
    seconds: np.ndarray, limits: tuple[float, float], numbers: Numbers, meaning: str
) -> None:
    is_within = (seconds >= limits[0]) & (seconds < limits[1])
    if not is_within.all():
        raise ValueError(
            f"{quoted(numbers.cells, is_within.argmin())} is no likely date if read as "
            f"{meaning!r}; correct it, or say what the numbers mean with --numeric-time"
        )
