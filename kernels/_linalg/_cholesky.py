"""The inverse Cholesky factor of a large matrix, such as the covariance of a Gaussian process.

A positive definite matrix is K = L Lᵀ, with L lower triangular. Its inverse factor W = L⁻¹ turns
every later solve into a product, since K⁻¹ = Wᵀ W. The row operations that take K to Lᵀ take the
identity to W, so elimination on the table [K | I] ends at [Lᵀ | W]. The rows go in blocks, which
puts most of the work into one matrix product for each block.

LAPACK is avoided here too. Batched it can deadlock, and its threads spin so hard that two processes
on two cores ran a campaign forty times slower.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax

from jrto.kernels._tolerance import machine_epsilon
from jrto.kernels._types import Count, Matrix, Scalar, Vector

from ._small import outer

_BLOCK_ROWS = 16  # The rows of a block are eliminated one by one, and all later rows at once.


@jax.custom_jvp
def inverse_factor(matrix: Matrix) -> Matrix:
    """The lower triangular W with W·matrix·Wᵀ = I."""
    n = len(matrix)
    if n == 0:
        return matrix
    block_rows = min(n, _BLOCK_ROWS)
    n_blocks = math.ceil(n / block_rows)
    size = n_blocks * block_rows
    padded = _padded_with_identity(matrix, size)
    # Rounding can take a pivot of a nearly singular matrix to zero or below.
    pivot_floors = machine_epsilon(matrix) * jnp.diagonal(padded)
    rows = jnp.arange(block_rows)

    def eliminate_block(index: Count, table: Matrix) -> Matrix:
        start = index * block_rows

        def eliminate_row(i: Count, block: Matrix) -> Matrix:
            column = start + i
            pivot = jnp.maximum(block[i, column], pivot_floors[column])
            finished_row = block[i] * lax.rsqrt(pivot)
            # By symmetry, the entries to the right of the pivot are also those below it.
            within_block = lax.dynamic_slice_in_dim(finished_row, start, block_rows)
            below = jnp.where(rows > i, within_block, 0)
            other_rows = block - outer(below, finished_row)
            is_pivot_row = rows == i
            return jnp.where(is_pivot_row[:, None], finished_row[None, :], other_rows)

        block = lax.dynamic_slice_in_dim(table, start, block_rows)
        block = lax.fori_loop(0, block_rows, eliminate_row, block)
        is_later = jnp.arange(size)[None, :] >= start + block_rows
        multiples = jnp.where(is_later, block[:, :size], 0)
        table = table - jnp.matmul(multiples.T, block, precision="highest")
        return lax.dynamic_update_slice_in_dim(table, block, start, 0)

    identity = jnp.eye(size, dtype=matrix.dtype)
    table = jnp.concatenate([padded, identity], axis=1)
    table = lax.fori_loop(0, n_blocks, eliminate_block, table)
    return table[:n, size : size + n]


def _padded_with_identity(matrix: Matrix, size: int) -> Matrix:
    """The matrix, grown to that size by rows and columns that leave its factor as it is."""
    n = len(matrix)
    is_padding = jnp.arange(size) >= n
    with_zeros = jnp.pad(matrix, (0, size - n))
    return with_zeros + jnp.diag(is_padding.astype(matrix.dtype))


@inverse_factor.defjvp
def _inverse_factor_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Matrix, Matrix]:
    """dW = −Φ(W dK Wᵀ) W, where Φ keeps the lower triangle and halves the diagonal."""
    (matrix,) = primals
    (change,) = tangents
    factor = inverse_factor(matrix)
    n, dtype = len(factor), factor.dtype
    whitened_change = factor @ change @ factor.T
    lower_half = jnp.tri(n, dtype=dtype) - jnp.eye(n, dtype=dtype) / 2
    return factor, -(whitened_change * lower_half) @ factor


@jax.custom_jvp
def gaussian_misfit(matrix: Matrix, y: Vector) -> Scalar:
    """½ yᵀ·matrix⁻¹·y + ½ log det matrix: but for a constant, minus the log of a normal density.

    Its own derivative rule needs one matrix product, where the factor's needs three.
    """
    factor = inverse_factor(matrix)
    return _misfit(factor, factor @ y)


def _misfit(factor: Matrix, whitened_y: Vector) -> Scalar:
    half_squared_distance = jnp.sum(whitened_y**2) / 2
    log_det_factor = jnp.sum(jnp.log(jnp.diagonal(factor)))
    return half_squared_distance - log_det_factor


@gaussian_misfit.defjvp
def _gaussian_misfit_jvp(
    primals: tuple[Matrix, Vector], tangents: tuple[Matrix, Vector]
) -> tuple[Scalar, Scalar]:
    """With the weights α = K⁻¹ y, the change is ½ trace((K⁻¹ − α αᵀ) dK) + αᵀ dy."""
    matrix, y = primals
    matrix_change, y_change = tangents
    factor = inverse_factor(matrix)
    whitened_y = factor @ y
    weights = whitened_y @ factor
    value = _misfit(factor, whitened_y)

    sensitivity = factor.T @ factor - jnp.outer(weights, weights)
    through_matrix = jnp.sum(sensitivity * matrix_change) / 2
    through_y = weights @ y_change
    return value, through_matrix + through_y
