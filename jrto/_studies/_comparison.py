"""Several methods on one plant, side by side."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jrto._loop._method import Method
from jrto._loop._result import Result
from jrto._measuring._external import as_experiments
from jrto._problem._optimum import optimum
from jrto._problem._problem import Model, Problem, box_around, traced, traced_plant
from jrto._progress import progress_bar
from jrto._run import run
from jrto.kernels._status import Status

if TYPE_CHECKING:
    import pandas

_NEAR = 1e-4  # Of each input's range.


@dataclasses.dataclass(frozen=True)
class Comparison:
    """What `compare` found.

    Attributes:
        results: Each method's run, by name.
        u: The yardstick: the best of the plant's optima that the runs lead to. For an external plant, the
            best end of a converged run. NaN if there is none.
        cost: The plant's cost there.
        scale: The inputs' ranges.
    """

    results: dict[str, Result]
    u: np.ndarray
    cost: float
    scale: np.ndarray

    def to_dataframe(self) -> "pandas.DataFrame":
        """One row per method. Lost profit is summed over all rows of a run; a violation earns no credit."""
        import pandas

        rows = {}
        for name, result in self.results.items():
            near = distances(self, result) <= _NEAR
            losses = np.asarray(result.cost) - self.cost
            rows[name] = {
                "status": Status(int(result.status)).name,
                "iterations": int(result.iterations),
                "to 1e-4": np.flatnonzero(~near).max(initial=-1) + 1 if near[-1] else None,
                "experiments": int(result.experiments),
                "lost profit": np.maximum(losses, 0).sum(),
                "final loss": losses[-1],
                "worst violation": violations(result).max(),
            }
        return (
            pandas.DataFrame.from_dict(rows, orient="index")
            .astype({"to 1e-4": "Int64"})
            .rename_axis("method")
        )


def distances(comparison: Comparison, result: Result) -> np.ndarray:
    return np.abs((np.asarray(result.u) - comparison.u) / comparison.scale).max(axis=1)


def violations(result: Result) -> np.ndarray:
    return np.column_stack([result.constraints, np.abs(result.equalities)]).max(axis=1, initial=0)


def compare(
    problem: Problem,
    plant: Model,
    methods: Mapping[str, Method],
    *,
    progress: bool | None = None,
    **options: Any,
) -> Comparison:
    """Runs each of the named `methods` with the same `options`, which are those of `run`."""
    if not isinstance(methods, Mapping) or not methods:
        raise TypeError(
            f"methods must map names to methods, as in {{'QNMA': jrto.QNMA('I')}}, got {methods!r}"
        )
    results = {}
    with progress_bar("Comparing", len(methods), progress) as advance:
        for name, method in methods.items():
            results[name] = jax.device_get(run(problem, plant, method, **options))
            advance(1)
    with as_experiments() as externals:
        traced_plant(traced(problem), plant)
    if externals:
        ends = [(result.cost[-1], result.u[-1], result.status) for result in results.values()]
    else:
        starts = (
            np.clip(result.u[-1], problem.lower, problem.upper) for result in results.values()
        )
        ends = [
            (best.cost, best.u, best.status)
            for best in (optimum(problem, plant, u0=u) for u in starts)
        ]
    start = next(iter(results.values())).u[0]
    found = [(float(cost), np.asarray(u)) for cost, u, status in ends if status == Status.CONVERGED]
    cost, u = min(found, key=lambda end: end[0], default=(np.nan, np.full(start.shape, np.nan)))
    return Comparison(results, u, cost, np.asarray(box_around(problem, start).scale))
