"""How far a move may go, judged by how well the last one was forecast.

The target is sought within a *trust region*: a box of some radius around the base, as a share of
each input's range. If the plant's merit fell by much less than was forecast, the radius shrinks. If
the forecast came true, it grows. This is the usual rule of trust-region methods.
"""

import jax.numpy as jnp

from jrto._problem._types import Inputs
from jrto.kernels._linalg._small import max_norm
from jrto.kernels._solvers._box import Box
from jrto.kernels._tolerance import Tolerance
from jrto.kernels._types import Scalar

from ._acceptance import Review

_POOR_SHARE = 0.1  # Of the forecast decrease. With less, the radius is half the last move.
_GOOD_SHARE = 0.5  # With more, it is at least twice the last move.
# It only keeps the radius from vanishing. Beside a pole, far less than `tol` is a long move.
_SMALLEST_RADIUS = Tolerance(1.25)


def next_radius(radius: Scalar, review: Review, box: Box) -> Scalar:
    """The radius after the move that was reviewed."""
    move_length = max_norm((review.other.u - review.base.u) / box.scale)
    forecast_decrease, actual_decrease = review.forecast_decrease, review.actual_decrease
    # If a loss was forecast, only a greater loss is poor.
    least_decrease = jnp.minimum(_POOR_SHARE * forecast_decrease, forecast_decrease)
    fell_short = actual_decrease + review.error < least_decrease
    is_judged = ~review.is_void & ~review.is_contradictory
    was_poor = review.is_undone | (is_judged & (move_length > 0) & fell_short)
    came_true = is_judged & (actual_decrease >= _GOOD_SHARE * forecast_decrease)
    # Contradictory values must not keep the radius small for good.
    was_good = came_true | review.is_contradictory

    shrunk = jnp.maximum(move_length / 2, _SMALLEST_RADIUS.of(radius))
    grown = jnp.maximum(radius, 2 * move_length)
    return jnp.where(was_poor, shrunk, jnp.where(was_good, grown, radius))


def trust_region(box: Box, u: Inputs, radius: Scalar) -> Box:
    """The part of the bounds that lies within `radius` of `u`."""
    lowest = u - radius * box.scale
    highest = u + radius * box.scale
    # Where the two coincide, `where` gives the whole derivative to the bound; `maximum` would not.
    return Box(
        lower=jnp.where(lowest > box.lower, lowest, box.lower),
        upper=jnp.where(highest < box.upper, highest, box.upper),
        scale=box.scale,
    )
