"""What a journal remembers of a problem. Functions cannot be stored, but their values at a few points can."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jrto._problem._problem import Problem, centre, criteria, point, replaced
from jrto.kernels._compiling import compiled

from ._store import Store


@compiled
def _evaluated(problem: Problem, points: Array) -> tuple[Array, Array]:
    def at(x: Array) -> tuple[Array, Array]:
        y, n = problem.model(x), problem.lower.size
        return y, criteria(replaced(problem, disturbances=x[n:]), x[:n], y)

    return jax.lax.map(at, points)


def _points(problem: Problem, scale: Array) -> np.ndarray:
    moves = np.sin(np.arange(1, 3 * scale.size + 1)).reshape(3, -1) * np.asarray(scale) / 4
    inputs = np.clip(np.asarray(centre(problem)) + moves, problem.lower, problem.upper)
    return np.array([point(problem, jnp.asarray(u, scale.dtype)) for u in inputs])


def _agree(stored: Any, values: Any) -> bool:
    stored, tolerance = np.array(stored, float), np.finfo(values.dtype).eps ** 0.45
    size = np.abs(np.nan_to_num(stored)).max(axis=0)
    return stored.shape == values.shape and np.allclose(
        stored, values, 0, tolerance * size, equal_nan=True
    )


def problem_record(
    problem: Problem, scale: Array, kind: str, store: Store, accept_model: bool
) -> dict[str, Any]:
    """The journal's own record, if the traced problem is still that one; a new one if its cost or limits differ."""
    names, stored = problem.names, store.latest.get("problem")
    record: dict[str, Any] = {
        key: list(getattr(names, key)) for key in ("inputs", "disturbances", "outputs")
    }
    record["autopilot"], refusal = (
        kind,
        f"the journal {str(store.path)!r} belongs to another problem",
    )
    for key, value in record.items():
        if stored and stored[key] != value:
            raise ValueError(f"{refusal}: it has the {key} {stored[key]}, and this has {value}")
    points = np.array(stored["points"]) if stored else _points(problem, scale)
    outputs, values = jax.device_get(_evaluated(problem, jnp.asarray(points, scale.dtype)))
    if stored and stored["model"] is not None:
        same_model = _agree(stored["model"], outputs)
        if not same_model and not accept_model:
            raise ValueError(
                f"{refusal}: its model gives other outputs. If this is a new model of the same plant, first run "
                "`jrto journal FILE --accept-model`"
            )
        if same_model and _agree(stored["criteria"], values):
            return stored
    return record | {
        "points": points.tolist(),
        "model": outputs.tolist(),
        "criteria": values.tolist(),
    }
