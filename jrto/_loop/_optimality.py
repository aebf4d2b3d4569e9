"""Checks the plant's own optimality conditions at the applied input.

A short step does not prove that an input is optimal: a model that is far more curved than the plant
takes short steps anywhere. So the conditions of Karush, Kuhn and Tucker are checked on what was
measured. With the plant's cost f and limits g, and the method's multipliers λ for the limits and ν
for the bounds, they are

    stationarity      ∇f + Σ λᵢ∇gᵢ + ν = 0
    feasibility       gᵢ ≤ 0 for a constraint, and gᵢ = 0 for an equality
    complementarity   only a limit or bound that is reached has a multiplier

Under noise they never hold to a tight tolerance, and the steps never become short. A second test
therefore asks whether they hold as far as the noise lets one tell, in several steps in a row.

Gradients here are taken per `tolerance_scale` of each input, so that units do not matter.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jrto._measuring._measurement import Measurement, criteria_errors, plant_criteria
from jrto._problem._problem import Problem
from jrto._problem._types import Criteria, CriteriaJacobian, Inputs, Multipliers
from jrto.kernels._linalg._small import all_of, divide, max_norm, vecmat
from jrto.kernels._tolerance import Tolerance
from jrto.kernels._types import Count, Flag, Scalar, Vector

# A smaller `tol` would ask more of a gradient than rounding allows.
_TIGHTEST_TOL = Tolerance(0.75)
# A cost this small beside its own gradient is zero but for rounding.
_ZERO_COST = Tolerance(0.8)
# A move this short is rounding.
_ZERO_MOVE = Tolerance(0.9)
# A limit may be missed by as much as it changes over a move of this many `tol`. The margin covers
# a limit that depends on many inputs, each of which is off by `tol`.
_LIMIT_MARGIN = 100
# The subproblems' solvers meet a limit no more closely than this.
_TIGHTEST_LIMIT_TOL = Tolerance(0.65)

_GRADIENT_ROUNDING = Tolerance(0.9)  # Of an exact gradient, as a share of itself.
_RESOLVED_CHANGE = 10  # In standard deviations. No two measurements differ so much by chance.

_NOISE_DEVIATIONS = 2.0  # What lies within so many standard deviations may be noise.
_STEPS_WITHIN_NOISE = 2  # One such measurement may be luck.
_LONGEST_MOVE_WITHIN_NOISE = 0.1  # A method that wants to go further has not settled.
_NEAR_BOUND = 1e-3  # Filtered moves approach a bound, and under noise may never land on it.


class OptimalityMemory(NamedTuple):
    """What the last measurement adds to the check of this one."""

    u: Inputs
    cost_gradient: Inputs
    cost_curvature: Scalar  # The change in that gradient per unit of length, over the last move.
    steps_within_noise: Count  # For how many steps the conditions have held to within the noise.


def initial_optimality_memory(u: Inputs) -> OptimalityMemory:
    return OptimalityMemory(
        u=u,
        cost_gradient=jnp.zeros_like(u),
        cost_curvature=jnp.zeros((), u.dtype),
        steps_within_noise=jnp.int32(0),
    )


class Candidate(NamedTuple):
    """The applied input, with what the method found there."""

    u: Inputs
    multipliers: Multipliers
    residual: Scalar  # How far the method wants to move, as a share of `tolerance_scale`.
    tolerance_scale: Inputs


class Optimality(NamedTuple):
    """Whether the conditions hold at a candidate."""

    to_tolerance: Flag
    within_noise: Flag
    memory: OptimalityMemory


class _Conditions(NamedTuple):
    """How far the plant is from the conditions, and the sizes to compare that with."""

    values: Criteria
    weights: Criteria  # Of each criterion in the Lagrangian: 1 for the cost, then λ.
    bound_multipliers: Inputs
    lagrangian_gradient: Inputs  # In absolute values.
    gradient_size: Scalar  # What that gradient is small or large against.
    # How far each limit is broken, or is not reached though it has a multiplier. It is negative
    # where a constraint without one has room.
    limit_errors: Vector
    limit_slopes: Vector  # The largest entry of each limit's gradient.
    limit_tolerances: Vector


def check_optimality(
    problem: Problem,
    measured: Measurement,
    candidate: Candidate,
    last: OptimalityMemory,
    tol: Scalar,
) -> Optimality:
    """Whether the measurement bears out that the candidate is an optimum of the plant."""
    u, scale = candidate.u, candidate.tolerance_scale
    values, jacobian = plant_criteria(problem, u, measured.y, measured.jacobian)
    gradient_noise = _cost_gradient_noise(problem, u, measured, jacobian)
    memory = _with_cost_gradient(last, candidate, jacobian[0], gradient_noise)
    tol = jnp.maximum(tol, _TIGHTEST_TOL.of(u))

    n_limits = values.size - 1
    weights = jnp.append(1, candidate.multipliers[:n_limits])
    bound_multipliers = candidate.multipliers[n_limits:]
    scaled_jacobian = jacobian * scale[None, :]
    # At an optimum on a limit, large terms cancel. At a free one all vanish, and the curvature
    # tells how far a small gradient is from it.
    largest_term = max_norm(vecmat(jnp.abs(weights), jnp.abs(scaled_jacobian)))
    is_equality = jnp.arange(n_limits) >= len(problem.names.constraints)
    must_be_zero = is_equality | (weights[1:] != 0)
    limit_slopes = max_norm(scaled_jacobian[1:])
    limit_tol = _LIMIT_MARGIN * jnp.maximum(tol, _TIGHTEST_LIMIT_TOL.of(u))
    conditions = _Conditions(
        values=values,
        weights=weights,
        bound_multipliers=bound_multipliers,
        lagrangian_gradient=jnp.abs(vecmat(weights, scaled_jacobian) + bound_multipliers * scale),
        gradient_size=jnp.maximum(largest_term, memory.cost_curvature),
        limit_errors=jnp.where(must_be_zero, jnp.abs(values[1:]), values[1:]),
        limit_slopes=limit_slopes,
        limit_tolerances=limit_tol * limit_slopes,
    )

    limits_hold = all_of(conditions.limit_errors <= conditions.limit_tolerances)
    on_bounds = _is_on_active_bounds(problem, conditions, u, limit_tol * scale)
    optimal = _is_stationary(conditions, candidate, tol) & limits_hold & on_bounds
    if measured.errors is None:
        return Optimality(to_tolerance=optimal, within_noise=jnp.array(False), memory=memory)

    holds_now = _holds_within_noise(problem, measured, conditions, candidate, tol)
    steps = jnp.where(holds_now, last.steps_within_noise + 1, 0)
    return Optimality(
        to_tolerance=optimal,
        within_noise=steps >= _STEPS_WITHIN_NOISE,
        memory=memory._replace(steps_within_noise=steps),
    )


def _cost_gradient_noise(
    problem: Problem, u: Inputs, measured: Measurement, jacobian: CriteriaJacobian
) -> Inputs:
    """The standard deviation of the cost's gradient, or its rounding if it is exact."""
    if measured.errors is None:
        return _GRADIENT_ROUNDING.of(u) * jnp.abs(jacobian[0])
    only_cost = jnp.eye(1, len(jacobian), dtype=u.dtype)
    _, gradient_errors = criteria_errors(problem, u, measured, only_cost)
    return gradient_errors[0]


