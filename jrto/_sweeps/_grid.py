"""Lazy Cartesian products of cases."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import ArrayLike, PyTree

from ._cases import as_cases, count_cases, take


class Grid:
    """Every combination of the axes' values, last axis fastest.

    Only the cases that are asked for are built.
    """

    def __init__(self, axes: dict[str, PyTree]) -> None:
        if not axes:
            raise ValueError("a grid needs at least one axis, as in grid(gain=[0.1, 0.5])")
        labels = {name: f"grid axis {name!r}" for name in axes}
        self.axes = {name: as_cases(axes[name], labels[name]) for name in axes}
        self.shape = tuple(count_cases(self.axes[name], labels[name]) for name in axes)

    def __len__(self) -> int:
        return math.prod(self.shape)

    def __getitem__(self, index: slice | ArrayLike | Sequence[int]) -> dict[str, PyTree]:
        """One case, or for a slice or an array of positions, those cases stacked."""
        count = len(self)
        if isinstance(index, slice):
            positions = np.arange(*index.indices(count))
        else:
            positions = np.asarray(index)
        if positions.size and not -count <= positions.min() <= positions.max() < count:
            raise IndexError(f"index {index} is outside a grid of {count} cases")

        from_start = np.where(positions < 0, positions + count, positions)
        by_axis = np.unravel_index(from_start, self.shape)
        return {
            name: take(self.axes[name], axis_positions)
            for name, axis_positions in zip(self.axes, by_axis, strict=True)
        }

    def __repr__(self) -> str:
        sizes = zip(self.axes, self.shape, strict=True)
        listed = ", ".join(f"{name}: {size}" for name, size in sizes)
        return f"grid({listed})"


def grid(**axes: PyTree) -> Grid:
    """A lazy Cartesian product for `sweep`, last axis fastest. The swept function receives a dict.

    Each axis is an array, or a PyTree of arrays, whose leading dimension runs over its values.
    Reshape the results to the grid's `.shape` to index them by axis.
    """
    return Grid(axes)
