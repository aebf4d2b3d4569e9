"""`jrto compare`: several methods on one plant, with a row for each."""

from pathlib import Path

import equinox as eqx
import jax

import jrto
from jrto._problem._names import Names

from ._methods import SHIPPED_METHODS, load_labelled_methods
from ._output import FIGURE_DPI, print_json, print_table, print_text
from ._run import print_iterations, report
from ._run_options import RunOptions


def show_comparison(
    benchmark: jrto.Benchmark,
    options: RunOptions,
    *,
    names: str | None,
    structures: str | None,
    as_json: bool,
    plot: Path | None,
) -> None:
    """`names` and `structures` are comma-separated, or None where the command line gives none."""
    problem = benchmark.problem
    method_names = _applicable_methods(problem) if names is None else names.split(",")
    structure_names = None if structures is None else structures.split(",")
    methods = load_labelled_methods(method_names, structure_names)
    try:
        comparison = jrto.compare(problem, benchmark.plant, methods, u0=benchmark.u0, **options)
    except (KeyboardInterrupt, SystemExit) as interrupt:
        _print_runs_so_far(interrupt, list(methods), as_json=as_json)
        raise

    if as_json:
        table = comparison.to_dataframe().astype(object)
        rows = table.where(table.notna(), None).to_dict("index")
        print_json({"u": comparison.u, "cost": comparison.cost, "methods": rows})
    else:
        _print_comparison(comparison, problem.names, options["steps"])
    if plot is not None:
        jrto.plot_comparison(comparison).savefig(plot, dpi=FIGURE_DPI)


def _print_runs_so_far(interrupt: BaseException, names: list[str], *, as_json: bool) -> None:
    """Prints what has been measured, which would be lost with the process."""
    results = list(getattr(interrupt, "results", {}).values())
    if (unfinished := getattr(interrupt, "result", None)) is not None:
        results.append(jax.device_get(unfinished))
    runs = dict(zip(names, results, strict=False))
    if as_json:
        reports = {name: report(result) for name, result in runs.items()}
        print_json({"interrupted": True, "runs": reports})
        return
    for name, result in runs.items():
        print_text(f"{name}\n")
        print_iterations(result)
        print_text("")
    print_text("The comparison was interrupted.")


def _applicable_methods(problem: jrto.Problem) -> list[str]:
    """The shipped methods, without those that fit parameters if the model has none to fit."""
    leaves = jax.tree.leaves(problem.model)
    has_parameters = any(map(eqx.is_inexact_array, leaves))
    can_be_fitted = has_parameters and not isinstance(problem.model, jrto.Network)
    return [
        name
        for name, kind in SHIPPED_METHODS.items()
        if can_be_fitted or not issubclass(kind, jrto.TwoStep)
    ]


def _print_comparison(comparison: jrto.Comparison, names: Names, steps: int) -> None:
    table = comparison.to_dataframe().astype(object)
    cells = table.where(table.notna(), "never").map(_rounded)
    print_table(["method", *table.columns], cells.itertuples(), text_columns=2)

    best_cost = names.quantity(names.cost, comparison.cost)
    best_inputs = ", ".join(map(names.quantity, names.inputs, comparison.u))
    print_text(f"\nLosses are against {best_cost} at {best_inputs}.")
    print_text(f"Lost profit is summed over the start and all {steps} steps.")


def _rounded(value: object) -> object:
    return f"{value:.4g}" if isinstance(value, float) else value
