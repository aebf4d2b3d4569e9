"""One measurement with errors, in the form in which its optimality is checked.

The method says which limits and bounds are active. Their multipliers are worked out afresh, by
least squares, since a method's own may be penalties, or belong to a far target.

All moves and derivatives here are per `tolerance_scale` of each input, so units do not matter.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jrto._measuring._measurement import Errors, Measurement, criteria_errors
from jrto._problem._problem import Problem, predict
from jrto._problem._types import Criteria, Inputs
from jrto._subproblems._convexify import Expansion, expand
from jrto.kernels._linalg._dense import pseudo_inverse
from jrto.kernels._linalg._small import divide, dot, max_norm, norm, project, total, vecmat
from jrto.kernels._solvers._box import Box
from jrto.kernels._tolerance import Tolerance
from jrto.kernels._types import Mask, Matrix, Scalar, Vector

from ._conditions import Candidate

_DEPENDENT_LIMIT = Tolerance(0.4)  # A limit whose slope is so near the others' span adds no rank.
# No method lands on a limit exactly, so its value counts as no surer than its slope over this move.
_LEAST_MOVE = 1e-3
_MODEL_ROUNDING = Tolerance(0.8)  # With room for that of the solvers inside it.


class Limits(NamedTuple):
    """The constraints and equalities."""

    values: Vector
    errors: Vector  # Standard deviations of the values.
    slopes: Matrix
    is_equality: Mask
    is_active: Mask
    onto_active: Matrix  # Maps a change of the active ones to the shortest move that makes it.


class Bounds(NamedTuple):
    sides: Inputs  # 1 for an input whose upper bound is active, −1 for its lower one, or else 0.
    gaps: Inputs  # The move onto that bound.
    is_fixed: Mask
    to_lower: Inputs  # Distances, like the next two.
    to_upper: Inputs
    # Bounds that exclude zero may do so because the plant has a pole there. Otherwise this is 1.
    to_pole: Inputs
    excludes_zero: Mask


class LocalView(NamedTuple):
    weights: Criteria  # Of each criterion in the Lagrangian.
    cost: Scalar
    value_error: Scalar  # The Lagrangian's standard deviation.
    gradient: Inputs  # The Lagrangian's.
    gradient_errors: Inputs
    terms: Inputs  # The size of the gradients that cancel in it.
    model_hessian: Matrix  # The Lagrangian's on the model, or zero where that is not finite.
    probes: Matrix  # A row with each input's first probe, and another if there is a second.
    model_bias: Inputs  # What the model's third derivatives add to a gradient from those probes.
    limits: Limits
    bounds: Bounds


def local_view(problem: Problem, measured: Measurement, candidate: Candidate) -> LocalView:
    assert measured.errors is not None
    u, scale, values = candidate.u, candidate.tolerance_scale, candidate.values[1:]
    bounds = _bounds_at(problem, candidate)
    free_scale = jnp.where(bounds.is_fixed, 0, scale)
    gradients = candidate.gradients * free_scale[None, :]

    is_equality = jnp.arange(values.size) >= len(problem.names.constraints)
    is_active = is_equality | (candidate.weights[1:] != 0)
    onto_active, _ = inverse_slopes(gradients[1:], is_active, is_free=bounds.sides == 0)
    weights = jnp.append(1, with_right_signs(-vecmat(gradients[0], onto_active), is_equality))

    each_limit = jnp.eye(values.size, values.size + 1, 1, dtype=u.dtype)
    lagrangian_and_limits = jnp.concatenate([weights[None], each_limit])
    value_errors, gradient_errors = criteria_errors(problem, u, measured, lagrangian_and_limits)
    gradient_errors = gradient_errors * free_scale[None, :]
    limits = Limits(
        values=values,
        errors=jnp.maximum(value_errors[1:], _LEAST_MOVE * norm(gradient_errors[1:])),
        slopes=gradients[1:],
        is_equality=is_equality,
        is_active=is_active,
        onto_active=onto_active,
    )

    expansion = expand(problem, u, Box(problem.lower, problem.upper, scale))
    hessians = expansion.hessians
    finite_hessians = jnp.where(jnp.isfinite(hessians), hessians, 0)
    return LocalView(
        weights=weights,
        cost=candidate.values[0],
        value_error=value_errors[0],
        gradient=vecmat(weights, gradients),
        gradient_errors=gradient_errors[0],
        terms=vecmat(jnp.abs(weights), jnp.abs(gradients)),
        model_hessian=total(weights[:, None, None] * finite_hessians, axis=0),
        probes=jnp.where(bounds.is_fixed[None], 0, _probe_moves(measured.errors, scale)),
        model_bias=_model_bias(problem, measured.errors, candidate, expansion, weights),
        limits=limits,
        bounds=bounds,
    )


def _model_bias(
    problem: Problem, errors: Errors, candidate: Candidate, expansion: Expansion, weights: Criteria
) -> Inputs:
    """How far the model's Lagrangian leaves its parabola along each probe, per unit of length."""
    u = candidate.u
    if errors.probe_moves is None:
        return jnp.zeros_like(u)

    def lagrangian(move: Inputs) -> Scalar:
        return dot(weights, predict(problem, project(u + move, problem.lower, problem.upper)))

    one_at_a_time = errors.probe_moves[:, :, None] * jnp.eye(u.size, dtype=u.dtype)[None]
    probed = jax.vmap(lagrangian)(one_at_a_time.reshape(-1, u.size))
    lengths = errors.probe_moves / candidate.tolerance_scale[None]
    changes = probed.reshape(lengths.shape) - dot(weights, expansion.values)
    slopes = vecmat(weights, expansion.jacobian)
    curvatures = vecmat(weights, jnp.diagonal(expansion.hessians, axis1=1, axis2=2))
    excess_slopes = divide(changes, lengths) - slopes[None] - curvatures[None] * lengths / 2
    bias = jnp.abs(jnp.mean(excess_slopes, axis=0))
    # Over a short probe, the rounding of the values is all that is left.
    rounding = _MODEL_ROUNDING.of(u) * dot(jnp.abs(weights), jnp.abs(expansion.values))
    is_resolved = jnp.isfinite(bias) & (bias * jnp.abs(lengths[0]) > rounding)
    return jnp.where(is_resolved, bias, 0)


