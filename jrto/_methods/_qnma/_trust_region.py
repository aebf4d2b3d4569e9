"""How far a move may go, judged by how well the last one was forecast."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jrto.kernels._linalg._small import dot, precision
from jrto.kernels._solvers._box import Box


class Forecast(NamedTuple):
    """Cost, constraints and equalities before a move and as expected after it, and the price of each violation."""

    before: Array
    expected: Array
    prices: Array
    void: Array  # Whether the move says nothing about the model.


def next_radius(
    radius: Array, forecast: Forecast, values: Array, noise: Array, length: Array, n_equalities: int
) -> Array:
    """The radius after a move of this `length` led the plant to `values`."""
    before, expected, prices, void = forecast
    is_equality = jnp.arange(prices.size) >= prices.size - n_equalities

    def merit(values: Array) -> Array:
        return values[0] + 1.5 * dot(
            prices, jnp.where(is_equality, jnp.abs(values[1:]), jnp.maximum(values[1:], 0))
        )

    hoped, gained = merit(before) - merit(expected), merit(before) - merit(values)
    blur = dot(jnp.append(1, prices), 2 * noise + precision(values, 0.8) * jnp.abs(values))
    poor = ~void & (length > 0) & (gained + blur < jnp.minimum(0.1 * hoped, hoped))
    good = ~void & (gained >= 0.5 * hoped)
    shrunk = jnp.maximum(length / 2, precision(radius, 0.3))
    return jnp.where(poor, shrunk, jnp.where(good, jnp.maximum(radius, 2 * length), radius))


def trusted_box(box: Box, u: Array, radius: Array) -> Box:
    low, high = u - radius * box.scale, u + radius * box.scale
    return Box(
        jnp.where(low > box.lower, low, box.lower),
        jnp.where(high < box.upper, high, box.upper),
        box.scale,
    )
