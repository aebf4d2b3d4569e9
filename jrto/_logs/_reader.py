"""From a file to rows of numbers in the order of time, with an account of what was left out."""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas

from jrto._autopilot._journal._numeric_dates import remembering
from jrto._problem._names import Names

from . import _words as words
from ._clocks import Clock, ClockReader
from ._files import readings
from ._gaps import Gaps, usable_rows
from ._join import (
    Joined,
    Series,
    by_time,
    drop_strays,
    mark_unknown,
    side_by_side,
    without_far_ends,
)
from ._keys import check_one_series
from ._layout import Column, Plan, Rows, collect, make_plan, make_request
from ._memory import release_memory
from ._notes import counted, note_skipped
from ._numbers import UnclearMark, decimal_marks
from ._passes import defer_doubtful, without_doubtful
from ._times import TimeOptions
from ._values._quality import read_senses
from ._values._signal import Cells, gather, read_values


class Options(NamedTuple):
    """What the user has said about the file: see `read_log`."""

    columns: Mapping[str, str]
    ignore_columns: Sequence[str]
    good_quality: Collection[str]
    sentinels: Collection[float] | None
    times: TimeOptions
    encoding: str | None
    sheet: str | None
    gaps: Gaps = "none"


class Samples(NamedTuple):
    """The arrays of a `Log`."""

    time: np.ndarray
    x: np.ndarray
    y: np.ndarray


def read(path: Path, names: Names, options: Options) -> tuple[Samples, tuple[str, ...]]:
    """The samples, and the notes on how they were read."""
    x_names = names.inputs + names.disturbances
    request = make_request(x_names + names.outputs, options.columns, options.ignore_columns)
    plan = make_plan(readings(path, options.encoding, options.sheet), request)
    notes: list[str] = []
    cells, clocks, stops = _cells_and_times(plan, options, notes)
    release_memory()
    signals = _signals(plan, cells, clocks, names, options, notes)

    is_dated = {clock.is_dated for clock in clocks.values()}
    if len(is_dated) > 1:
        raise ValueError("some signals have dates and some plain numbers; see --numeric-time")
    if plan.table.shape == "wide" and _share_rows(plan):
        joined = side_by_side(signals, notes)
    else:
        signals, around_strays = drop_strays(signals)
        signals, doubts = defer_doubtful(signals, clocks)
        joined = by_time(signals, stops, True in is_dated, notes)
        mark_unknown(joined, around_strays, notes)
        joined = without_doubtful(joined, doubts, notes)
    joined = _distinct(usable_rows(joined, names.outputs, options.gaps, notes), notes)
    joined = without_far_ends(joined, True in is_dated, notes)

    time = _as_dates(joined.seconds) if True in is_dated else joined.seconds
    if joined.file_times is not None:
        time = remembering(time, joined.file_times, options.times.numeric_time is not None)
    x, y = np.hsplit(joined.values, [len(x_names)])
    return Samples(time, x, y), tuple(dict.fromkeys(notes))


def _share_rows(plan: Plan) -> bool:
    return len({source.times for source in plan.sources.values()}) == 1


def _cells_and_times(
    plan: Plan, options: Options, notes: list[str]
) -> tuple[dict[str, Cells], dict[str, Clock], np.ndarray]:
    """Each signal's cells and times, and the times at which the logging stopped."""
    rows = collect(plan, notes)
    senses = read_senses(plan, rows, options.good_quality, notes)
    cells, clocks, stops = {}, {}, np.empty(0)
    for name, own, clock in ClockReader(plan, rows, options.times, notes).clocks():
        if name is None:
            stops = clock.seconds
            notes.append(
                f"The logging stopped {counted(len(stops), 'time')}; no value holds over that."
            )
            continue
        check_one_series(name, plan, own, clock)
        cells[name] = gather(own, clock.order, plan.sources[name], senses)
        clocks[name] = clock
    _note_columns(plan, rows, set(senses), notes)
    return cells, clocks, stops


