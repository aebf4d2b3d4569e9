"""Dense linear algebra without LAPACK, whose batched calls are slow on tiny matrices and can deadlock."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ._small import (
    divide,
    dot,
    mark_largest,
    matmul,
    matvec,
    max_norm,
    outer,
    pick,
    precision,
    repeat,
)


@jax.custom_jvp
def inverse(matrix: Array) -> Array:
    """The inverse, by Gauss–Jordan elimination. Unknowns that a singular matrix leaves free get zero rows."""
    n = len(matrix)
    if n == 1:
        return divide(1.0, matrix)
    row_scale = divide(1.0, max_norm(matrix))
    matrix = matrix * row_scale[:, None]
    if n == 2:
        (a, b), (c, d) = matrix
        adjugate = jnp.array([[d, -b], [-c, a]])
        # Rank one: the transpose over its squared norm is the pseudo-inverse.
        singular = a * d == b * c
        determinant = jnp.where(singular, a * a + b * b + c * c + d * d, a * d - b * c)
        return (
            jnp.where(singular, matrix.T, adjugate)
            * (divide(1.0, determinant) * row_scale)[None, :]
        )

    def eliminate(column: Array | int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        table, pivot_column = carry
        entries = table[:, column]
        is_pivot = mark_largest(jnp.where(pivot_column < 0, jnp.abs(entries), -1)) & (entries != 0)
        row = divide(pick(is_pivot, table), pick(is_pivot, entries))
        table = jnp.where(is_pivot[:, None], row[None, :], table - outer(entries, row))
        return table, jnp.where(is_pivot, column, pivot_column)

    table = jnp.concatenate([matrix, jnp.diag(row_scale)], axis=1)
    table, pivot_column = repeat(n, eliminate, (table, jnp.full(n, -1)))
    order = jnp.arange(n)[:, None] == pivot_column[None, :]
    return matmul(order.astype(matrix.dtype), table[:, n:])


@inverse.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    result = inverse(primals[0])
    return result, -matmul(result, matmul(tangents[0], result))


def solve(matrix: Array, vector: Array) -> Array:
    """The solution of `matrix @ x = vector`, for small square matrices."""
    return matvec(inverse(matrix), vector)


def whiten(matrix: Array, floor: Array) -> tuple[Array, Array]:
    """The inverse Cholesky factor T of a symmetric matrix, and whether the matrix is positive definite.

    T (matrix + E) Tᵀ = I. The diagonal E is zero if every pivot exceeds `floor`, and otherwise follows
    Gill and Murray's rule, which keeps the factor bounded.
    """
    n = len(matrix)
    positions = jnp.arange(n)
    bound = jnp.maximum(max_norm(jnp.diagonal(matrix)), max_norm(matrix.ravel()) / n) + floor

    def eliminate(j: Array | int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rest, factor, definite = carry
        column = jnp.where(positions > j, rest[j], 0)
        pivot = jnp.maximum(jnp.maximum(jnp.abs(rest[j, j]), floor), max_norm(column) ** 2 / bound)
        scaled = factor[j] * jax.lax.rsqrt(pivot)
        factor = jnp.where(
            (positions == j)[:, None], scaled[None, :], factor - outer(column / pivot, factor[j])
        )
        definite &= rest[j, j] >= pivot * (1 - precision(matrix, 0.5))
        return rest - outer(column / pivot, column), factor, definite

    _, factor, definite = repeat(
        n, eliminate, (matrix, jnp.eye(n, dtype=matrix.dtype), jnp.array(True))
    )
    return factor, definite


def is_positive_definite(matrix: Array) -> Array:
    positions = jnp.arange(len(matrix))

    def eliminate(j: Array | int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, definite = carry
        column = jnp.where(positions > j, rest[j], 0)
        return rest - outer(divide(column, rest[j, j]), column), definite & (rest[j, j] > 0)

    return repeat(len(matrix), eliminate, (matrix, jnp.array(True)))[1]


def pseudo_inverse(matrix: Array, floors: Array) -> Array:
    """Moore and Penrose's inverse. A row adds rank only if its new part exceeds its own entry of `floors`.

    Pivoted Gram–Schmidt gives matrix = L W, with W's rows orthogonal and L well conditioned, so rows in very
    different units are no harm (Peters and Wilkinson).
    """
    rank = min(matrix.shape)
    if rank == 0:
        return matrix.T
    slots = jnp.arange(rank)

    def extend(k: Array | int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rest, weights, duals = carry
        rest = jnp.where((max_norm(rest) > floors)[:, None], rest, 0)
        row = pick(mark_largest(dot(rest, rest)), rest)
        dual = divide(row, dot(row, row))
        column, slot = matvec(rest, dual), (slots == k).astype(matrix.dtype)
        return rest - outer(column, row), weights + outer(slot, column), duals + outer(dual, slot)

    blank = (
        jnp.zeros((rank, len(matrix)), matrix.dtype),
        jnp.zeros((matrix.shape[1], rank), matrix.dtype),
    )
    _, weights, duals = repeat(rank, extend, (matrix, *blank))
    unused = jnp.diag((max_norm(weights) == 0).astype(matrix.dtype))
    return matmul(duals, matmul(inverse(matmul(weights, weights.T) + unused), weights))
