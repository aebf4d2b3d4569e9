"""A date, a clock and further parts, each in its own column, become one time."""

import re
from collections.abc import Callable

import numpy as np
import pandas
import pyarrow

from . import _headers as headers
from . import _numeric as numeric
from . import _zones as zones
from ._records import (
    DAY,
    HOUR,
    MINUTE,
    Stamps,
    TimeColumn,
    TimeOptions,
    add_note,
    as_arrow,
    as_cells,
    compute,
    distinct,
    quoted,
)
from ._roles import FLAGS, MIDNIGHT, NO_DAY
from ._utc import with_zones

# Each part's size in seconds, and the resolution of a time that lacks just that part.
_SUBDIVISIONS = {
    "hour": (HOUR, DAY),
    "minute": (MINUTE, HOUR),
    "second": (1, MINUTE),
    "millisecond": (1e-3, 1),
    "microsecond": (1e-6, 1),
    "nanosecond": (1e-9, 1),
}
_LARGEST_OFFSET = {HOUR: 14, MINUTE: 14 * 60, 1: 14 * HOUR}  # By the unit that it is given in.


def rewritten(
    cells: pandas.Series, rewrite: Callable[[pandas.Series], pandas.Series]
) -> pandas.Series:
    """Rewrites each distinct cell once."""
    codes, cells_once = distinct(cells)
    return as_cells(as_arrow(rewrite(cells_once)).take(codes), cells.index)


def joined(columns: list[pandas.Series], between: str = " ") -> pandas.Series:
    mark = pyarrow.scalar(between, pyarrow.large_string())
    texts = compute.binary_join_element_wise(*map(as_arrow, columns), mark)
    return as_cells(compute.utf8_trim(texts, f" {between}"), columns[0].index)


def bare_dates(cells: pandas.Series) -> pandas.Series:
    return rewritten(cells, lambda once: once.str.replace(MIDNIGHT, "", regex=True))


def bare_clocks(cells: pandas.Series) -> pandas.Series:
    return rewritten(cells, lambda once: once.str.replace(NO_DAY, "", regex=True))


def _as_text(seconds: np.ndarray, unit: str, start: int, lines: pandas.Index) -> pandas.Series:
    """ISO 8601 down to `unit`, from the character `start`. Blank for NaN."""
    dates = np.round(np.nan_to_num(seconds) * 1e6).astype(np.int64).astype("datetime64[us]")
    texts = np.datetime_as_string(dates.astype(f"datetime64[{unit}]")).tolist()
    return as_cells([text[start:] for text in texts], lines).where(np.isfinite(seconds), "")


def dates_of_numbers(stamps: Stamps, lines: pandas.Index) -> pandas.Series:
    codes, days = pandas.factorize(stamps.local, use_na_sentinel=False)
    texts = _as_text(days, "D", 0, pandas.RangeIndex(len(days)))
    return as_cells(as_arrow(texts).take(codes), lines)


def clocks_of_numbers(column: TimeColumn, options: TimeOptions, separator: str) -> pandas.Series:
    """Reads fractions of a day, hhmmss, hhmm, hh.mm, and hours or seconds since midnight."""

    def rewrite(cells: pandas.Series) -> pandas.Series:
        values = numeric.parse(cells, options.decimal, separator)
        is_number = np.isfinite(values)
        seconds = np.full(len(cells), np.nan)
        seconds[is_number] = _clock_seconds(column.header, cells[is_number], values[is_number])
        unit = "us" if np.nansum(seconds % 1) else "s"
        texts = _as_text(seconds, unit, len("1970-01-01T"), cells.index)
        return texts.mask(seconds == DAY, "24:00:00").where(is_number, cells)

    return rewritten(column.cells, rewrite)


def _clock_seconds(header: str, cells: pandas.Series, values: np.ndarray) -> np.ndarray:
    unit = {"ms": 0.001, "s": 1, "min": MINUTE, "h": HOUR}.get(headers.unit(header) or "")
    widths = cells.str.len()
    is_whole = not (values % 1).any()
    seconds = np.full(len(values), np.nan)
    if unit:
        seconds = unit * values
    elif cells.str.fullmatch(r"\d\d?\.[0-5]\d").all():
        seconds = _sexagesimal(np.round(values * 100) * 100)
    elif values.max() <= 1:
        seconds = DAY * np.floor(values) + numeric.seconds_of_days(values, cells)
    elif is_whole and widths.min() >= 8 and widths.max() == 9:
        seconds = _sexagesimal(values / 1000)
    elif values.max() > 2400 or (is_whole and widths.max() == 6):
        seconds = _sexagesimal(values)
    elif is_whole and widths.max() in (3, 4):
        seconds = _sexagesimal(values * 100)
    elif is_whole and values.max() <= 24 and headers.part(header) == "hour":
        seconds = HOUR * values
    is_clock = (seconds >= 0) & (seconds <= DAY)
    if not is_clock.all():
        raise ValueError(
            f"{header!r} stands beside a date, but {quoted(cells, is_clock.argmin())} is no time "
            "of day; name the column of the times with --column time=TAG"
        )
    return seconds


def _sexagesimal(digits: np.ndarray) -> np.ndarray:
    """The seconds of hhmmss, or NaN."""
    hour, minute, second = digits // 10_000, digits // 100 % 100, digits % 100
    return np.where((minute < 60) & (second < 60), HOUR * hour + MINUTE * minute + second, np.nan)


def date_with_clock(dates: pandas.Series, clocks: pandas.Series) -> pandas.Series:
    blank_rows = np.flatnonzero((clocks == "").to_numpy(bool))
    undated = dates.iloc[blank_rows]
    if (lacks_clock := undated.str.match(r"\d+[-./]\w+[-./]\d+$").to_numpy(bool)).any():
        raise ValueError(f"the date {quoted(undated, lacks_clock.argmax())} has no clock beside it")
    return joined([dates, clocks])


