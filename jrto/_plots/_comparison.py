"""The figure of a comparison of methods."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jrto._studies._comparison import Comparison, distances, violations

from ._style import BLUE, GREEN, ORANGE, PURPLE, SKY, VERMILION, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_comparison(comparison: Comparison, ax: Any = None) -> "Figure":
    """Draws each method's cost, distance to the optimum and violation by iteration, on three axes."""
    figure, axes = panels(3, ax)
    colours = "black", BLUE, ORANGE, GREEN, VERMILION, PURPLE, SKY
    for index, (name, result) in enumerate(comparison.results.items()):
        style = {
            "color": colours[index % 7],
            "linestyle": ("-", "--", ":", "-.")[index % 4],
            "label": name,
        }
        series: tuple[Any, ...] = (
            result.cost,
            np.maximum(distances(comparison, result), 1e-10),
            violations(result),
        )
        for axis, values in zip(axes, series, strict=True):
            axis.plot(values[: int(result.iterations) + 1], **style)
    axes[0].axhline(comparison.cost, color="grey", linewidth=0.8, label="optimum")
    axes[1].set_yscale("log")
    for axis, label in zip(
        axes,
        [result.names.label(result.names.cost), "distance [share of range]", "violation"],
        strict=True,
    ):
        axis.set(xlabel="iteration", ylabel=label)
        axis.xaxis.get_major_locator().set_params(integer=True)
    axes[0].legend(frameon=False, fontsize="x-small", ncols=2)
    return figure
