"""Compares the correction structures over a population of models."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jrto._corrections._structures import Structure, checked_structure, correct, inconsistency
from jrto._measuring._measurement import value_and_jacobian
from jrto._methods._modifier_methods import KMFCaA
from jrto._problem._optimum import optimum
from jrto._problem._problem import Model, Problem, point, replaced, traced, traced_plant
from jrto._run import run
from jrto._sweeps._grid import Grid, grid
from jrto._sweeps._sweep import sweep
from jrto.kernels._arguments import as_floats
from jrto.kernels._linalg._small import norm
from jrto.kernels._status import Status

if TYPE_CHECKING:
    import pandas

Build = Callable[[Any], tuple[Problem, Model]]
QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
_TIE = 1e-9
_STORED_CHUNK = 32768


@dataclasses.dataclass(frozen=True)
class StructureComparison:
    """What a `StructureStudy` found. Every array runs over the structures first.

    Attributes:
        label: The study's.
        structures: Their names.
        hessian_error: The Frobenius distance of the corrected cost's Hessian from the plant's, by model and
            point. It is NaN where the model has no solution.
        gradient_error: Likewise for the gradient.
        inconsistent: For each submodel, by name, how many corrections it left unable to match the plant.
        distance: The 5, 25, 50, 75 and 95 % quantiles over all runs, failed ones included, of the distance to
            the optimum, by iteration. A run is measured against the plant's local minimum that a descent
            from its last input reaches.
        statuses: How many runs ended in each status, by name.
        minima: The plant's minima that runs were measured against, the most frequent first.
        minimum_counts: How many runs were measured against each.
    """

    label: str
    structures: tuple[str, ...]
    hessian_error: np.ndarray
    gradient_error: np.ndarray
    inconsistent: dict[str, np.ndarray]
    distance: np.ndarray | None = None
    statuses: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    minima: np.ndarray | None = None
    minimum_counts: np.ndarray | None = None

    def to_dataframe(self) -> "pandas.DataFrame":
        """A summary by structure. Ties count as best for both; `undefined` corrections are never best."""
        import pandas

        hessian, gradient = (
            pandas.DataFrame(errors.reshape(len(errors), -1).T, columns=list(self.structures))
            for errors in (self.hessian_error, self.gradient_error)
        )
        rounding = (
            20
            * np.finfo(self.hessian_error.dtype).eps
            * (hessian.max(axis=1) + hessian.mean().max())
        )
        table = pandas.DataFrame(
            {
                "mean Hessian error": hessian.mean(),
                "median Hessian error": hessian.median(),
                "best %": 100 * hessian.le(hessian.min(axis=1) + _TIE + rounding, axis=0).mean(),
                "mean gradient error": gradient.mean(),
                "undefined": hessian.isna().sum(),
            }
        )
        for name, counts in self.inconsistent.items():
            if counts.any():
                table[f"inconsistent in {name}"] = counts
        for name, counts in self.statuses.items():
            table[name] = counts
        return table.rename_axis("structure")


@dataclasses.dataclass(frozen=True)
class StructureStudy:
    """The comparison of chapter 5 of the thesis, for any network.

    Attributes:
        build: Maps one model's parameters to `(problem, plant)`. Studies that share it share compiled code.
        models: The parameters: a `grid`, or a PyTree whose leading axis runs over the models.
        points: The inputs at which the corrections are judged, one per row.
        starts: The inputs from which `KMFCaA` is run, one per row; None for no runs.
        steps: The iterations of each run.
        structures: Those to compare.
        label: For tables and plots.
    """

    build: Build
    models: Any
    points: Any
    starts: Any = None
    steps: int = 20
    structures: tuple[Structure, ...] = ("D", "I", "A", "B")
    label: str = ""

    def run(
        self, *, out: Any = None, executor: Any = None, progress: bool | None = None
    ) -> StructureComparison:
        """Corrects every model at every point, and runs it from every start. The options are those of `sweep`."""

        def swept(name: str, fn: Callable[[Any], Any], cases: Grid) -> Any:
            # Each file, and each task on a cluster, costs milliseconds, in which thousands of small cases run.
            chunk = None if out is None and executor is None else _STORED_CHUNK
            folder = None if out is None else Path(out) / name
            return jax.device_get(
                sweep(fn, cases, chunk=chunk, out=folder, executor=executor, progress=progress)
            )

        models = self.models[:] if isinstance(self.models, Grid) else self.models
        structures = tuple(map(checked_structure, self.structures))
        cases = grid(model=models, u=_rows(self.points, "points"))
        hessian, gradient, misses = swept("errors", _Errors(self.build, structures), cases)
        comparison = StructureComparison(
            self.label,
            tuple(map("".join, structures)),
            hessian.T.reshape(-1, *cases.shape),
            gradient.T.reshape(-1, *cases.shape),
            {name: flags.sum(axis=0) for name, flags in misses.items()},
        )
        if self.starts is None:
            return comparison

        cases = grid(model=models, u=_rows(self.starts, "starts"))
        distance, statuses, ends = [], [], []
        for structure in structures:
            gaps, status, minimum = swept(
                f"runs-{''.join(structure)}", _Run(self.build, structure, self.steps), cases
            )
            distance.append(
                np.quantile(np.ascontiguousarray(gaps.T), QUANTILES, axis=1, method="nearest")
            )
            statuses.append(np.bincount(status, minlength=len(Status)))
            ends.append(minimum)
        tally = {status.name: np.array(statuses)[:, status] for status in Status}
        minima, counts = _distinct(np.stack(ends))
        return dataclasses.replace(
            comparison,
            distance=np.stack(distance),
            statuses={name: counts for name, counts in tally.items() if counts.any()},
            minima=minima,
            minimum_counts=counts,
        )


def _rows(inputs: Any, name: str) -> np.ndarray:
    rows = np.asarray(as_floats(inputs, name))
    return rows[:, None] if rows.ndim == 1 else rows


def _distinct(ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct points among those of each structure's runs, and their counts by structure."""
    import pandas

    points = ends.reshape(-1, ends.shape[-1])
    cells = pandas.DataFrame(
        np.round(points / (1e-3 * np.abs(np.nan_to_num(points)).max(axis=0).clip(1e-3)))
    )
    groups = cells.groupby(list(cells.columns), dropna=False).ngroup().to_numpy()
    counts = np.stack(
        [np.bincount(row, minlength=groups.max() + 1) for row in groups.reshape(len(ends), -1)]
    )
    minima = np.empty((counts.shape[1], points.shape[1]))
    minima[groups] = points
    order = np.argsort(-counts.sum(axis=0))
    return minima[order], counts[:, order]


