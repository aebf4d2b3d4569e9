"""The inverse Cholesky factor of a large matrix.

LAPACK is avoided here too. Batched it can deadlock, and its threads spin so hard that two processes on two
cores ran a campaign forty times slower.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ._small import precision

_BLOCK = 16


@jax.custom_jvp
def inverse_factor(matrix: Array) -> Array:
    """The lower triangular W with W·matrix·Wᵀ = I, by blocked elimination on the matrix beside an identity."""
    n, block = len(matrix), min(len(matrix), _BLOCK)
    size = -(-n // block) * block if n else 0
    padding, rows = jnp.arange(size) >= n, jnp.arange(block)
    padded = jnp.pad(matrix, (0, size - n)) + jnp.diag(padding.astype(matrix.dtype))
    floors = precision(matrix) * jnp.diagonal(padded)

    def eliminate_block(index: Array, table: Array) -> Array:
        start = index * block

        def eliminate_row(i: Array, panel: Array) -> Array:
            row = panel[i] * lax.rsqrt(jnp.maximum(panel[i, start + i], floors[start + i]))
            below = jnp.where(rows > i, lax.dynamic_slice_in_dim(row, start, block), 0)
            return jnp.where(
                (rows == i)[:, None], row[None, :], panel - below[:, None] * row[None, :]
            )

        panel = lax.fori_loop(
            0, block, eliminate_row, lax.dynamic_slice_in_dim(table, start, block)
        )
        later = jnp.where(jnp.arange(size)[None, :] >= start + block, panel[:, :size], 0)
        return lax.dynamic_update_slice_in_dim(
            table - jnp.matmul(later.T, panel, precision="highest"), panel, start, 0
        )

    table = jnp.concatenate([padded, jnp.eye(size, dtype=matrix.dtype)], axis=1)
    return (
        lax.fori_loop(0, size // block, eliminate_block, table)[:n, size : size + n]
        if n
        else matrix
    )


@inverse_factor.defjvp
def _inverse_factor_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    factor = inverse_factor(*primals)
    change = factor @ tangents[0] @ factor.T
    return factor, -(
        change
        * (jnp.tri(len(factor), dtype=factor.dtype) - jnp.eye(len(factor), dtype=factor.dtype) / 2)
    ) @ factor


@jax.custom_jvp
def gaussian_misfit(matrix: Array, y: Array) -> Array:
    """½ yᵀ·matrix⁻¹·y + ½ log det matrix. Its own derivative rule needs one product, where the factor's needs three."""
    factor = inverse_factor(matrix)
    return jnp.sum((factor @ y) ** 2) / 2 - jnp.sum(jnp.log(jnp.diagonal(factor)))


@gaussian_misfit.defjvp
def _gaussian_misfit_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    factor, y = inverse_factor(primals[0]), primals[1]
    whitened = factor @ y
    weights = whitened @ factor
    value = jnp.sum(whitened**2) / 2 - jnp.sum(jnp.log(jnp.diagonal(factor)))
    return value, jnp.sum(
        (factor.T @ factor - jnp.outer(weights, weights)) * tangents[0]
    ) / 2 + weights @ tangents[1]
