"""Times written as text. The cells of one shape are read together, as a matrix of digits."""

import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas
import pyarrow

from . import _calendar as calendar
from . import _words as words
from . import _zones as zones
from ._records import (
    DAY,
    HOUR,
    MINUTE,
    Stamps,
    TimeOptions,
    add_note,
    as_arrow,
    as_cells,
    compute,
    distinct,
    quoted,
)
from ._shapes import Digits, NotUnderstood, Shape, normalized, read_words, take_apart
from ._utc import with_zones
from ._words import HALF, MONTH, WEEKDAY

NO_TIMES = "the times must be numbers, or dates with a time of day"
_ZERO = ord("0")
_NO_YEAR = 9999
_MOST_DIGITS = 15  # Of a fraction. Further ones are beyond a float.
_LONGEST_CELL = 200
# Other cells, such as "Average", "1/s" and "14 rows", hold no time and are not meant to.
_LOOKS_LIKE_A_TIME = re.compile(r"0[:./-]+0|0[^0]+0+[^0]+0|0000|^[0 ]+$|0[^0]{3,5}00")
# A pattern such as yy/mm/dd, the T of ISO 8601, or a script of East Asia.
_SIGN_OF_YEAR_FIRST = re.compile(
    r"(?i:\b(yy|jj|aa)\W?mm)|\dT\d|[\u3040-\u30ff\u4e00-\u9fff\uac00-\ud7af]"
)
_YEAR_FIRST_LANGUAGES = "ja", "zh", "ko", "hu", "lt", "sv"


class _Group(NamedTuple):
    """The distinct cells of one shape."""

    rows: np.ndarray
    digits: np.ndarray  # A row for each cell.
    shape: Shape

    def number(self, field: str | Digits) -> np.ndarray:
        places = self.shape.fields.get(field, range(0)) if isinstance(field, str) else field
        number = np.zeros(len(self.rows), np.int64)
        for place in places[:_MOST_DIGITS]:
            number = 10 * number + self.digits[:, place]
        return number

    def year(self, field: str | Digits = "year") -> np.ndarray:
        """The null date 0001-01-01 must not pass for one with a year of two digits."""
        places = self.shape.fields[field] if isinstance(field, str) else field
        year = self.number(places)
        return year if len(places) == 2 else np.where(year < 100, _NO_YEAR, year)


def read_text(
    cells: pandas.Series, options: TimeOptions, notes: list[str], header: str = ""
) -> Stamps:
    codes, cells_once = distinct(cells)
    groups = list(_groups(cells_once))
    if not groups:
        raise ValueError(f"{NO_TIMES}, but the column has {quoted(cells, len(cells) - 1)}")
    said = _settle_language(groups, cells_once, options.timezone)
    size = len(cells_once)
    clock, zone_codes = np.full(size, np.nan), np.full(size, -1)
    zone_names: dict[str, int] = {}
    days = {order: np.full(size, np.nan) for order in calendar.ORDERS}
    counts_milliseconds = _counts_milliseconds(groups)
    for group, named in zip(groups, said, strict=True):
        for order, values in _days(group, named, cells_once, notes).items():
            days[order][group.rows] = values
        clock[group.rows] = _clock(group, named, counts_milliseconds, cells_once)
        zone_codes[group.rows] = _zone_codes(group, zone_names, cells_once)

    has_time = np.isfinite(clock)
    dates = calendar.Dates(
        {order: values[has_time] for order, values in days.items()},
        *_custom(groups[0], said[0], cells_once),
        _may_be_year_first(header, groups[0], cells_once, options.timezone),
    )
    local = clock.copy()
    local[has_time] += DAY * calendar.settle_order(
        dates, clock[has_time], cells_once[has_time], options.date_order, notes
    )
    stamps = Stamps(local, np.full(size, np.nan), cells_once.index.to_numpy())
    stamps = with_zones(stamps, zone_codes, list(zone_names), options.timezone, notes)
    resolution = min(_resolution(group.shape) for group in groups)
    if not clock[has_time].any():
        resolution = DAY
    return stamps.take(codes)._replace(lines=cells.index.to_numpy(), resolution=resolution)


