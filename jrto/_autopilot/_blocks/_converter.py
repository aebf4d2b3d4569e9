"""The statistical converter: samples of one steady state become means and their uncertainty.

The mean of n independent samples has the variance σ² / n. The noise σ is either stated, or
estimated from the samples, which takes at least two (chapter 4 of Papasavvas's thesis).
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jrto._problem._problem import Problem

from ._core import Experiment


def samples(value: object, name: str, names: tuple[str, ...]) -> np.ndarray:
    """The argument `name` as a finite matrix, with a row per sample and a column per name."""
    try:
        given = np.array(value, float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a vector or a matrix of numbers, got {value!r}") from error
    rows = np.atleast_2d(given)
    n_columns = len(names)
    if rows.ndim != 2 or rows.shape[1] != n_columns or not len(rows):
        raise ValueError(
            f"{name} has the wrong shape: expected ({n_columns},) or (samples, {n_columns}) "
            f"for {', '.join(names)}, got {given.shape}"
        )
    is_finite = np.isfinite(rows)
    if not is_finite.all():
        row, column = np.argwhere(~is_finite)[0]
        raise ValueError(
            f"{name} must be finite, but {names[column]} is {rows[row, column]} in sample {row}"
        )
    return rows


def convert(
    problem: Problem,
    x: object,
    y: object,
    time: float,
    noise: ArrayLike | None,
    input_noise: ArrayLike | None,
) -> Experiment:
    """The experiment that these samples make. The noises are those of one sample of `y` and `x`."""
    names = problem.names
    x_rows = samples(x, "x", names.inputs + names.disturbances)
    y_rows = samples(y, "y", names.outputs)
    if len(x_rows) not in (1, len(y_rows)):
        raise ValueError(
            f"x needs one row, or one per row of y: expected 1 or {len(y_rows)}, got {len(x_rows)}"
        )
    x_variance = _variance_of_mean(x_rows, input_noise)
    if x_variance is None:
        x_variance = 0 * x_rows[0]  # A single row of set-points is taken as exact.
    y_variance = _variance_of_mean(y_rows, noise)
    if y_variance is None:
        raise ValueError(
            "one sample says nothing of its noise: "
            "give the autopilot `noise`, or tell it several samples"
        )
    # These are NumPy's arrays, which become JAX's when they enter a compiled function.
    fields: dict[str, Any] = {
        "x": _mean(x_rows),
        "y": _mean(y_rows),
        "x_variance": x_variance,
        "y_variance": y_variance,
        "time": np.asarray(time),
    }
    return Experiment(**fields)


def _mean(rows: np.ndarray) -> np.ndarray:
    """The mean, taken around the first row so that it is exact for a constant set-point."""
    first = rows[0]
    return first + (rows - first).mean(axis=0)


def _variance_of_mean(rows: np.ndarray, noise: ArrayLike | None) -> np.ndarray | None:
    """None if the noise is neither stated nor can be estimated."""
    count = len(rows)
    if noise is not None:
        return np.asarray(noise, float) ** 2 / count
    if count > 1:
        return rows.var(axis=0, ddof=1) / count
    return None
