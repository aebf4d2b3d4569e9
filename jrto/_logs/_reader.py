"""From a file to rows of numbers in the order of time, with an account of what was left out."""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas

from jrto._problem._names import Names

from . import _columns as columns
from ._columns import DATE, TAG, TIME, VALUE, Header, Key
from ._dates import Stamps, as_stamps, in_utc
from ._numbers import as_numbers, decimal_marks
from ._rows import readings

_PLAIN_NUMBER = r"[+-]?[\d.,]+([eE][+-]?\d+)?"
_DOTTED_DATE = r"\d{1,2}\.\d{1,2}\.\d{4}"  # It would pass for a plain number.

# A gap in a signal is an outage if it has so many rows, and so many times the recent gaps' length.
_SHORTEST_OUTAGE = 12
_OUTAGE_FACTOR = 10
_RECENT_VALUES = 10
# A signal is noisy if its recent values change direction so often, and so many of them differ.
_NOISY_TURNS = 3
_NOISY_LEVELS = 4

# How much a note quotes.
_SHOWN_COLUMNS = 12
_SHOWN_WORDS = 4
_SHOWN_CHARACTERS = 20


class Options(NamedTuple):
    """What the user has said about the file: see `read_log`."""

    date_order: str | None
    decimal: str | None
    timezone: str | None
    encoding: str | None
    sheet: str | None


class Samples(NamedTuple):
    """The arrays of a `Log`."""

    time: np.ndarray
    x: np.ndarray
    y: np.ndarray


def read(
    path: Path, names: Names, renamed: Mapping[str, str], options: Options
) -> tuple[Samples, tuple[str, ...]]:
    """The samples, and the notes on how they were read."""
    x_names = names.inputs + names.disturbances
    wanted = x_names + names.outputs
    tags = _tags(wanted, renamed)
    header = columns.find_header(readings(path, options.encoding, options.sheet), tags)
    separator = header.reading.separator
    notes: list[str] = []
    table = _cells_below(header, notes)
    _note_unused_columns(header, notes)
    _note_other_units(header, names, wanted, notes)

    times, is_dated = _seconds(table, separator, options, notes)
    if header.is_long:
        table, times = _one_column_per_tag(table, times, tags)
    else:
        table = table.loc[times.index]
    marks = decimal_marks({name: table[name] for name in wanted}, separator, options.decimal)
    if "," in marks.values():
        notes.append("Numbers have decimal commas.")
    numbers = np.column_stack([times, _values(table, wanted, marks, notes)])
    numbers = _complete_and_distinct(pandas.DataFrame(numbers, table.index), notes)

    time, values = numbers[:, 0], numbers[:, 1:]
    if is_dated:
        time = np.round(time * 1000).astype("datetime64[ms]")
    x_size = len(x_names)
    return Samples(time=time, x=values[:, :x_size], y=values[:, x_size:]), tuple(notes)


def _tags(names: Sequence[str], renamed: Mapping[str, str]) -> dict[Key, str]:
    """What each quantity is called in the file."""
    keys: list[Key] = [*names, TIME]
    tags: dict[Key, str] = {name: name for name in names}
    for name, tag in renamed.items():
        found = columns.matches(name, [*names, "time"])
        if len(found) != 1:
            raise ValueError(f"--column names {name!r}, which is none of time, {', '.join(names)}")
        tags[keys[found[0]]] = tag
    return tags


def _note_skipped(lines: Collection[int], why: str, notes: list[str]) -> None:
    if count := len(lines):
        rows = "row" if count == 1 else "rows"
        notes.append(f"Skipped {count:,} {rows} {why}, first in line {min(lines)}.")


def _cells_below(header: Header, notes: list[str]) -> pandas.DataFrame:
    table, overlong_lines = columns.collect(header)
    if len(overlong_lines) > len(table):
        raise ValueError(
            f"line {overlong_lines[0]} has more cells than the header; "
            "decimal commas need quotes or semicolons"
        )
    if table.empty:
        raise ValueError("it has a header, but no rows")
    notes.append(
        f"Read {len(table):,} rows of {header.reading.description}, "
        f"below the header in line {header.row + 1}."
    )
    _note_skipped(overlong_lines, "with more cells than the header", notes)
    return table


def _note_unused_columns(header: Header, notes: list[str]) -> None:
    used = header.places.values()
    unused = [cell.strip() for at, cell in enumerate(header.cells) if [at] not in used]
    if any(unused):
        shown = ", ".join(map(repr, unused[:_SHOWN_COLUMNS]))
        more = ", …" if len(unused) > _SHOWN_COLUMNS else ""
        notes.append(f"Ignored the columns {shown}{more}.")


def _note_other_units(
    header: Header, names: Names, wanted: Sequence[str], notes: list[str]
) -> None:
    for name in set(wanted) & set(header.places):
        (at,) = header.places[name]
        in_log = columns.stated_unit(header.cells[at])
        in_problem = names.unit(name)
        if in_log and in_problem and in_log.replace(" ", "") != in_problem.replace(" ", ""):
            notes.append(
                f"Check {name}: the log has {in_log!r} and the problem {in_problem!r}, unconverted."
            )


def _has_dates(table: pandas.DataFrame) -> bool:
    """Whether most of the times are dates, rather than plain numbers."""
    share_of = lambda pattern: table[TIME].str.fullmatch(pattern).mean()
    return bool(DATE in table or share_of(_PLAIN_NUMBER) < 0.5 or share_of(_DOTTED_DATE) > 0.5)


