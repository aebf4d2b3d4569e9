"""`jrto study`"""

import contextlib
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jrto
from jrto import problems
from jrto._progress import progress_bar

from ._loading import load_object
from ._output import print_json, print_table, print_text

_SHOWN_ITERATIONS = (1, 2, 3, 4, 6, 10)
_SHOWN_MINIMA = 5


def _load_studies(name: str, quick: bool) -> list[jrto.StructureStudy]:
    if ":" not in name and not name.endswith(".py"):
        return problems.study(int(name) if name.isdecimal() else name, quick=quick)  # type: ignore[arg-type]
    if quick:
        raise ValueError("--quick applies to the shipped studies only")
    found = load_object(name)
    studies = list(found) if isinstance(found, list | tuple) else [found]
    if not studies or not all(isinstance(study, jrto.StructureStudy) for study in studies):
        raise ValueError(
            f"{name} must be a jrto.StructureStudy or a list of them, got {type(found).__name__}"
        )
    return studies


def _client(scheduler: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("--scheduler needs Dask: install jrto with its extra `cluster`") from None
    return Client(scheduler, timeout=10, set_as_default=False)


def show_study(
    name: str,
    quick: bool,
    out: Path | None,
    scheduler: str | None,
    float32: bool,
    as_json: bool,
    plot: Path | None,
) -> None:
    if float32:
        jax.config.update("jax_enable_x64", False)
    studies, comparisons = _load_studies(name, quick), []
    cluster = contextlib.nullcontext() if scheduler is None else _client(scheduler)
    with cluster as executor, progress_bar(f"Study {name}", len(studies), None) as advance:
        for number, study in enumerate(studies, 1):
            comparisons.append(
                study.run(out=out and out / str(number), executor=executor, progress=False)
            )
            advance(1)
    if as_json:
        print_json([_record(comparison) for comparison in comparisons])
    else:
        for comparison in comparisons:
            _print_comparison(comparison)
        if any(comparison.distance is not None for comparison in comparisons):
            print_text(
                "Each run is measured against the plant's local minimum that a descent from its last input reaches."
            )
    if plot is not None:
        jrto.plot_structures(comparisons).savefig(plot, dpi=110)


def _record(comparison: jrto.StructureComparison) -> dict[str, Any]:
    return {
        "label": comparison.label,
        "models": comparison.hessian_error.shape[1],
        "structures": comparison.to_dataframe().to_dict("index"),
        "distance_quantiles": comparison.distance,
        "minima": comparison.minima,
        "minimum_counts": comparison.minimum_counts,
    }


def _print_comparison(comparison: jrto.StructureComparison) -> None:
    _, n_models, n_points = comparison.hessian_error.shape
    print_text(f"{comparison.label}: {n_models:,} models at {n_points} points".removeprefix(": "))
    table = comparison.to_dataframe()
    rows = [(name, *(_number(value) for value in values)) for name, *values in table.itertuples()]
    print_table(["structure", *table.columns], rows, text_columns=1)
    if (
        comparison.distance is not None
        and comparison.minima is not None
        and comparison.minimum_counts is not None
    ):
        shown = [k for k in _SHOWN_ITERATIONS if k < comparison.distance.shape[-1]]
        minima = [
            np.array2string(u, precision=5, suppress_small=True)
            for u in comparison.minima[:_SHOWN_MINIMA]
        ]
        rows = [
            (name, *(f"{median[k]:.1e}" for k in shown), *counts[:_SHOWN_MINIMA])
            for name, median, counts in zip(
                table.index, comparison.distance[:, 2], comparison.minimum_counts, strict=True
            )
        ]
        headers = [
            "median distance",
            *(f"k = {k}" for k in shown),
            *(f"runs toward {u}" for u in minima),
        ]
        print_table(headers, rows, text_columns=1)
    print_text("")


def _number(value: float) -> str:
    return (
        str(value)
        if isinstance(value, int)
        else f"{value:.1e}"
        if 0 < value < 1e-3
        else f"{value:.4f}"
    )
