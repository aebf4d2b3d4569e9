"""One signal's cells become numbers. Each distinct cell is read once."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
import pandas

from .. import _words as words
from .._layout._records import Column, Source
from .._layout._rows import Rows
from .._notes import counted, note_skipped, quoted
from .._numbers import as_numbers
from ._quality import Sense, is_flagged
from ._sentinels import check_no_set_point, find_sentinels
from ._units import common_unit, find_misfits, is_remark, split_units, times_power_of_ten

_NULLS = "", "NULL", "null", "(null)", "\\N", "None", "NaN", "NA"  # In a column that is not used.
_MOST_SIZE_RATIO = 10  # A prefix or a percent sign makes 100 or more.
_TRUE = words.vocabulary("true wahr vrai verdadero on")
_FALSE = words.vocabulary("false falsch faux falso off")


class Cells(NamedTuple):
    """What a signal's rows hold, in the order of time."""

    lines: np.ndarray
    codes: np.ndarray  # Each row's place among the distinct cells.
    texts: pandas.Series  # The distinct cells without their units, by a line that has them.
    written: pandas.Series  # The same as they were written.
    units: np.ndarray  # The unit of each distinct cell.
    is_flagged: np.ndarray
    flags: list[str]  # The bad ones.


class Values(NamedTuple):
    """A signal's numbers, with NaN both for a blank and for a missing value."""

    numbers: np.ndarray
    is_blank: np.ndarray
    unit: str


def gather(rows: Rows, order: np.ndarray, source: Source, senses: Mapping[Column, Sense]) -> Cells:
    """`order` picks the rows, oldest first."""
    cells = rows.text(source.values[0])
    for column in source.values[1:]:
        cells = cells.mask(cells.isin(_NULLS), rows.text(column))
    codes, distinct = pandas.factorize(cells)
    unit_cells = [rows.text(column) for column in source.units[:1]]
    for text in unit_cells:  # The same number in another unit is another cell.
        codes = codes * len(text) + pandas.factorize(text)[0]
    used_codes, first, codes = np.unique(codes[order], return_index=True, return_inverse=True)
    first_rows = order[first]
    places = used_codes // len(cells) if unit_cells else used_codes
    written = pandas.Series(distinct.take(places), rows.lines[first_rows])
    texts, units = split_units(written)
    for text in unit_cells:
        units = np.where(units == "", text.iloc[first_rows].to_numpy(object), units)

    flagged = np.zeros(len(order), bool)
    bad_flags: list[str] = []
    for column in source.qualities:
        if column in senses and senses[column].bad:
            text = rows.text(column).iloc[order]
            flagged |= (is_bad := is_flagged(text, senses[column]))
            bad_flags += [flag for flag in text[is_bad].unique() if flag]
    return Cells(
        rows.lines[order], codes.astype(np.int32), texts, written, units, flagged, bad_flags
    )


def _with_booleans(texts: pandas.Series, numbers: np.ndarray) -> np.ndarray:
    """True and false are 1 and 0, unless they stand among measurements."""
    is_word = np.isnan(numbers)
    if not np.isin(numbers[~is_word], (0, 1)).all():
        return numbers
    spelt = [words.squeezed(text) for text in texts[is_word]]
    if "off" in spelt and "on" not in spelt:  # It is the instrument that is off.
        return numbers
    numbers = numbers.copy()
    numbers[is_word] = [1 if word in _TRUE else 0 if word in _FALSE else np.nan for word in spelt]
    return numbers


