"""Reductions and products for tiny arrays.

Under `vmap`, XLA runs a reduction or a dot over a short axis as a kernel of its own, several times
slower than the same arithmetic written out and fused with its neighbours. These helpers write it out
while the axis is short.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

Carry = TypeVar("Carry")

_SHORT_AXIS = 8
_SHORT_LOOP = 4


def _reduction(
    combine: Callable[[Array, Array], Array], reduce: Callable[..., Array]
) -> Callable[..., Array]:
    @functools.partial(jax.jit, static_argnames="axis", inline=True)
    def along(x: Array, axis: int = -1) -> Array:
        axis %= x.ndim
        if not 0 < x.shape[axis] <= _SHORT_AXIS:
            return reduce(x, axis=axis)
        parts = [lax.index_in_dim(x, i, axis) for i in range(x.shape[axis])]
        return lax.squeeze(functools.reduce(combine, parts), [axis])

    return along


total = _reduction(lax.add, jnp.sum)
largest = _reduction(lax.max, functools.partial(jnp.max, initial=-jnp.inf))
smallest = _reduction(lax.min, functools.partial(jnp.min, initial=jnp.inf))
any_of = _reduction(lax.bitwise_or, jnp.any)
all_of = _reduction(lax.bitwise_and, jnp.all)


def max_norm(x: Array) -> Array:
    """The largest absolute entry along the last axis; zero if there is none."""
    return largest(jnp.abs(x)) if x.shape[-1] else jnp.zeros(x.shape[:-1], x.dtype)


def all_finite(*arrays: Array) -> Array:
    return functools.reduce(jnp.logical_and, [all_of(jnp.isfinite(x).ravel()) for x in arrays])


def dot(a: Array, b: Array) -> Array:
    return total(a * b)


def matvec(matrix: Array, vector: Array) -> Array:
    return total(matrix * vector[None, :])


def vecmat(vector: Array, matrix: Array) -> Array:
    return total(vector[:, None] * matrix, axis=0)


def matmul(a: Array, b: Array) -> Array:
    if a.shape[1] > _SHORT_AXIS:
        return jnp.matmul(a, b, precision="highest")
    return total(a[:, :, None] * b[None, :, :], axis=1)


def outer(a: Array, b: Array) -> Array:
    return a[:, None] * b[None, :]


def mark_largest(scores: Array) -> Array:
    """A mask of the first largest score. Masks stand in for indices, which would batch as gathers.

    `scores == max(scores)` would not do: XLA may compute the scores twice, with different rounding.
    """
    positions = jnp.arange(scores.size, dtype=jnp.int32)
    if not 0 < scores.size <= 2 * _SHORT_AXIS:
        return positions == jnp.argmax(jnp.append(scores, -jnp.inf))
    best, position = lax.slice(scores, (0,), (1,)), jnp.zeros(1, jnp.int32)
    for index in range(1, scores.size):
        score = lax.slice(scores, (index,), (index + 1,))
        best, position = (
            lax.max(best, score),
            lax.select(score > best, jnp.full(1, index, jnp.int32), position),
        )
    return positions == position


def pick(mask: Array, values: Array) -> Array:
    """The entry or row of `values` that a one-hot `mask` marks; zero if it marks none."""
    return total(jnp.where(mask.reshape(mask.shape + (1,) * (values.ndim - 1)), values, 0), axis=0)


def divide(numerator: Array | float, denominator: Array, valid: Array | None = None) -> Array:
    """The quotient where `valid` (by default, where it exists) and zero elsewhere, with finite gradients."""
    valid = denominator != 0 if valid is None else valid
    return jnp.where(valid, numerator / jnp.where(valid, denominator, 1), 0)


def norm(x: Array) -> Array:
    """The Euclidean norm along the last axis, with a zero gradient at zero."""
    square = dot(x, x)
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))


def project(x: Array, lower: Array, upper: Array) -> Array:
    """`clip`, except that a point on a bound keeps its whole derivative."""
    return jnp.where(x < lower, lower, jnp.where(x > upper, upper, x))


def repeat(count: int, body: Callable[[Array | int, Carry], Carry], carry: Carry) -> Carry:
    """`fori_loop`, written out while it is short."""
    if count > _SHORT_LOOP:
        return lax.fori_loop(0, count, body, carry)
    for index in range(count):
        carry = body(index, carry)
    return carry


def precision(x: Array, power: float = 1.0) -> float:
    """A power of the machine epsilon of `x`: every tolerance is one, so that it follows the dtype."""
    return float(jnp.finfo(x.dtype).eps) ** power
