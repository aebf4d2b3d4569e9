"""Bounds, and the lengths that make tolerances independent of units."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jrto.kernels._linalg._small import precision

_NO_BOUND = 1e19  # Many solvers have users write 1e20 for "none".


class Box(NamedTuple):
    """Bounds, and the typical size of a change in each variable."""

    lower: Array
    upper: Array
    scale: Array


def is_bound(bound: Array) -> Array:
    return jnp.abs(bound) < _NO_BOUND


def typical_scale(lower: Array, upper: Array, start: Array) -> Array:
    """Each variable's range, or where it has none, the size of its start or finite bound, or else 1.

    A range that dwarfs an ordinary start only stands in for none.
    """
    low, high = jnp.where(is_bound(lower), lower, 0), jnp.where(is_bound(upper), upper, 0)
    stand_in = (jnp.abs(start) > 1e-2) & (high - low > 1e6 * jnp.abs(start))
    size = jnp.where(stand_in, jnp.abs(start), jnp.maximum(jnp.abs(start), jnp.abs(low + high)))
    ranged = is_bound(lower) & is_bound(upper) & (high > low) & ~stand_in
    return jnp.where(ranged, high - low, jnp.where(size > precision(start, 0.65), size, 1))


def tolerance_scale(scale: Array, extent: Array) -> Array:
    """The length that tolerances refer to: the scale, less where it dwarfs the values that a variable takes."""
    least = jnp.minimum(precision(scale, 0.25) * scale, 100)
    return jnp.clip(100 * extent, least, jnp.maximum(scale, 0.01 * extent))
