"""What is known of the plant at one input."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jrto._problem._problem import Problem, criteria
from jrto.kernels._arguments import as_floats, as_vector, checked_sizes
from jrto.kernels._linalg._small import matmul, matvec, norm, precision


class Errors(NamedTuple):
    """The standard deviations of a measurement, and the Jacobian's bias as a share of its size."""

    y: Array
    jacobian: Array
    bias: Array


class Measurement(NamedTuple):
    """The plant's outputs and dy/du. `errors` is None if they are exact."""

    y: Array
    jacobian: Array
    errors: Errors | None = None


def checked_measurement(
    problem: Problem, y: Any, jacobian: Any, noise: Any = None, jacobian_noise: Any = None
) -> Measurement:
    shape, dtype = (len(problem.names.outputs), problem.lower.size), problem.lower.dtype
    measurement = Measurement(
        as_vector(y, "y", shape[0], dtype), as_floats(jacobian, "jacobian", shape, dtype)
    )
    if noise is None and jacobian_noise is None:
        return measurement
    errors = Errors(
        checked_sizes(0 if noise is None else noise, "noise", shape[:1], dtype),
        checked_sizes(
            0 if jacobian_noise is None else jacobian_noise, "jacobian_noise", shape, dtype
        ),
        jnp.zeros((), dtype),
    )
    return measurement._replace(errors=errors)


def value_and_jacobian(function: Any, u: Array) -> tuple[Array, Array]:
    jacobian, value = jax.jacfwd(lambda u: (function(u),) * 2, has_aux=True)(u)
    return value, jacobian


def plant_criteria(problem: Problem, u: Array, y: Array, jacobian: Array) -> tuple[Array, Array]:
    """The plant's cost, constraints and equalities at `u`, and their Jacobian."""
    return value_and_jacobian(lambda v: criteria(problem, v, y + matvec(jacobian, v - u)), u)


def criteria_errors(
    problem: Problem, u: Array, measured: Measurement, weights: Array
) -> tuple[Array, Array]:
    """The standard deviations of the combinations `weights @ criteria`, and of their Jacobian."""
    y, jacobian, errors = measured
    assert errors is not None

    def combined(y: Array) -> tuple[Array, Array]:
        values, slopes = plant_criteria(problem, u, y, jacobian)
        return matvec(weights, values), matmul(weights, slopes)

    by_output, slopes_by_output = jax.jacfwd(combined)(y)
    deviations = jnp.maximum(errors.y, precision(y, 0.9) * jnp.abs(y))
    sources = [
        by_output[:, None, :] * errors.jacobian.T[None],
        slopes_by_output * deviations[None, None, :],
    ]
    return norm(by_output * deviations[None, :]), norm(jnp.concatenate(sources, axis=-1))
