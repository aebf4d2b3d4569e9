"""The figure of a solution map with one input."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jrto._analysis._solution_map import solution_map
from jrto._corrections._structures import Structure
from jrto._methods._modifier_methods import MA
from jrto._problem._problem import Model, Problem, traced, traced_plant
from jrto._sweeps._sweep import sweep

from ._style import BLUE, GREEN, ORANGE, VERMILION, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_solution_map(
    problem: Problem,
    plant: Model,
    structure: Structure = "I",
    *,
    convexify: bool = True,
    span: Any = None,
    ax: Any = None,
) -> "Figure":
    """Draws the solution map of a problem with one input, and the cones at each fixed point.

    Where the map runs through the green cones, no filter is needed; through the orange ones, a gain below 1
    converges; through the red ones, none does. `span` is the interval shown, by default the bounds.
    """
    if problem.lower.size != 1:
        raise ValueError(
            f"plot_solution_map needs a problem with one input, got {problem.lower.size}"
        )
    low, high = (
        (float(problem.lower[0]), float(problem.upper[0])) if span is None else map(float, span)
    )
    if not (np.isfinite([low, high]).all() and problem.lower[0] <= low < high <= problem.upper[0]):
        raise ValueError(f"span must be a finite interval within the bounds, got ({low}, {high})")
    problem, method = traced(problem), MA(structure, convexify=convexify)
    plant, inputs = traced_plant(problem, plant), np.linspace(low, high, 2001)
    targets = np.asarray(
        sweep(lambda u: solution_map(problem, plant, method, u)[0], inputs[:, None])
    )[:, 0]

    figure, (axis,) = panels(1, ax)
    reach = (high - low) / 10
    for number, fixed in enumerate(_fixed_points(inputs, targets)):
        for colour, label, (x, y) in [
            (GREEN, "stable without a filter", ([1, 1], [-1, 1])),
            (ORANGE, "stable with a filter", ([0, 1], [-1, -1])),
            (VERMILION, "unstable", ([0, 1], [1, 1])),
        ]:
            xs, ys = (
                fixed + reach * np.array([0, *edge, 0, *np.negative(edge)]) for edge in (x, y)
            )
            axis.fill(
                xs, ys, color=colour, alpha=0.45, linewidth=0, label=None if number else label
            )
    name = problem.names.label(problem.names.inputs[0])
    axis.plot(inputs, inputs, color="grey", linewidth=0.8)
    axis.plot(inputs, targets, color=BLUE, label="solution map")
    axis.set(xlabel=f"applied {name}", ylabel=f"target {name}", ylim=(low - reach, high + reach))
    axis.legend(frameon=False, fontsize="x-small")
    return figure


def _fixed_points(inputs: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Where the map crosses or touches the diagonal, to the resolution of the samples. A jump is neither."""
    gap = np.pad(np.abs(targets - inputs), 1, mode="reflect")
    before, here, after = gap[:-2], gap[1:-1], gap[2:]
    dips = (here <= before) & (here < after) & (2 * here <= np.maximum(before, after))
    return inputs[dips & (here < 0.01 * np.ptp(inputs))]
