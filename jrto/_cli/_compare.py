"""`jrto compare`"""

from pathlib import Path
from typing import Any

import equinox as eqx
import jax

import jrto

from ._methods import SHIPPED_METHODS, load_labelled_methods
from ._output import print_json, print_table, print_text


def _methods(
    problem: jrto.Problem, names: str | None, structures: str | None
) -> dict[str, jrto.Method]:
    has_parameters = any(
        map(eqx.is_inexact_array, jax.tree.leaves(problem.model))
    ) and not isinstance(problem.model, jrto.Network)
    fitting = [
        name
        for name, kind in SHIPPED_METHODS.items()
        if has_parameters or not issubclass(kind, jrto.TwoStep)
    ]
    chosen = fitting if names is None else names.split(",")
    return load_labelled_methods(chosen, None if structures is None else structures.split(","))


def show_comparison(
    benchmark: jrto.Benchmark,
    names: str | None,
    structures: str | None,
    options: dict[str, Any],
    as_json: bool,
    plot: Path | None,
) -> None:
    problem = benchmark.problem
    comparison = jrto.compare(
        problem, benchmark.plant, _methods(problem, names, structures), u0=benchmark.u0, **options
    )
    table = comparison.to_dataframe().astype(object)
    if as_json:
        rows = table.where(table.notna(), None).to_dict("index")
        print_json({"u": comparison.u, "cost": comparison.cost, "methods": rows})
    else:
        cells = table.where(table.notna(), "never").map(
            lambda value: f"{value:.4g}" if isinstance(value, float) else value
        )
        print_table(["method", *table.columns], cells.itertuples(), text_columns=2)
        where = ", ".join(map(problem.names.quantity, problem.names.inputs, comparison.u))
        print_text(
            f"\nLosses are against {problem.names.quantity(problem.names.cost, comparison.cost)} at {where}."
        )
        print_text(f"Lost profit is summed over the start and all {options['steps']} steps.")
    if plot is not None:
        jrto.plot_comparison(comparison).savefig(plot, dpi=150)