def _note_columns(plan: Plan, rows: Rows, qualities: set[Column], notes: list[str]) -> None:
    used = {plan.tag, *qualities}
    for name, source in plan.sources.items():
        used |= {*source.values, *source.units[:1], *source.times}
        value = source.values[0]
        is_renamed = words.squeezed(plan.request.tags[name]) != words.squeezed(
            words.bare_name(value.heading)
        )
        if plan.table.shape == "wide" and is_renamed and plan.request.tags[name] == name:
            notes.append(f"Took the column {value.label} for {name}.")
    if qualities:
        notes.append(f"Took the quality from {_labels(qualities)}.")
    if not _share_rows(plan):
        own = (
            f"{name} in #{source.times[0].position + 1}" for name, source in plan.sources.items()
        )
        notes.append(f"The signals have their own time columns: {', '.join(own)}.")
    unused = [column for column in plan.table.columns if column not in used]
    late = [column for column in plan.watched if rows.is_filled([column]).any()]
    if unused := [column for column in unused if column.heading or column.sample or column in late]:
        notes.append(f"Ignored the columns {_labels(unused)}.")


def _labels(columns: Collection[Column]) -> str:
    return ", ".join(dict.fromkeys(column.label for column in sorted(columns)))


def _marks(plan: Plan, cells: Mapping[str, Cells], chosen: str | None) -> dict[str, str]:
    """The signals' decimal marks. If no value shows one, a time that is a number may."""
    texts = {name: cells[name].texts.sort_index() for name in plan.sources}
    separator = plan.table.reading.separator
    try:
        return decimal_marks(texts, separator, chosen)
    except UnclearMark:
        time, *other_parts = next(iter(plan.sources.values())).times
        if other_parts:  # Beside a date, 12.35 is a clock.
            raise
        texts[""] = pandas.Series(time.sample, dtype="string[pyarrow]")
        return decimal_marks(texts, separator, chosen)


def _signals(
    plan: Plan,
    cells: dict[str, Cells],
    clocks: Mapping[str, Clock],
    names: Names,
    options: Options,
    notes: list[str],
) -> dict[str, Series]:
    marks = _marks(plan, cells, options.times.decimal)
    if "," in marks.values():
        notes.append("Numbers have decimal commas.")
    all_times = [source.times for source in plan.sources.values()]
    signals = {}
    for name, source in plan.sources.items():
        own, clock, wanted = cells.pop(name), clocks[name], names.unit(name)
        may_be_dead = options.gaps != "none" and name in names.outputs and len(names.outputs) > 1
        values = read_values(name, own, marks[name], wanted, options.sentinels, notes, may_be_dead)
        column = source.values[0]
        in_log = values.unit or words.stated_unit(column.heading) or column.unit
        if in_log and wanted and in_log.replace(" ", "") != wanted.replace(" ", ""):
            notes.append(
                f"Check {name}: the log has {in_log!r} and the problem {wanted!r}, unconverted."
            )
        is_blank = values.is_blank
        # A time that is there for one value, and has none, says that it is missing.
        if plan.table.shape != "wide" or all_times.count(source.times) == 1:
            note_skipped(own.lines[is_blank], f"with a blank for {name}", notes)
            is_blank = np.zeros_like(is_blank)
        signals[name] = Series(
            clock.seconds, clock.numbers, own.lines, values.numbers, is_blank, clock.is_stray
        )
    return signals


def _distinct(joined: Joined, notes: list[str]) -> Joined:
    """Drops the rows that repeat an earlier one, as where exports overlap."""
    same_time = np.diff(joined.seconds) == 0
    rows = np.flatnonzero(np.append(same_time, False) | np.append(False, same_time))
    if not rows.size:
        return joined
    table = pandas.DataFrame(np.column_stack([joined.seconds[rows], joined.values[rows]]))
    is_repeat = np.zeros(len(joined.seconds), bool)
    is_repeat[rows] = table.duplicated()
    note_skipped(joined.lines[is_repeat], "that repeat an earlier one", notes)
    joined = joined.take(~is_repeat)
    if len(joined.seconds) > 2 and joined.seconds[0] == joined.seconds[-1]:
        raise ValueError("all rows have the same time; name the right one with --column time=TAG")
    if (lines := joined.lines[1:][np.diff(joined.seconds) == 0]).size:
        notes.append(
            f"Kept {counted(lines.size, 'row')} with the time of the row before but other values, "
            f"first in line {lines.min()}."
        )
    return joined


def _as_dates(seconds: np.ndarray) -> np.ndarray:
    """To the millisecond, unless it takes finer digits to tell the rows apart."""
    milliseconds, microseconds = np.round(seconds * 1e3), np.round(seconds * 1e6)
    if np.count_nonzero(np.diff(milliseconds)) < np.count_nonzero(np.diff(microseconds)):
        return microseconds.astype("datetime64[us]")
    return milliseconds.astype("datetime64[ms]")
