"""The figure of one run."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jrto._loop._result import Result
from jrto._problem._problem import Problem

from ._style import BLUE, VERMILION, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_run(problem: Problem, result: Result, ax: Any = None) -> "Figure":
    """Draws each input, the cost and each constraint of one run by iteration, with their limits.

    Args:
        problem: The problem that was run.
        result: A single run.
        ax: One Matplotlib axes for each of those quantities; by default a new figure.
    """
    if np.ndim(result.status):
        raise ValueError(
            f"plot_run needs a single run, got a batch of shape {np.shape(result.status)}"
        )
    names, rows = result.names, slice(int(result.iterations) + 1)
    series = np.column_stack([result.u, result.cost, result.constraints, result.equalities])[rows].T
    labels = [*names.inputs, names.cost, *names.constraints, *names.equalities]
    limits: list[Any] = [*np.column_stack([problem.lower, problem.upper]), []] + [
        [0.0]
    ] * result.multipliers.size
    figure, axes = panels(len(labels), ax)
    for axis, values, name, levels in zip(axes, series, labels, limits, strict=True):
        axis.plot(values, "o-", color=BLUE, markersize=3, label="plant")
        for number, level in enumerate(filter(np.isfinite, levels)):
            axis.axhline(
                level,
                color=VERMILION,
                linestyle="--",
                linewidth=1,
                label=None if number else "limit",
            )
        axis.set(xlabel="iteration", ylabel=names.label(name))
        axis.xaxis.get_major_locator().set_params(integer=True)
    axes[0].legend(frameon=False)
    return figure
