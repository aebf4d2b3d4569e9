"""Reductions over the cases. Each turns a chunk into sums, so that chunks can come in any order."""

import abc
import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jrto.kernels._status import Status


class Reduction(abc.ABC):
    @abc.abstractmethod
    def _sums(self, values: np.ndarray) -> np.ndarray: ...

    @abc.abstractmethod
    def _finish(self, sums: np.ndarray) -> Any: ...


@dataclasses.dataclass(frozen=True)
class Mean(Reduction):
    """The mean of each entry, summed in float64. One NaN makes it NaN, unless `skip_nonfinite`."""

    skip_nonfinite: bool = False

    def _sums(self, values: np.ndarray) -> np.ndarray:
        counted = np.isfinite(values) | (not self.skip_nonfinite)
        with np.errstate(invalid="ignore"):
            return np.stack(
                [
                    np.sum(values, 0, np.result_type(values, float), where=counted),
                    counted.sum(axis=0),
                ]
            )

    def _finish(self, sums: np.ndarray) -> Any:
        with np.errstate(invalid="ignore"):
            return sums[0] / sums[1]


class Bins(NamedTuple):
    """What `Histogram` gives, for each entry. Every case is counted once.

    Attributes:
        edges: Those asked for.
        counts: By bin, along the last axis. A bin holds its lower edge, and the last one its upper edge too.
        below: How many cases lie below the first edge.
        above: How many lie above the last.
        nan: How many are NaN.
    """

    edges: np.ndarray
    counts: np.ndarray
    below: np.ndarray
    above: np.ndarray
    nan: np.ndarray


def _counts(codes: np.ndarray, n_codes: int) -> np.ndarray:
    """For each entry, how often each code occurs along the first axis."""
    entries = np.arange(codes[0].size).reshape(1, *codes.shape[1:])
    return np.bincount(
        (codes + n_codes * entries).ravel(), minlength=n_codes * entries.size
    ).reshape(*codes.shape[1:], n_codes)


class Histogram(Reduction):
    """Counts each entry's values between rising `edges`, and gives `Bins`."""

    def __init__(self, edges: Any) -> None:
        self.edges = np.array(edges, float)
        if (
            self.edges.ndim != 1
            or self.edges.size < 2
            or not (self.edges[1:] > self.edges[:-1]).all()
        ):
            raise ValueError(
                f"edges must be two or more rising numbers, as from numpy.linspace, got {edges!r}"
            )

    def _sums(self, values: np.ndarray) -> np.ndarray:
        codes = (
            np.searchsorted(self.edges, values, "right")
            - (values == self.edges[-1])
            + np.isnan(values)
        )
        return _counts(codes, self.edges.size + 2)

    def _finish(self, sums: np.ndarray) -> Bins:
        return Bins(self.edges, sums[..., 1:-2], sums[..., 0], sums[..., -2], sums[..., -1])


class StatusCounts(Reduction):
    """How many cases have each `Status`, as a dict by name, without those that none has."""

    def _sums(self, values: np.ndarray) -> np.ndarray:
        if values.dtype.kind not in "iu" or not np.isin(values, list(Status)).all():
            raise ValueError(
                f"StatusCounts needs a status, such as result.status, got values like {values.flat[0]}"
            )
        return _counts(values.astype(int), len(Status))

    def _finish(self, sums: np.ndarray) -> dict[str, Any]:
        return {
            status.name: sums[..., status].tolist() for status in Status if sums[..., status].any()
        }


def by_output(reduce: Any, outputs: Any) -> list[Reduction]:
    """One reduction for each array of `outputs`, from a tree of them that is a prefix of its structure."""
    if not (leaves := jax.tree.leaves(reduce)) or not all(
        isinstance(leaf, Reduction) for leaf in leaves
    ):
        raise TypeError(
            f"reduce must hold jrto.Mean(), jrto.Histogram(edges) or jrto.StatusCounts(), got {reduce!r}"
        )
    try:
        return jax.tree.leaves(jax.tree.broadcast(reduce, outputs))
    except ValueError:
        expected, found = jax.tree.structure(outputs), jax.tree.structure(reduce)
        raise ValueError(
            f"reduce must be laid out like the outputs: expected {expected}, got {found}"
        ) from None
