"""From a file to rows of numbers in the order of time, with an account of what was left out."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas

from jrto._problem._names import Names

from . import _columns as columns
from ._columns import DATE, TAG, TIME, VALUE, Key
from ._dates import Stamps, as_stamps, in_utc
from ._numbers import as_numbers, decimal_marks
from ._rows import readings


def _tags(names: Sequence[str], renamed: Mapping[str, str]) -> dict[Key, str]:
    tags: dict[Key, str] = {name: name for name in names}
    for name, tag in renamed.items():
        if len(found := columns.matches(name, [*names, "time"])) != 1:
            raise ValueError(f"--column names {name!r}, which is none of time, {', '.join(names)}")
        tags[[*names, TIME][found[0]]] = tag  # type: ignore[index]
    return tags


def _skipped(lines: Any, why: str, notes: list[str]) -> None:
    if len(lines):
        notes.append(
            f"Skipped {len(lines):,} row{'s' * (len(lines) > 1)} {why}, first in line {min(lines)}."
        )


def _seconds(
    table: pandas.DataFrame, separator: str, options: dict[str, Any], notes: list[str]
) -> tuple[Any, bool]:
    """The rows' times, by line and oldest first; and whether they are dates, or else the file's own numbers."""
    cells = table[TIME]
    dated = DATE in table or cells.str.fullmatch(r"[+-]?[\d.,]+([eE][+-]?\d+)?").mean() < 0.5
    dated = dated or cells.str.fullmatch(r"\d{1,2}\.\d{1,2}\.\d{4}").mean() > 0.5
    if dated:
        if DATE in table:
            cells = table[DATE].str.replace(" 00:00:00", "", regex=False) + " " + cells
        stamps = as_stamps(cells, options["date_order"], notes)
    else:
        mark = decimal_marks(
            {key: table[key] for key in table if key != TAG}, separator, options["decimal"]
        )[TIME]
        stamps = Stamps(as_numbers(cells, mark), np.zeros(len(cells)))
        notes.append("The times are plain numbers, and were taken as they are.")
    rows = np.flatnonzero(np.isfinite(stamps.local))
    if len(rows) < len(cells) / 2:
        line = cells.index[np.isnan(stamps.local)][-1]
        raise ValueError(
            f"the times must be numbers, or dates with a time of day, but line {line} has {cells[line]!r}"
        )
    _skipped(cells.index[np.isnan(stamps.local)], "without a time, such as one of units", notes)
    if np.sign(np.diff(stamps.local[rows])).sum() < 0:
        rows = rows[::-1]
        notes.append("The newest row came first.")
    seconds = in_utc(Stamps(*(part[rows] for part in stamps)), options["timezone"], notes)
    return pandas.Series(seconds, cells.index[rows]).sort_values(kind="stable"), bool(dated)


def _widened(
    table: pandas.DataFrame, times: Any, tags: Mapping[Key, str]
) -> tuple[pandas.DataFrame, Any]:
    """One column per tag, from one row per value."""
    present, wanted = list(table[TAG].unique()), [key for key in tags if key != TIME]
    places = {key: columns.matches(tags[key], present) for key in wanted}
    if missing := [key for key in wanted if not places[key]]:
        raise columns.missing_error(missing, tags, "tag", present)
    columns.check_distinct(places, tags, present)
    table, instants = table.loc[times.index].assign(at=times), times.drop_duplicates()
    parts = {
        key: table[table[TAG] == present[at]].groupby("at")[VALUE].last()
        for key, (at,) in places.items()
    }
    return pandas.DataFrame(parts).reindex(instants.to_numpy()).fillna("").set_axis(
        instants.index
    ), instants


def _held(numbers: np.ndarray, is_blank: np.ndarray) -> np.ndarray:
    """Blank cells repeat the value before, unless a noisy signal suddenly falls silent: that is an outage."""
    stored = np.flatnonzero(~is_blank)
    source = np.maximum.accumulate(np.where(is_blank, -1, np.arange(len(numbers))))
    filled, gaps = (
        np.where(source < 0, np.nan, numbers[source]),
        np.diff(stored, append=len(numbers)),
    )
    for at in np.flatnonzero(gaps >= 12):
        recent = stored[max(at - 10, 0) : at + 1]
        turns = np.sum(np.diff(numbers[recent])[1:] * np.diff(numbers[recent])[:-1] < 0)
        if (
            turns >= 3
            and gaps[at] > 10 * np.diff(recent).mean()
            and np.unique(numbers[recent]).size > 3
        ):
            filled[stored[at] + 1 : stored[at] + gaps[at]] = np.nan
    return filled


def _values(
    table: pandas.DataFrame, names: Sequence[str], marks: Mapping[Key, str], notes: list[str]
) -> np.ndarray:
    values, held = np.empty((len(table), len(names))), []
    for index, name in enumerate(names):
        cells = table[name]
        numbers, is_blank = as_numbers(cells, marks[name]), (cells == "").to_numpy(bool)
        words = cells[np.isnan(numbers) & ~is_blank]
        if np.isnan(numbers).all():
            found = f"line {words.index[0]} has {words.iloc[0]!r}" if words.size else "it is blank"
            raise ValueError(f"the column of {name!r} holds no numbers: {found}")
        values[:, index] = _held(numbers, is_blank)
        shown = ", ".join(repr(word[:20]) for word in words.unique()[:4])
        _skipped(words.index, f"with {shown} for {name}", notes)
        _skipped(
            cells.index[is_blank & np.isnan(values[:, index])], f"with no value for {name}", notes
        )
        held += [name] * bool((is_blank & np.isfinite(values[:, index])).any())
    if held:
        notes.append(f"Blank cells were taken to repeat the value before, for {', '.join(held)}.")
    return values


def read(
    path: Path, names: Names, renamed: Mapping[str, str], options: dict[str, Any]
) -> tuple[Any, ...]:
    """The fields of a `Log`."""
    causes = names.inputs + names.disturbances
    wanted, tags = causes + names.outputs, _tags(causes + names.outputs, renamed)
    header = columns.find_header(readings(path, options["encoding"], options["sheet"]), tags)
    (table, ragged), separator = columns.collect(header), header.reading.separator
    if len(ragged) > len(table):
        raise ValueError(
            f"line {ragged[0]} has more cells than the header; decimal commas need quotes or semicolons"
        )
    if table.empty:
        raise ValueError("it has a header, but no rows")
    notes = [
        f"Read {len(table):,} rows of {header.reading.description}, below the header in line {header.row + 1}."
    ]
    _skipped(ragged, "with more cells than the header", notes)
    if unused := [
        cell.strip() for at, cell in enumerate(header.cells) if [at] not in header.places.values()
    ]:
        notes += [
            f"Ignored the columns {', '.join(map(repr, unused[:12]))}{', …' * (len(unused) > 12)}."
        ] * any(unused)
    for name in set(wanted) & set(header.places):
        unit = columns.stated_unit(header.cells[header.places[name][0]])
        if unit and names.unit(name) and unit.replace(" ", "") != names.unit(name).replace(" ", ""):
            notes.append(
                f"Check {name}: the log has {unit!r} and the problem {names.unit(name)!r}, unconverted."
            )

    times, dated = _seconds(table, separator, options, notes)
    table, times = (
        _widened(table, times, tags) if header.is_long else (table.loc[times.index], times)
    )
    marks = decimal_marks({name: table[name] for name in wanted}, separator, options["decimal"])
    if "," in marks.values():
        notes.append("Numbers have decimal commas.")
    rows = pandas.DataFrame(
        np.column_stack([times, _values(table, wanted, marks, notes)]), table.index
    ).dropna()
    if rows.empty:
        raise ValueError("no row has a value for every column. " + " ".join(notes))
    again = rows[rows[0].duplicated(keep=False)].duplicated()
    _skipped(again.index[again], "that repeat an earlier one", notes)
    numbers = rows.drop(again.index[again]).to_numpy()
    time = np.round(numbers[:, 0] * 1000).astype("datetime64[ms]") if dated else numbers[:, 0]
    return time, numbers[:, 1 : 1 + len(causes)], numbers[:, 1 + len(causes) :], tuple(notes)