def _with_ascii_digits(texts: pyarrow.Array) -> pyarrow.Array:
    if compute.all(compute.string_is_ascii(texts)).as_py():
        return texts
    while len(foreign := texts.filter(compute.match_substring_regex(texts, r"[^\P{Nd}0-9]"))):
        digits = [sign for sign in foreign[0].as_py() if sign.isdecimal() and not sign.isascii()]
        if not digits:
            break
        zero = ord(digits[0]) - unicodedata.decimal(digits[0])
        for value in range(10):
            texts = compute.replace_substring(texts, chr(zero + value), str(value))
    return texts


def _groups(cells: pandas.Series) -> Iterator[_Group]:
    """Those that hold times."""
    texts = _with_ascii_digits(as_arrow(cells))
    _, offsets, content = texts.buffers()
    starts = np.frombuffer(offsets, np.int64)[texts.offset :][: len(texts)]
    letters = np.frombuffer(content or b"", np.uint8)
    zeroed = np.where(letters - np.uint8(_ZERO) < 10, np.uint8(_ZERO), letters)
    buffers = [None, offsets, pyarrow.py_buffer(zeroed)]
    shaped = pyarrow.Array.from_buffers(texts.type, len(texts), buffers, offset=texts.offset)
    codes, shapes_once = distinct(as_cells(shaped, cells.index))
    shapes = shapes_once.tolist()
    members = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    for at in _shapes_of_times(shapes, members):
        rows = members[at]
        try:
            shape = take_apart(shapes[at][: _LONGEST_CELL + 1])
            if len(shapes[at]) > _LONGEST_CELL:
                raise NotUnderstood("is in no known form")
        except NotUnderstood as error:
            raise ValueError(f"the time {quoted(cells, rows[0])} {error}") from None
        places = np.flatnonzero(np.frombuffer(shapes[at].encode(), np.uint8) == _ZERO)
        first_letters = starts[rows]
        digits = np.array([letters[first_letters + place] for place in places]).T - _ZERO
        yield _Group(rows, digits, shape)


def _shapes_of_times(shapes: list[str], members: list[np.ndarray]) -> list[int]:
    """Leaves out remarks above and below the times, such as "Printed 2026-03-16"."""
    plain = [normalized(shape) for shape in shapes]
    timely = [
        at
        for at, shape in enumerate(plain)
        if _LOOKS_LIKE_A_TIME.search(shape) and not shape.startswith("# ")
    ]
    numeric = [at for at in timely if plain[at][0] == "0"]
    if 2 * sum(len(members[at]) for at in numeric) <= sum(len(members[at]) for at in timely):
        return timely
    first = min(members[at][0] for at in numeric)
    last = max(members[at][-1] for at in numeric)

    def is_remark(at: int) -> bool:
        is_among_times = ((members[at] > first) & (members[at] < last)).any()
        word = re.match(r"[^\W\d]{3,}", plain[at])
        return bool(word and words.key(word[0]) not in words.english() and not is_among_times)

    return [at for at in timely if not is_remark(at)]


def _settle_language(
    groups: list[_Group], cells: pandas.Series, timezone: str | None
) -> list[dict[str, int]]:
    """What the words of each group say, in a language that has all the words of the column."""

    def read_in(vocabulary: words.Vocabulary) -> list[dict[str, int]]:
        """As far as the language goes."""
        said = []
        for group in groups:
            if (named := read_words(group.shape, vocabulary)) is None:
                break
            said.append(named)
        return said

    if len(said := read_in(words.english())) == len(groups):
        return said
    readings = {language: read_in(words.vocabulary(language)) for language in words.languages()}
    furthest = max(map(len, readings.values()))
    if furthest < len(groups):
        raise ValueError(
            f"the time {quoted(cells, groups[furthest].rows[0])} has words that are not "
            "understood; if the times are in another column, name it with --column time=TAG"
        )
    readings = {language: said for language, said in readings.items() if len(said) == furthest}
    fitting = {
        language: said
        for language, said in readings.items()
        if all(map(_gives_dates, groups, said))
    }
    readings = fitting or readings
    local = _languages_in(timezone)
    candidates = [said for language, said in readings.items() if language in local]
    candidates = candidates or list(readings.values())
    for at, group in enumerate(groups):
        if 1 in group.shape.sides:  # After a clock, a half of the day is likelier than a weekday.
            candidates = [said for said in candidates if HALF in said[at]] or candidates
        if len({(said[at].get(MONTH), said[at].get(HALF)) for said in candidates}) > 1:
            raise ValueError(
                f"the words of {quoted(cells, group.rows[0])} mean different times in different "
                f"languages ({', '.join(readings)}); name the country's zone with --timezone"
            )
    return candidates[0]


