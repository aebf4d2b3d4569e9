"""`jrto run`"""

from pathlib import Path
from typing import Any

import jax
import numpy as np

import jrto

from ._output import print_json, print_table, print_text


def show_run(
    name: str,
    benchmark: jrto.Benchmark,
    method: jrto.Method,
    options: dict[str, Any],
    as_json: bool,
    plot: Path | None,
) -> bool:
    """Runs and prints. Returns whether the run converged."""
    result = jax.device_get(
        jrto.run(benchmark.problem, benchmark.plant, method, u0=benchmark.u0, **options)
    )
    structure = "".join(method.structure)
    if as_json:
        print_json(
            {
                "name": name,
                "method": type(method).__name__,
                "structure": structure,
                **_record(result),
            }
        )
    else:
        print_text(f"{name}: {type(method).__name__} with structure {structure}\n")
        _print_iterations(result)
        print_text(f"\n{result}")
    if plot is not None:
        jrto.plot_run(benchmark.problem, result).savefig(plot, dpi=150)
    return bool(result.status == jrto.Status.CONVERGED)


def _print_iterations(result: jrto.Result) -> None:
    names = result.names
    columns = [*names.inputs, names.cost, *names.constraints, *names.equalities]
    values = np.column_stack([result.u, result.cost, result.constraints, result.equalities])
    rows = [
        (k, *values[k], f"{result.gain[k - 1]:.3g}" if k else "")
        for k in range(int(result.iterations) + 1)
    ]
    print_table(["iteration", *map(names.label, columns), "gain"], rows)


def _record(result: jrto.Result) -> dict[str, Any]:
    names, status, moves = result.names, jrto.Status(int(result.status)), int(result.iterations)
    history = {
        key: getattr(result, key)[: moves + 1]
        for key in ("u", "y", "cost", "constraints", "equalities")
    }
    return {
        "status": status.name,
        "message": status.message,
        "iterations": moves,
        "experiments": result.experiments,
        "input_names": names.inputs,
        "output_names": names.outputs,
        "constraint_names": names.constraints,
        "units": dict(names.units),
        **{key: rows[-1] for key, rows in history.items()},
        "active_limits": result.active_limits,
        "history": history | {"gain": result.gain[:moves]},
    }
