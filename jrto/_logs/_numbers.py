"""Cells of text become numbers, whichever mark is the decimal one."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas
import pyarrow
import pyarrow.compute

_NUMBER = r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?"
_SPACING = "[ '\u00a0\u202f\u2009\u2019]"


def _forms(decimal: str) -> tuple[str, str]:
    """A number with this decimal mark, without and with thousands marks."""
    mark, other = (r"\.", ",") if decimal == "." else (",", r"\.")
    return _NUMBER.replace(
        r"\.", mark
    ), rf"[+-]?[1-9]\d{{0,2}}(({other}|{_SPACING})\d{{3}})+({mark}\d*)?"


def _fits(cells: pandas.Series, decimal: str) -> np.ndarray:
    return cells.str.fullmatch("(" + "|".join(_forms(decimal)) + ")").to_numpy(bool)


def _in_ascii(cells: pandas.Series) -> pandas.Series:
    compute: Any = pyarrow.compute  # Its functions are made at import.
    if compute.all(compute.string_is_ascii(pyarrow.array(cells))).as_py():
        return cells
    wide = cells.str.contains("[\uff0b-\uff19]").to_numpy(bool)
    cells = cells.mask(wide, cells[wide].str.normalize("NFKC")) if wide.any() else cells
    return cells.str.replace("\u2212", "-", regex=False)


def decimal_marks(
    columns: Mapping[Any, pandas.Series], separator: str, chosen: str | None
) -> dict[Any, str]:
    """By column. A column that does not show its mark, as 1.234 does not, takes that of the others."""
    if chosen not in (None, ".", ","):
        raise ValueError(f"--decimal must be '.' or ',', got {chosen!r}")
    marks, doubts = {}, []
    for key, cells in columns.items():
        cells = _in_ascii(cells)
        if not separator:
            cells = cells[
                ~cells.str.fullmatch(r"-?\d\.\d{17}e.*").to_numpy(bool)
            ]  # A workbook's true numbers.
        point, comma = _fits(cells, "."), _fits(cells, ",")
        proofs = {
            mark: cells[only]
            for mark, only in ((".", point & ~comma), (",", comma & ~point))
            if only.any()
        }
        clash = chosen and proofs and chosen not in proofs
        if clash or (len(proofs) > 1 and not chosen):
            shown = " and ".join(
                f"{proof.iloc[0]!r} in line {proof.index[0]}" for proof in proofs.values()
            )
            raise ValueError(
                f"the decimal mark is not the same throughout: see {shown}, and check --decimal"
            )
        if proofs:
            marks[key] = next(iter(proofs))
        elif (either := cells[point & comma & cells.str.contains("[.,]").to_numpy(bool)]).size:
            doubts.append(either)
    shared = set(marks.values())
    if (
        not chosen
        and doubts
        and len(shared) != 1
        and (separator != "," or shared or "," in doubts[0].iloc[0])
    ):
        raise ValueError(
            f"{doubts[0].iloc[0]!r} in line {doubts[0].index[0]} may have a decimal or a thousands mark; "
            "settle it with --decimal . or --decimal ,"
        )
    return {key: chosen or marks.get(key, next(iter(shared), ".")) for key in columns}


def as_numbers(cells: pandas.Series, decimal: str) -> np.ndarray:
    """NaN for what is no finite number."""
    cells = _in_ascii(cells)
    thousands = cells.str.fullmatch(_forms(decimal)[1]).to_numpy(bool)
    if thousands.any():
        cells = cells.mask(
            thousands,
            cells.str.replace(f"{_SPACING}|[{',' if decimal == '.' else '.'}]", "", regex=True),
        )
    if decimal == ",":
        cells = cells.str.replace(",", ".", regex=False)
    numbers = (
        cells.where(cells.str.fullmatch(_NUMBER))
        .astype("double[pyarrow]")
        .to_numpy(float, na_value=np.nan)
    )
    return np.where(np.isfinite(numbers), numbers, np.nan)
