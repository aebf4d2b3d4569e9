"""Compares the correction structures over a population of models.

Every structure makes the corrected cost's gradient the plant's, if the model is consistent. They
differ in how close they bring its Hessian to the plant's, and so in how fast a method converges.
As in chapter 5 of Papasavvas's thesis, a study measures both: the error of the Hessian at given
points, and the distance to the optimum along runs from given starts.
"""

import dataclasses
from collections.abc import Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jrto._corrections._structures import Structure, checked_structure
from jrto._sweeps._case_function import SweptFunction
from jrto._sweeps._executors import DaskClient
from jrto._sweeps._folder import FolderPath
from jrto._sweeps._grid import Grid, grid
from jrto._sweeps._sweep import sweep
from jrto.kernels._arguments import as_floats
from jrto.kernels._status import Status
from jrto.kernels._types import Numbers

from ._structure_cases import Build, CorrectionErrors, RunToMinimum

if TYPE_CHECKING:
    import pandas

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)

# Structures that are equal in theory differ by rounding. So Hessian errors are tied if they differ
# by no more than an absolute margin, plus so many machine epsilons of their own size.
_TIE_MARGIN = 1e-9
_TIE_EPSILONS = 20
# Each file, and each task on a cluster, costs milliseconds, in which thousands of small cases run.
_STORED_CHUNK = 32768
# Minima count as one if they round alike to this share of each input's largest size.
_MINIMUM_RESOLUTION = 1e-3
_LEAST_INPUT_SIZE = 1e-3  # Or minima at zero would be told apart by their rounding errors.


