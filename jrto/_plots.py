"""Plots. Matplotlib is imported on first use, and no window opens."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ._problem import Problem
from ._result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, VERMILION, PURPLE, SKY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9"


def panels(
    count: int, ax: Any = None, columns: int = 3, size: tuple[float, float] = (3.8, 2.9)
) -> tuple["Figure", list[Any]]:
    """A figure and `count` axes: the given ones, or else a new grid."""
    if ax is not None:
        axes = list(np.ravel(ax))
        if len(axes) != count:
            raise ValueError(f"ax has the wrong number of axes: expected {count}, got {len(axes)}")
        return axes[0].get_figure(root=True), axes
    from matplotlib.figure import Figure

    columns = min(count, columns)
    rows = -(-count // columns)
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def plot_run(problem: Problem, result: Result, ax: Any = None) -> "Figure":
    """Draws each input, the cost and each constraint of one run by iteration, with their limits.

    Args:
        problem: The problem that was run.
        result: A single run.
        ax: One Matplotlib axes for each of those quantities; by default a new figure.
    """
    if np.ndim(result.status):
        raise ValueError(f"plot_run needs a single run, got a batch of shape {np.shape(result.status)}")
    names, rows = result.names, slice(int(result.iterations) + 1)
    series = np.column_stack([result.u, result.cost, result.constraints, result.equalities])[rows].T
    labels = [*names.inputs, names.cost, *names.constraints, *names.equalities]
    limits: list[Any] = [*np.column_stack([problem.lower, problem.upper]), []] + [[0.0]] * result.multipliers.size
    figure, axes = panels(len(labels), ax)
    for axis, values, name, levels in zip(axes, series, labels, limits, strict=True):
        axis.plot(values, "o-", color=BLUE, markersize=3, label="plant")
        for number, level in enumerate(filter(np.isfinite, levels)):
            axis.axhline(level, color=VERMILION, linestyle="--", linewidth=1, label=None if number else "limit")
        axis.set(xlabel="iteration", ylabel=names.label(name))
        axis.xaxis.get_major_locator().set_params(integer=True)
    axes[0].legend(frameon=False)
    return figure
