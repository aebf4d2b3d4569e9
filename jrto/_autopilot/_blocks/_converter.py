"""The statistical converter: samples of one steady state become means and their uncertainty."""

from typing import Any

import numpy as np

from jrto._problem._problem import Problem

from ._core import Experiment


def samples(value: Any, name: str, names: tuple[str, ...]) -> np.ndarray:
    try:
        rows = np.array(value, float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a vector or a matrix of numbers, got {value!r}") from error
    shape, rows = rows.shape, rows.reshape(1, -1) if rows.ndim < 2 else rows
    if rows.ndim != 2 or rows.shape[1] != len(names) or not len(rows):
        raise ValueError(
            f"{name} has the wrong shape: expected ({len(names)},) or (samples, {len(names)}) "
            f"for {', '.join(names)}, got {shape}"
        )
    if not np.isfinite(rows).all():
        row, column = np.argwhere(~np.isfinite(rows))[0]
        raise ValueError(
            f"{name} must be finite, but {names[column]} is {rows[row, column]} in sample {row}"
        )
    return rows


def _variance_of_mean(rows: np.ndarray, noise: Any) -> np.ndarray | None:
    if noise is not None:
        return np.asarray(noise, float) ** 2 / len(rows)
    return rows.var(axis=0, ddof=1) / len(rows) if len(rows) > 1 else None


def _mean(rows: np.ndarray) -> np.ndarray:
    return rows[0] + (rows - rows[0]).mean(axis=0)  # Exact for a set-point that stands still.


def convert(
    problem: Problem, x: Any, y: Any, time: float, noise: Any, input_noise: Any
) -> Experiment:
    """The experiment that independent samples make. A noise that is not stated is estimated from them."""
    names = problem.names
    x, y = samples(x, "x", names.inputs + names.disturbances), samples(y, "y", names.outputs)
    if len(x) not in (1, len(y)):
        raise ValueError(
            f"x needs one row, or one per row of y: expected 1 or {len(y)}, got {len(x)}"
        )
    x_variance, y_variance = _variance_of_mean(x, input_noise), _variance_of_mean(y, noise)
    if y_variance is None:
        raise ValueError(
            "one sample says nothing of its noise: give the autopilot `noise`, or tell it several samples"
        )
    return Experiment(
        _mean(x),
        _mean(y),
        0 * x[0] if x_variance is None else x_variance,
        y_variance,
        np.asarray(time),
    )  # type: ignore[arg-type]
