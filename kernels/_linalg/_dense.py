"""Inverses and factors of small dense matrices.

LAPACK is not used, since its batched calls are slow on tiny matrices and can deadlock. Each routine
here eliminates one row or column at a time. Masks take the place of row swaps and of shrinking
submatrices, so that every array keeps its shape. None raises on a singular matrix: each says what
it returns for one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jrto.kernels._tolerance import Tolerance
from jrto.kernels._types import Flag, Matrix, Scalar, Vector

from ._small import divide, dot, mark_largest, matmul, matvec, max_norm, outer, pick, repeat

# A pivot that was raised by a smaller share than this counts as unchanged: that is rounding.
_UNCHANGED_PIVOT = Tolerance(0.5)

_NO_COLUMN = -1  # Stands for the pivot's column in a row that has not been a pivot row.
_BELOW_ANY_SIZE = -1  # A score that loses to every absolute value.


@jax.custom_jvp
def inverse(matrix: Matrix) -> Matrix:
    """The inverse, by Gauss–Jordan elimination.

    Unknowns that a singular matrix leaves free get zero rows. A singular 2 × 2 matrix gets the
    pseudo-inverse, taken with its rows scaled alike.
    """
    n = len(matrix)
    if n == 1:
        return divide(1.0, matrix)
    # Each row's largest entry becomes 1, so that the rows' units do not decide the pivots.
    row_scale = divide(1.0, max_norm(matrix))
    scaled = matrix * row_scale[:, None]
    if n == 2:
        return _inverse_by_adjugate(scaled, row_scale)
    return _inverse_by_elimination(scaled, row_scale)


@inverse.defjvp
def _inverse_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Matrix, Matrix]:
    """d(A⁻¹) = −A⁻¹ dA A⁻¹."""
    (matrix,) = primals
    (change,) = tangents
    result = inverse(matrix)
    return result, -matmul(result, matmul(change, result))


def _inverse_by_adjugate(scaled: Float[Array, "2 2"], row_scale: Vector) -> Matrix:
    """The inverse of the matrix whose rows, times `row_scale`, are those of `scaled`."""
    (a, b), (c, d) = scaled
    adjugate = jnp.array([[d, -b], [-c, a]])
    diagonal_product = a * d
    cross_product = b * c
    is_singular = diagonal_product == cross_product
    # At rank one, the transpose over its squared norm is the pseudo-inverse.
    squared_norm = a * a + b * b + c * c + d * d
    determinant = diagonal_product - cross_product
    denominator = jnp.where(is_singular, squared_norm, determinant)
    numerator = jnp.where(is_singular, scaled.T, adjugate)
    column_scale = divide(1.0, denominator) * row_scale
    return numerator * column_scale[None, :]


class _GaussJordan(NamedTuple):
    """An elimination that is under way."""

    table: Matrix  # The matrix on the left, and on the right what becomes its inverse.
    pivot_columns: Int[Array, " rows"]  # The column in which each row was the pivot row.


def _inverse_by_elimination(scaled: Matrix, row_scale: Vector) -> Matrix:
    """The inverse of the matrix whose rows, times `row_scale`, are those of `scaled`."""
    n = len(scaled)
    start = _GaussJordan(
        table=jnp.concatenate([scaled, jnp.diag(row_scale)], axis=1),
        pivot_columns=jnp.full(n, _NO_COLUMN),
    )
    table, pivot_columns = repeat(n, _eliminate_column, start)
    # No rows were swapped, so they are put in order here.
    permutation = jnp.arange(n)[:, None] == pivot_columns[None, :]
    return matmul(permutation.astype(scaled.dtype), table[:, n:])


def _eliminate_column(column: Array | int, state: _GaussJordan) -> _GaussJordan:
    """Clears a column with the unused row that is largest in it, unless all those are zero."""
    table, pivot_columns = state
    entries = table[:, column]
    is_unused = pivot_columns < 0
    sizes = jnp.where(is_unused, jnp.abs(entries), _BELOW_ANY_SIZE)
    is_pivot = mark_largest(sizes) & (entries != 0)
    pivot_row = divide(pick(is_pivot, table), pick(is_pivot, entries))
    cleared = table - outer(entries, pivot_row)
    return _GaussJordan(
        table=jnp.where(is_pivot[:, None], pivot_row[None, :], cleared),
        pivot_columns=jnp.where(is_pivot, column, pivot_columns),
    )


def solve(matrix: Matrix, vector: Vector) -> Vector:
    """The solution of `matrix @ x = vector`, for small square matrices."""
    return matvec(inverse(matrix), vector)


class _Cholesky(NamedTuple):
    """A factorisation that is under way."""

    remainder: Matrix  # Its rows and columns after the last pivot are the Schur complement.
    inverse_factor: Matrix
    is_definite: Flag


def whiten(matrix: Matrix, floor: Scalar) -> tuple[Matrix, Flag]:
    """A symmetric matrix's inverse Cholesky factor T, and whether the matrix is positive definite.

    T (matrix + E) Tᵀ = I. The diagonal E is zero if every pivot exceeds `floor`. Otherwise it
    follows Gill and Murray's rule, which raises each pivot until no entry of the Cholesky factor
    below it has a square above a bound:

        pivot = max(|diagonal entry|, floor, (largest entry below it)² / bound)
    """
    n = len(matrix)
    positions = jnp.arange(n)
    largest_on_diagonal = max_norm(jnp.diagonal(matrix))
    largest_entry = max_norm(matrix.ravel())
    bound = jnp.maximum(largest_on_diagonal, largest_entry / n) + floor
    unchanged_share = 1 - _UNCHANGED_PIVOT.of(matrix)

    def eliminate(j: Array | int, state: _Cholesky) -> _Cholesky:
        remainder, factor, is_definite = state
        below = jnp.where(positions > j, remainder[j], 0)
        diagonal_entry = remainder[j, j]
        floored = jnp.maximum(jnp.abs(diagonal_entry), floor)
        pivot = jnp.maximum(floored, max_norm(below) ** 2 / bound)
        is_unchanged = diagonal_entry >= pivot * unchanged_share

        factor_row = factor[j]
        finished_row = factor_row * jax.lax.rsqrt(pivot)
        is_pivot_row = positions == j
        multiples = below / pivot
        other_rows = factor - outer(multiples, factor_row)
        return _Cholesky(
            remainder=remainder - outer(multiples, below),
            inverse_factor=jnp.where(is_pivot_row[:, None], finished_row[None, :], other_rows),
            is_definite=is_definite & is_unchanged,
        )

    start = _Cholesky(
        remainder=matrix,
        inverse_factor=jnp.eye(n, dtype=matrix.dtype),
        is_definite=jnp.array(True),
    )
    end = repeat(n, eliminate, start)
    return end.inverse_factor, end.is_definite


def is_positive_definite(matrix: Matrix) -> Flag:
    """Whether every pivot of a symmetric matrix is positive."""
    n = len(matrix)
    positions = jnp.arange(n)

    def eliminate(j: Array | int, state: tuple[Matrix, Flag]) -> tuple[Matrix, Flag]:
        remainder, is_definite = state
        below = jnp.where(positions > j, remainder[j], 0)
        pivot = remainder[j, j]
        multiples = divide(below, pivot)
        remainder = remainder - outer(multiples, below)
        return remainder, is_definite & (pivot > 0)

    _, is_definite = repeat(n, eliminate, (matrix, jnp.array(True)))
    return is_definite


class _GramSchmidt(NamedTuple):
    """A factorisation matrix = L W that is under way. Each step adds a row to W."""

    remainder: Matrix  # The part of each of the matrix's rows that W does not span yet.
    coefficients: Matrix  # Lᵀ.
    basis_inverse: Matrix  # W⁺, whose columns are W's rows over their squared lengths.


def pseudo_inverse(matrix: Matrix, floors: Vector) -> Matrix:
    """Moore and Penrose's inverse. A row adds rank only if its new part exceeds its own floor.

    Pivoted Gram–Schmidt gives matrix = L W, with W's rows orthogonal and L well conditioned, so
    rows in very different units are no harm (Peters and Wilkinson). Then

        matrix⁺ = W⁺ (Lᵀ L)⁻¹ Lᵀ
    """
    n_rows, n_columns = matrix.shape
    dtype = matrix.dtype
    max_rank = min(n_rows, n_columns)
    if max_rank == 0:
        return matrix.T
    steps = jnp.arange(max_rank)

    def extend_basis(step: Array | int, state: _GramSchmidt) -> _GramSchmidt:
        adds_rank = max_norm(state.remainder) > floors
        remainder = jnp.where(adds_rank[:, None], state.remainder, 0)
        is_longest = mark_largest(dot(remainder, remainder))
        basis_row = pick(is_longest, remainder)
        row_inverse = divide(basis_row, dot(basis_row, basis_row))
        coefficients = matvec(remainder, row_inverse)
        slot = (steps == step).astype(dtype)
        return _GramSchmidt(
            remainder=remainder - outer(coefficients, basis_row),
            coefficients=state.coefficients + outer(slot, coefficients),
            basis_inverse=state.basis_inverse + outer(row_inverse, slot),
        )

    start = _GramSchmidt(
        remainder=matrix,
        coefficients=jnp.zeros((max_rank, n_rows), dtype),
        basis_inverse=jnp.zeros((n_columns, max_rank), dtype),
    )
    _, coefficients, basis_inverse = repeat(max_rank, extend_basis, start)
    # Steps beyond the rank leave zero rows. A 1 on the diagonal for each keeps Lᵀ L invertible.
    is_unused = max_norm(coefficients) == 0
    padding = jnp.diag(is_unused.astype(dtype))
    normal_matrix = matmul(coefficients, coefficients.T) + padding
    coefficients_inverse = matmul(inverse(normal_matrix), coefficients)
    return matmul(basis_inverse, coefficients_inverse)
