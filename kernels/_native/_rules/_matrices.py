"""Factorisations and sorting, for the small matrices in users' models. XLA calls LAPACK for them.

Each is written in JAX for one matrix, and then expanded like any other jaxpr.
"""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Array, PyTree

from jrto.kernels._native._arrays import Value

from ._context import Context, Rule, forms, shape_of

State = TypeVar("State")


def _for_each(
    context: Context,
    equation: JaxprEqn,
    function: Callable[..., PyTree],
    rank: int,
    *operands: Value,
) -> list[Value]:
    """`function` of the last `rank` axes of the operands, for each index of the others."""
    arrays = context.arrays
    count = math.prod(operands[0].shape[:-rank])
    flat = [arrays.reshape(x, (count, *x.shape[-rank:])) for x in operands]
    examples = [
        jax.ShapeDtypeStruct(x.shape, type.dtype)
        for x, (_, type) in zip(flat, forms(equation.invars), strict=True)
    ]

    def mapped(*stacks: Array) -> PyTree:
        return lax.map(lambda row: function(*row), stacks)

    with jax.enable_x64(True), jax.numpy_rank_promotion("allow"):
        jaxpr = jax.make_jaxpr(mapped)(*examples)
    results = context.call(jaxpr, flat)
    shapes = map(shape_of, equation.outvars)
    return [arrays.reshape(x, shape) for x, shape in zip(results, shapes, strict=True)]


def _steps(count: int, step: Callable[[Array, State], State], start: State) -> State:
    return lax.fori_loop(0, count, step, start) if count else start


def _lu_of(matrix: Array) -> tuple[Array, Array, Array]:
    """Gaussian elimination with partial pivoting.

    It gives both factors in one matrix, the swaps, and the order of the rows.
    """
    rows, columns = (jnp.arange(length, dtype=jnp.int32) for length in matrix.shape)
    n_steps = min(matrix.shape)

    def eliminate(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        table, swaps, order = state
        candidates = jnp.where(rows >= k, jnp.abs(table[:, k]), -1)
        pivot_row = jnp.argmax(candidates).astype(jnp.int32)
        swapped = jnp.where(rows == k, pivot_row, jnp.where(rows == pivot_row, k, rows))
        table, order = table[swapped], order[swapped]
        column = table[:, k]
        # Like LAPACK, it leaves a column whose pivot is zero as it is.
        pivot = jnp.where(table[k, k] == 0, 1, table[k, k])
        factors = column / pivot
        reduced = jnp.where(columns == k, factors[:, None], table - jnp.outer(factors, table[k]))
        is_remaining = (rows > k)[:, None] & (columns >= k)
        table = jnp.where(is_remaining, reduced, table)
        return table, swaps.at[k].set(pivot_row), order

    no_swaps = jnp.zeros(n_steps, jnp.int32)
    return _steps(n_steps, eliminate, (matrix, no_swaps, rows))


def _cholesky_of(matrix: Array) -> Array:
    """The lower factor, from the lower triangle; all NaN unless the matrix is positive definite."""
    positions = jnp.arange(len(matrix))

    def eliminate(k: Array, table: Array) -> Array:
        column = table[:, k] / jnp.sqrt(table[k, k])
        is_current = positions == k
        as_matrix = column[:, None]
        is_remaining = positions > k
        reduced = table - jnp.outer(column, column)
        return jnp.where(is_current, as_matrix, jnp.where(is_remaining, reduced, table))

    factor = _steps(len(matrix), eliminate, matrix)
    is_definite = (jnp.diagonal(factor) > 0).all()
    return jnp.where(is_definite, jnp.tril(factor), jnp.nan)


def _substituted(equation: JaxprEqn, matrix: Array, right: Array) -> Array:
    """The solution of a triangular system."""
    settings = equation.params
    is_on_left = settings["left_side"]
    is_transposed = settings["transpose_a"] == is_on_left
    is_lower = settings["lower"] != is_transposed
    if is_transposed:
        matrix = matrix.T
    size = len(matrix)
    positions = jnp.arange(size)

    def substitute(step: Array, table: Array) -> Array:
        k = step if is_lower else size - 1 - step
        known = table[k] if settings["unit_diagonal"] else table[k] / matrix[k, k]
        is_unknown = positions > k if is_lower else positions < k
        table = jnp.where(is_unknown[:, None], table - jnp.outer(matrix[:, k], known), table)
        return table.at[k].set(known)

    solution = _steps(size, substitute, right if is_on_left else right.T)
    return solution if is_on_left else solution.T


def _sorted(n_keys: int, *vectors: Array) -> list[Array]:
    """A stable sort, which counts the elements that come before each. NaN comes last."""
    positions = jnp.arange(vectors[0].size)
    comes_before = positions[None, :] < positions[:, None]
    for key in reversed(vectors[:n_keys]):
        own, other = key[:, None], key[None, :]
        is_less = (other < own) | (jnp.isnan(own) & ~jnp.isnan(other))
        is_tied = (other == own) | (jnp.isnan(own) & jnp.isnan(other))
        comes_before = is_less | (is_tied & comes_before)
    ranks = comes_before.sum(axis=1)
    return [vector.at[ranks].set(vector) for vector in vectors]


def _lu(context: Context, equation: JaxprEqn, matrix: Value) -> list[Value]:
    return _for_each(context, equation, _lu_of, 2, matrix)


def _cholesky(context: Context, equation: JaxprEqn, matrix: Value) -> Value:
    return _for_each(context, equation, _cholesky_of, 2, matrix)[0]


def _triangular_solve(context: Context, equation: JaxprEqn, matrix: Value, right: Value) -> Value:
    solve = functools.partial(_substituted, equation)
    return _for_each(context, equation, solve, 2, matrix, right)[0]


def _permutation(context: Context, equation: JaxprEqn, swaps: Value) -> Value:
    def order_after(swaps: Array) -> Array:
        def swap(k: Array, order: Array) -> Array:
            half_swapped = order.at[k].set(order[swaps[k]])
            return half_swapped.at[swaps[k]].set(order[k])

        in_order = jnp.arange(equation.params["permutation_size"], dtype=jnp.int32)
        return _steps(swaps.size, swap, in_order)

    return _for_each(context, equation, order_after, 1, swaps)[0]


def _sort(context: Context, equation: JaxprEqn, *operands: Value) -> list[Value]:
    axis, n_keys = equation.params["dimension"], equation.params["num_keys"]
    along_last_axis = functools.partial(_sorted, n_keys)

    def sort(*blocks: Array) -> list[Array]:
        rows = [jnp.moveaxis(block, 0, -1) for block in blocks]
        flat = [row.reshape(math.prod(row.shape[:-1]), row.shape[-1]) for row in rows]
        in_order = jax.vmap(along_last_axis)(*flat)
        return [jnp.moveaxis(x.reshape(rows[0].shape), -1, 0) for x in in_order]

    rank = len(operands[0].shape) - axis
    return _for_each(context, equation, sort, rank, *operands)


RULES: dict[str, Rule] = {
    "lu": _lu,
    "lu_pivots_to_permutation": _permutation,
    "cholesky": _cholesky,
    "triangular_solve": _triangular_solve,
    "sort": _sort,
}
