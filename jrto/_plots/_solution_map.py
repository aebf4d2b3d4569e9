"""The figure of a solution map with one input.

The solution map takes the applied input to the target, which is the optimum of the problem as
corrected there. A run can only end at a fixed point, where the map meets the diagonal. A filter
with gain K turns the map's slope s at that point into 1 − K + K s, and the run converges nearby if
this lies between −1 and 1. So the slopes fall into three cones:

    −1 < s < 1    stable without a filter
    s ≤ −1        stable with a gain below 2 / (1 − s)
    s > 1         unstable with any gain
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jrto._analysis._solution_map import solution_map
from jrto._corrections._structures import Structure
from jrto._methods._modifier_methods import MA
from jrto._problem._problem import Model, Problem, traced, traced_plant
from jrto._sweeps._sweep import sweep

from ._style import BLUE, GREEN, ORANGE, VERMILION, GivenAxes, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SAMPLES = 2001  # More than the panel has pixels.
_SPAN_PER_CONE = 10  # The span is so many times as long as a cone.
# A dip that stays further from the diagonal, as a share of the span, is no fixed point.
_LARGEST_GAP = 0.01


class _Cone(NamedTuple):
    """A triangle with its tip at the fixed point, and its mirror image through that point."""

    colour: str
    label: str
    corners_x: tuple[int, int]  # Of the other two corners, in lengths of a cone.
    corners_y: tuple[int, int]


_CONES = (
    _Cone(GREEN, "stable without a filter", corners_x=(1, 1), corners_y=(-1, 1)),
    _Cone(ORANGE, "stable with a filter", corners_x=(0, 1), corners_y=(-1, -1)),
    _Cone(VERMILION, "unstable", corners_x=(0, 1), corners_y=(1, 1)),
)


def plot_solution_map(
    problem: Problem,
    plant: Model,
    structure: Structure = "I",
    *,
    convexify: bool = True,
    span: Sequence[float] | None = None,
    ax: "GivenAxes | None" = None,
) -> "Figure":
    """Draws the solution map of a problem with one input, and the cones at each fixed point.

    Where the map runs through the green cones, no filter is needed. Through the orange ones, a
    gain below 1 converges. Through the red ones, none does.

    Args:
        problem: A problem with one input.
        plant: The simulated plant.
        structure: Where the model is corrected: see `correct`.
        convexify: Whether to make the corrected problem convex at the applied input, as in `MA`.
        span: The lowest and the highest input shown; by default the bounds.
        ax: A Matplotlib axes; by default a new figure.
    """
    if problem.lower.size != 1:
        raise ValueError(
            f"plot_solution_map needs a problem with one input, got {problem.lower.size}"
        )
    low, high = _checked_span(problem, span)
    problem = traced(problem)
    method = MA(structure, convexify=convexify)
    plant = traced_plant(problem, plant)
    inputs = np.linspace(low, high, _SAMPLES)
    swept = sweep(lambda u: solution_map(problem, plant, method, u)[0], inputs[:, None])
    targets = np.asarray(swept)[:, 0]

    figure, (axis,) = panels(1, ax)
    cone_length = (high - low) / _SPAN_PER_CONE
    for index, fixed_point in enumerate(_fixed_points(inputs, targets)):
        _draw_cones(axis, fixed_point, cone_length, in_legend=index == 0)
    axis.plot(inputs, inputs, color="grey", linewidth=0.8)
    axis.plot(inputs, targets, color=BLUE, label="solution map")

    names = problem.names
    name = names.label(names.inputs[0])
    axis.set(xlabel=f"applied {name}", ylabel=f"target {name}")
    axis.set_ylim(low - cone_length, high + cone_length)
    axis.legend(frameon=False, fontsize="x-small")
    return figure


def _checked_span(problem: Problem, span: Sequence[float] | None) -> tuple[float, float]:
    lower, upper = problem.lower[0], problem.upper[0]
    low, high = map(float, (lower, upper) if span is None else span)
    is_finite = np.isfinite([low, high]).all()
    if not (is_finite and lower <= low < high <= upper):
        raise ValueError(f"span must be a finite interval within the bounds, got ({low}, {high})")
    return low, high


def _fixed_points(inputs: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Where the map crosses or touches the diagonal, to the resolution of the samples.

    A jump across the diagonal is neither.
    """
    gaps = np.abs(targets - inputs)
    padded = np.pad(gaps, 1, mode="reflect")
    before, after = padded[:-2], padded[2:]
    is_dip = (gaps <= before) & (gaps < after)
    # Beside a true zero, the gap at least doubles toward one of the neighbours.
    is_sharp = 2 * gaps <= np.maximum(before, after)
    is_close = gaps < _LARGEST_GAP * np.ptp(inputs)
    return inputs[is_dip & is_sharp & is_close]


def _draw_cones(axis: "Axes", fixed_point: float, length: float, *, in_legend: bool) -> None:
    for cone in _CONES:
        x = fixed_point + length * _outline(cone.corners_x)
        y = fixed_point + length * _outline(cone.corners_y)
        label = cone.label if in_legend else None
        axis.fill(x, y, color=cone.colour, alpha=0.45, linewidth=0, label=label)


def _outline(corners: tuple[int, int]) -> np.ndarray:
    """One coordinate of the path around a triangle and then its mirror image."""
    first, second = corners
    return np.array([0, first, second, 0, -first, -second])
