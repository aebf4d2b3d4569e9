"""The colours and the grid of panels that all figures share.

Matplotlib is slow to import, so only the functions that draw import it.
"""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
VERMILION = "#D55E00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"

# Errors and distances below it are rounding, and a logarithmic axis has no zero.
LOG_AXIS_FLOOR = 1e-10

# What users may pass as `ax`: one axes, a list of them, or the array from `subplots`.
GivenAxes: TypeAlias = "Axes | Sequence[Axes] | np.ndarray"


def panels(
    count: int,
    ax: "GivenAxes | None" = None,
    columns: int = 3,
    size: tuple[float, float] = (3.8, 2.9),
) -> tuple["Figure", list["Axes"]]:
    """A figure and `count` axes: the given ones, or else a new grid of panels of `size` inches."""
    if ax is not None:
        axes = list(np.asarray(ax).flat)
        if len(axes) != count:
            raise ValueError(f"ax has the wrong number of axes: expected {count}, got {len(axes)}")
        return axes[0].get_figure(root=True), axes

    from matplotlib.figure import Figure

    columns = min(count, columns)
    rows = math.ceil(count / columns)
    width, height = size
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    return figure, axes


def label_by_iteration(axis: "Axes", quantity: str) -> None:
    """Labels a panel of a quantity by iteration, with ticks at whole numbers only."""
    axis.set(xlabel="iteration", ylabel=quantity)
    axis.locator_params(axis="x", integer=True)
