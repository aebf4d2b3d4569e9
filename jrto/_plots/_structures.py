"""The figure of a structure study."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jrto._studies._structure_study import StructureComparison

from ._style import BLUE, GREEN, ORANGE, PURPLE, SKY, VERMILION, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLOURS = ("#555555", BLUE, ORANGE, PURPLE, GREEN, SKY, VERMILION)
_LINES = (":", "-.", "--", "-")
_FLOOR = 1e-10  # Errors below it are rounding, and a logarithmic axis has no zero.


def plot_structures(
    comparisons: StructureComparison | Sequence[StructureComparison], ax: Any = None
) -> "Figure":
    """Draws the distribution of the Hessian error for each comparison, then the runs' distance to the optimum.

    The gradient error is drawn too if a structure is inconsistent. `ax` holds one axes per panel.
    """
    comparisons = (
        [comparisons] if isinstance(comparisons, StructureComparison) else list(comparisons)
    )
    drawings: list[tuple[Any, ...]] = [
        (_errors, each, each.hessian_error, "Hessian") for each in comparisons
    ]
    if any(counts.any() for each in comparisons for counts in each.inconsistent.values()):
        drawings += [(_errors, each, each.gradient_error, "gradient") for each in comparisons]
    drawings += [(_distances, each) for each in comparisons if each.distance is not None]
    figure, axes = panels(len(drawings), ax, columns=4)
    for axis, (draw, comparison, *arguments) in zip(axes, drawings, strict=True):
        draw(axis, comparison, *arguments)
        axis.set_yscale("log")
        axis.set_title(comparison.label, fontsize="medium")
    return figure


def _errors(axis: Any, comparison: StructureComparison, errors: np.ndarray, quantity: str) -> None:
    samples = [np.maximum(row[np.isfinite(row)], _FLOOR) for row in errors]
    boxes = axis.boxplot(
        samples, whis=(5, 95), showfliers=False, patch_artist=True, medianprops={"color": "black"}
    )
    for index, box in enumerate(boxes["boxes"]):
        box.set(facecolor=_COLOURS[index % len(_COLOURS)], alpha=0.8)
    if spans := [np.quantile(sample, [0.25, 0.95]) for sample in samples if sample.size]:
        axis.set_ylim(np.min(spans) / 10, np.max(spans) * 2)
    shares = comparison.to_dataframe()["best %"]
    labels = [
        f"{name}\n{share:.0f} %" if quantity == "Hessian" else name
        for name, share in shares.items()
    ]
    axis.set_xticks(range(1, len(labels) + 1), labels)
    axis.set(
        ylabel=f"{quantity} error",
        xlabel="structure" + ", and how often it is best" * (quantity == "Hessian"),
    )


def _distances(axis: Any, comparison: StructureComparison) -> None:
    assert comparison.distance is not None
    for index, (name, quantiles) in enumerate(
        zip(comparison.structures, comparison.distance, strict=True)
    ):
        _, low, median, high, _ = np.maximum(quantiles, _FLOOR)
        colour = _COLOURS[index % len(_COLOURS)]
        failed = sum(
            counts[index] for status, counts in comparison.statuses.items() if status != "CONVERGED"
        )
        label = f"{name} ({failed:,} not converged)" if failed else name
        axis.plot(median, _LINES[index % len(_LINES)], color=colour, label=label)
        axis.fill_between(range(len(median)), low, high, color=colour, alpha=0.15, linewidth=0)
    axis.set(xlabel="iteration", ylabel="distance (median, quartiles)")
    axis.xaxis.get_major_locator().set_params(integer=True)
    axis.legend(frameon=False, fontsize="small")
