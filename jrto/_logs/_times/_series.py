"""The time columns of one series of rows become one time for each row.

The columns are first joined into complete times. If there are several, they must agree, and the
one that says most is used.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas

from . import _headers as headers
from . import _joining as joining
from . import _zones as zones
from ._calendar import ORDERS
from ._numeric import read_numbers
from ._records import (
    DAY,
    HOUR,
    NUMERIC_TIMES,
    Role,
    Stamps,
    TimeColumn,
    TimeOptions,
    add_note,
    as_cells,
)
from ._roles import is_numeric, part_of_time, time_role
from ._text import read_text
from ._utc import both_offsets

_SAMPLED_ROWS = 100  # From the start, and as many again from all over the column.
_MOST_OFFSETS = 2  # Between a local time and UTC: that of the winter, and that of the summer.
_LARGEST_OFFSET = 14 * HOUR
_ROUNDING = 1e-6  # Of seconds since 1970 in a float.
_DATE_OF_PARTS = "year, month and day"  # In place of a header.


class _Time(NamedTuple):
    """A complete time, and the columns that it was joined from."""

    stamps: Stamps
    columns: list[TimeColumn]

    @property
    def name(self) -> str:
        return " with ".join(repr(column.header) for column in self.columns)

    @property
    def is_chosen(self) -> bool:
        return any(column.is_chosen for column in self.columns)

    @property
    def is_plainly_named(self) -> bool:
        return all(headers.names_only_time(column.header) for column in self.columns)

    @property
    def is_zoned(self) -> bool:
        return self.stamps.zone is not None or bool(np.isfinite(self.stamps.offset).any())


class _Context(NamedTuple):
    options: TimeOptions
    separator: str
    notes: list[str]


def read_stamps(
    columns: Sequence[TimeColumn], options: TimeOptions, separator: str, notes: list[str]
) -> Stamps:
    """Joins the columns, of which the first is the user's choice or the likeliest."""
    _check(options)
    context = _Context(options, separator, notes)
    parts: dict[str, TimeColumn] = {}
    wholes = []
    for column in columns:
        if len(columns) > 1 and (part := part_of_time(column.header, _sample(column))):
            if parts.setdefault(part, column) is not column:
                _note_ignored(repr(column.header), "it repeats a part of the time", notes)
        else:
            wholes.append(column)
    all_parts = list(parts.values())
    if (dates := joining.dates_of_parts(parts)) is not None:
        wholes.append(TimeColumn(_DATE_OF_PARTS, dates))
    if not wholes:
        wholes, parts, all_parts = [columns[0]], {}, []

    times = list(_complete_times(wholes, parts, context))
    times.sort(key=lambda time: _rank(time, wholes))
    main = _main_time(times)
    best = main._replace(stamps=_with_parts(main, parts, context))
    numbers = best.stamps.numbers
    for other in times:
        if other is not main:
            best = _reconciled(best, other, notes)
    for column in parts.values():
        _note_ignored(repr(column.header), "the time does not need it", notes)
    unused = {_DATE_OF_PARTS, *(column.header for column in parts.values())}
    used = [repr(each.header) for each in (*best.columns, *all_parts) if each.header not in unused]
    if len(used) > 1:
        add_note(notes, f"The times were joined from {', '.join(used)}.")
    return best.stamps._replace(numbers=numbers)


def _check(options: TimeOptions) -> None:
    for option, value, allowed in (
        ("--date-order", options.date_order, ORDERS),
        ("--numeric-time", options.numeric_time, NUMERIC_TIMES),
    ):
        if value not in (None, *allowed):
            raise ValueError(f"{option} must be one of {', '.join(allowed)}, got {value!r}")
    zones.chosen_zone(options.timezone)


