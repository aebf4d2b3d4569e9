"""Tells whether a journal belongs to a problem.

Functions cannot be stored, but their values at a few points can. So a journal's record of its
problem holds the names of the quantities, three points `x`, and the model's outputs and the
criteria at those points. Other names mean another plant, and are refused. Other outputs mean
another model, which the user must accept. Other criteria mean a new cost or new limits, which are
simply recorded.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jrto._problem._problem import Problem, centre, criteria, point, replaced
from jrto._problem._types import Criteria, Inputs, Outputs, Point
from jrto.kernels._compiling import compiled
from jrto.kernels._tolerance import Tolerance

from ._json import Detail, encoded
from ._store import Store

_POINTS = 3
_REACH = 0.25  # How far they lie from the centre at most, as a share of each input's scale.
# A model that solves equations repeats its values only to its solver's tolerance.
_SAME_VALUES = Tolerance(0.45)


def problem_record(
    problem: Problem, scale: Inputs, kind: str, store: Store, accept_model: bool
) -> Detail:
    """The journal's own record if the problem is still that one, and else a new record.

    Args:
        problem: A traced problem.
        scale: Of its inputs.
        kind: The name of the autopilot's class.
        store: The journal.
        accept_model: Whether the model may differ from the journal's.
    """
    stored = store.latest.get("problem")
    refusal = f"the journal {str(store.path)!r} belongs to another problem"
    record: Detail = {
        "inputs": list(problem.names.inputs),
        "disturbances": list(problem.names.disturbances),
        "outputs": list(problem.names.outputs),
        "autopilot": kind,
    }
    for key, value in record.items():
        if stored and encoded(stored[key]) != encoded(value):
            raise ValueError(f"{refusal}: it has the {key} {stored[key]}, and this has {value}")

    points = np.array(stored["points"]) if stored else _test_points(problem, scale)
    evaluated = _evaluated(problem, jnp.asarray(points, scale.dtype))
    outputs, values = jax.device_get(evaluated)
    # `Journal.accept_model` leaves None in place of the outputs.
    if stored and stored["model"] is not None:
        same_model = _agree(stored["model"], outputs)
        if not same_model and not accept_model:
            raise ValueError(
                f"{refusal}: its model gives other outputs. If this is a new model of the same "
                "plant, first run `jrto journal FILE --accept-model`"
            )
        if same_model and _agree(stored["criteria"], values):
            return stored
    return record | {
        "cost": problem.names.cost,
        "constraints": list(problem.names.constraints),
        "units": dict(problem.names.units),
        "points": points.tolist(),
        "model": outputs.tolist(),
        "criteria": values.tolist(),
    }


def _test_points(problem: Problem, scale: Inputs) -> Float[np.ndarray, "points x"]:
    """Points within the bounds. Sines of whole numbers scatter them without a random key."""
    whole_numbers = np.arange(1, _POINTS * scale.size + 1)
    directions = np.sin(whole_numbers).reshape(_POINTS, -1)
    moves = directions * np.asarray(scale) * _REACH
    middle = np.asarray(centre(problem))
    inputs = np.clip(middle + moves, problem.lower, problem.upper)
    return np.array([point(problem, jnp.asarray(u, scale.dtype)) for u in inputs])


@compiled
def _evaluated(problem: Problem, points: Float[Array, "points x"]) -> tuple[Array, Array]:
    """The model's outputs and the criteria, with a row for each point."""
    n_inputs = problem.lower.size

    def at(x: Point) -> tuple[Outputs, Criteria]:
        y = problem.model(x)
        disturbed = replaced(problem, disturbances=x[n_inputs:])
        return y, criteria(disturbed, x[:n_inputs], y)

    return jax.lax.map(at, points)


def _agree(stored: list[list[float]], values: Float[Array, "points columns"]) -> bool:
    """Whether the values are the stored ones, judged by the largest of each column."""
    expected = np.array(stored, float)
    if expected.shape != values.shape:
        return False
    sizes = np.abs(np.nan_to_num(expected, posinf=0, neginf=0)).max(axis=0)
    tolerances = _SAME_VALUES.of(values) * sizes
    return np.allclose(expected, values, rtol=0, atol=tolerances, equal_nan=True)