def whole_numbers(cells: pandas.Series) -> pandas.Series:
    """A workbook's 2.026e+03 becomes 2026."""

    def rewrite(once: pandas.Series) -> pandas.Series:
        is_float = lambda cell: re.fullmatch(r"-?\d+\.\d+(e[+-]\d+)?", cell)
        return as_cells(
            [f"{float(cell):g}" if is_float(cell) else cell for cell in once], once.index
        )

    return rewritten(cells, rewrite)


def dates_of_parts(parts: dict[str, TimeColumn]) -> pandas.Series | None:
    """Takes the year, month and day out of `parts`, if they are there."""
    for names in (("year", "month", "day"), ("year", "ordinal")):
        if set(names) <= parts.keys():
            columns = [whole_numbers(parts.pop(name).cells) for name in names]
            century = lambda once: once.str.replace(r"^(\d\d)$", r"20\1", regex=True)
            columns[0] = rewritten(columns[0], century)
            if "ordinal" in names:
                columns[1] = rewritten(
                    columns[1], lambda once: once.where(once == "", once.str.zfill(3))
                )
            return joined(columns, "-")
    return None


def with_subdivisions(
    stamps: Stamps, parts: dict[str, TimeColumn], options: TimeOptions, separator: str
) -> Stamps:
    """Adds the hours, ..., milliseconds that the stamps lack, and takes them out of `parts`."""
    for name, (size, lacking) in _SUBDIVISIONS.items():
        is_whole = not np.nansum(stamps.local % lacking)
        if name not in parts or not is_whole or (size >= 1 and stamps.resolution != lacking):
            continue
        cells = parts.pop(name).cells
        codes, cells_once = distinct(cells)
        values = numeric.parse(cells_once, options.decimal, separator)[codes]
        if size < 1:
            values[(cells == "").to_numpy(bool)] = 0
        is_wrong = stamps.has_time & ~((values >= 0) & (values * size <= lacking))
        if is_wrong.any():
            raise ValueError(f"{quoted(cells, is_wrong.argmax())} is no {name} of a time")
        if name == "hour" and "half" in parts:
            is_afternoon = parts.pop("half").cells.str.contains("[pP下後후]").to_numpy(bool)
            values = values % 12 + 12 * is_afternoon
        stamps = stamps._replace(local=stamps.local + size * values, resolution=size)
    return stamps


def gives_zone(column: TimeColumn, options: TimeOptions) -> bool:
    """Under a mere "Zone", CAT or WEST may as well be an area of the plant."""
    if headers.names_time_zone(column.header):
        return True
    _, cells = distinct(column.cells)
    is_rare = [cell.isalpha() and not zones.WELL_KNOWN.fullmatch(cell) for cell in cells]
    if any(is_rare) and options.timezone is None:
        raise ValueError(
            f"{quoted(cells, is_rare.index(True))} under {column.header!r} may or may not be a "
            "time zone; give the zone of the times with --timezone, or leave the column out with "
            "--ignore-column"
        )
    return not any(is_rare)


def with_zone_column(
    stamps: Stamps, column: TimeColumn, options: TimeOptions, notes: list[str]
) -> Stamps:
    rows = np.flatnonzero(stamps.has_time)
    row_codes, cells = distinct(whole_numbers(column.cells.iloc[rows]))
    names = cells.tolist()
    is_count = lambda name: re.fullmatch(r"[+-]?(0|[1-9]\d*)([.,]\d+)?", name)
    is_hhmm = all(re.fullmatch(r"[+-]\d\d[03]0", name) for name in names if name)
    if all(map(is_count, filter(None, names))) and not is_hhmm:
        names = _offsets_of_numbers(column.header, names)
    places = {name: at for at, name in enumerate(dict.fromkeys(filter(None, names)))}
    codes = np.full(len(stamps.local), -1)
    codes[rows] = np.array([places.get(name, -1) for name in names])[row_codes]
    add_note(notes, f"The zone of the times was taken from {column.header!r}.")
    return with_zones(stamps, codes, list(places), options.timezone, notes)


def _offsets_of_numbers(header: str, names: list[str]) -> list[str]:
    values = np.array([float(name.replace(",", ".") or "nan") for name in names])
    largest = np.nanmax(np.abs(values), initial=0)
    unit = next((unit for unit, limit in _LARGEST_OFFSET.items() if largest <= limit), 1)
    # Windows' bias, and JavaScript's offset in minutes, count from local time to UTC.
    sign = -1 if "bias" in header.casefold() else 1
    if largest and unit == MINUTE and "timezoneoffset" in re.sub(r"[\W_]", "", header.casefold()):
        raise ValueError(
            f"the minutes in {header!r} count ahead of UTC for some makers and behind it for "
            "others; call the column 'UTC offset' or 'bias', or remove it and give --timezone"
        )
    return ["" if np.isnan(value) else zones.shown_offset(sign * unit * value) for value in values]


def with_summer_flags(stamps: Stamps, column: TimeColumn) -> Stamps:
    codes, cells = distinct(whole_numbers(column.cells))
    flags = [FLAGS.get(cell.casefold(), None if cell else False) for cell in cells]
    is_unknown = np.array([flag is None for flag in flags])[codes] & stamps.has_time
    if is_unknown.any():
        where = quoted(column.cells, is_unknown.argmax())
        raise ValueError(f"the daylight-saving flag {where} is neither true nor false")
    return stamps._replace(is_summer=np.array(flags, bool)[codes])