def _languages_in(timezone: str | None) -> set[str]:
    import babel.core

    territory = babel.core.get_global("zone_territories").get(timezone or "")
    return words.languages_of(territory) if territory else set()


def _gives_dates(group: _Group, named: dict[str, int]) -> bool:
    days = _days_by_order(group, named)
    return any(np.isfinite(values).all() for values in days.values())


def _days(
    group: _Group, named: dict[str, int], cells: pandas.Series, notes: list[str]
) -> dict[str, np.ndarray]:
    shape = group.shape
    if not (days := _days_by_order(group, named)):
        where = quoted(cells, group.rows[0])
        count = len(shape.numbers) + (MONTH in named)
        if count == 0:
            raise ValueError(
                f"{NO_TIMES}, but {where} has no date; the date is missing, so export the log "
                "with it, in the same column or in one of its own"
            )
        if count == 2 and "year" not in shape.fields and max(map(len, shape.numbers)) <= 2:
            raise ValueError(f"the date {where} has no year; export the log with whole dates")
        raise ValueError(f"{NO_TIMES}, but {where} is in no known form; see --column time=TAG")
    years = [
        field for field in [*shape.numbers, shape.fields.get("year", range(0))] if len(field) == 4
    ]
    if years and calendar.is_buddhist(group.number(years[0])).any():
        add_note(notes, "The years were read as those of the Buddhist era.")
    return days


def _ends_in_year(group: _Group) -> bool:
    """Whether the date is eight digits such as 16032026, whose "20" can be no month."""
    if not group.shape.has_basic_date or group.shape.numbers:
        return False
    return bool(np.isin(group.number("month"), (19, 20)).all())


def _days_by_order(group: _Group, named: dict[str, int]) -> dict[str, np.ndarray]:
    """Empty if the shape has no whole date."""
    fields, numbers, number = group.shape.fields, group.shape.numbers, group.number
    if _ends_in_year(group):
        digits = range(fields["year"].start, fields["day"].stop)
        fields, numbers = {}, [digits[:2], digits[2:4], digits[4:]]
    if "epoch" in fields or "year" in fields:
        if numbers or MONTH in named:
            return {}
        days = dict.fromkeys(calendar.ORDERS, _days_of_fields(group))
    else:
        widths = [len(field) for field in numbers]
        if len(numbers) != (2 if MONTH in named else 3) or not set(widths) <= {1, 2, 4}:
            return {}
        days = {}
        for order in calendar.ORDERS:
            # A year of four digits shows its own place, whatever the order is said to be.
            actual = "ymd" if widths[0] == 4 else order
            if MONTH in named:
                actual = ("dmy" if widths[-1] == 4 else actual).replace("m", "")
            places = dict(zip(actual, numbers, strict=True))
            month = named.get(MONTH) or number(places["m"])
            days[order] = calendar.days_since_1970(
                group.year(places["y"]), month, number(places["d"])
            )
    if WEEKDAY in named:
        for order, values in days.items():
            days[order] = np.where(calendar.weekdays(values) == named[WEEKDAY], values, np.nan)
    return days


