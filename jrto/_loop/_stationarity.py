"""How small the Lagrangian's gradient is, on a scale that nothing far away can inflate.

A gradient is never small by itself, only beside something. For each input, that is the largest of:

- The terms that cancel in it, ∇f and each λᵢ∇gᵢ. This serves at an optimum on a limit.
- Its change over the last move, per local length. The ratio then estimates the distance to the
  optimum, as a share of that length. This serves at a free optimum.
- A small share of the same for the move as a whole, for an input that was already at rest.

The last move may have come out of a steep region, and then its change of gradient says nothing of
the curvature here. The values at its two ends tell. Along the move, let L′ be the Lagrangian's
slope and θ = L′·L‴/L″². Newton's steps shrink if θ < 1, as for a parabola (0) or x⁴ (2/3). They do
not for eˣ (1), 1/x (3/2) or log x (2), and such a move is no evidence.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jrto._problem._types import Inputs
from jrto.kernels._linalg._small import divide, dot, max_norm, vecmat
from jrto.kernels._tolerance import Tolerance
from jrto.kernels._types import Flag, Mask, Scalar

from ._conditions import Candidate, LagrangianErrors, Visit
from ._lengths import Lengths, Tolerances

_ROUNDING = Tolerance(0.8)  # Of a value, with room for that of the solvers inside a plant.
# Over a shorter move, as a share of the local length, a change of gradient may be mere rounding.
_SHORTEST_MOVE = Tolerance(0.6)
_ZERO_MOVE = Tolerance(0.9)  # A few roundings of an input.
# While a slope only rises or only falls, the trapezoid rule misses by at most half of its change.
_LARGEST_MISS = 0.6
_SHORT_MOVE = Tolerance(0.25)  # Over so short a move it does, so a larger miss is rounding.
_LARGEST_THETA = 0.9  # See above. It admits powers up to x¹⁰.


class Stationarity(NamedTuple):
    residual: Scalar
    gradient_sizes: Inputs  # What the last move has shown each input's gradient to be small beside.


def stationarity(
    candidate: Candidate,
    last: Visit,
    lengths: Lengths,
    errors: LagrangianErrors,
    *,
    is_held: Mask,
    tolerances: Tolerances,
) -> Stationarity:
    """The largest share that is left of any input's gradient, unless a bound holds that input."""
    scale = candidate.tolerance_scale
    gradient = candidate.lagrangian_gradient
    # Only a bound that the descent leads away from can hide a far optimum behind a steep slope.
    from_bound = jnp.where(gradient > 0, lengths.to_upper, lengths.to_lower)
    local_lengths = jnp.where(is_held, scale, jnp.minimum(from_bound, lengths.size))
    shown_sizes, has_moved = _sizes_from_move(candidate, last, local_lengths, errors, tolerances)
    shown_sizes = jnp.where(has_moved, shown_sizes, jnp.maximum(shown_sizes, last.gradient_sizes))

    terms = vecmat(jnp.abs(candidate.weights), jnp.abs(candidate.gradients))
    left_over = jnp.abs(gradient) + errors.lagrangian_gradient
    shares = divide(left_over, jnp.maximum(terms, shown_sizes) + errors.lagrangian_gradient)

    # No move can gain more than the gradient promises over the whole range.
    cost = jnp.abs(candidate.values[0])
    negligible_gain = jnp.where(has_moved, _ROUNDING.of(cost), tolerances.move) * cost
    is_flat = left_over * candidate.ranges <= negligible_gain
    cost_vanishes = _cost_vanishes(candidate, jnp.where(is_held, 0, local_lengths)) & ~has_moved
    is_excused = is_held | is_flat | cost_vanishes
    return Stationarity(
        residual=max_norm(jnp.where(is_excused, 0, shares)), gradient_sizes=shown_sizes
    )


def _cost_vanishes(candidate: Candidate, local_lengths: Inputs) -> Flag:
    """Whether the cost is zero but for rounding, as a sum of squares is at its optimum.

    It vanishes there faster than its gradient. A cost of exactly zero may be chance, so then the
    method must also want a move, and one that is mere rounding.
    """
    cost, residual = jnp.abs(candidate.values[0]), candidate.residual
    promised_gain = max_norm(candidate.lagrangian_gradient * local_lengths)
    wants_to_round = (residual > 0) & (residual <= _ZERO_MOVE.of(cost))
    return (cost < _ROUNDING.of(cost) * promised_gain) & ((cost > 0) | wants_to_round)


def _sizes_from_move(
    candidate: Candidate,
    last: Visit,
    local_lengths: Inputs,
    errors: LagrangianErrors,
    tolerances: Tolerances,
) -> tuple[Inputs, Flag]:
    """How much each gradient changes over a local length, and whether there was a move to tell."""
    move = candidate.u - last.u
    distances = jnp.abs(move)
    # An input that has just landed on a bound has no local length, but its move still tells.
    local_lengths = jnp.maximum(local_lengths, tolerances.local * distances)
    length = max_norm(divide(distances, local_lengths))
    has_moved = length > _SHORTEST_MOVE.of(length)
    per_length = divide(1.0, jnp.maximum(length, _SHORTEST_MOVE.of(length)), length > 0)

    change = candidate.lagrangian_gradient - vecmat(candidate.weights, last.gradients)
    # Two measurements may err in opposite directions.
    noise = 2 * errors.lagrangian_gradient
    own_sizes = jnp.maximum(jnp.abs(change) - noise, 0) * per_length
    slope_change = jnp.abs(dot(change, move)) - dot(noise, distances)
    curvature = slope_change * per_length**2
    # One input may matter far more than another, so this is trusted only to the square of the
    # local tolerance.
    shared_sizes = tolerances.local * curvature / candidate.ranges
    sizes = jnp.maximum(own_sizes, shared_sizes)

    is_evidence = _is_near_parabola(candidate, last, change, errors, move_length=length)
    return jnp.where(is_evidence, sizes, 0), has_moved


def _is_near_parabola(
    candidate: Candidate,
    last: Visit,
    change: Inputs,
    errors: LagrangianErrors,
    *,
    move_length: Scalar,
) -> Flag:
    """Whether θ is small enough along the last move, over which the gradient changed that much."""
    move, weights = candidate.u - last.u, candidate.weights
    slope_change = dot(change, move)
    mean_slope = dot(candidate.lagrangian_gradient, move) - slope_change / 2
    value_change = dot(weights, candidate.values - last.values)

    # The trapezoid rule misses the change in value by a twelfth of the third derivative.
    rounding = _ROUNDING.of(move) * dot(jnp.abs(weights), jnp.abs(candidate.values))
    miss = jnp.abs(value_change - mean_slope) - rounding - 2 * errors.lagrangian
    third_derivative = 12 * miss
    # θ = mean_slope · third_derivative / slope_change², arranged so that no square can overflow.
    slope_ratio = divide(jnp.abs(mean_slope), jnp.abs(slope_change))
    theta_is_small = slope_ratio * third_derivative <= _LARGEST_THETA * jnp.abs(slope_change)

    # A value that is a small difference of large terms rounds by more than its own size shows.
    is_implausible = (value_change == 0) | (miss > _LARGEST_MISS * jnp.abs(slope_change))
    values_are_rounding = is_implausible & (move_length < _SHORT_MOVE.of(move))
    return theta_is_small | values_are_rounding
