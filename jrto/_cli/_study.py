"""`jrto study`: the correction structures over many models, with a row for each structure."""

import contextlib
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import jax
import numpy as np

import jrto
from jrto import problems
from jrto._progress import progress_bar

from ._loading import load_object
from ._output import STUDY_FIGURE_DPI, print_json, print_table, print_text

if TYPE_CHECKING:
    from distributed import Client

_SHOWN_ITERATIONS = (1, 2, 3, 4, 6, 10)
_SHOWN_MINIMA = 5
_MEDIAN = 2  # Its place among the quantiles of `StructureComparison.distance`.
_SMALLEST_DECIMAL = 1e-3  # Four decimals would show too little of a smaller number.
_SCHEDULER_TIMEOUT = 10  # Seconds.


def show_study(
    name: str,
    *,
    quick: bool,
    out: Path | None,
    scheduler: str | None,
    float32: bool,
    as_json: bool,
    plot: Path | None,
) -> None:
    if float32:
        jax.config.update("jax_enable_x64", False)
    studies = _load_studies(name, quick)
    comparisons = _run_studies(studies, title=f"Study {name}", out=out, scheduler=scheduler)

    if as_json:
        print_json([_report(comparison) for comparison in comparisons])
    else:
        for comparison in comparisons:
            _print_errors(comparison)
            _print_distances(comparison)
            print()
        if any(comparison.distance is not None for comparison in comparisons):
            print_text(
                "Each run is measured against the plant's local minimum "
                "that a descent from its last input reaches."
            )
    if plot is not None:
        jrto.plot_structures(comparisons).savefig(plot, dpi=STUDY_FIGURE_DPI)


def _load_studies(name: str, quick: bool) -> list[jrto.StructureStudy]:
    is_in_file = ":" in name or name.endswith(".py")
    if not is_in_file:
        # What is no number goes through as it is, to get the error that lists the studies.
        number = int(name) if name.isdecimal() else name
        return problems.study(number, quick=quick)  # type: ignore[arg-type]
    if quick:
        raise ValueError("--quick applies to the shipped studies only")

    found = load_object(name)
    entries = found if isinstance(found, list | tuple) else [found]
    studies = [entry for entry in entries if isinstance(entry, jrto.StructureStudy)]
    if not studies or len(studies) < len(entries):
        raise ValueError(
            f"{name} must be a jrto.StructureStudy or a list of them, got {type(found).__name__}"
        )
    return studies


def _run_studies(
    studies: Sequence[jrto.StructureStudy], *, title: str, out: Path | None, scheduler: str | None
) -> list[jrto.StructureComparison]:
    cluster = contextlib.nullcontext() if scheduler is None else _connect(scheduler)
    comparisons = []
    with cluster as executor, progress_bar(title, len(studies), None) as advance:
        for number, study in enumerate(studies, 1):
            folder = None if out is None else out / str(number)
            comparison = study.run(out=folder, executor=executor, progress=False)
            comparisons.append(comparison)
            advance(1)
    return comparisons


def _connect(scheduler: str) -> "Client":
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("--scheduler needs Dask: install jrto with its extra `cluster`") from None
    return Client(scheduler, timeout=_SCHEDULER_TIMEOUT, set_as_default=False)


def _report(comparison: jrto.StructureComparison) -> dict[str, object]:
    _, n_models, _ = comparison.hessian_error.shape
    return {
        "label": comparison.label,
        "models": n_models,
        "structures": comparison.to_dataframe().to_dict("index"),
        "distance_quantiles": comparison.distance,
        "minima": comparison.minima,
        "minimum_counts": comparison.minimum_counts,
    }


def _print_errors(comparison: jrto.StructureComparison) -> None:
    _, n_models, n_points = comparison.hessian_error.shape
    prefix = f"{comparison.label}: " if comparison.label else ""
    print_text(f"{prefix}{n_models:,} models at {n_points} points")
    table = comparison.to_dataframe()
    rows = [[structure, *map(_number, values)] for structure, *values in table.itertuples()]
    print_table(["structure", *table.columns], rows, text_columns=1)


def _print_distances(comparison: jrto.StructureComparison) -> None:
    """How fast the runs approach an optimum, and which one. A study may have no runs."""
    distance, minima, counts = comparison.distance, comparison.minima, comparison.minimum_counts
    if distance is None or minima is None or counts is None:
        return

    iterations = [k for k in _SHOWN_ITERATIONS if k < distance.shape[-1]]
    headers = ["median distance"]
    headers += [f"k = {k}" for k in iterations]
    for minimum in minima[:_SHOWN_MINIMA]:
        inputs = np.array2string(minimum, precision=5, suppress_small=True)
        headers.append(f"runs toward {inputs}")

    rows = []
    for index, structure in enumerate(comparison.structures):
        medians = distance[index, _MEDIAN]
        shown_medians = [f"{medians[k]:.1e}" for k in iterations]
        rows.append([structure, *shown_medians, *counts[index, :_SHOWN_MINIMA]])
    print_table(headers, rows, text_columns=1)


def _number(value: float) -> str:
    if isinstance(value, int):
        return str(value)
    if 0 < value < _SMALLEST_DECIMAL:
        return f"{value:.1e}"
    return f"{value:.4f}"
