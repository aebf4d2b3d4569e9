"""What is known of the plant at one input.

Only the plant's outputs y and their Jacobian J = dy/du are measured. The cost and the limits are
known functions φ(u, y), so their values and gradients on the plant follow by the chain rule:

    dφ/du = ∂φ/∂u + ∂φ/∂y·J

The errors of y and J are taken as independent, and are carried through to first order.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jrto._problem._problem import Problem, criteria, point
from jrto._problem._types import Criteria, CriteriaJacobian, Inputs, OutputJacobian, Outputs
from jrto.kernels._arguments import as_floats, as_vector, checked_sizes
from jrto.kernels._linalg._small import matmul, matvec, norm
from jrto.kernels._tolerance import Tolerance
from jrto.kernels._types import Matrix, Numbers, Scalar, Vector

# Whatever noise is stated, an output errs by this share of its size through rounding.
_OUTPUT_ROUNDING = Tolerance(0.9)


class Errors(NamedTuple):
    """How far a measurement may be off."""

    y: Outputs  # Standard deviations.
    jacobian: OutputJacobian  # Standard deviations.
    bias: Scalar  # The Jacobian's systematic error, as a share of its size.
    probe_moves: Matrix | None = None  # If finite differences gave it: as in `Probes.moves`.


class Measurement(NamedTuple):
    """The plant's outputs and dy/du. `errors` is None if they are exact."""

    y: Outputs
    jacobian: OutputJacobian
    errors: Errors | None = None


def checked_measurement(
    problem: Problem,
    y: Numbers,
    jacobian: Numbers,
    noise: Numbers | None = None,
    jacobian_noise: Numbers | None = None,
) -> Measurement:
    """A measurement from a user's numbers. It counts as exact unless one of the noises is given."""
    n_outputs = len(problem.names.outputs)
    jacobian_shape = (n_outputs, problem.lower.size)
    dtype = problem.lower.dtype
    exact = Measurement(
        y=as_vector(y, "y", n_outputs, dtype),
        jacobian=as_floats(jacobian, "jacobian", jacobian_shape, dtype),
    )
    if noise is None and jacobian_noise is None:
        return exact

    noise = 0 if noise is None else noise
    jacobian_noise = 0 if jacobian_noise is None else jacobian_noise
    errors = Errors(
        y=checked_sizes(noise, "noise", (n_outputs,), dtype),
        jacobian=checked_sizes(jacobian_noise, "jacobian_noise", jacobian_shape, dtype),
        bias=jnp.zeros((), dtype),
    )
    return exact._replace(errors=errors)


def value_and_jacobian(function: Callable[[Vector], Array], u: Vector) -> tuple[Array, Array]:
    """Both from one evaluation, in forward mode."""

    def value_twice(v: Vector) -> tuple[Array, Array]:
        value = function(v)
        return value, value

    jacobian, value = jax.jacfwd(value_twice, has_aux=True)(u)
    return value, jacobian


def model_outputs(problem: Problem, u: Inputs) -> Outputs:
    """What the model of a traced problem predicts that a measurement at `u` will give."""
    return problem.model(point(problem, u))


def plant_criteria(
    problem: Problem, u: Inputs, y: Outputs, jacobian: OutputJacobian
) -> tuple[Criteria, CriteriaJacobian]:
    """The plant's cost, constraints and equalities at `u`, and their Jacobian."""

    def on_linearised_plant(v: Inputs) -> Criteria:
        outputs = y + matvec(jacobian, v - u)
        return criteria(problem, v, outputs)

    return value_and_jacobian(on_linearised_plant, u)


def criteria_errors(
    problem: Problem, u: Inputs, measured: Measurement, weights: Matrix
) -> tuple[Vector, Matrix]:
    """The standard deviations of the combinations `weights @ criteria`, and of their Jacobian."""
    errors = measured.errors
    assert errors is not None

    def combinations(y: Outputs) -> tuple[Vector, Matrix]:
        values, jacobian = plant_criteria(problem, u, y, measured.jacobian)
        return matvec(weights, values), matmul(weights, jacobian)

    values_by_y, jacobian_by_y = jax.jacfwd(combinations)(measured.y)
    rounding = _OUTPUT_ROUNDING.of(measured.y) * jnp.abs(measured.y)
    y_errors = jnp.maximum(errors.y, rounding)

    # A gradient errs through J, and through ∂φ/∂y, which is taken at the measured y. The axes are
    # the combinations, the inputs, and the outputs whose errors add in squares.
    through_jacobian = values_by_y[:, None, :] * errors.jacobian.T[None]
    through_y = jacobian_by_y * y_errors[None, None, :]
    value_errors = norm(values_by_y * y_errors[None, :])
    gradient_errors = norm(jnp.concatenate([through_jacobian, through_y], axis=-1))
    return value_errors, gradient_errors
