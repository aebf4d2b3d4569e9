"""Gives the rows of each signal their times, and puts them in order."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas

from ._files import MISALIGNED
from ._layout import STOP, Column, Plan, Rows
from ._memory import release_memory
from ._notes import counted, note_skipped
from ._numbers import UnclearMark, decimal_marks
from ._strays import STRAY, out_of_line
from ._times import (
    RepeatedHour,
    Stamps,
    TimeColumn,
    TimeOptions,
    in_utc,
    overrules_offset,
    read_stamps,
    repeated_hours,
    zone_in_header,
)
from ._values._units import split_units

# The times of a tall table are read in one go if no more differ from the one before. A year at
# 30 s fits, and more would take too much memory.
_MOST_SHARED_TIMES = 1_200_000
_JITTER = 60  # Seconds by which the rows of a table in the order of time may step back.
_MOST_STEPS_BACK = 1  # For the clocks going back. A table sorted by tag has one for each tag.
_PROBED_ROWS = 50


class Clock(NamedTuple):
    """The times of some rows."""

    order: np.ndarray  # The rows that have a time, oldest first.
    seconds: np.ndarray  # Since 1970, or the file's plain numbers.
    is_dated: bool
    numbers: np.ndarray | None  # The file's own, where they became dates.
    is_newest_first: bool
    repeats: dict[RepeatedHour, bool] | None  # As `repeated_hours` gives them.
    is_stray: np.ndarray  # Such a row keeps its place, with the time of its neighbour.


class _Times(NamedTuple):
    """The times of some rows, in the order of the file."""

    seconds: np.ndarray  # NaN for a row that has none.
    is_dated: bool
    numbers: np.ndarray | None
    is_newest_first: bool
    repeats: dict[RepeatedHour, bool] | None

    def take(self, rows: np.ndarray) -> "_Times":
        numbers = None if self.numbers is None else self.numbers[rows]
        return self._replace(seconds=self.seconds[rows], numbers=numbers)


class ClockReader:
    """Reads the times of one file, whose series share one order of day and month."""

    def __init__(self, plan: Plan, rows: Rows, options: TimeOptions, notes: list[str]) -> None:
        self.plan = plan
        self.rows = rows
        self.is_newest_first: bool | None = None  # As the longest series is.
        self.options = options
        self.notes = notes
        self.overruled: set[str | None] = set()  # The file's offsets that yield to --timezone.

    def clocks(self) -> Iterator[tuple[str | None, Rows, Clock]]:
        """Each signal's rows and their times. None has the rows at which the logging stopped."""
        if self._may_overrule():
            # Any one series may show the clocks changing, and that holds for all of them.
            scout = ClockReader(self.plan, self.rows, self.options, [])
            for _ in scout._series():
                self.overruled |= scout.overruled
        return self._series()

    def _may_overrule(self) -> bool:
        times = {source.times for source in self.plan.sources.values()}
        if self.options.timezone is None or (self.rows.signal is None and len(times) == 1):
            return False
        columns = {column for group in times for column in group}
        texts = [text for each in columns for text in (each.heading, each.unit, *each.sample[:1])]
        return any(zone_in_header(text) for text in texts)

    def _series(self) -> Iterator[tuple[str | None, Rows, Clock]]:
        rows = self.rows
        if rows.signal is None:
            return self._wide(rows)
        return self._tall(rows, rows.signal)

    def _wide(self, rows: Rows) -> Iterator[tuple[str, Rows, Clock]]:
        sources = self.plan.sources
        groups: dict[tuple[Column, ...], list[str]] = {}
        for name, source in sources.items():
            groups.setdefault(source.times, []).append(name)
        longest_first = sorted(groups, key=lambda columns: -rows.fits(columns[0], r"\d").sum())
        for columns in longest_first:
            own = rows
            if len(groups) > 1:
                values = [sources[name].values[0] for name in groups[columns]]
                # A shorter series is padded with blanks, or with a word such as NaN.
                # A line that could not be split is no padding, and must be counted.
                content = rf"\d|{MISALIGNED}"
                has_content = [rows.fits(column, content) for column in (*columns, *values)]
                own = rows.where(np.logical_or.reduce(has_content))
            leads = len(groups) > 1 and columns == longest_first[0]
            clock = self._own_clock(own, columns, leads)
            for name in groups[columns]:
                yield name, own, clock

    def _tall(self, rows: Rows, signal: np.ndarray) -> Iterator[tuple[str | None, Rows, Clock]]:
        columns = next(iter(self.plan.sources.values())).times
        names: dict[int, str | None] = {**dict(enumerate(self.plan.sources)), STOP: None}
        sizes = {index: int(np.sum(signal == index)) for index in names}
        is_new = np.logical_or.reduce([rows.changes(column) for column in columns])
        is_interleaved = np.count_nonzero(np.diff(signal)) >= len(self.plan.sources)
        shared = self._shared(rows, is_new, columns) if is_interleaved else None
        previous: tuple[Rows, Clock] | None = None
        for index in sorted(filter(sizes.get, sizes), key=lambda index: -sizes[index]):
            is_own = signal == index
            own = rows.where(is_own)
            if shared is not None:
                places = np.cumsum(is_new, dtype=np.int32)[is_own] - 1
                clock = self._ordered(own, columns, shared.take(places))
            elif previous and all(_same(own, previous[0], column) for column in columns):
                clock = previous[1]
            else:
                clock = self._own_clock(own, columns, leads=not previous)
            if previous and np.array_equal(clock.seconds, previous[1].seconds):
                clock = clock._replace(seconds=previous[1].seconds)  # One copy is enough.
            previous = own, clock
            yield names[index], own, clock

    def _own_clock(self, rows: Rows, columns: Sequence[Column], leads: bool) -> Clock:
        """`leads` is for the longest of several series."""
        stamps = self._stamps(rows, columns, self.options, self.notes)
        if leads:
            self._keep_date_order(rows, columns, stamps)
        return self._ordered(rows, columns, self._in_utc(stamps))

    def _shared(self, rows: Rows, is_new: np.ndarray, columns: Sequence[Column]) -> _Times | None:
        """The times of the rows that have a new one, if the whole table is in the order of time.

        Only its neighbours tell in which pass of a repeated hour a rare set-point was logged.
        """
        if is_new.sum() > _MOST_SHARED_TIMES:
            return None
        notes: list[str] = []
        try:
            stamps = self._stamps(rows.where(is_new), columns, self.options, notes)
        except ValueError:  # The tags may make sense one by one. If not, they raise it again.
            return None
        steps = np.diff(stamps.local[stamps.has_time])
        if min(np.sum(steps < -_JITTER), np.sum(steps > _JITTER)) > _MOST_STEPS_BACK:
            return None
        self.notes += notes
        return self._in_utc(stamps)

    def _stamps(
        self, rows: Rows, columns: Sequence[Column], options: TimeOptions, notes: list[str]
    ) -> Stamps:
        zone = self.plan.table.zone
        is_known = options.timezone or any(zone_in_header(column.heading) for column in columns)
        suffix = f" ({zone})" if zone and not is_known else ""
        texts = [
            TimeColumn(
                column.heading + suffix,
                rows.text(column),
                column in self.plan.chosen_times,
                len(columns) == 1 or self._may_time_a_signal(rows, column),
            )
            for column in columns
        ]
        release_memory()
        separator = self.plan.table.reading.separator
        try:
            return read_stamps(texts, options, separator, notes)
        except UnclearMark as error:
            options = options._replace(decimal=self._mark_beside_values(error.cells))
            return read_stamps(texts, options, separator, notes)

    def _may_time_a_signal(self, rows: Rows, time: Column) -> bool:
        """Whether a signal changes mostly when the column does, as a lab's result with its time."""
        if rows.signal is not None and np.ptp(rows.signal):
            return True  # Only a tag's own rows can tell.
        sources = [source for source in self.plan.sources.values() if time in source.times]
        is_new = rows.changes(time)[1:]
        for value in {value for source in sources for value in source.values}:
            changes = rows.changes(value)[1:]
            if 2 * np.sum(changes & is_new) > np.sum(changes):
                return True
        return False

    def _mark_beside_values(self, times: pandas.Series) -> str:
        """Times such as 1,250 do not show their decimal mark, but the values may."""
        columns = {column for source in self.plan.sources.values() for column in source.values}
        values = [split_units(self.rows.text(column).drop_duplicates())[0] for column in columns]
        cells = dict(enumerate([times, *values]))
        return decimal_marks(cells, self.plan.table.reading.separator, None)[0]

    def _keep_date_order(self, rows: Rows, columns: Sequence[Column], stamps: Stamps) -> None:
        """The longest series settles the order for the others, which may be too short to."""
        if self.options.date_order is not None:
            return
        is_probed = stamps.has_time
        is_probed &= np.cumsum(is_probed) % (is_probed.sum() // _PROBED_ROWS + 1) == 0
        probe = rows.where(is_probed)
        fitting = []
        for order in ("dmy", "mdy"):
            with contextlib.suppress(ValueError):
                again = self._stamps(probe, columns, self.options._replace(date_order=order), [])
                if np.array_equal(again.local, stamps.local[is_probed]):
                    fitting.append(order)
        if len(fitting) == 1:
            self.options = self.options._replace(date_order=fitting[0])

    def _in_utc(self, stamps: Stamps) -> _Times:
        recorded = np.flatnonzero(stamps.has_time)
        net_steps = np.sign(np.diff(stamps.local[recorded])).sum()
        is_newest_first = bool(net_steps < 0)
        if self.is_newest_first is None:
            self.is_newest_first = is_newest_first
        elif abs(net_steps) <= _MOST_STEPS_BACK:  # Too few to tell from the clocks going back.
            is_newest_first = self.is_newest_first
        if is_newest_first:
            recorded = recorded[::-1]
            self.notes.append("The newest row came first.")
        seconds = np.full(len(stamps.local), np.nan)
        repeats = None
        if recorded.size:
            in_order = self._in_common_zone(stamps.take(recorded))
            seconds[recorded] = in_utc(in_order, self.options, self.notes)
            repeats = repeated_hours(in_order, self.options)
        numbers = stamps.numbers.values if stamps.numbers else None
        release_memory()
        return _Times(seconds, stamps.is_dated, numbers, is_newest_first, repeats)

    def _in_common_zone(self, stamps: Stamps) -> Stamps:
        if overrules_offset(stamps, self.options):
            self.overruled.add(stamps.zone)
        if stamps.zone not in self.overruled:
            return stamps
        self.notes.append(
            f"The rows show daylight saving, so {self.options.timezone} replaces {stamps.zone}."
        )
        return stamps._replace(zone=None)

    def _ordered(self, rows: Rows, columns: Sequence[Column], times: _Times) -> Clock:
        has_time = np.isfinite(times.seconds)
        if 2 * has_time.sum() < len(has_time) or not has_time.any():
            cells = rows.text(columns[0])[~has_time]
            found = f"line {cells.index[-1]} has {cells.iloc[-1]!r}" if cells.size else "none is"
            raise ValueError(f"the times must be numbers, or dates with a time of day, but {found}")
        note_skipped(rows.lines[~has_time], "without a time, such as one of units", self.notes)
        order = np.flatnonzero(has_time).astype(np.int32)
        if times.is_newest_first:
            order = order[::-1]
        seconds = times.seconds[order]
        is_stray = out_of_line(seconds, times.is_dated)
        if is_stray.any():
            note_skipped(rows.lines[order[is_stray]], STRAY, self.notes)
            own_row = np.where(is_stray, is_stray.argmin(), np.arange(len(order)))
            seconds = seconds[np.maximum.accumulate(own_row)]
        if (lines := rows.lines[order[1:][np.diff(seconds) < 0]]).size:
            self.notes.append(
                f"Sorted the rows by time, since it went back at {counted(lines.size, 'place')}, "
                f"first in line {lines.min()}."
            )
        by_time = np.argsort(seconds, kind="stable")
        order = order[by_time]
        return Clock(
            order,
            seconds[by_time],
            times.is_dated,
            None if times.numbers is None else times.numbers[order],
            times.is_newest_first,
            times.repeats,
            is_stray[by_time],
        )


def _same(rows: Rows, others: Rows, column: Column) -> bool:
    if len(rows.lines) != len(others.lines):
        return False
    first, other = (each.cells[column.position][0].as_py() for each in (rows, others))
    return first == other and rows.text(column).array.equals(others.text(column).array)
