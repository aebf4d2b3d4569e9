"""`jrto run`: one method on one plant, with a row for each iteration."""

from collections.abc import Mapping
from pathlib import Path

import jax
import numpy as np

import jrto

from ._output import FIGURE_DPI, print_json, print_table, print_text
from ._run_options import RunOptions

_HISTORY_FIELDS = "u", "y", "cost", "constraints", "equalities"


def show_run(
    benchmark: jrto.Benchmark,
    method: jrto.Method,
    options: RunOptions,
    *,
    name: str,
    as_json: bool,
    plot: Path | None,
) -> bool:
    """Runs and prints. Returns whether the run converged."""
    problem = benchmark.problem
    heading = {
        "name": name,
        "method": type(method).__name__,
        "structure": "".join(method.structure),
    }
    try:
        result = jrto.run(problem, benchmark.plant, method, u0=benchmark.u0, **options)
    except (KeyboardInterrupt, SystemExit) as interrupt:
        _print_interrupted_run(interrupt, heading, as_json=as_json)
        raise
    result = jax.device_get(result)

    if as_json:
        print_json(heading | report(result))
    else:
        print_text("{name}: {method} with structure {structure}\n".format_map(heading))
        print_iterations(result)
        print_text(f"\n{result}")
    if plot is not None:
        jrto.plot_run(problem, result).savefig(plot, dpi=FIGURE_DPI)
    return bool(result.status == jrto.Status.CONVERGED)


def _print_interrupted_run(
    interrupt: BaseException, heading: Mapping[str, str], *, as_json: bool
) -> None:
    """Prints what an external plant had measured, which would be lost with the process."""
    result = jax.device_get(getattr(interrupt, "result", None))
    if result is None:
        return
    if as_json:
        print_json({**heading, **report(result), "interrupted": True})
    else:
        print_iterations(result)
        print_text("\nThe run was interrupted.")


def print_iterations(result: jrto.Result) -> None:
    names = result.names
    quantities = [*names.inputs, names.cost, *names.constraints, *names.equalities]
    values = np.column_stack([result.u, result.cost, result.constraints, result.equalities])
    rows = []
    for iteration in range(int(result.iterations) + 1):
        # A row has the gain of the move that led to it, so the start has none.
        gain = f"{result.gain[iteration - 1]:.3g}" if iteration else ""
        rows.append([iteration, *values[iteration], gain])
    print_table(["iteration", *map(names.label, quantities), "gain"], rows)


def report(result: jrto.Result) -> dict[str, object]:
    names = result.names
    status = jrto.Status(int(result.status))
    iterations = int(result.iterations)
    history = {field: getattr(result, field)[: iterations + 1] for field in _HISTORY_FIELDS}
    final_values = {field: rows[-1] for field, rows in history.items()}
    history["gain"] = result.gain[:iterations]
    return {
        "status": status.name,
        "message": status.message,
        "iterations": iterations,
        "experiments": result.experiments,
        "input_names": names.inputs,
        "output_names": names.outputs,
        "constraint_names": names.constraints,
        "units": dict(names.units),
        **final_values,
        "active_limits": result.active_limits,
        "history": history,
    }
