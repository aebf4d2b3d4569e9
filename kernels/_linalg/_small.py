"""Reductions and products for tiny arrays.

Under `vmap`, XLA runs a reduction or a dot over a short axis as a kernel of its own, several times
slower than the same arithmetic written out and fused with its neighbours. These helpers write it
out while the axis is short.

`divide` and `norm` also keep their derivatives finite at zero, which every converged run reaches.
One `where` around the result would not do, since a NaN in the derivative of the branch that is not
selected still spreads. So they replace the operand too.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jrto.kernels._types import Flag, Mask, Matrix, Vector

Carry = TypeVar("Carry")

# What is written out takes time to trace and compile, so only up to these lengths.
_SHORT_AXIS = 8
_SHORT_SEARCH = 16
_SHORT_LOOP = 4


def _reduction(
    combine: Callable[[Array, Array], Array], reduce: Callable[..., Array]
) -> Callable[..., Array]:
    """A reduction that applies `combine` entry by entry to a short axis, and else `reduce`."""

    @functools.partial(jax.jit, static_argnames="axis", inline=True)
    def along(x: Array, axis: int = -1) -> Array:
        axis %= x.ndim
        length = x.shape[axis]
        if not 0 < length <= _SHORT_AXIS:
            return reduce(x, axis=axis)
        slices = [lax.index_in_dim(x, index, axis) for index in range(length)]
        combined = functools.reduce(combine, slices)
        return lax.squeeze(combined, [axis])

    return along


# Each takes `(x, axis=-1)`, and accepts an empty axis.
total = _reduction(lax.add, jnp.sum)
largest = _reduction(lax.max, functools.partial(jnp.max, initial=-jnp.inf))
smallest = _reduction(lax.min, functools.partial(jnp.min, initial=jnp.inf))
any_of = _reduction(lax.bitwise_or, jnp.any)
all_of = _reduction(lax.bitwise_and, jnp.all)


def max_norm(x: Array) -> Array:
    """The largest absolute entry along the last axis; zero if there is none."""
    if x.shape[-1] == 0:
        return jnp.zeros(x.shape[:-1], x.dtype)
    return largest(jnp.abs(x))


def all_finite(*arrays: Array) -> Flag:
    """Whether none of the arrays holds a NaN or an infinity."""
    each_is_finite = [all_of(jnp.isfinite(x).ravel()) for x in arrays]
    return functools.reduce(jnp.logical_and, each_is_finite)


def dot(a: Array, b: Array) -> Array:
    """The inner product along the last axis. Two matrices give one for each row."""
    return total(a * b)


def matvec(matrix: Matrix, vector: Vector) -> Vector:
    return total(matrix * vector[None, :])


def vecmat(vector: Vector, matrix: Matrix) -> Vector:
    return total(vector[:, None] * matrix, axis=0)


def matmul(a: Matrix, b: Matrix) -> Matrix:
    if a.shape[1] > _SHORT_AXIS:
        return jnp.matmul(a, b, precision="highest")
    products = a[:, :, None] * b[None, :, :]
    return total(products, axis=1)


def outer(a: Vector, b: Vector) -> Matrix:
    return a[:, None] * b[None, :]


def mark_largest(scores: Vector) -> Mask:
    """A mask of the first largest score. Masks stand in for indices, which would batch as gathers.

    `scores == max(scores)` would not do: XLA may compute the scores twice, with different rounding.
    """
    positions = jnp.arange(scores.size, dtype=jnp.int32)
    if not 0 < scores.size <= _SHORT_SEARCH:
        never_empty = jnp.append(scores, -jnp.inf)
        return positions == jnp.argmax(never_empty)

    best_score = lax.slice(scores, (0,), (1,))
    best_position = jnp.zeros(1, jnp.int32)
    for index in range(1, scores.size):
        score = lax.slice(scores, (index,), (index + 1,))
        is_better = score > best_score
        position = jnp.full(1, index, jnp.int32)
        best_score = lax.max(best_score, score)
        best_position = lax.select(is_better, position, best_position)
    return positions == best_position


def pick(mask: Mask, values: Array) -> Array:
    """The entry or row of `values` that a one-hot `mask` marks; zero if it marks none."""
    other_axes = (1,) * (values.ndim - 1)
    is_marked = mask.reshape(mask.shape + other_axes)
    return total(jnp.where(is_marked, values, 0), axis=0)


def divide(
    numerator: Array | float, denominator: Array, valid: Bool[Array, "..."] | None = None
) -> Array:
    """The quotient where `valid`, and zero elsewhere, with finite gradients.

    By default it is valid wherever the denominator is not zero.
    """
    if valid is None:
        valid = denominator != 0
    safe_denominator = jnp.where(valid, denominator, 1)
    return jnp.where(valid, numerator / safe_denominator, 0)


def norm(x: Array) -> Array:
    """The Euclidean norm along the last axis, with a zero gradient at zero."""
    square = dot(x, x)
    is_zero = square == 0
    safe_square = jnp.where(is_zero, 1, square)
    return jnp.where(is_zero, 0, jnp.sqrt(safe_square))


def project(x: Array, lower: Array, upper: Array) -> Array:
    """`clip`, except that a point on a bound keeps its whole derivative."""
    is_below = x < lower
    capped = jnp.where(x > upper, upper, x)
    return jnp.where(is_below, lower, capped)


def repeat(count: int, body: Callable[[Array | int, Carry], Carry], carry: Carry) -> Carry:
    """`fori_loop`, written out while it is short."""
    if count > _SHORT_LOOP:
        return lax.fori_loop(0, count, body, carry)
    for index in range(count):
        carry = body(index, carry)
    return carry
