"""Functions of a symmetric matrix's eigenvalues, with derivatives that survive repeated eigenvalues."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jrto.kernels._trees import update_if

from ._dense import is_positive_definite
from ._small import divide, mark_largest, matmul, matvec, max_norm, norm, outer, pick, precision


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Eigenvalues, unsorted, and eigenvectors as columns, by Jacobi rotations. Not differentiable."""
    matrix = lax.stop_gradient(matrix)
    n = len(matrix)
    identity = jnp.eye(n, dtype=matrix.dtype)
    negligible = precision(matrix) * max_norm(matrix.ravel())

    def off_diagonal(rotated: Array) -> Array:
        return max_norm(rotated * (1 - identity))

    def unfinished(carry: tuple[Array, Array, Array]) -> Array:
        return (max_norm(off_diagonal(carry[0])) > negligible) & (carry[2] < 20 * n * n)

    def rotate(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rotated, vectors, count = carry
        p = mark_largest(off_diagonal(rotated))
        row = pick(p, rotated)
        q = mark_largest(jnp.where(p, -1, jnp.abs(row)))
        coupling, gap = pick(q, row), (pick(q, pick(q, rotated)) - pick(p, row)) / 2
        tangent = divide(coupling, gap + jnp.copysign(jnp.hypot(gap, coupling), gap))
        cosine = lax.rsqrt(1 + tangent**2)
        e_p, e_q = p.astype(matrix.dtype), q.astype(matrix.dtype)

        def turn(columns: Array) -> Array:
            a, b = matvec(columns, e_p), matvec(columns, e_q)
            others = jnp.where((p | q)[None, :], 0, columns)
            return others + cosine * (outer(a - tangent * b, e_p) + outer(b + tangent * a, e_q))

        zeroed = (p[:, None] & q[None, :]) | (q[:, None] & p[None, :])
        return jnp.where(zeroed, 0, turn(turn(rotated).T)), turn(vectors), count + 1

    rotated, vectors, _ = lax.while_loop(unfinished, rotate, (matrix, identity, jnp.array(0)))
    return jnp.diagonal(rotated), vectors


@jax.custom_jvp
def _absolute(matrix: Array, values: Array, vectors: Array) -> Array:
    """|matrix|, given its eigendecomposition."""
    return matmul(vectors * jnp.abs(values)[None, :], vectors.T)


@_absolute.defjvp
def _absolute_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    # Differentiating |A|² = A² gives a Sylvester equation that never divides by an eigenvalue gap.
    matrix, values, vectors = primals
    result = _absolute(*primals)
    sums = jnp.abs(values)[:, None] + jnp.abs(values)[None, :]
    weights = lax.stop_gradient(divide(1.0, sums))

    def anticommute(a: Array, b: Array) -> Array:
        return matmul(a, b) + matmul(b, a)

    def solve(_: object, right: Array) -> Array:
        return matmul(
            vectors, matmul(weights * matmul(vectors.T, matmul(right, vectors)), vectors.T)
        )

    right = anticommute(matrix, tangents[0])
    return result, lax.custom_linear_solve(
        lambda x: anticommute(result, x), right, solve, symmetric=True
    )


def curvature_lift(matrix: Array, floor: Array) -> Array:
    """The least matrix to add so that no eigenvalue lies below `floor`; exactly zero if none does."""
    shifted = matrix - floor * jnp.eye(len(matrix), dtype=matrix.dtype)
    if len(matrix) == 1:
        return jnp.where(shifted < 0, -shifted, 0)

    def lift(_: Array) -> Array:
        return (_absolute(shifted, *eigh(shifted)) - shifted) / 2

    needed = ~is_positive_definite(lax.stop_gradient(shifted)) & (norm(shifted.ravel()) > 0)
    return update_if(needed, lift, jnp.zeros_like(matrix))
