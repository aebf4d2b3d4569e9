"""Finds the benchmark or the autopilot that the command line names."""

from typing import Any

import jrto
from jrto import problems
from jrto._autopilot._base import AutopilotBase

from ._user_files import import_file, parse_reference, running_user_code

_BENCHMARK_FIELDS = "problem", "plant", "u0", "noise", "autopilot"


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


def load_benchmark(name: str) -> jrto.Benchmark:
    """The named problem with its plant."""
    found = load_object(name)
    fields = _benchmark_fields(found)
    problem, plant = fields.get("problem"), fields.get("plant")
    if not isinstance(problem, jrto.Problem) or plant is None:
        raise ValueError(
            f"{name} must be a jrto.Benchmark(problem, plant, u0), got {type(found).__name__}"
        )
    return jrto.Benchmark(
        problem=problem,
        plant=plant,
        u0=fields.get("u0"),
        noise=fields.get("noise"),
        autopilot=fields.get("autopilot"),
    )


def load_autopilot(name: str) -> AutopilotBase:
    """The named autopilot, or that of the named benchmark."""
    found = load_object(name, "autopilot")
    if isinstance(found, AutopilotBase):
        if found._store is not None or found._history.steps:
            raise ValueError(
                f"{name} must have no journal or experiments of its own; use --journal"
            )
        return found

    fields = _benchmark_fields(found)
    if not fields.get("autopilot"):
        raise ValueError(
            f"{name} has no autopilot settings. Name a "
            "jrto.Autopilot(problem, model_error=..., acceptable_loss=..., small_step=...) "
            "as file.py:object"
        )
    settings = {"noise": fields.get("noise"), **fields["autopilot"]}
    return jrto.Autopilot(fields["problem"], **settings)


def _benchmark_fields(value: object) -> dict[str, Any]:
    """From anything that has them as attributes or keys, or from `(problem, plant[, u0])`."""
    if isinstance(value, tuple | list) and len(value) in (2, 3):
        return dict(zip(_BENCHMARK_FIELDS, value, strict=False))
    if isinstance(value, dict):
        return value
    return {field: getattr(value, field, None) for field in _BENCHMARK_FIELDS}