def _days_of_fields(group: _Group) -> np.ndarray:
    fields, number = group.shape.fields, group.number
    if "epoch" in fields:
        return (number("epoch") // (1000 * DAY)).astype(float)
    if "week" in fields:
        return calendar.days_of_week_date(group.year(), number("week"), number("weekday"))
    if "ordinal" in fields:
        return calendar.days_of_ordinal_date(group.year(), number("ordinal"))
    return calendar.days_since_1970(group.year(), number("month"), number("day"))


def _custom(group: _Group, named: dict[str, int], cells: pandas.Series) -> tuple[str | None, str]:
    if MONTH in named:
        return "dmy", "as is the custom with months' names"
    text = cells.iloc[int(group.rows[0])]
    if re.search(r"\d\. ?\d\d?\. ?\d", text) and not re.search(r"\d[/-]\d+[/-]\d", text):
        return "dmy", "as is the custom with dots"
    return None, ""


def _may_be_year_first(
    header: str, group: _Group, cells: pandas.Series, timezone: str | None
) -> bool:
    """Dates such as 14/03/24 end in the year, unless there is a sign that they do not."""
    first_row = int(group.rows[0])
    if not re.search(r"\d[/-]\d+[/-]\d", cells.iloc[first_row]):
        return True
    texts = [header, *cells.iloc[: first_row + 1]]  # A row of units may give the pattern.
    languages = {language.partition("_")[0] for language in _languages_in(timezone)}
    is_customary = not languages.isdisjoint(_YEAR_FIRST_LANGUAGES)
    return is_customary or any(map(_SIGN_OF_YEAR_FIRST.search, texts))


def _counts_milliseconds(groups: list[_Group]) -> bool:
    """Whether 12:30:00:5 is 5 ms past, as it is if other cells have 12:30:00:250."""
    shapes = [group.shape for group in groups if "colon" in group.shape.fields]
    return max((len(shape.fields["fraction"]) for shape in shapes), default=0) == 3


def _clock(
    group: _Group, named: dict[str, int], counts_milliseconds: bool, cells: pandas.Series
) -> np.ndarray:
    """The seconds since midnight."""
    fields = group.shape.fields
    if "epoch" in fields:
        return group.number("epoch") % (1000 * DAY) / 1000
    hour, minute, second = map(group.number, ("hour", "minute", "second"))
    decimals = min(len(fields.get("fraction", ())), _MOST_DIGITS)
    if counts_milliseconds and "colon" in fields:
        decimals = 3
    fraction = group.number("fraction") / 10**decimals + group.number("microsecond") / 1e6
    is_valid = (minute < 60) & (second <= 60)  # The 61st is a leap second.
    if HALF in named:
        is_valid &= hour <= (23 if named[HALF] else 12)
        hour = hour % 12 + named[HALF]
    clock = HOUR * hour + MINUTE * minute + second + fraction
    is_valid &= (hour < 24) | (clock == DAY)
    if not is_valid.all():
        raise ValueError(f"{quoted(cells, group.rows[np.argmin(is_valid)])} has no valid clock")
    return clock


def _zone_codes(group: _Group, names: dict[str, int], cells: pandas.Series) -> np.ndarray | int:
    """Each cell's place in `names`, to which new zones are added. It is -1 for none."""
    fields, template = group.shape.fields, group.shape.zone
    if "ahead" in fields:
        offsets = group.number("ahead") - DAY * ("behind" in fields)
        values, codes = np.unique(offsets, return_inverse=True)
        found = [zones.shown_offset(value) for value in values]
    elif template:
        values, codes = np.unique(group.number("zone"), return_inverse=True)
        width = len(fields.get("zone", ()))
        found = [template.replace("0", "{}").format(*f"{value:0{width}}") for value in values]
    else:
        return -1
    # A region has two offsets. With more, "08:00-09:00" is an interval.
    if len(found) > 2 and template == "-00:00" and "second" not in fields:
        raise ValueError(f"{quoted(cells, group.rows[0])} is an interval; give its start or end")
    return np.array([names.setdefault(name, len(names)) for name in found])[codes]


def _resolution(shape: Shape) -> float:
    if {"epoch", "microsecond", "fraction"} & shape.fields.keys():
        return 0.001
    units = {"second": 1, "minute": MINUTE, "hour": HOUR}
    return next((unit for field, unit in units.items() if field in shape.fields), DAY)