def inverse_slopes(slopes: Matrix, is_counted: Mask, is_free: Mask) -> tuple[Matrix, Matrix]:
    """The pseudo-inverse of the slopes of some limits in the free inputs, and those slopes."""
    counted = jnp.where(is_counted[:, None] & is_free[None, :], slopes, 0)
    floors = _DEPENDENT_LIMIT.of(slopes) * max_norm(counted)
    return pseudo_inverse(counted, floors), counted


def with_right_signs(multipliers: Vector, is_equality: Mask) -> Vector:
    """A constraint can only push."""
    return jnp.where(is_equality, multipliers, jnp.maximum(multipliers, 0))


def _bounds_at(problem: Problem, candidate: Candidate) -> Bounds:
    u, scale, multipliers = candidate.u, candidate.tolerance_scale, candidate.bound_multipliers
    # A user's method may have bounds of its own, where the problem has none.
    bound = jnp.where(multipliers > 0, problem.upper, problem.lower)
    sides = jnp.where(jnp.isfinite(bound), jnp.sign(multipliers), 0)
    excludes_zero = (problem.lower > 0) | (problem.upper < 0)
    return Bounds(
        sides=sides,
        gaps=jnp.where(sides != 0, (bound - u) / scale, 0),
        is_fixed=problem.lower >= problem.upper,
        to_lower=jnp.minimum(jnp.abs(u - problem.lower) / scale, 1),
        to_upper=jnp.minimum(jnp.abs(problem.upper - u) / scale, 1),
        excludes_zero=excludes_zero,
        to_pole=jnp.where(excludes_zero, jnp.minimum(jnp.abs(u) / scale, 1), 1),
    )


def _probe_moves(errors: Errors, scale: Inputs) -> Matrix:
    if errors.probe_moves is None:
        # The bias that is stated for a forward difference is twice its step.
        return jnp.full_like(scale, errors.bias / 2)[None]
    return errors.probe_moves / scale[None]