def _slope_and_curvature(problem: Problem, u: Array) -> tuple[Array, Array]:
    return value_and_jacobian(jax.jacfwd(problem.cost_at), u)


@dataclasses.dataclass(frozen=True)
class _Errors:
    build: Build
    structures: tuple[Structure, ...]

    def __call__(self, case: dict[str, Any]) -> tuple[Array, Array, dict[str, Array]]:
        (problem, plant), u = self.build(case["model"]), case["u"]
        problem = traced(problem)
        plant = traced_plant(problem, plant)
        ideal = replaced(problem, model=plant)
        measured = value_and_jacobian(lambda v: plant(point(problem, v)), u)
        true_slope, true_curvature = _slope_and_curvature(ideal, u)
        rows = []
        for structure in self.structures:
            slope, curvature = _slope_and_curvature(correct(problem, structure, u, *measured), u)
            misses = {
                name: miss > 0
                for name, miss in inconsistency(problem, structure, u, *measured).items()
            }
            rows.append(
                (norm((curvature - true_curvature).ravel()), norm(slope - true_slope), misses)
            )
        return jax.tree.map(lambda *entries: jnp.stack(entries), *rows)


@dataclasses.dataclass(frozen=True)
class _Run:
    build: Build
    structure: Structure
    steps: int

    def __call__(self, case: dict[str, Any]) -> tuple[Array, Array, Array]:
        problem, plant = self.build(case["model"])
        result = run(problem, plant, KMFCaA(self.structure), u0=case["u"], steps=self.steps)
        best = optimum(problem, plant, u0=result.u[-1])
        found = best.status == Status.CONVERGED
        gaps = jnp.where(found, norm(result.u - best.u[None, :]), jnp.inf)
        return gaps.astype(jnp.float32), result.status, jnp.where(found, best.u, jnp.nan)
