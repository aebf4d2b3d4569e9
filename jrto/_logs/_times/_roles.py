"""Which columns hold times, judged by their headers and a few of their cells."""

import collections
import functools
import re
from collections.abc import Sequence

import numpy as np
import pandas

from . import _headers as headers
from . import _numeric as numeric
from . import _words as words
from . import _zones as zones
from ._records import Role, as_cells
from ._shapes import NotUnderstood, normalized, read_words, take_apart

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+|\d{1,3}([., ']\d{3})+([.,]\d*)?)([eE][+-]?\d+)?")
_THREE_PAIRS = re.compile(r"(\d\d?)[.-](\d\d)[.-](\d\d)([.,]\d+)?")  # A date, or a clock.
# Spreadsheets and databases put a bare clock on their first day.
NO_DAY = r"^(1899-12-3[01]|190[04]-01-01|1900-01-00|1970-01-01|12/30/1899|30[./]12[./]1899)[ T]"
MIDNIGHT = r"[ T](0?0:00(:00([.,]0+)?)?|12:00(:00)? AM)$"
_PART_RANGES = {
    "year": (0, 2700),
    "month": (1, 12),
    "day": (1, 31),
    "ordinal": (1, 366),
    "hour": (0, 24),
    "minute": (0, 59),
    "second": (0, 60),
    "millisecond": (0, 999),
    "microsecond": (0, 10**6 - 1),
    "nanosecond": (0, 10**9 - 1),
}
# In lower case. A true flag means summer time.
FLAGS = dict.fromkeys(("1", "-1", "true", "t", "yes", "y", "on", "dst", "s", "ja", "wahr"), True)
FLAGS |= dict.fromkeys(("0", "false", "f", "no", "n", "off", "std", "w", "nein", "falsch"), False)
_SMALLEST_SURE_NUMBER = 1e11  # No signal is so large, rises steadily, and fits an epoch.


def time_role(header: str, sample: Sequence[str]) -> Role | None:
    """What a column tells of the time. None if it is no time."""
    cells = [cell for cell in sample if cell]
    if part_of_time(header, cells):
        return Role.PART
    cells = [cell for cell in cells if re.search(r"\d", cell)]
    if not cells:
        return None
    if 2 * len(pairs := [*filter(None, map(_THREE_PAIRS.fullmatch, cells))]) > len(cells):
        return _role_of_pairs(header, pairs)
    roles = collections.Counter(_role_of_shape(re.sub(r"\d", "0", cell)) for cell in cells)
    role = roles.most_common(1)[0][0]
    if role is Role.NUMBER:
        return role if _are_times(header, [*filter(_NUMBER.fullmatch, cells)]) else None
    if role is Role.STAMP and all(re.search(NO_DAY, cell) for cell in cells):
        role = Role.CLOCK
    if role is Role.DATE and roles[Role.STAMP]:
        return Role.STAMP  # Some programs leave out the clock at midnight.
    return None if role is Role.CLOCK and headers.is_duration(header) else role


def is_numeric(sample: Sequence[str]) -> bool:
    cells = [normalized(cell) for cell in sample if re.search(r"\d", cell)]
    return 2 * sum(bool(_NUMBER.fullmatch(cell)) for cell in cells) > len(cells)


def _role_of_pairs(header: str, pairs: list[re.Match[str]]) -> Role:
    first, middle, last = np.array([found.group(1, 2, 3) for found in pairs], int).T
    may_be_clock = first.max() <= 24 and middle.max() < 60 and last.max() < 60
    may_be_date = first.min() >= 1 and middle.min() >= 1 and min(first.max(), middle.max()) <= 12
    if not may_be_clock or not may_be_date or pairs[0][4]:
        return Role.CLOCK if may_be_clock else Role.DATE
    # From row to row, a clock's last pair changes or is 00. That of a date is mostly its year.
    ticks = np.ptp(last) > 1 or last.max() == 0
    return Role.CLOCK if ticks and not headers.names_date(header) else Role.DATE


@functools.lru_cache(maxsize=4096)
def _role_of_shape(text: str) -> Role | None:
    if _NUMBER.fullmatch(text):
        return Role.NUMBER
    if text.count("0") < 3 or len(text) > 200:
        return None
    try:
        shape = take_apart(re.sub("^L?(TOD|TIME_OF_DAY)#", "", text))
    except NotUnderstood:
        # It is a time all the same, so that the refusal can say what is wrong with it.
        if re.search(r"0[-./]0+[-./]0+.*0:00", text):
            return Role.STAMP
        return Role.CLOCK if re.fullmatch(r"00?:00[.,]0+", text) else None
    fields, widths = shape.fields, [len(number) for number in shape.numbers]
    if "epoch" in fields or ("hour" in fields and ("year" in fields or len(widths) >= 2)):
        return Role.STAMP
    if "hour" in fields:
        return Role.STAMP if widths and shape.phrases else None if widths else Role.CLOCK
    if "ordinal" in fields or not set(widths) <= {1, 2, 4}:
        return None
    is_whole = len(widths) == 3 or ("year" in fields and not widths)
    if not shape.phrases:
        return Role.DATE if is_whole and max(widths, default=2) > 1 else None
    # Words must be looked up, or "FC10.PV01" and "1.25 bar" would pass for dates.
    if not is_whole and (len(widths) != 2 or re.search("0[.,]0", text)):
        return None
    vocabularies = map(words.vocabulary, words.languages())
    said = read_words(shape, words.english())
    readings = [said] if said else (read_words(shape, known) for known in vocabularies)
    is_date = any(said is not None and (is_whole or words.MONTH in said) for said in readings)
    return Role.DATE if is_date else None


def _floats(cells: Sequence[str]) -> np.ndarray:
    try:
        return np.array([cell.replace(",", ".") for cell in cells], float)
    except ValueError:
        return np.array([])


def _are_times(header: str, cells: list[str]) -> bool:
    """The less the header says, the more the numbers must."""
    if headers.names_only_time(header):
        return True
    values = _floats(cells)
    if not values.size or values.min() < 1e4:
        return False
    steps = np.diff(values)
    is_named = headers.names_time(header)
    # In a file with a row for each value, the times start again with each tag.
    is_steady = min((steps > 0).sum(), (steps < 0).sum()) <= len(steps) / 4
    if not is_steady or not (is_named or steps.any()):
        return False
    numbers = numeric.Numbers(as_cells(cells, pandas.RangeIndex(len(cells))), values)
    try:
        meaning = numeric.infer_meaning(header, numbers)
    except ValueError:
        return not header or (is_named and values.min() >= _SMALLEST_SURE_NUMBER)
    if meaning == "plain":
        return False
    if is_named or not header or values.min() >= _SMALLEST_SURE_NUMBER:
        return True
    # A signal does not keep to whole minutes, if its numbers are taken for days.
    is_fine = max(map(len, cells)) > 10 and (values * 1000 % 1 > 1e-3).any() and len(set(cells)) > 3
    return bool(meaning in ("excel", "matlab") and is_fine and numeric.on_whole_seconds(values, 30))


def part_of_time(header: str, sample: Sequence[str]) -> str | None:
    """Which part of a time a column holds, such as "year" or "zone"."""
    cells = {cell for cell in sample if cell}
    if not cells:
        return None
    if all(re.fullmatch(r"(?i)[ap]\.? ?m\.?|[上下]午|午[前後]|오[전후]", cell) for cell in cells):
        return "half"
    part = headers.part(header)
    values = _floats([cell for cell in cells if re.search(r"\d", cell)])
    if part == "summer":
        return part if all(cell.casefold() in FLAGS for cell in cells) or values.size else None
    if part == "zone":
        return (
            part
            if headers.names_time_zone(header)
            or (not values.size and all(map(zones.is_zone, cells)))
            or all(re.fullmatch(r"[+-]\d\d:?\d\d", cell) for cell in cells)
            else None
        )
    if part == "month" and not any(re.search(r"\d", cell) for cell in cells):
        return part
    if part and values.size:
        lowest, highest = _PART_RANGES[part]
        is_whole = part == "second" or not (values % 1).any()
        return part if is_whole and lowest <= values.min() and values.max() <= highest else None
    is_zone = lambda cell: re.fullmatch(r"UTC|GMT|[A-Z]{2,3}[TZ]|\w+/\w+|[+-]\d\d:\d\d", cell)
    return (
        "zone"
        if not header and all(is_zone(cell) and zones.is_zone(cell) for cell in cells)
        else None
    )
