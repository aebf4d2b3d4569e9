"""Learns the plant's curvature from the experiments already made, and forgets what is out of date.

A first-order correction leaves the model's curvature wrong. A *second-order modifier* M estimates
what is missing: the plant's Hessian minus the corrected model's, for the cost and for each limit.
Each move gives a secant, and M is updated to agree with it. How wrong M was along that move is kept
as the *curvature error*.

An update mends M in one direction only, so a curvature that is far too large would shorten the
moves for long after. There are two signs of one:

- The move came out of a steep region. All that was learnt of that criterion is then dropped.
- The move *crept*: it stopped well inside the trust region, with its slope hardly lessened. M then
  fades.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jrto._loop._step import StepContext
from jrto._problem._problem import Problem
from jrto._problem._types import Criteria, CriteriaHessians, Inputs, Multipliers
from jrto._subproblems._convexify import Expansion
from jrto.kernels._linalg._small import all_finite, divide, dot, matvec, max_norm, norm, outer
from jrto.kernels._solvers._box import Box
from jrto.kernels._tolerance import Tolerance
from jrto.kernels._types import Flag, Scalar

from ._acceptance import Review
from ._secants import measure_secants
from ._units import balanced_units, in_units
from ._updates import updated_modifier

# Over a shorter move, as a share of the input, the change in a gradient is mostly rounding.
_SHORTEST_SECANT = Tolerance(0.55)
# The share of a curvature error that outlasts a step. One good prediction may be luck.
_ERROR_DECAY = 0.25
_NOT_MEASURED = -1  # Stands for the curvature errors before the first measurement.
# A move crept if it used less than this share of the radius, and left that share of the slope.
_CREEP_LENGTH = 0.1
_CREEP_SLOPE = 0.75
_FADE = 0.25  # The share of M that outlasts such a move.


class Curvature(NamedTuple):
    """What has been learnt."""

    modifiers: CriteriaHessians  # By the scaled inputs.
    units: Inputs  # See `_units.py`.
    errors: Criteria  # How wrong each criterion's curvature may still be, in those units.


def initial_curvature(u: Inputs, n_criteria: int) -> Curvature:
    """Nothing is learnt yet, so the model's own curvature stands."""
    return Curvature(
        modifiers=jnp.zeros((n_criteria, u.size, u.size), u.dtype),
        units=jnp.ones_like(u),
        errors=jnp.full(n_criteria, _NOT_MEASURED, u.dtype),
    )


def faded_if_creeping(
    last: Curvature, box: Box, review: Review, multipliers: Multipliers, radius: Scalar
) -> Curvature:
    """The curvature, with smaller modifiers if the last move crept.

    The `multipliers` and the `radius` are those with which that move was chosen.
    """
    start, end = review.other, review.base
    move = (end.u - start.u) / box.scale
    weights = jnp.append(1, multipliers[: end.values.size - 1])
    first_slope = dot(weights, matvec(start.gradients, move))
    last_slope = dot(weights, matvec(end.gradients, move))
    slope_remains = (first_slope < 0) & (last_slope < _CREEP_SLOPE * first_slope)
    is_short = max_norm(move) < _CREEP_LENGTH * radius
    crept = ~review.is_undone & ~review.is_void & is_short & slope_remains
    return last._replace(modifiers=last.modifiers * jnp.where(crept, _FADE, 1))


def learn_curvature(
    last: Curvature, context: StepContext, review: Review, corrected: Problem, expansion: Expansion
) -> Curvature:
    """What is known after the last move.

    `corrected` matches the plant at the base, and `expansion` holds its derivatives there.
    """
    units = balanced_units(expansion, last.modifiers, context.u / context.box.scale)
    unit_squares = outer(units, units)[None]
    expansion = in_units(expansion, units)
    modifiers = last.modifiers * unit_squares
    secants = measure_secants(context, review, corrected, expansion, modifiers, units)
    forgets = secants.left_steep_region
    is_usable = _is_long_enough(context, review) & all_finite(secants.misses)

    update_each = jax.vmap(updated_modifier, in_axes=(0, 0, 0, 0, None))
    modifiers, errors_found = update_each(
        jnp.where(forgets[:, None, None], 0, modifiers),
        expansion.hessians,
        jnp.where(is_usable, secants.misses, 0),
        secants.noise,
        jnp.where(is_usable, secants.move, 0),
    )
    modifiers = modifiers / unit_squares
    errors = jnp.maximum(errors_found, _ERROR_DECAY * last.errors)
    errors = jnp.where(is_usable, errors, last.errors)

    has_overflowed = ~all_finite(modifiers, errors)
    starts_afresh = (last.errors < 0) | forgets | has_overflowed
    return Curvature(
        modifiers=jnp.where(has_overflowed, 0, modifiers),
        units=units,
        errors=jnp.where(starts_afresh, _first_errors(expansion), errors),
    )


def _is_long_enough(context: StepContext, review: Review) -> Flag:
    start, end = review.other.u, review.base.u
    sizes = jnp.maximum(jnp.abs(start), jnp.abs(end))
    lengths = jnp.minimum(context.tolerance_scale, sizes)
    return max_norm(divide(end - start, lengths)) > _SHORTEST_SECANT.of(end)


def _first_errors(expansion: Expansion) -> Criteria:
    """Before any secant, the model's curvature may be wholly wrong.

    A criterion that is linear in the model may bend in the plant, so its gradient counts too.
    """
    n_criteria, n_inputs = expansion.jacobian.shape
    typical_eigenvalues = norm(expansion.hessians.reshape(n_criteria, -1)) / n_inputs**0.5
    return typical_eigenvalues + norm(expansion.jacobian) / 2
