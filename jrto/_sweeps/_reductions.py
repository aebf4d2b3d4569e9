"""Reductions over the cases of a sweep.

A reduction turns each chunk into sums, such as a total and a count for a mean. The sums of all
chunks are added, so chunks can come in any order, and none needs to be kept. An output may be an
array, each *entry* of which is reduced by itself.
"""

import abc
import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jrto.kernels._status import Status
from jrto.kernels._types import Numbers


class Reduction(abc.ABC):
    @abc.abstractmethod
    def _sums(self, values: np.ndarray) -> np.ndarray:
        """The sums of one chunk, whose cases run along the first axis."""

    @abc.abstractmethod
    def _finish(self, sums: np.ndarray) -> object:
        """The result, from the sums of all chunks."""


@dataclasses.dataclass(frozen=True)
class Mean(Reduction):
    """The mean of each entry, summed in float64. One NaN makes it NaN, unless `skip_nonfinite`."""

    skip_nonfinite: bool = False

    def _sums(self, values: np.ndarray) -> np.ndarray:
        counted = np.isfinite(values) | (not self.skip_nonfinite)
        wide_type = np.result_type(values, float)
        with np.errstate(invalid="ignore"):
            total = np.sum(values, axis=0, dtype=wide_type, where=counted)
        return np.stack([total, counted.sum(axis=0)])

    def _finish(self, sums: np.ndarray) -> np.ndarray:
        total, count = sums
        with np.errstate(invalid="ignore"):
            return total / count


class Bins(NamedTuple):
    """What `Histogram` gives, for each entry. Every case is counted once.

    Attributes:
        edges: Those asked for.
        counts: By bin, along the last axis. A bin holds its lower edge, and the last one its upper
            edge too.
        below: How many cases lie below the first edge.
        above: How many lie above the last.
        nan: How many are NaN.
    """

    edges: np.ndarray
    counts: np.ndarray
    below: np.ndarray
    above: np.ndarray
    nan: np.ndarray


class Histogram(Reduction):
    """Counts each entry's values between rising `edges`, and gives `Bins`."""

    def __init__(self, edges: Numbers) -> None:
        self.edges = np.array(edges, float)
        if not _is_rising(self.edges):
            raise ValueError(
                f"edges must be two or more rising numbers, as from numpy.linspace, got {edges!r}"
            )

    def _sums(self, values: np.ndarray) -> np.ndarray:
        """The counts below the edges, in each bin, above the edges, and of NaN, in that order."""
        edges_passed = np.searchsorted(self.edges, values, "right")  # NaN passes them all.
        on_last_edge = values == self.edges[-1]
        categories = edges_passed - on_last_edge + np.isnan(values)
        return _count_categories(categories, self.edges.size + 2)

    def _finish(self, sums: np.ndarray) -> Bins:
        return Bins(
            edges=self.edges,
            below=sums[..., 0],
            counts=sums[..., 1:-2],
            above=sums[..., -2],
            nan=sums[..., -1],
        )


def _is_rising(edges: np.ndarray) -> bool:
    if edges.ndim != 1 or edges.size < 2:
        return False
    return bool(np.all(edges[1:] > edges[:-1]))


class StatusCounts(Reduction):
    """How many cases have each `Status`, as a dict by name. A status that none has is left out."""

    def _sums(self, values: np.ndarray) -> np.ndarray:
        are_integers = values.dtype.kind in "iu"
        if not (are_integers and np.isin(values, list(Status)).all()):
            raise ValueError(
                "StatusCounts needs a status, such as result.status, "
                f"got values like {values.flat[0]}"
            )
        return _count_categories(values.astype(int), len(Status))

    def _finish(self, sums: np.ndarray) -> dict[str, int | list]:
        by_name = {status.name: sums[..., status] for status in Status}
        return {name: counts.tolist() for name, counts in by_name.items() if counts.any()}


def _count_categories(categories: np.ndarray, n_categories: int) -> np.ndarray:
    """For each entry, how many cases fall into each category, along a new last axis."""
    entry_shape = categories.shape[1:]
    n_entries = categories[0].size
    # Each entry gets a range of numbers of its own, so that one call counts them all.
    offsets = n_categories * np.arange(n_entries).reshape(entry_shape)
    numbers = (categories + offsets).ravel()
    counts = np.bincount(numbers, minlength=n_categories * n_entries)
    return counts.reshape(*entry_shape, n_categories)


def reductions_by_output(reduce: PyTree, outputs: PyTree) -> list[Reduction]:
    """One reduction for each array of `outputs`. One in `reduce` may stand for a whole subtree."""
    given = jax.tree.leaves(reduce)
    if not given or not all(isinstance(leaf, Reduction) for leaf in given):
        raise TypeError(
            "reduce must hold jrto.Mean(), jrto.Histogram(edges) or jrto.StatusCounts(), "
            f"got {reduce!r}"
        )
    try:
        return jax.tree.leaves(jax.tree.broadcast(reduce, outputs))
    except ValueError:
        expected = jax.tree.structure(outputs)
        found = jax.tree.structure(reduce)
        raise ValueError(
            f"reduce must be laid out like the outputs: expected {expected}, got {found}"
        ) from None


def chunk_sums(reductions: Sequence[Reduction], outputs: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The sums of each output of one chunk."""
    pairs = zip(reductions, outputs, strict=True)
    return [reduction._sums(values) for reduction, values in pairs]
