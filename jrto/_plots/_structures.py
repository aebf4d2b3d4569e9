"""The figure of a structure study."""

import itertools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jrto._studies._structure_study import StructureComparison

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
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLOURS = ("#555555", BLUE, ORANGE, PURPLE, GREEN, SKY, VERMILION)
_LINES = (":", "-.", "--", "-")
_WHISKER_PERCENTILES = (5, 95)
# A lower whisker may reach down to rounding, so the axis only spans the boxes and the upper
# whiskers, with some factors of room.
_SHOWN_QUANTILES = (0.25, 0.95)
_ROOM_BELOW = 10
_ROOM_ABOVE = 2


class _Panel(NamedTuple):
    draw: Callable[["Axes", StructureComparison], None]
    comparison: StructureComparison


def plot_structures(
    comparisons: StructureComparison | Sequence[StructureComparison], ax: "GivenAxes | None" = None
) -> "Figure":
    """Draws the distribution of each comparison's Hessian errors, then its runs' distances.

    The distances are those to the optimum, by iteration. The gradient errors are drawn too if a
    structure is inconsistent.

    Args:
        comparisons: What `StructureStudy.run` returned, or a list of such results.
        ax: One Matplotlib axes for each panel; by default a new figure.
    """
    if isinstance(comparisons, StructureComparison):
        comparisons = [comparisons]
    comparisons = list(comparisons)
    with_runs = [each for each in comparisons if each.distance is not None]

    contents = [_Panel(_draw_hessian_errors, each) for each in comparisons]
    if any(map(_has_inconsistency, comparisons)):
        contents += [_Panel(_draw_gradient_errors, each) for each in comparisons]
    contents += [_Panel(_draw_distances, each) for each in with_runs]

    figure, axes = panels(len(contents), ax, columns=4)
    for axis, (draw, comparison) in zip(axes, contents, strict=True):
        draw(axis, comparison)
        axis.set_yscale("log")
        axis.set_title(comparison.label, fontsize="medium")
    return figure


def _has_inconsistency(comparison: StructureComparison) -> bool:
    return any(counts.any() for counts in comparison.inconsistent.values())


def _draw_hessian_errors(axis: "Axes", comparison: StructureComparison) -> None:
    shares = comparison.to_dataframe()["best %"]
    labels = [f"{structure}\n{share:.0f} %" for structure, share in shares.items()]
    _draw_boxes(axis, comparison.hessian_error, labels)
    axis.set(xlabel="structure, and how often it is best", ylabel="Hessian error")


def _draw_gradient_errors(axis: "Axes", comparison: StructureComparison) -> None:
    _draw_boxes(axis, comparison.gradient_error, comparison.structures)
    axis.set(xlabel="structure", ylabel="gradient error")


def _draw_boxes(axis: "Axes", errors: np.ndarray, labels: Sequence[str]) -> None:
    """One box for each structure, of its errors over all models and points."""
    samples = []
    for of_structure in errors:
        defined = of_structure[np.isfinite(of_structure)]
        samples.append(np.maximum(defined, LOG_AXIS_FLOOR))
    artists = axis.boxplot(
        samples,
        whis=_WHISKER_PERCENTILES,
        showfliers=False,
        patch_artist=True,
        medianprops={"color": "black"},
    )
    for box, colour in zip(artists["boxes"], itertools.cycle(_COLOURS)):
        box.set(facecolor=colour, alpha=0.8)

    spans = [np.quantile(sample, _SHOWN_QUANTILES) for sample in samples if sample.size]
    if spans:
        axis.set_ylim(np.min(spans) / _ROOM_BELOW, np.max(spans) * _ROOM_ABOVE)
    positions = range(1, len(labels) + 1)
    axis.set_xticks(positions, labels)


def _draw_distances(axis: "Axes", comparison: StructureComparison) -> None:
    assert comparison.distance is not None
    colours, lines = itertools.cycle(_COLOURS), itertools.cycle(_LINES)
    for index, structure in enumerate(comparison.structures):
        quantiles = np.maximum(comparison.distance[index], LOG_AXIS_FLOOR)
        lower_quartile, median, upper_quartile = quantiles[1:-1]
        n_failed = _count_failed_runs(comparison, index)
        label = f"{structure} ({n_failed:,} not converged)" if n_failed else structure
        colour = next(colours)
        axis.plot(median, next(lines), color=colour, label=label)
        iterations = range(len(median))
        axis.fill_between(
            iterations, lower_quartile, upper_quartile, color=colour, alpha=0.15, linewidth=0
        )
    label_by_iteration(axis, "distance (median, quartiles)")
    axis.legend(frameon=False, fontsize="small")


def _count_failed_runs(comparison: StructureComparison, structure_index: int) -> int:
    statuses = comparison.statuses.items()
    return sum(counts[structure_index] for status, counts in statuses if status != "CONVERGED")
