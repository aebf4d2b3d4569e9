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
    rows = _as_rows(value, name, names)
    _refuse(~np.isfinite(rows), rows, name, names)
    return rows


def _output_samples(y: object, names: tuple[str, ...], partial: bool | None) -> np.ndarray:
    if partial is None:
        return samples(y, "y", names)
    rows = _as_rows(y, "y", names)
    _refuse(np.isinf(rows), rows, "y", names)
    if np.isnan(rows).all():
        raise ValueError(
            "y must be finite, but every output is nan. "
            "If the plant tripped or could not be run there, call failed(x)"
        )
    if not partial:
        _refuse(np.isnan(rows), rows, "y", names, ". If it was not measured, pass partial=True")
    return rows


def _as_rows(value: object, name: str, names: tuple[str, ...]) -> np.ndarray:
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
    return rows


def _refuse(
    is_bad: np.ndarray, rows: np.ndarray, name: str, names: tuple[str, ...], remedy: str = ""
) -> None:
    if is_bad.any():
        row, column = np.argwhere(is_bad)[0]
        raise ValueError(
            f"{name} must be finite, but {names[column]} is {rows[row, column]} "
            f"in sample {row}{remedy}"
        )


def failure(problem: Problem, x: object, time: float) -> Experiment:
    """The experiment in which the plant tripped, and so no output was measured."""
    names = problem.names
    x_rows = samples(x, "x", names.inputs + names.disturbances)
    nothing = np.full(len(names.outputs), np.nan)
    mean = _mean(x_rows)
    return Experiment._make([mean, nothing, np.zeros_like(mean), nothing, np.asarray(time)])


def convert(
    problem: Problem,
    x: object,
    y: object,
    time: float,
    noise: ArrayLike | None,
    input_noise: ArrayLike | None,
    partial: bool | None = None,
) -> Experiment:
    """The experiment that these samples make. The noises are those of one sample of `y` and `x`.

    If `partial`, NaN in `y` is a missing reading. It is None for a caller without that flag.
    """
    names = problem.names
    x_rows = samples(x, "x", names.inputs + names.disturbances)
    y_rows = _output_samples(y, names.outputs, partial)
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
    has_one_reading = np.isnan(y_variance) & ~np.isnan(y_rows).all(axis=0)
    if has_one_reading.any():
        raise ValueError(
            f"one reading of {names.outputs[np.argmax(has_one_reading)]} says nothing of its "
            "noise: give the autopilot `noise`, or tell it several readings"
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
    """The mean of the readings, or NaN. Taken around the first, it is exact for a constant."""
    is_read = ~np.isnan(rows)
    first = rows[is_read.argmax(axis=0), np.arange(rows.shape[1])]
    return first + np.nansum(rows - first, axis=0) / _counts(rows, least=1)


def _variance_of_mean(rows: np.ndarray, noise: ArrayLike | None) -> np.ndarray | None:
    """None if there is one sample, of unknown noise. NaN for a column with too few readings."""
    if noise is not None:
        return np.asarray(noise, float) ** 2 / _counts(rows, least=1)
    if len(rows) == 1:
        return None
    counts = _counts(rows, least=2)
    squares = np.nansum((rows - _mean(rows)) ** 2, axis=0)
    return squares / (counts - 1) / counts


def _counts(rows: np.ndarray, least: int) -> np.ndarray:
    """The number of readings in each column, or NaN if they are fewer than `least`."""
    counts = np.sum(~np.isnan(rows), axis=0)
    return np.where(counts >= least, counts, np.nan)
