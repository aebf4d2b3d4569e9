"""Differences of an exact derivative, for a function that can be differentiated only once.

Nothing is known here of the ranges of the variables. So each is moved by a *long* step, which suits
a variable of size 1 or more, and by a *short* one, in proportion to its own size. The long step
loses less to rounding, and is used wherever the function is nearly straight along it.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jrto.kernels._tolerance import Tolerance
from jrto.kernels._types import Flag, Vector

# The bias of a difference is then √ε, and differences of differences still keep several digits.
_STEP = Tolerance(0.25)
# If the slopes on its two sides differ by this share, a difference is off by about its square.
_STRAIGHT = Tolerance(0.15)


def jacobian_by_differences(function: Callable[[Vector], Array], point: Vector) -> Array:
    """The derivative of `function`, with a last axis for the entries of `point`."""
    centre = function(point)

    def column(direction: Vector) -> Array:
        size = lax.stop_gradient(jnp.abs(direction @ point))
        long = _STEP.of(point) * jnp.maximum(size, 1)
        short = jnp.where(size > 0, _STEP.of(point) * size, long)

        def slope(step: Array) -> Array:
            return (function(point + step * direction) - centre) / step

        slopes = lax.map(slope, jnp.stack([long, -long, short, -short]))
        along_long, along_short = slopes[:2], slopes[2:]
        return _mean_of_defined(jnp.where(_is_straight(*along_long), along_long, along_short))

    columns = lax.map(column, jnp.eye(point.size, dtype=point.dtype))
    return jnp.moveaxis(columns, 0, -1)


def _is_straight(ahead: Array, behind: Array) -> Flag:
    """False too if either slope is undefined."""
    bend = jnp.max(jnp.abs(ahead - behind), initial=0)
    steepness = jnp.max(jnp.abs(ahead + behind), initial=0) / 2
    return jnp.isfinite(bend) & (bend <= _STRAIGHT.of(ahead) * steepness)


def _mean_of_defined(slopes: Array) -> Array:
    """The central difference, or a one-sided one at the edge of the function's domain."""
    is_defined = jnp.isfinite(slopes)
    return jnp.sum(jnp.where(is_defined, slopes, 0), axis=0) / jnp.sum(is_defined, axis=0)
