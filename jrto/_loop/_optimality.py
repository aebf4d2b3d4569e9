"""Checks the plant's optimality conditions to a tolerance.

A short step does not prove that an input is optimal: a model that is far more curved than the plant
takes short steps anywhere, and so does any model beside a logarithm. So the conditions are checked
on what was measured, and each miss is expressed as a *residual* without units.

The miss of a limit is its value divided by its slope, which is the distance to where it would be
met. That is a share of the scale, which `_lengths.py` shortens for a small input, and near a bound
too unless the last move has shown the limit to be straight. `_stationarity.py` has the residual of
the gradient.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jrto._problem._problem import Problem
from jrto._problem._types import Inputs
from jrto.kernels._linalg._small import any_of, divide, dot, matvec, max_norm, vecmat
from jrto.kernels._solvers._box import is_bound
from jrto.kernels._tolerance import Tolerance
from jrto.kernels._types import Flag, Scalar, Vector

from ._conditions import Candidate, LagrangianErrors, Visit
from ._lengths import Lengths, Tolerances, lengths_at, limited_scale, tolerances_for
from ._stationarity import stationarity

# As a share of the input itself. Even on a bound, a limit may be missed by the input's rounding.
_SHORTEST_LOCAL_LENGTH = Tolerance(0.5)
# A limit counts as straight if its slope changes by less than this share, both over the last move
# and on the way to where it is met.
_STRAIGHTNESS = 0.05
_BESIDE_BOUND = 0.01  # As a share of the way to the other bound.
_UNCANCELLED_SHARE = 0.1  # Less than this is left of the slopes of limits that oppose each other.


class Optimality(NamedTuple):
    holds: Flag
    residuals: Float[Array, "3"]  # As in `Residuals`.
    gradient_sizes: Inputs  # For the next `Visit`.


def check_to_tolerance(
    problem: Problem, candidate: Candidate, last: Visit, errors: LagrangianErrors, tol: Scalar
) -> Optimality:
    """Whether the measurement bears out that the candidate is an optimum of the plant."""
    tolerances = tolerances_for(tol, candidate.u)
    lengths = lengths_at(problem, candidate.u, candidate.tolerance_scale, tolerances)

    bound_gaps = _bound_gaps(candidate, lengths, tolerances)
    is_held = bound_gaps <= tolerances.limit
    gradient = stationarity(
        candidate, last, lengths, errors, is_held=is_held, tolerances=tolerances
    )

    limits = candidate.values[1:]
    distances = _limit_distances(candidate, last, lengths, tolerances)
    is_equality = jnp.arange(limits.size) >= len(problem.names.constraints)
    is_broken = is_equality | (limits > 0)
    has_multiplier = candidate.weights[1:] != 0
    feasibility = max_norm(jnp.where(is_broken, distances, 0))
    limit_gaps = jnp.where(has_multiplier & ~is_broken, distances, 0)
    complementarity = max_norm(jnp.append(limit_gaps, jnp.where(is_held, bound_gaps, 0)))

    limits_hold = (feasibility <= tolerances.limit) & (complementarity <= tolerances.limit)
    return Optimality(
        holds=(gradient.residual <= tolerances.local) & limits_hold,
        residuals=jnp.stack([gradient.residual, feasibility, complementarity]),
        gradient_sizes=gradient.gradient_sizes,
    )


def _bound_gaps(candidate: Candidate, lengths: Lengths, tolerances: Tolerances) -> Inputs:
    """How far each input is from the bound that the descent leads to, as a share of its scale."""
    scale, gradient = candidate.tolerance_scale, candidate.lagrangian_gradient
    room = jnp.where(gradient > 0, lengths.to_lower, lengths.to_upper)
    # Between 1e-9 and a bound of 1e-12 there may be much to gain, or an optimum.
    gains_little = jnp.abs(gradient) * room <= tolerances.limit * jnp.abs(candidate.values[0])
    local_scale = limited_scale(scale, lengths.size, tolerances)
    return divide(room, jnp.where(gains_little, scale, local_scale))


def _limit_distances(
    candidate: Candidate, last: Visit, lengths: Lengths, tolerances: Tolerances
) -> Vector:
    """How far the input is from where each limit is zero, as a share of the scale."""
    u, scale = candidate.u, candidate.tolerance_scale
    misses, gradients = jnp.abs(candidate.values[1:]), candidate.gradients[1:]

    to_bound = jnp.minimum(lengths.to_lower, lengths.to_upper)
    rounding = _SHORTEST_LOCAL_LENGTH.of(u) * jnp.abs(u)
    local_lengths = jnp.minimum(to_bound + rounding, lengths.size)
    local_scale = limited_scale(scale, local_lengths, tolerances)
    local_slopes = matvec(jnp.abs(gradients), local_scale)

    move = u - last.u
    changes = jnp.abs(matvec(gradients, move))
    bends = jnp.abs(matvec(gradients - last.gradients[1:], move))
    moves_needed = jnp.maximum(divide(misses, changes), 1)
    is_straight = bends * moves_needed < _STRAIGHTNESS * changes
    move_length = max_norm(move / limited_scale(scale, lengths.size, tolerances))
    shown_slopes = divide(changes, move_length, is_straight)

    slopes = jnp.maximum(local_slopes, shown_slopes)
    return jnp.where(slopes > 0, divide(misses, slopes), jnp.where(misses > 0, jnp.inf, 0))


def confirms_infeasible(problem: Problem, candidate: Candidate) -> Flag:
    """Whether the measurement bears out that the limits cannot all be met.

    With the method's multipliers as weights, the limits add up to Σ λᵢgᵢ, which is at most zero
    at any feasible input. So the sum must be more than its own gradient can remove within the
    bounds. For convex limits that is a proof (Farkas's lemma).
    """
    weights = candidate.weights[1:]
    if not weights.size:
        return jnp.array(False)
    violation = dot(weights, candidate.values[1:])
    gradient = vecmat(weights, candidate.gradients[1:])
    bound = jnp.where(gradient > 0, problem.lower, problem.upper)
    room = jnp.where(is_bound(bound), jnp.abs(bound - candidate.u), candidate.ranges)
    cannot_be_removed = violation > dot(jnp.abs(gradient), room)

    # A product of small inputs is flat beside their bounds, and steep further in.
    bound_behind = jnp.where(gradient > 0, problem.upper, problem.lower)
    is_beside_bound = jnp.abs(candidate.u - bound_behind) < _BESIDE_BOUND * room
    terms = vecmat(jnp.abs(weights), jnp.abs(candidate.gradients[1:]))
    leads_inward = is_beside_bound & (jnp.abs(gradient) > _UNCANCELLED_SHARE * terms)
    return cannot_be_removed & ~any_of(leads_inward)