def _seconds(
    table: pandas.DataFrame, separator: str, options: Options, notes: list[str]
) -> tuple[pandas.Series, bool]:
    """The rows' times by line, oldest first; and whether they are dates or plain numbers."""
    cells = table[TIME]
    is_dated = _has_dates(table)
    if is_dated:
        if DATE in table:
            cells = table[DATE].str.replace(" 00:00:00", "", regex=False) + " " + cells
        stamps = as_stamps(cells, options.date_order, notes)
    else:
        numeric_columns = {key: table[key] for key in table if key != TAG}
        mark = decimal_marks(numeric_columns, separator, options.decimal)[TIME]
        stamps = Stamps(local=as_numbers(cells, mark), offset=np.zeros(len(cells)))
        notes.append("The times are plain numbers, and were taken as they are.")

    rows = np.flatnonzero(np.isfinite(stamps.local))
    lines_without_time = cells.index[np.isnan(stamps.local)]
    if len(rows) < len(cells) / 2:
        line = lines_without_time[-1]
        raise ValueError(
            "the times must be numbers, or dates with a time of day, "
            f"but line {line} has {cells[line]!r}"
        )
    _note_skipped(lines_without_time, "without a time, such as one of units", notes)
    directions = np.sign(np.diff(stamps.local[rows]))
    if directions.sum() < 0:
        rows = rows[::-1]
        notes.append("The newest row came first.")
    readable = Stamps(local=stamps.local[rows], offset=stamps.offset[rows])
    seconds = pandas.Series(in_utc(readable, options.timezone, notes), cells.index[rows])
    return seconds.sort_values(kind="stable"), is_dated


def _one_column_per_tag(
    table: pandas.DataFrame, times: pandas.Series, tags: Mapping[Key, str]
) -> tuple[pandas.DataFrame, pandas.Series]:
    """Rearranges a table that has one row per value. Returns the distinct times with it."""
    present = list(table[TAG].unique())
    wanted = [key for key in tags if key != TIME]
    places = {key: columns.matches(tags[key], present) for key in wanted}
    if missing := [key for key in wanted if not places[key]]:
        raise columns.missing_error(missing, tags, "tag", present)
    columns.check_distinct(places, tags, present)

    table = table.loc[times.index].assign(at=times)
    by_tag = {}
    for key, (at,) in places.items():
        rows = table[table[TAG] == present[at]]
        by_tag[key] = rows.groupby("at")[VALUE].last()
    instants = times.drop_duplicates()
    wide = pandas.DataFrame(by_tag).reindex(instants.to_numpy()).fillna("")
    return wide.set_axis(instants.index), instants


def _fill_blanks(numbers: np.ndarray, is_blank: np.ndarray) -> np.ndarray:
    """Blank cells repeat the value before. But if a noisy signal falls silent, it is an outage."""
    stored_rows = np.flatnonzero(~is_blank)
    own_row = np.where(is_blank, -1, np.arange(len(numbers)))
    last_stored_row = np.maximum.accumulate(own_row)
    filled = np.where(last_stored_row < 0, np.nan, numbers[last_stored_row])

    gaps = np.diff(stored_rows, append=len(numbers))
    for at in np.flatnonzero(gaps >= _SHORTEST_OUTAGE):
        row, gap = stored_rows[at], gaps[at]
        recent_rows = stored_rows[max(at - _RECENT_VALUES, 0) : at + 1]
        if _is_noisy(numbers[recent_rows]) and gap > _OUTAGE_FACTOR * np.diff(recent_rows).mean():
            filled[row + 1 : row + gap] = np.nan
    return filled


def _is_noisy(values: np.ndarray) -> bool:
    changes = np.diff(values)
    turns = np.sum(changes[1:] * changes[:-1] < 0)
    return bool(turns >= _NOISY_TURNS and np.unique(values).size >= _NOISY_LEVELS)


def _values(
    table: pandas.DataFrame, names: Sequence[str], marks: Mapping[str, str], notes: list[str]
) -> np.ndarray:
    """One column for each name, with NaN where a row has no value."""
    values = np.empty((len(table), len(names)))
    filled_names = []
    for index, name in enumerate(names):
        cells = table[name]
        numbers = as_numbers(cells, marks[name])
        is_blank = (cells == "").to_numpy(bool)
        words = cells[np.isnan(numbers) & ~is_blank]
        if np.isnan(numbers).all():
            found = f"line {words.index[0]} has {words.iloc[0]!r}" if words.size else "it is blank"
            raise ValueError(f"the column of {name!r} holds no numbers: {found}")

        values[:, index] = filled = _fill_blanks(numbers, is_blank)
        shown = ", ".join(repr(word[:_SHOWN_CHARACTERS]) for word in words.unique()[:_SHOWN_WORDS])
        _note_skipped(words.index, f"with {shown} for {name}", notes)
        lines_left_blank = cells.index[is_blank & np.isnan(filled)]
        _note_skipped(lines_left_blank, f"with no value for {name}", notes)
        if (is_blank & np.isfinite(filled)).any():
            filled_names.append(name)
    if filled_names:
        listed = ", ".join(filled_names)
        notes.append(f"Blank cells were taken to repeat the value before, for {listed}.")
    return values


def _complete_and_distinct(rows: pandas.DataFrame, notes: list[str]) -> np.ndarray:
    """Drops the rows that lack a value or repeat an earlier row. Column 0 holds the times."""
    rows = rows.dropna()
    if rows.empty:
        raise ValueError("no row has a value for every column. " + " ".join(notes))
    shares_its_time = rows[0].duplicated(keep=False)
    is_repeat = rows[shares_its_time].duplicated()
    repeated_lines = is_repeat.index[is_repeat]
    _note_skipped(repeated_lines, "that repeat an earlier one", notes)
    return rows.drop(repeated_lines).to_numpy()
