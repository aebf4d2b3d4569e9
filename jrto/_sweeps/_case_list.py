"""The cases of a sweep, behind one interface for a grid and for a PyTree of arrays."""

from jaxtyping import PyTree

from ._cases import CaseArray, Positions, arrays_of, as_cases, count_cases, take
from ._grid import Grid


class CaseList:
    """The cases in their order.

    Attributes:
        grid: Their grid, if they are one.
        values: All numbers that they are made of: the grid's axes in order, or else the PyTree.
        count: How many there are.
    """

    def __init__(self, cases: Grid | PyTree) -> None:
        self.grid: Grid | None = None
        self.values: PyTree
        if isinstance(cases, Grid):
            self.grid = cases
            self.values = list(cases.axes.values())
            self.count = len(cases)
        else:
            self.values = as_cases(cases, "cases")
            self.count = count_cases(self.values, "cases")

    def select(self, positions: Positions) -> PyTree:
        """One case, or several stacked."""
        if self.grid is None:
            return take(self.values, positions)
        return self.grid[positions]

    def arrays_in(self, span: range) -> list[CaseArray]:
        """The arrays of one chunk."""
        return arrays_of(self.select(slice(span.start, span.stop)))