def _sample(column: TimeColumn) -> list[str]:
    cells = column.cells
    spread = cells.iloc[_SAMPLED_ROWS :: max(1, len(cells) // _SAMPLED_ROWS)]
    sample = [*cells.iloc[:_SAMPLED_ROWS], *spread]
    return sample if any(sample) else list(cells[cells != ""].iloc[:_SAMPLED_ROWS])


def _note_ignored(name: str, why: str, notes: list[str]) -> None:
    add_note(notes, f"Ignored {name} as a time, since {why}.")


def _rank(time: _Time, columns: list[TimeColumn]) -> tuple[bool, bool, int]:
    """The user's choice comes first. A bare date yields to a time that has a clock."""
    is_own = [any(column is own for own in time.columns) for column in columns]
    is_date = time.stamps.resolution == DAY and len(time.columns) == 1
    return is_date, not time.is_chosen, is_own.index(True)


def _main_time(times: list[_Time]) -> _Time:
    """The likeliest, unless it is one such as "Batch start" and differs from a "timestamp"."""
    first = times[0]
    if first.is_chosen or first.is_plainly_named or not first.stamps.is_dated:
        return first
    named = [time for time in times if time.is_plainly_named and time.stamps.is_dated]
    return named[0] if named and _disagreement(named[0], first).any() else first


def _complete_times(
    columns: list[TimeColumn], parts: dict[str, TimeColumn], context: _Context
) -> Iterator[_Time]:
    dates, clocks, stamps, numbers = _by_role(columns, context)
    # Beside a bare date, small numbers are its clock, unless they were chosen as the time.
    for time in numbers:
        (column,) = time.columns
        if time.stamps.is_dated or not dates or clocks or stamps:
            yield time
            continue
        try:
            cells = joining.clocks_of_numbers(column, context.options, context.separator)
            clocks.append((column, cells))
        except ValueError:
            if not column.is_chosen and context.options.numeric_time != "plain":
                raise
            yield time
    half = [parts.pop("half").cells] if "half" in parts and (clocks or stamps) else []
    complete = [
        _read([column], joining.joined([column.cells, *half]) if half else column.cells, context)
        for column in stamps
    ]
    for (date, days), (clock, cells) in zip(dates, clocks, strict=False):
        text = joining.date_with_clock(days, joining.joined([cells, *half]) if half else cells)
        complete.append(_read([date, clock], text, context))
    yield from complete
    complete += [time for time in numbers if time.stamps.is_dated]
    for column, cells in clocks[len(dates) :]:
        yield (
            _clock_near(complete[0], column, cells, context)
            if complete
            else _read([column], cells, context)
        )
    for column, cells in dates[len(clocks) :]:
        if complete and not column.is_chosen:
            _check_date(complete[0], column, cells, context)
        else:
            yield _read([column], cells, context)


_Texts = list[tuple[TimeColumn, pandas.Series]]


def _by_role(
    columns: list[TimeColumn], context: _Context
) -> tuple[_Texts, _Texts, list[TimeColumn], list[_Time]]:
    """The bare dates, the bare clocks, the texts that have both, and the numbers."""
    options, separator, notes = context
    dates, clocks, stamps, numbers = [], [], [], []
    for column in columns:
        sample = _sample(column)
        role = time_role(column.header, sample)
        if is_numeric(sample):
            # The option speaks of the main time. With a clock beside it, that is the date.
            own_options = options if column is columns[0] else options._replace(numeric_time=None)
            own_notes = notes if len(columns) == 1 else []
            read = read_numbers(column.header, column.cells, own_options, separator, own_notes)
            if read.is_dated and own_notes is not notes:
                add_note(notes, own_notes[0])
            if len(columns) > 1 and read.is_dated and not np.nansum(read.local % DAY):
                dates.append((column, joining.dates_of_numbers(read, column.cells.index)))
            else:
                numbers.append(_Time(_with_header_zone(read, [column], context), [column]))
        elif len(columns) == 1:
            stamps.append(column)
        elif role is Role.CLOCK:
            clocks.append((column, joining.bare_clocks(column.cells)))
        elif role is Role.DATE or _is_all_midnight(column, sample):
            dates.append((column, joining.bare_dates(column.cells)))
        elif any(sample) or column is columns[0]:
            stamps.append(column)
    return dates, clocks, stamps, numbers


def _is_all_midnight(column: TimeColumn, sample: list[str]) -> bool:
    bare = joining.bare_dates(as_cells(sample, pandas.RangeIndex(len(sample))))
    return time_role(column.header, bare.tolist()) is Role.DATE


def _read(columns: list[TimeColumn], cells: pandas.Series, context: _Context) -> _Time:
    stamps = read_text(cells, context.options, context.notes, columns[0].header)
    return _Time(_with_header_zone(stamps, columns, context), columns)


def _with_header_zone(stamps: Stamps, columns: list[TimeColumn], context: _Context) -> Stamps:
    if not stamps.is_dated or stamps.zone or np.isfinite(stamps.offset[stamps.has_time]).all():
        return stamps
    # The clock's header comes first. A row of units may hold the zone as well.
    first_time = min(int(stamps.has_time.argmax()), _SAMPLED_ROWS)
    for column in reversed(columns):
        for text in (column.header, *column.cells.iloc[:first_time]):
            if name := zones.zone_in_header(text):
                zone = zones.resolve([name], context.options.timezone, f"{text!r}")[name]
                shown = zone if isinstance(zone, str) else zones.shown_offset(zone)
                add_note(context.notes, f"The times are in {shown}, as {text!r} says.")
                return stamps._replace(zone=shown)
    return stamps


def _clock_near(time: _Time, column: TimeColumn, cells: pandas.Series, context: _Context) -> _Time:
    """A clock without a date of its own is on the day that brings it nearest to the other time."""
    text = joining.rewritten(
        cells, lambda once: ("1970-01-01 " + once).where(once.str.contains(r"\d"), "")
    )
    clock = _read([column], text, context).stamps
    days = np.round((time.stamps.local - clock.local) / DAY)
    return _Time(clock._replace(local=clock.local + DAY * days), [column])


def _check_date(time: _Time, column: TimeColumn, cells: pandas.Series, context: _Context) -> None:
    """A date beside a complete time must be its date, in some order and in some zone."""
    row = None
    for order in ORDERS:
        try:
            date = read_text(cells, context.options._replace(date_order=order), []).local
        except ValueError:
            continue
        is_off = np.abs(time.stamps.local - date - DAY / 2) > DAY / 2 + _LARGEST_OFFSET
        if not is_off.any():
            _note_ignored(repr(column.header), f"it repeats the date of {time.name}", context.notes)
            return
        row = max(row or 0, int(is_off.argmax()))
    # A column that is called just "Date" claims to be that of the rows, even if it is constant.
    is_constant = cells[cells != ""].nunique() == 1 and not headers.names_only_time(column.header)
    if why := _why_unrelated(time, [column], is_constant):
        _note_ignored(repr(column.header), why, context.notes)
    else:
        _differs(time, repr(column.header), row or 0, context.notes)


def _why_unrelated(time: _Time, others: list[TimeColumn], is_constant: bool) -> str | None:
    """Why columns that differ from the time cannot be when the values were measured."""
    heading = others[-1].header
    if is_constant and np.nanmin(time.stamps.local) < np.nanmax(time.stamps.local):
        return "it is the same in every row"
    if not headers.names_time(heading) and headers.names_time(time.columns[-1].header):
        return f"it is not called one, and differs from {time.name}"
    is_rival = headers.names_only_time(heading) or any(each.may_time_a_signal for each in others)
    if time.is_plainly_named and not is_rival:
        return f"it differs from {time.name}, and no signal changes in step with it"
    return None


def _with_parts(time: _Time, parts: dict[str, TimeColumn], context: _Context) -> Stamps:
    """Takes those that it uses out of `parts`."""
    stamps = time.stamps
    if not stamps.is_dated:
        add_note(context.notes, "The times are plain numbers, and were taken as they are.")
        return stamps
    stamps = joining.with_subdivisions(stamps, parts, context.options, context.separator)
    if "zone" in parts and not time.is_zoned and joining.gives_zone(parts["zone"], context.options):
        stamps = joining.with_zone_column(stamps, parts.pop("zone"), context.options, context.notes)
    if "summer" in parts and (stamps.zone or context.options.timezone):
        stamps = joining.with_summer_flags(stamps, parts.pop("summer"))
    return stamps


def _differs(time: _Time, other: str, row: int, notes: list[str]) -> None:
    line = time.stamps.lines[row]
    if not time.is_chosen:
        raise ValueError(
            f"{time.name} and {other} give different times, first in line {line}; "
            "say which is the time of the values with --column time=TAG"
        )
    _note_ignored(other, f"{time.name} was chosen; they differ, first in line {line}", notes)


def _possible_instants(stamps: Stamps) -> list[np.ndarray]:
    """In UTC, with the repeated hour taken as its first pass and as its second."""
    zone = zones.chosen_zone(stamps.zone)
    offsets: list[np.ndarray | float] = [zone if isinstance(zone, float) else np.nan]
    if isinstance(zone, str):
        offsets = [*both_offsets(np.nan_to_num(stamps.local), zone)]
    return [stamps.local - np.where(np.isnan(stamps.offset), own, stamps.offset) for own in offsets]


def _disagreement(time: _Time, other: _Time) -> np.ndarray:
    """The rows in which two times differ by more than their rounding and their zones explain."""
    ours, theirs = time.stamps, other.stamps
    tolerance = max(ours.resolution, theirs.resolution, 1) - _ROUNDING
    if time.is_zoned and other.is_zoned:
        pairs = itertools.product(_possible_instants(ours), _possible_instants(theirs))
        return np.logical_and.reduce([np.abs(one - two) > tolerance for one, two in pairs])
    gap = ours.local - theirs.local
    if time.is_zoned != other.is_zoned and tolerance < zones.QUARTER_HOUR:
        shift = zones.QUARTER_HOUR * np.round(gap / zones.QUARTER_HOUR)
        shifts = np.unique(shift[np.isfinite(shift)])
        is_one_zone = shifts.size == 1 or (shifts.size == _MOST_OFFSETS and np.ptp(shifts) == HOUR)
        # No zone is less than an hour from UTC, so such a gap is an interval's length.
        if is_one_zone and all(
            size == 0 or HOUR <= size <= _LARGEST_OFFSET for size in abs(shifts)
        ):
            gap = gap - shift
    return np.abs(gap) > tolerance


def _reconciled(time: _Time, other: _Time, notes: list[str]) -> _Time:
    """The better of two times, if they agree."""
    ours, theirs = time.stamps, other.stamps
    if not (ours.is_dated and theirs.is_dated):
        _note_ignored(other.name, f"the times are those of {time.name}", notes)
        return time
    is_off = _disagreement(time, other)
    if is_off.any():
        # In OPC, the source stamps the measurement, and the server its receipt.
        for source, server in itertools.permutations((time, other)):
            if (
                "source" in source.name.casefold()
                and "server" in server.name.casefold()
                and not time.is_chosen
            ):
                _note_ignored(server.name, f"{source.name} is when the value was measured", notes)
                return source
        is_constant = np.nanmin(theirs.local) == np.nanmax(theirs.local)
        if why := _why_unrelated(time, other.columns, is_constant):
            _note_ignored(other.name, why, notes)
        else:
            _differs(time, other.name, int(is_off.argmax()), notes)
        return time

    def merit(candidate: _Time) -> tuple[bool, bool, bool, bool]:
        stamps = candidate.stamps
        has_seconds = bool(np.nansum(stamps.local % 60))
        has_fractions = bool(np.nansum(stamps.local % 1))
        return has_seconds, candidate.is_zoned, has_fractions, stamps.resolution < HOUR

    is_complete = not (ours.has_time & ~theirs.has_time).any()
    best, worse = (other, time) if is_complete and merit(other) > merit(time) else (time, other)
    add_note(notes, f"The times are those of {best.name}, with which {worse.name} agrees.")
    if worse.is_zoned and not best.is_zoned:
        # The finer time gets the zone of the coarser.
        gap = best.stamps.local - _possible_instants(worse.stamps)[0]
        offset = zones.QUARTER_HOUR * np.round(gap / zones.QUARTER_HOUR)
        return best._replace(stamps=best.stamps._replace(offset=offset))
    return best
