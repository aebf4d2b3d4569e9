"""The figure of one run."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from jrto._loop._result import Result
from jrto._problem._problem import Problem

from ._style import BLUE, VERMILION, GivenAxes, label_by_iteration, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_run(problem: Problem, result: Result, ax: "GivenAxes | None" = None) -> "Figure":
    """Draws each input, the cost and each constraint of one run by iteration, with their limits.

    Args:
        problem: The problem that was run.
        result: A single run.
        ax: One Matplotlib axes for each of those quantities; by default a new figure.
    """
    if batch_shape := np.shape(result.status):
        raise ValueError(f"plot_run needs a single run, got a batch of shape {batch_shape}")
    names = result.names
    quantities = [*names.inputs, names.cost, *names.constraints, *names.equalities]
    table = np.column_stack([result.u, result.cost, result.constraints, result.equalities])
    n_rows = int(result.iterations) + 1
    curves = table[:n_rows].T

    # An input has its two bounds, the cost has no limit, and each constraint has one at zero.
    bounds = np.column_stack([problem.lower, problem.upper]).tolist()
    zeros = [[0.0]] * result.multipliers.size
    limits = [*bounds, [], *zeros]

    figure, axes = panels(len(quantities), ax)
    for axis, name, values, levels in zip(axes, quantities, curves, limits, strict=True):
        axis.plot(values, "o-", color=BLUE, markersize=3, label="plant")
        _draw_limits(axis, levels)
        label_by_iteration(axis, names.label(name))
    axes[0].legend(frameon=False)
    return figure


def _draw_limits(axis: "Axes", levels: Iterable[float]) -> None:
    finite_levels = filter(np.isfinite, levels)
    for index, level in enumerate(finite_levels):
        label = "limit" if index == 0 else None
        axis.axhline(level, color=VERMILION, linestyle="--", linewidth=1, label=label)
