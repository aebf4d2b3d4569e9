"""What the two ends of the last move show of the plant's curvature.

The corrected model matches the plant's gradient at the base u, but misses the one that was measured
at the move's other end, u + d. The miss is a *secant*:

    s = ∇plant(u + d) − ∇corrected model(u + d) ≈ M·d

where M is the plant's Hessian minus the corrected model's. It costs no experiment, and serves every
correction structure alike.

A secant gives the mean curvature along the move, which may be far from the curvature at the base.
The values tell. For a criterion f, the *evenness*

    ρ = 2·(f(u + d) − f(u) − ∇f(u)·d) / (∇f(u + d) − ∇f(u))·d

is 1 for a parabola, and tends to 0 if all of the bend lies at the far end.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.tree_util import Partial

from jrto._loop._step import StepContext
from jrto._measuring._measurement import value_and_jacobian
from jrto._problem._problem import Problem, predict
from jrto._problem._types import Criteria, CriteriaHessians, CriteriaJacobian, Inputs
from jrto._subproblems._convexify import Expansion
from jrto.kernels._linalg._small import divide, dot, matvec, max_norm, norm, outer, total
from jrto.kernels._tolerance import Tolerance
from jrto.kernels._types import Mask

from ._acceptance import Review
from ._readings import bias_effects

# The cubic term comes from differences of values, which rounding spoils over a shorter move.
_SHORTEST_CUBIC = Tolerance(0.2)
_NEAR_PARABOLA = 0.3  # A cubic describes a criterion only if ρ is this close to 1.
# The far end is steep if ρ is below this, and the slope there is so many times that at the base.
_STEEP_EVENNESS = 0.4
_STEEP_SLOPE_RATIO = 10
# ρ is known well enough if the bend is so many times the values' rounding and their noise.
_ROUNDING = Tolerance(0.76)
_NOISE_DEVIATIONS = 40
# The model is taken to have a kink if its own expansion misses the plant by so many times less.
_KINK_MISS_RATIO = 4


class Secants(NamedTuple):
    """A secant for each criterion, with the inputs in their balanced units."""

    move: Inputs  # d.
    misses: CriteriaJacobian  # s.
    noise: Criteria  # The length of each secant's standard deviation.
    left_steep_region: Mask  # If so, the criterion's secant is zero.


def measure_secants(
    context: StepContext,
    review: Review,
    corrected: Problem,
    expansion: Expansion,
    modifiers: CriteriaHessians,
    units: Inputs,
) -> Secants:
    """The secants of the last move. The `expansion` and the `modifiers` are in `units` too."""
    box, base, other = context.box, review.base, review.other
    move = (other.u - base.u) / (box.scale * units)
    noise = norm(base.gradient_noise * units[None, :]) + norm(other.gradient_noise * units[None, :])
    gradients = other.gradients * units[None, :]

    values, model_gradients = value_and_jacobian(Partial(predict, corrected), other.u)
    free_scale = jnp.where(box.lower < box.upper, box.scale * units, 0)
    misses = gradients - model_gradients * free_scale[None, :]
    value_misses = other.values - values

    # The jump in a table's slope would pass for a huge curvature, so the expansion replaces it.
    slopes = matvec(expansion.jacobian, move)
    changes = gradients - expansion.jacobian
    excesses = other.values - expansion.values - slopes
    expansion_changes = total(expansion.hessians * move[None, None, :])
    learnt = total(modifiers * move[None, None, :])
    smooth_misses = changes - expansion_changes
    has_kink = _KINK_MISS_RATIO * norm(smooth_misses - learnt) < norm(misses - learnt)
    misses = jnp.where(has_kink[:, None], smooth_misses, misses)
    value_misses = jnp.where(has_kink, excesses - matvec(expansion_changes, move) / 2, value_misses)

    bends = matvec(changes, move)
    slope_noise = noise * norm(move) + bias_effects(context, base, other)
    evenness = _evenness(review, excesses, bends, slope_noise)
    if context.measured.errors is None:
        misses += _cubic_terms(misses, value_misses, move, evenness)

    # A steep far end says nothing of the base. Still, a refused move must not be made again, so
    # its secant is kept, but cut down to where it shortens that move about tenfold.
    gentle_bends = _STEEP_SLOPE_RATIO * jnp.abs(slopes)
    is_steep = (jnp.abs(evenness) < _STEEP_EVENNESS) & (jnp.abs(bends) > gentle_bends)
    steep_shares = divide(gentle_bends, jnp.abs(bends), is_steep & review.is_undone)
    return Secants(
        move=move,
        misses=misses * jnp.where(is_steep, steep_shares, 1)[:, None],
        noise=noise,
        left_steep_region=is_steep & ~review.is_undone,
    )


def _evenness(
    review: Review, excesses: Criteria, bends: Criteria, slope_noise: Criteria
) -> Criteria:
    """ρ, or 1 where the measurements cannot tell it."""
    base, other = review.base, review.other
    rounding = _ROUNDING.of(bends) * (jnp.abs(base.values) + jnp.abs(other.values))
    noise = base.value_noise + other.value_noise + slope_noise
    is_known = jnp.abs(bends) > rounding + _NOISE_DEVIATIONS * noise
    return jnp.where(is_known, divide(2 * excesses, bends, is_known), 1)


def _cubic_terms(
    misses: CriteriaJacobian, value_misses: Criteria, move: Inputs, evenness: Criteria
) -> CriteriaJacobian:
    """What turns the mean curvature into that at the base, by the cubic through both ends."""
    is_near_parabola = jnp.abs(evenness - 1) < _NEAR_PARABOLA
    terms = jnp.where(is_near_parabola, 6 * value_misses - 3 * matvec(misses, move), 0)
    is_long_enough = max_norm(move) > _SHORTEST_CUBIC.of(move)
    return outer(terms, divide(move, dot(move, move), is_long_enough))
