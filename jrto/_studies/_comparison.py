"""Several methods on one plant, side by side.

All runs are judged against one reference: the best of the plant's optima that they lead to.
"""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jrto._loop._method import Method
from jrto._loop._result import Result
from jrto._measuring._external import as_experiments
from jrto._problem._optimum import optimum
from jrto._problem._problem import Model, Problem, box_around, traced, traced_plant
from jrto._progress import progress_bar
from jrto._run import run
from jrto.kernels._compiling._ctrl_c import heeding_ctrl_c
from jrto.kernels._status import Status

if TYPE_CHECKING:
    import pandas

# A run has arrived once it stays within this share of each input's range. A column is named for it.
_ARRIVAL_DISTANCE = 1e-4
_ARRIVAL_COLUMN = "to 1e-4"


@dataclasses.dataclass(frozen=True)
class Comparison:
    """What `compare` found.

    Attributes:
        results: Each method's run, by name.
        u: The input that the runs are judged against: the best of the plant's optima that they
            lead to. For an external plant, the best end of a converged run. NaN if there is none.
        cost: The plant's cost there.
        scale: The inputs' ranges.
    """

    results: dict[str, Result]
    u: np.ndarray
    cost: float
    scale: np.ndarray

    def to_dataframe(self) -> "pandas.DataFrame":
        """One row per method.

        Lost profit is summed over all rows of a run. A row that beats the optimum by violating a
        limit counts as zero.
        """
        import pandas

        rows = {name: _summary(self, result) for name, result in self.results.items()}
        table = pandas.DataFrame.from_dict(rows, orient="index")
        table = table.astype({_ARRIVAL_COLUMN: "Int64"})  # Whole numbers, of which some may lack.
        return table.rename_axis("method")


def _summary(comparison: Comparison, result: Result) -> dict[str, object]:
    losses = np.asarray(result.cost) - comparison.cost
    return {
        "status": Status(int(result.status)).name,
        "iterations": int(result.iterations),
        _ARRIVAL_COLUMN: _arrival(distances(comparison, result)),
        "experiments": int(result.experiments),
        "lost profit": np.maximum(losses, 0).sum(),
        "final loss": losses[-1],
        "worst violation": violations(result).max(),
    }


def _arrival(distance: np.ndarray) -> int | None:
    """The iteration from which a run stays near the reference; None if it does not end there."""
    is_near = distance <= _ARRIVAL_DISTANCE
    if not is_near[-1]:
        return None
    last_far = np.flatnonzero(~is_near).max(initial=-1)
    return last_far + 1


def distances(comparison: Comparison, result: Result) -> np.ndarray:
    """For each iteration, the largest distance of an input from the reference, by its range."""
    offsets = (np.asarray(result.u) - comparison.u) / comparison.scale
    return np.abs(offsets).max(axis=1)


def violations(result: Result) -> np.ndarray:
    """For each iteration, by how much the worst limit is missed; zero if all hold."""
    misses = np.column_stack([result.constraints, np.abs(result.equalities)])
    return misses.max(axis=1, initial=0)


def compare(
    problem: Problem,
    plant: Model,
    methods: Mapping[str, Method],
    *,
    progress: bool | None = None,
    **options: Any,
) -> Comparison:
    """Runs each of the named `methods` with the same `options`, which are those of `run`.

    After Ctrl-C, the `KeyboardInterrupt` has the finished runs by name as its `.results`.
    """
    if not isinstance(methods, Mapping) or not methods:
        raise TypeError(
            f"methods must map names to methods, as in {{'QNMA': jrto.QNMA('I')}}, got {methods!r}"
        )
    results: dict[str, Result] = {}

    def run_each() -> None:
        with progress_bar("Comparing", len(methods), progress) as advance:
            for name, method in methods.items():
                results[name] = jax.device_get(run(problem, plant, method, **options))
                advance(1)

    try:
        heeding_ctrl_c(run_each)
    except (KeyboardInterrupt, SystemExit) as interrupt:
        vars(interrupt)["results"] = results
        raise

    if _is_external(problem, plant):
        optima = _converged_ends(results.values())
    else:
        optima = _optima_near_ends(problem, plant, results.values())
    start = next(iter(results.values())).u[0]
    none_found = _Reference(u=np.full(start.shape, np.nan), cost=np.nan)
    best = min(optima, key=lambda reference: reference.cost, default=none_found)
    scale = np.asarray(box_around(problem, start).scale)
    return Comparison(results=results, u=best.u, cost=best.cost, scale=scale)


class _Reference(NamedTuple):
    u: np.ndarray
    cost: float


def _is_external(problem: Problem, plant: Model) -> bool:
    """Whether each call of the plant is an experiment, so that it cannot simply be optimised."""
    with as_experiments() as externals:
        traced_plant(traced(problem), plant)
    return bool(externals)


def _converged_ends(results: Iterable[Result]) -> list[_Reference]:
    return [
        _Reference(u=np.asarray(result.u[-1]), cost=float(result.cost[-1]))
        for result in results
        if result.status == Status.CONVERGED
    ]


def _optima_near_ends(
    problem: Problem, plant: Model, results: Iterable[Result]
) -> list[_Reference]:
    """The plant's optima that a descent reaches from the last input of each run."""
    optima = []
    for result in results:
        start = np.clip(result.u[-1], problem.lower, problem.upper)
        found = optimum(problem, plant, u0=start)
        if found.status == Status.CONVERGED:
            optima.append(_Reference(u=np.asarray(found.u), cost=float(found.cost)))
    return optima
