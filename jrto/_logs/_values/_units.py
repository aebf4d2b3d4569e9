"""Units that are written beside the numbers, and that may change from row to row.

Dashboards rescale each value on its own, so that 950 kW is followed by 1.02 MW. Such prefixes are
converted. Any other change of unit refuses the file.
"""

import re
from collections.abc import Mapping

import numpy as np
import pandas

from .._notes import quoted
from ._flags import is_bad_word, is_fault

_NUMBER_AND_UNIT = (
    r"^(?P<before>[$€£¥]?)\s?(?P<number>[-+−]?[.,]?\d(?:[\d.,' \xa0\u202f]*\d)?(?:[eE][-+]?\d+)?)"
    r"[\s\xa0\u202f]*(?P<after>(?:[^\W\d_]|[%‰°$€£¥℃℉/])[^#:]{0,15})?$"
)
_PREFIXES = {"n": -9, "µ": -6, "μ": -6, "u": -6, "m": -3, "c": -2, "h": 2, "k": 3, "M": 6, "G": 9}
_SCALABLE = re.compile(r"(W|Wh|VA|VAr|var|V|A|J|Pa|bar|g|t|L|l|m|s|Hz|N|Nm|Ω|S|mol)(/.+)?")
_MULTIPLIERS = {"": 0, "k": 3, "K": 3, "M": 6, "Mil": 6, "Bil": 9}  # Of a number without a unit.
_COLDEST_KELVIN = 60  # "1.2 K" is more likely 1,200 than a temperature.
_WIDEST_GAP = 1  # In powers of ten, between values that fit each other. A prefix mostly makes 3.
_ALIKE = np.log10(2)  # Numbers within a factor of two are taken to need no conversion.
_FEWEST_AT_LEVEL = 12  # Rows that make a level of their own, as a plant that starts up does.


def split_units(cells: pandas.Series) -> tuple[pandas.Series, np.ndarray]:
    """The cells without their units, and the units. A cell with a flag for a unit stays whole."""
    units = np.full(len(cells), "", object)
    rows = np.flatnonzero(cells.str.contains(r"[^-+\d.,eE]").to_numpy(bool))
    if not rows.size:
        return cells, units
    texts = cells.to_numpy(object, copy=True)
    pattern = re.compile(_NUMBER_AND_UNIT)
    for row in rows:
        if found := pattern.match(texts[row]):
            units[row] = found["before"] + (found["after"] or "")
            texts[row] = found["number"]
    for unit in set(units[rows]):
        if is_bad_word(unit) or is_fault(unit):
            is_flagged = units == unit
            texts[is_flagged], units[is_flagged] = cells[is_flagged].to_numpy(object), ""
    return pandas.Series(texts, cells.index, dtype=cells.dtype), units


def _scale(unit: str) -> tuple[str, int]:
    """The unit without its prefix, and the prefix's power of ten."""
    if unit[:1] in _PREFIXES and _SCALABLE.fullmatch(unit[1:]):
        return unit[1:], _PREFIXES[unit[0]]
    return unit, 0


def is_remark(unit: str) -> bool:
    """Whether a text after a few of the numbers may be something else than their unit."""
    if unit in _MULTIPLIERS or unit == "%":
        return False
    return len(unit) == 1 or not _SCALABLE.fullmatch(_scale(unit)[0])  # "L" may be for "low".


def common_unit(
    name: str, counts: Mapping[str, int], wanted: str, typical: float
) -> tuple[str, dict[str, int]]:
    """The unit in which to give a signal, and the power of ten that takes each unit to it."""
    units = list(counts)
    if units == ["K"] and wanted != "K" and typical < _COLDEST_KELVIN:
        raise ValueError(
            f"the values of {name!r} end in 'K', which may be kelvin or thousands; export plain "
            "numbers, or give the problem the unit 'K'"
        )
    if len(units) == 1:
        return units[0], {units[0]: 0}
    if set(units) <= set(_MULTIPLIERS) and wanted != "K":
        return "", {unit: _MULTIPLIERS[unit] for unit in units}
    stated = {unit: _scale(unit.replace(" ", "")) for unit in units if unit}
    bases = {base for base, _ in stated.values()}
    if len(bases) > 1 or ("" in units and len(stated) > 1):
        raise ValueError(
            f"the unit of {name!r} changes from row to row: {quoted(units)}. Export it in one "
            "unit, or give --ignore-column if a column of its own wrongly says so"
        )
    is_convertible = wanted and _scale(wanted)[0] in bases and len(stated) > 1
    target = wanted if is_convertible else max(stated, key=lambda unit: counts[unit])
    power = _scale(target.replace(" ", ""))[1]
    return target, {unit: stated[unit][1] - power if unit else 0 for unit in units}


def find_misfits(
    name: str, numbers: np.ndarray, units: np.ndarray, uses: np.ndarray, powers: Mapping[str, int]
) -> np.ndarray:
    """Which distinct cells their prefix would take far from the values in the commonest unit.

    The M of one "85.1 M" among values near 85 is rather a flag, such as for "manual".
    """
    is_misfit = np.zeros(len(numbers), bool)
    cells = np.flatnonzero(np.isfinite(numbers) & (numbers != 0) & (uses > 0))
    if len(set(powers.values())) < 2 or not cells.size:
        return is_misfit
    written = np.log10(np.abs(numbers[cells]))
    shifts = pandas.Series(units[cells]).map(powers).to_numpy(int)
    is_usual = shifts == pandas.Series(uses[cells]).groupby(shifts).sum().idxmax()
    order = np.argsort(written + shifts)
    gaps = np.diff((written + shifts)[order]) > _WIDEST_GAP
    for level in np.split(order, np.flatnonzero(gaps) + 1):
        if is_usual[level].any():
            continue
        is_alike = abs(np.median(written[level]) - np.median(written[is_usual])) < _ALIKE
        is_bare = units[cells[level]] == ""
        if is_alike and is_bare.any():  # Then it is the commonest prefix that is in doubt.
            raise ValueError(
                f"most values of {name!r} end in {units[cells[is_usual]][0]!r}, but "
                f"{numbers[cells[level]][is_bare][0]:g} does not. Export it in one unit"
            )
        if is_alike or uses[cells[level]].sum() < _FEWEST_AT_LEVEL:
            is_misfit[cells[level]] = ~is_bare
    return is_misfit


def times_power_of_ten(numbers: np.ndarray, power: int) -> np.ndarray:
    """Shifts the decimal digits, since 1.005 * 1000 is not 1005 in floating point."""
    distinct, codes = np.unique(numbers, return_inverse=True)
    return np.array([float(f"{number * 10.0**power:.15g}") for number in distinct])[codes]
