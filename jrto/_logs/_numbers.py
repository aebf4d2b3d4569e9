"""Cells of text become numbers, whichever mark is the decimal one."""

from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
import pandas
import pyarrow
import pyarrow.compute

_NUMBER = r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?"
_SPACING = "[ '\u00a0\u202f\u2009\u2019]"  # Spaces and apostrophes between thousands.
_WORKBOOK_NUMBER = r"-?\d\.\d{17}e.*"  # As `_rows` writes a cell that holds a true number.

_Key = TypeVar("_Key")

compute: Any = pyarrow.compute  # Its functions are made at import.


class UnclearMark(ValueError):
    """The cells are numbers with either decimal mark."""

    def __init__(self, cells: pandas.Series) -> None:
        super().__init__(
            f"{_first_cell(cells)} may have a decimal or a thousands mark; "
            "settle it with --decimal . or --decimal ,"
        )
        self.cells = cells


def _forms(decimal: str) -> tuple[str, str]:
    """A number with this decimal mark, without and with thousands marks."""
    mark, other = (r"\.", ",") if decimal == "." else (",", r"\.")
    ungrouped = _NUMBER.replace(r"\.", mark)
    grouped = rf"[+-]?[1-9]\d{{0,2}}(({other}|{_SPACING})\d{{3}})+({mark}\d*)?"
    return ungrouped, grouped


def _matches(texts: pyarrow.Array, pattern: str) -> np.ndarray:
    """Straight in Arrow, since pandas takes longer over the pattern than over a short column."""
    return np.array(compute.match_substring_regex(texts, f"^(?:{pattern})$"), bool)


def _fits(cells: pandas.Series, decimal: str) -> np.ndarray:
    ungrouped, grouped = _forms(decimal)
    return _matches(pyarrow.array(cells), f"{ungrouped}|{grouped}")


def _in_ascii(cells: pandas.Series) -> pandas.Series:
    if compute.all(compute.string_is_ascii(pyarrow.array(cells))).as_py():
        return cells
    wide = cells.str.contains("[\uff0b-\uff19]").to_numpy(bool)
    cells = cells.mask(wide, cells[wide].str.normalize("NFKC")) if wide.any() else cells
    return cells.str.replace("\u2212", "-", regex=False)


def decimal_marks(
    columns: Mapping[_Key, pandas.Series], separator: str, chosen: str | None
) -> dict[_Key, str]:
    """Each column's mark. One that does not show it, as 1.234 does not, takes the others' mark."""
    if chosen not in (None, ".", ","):
        raise ValueError(f"--decimal must be '.' or ',', got {chosen!r}")
    marks = {}
    ambiguous_columns = []
    for key, cells in columns.items():
        cells = _in_ascii(cells)
        if not separator:
            cells = cells[~_matches(pyarrow.array(cells), _WORKBOOK_NUMBER)]
        fits_point, fits_comma = _fits(cells, "."), _fits(cells, ",")
        if mark := _evident_mark(cells, fits_point, fits_comma, chosen):
            marks[key] = mark
            continue
        has_mark = cells.str.contains("[.,]").to_numpy(bool)
        ambiguous = cells[fits_point & fits_comma & has_mark]
        if ambiguous.size:
            ambiguous_columns.append(ambiguous)

    evident = set(marks.values())
    if ambiguous_columns and not chosen and len(evident) != 1:
        example = ambiguous_columns[0]
        # Where commas separate the cells, a point is taken for the decimal mark.
        point_is_implied = separator == "," and not evident and "," not in example.iloc[0]
        if not point_is_implied:
            raise UnclearMark(example)
    default = next(iter(evident), ".")
    return {key: chosen or marks.get(key, default) for key in columns}


def _evident_mark(
    cells: pandas.Series, fits_point: np.ndarray, fits_comma: np.ndarray, chosen: str | None
) -> str | None:
    """The mark that some of a column's cells need, if any does."""
    needs_mark = {".": fits_point & ~fits_comma, ",": fits_comma & ~fits_point}
    evidence = {mark: rows for mark, rows in needs_mark.items() if rows.any()}
    if not evidence:
        return None
    is_consistent = chosen in evidence if chosen else len(evidence) == 1
    if not is_consistent:
        shown = " and ".join(_first_cell(cells[rows]) for rows in evidence.values())
        raise ValueError(
            f"the decimal mark is not the same throughout: see {shown}, and check --decimal"
        )
    return next(iter(evidence))


def _first_cell(cells: pandas.Series) -> str:
    return f"{cells.iloc[0]!r} in line {cells.index[0]}"


def as_numbers(cells: pandas.Series, decimal: str) -> np.ndarray:
    """NaN for what is no finite number."""
    if cells.empty:
        return np.empty(0)
    texts = pyarrow.array(_in_ascii(cells))
    _, grouped = _forms(decimal)
    if (is_grouped := _matches(texts, grouped)).any():
        thousands_mark = "," if decimal == "." else "."
        ungrouped = compute.replace_substring_regex(texts, f"{_SPACING}|[{thousands_mark}]", "")
        texts = compute.if_else(is_grouped, ungrouped, texts)
    if decimal == ",":
        texts = compute.replace_substring(texts, ",", ".")
    is_number = _matches(texts, _NUMBER)
    numbers = np.full(len(cells), np.nan)
    numbers[is_number] = texts.filter(is_number).cast(pyarrow.float64()).to_numpy()
    return np.where(np.isfinite(numbers), numbers, np.nan)
