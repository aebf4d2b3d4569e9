"""Finds the problem that the command line names."""

from typing import Any

import jrto
from jrto import problems
from jrto._autopilot._base import AutopilotBase
from jrto._measuring._external import External

from ._user_files import import_file, parse_reference, running_user_code


def load_object(name: str, example: str = "benchmark") -> object:
    """A shipped benchmark, or the object that `file.py:object` names. A function is called."""
    reference = parse_reference(name, example)
    if reference is None:
        return problems.load(name)

    path, attribute = reference
    with running_user_code(reference):
        module = import_file(path)
        if not hasattr(module, attribute):
            members = vars(module).items()
            benchmarks = [key for key, value in members if isinstance(value, jrto.Benchmark)]
            raise ValueError(
                f"{path} has no object {attribute!r}; its benchmarks are {benchmarks or 'none'}"
            )
        value = getattr(module, attribute)
        return value() if callable(value) else value


def _fields(value: Any) -> dict[str, Any]:
    """Those of a benchmark, from anything that has them as attributes or keys, or in a tuple."""
    keys = "problem", "plant", "u0", "noise", "autopilot"
    if isinstance(value, tuple | list) and len(value) in (2, 3):
        return dict(zip(keys, value, strict=False))
    return value if isinstance(value, dict) else {key: getattr(value, key, None) for key in keys}


def load_autopilot(name: str) -> AutopilotBase:
    """The named autopilot, or that of the named benchmark."""
    if isinstance(value := load_object(name, "autopilot"), AutopilotBase):
        if value._store is not None or value._history.steps:
            raise ValueError(
                f"{name} must have no journal or experiments of its own; use --journal"
            )
        return value
    if not (fields := _fields(value)).get("autopilot"):
        raise ValueError(
            f"{name} has no autopilot settings. Name a "
            "jrto.Autopilot(problem, model_error=..., acceptable_loss=..., small_step=...) as file.py:object"
        )
    return jrto.Autopilot(
        fields["problem"], **{"noise": fields.get("noise"), **fields["autopilot"]}
    )


def load_benchmark(name: str) -> jrto.Benchmark:
    """The named problem with its plant."""
    fields = _fields(value := load_object(name))
    if not isinstance(fields.get("problem"), jrto.Problem) or fields.get("plant") is None:
        raise ValueError(
            f"{name} must be a jrto.Benchmark(problem, plant, u0), got {type(value).__name__}"
        )
    return jrto.Benchmark(
        fields["problem"],
        fields["plant"],
        fields.get("u0"),
        noise=fields.get("noise"),
        autopilot=fields.get("autopilot"),
    )


def measuring(
    benchmark: jrto.Benchmark, gradients: str | None, noisy: bool, seed: int
) -> dict[str, Any]:
    """The options of `run` that say how the plant is measured."""
    kinds = {
        "exact": jrto.Exact(),
        "forward": jrto.FiniteDifferences(),
        "central": jrto.FiniteDifferences(central=True),
    }
    if gradients is not None and gradients not in kinds:
        raise ValueError(f"--gradients must be one of {', '.join(kinds)}, got {gradients!r}")
    if noisy and benchmark.noise is None:
        raise ValueError(
            "--noisy needs a benchmark that states its noise, as in jrto.Benchmark(..., noise=0.01)"
        )
    gradients = gradients or ("forward" if noisy else None)
    options: dict[str, Any] = {} if gradients is None else {"gradients": kinds[gradients]}
    if isinstance(benchmark.plant, External) and not noisy:
        return options | {"noise": benchmark.noise}
    return options | ({"noise": benchmark.noise, "key": seed} if noisy else {})
