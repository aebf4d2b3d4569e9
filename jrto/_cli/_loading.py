"""Finds the problem and the method that the command line names."""

import contextlib
import importlib.util
import sys
import traceback
from pathlib import Path
from typing import Any

import jrto
from jrto import problems
from jrto._autopilot._base import AutopilotBase
from jrto._measuring._external import External

_STRUCTURED = jrto.QNMA, jrto.KMFCaA, jrto.KMFCA, jrto.MFCA, jrto.MA, jrto.ISO
METHODS = {
    kind.__name__: kind
    for kind in (*_STRUCTURED, jrto.ConvexMA, jrto.ISOPE, jrto.TwoStep, jrto.ConstraintAdaptation)
}


def _import_file(path: Path) -> Any:
    if not path.is_file():
        raise ValueError(f"there is no file {str(path)!r}")
    spec = importlib.util.spec_from_file_location(f"_jrto_user_{path.stem}", path)
    if spec is None or spec.loader is None:
        raise ValueError(f"{str(path)!r} is not a Python file")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.path.insert(0, str(path.resolve().parent))
    spec.loader.exec_module(module)
    return module


def _object_in_file(path: Path, attribute: str) -> Any:
    """The object, or what it returns if it is a function. What the file prints goes to standard error."""
    try:
        with contextlib.redirect_stdout(sys.stderr):
            module = _import_file(path)
            if not hasattr(module, attribute):
                found = [
                    key for key, value in vars(module).items() if isinstance(value, jrto.Benchmark)
                ]
                raise ValueError(
                    f"{path} has no object {attribute!r}; its benchmarks are {found or 'none'}"
                )
            value = getattr(module, attribute)
            return value() if callable(value) else value
    except Exception as error:
        lines = [
            f.lineno
            for f in traceback.extract_tb(error.__traceback__)
            if Path(f.filename) == path.absolute()
        ]
        if not lines and isinstance(error, ValueError):
            raise
        place = f"{path}, line {lines[-1]}" if lines else f"{path}:{attribute}"
        raise ValueError(f"{place}: {type(error).__name__}: {error}") from error


def load_object(name: str, example: str = "benchmark") -> Any:
    """A shipped benchmark, or the object that `file.py:object` names."""
    if name.endswith(".py"):
        raise ValueError(f"name the object in the file too, as in {name}:{example}")
    if ":" not in name:
        return problems.load(name)
    path, _, attribute = name.rpartition(":")
    return _object_in_file(Path(path), attribute)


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


def load_method(name: str, structure: str, gain: float | None = None) -> jrto.Method:
    """The named method. The classical ones have a structure of their own, and ignore `structure`."""
    kind: Any = next(
        (kind for key, kind in METHODS.items() if key.lower() == name.strip().lower()), None
    )
    if kind is None:
        raise ValueError(f"unknown method {name!r}: expected one of {', '.join(METHODS)}")
    if gain is not None and (kind is jrto.ISO or not issubclass(kind, jrto.MA)):
        raise ValueError(
            f"--gain applies to methods with a fixed gain, such as MA, and not to {kind.__name__}"
        )
    letters = structure.upper().replace(",", "")
    chosen = tuple(letters) if len(letters) > 1 and set(letters) <= {"A", "B"} else letters
    return kind(*[chosen] * (kind in _STRUCTURED), **({} if gain is None else {"gain": gain}))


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