@dataclasses.dataclass(frozen=True)
class StructureComparison:
    """What a `StructureStudy` found. Every array but `minima` runs over the structures first.

    Attributes:
        label: That of the study.
        structures: Their names.
        hessian_error: The Frobenius distance of the corrected cost's Hessian from the plant's, by
            model and point. It is NaN where the model has no solution.
        gradient_error: Likewise for the gradient.
        inconsistent: For each submodel, by name, how many corrections it left unable to match the
            plant.
        distance: The 5, 25, 50, 75 and 95 % quantiles over all runs, failed ones included, of the
            distance to the optimum, by iteration. A run is measured against the plant's local
            minimum that a descent from its last input reaches.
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
        """A summary by structure.

        Structures that tie all count as best. A correction that is `undefined` is never best.
        """
        import pandas

        hessian_errors = _column_per_structure(self.hessian_error, self.structures)
        gradient_errors = _column_per_structure(self.gradient_error, self.structures)
        is_best = _is_least(hessian_errors, self.hessian_error.dtype)
        table = pandas.DataFrame(
            {
                "mean Hessian error": hessian_errors.mean(),
                "median Hessian error": hessian_errors.median(),
                "best %": 100 * is_best.mean(),
                "mean gradient error": gradient_errors.mean(),
                "undefined": hessian_errors.isna().sum(),
            }
        )
        for name, counts in self.inconsistent.items():
            if counts.any():
                table[f"inconsistent in {name}"] = counts
        for name, counts in self.statuses.items():
            table[name] = counts
        return table.rename_axis("structure")


def _column_per_structure(errors: np.ndarray, names: Sequence[str]) -> "pandas.DataFrame":
    """A table with one row for each model and point."""
    import pandas

    by_structure = errors.reshape(len(errors), -1)
    return pandas.DataFrame(by_structure.T, columns=list(names))


def _is_least(errors: "pandas.DataFrame", dtype: np.dtype) -> "pandas.DataFrame":
    """Whether each error is the least of its row, or tied with it."""
    size = errors.max(axis=1) + errors.mean().max()
    rounding = _TIE_EPSILONS * np.finfo(dtype).eps * size
    threshold = errors.min(axis=1) + _TIE_MARGIN + rounding
    return errors.le(threshold, axis=0)


@dataclasses.dataclass(frozen=True)
class StructureStudy:
    """The comparison of chapter 5 of the thesis, for any network.

    Attributes:
        build: Maps one model's parameters to `(problem, plant)`. Studies that share it share
            compiled code.
        models: The parameters: a `grid`, or a PyTree whose leading axis runs over the models.
        points: The inputs at which the corrections are judged, one per row.
        starts: The inputs from which `KMFCaA` is run, one per row; None for no runs.
        steps: The iterations of each run.
        structures: Those to compare.
        label: For tables and plots.
    """

    build: Build
    models: Grid | PyTree
    points: Numbers
    starts: Numbers | None = None
    steps: int = 20
    structures: tuple[Structure, ...] = ("D", "I", "A", "B")
    label: str = ""

    def run(
        self,
        *,
        out: FolderPath | None = None,
        executor: Executor | DaskClient | None = None,
        progress: bool | None = None,
    ) -> StructureComparison:
        """Corrects every model at every point, and runs it from every start.

        The options are those of `sweep`.
        """
        options = _SweepOptions(out=out, executor=executor, progress=progress)
        models = self.models[:] if isinstance(self.models, Grid) else self.models
        structures = tuple(map(checked_structure, self.structures))

        at_points = grid(model=models, u=_as_rows(self.points, "points"))
        comparison = self._compare_corrections(structures, at_points, options)
        if self.starts is None:
            return comparison
        from_starts = grid(model=models, u=_as_rows(self.starts, "starts"))
        return self._with_runs(comparison, structures, from_starts, options)

    def _compare_corrections(
        self, structures: tuple[Structure, ...], cases: Grid, options: "_SweepOptions"
    ) -> StructureComparison:
        errors = CorrectionErrors(self.build, structures)
        hessian_errors, gradient_errors, is_inconsistent = options.sweep("errors", errors, cases)
        return StructureComparison(
            label=self.label,
            structures=tuple(map(_name_of, structures)),
            hessian_error=hessian_errors.T.reshape(-1, *cases.shape),
            gradient_error=gradient_errors.T.reshape(-1, *cases.shape),
            inconsistent={name: flags.sum(axis=0) for name, flags in is_inconsistent.items()},
        )

    def _with_runs(
        self,
        comparison: StructureComparison,
        structures: tuple[Structure, ...],
        cases: Grid,
        options: "_SweepOptions",
    ) -> StructureComparison:
        quantiles, status_counts, minima_reached = [], [], []
        for structure in structures:
            one_run = RunToMinimum(self.build, structure, self.steps)
            subfolder = f"runs-{_name_of(structure)}"
            distances, statuses, minima = options.sweep(subfolder, one_run, cases)
            by_iteration = np.ascontiguousarray(distances.T)
            # Interpolation would make NaN of infinite distances.
            quantiles.append(np.quantile(by_iteration, QUANTILES, axis=1, method="nearest"))
            status_counts.append(np.bincount(statuses, minlength=len(Status)))
            minima_reached.append(minima)

        distinct_minima, minimum_counts = _distinct_minima(np.stack(minima_reached))
        return dataclasses.replace(
            comparison,
            distance=np.stack(quantiles),
            statuses=_by_status_name(np.stack(status_counts)),
            minima=distinct_minima,
            minimum_counts=minimum_counts,
        )


class _SweepOptions(NamedTuple):
    """What all sweeps of one study share."""

    out: FolderPath | None
    executor: Executor | DaskClient | None
    progress: bool | None

    def sweep(self, subfolder: str, fn: SweptFunction, cases: Grid) -> PyTree:
        """The outputs as NumPy arrays."""
        stays_in_process = self.out is None and self.executor is None
        outputs = sweep(
            fn,
            cases,
            chunk=None if stays_in_process else _STORED_CHUNK,
            out=None if self.out is None else Path(self.out) / subfolder,
            executor=self.executor,
            progress=self.progress,
        )
        return jax.device_get(outputs)


def _name_of(structure: Structure) -> str:
    """Its letter, or those of its submodels in a row."""
    return "".join(structure)


def _as_rows(inputs: Numbers, name: str) -> np.ndarray:
    """A flat list stands for the values of a single input."""
    rows = np.asarray(as_floats(inputs, name))
    return rows[:, None] if rows.ndim == 1 else rows


def _by_status_name(counts: np.ndarray) -> dict[str, np.ndarray]:
    """From counts by structure and status, those of each status that occurs."""
    return {status.name: counts[:, status] for status in Status if counts[:, status].any()}


def _distinct_minima(reached: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct minima, the most frequent first, and their counts by structure.

    `reached` runs over the structures, the runs and the inputs.
    """
    n_structures, n_runs, n_inputs = reached.shape
    points = reached.reshape(-1, n_inputs)
    groups = _group_numbers(points)
    n_groups = groups.max() + 1
    groups_by_structure = groups.reshape(n_structures, n_runs)
    counts = np.stack([np.bincount(row, minlength=n_groups) for row in groups_by_structure])

    minima = np.empty((n_groups, n_inputs))
    minima[groups] = points  # Any one point stands for its group.
    by_frequency = np.argsort(-counts.sum(axis=0))
    return minima[by_frequency], counts[:, by_frequency]


def _group_numbers(points: np.ndarray) -> np.ndarray:
    """A number for each point, which those that round alike share. So do those that are NaN."""
    import pandas

    largest = np.abs(np.nan_to_num(points)).max(axis=0)
    resolution = _MINIMUM_RESOLUTION * largest.clip(_LEAST_INPUT_SIZE)
    rounded = pandas.DataFrame(np.round(points / resolution))
    groups = rounded.groupby(list(rounded.columns), dropna=False)
    return groups.ngroup().to_numpy()
