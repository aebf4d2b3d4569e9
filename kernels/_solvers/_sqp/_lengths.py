"""The lengths over which the program may change its character, near the present point.

A variable's scale is too long a measure near a logarithm, a reciprocal or a power. At x = 1e-9 on a
range of 1, a step of 1e-9 looks like none, though it halves the slope of log x. But the program is
defined within its bounds, so such a singularity lies at a bound or beyond it, and most often at
zero. A *local length* is therefore no more than the distance from there.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jrto.kernels._solvers._box import Box
from jrto.kernels._types import Vector


class Lengths(NamedTuple):
    """Distances from a point, per scale of each variable."""

    to_lower: Vector
    to_upper: Vector
    to_zero: Vector
    longest: Vector  # The scale, or the distance to zero if that is less and the bounds exclude it.

    def along(self, direction: Array) -> Array:
        """The local lengths for a move that way, or for each row of such moves.

        Only a bound that the move leads away from can hide a far solution behind a steep slope.
        """
        to_lower, to_upper, longest = (
            jnp.broadcast_to(length, direction.shape)
            for length in (self.to_lower, self.to_upper, self.longest)
        )
        return jnp.minimum(jnp.where(direction > 0, to_lower, to_upper), longest)

    @property
    def nearest(self) -> Vector:
        """The distance to whichever is nearest, but no more than the scale."""
        to_bound = jnp.minimum(self.to_lower, self.to_upper)
        return jnp.minimum(to_bound, jnp.minimum(self.to_zero, 1))


def lengths_at(x: Vector, box: Box) -> Lengths:
    # It does not change between iterations, and a division costs ten products.
    per_scale = 1 / box.scale
    to_zero = jnp.abs(x) * per_scale
    excludes_zero = (box.lower > 0) | (box.upper < 0)
    return Lengths(
        to_lower=(x - box.lower) * per_scale,
        to_upper=(box.upper - x) * per_scale,
        to_zero=to_zero,
        longest=jnp.where(excludes_zero, jnp.minimum(to_zero, 1), 1),
    )
