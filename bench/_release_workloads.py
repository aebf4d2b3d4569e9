"""One measurement of `against_release`, as a script: python -P _release_workloads.py WORKLOAD PACKAGES INPUTS REPORT

It must run on every commit that is compared, so it uses the public interface alone.
"""

import contextlib
import io
import json
import re
import resource
import runpy
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

_SWEPT_CASES = 3000


class Outcome(NamedTuple):
    """`answers` has a row per case. `cpu` is given where only a part of the process counts."""

    answers: list[list[float]]
    cpu: float | None = None


def _cpu_time() -> float:
    usages = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return sum(usage.ru_utime + usage.ru_stime for usage in usages)


def _end_of(result: Any) -> Outcome:
    last_input = result.u[-1].tolist()
    return Outcome([[*last_input, int(result.status)]])


def _readme(inputs: Path) -> Outcome:
    text = (inputs / "README.md").read_text(encoding="utf-8")
    example = re.findall(r"```python\n(.*?)```", text, re.DOTALL)[0]
    names: dict[str, Any] = {"__name__": "__main__"}
    exec(example, names)
    return _end_of(names["result"])


def _shipped(name: str) -> Outcome:
    import jrto

    benchmark = jrto.problems.load(name)
    result = jrto.run(benchmark.problem, benchmark.plant, u0=benchmark.u0)
    return _end_of(result)


def _gradient() -> Outcome:
    import jax
    import numpy as np

    import jrto
    from jrto import problems

    benchmark = problems.load("williams-otto-reactor")

    def summed_cost(model: problems.ReactorModel) -> jax.Array:
        problem = problems.reactor_problem(model)
        return jrto.run(problem, benchmark.plant, u0=benchmark.u0).cost.sum()

    jit = getattr(jrto, "jit", jax.jit)
    model = problems.ReactorModel()
    gradient = jit(jax.grad(summed_cost))(model)
    # The parameters span ten orders of magnitude, so slopes are compared per relative change.
    slopes = np.concatenate(jax.tree.leaves(gradient))
    parameters = np.concatenate(jax.tree.leaves(model))
    return Outcome([(slopes * parameters).tolist()])


def _advise(inputs: Path, *options: str) -> Outcome:
    log = inputs / "examples" / "plant_log.csv"
    sys.argv = ["jrto", "advise", "williams-otto-plant", str(log), *options]
    try:
        runpy.run_module("jrto", run_name="__main__")
    except SystemExit as ending:
        if ending.code:
            raise
    return Outcome([])


def _advice_in_full(inputs: Path) -> Outcome:
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        _advise(inputs, "--json")
    advice = json.loads(printed.getvalue())
    return Outcome([[*advice["u"], advice["cost"], len(advice["experiments"])]])


def _qnma_sweep() -> Outcome:
    import jax
    import numpy as np

    import jrto
    from jrto import problems

    def one_run(case: dict[str, Any]) -> tuple[jax.Array, jax.Array]:
        benchmark = problems.random_benchmark(case)
        result = jrto.run(benchmark.problem, benchmark.plant, u0=benchmark.u0)
        return result.u[-1], result.status

    cases = [problems.random_case(seed, 4) for seed in range(_SWEPT_CASES)]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *cases)
    sweep = lambda: jax.device_get(jrto.sweep(one_run, stacked, progress=False))
    sweep()  # Compiles.
    started = _cpu_time()
    ends, statuses = sweep()
    seconds = _cpu_time() - started
    answers = np.column_stack([ends, statuses])
    return Outcome(answers.tolist(), seconds / _SWEPT_CASES)


def _check_origin(packages: Path) -> None:
    """An editable install supplies any module that `packages` lacks, so every loaded one is checked."""
    for name, module in list(sys.modules.items()):
        file = getattr(module, "__file__", None) if name.partition(".")[0] == "jrto" else None
        if file and not Path(file).is_relative_to(packages):
            sys.exit(f"{name} was imported from {file}, and not from {packages}")


def main(workload: str, packages: Path, inputs: Path, report: Path) -> None:
    workloads: dict[str, Callable[[], Outcome]] = {
        "readme": lambda: _readme(inputs),
        "reactor": lambda: _shipped("williams-otto-reactor"),
        "tennessee-eastman": lambda: _shipped("tennessee-eastman"),
        "gradient": _gradient,
        "advise": lambda: _advise(inputs),
        "advice-in-full": lambda: _advice_in_full(inputs),
        "qnma-sweep": _qnma_sweep,
    }
    outcome = workloads[workload]()
    _check_origin(packages)
    report.write_text(json.dumps(outcome._asdict()))


if __name__ == "__main__":
    main(sys.argv[1], *map(Path, sys.argv[2:]))