def _with_cost_gradient(
    last: OptimalityMemory, candidate: Candidate, cost_gradient: Inputs, noise: Inputs
) -> OptimalityMemory:
    """The memory with this gradient, and with the curvature that the move to it has shown."""
    scale = candidate.tolerance_scale
    move_length = max_norm((candidate.u - last.u) / scale)
    gradient_change = max_norm((cost_gradient - last.cost_gradient) * scale)
    curvature = divide(gradient_change, move_length)
    # Over a very short move, mere noise would pass for an enormous curvature.
    is_resolved = gradient_change > _RESOLVED_CHANGE * max_norm(noise * scale)
    return last._replace(
        u=candidate.u,
        cost_gradient=cost_gradient,
        cost_curvature=jnp.where(is_resolved & (move_length > 0), curvature, last.cost_curvature),
    )


def _is_stationary(conditions: _Conditions, candidate: Candidate, tol: Scalar) -> Flag:
    gradient = max_norm(conditions.lagrangian_gradient)
    cost = jnp.abs(conditions.values[0])
    # The square root leaves room for a model that is far more curved than the plant, whose steps
    # are that much shorter than the true distance.
    terms_cancel = gradient <= jnp.sqrt(tol) * conditions.gradient_size
    # Over the whole range, such a gradient gains less than the share `tol` of the cost. This also
    # serves at a start that is optimal, where no move has shown a curvature yet.
    small_beside_cost = gradient <= tol * cost
    # A sum of squares vanishes at its optimum, and faster than its gradient. But a cost of exactly
    # zero may be chance, so then the method must not want to move either.
    cost_vanishes = cost <= _ZERO_COST.of(cost) * gradient
    not_by_chance = (cost > 0) | (candidate.residual <= _ZERO_MOVE.of(cost))
    return terms_cancel | small_beside_cost | (cost_vanishes & not_by_chance)


def _holds_within_noise(
    problem: Problem,
    measured: Measurement,
    conditions: _Conditions,
    candidate: Candidate,
    tol: Scalar,
) -> Flag:
    """Whether the noise alone can explain by how much this measurement misses the conditions."""
    u, scale = candidate.u, candidate.tolerance_scale
    n_limits = conditions.limit_errors.size
    each_limit = jnp.eye(n_limits, n_limits + 1, 1, dtype=u.dtype)
    lagrangian_and_limits = jnp.concatenate([conditions.weights[None], each_limit])
    value_errors, gradient_errors = criteria_errors(problem, u, measured, lagrangian_and_limits)
    limit_noise = _NOISE_DEVIATIONS * value_errors[1:]
    gradient_noise = _NOISE_DEVIATIONS * gradient_errors[0] * scale

    gradient, size = conditions.lagrangian_gradient, conditions.gradient_size
    gradient_is_noise = all_of(gradient <= gradient_noise + tol * size)
    # Noise in an active limit shifts the optimum, and the gradient with it. Two measurements may
    # err in opposite directions, hence twice the shift, and the size is only good to a factor of 2.
    active = conditions.weights[1:] != 0
    slopes = conditions.limit_slopes
    shift = max_norm(divide(limit_noise, slopes, active & (slopes > 0)))
    shift_explains = (candidate.residual <= 2 * shift) & (max_norm(gradient) <= 4 * shift * size)

    limits_hold = all_of(conditions.limit_errors <= limit_noise + conditions.limit_tolerances)
    on_bounds = _is_on_active_bounds(problem, conditions, u, _NEAR_BOUND * scale)
    has_settled = candidate.residual <= _LONGEST_MOVE_WITHIN_NOISE
    return (gradient_is_noise | shift_explains) & limits_hold & on_bounds & has_settled


def _is_on_active_bounds(
    problem: Problem, conditions: _Conditions, u: Inputs, tolerances: Inputs
) -> Flag:
    """Whether each input with a multiplier stands on the bound that the multiplier belongs to."""
    multipliers = conditions.bound_multipliers
    bound = jnp.where(multipliers > 0, problem.upper, problem.lower)
    return all_of((multipliers == 0) | (jnp.abs(bound - u) <= tolerances))
