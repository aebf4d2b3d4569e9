"""The figure of a comparison of methods."""

import itertools
from typing import TYPE_CHECKING

import numpy as np

from jrto._studies._comparison import Comparison, distances, violations

from ._style import (
    BLUE,
    GREEN,
    LOG_AXIS_FLOOR,
    ORANGE,
    PURPLE,
    SKY,
    VERMILION,
    GivenAxes,
    label_by_iteration,
    panels,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Seven colours and four lines give 28 methods a style each.
_COLOURS = "black", BLUE, ORANGE, GREEN, VERMILION, PURPLE, SKY
_LINES = "-", "--", ":", "-."


def plot_comparison(comparison: Comparison, ax: "GivenAxes | None" = None) -> "Figure":
    """Draws each method's cost, distance to the optimum and violation by iteration.

    Args:
        comparison: What `compare` returned.
        ax: Three Matplotlib axes, one for each of those quantities; by default a new figure.
    """
    figure, axes = panels(3, ax)
    cost_axis, distance_axis, violation_axis = axes
    colours, lines = itertools.cycle(_COLOURS), itertools.cycle(_LINES)
    for name, result in comparison.results.items():
        colour, line = next(colours), next(lines)
        n_rows = int(result.iterations) + 1
        distance = np.maximum(distances(comparison, result), LOG_AXIS_FLOOR)
        curves = [np.asarray(result.cost), distance, violations(result)]
        for axis, values in zip(axes, curves, strict=True):
            axis.plot(values[:n_rows], color=colour, linestyle=line, label=name)

    cost_axis.axhline(comparison.cost, color="grey", linewidth=0.8, label="optimum")
    distance_axis.set_yscale("log")
    names = result.names  # All the runs have the same.
    label_by_iteration(cost_axis, names.label(names.cost))
    label_by_iteration(distance_axis, "distance [share of range]")
    label_by_iteration(violation_axis, "violation")
    cost_axis.legend(frameon=False, fontsize="x-small", ncols=2)
    return figure
