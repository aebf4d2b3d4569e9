"""Bounds, and the lengths that make tolerances independent of units."""

from typing import NamedTuple

import jax.numpy as jnp

from jrto.kernels._tolerance import Tolerance
from jrto.kernels._types import Mask, Vector

_NO_BOUND = 1e19  # Many solvers have users write 1e20 for "none".
_HUGE_RANGE = 1e6  # A range of so many times the start only stands in for having no bounds.
_LEAST_ORDINARY_START = 1e-2  # A smaller start may mean "about zero", and says nothing of sizes.
_ZERO_SIZE = Tolerance(0.65)  # A size this small is zero but for rounding.

# The scale serves for tolerances while it is within a factor of 100 of a variable's values.
_MOST_SCALE_PER_EXTENT = 100
_LEAST_SCALE_PER_EXTENT = 0.01
# Values near zero must not make tolerances vanish, so the length keeps this share of the scale.
_LEAST_SHARE_OF_SCALE = Tolerance(0.25)
# A share of a huge scale would still be too long, so it is cut to so many of the variable's units.
_LEAST_LENGTH_OF_HUGE_SCALE = 100


class Box(NamedTuple):
    """Bounds, and the typical size of a change in each variable."""

    lower: Vector
    upper: Vector
    scale: Vector


def is_bound(bound: Vector) -> Mask:
    return jnp.abs(bound) < _NO_BOUND


def typical_scale(lower: Vector, upper: Vector, start: Vector) -> Vector:
    """Each variable's range. Without one, the size of its start or its finite bound, or else 1.

    A range that is huge beside an ordinary start counts as none.
    """
    has_lower, has_upper = is_bound(lower), is_bound(upper)
    low = jnp.where(has_lower, lower, 0)
    high = jnp.where(has_upper, upper, 0)
    width, start_size = high - low, jnp.abs(start)
    is_ordinary_start = start_size > _LEAST_ORDINARY_START
    is_huge = is_ordinary_start & (width > _HUGE_RANGE * start_size)
    has_range = has_lower & has_upper & (high > low) & ~is_huge

    bound_size = jnp.abs(low + high)
    size = jnp.where(is_huge, start_size, jnp.maximum(start_size, bound_size))
    fallback = jnp.where(size > _ZERO_SIZE.of(start), size, 1)
    return jnp.where(has_range, width, fallback)


def tolerance_scale(scale: Vector, extent: Vector) -> Vector:
    """The length that tolerances refer to, for variables whose values reach `extent` in size.

    It is the scale, unless that is far larger or far smaller than those values.
    """
    share_of_scale = _LEAST_SHARE_OF_SCALE.of(scale) * scale
    least = jnp.minimum(share_of_scale, _LEAST_LENGTH_OF_HUGE_SCALE)
    most = jnp.maximum(scale, _LEAST_SCALE_PER_EXTENT * extent)
    return jnp.clip(_MOST_SCALE_PER_EXTENT * extent, least, most)