def _in_one_unit(
    name: str, cells: Cells, numbers: np.ndarray, wanted: str, notes: list[str]
) -> tuple[np.ndarray, str]:
    uses = np.bincount(cells.codes[~cells.is_flagged], minlength=len(numbers))
    is_used = np.isfinite(numbers) & (uses > 0)
    if not (cells.units[is_used] != "").any():
        return numbers, ""
    totals = pandas.Series(uses[is_used]).groupby(cells.units[is_used]).sum()
    counts = {str(unit): int(count) for unit, count in totals.items()}
    numbers = numbers.copy()
    if 2 * counts.get("", 0) > sum(counts.values()):
        is_in_cell = (cells.texts != cells.written).to_numpy(bool)
        for unit in [unit for unit in counts if unit and is_remark(unit)]:
            if is_in_cell[cells.units == unit].any():
                numbers[cells.units == unit] = np.nan
                del counts[unit]
    target, powers = common_unit(name, counts, wanted, float(np.median(numbers[is_used])))
    if target and "" in counts:
        is_bare = is_used & (cells.units == "") & (numbers != 0)
        _check_same_size(name, numbers[is_bare], numbers[is_used & (cells.units != "")], target)
    numbers[find_misfits(name, numbers, cells.units, uses, powers)] = np.nan
    for unit, power in powers.items():
        is_converted = (cells.units == unit) & np.isfinite(numbers)
        if power and is_converted.any():
            numbers[is_converted] = times_power_of_ten(numbers[is_converted], power)
            lines = cells.lines[is_converted[cells.codes]]
            notes.append(
                f"Converted {counted(len(lines), 'value')} of {name} from {unit!r} to "
                f"{repr(target) if target else 'ones'}, first in line {lines.min()}."
            )
    if target:
        notes.append(f"The values of {name} are in {target!r}.")
    return numbers, target


def _check_same_size(name: str, bare: np.ndarray, stated: np.ndarray, unit: str) -> None:
    """Numbers without a unit are in that of the others, unless they are of another size."""
    if not bare.size:
        return
    smaller, larger = sorted(np.median(np.abs(numbers)) for numbers in (bare, stated))
    if larger > _MOST_SIZE_RATIO * smaller:
        raise ValueError(
            f"the unit of {name!r} changes: some values are in {unit!r}, and others, such as "
            f"{bare[0]:g}, have none. Export it in one unit"
        )


def read_values(
    name: str,
    cells: Cells,
    decimal: str,
    wanted_unit: str,
    sentinels: Collection[float] | None,
    notes: list[str],
    may_be_dead: bool = False,
) -> Values:
    numbers = _with_booleans(cells.texts, as_numbers(cells.texts, decimal))
    is_blank = (cells.written == "").to_numpy(bool)
    if np.isnan(numbers).all():
        found = cells.written[~is_blank].sort_index()
        shown = f"line {found.index[0]} has {found.iloc[0]!r}" if found.size else "it is blank"
        if not may_be_dead:
            raise ValueError(f"the column of {name!r} holds no numbers: {shown}")
        notes.append(f"The column of {name!r} holds no numbers: {shown}.")
        return Values(numbers[cells.codes], np.zeros(len(cells.codes), bool), "")
    uses = np.bincount(cells.codes[~cells.is_flagged], minlength=len(numbers))
    is_trusted = uses > 0
    is_sentinel = find_sentinels(np.where(is_trusted, numbers, np.nan), sentinels)
    if sentinels is None:
        # A blank repeats the value before, so a set-point that is logged on change lasts too.
        stored = np.flatnonzero(~is_blank[cells.codes])
        rows_held = np.diff(stored, append=len(cells.codes))
        held = np.bincount(cells.codes[stored], rows_held, len(numbers))
        check_no_set_point(name, numbers, is_sentinel, held * is_trusted)
    numbers = np.where(is_sentinel, np.nan, numbers)
    numbers, unit = _in_one_unit(name, cells, numbers, wanted_unit, notes)
    is_word = np.isnan(numbers) & ~is_blank & ~is_sentinel & is_trusted

    def note(is_kind: np.ndarray, why: str) -> None:
        note_skipped(cells.lines[is_kind[cells.codes] & ~cells.is_flagged], why, notes)

    flags = quoted(dict.fromkeys(cells.flags))
    note_skipped(cells.lines[cells.is_flagged], f"with the bad quality {flags} for {name}", notes)
    note(is_word, f"with {quoted(cells.written[is_word].sort_index())} for {name}")
    shown = quoted(f"{number:.10g}" for number in as_numbers(cells.texts[is_sentinel], decimal))
    note(is_sentinel, f"with the sentinel {shown} for {name} (see --sentinel)")
    by_row = np.where(cells.is_flagged, np.nan, numbers[cells.codes])
    return Values(by_row, is_blank[cells.codes] & ~cells.is_flagged, unit)
