"""Checks the plant's own optimality conditions.

A short step is not proof enough: a model that is far more curved than the plant takes short steps anywhere.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .kernels._small import all_of, divide, magnitude, precision, vecmat


class Witness(NamedTuple):
    """The last input, the plant's cost gradient there, and its change per unit of length over the last move."""

    u: Array
    gradient: Array
    curvature: Array


def blank_witness(u: Array) -> Witness:
    return Witness(u, jnp.zeros_like(u), jnp.zeros((), u.dtype))


def observe(last: Witness, u: Array, gradient: Array, lengths: Array) -> Witness:
    move = magnitude((u - last.u) / lengths)
    secant = divide(magnitude((gradient - last.gradient) * lengths), move)
    return Witness(u, gradient, jnp.where(move > 0, secant, last.curvature))


def is_optimal(
    values: Array, slopes: Array, multipliers: Array, n_constraints: int, curvature: Array, lengths: Array, tol: Array
) -> Array:
    """Whether the criteria's `values` and `slopes` satisfy the KKT conditions, judged without the model."""
    m, tol = values.size - 1, jnp.maximum(tol, precision(tol, 0.75))
    weights, slopes = jnp.append(1, multipliers[:m]), slopes * lengths[None, :]
    imbalance = magnitude(vecmat(weights, slopes) + multipliers[m:] * lengths)
    # Before any move the plant's curvature is unknown, and only the cost's own size can vouch for a slope.
    size = jnp.maximum(
        jnp.maximum(magnitude(vecmat(jnp.abs(weights), jnp.abs(slopes))), curvature), jnp.abs(values[0]) * jnp.sqrt(tol)
    )
    stationary = (imbalance <= jnp.sqrt(tol) * size) | (
        (values[0] != 0) & (jnp.abs(values[0]) <= precision(tol, 0.8) * imbalance)
    )
    violation = jnp.where(jnp.arange(m) < n_constraints, values[1:], jnp.abs(values[1:]))
    return stationary & all_of(violation <= 100 * jnp.maximum(tol, precision(tol, 0.65)) * magnitude(slopes[1:]))
