"""Lazy Cartesian products of cases."""

import math
from typing import Any

import numpy as np

from ._cases import as_cases, count_cases, take


class Grid:
    """Every combination of the axes' values, last axis fastest. Only the cases asked for are built."""

    def __init__(self, axes: dict[str, Any]) -> None:
        if not axes:
            raise ValueError("a grid needs at least one axis, as in grid(gain=[0.1, 0.5])")
        self.axes = {name: as_cases(values, f"grid axis {name!r}") for name, values in axes.items()}
        self.shape = tuple(
            count_cases(values, f"grid axis {name!r}") for name, values in self.axes.items()
        )

    def __len__(self) -> int:
        return math.prod(self.shape)

    def __getitem__(self, index: Any) -> dict[str, Any]:
        """One case, or for a slice or an array of positions, those cases stacked."""
        flat = (
            np.arange(*index.indices(len(self))) if isinstance(index, slice) else np.asarray(index)
        )
        if flat.size and not (-len(self) <= flat.min() and flat.max() < len(self)):
            raise IndexError(f"index {index} is outside a grid of {len(self)} cases")
        positions = np.unravel_index(np.where(flat < 0, flat + len(self), flat), self.shape)
        return {
            name: take(values, at)
            for (name, values), at in zip(self.axes.items(), positions, strict=True)
        }

    def __repr__(self) -> str:
        return f"grid({', '.join(f'{name}: {size}' for name, size in zip(self.axes, self.shape, strict=True))})"


def grid(**axes: Any) -> Grid:
    """A lazy Cartesian product for `sweep`, last axis fastest. The swept function receives a dict.

    Each axis is an array, or a PyTree of arrays, whose leading dimension runs over its values. Reshape
    the results to the grid's `.shape` to index them by axis.
    """
    return Grid(axes)
