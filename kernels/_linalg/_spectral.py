"""The eigenvalues of a symmetric matrix, and the least change that makes them large enough.

A symmetric matrix is A = V diag(λ) Vᵀ, and its absolute value is |A| = V diag(|λ|) Vᵀ. Adding
(|A| − A) / 2 raises its negative eigenvalues to zero and leaves the others alone, which is how a
Hessian is made convex.

The derivatives of eigenvectors divide by the gaps between eigenvalues, so they are NaN where one
repeats. The derivative of |A| exists there all the same, and has a rule of its own here.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jrto.kernels._tolerance import machine_epsilon
from jrto.kernels._trees import update_if
from jrto.kernels._types import Count, Flag, Mask, Matrix, Scalar, Vector

from ._dense import is_positive_definite
from ._small import divide, mark_largest, matmul, matvec, max_norm, norm, outer, pick

# Jacobi's method needs a few rotations for each entry. This limit only makes sure that it ends.
_MAX_ROTATIONS_PER_ENTRY = 20
_MOST_ROWS_FOR_JACOBI = 8  # Its work grows with their fourth power.
_SQUARINGS = 8  # The 256th power finds the largest eigenvalue to within a per cent.


class _Jacobi(NamedTuple):
    """A diagonalisation that is under way."""

    rotated: Matrix  # Vᵀ A V, which tends to diag(λ).
    vectors: Matrix  # V, the product of the rotations so far.
    rotations: Count


def eigh(matrix: Matrix) -> tuple[Vector, Matrix]:
    """Eigenvalues, unsorted, and eigenvectors as columns. Not differentiable.

    Jacobi's method rotates the largest entry off the diagonal to zero, until all are negligible.
    """
    matrix = lax.stop_gradient(matrix)
    n = len(matrix)
    identity = jnp.eye(n, dtype=matrix.dtype)
    negligible = machine_epsilon(matrix) * max_norm(matrix.ravel())
    max_rotations = _MAX_ROTATIONS_PER_ENTRY * n * n

    def largest_off_diagonal(rotated: Matrix) -> Vector:
        """In each row."""
        return max_norm(rotated * (1 - identity))

    def is_unfinished(state: _Jacobi) -> Flag:
        remaining = max_norm(largest_off_diagonal(state.rotated))
        return (remaining > negligible) & (state.rotations < max_rotations)

    def rotate(state: _Jacobi) -> _Jacobi:
        row = mark_largest(largest_off_diagonal(state.rotated))
        return _rotate_to_zero(state, row)

    start = _Jacobi(rotated=matrix, vectors=identity, rotations=jnp.array(0))
    end = lax.while_loop(is_unfinished, rotate, start)
    return jnp.diagonal(end.rotated), end.vectors


def leading_eigenpair(matrix: Matrix) -> tuple[Scalar, Vector]:
    """The largest eigenvalue of a positive semi-definite matrix, and its unit eigenvector.

    In a large matrix they are only estimates. Not differentiable.
    """
    if len(matrix) <= _MOST_ROWS_FOR_JACOBI:
        values, vectors = eigh(matrix)
        return values.max(), vectors[:, jnp.argmax(values)]

    def squared(_: Count, power: Matrix) -> Matrix:
        normalised = power * divide(1.0, max_norm(power.ravel()))
        return matmul(normalised, normalised)

    matrix = lax.stop_gradient(matrix)
    power = lax.fori_loop(0, _SQUARINGS, squared, matrix)
    column = power[jnp.argmax(jnp.diagonal(power))]
    vector = divide(column, norm(column))
    return vector @ matrix @ vector, vector


def _rotate_to_zero(state: _Jacobi, p: Mask) -> _Jacobi:
    """Zeroes the largest entry off the diagonal in row p. Its column is q, and both are masks."""
    matrix = state.rotated
    row_p = pick(p, matrix)
    q = mark_largest(jnp.where(p, -1, jnp.abs(row_p)))
    entry_pq = pick(q, row_p)
    entry_qq = pick(q, pick(q, matrix))
    entry_pp = pick(p, row_p)

    # Two angles would do. This gives the smaller one, in a form in which nothing cancels.
    half_gap = (entry_qq - entry_pp) / 2
    radius = jnp.hypot(half_gap, entry_pq)
    tangent = divide(entry_pq, half_gap + jnp.copysign(radius, half_gap))
    cosine = lax.rsqrt(1 + tangent**2)
    axis_p = p.astype(matrix.dtype)
    axis_q = q.astype(matrix.dtype)

    def rotate_columns(columns: Matrix) -> Matrix:
        column_p = matvec(columns, axis_p)
        column_q = matvec(columns, axis_q)
        others = jnp.where((p | q)[None, :], 0, columns)
        new_p = outer(column_p - tangent * column_q, axis_p)
        new_q = outer(column_q + tangent * column_p, axis_q)
        return others + cosine * (new_p + new_q)

    is_pq = p[:, None] & q[None, :]
    is_qp = q[:, None] & p[None, :]
    rotated = rotate_columns(rotate_columns(matrix).T)
    return _Jacobi(
        rotated=jnp.where(is_pq | is_qp, 0, rotated),  # Rounding would leave a little there.
        vectors=rotate_columns(state.vectors),
        rotations=state.rotations + 1,
    )


@jax.custom_jvp
def _absolute(matrix: Matrix, values: Vector, vectors: Matrix) -> Matrix:
    """|matrix|, given its eigendecomposition."""
    scaled_vectors = vectors * jnp.abs(values)[None, :]
    return matmul(scaled_vectors, vectors.T)


@_absolute.defjvp
def _absolute_jvp(
    primals: tuple[Matrix, Vector, Matrix], tangents: tuple[Matrix, Vector, Matrix]
) -> tuple[Matrix, Matrix]:
    """Differentiating |A|² = A² gives a Sylvester equation for the change X in |A|:

        |A| X + X |A| = A dA + dA A

    In the basis of the eigenvectors, solving it divides by |λᵢ| + |λⱼ|, and never by a gap.
    """
    matrix, values, vectors = primals
    change = tangents[0]
    absolute = _absolute(matrix, values, vectors)
    sizes = jnp.abs(values)
    sums = sizes[:, None] + sizes[None, :]
    inverse_sums = lax.stop_gradient(divide(1.0, sums))

    def left_side(unknown: Matrix) -> Matrix:
        return _anticommutator(absolute, unknown)

    def solve(_: object, right_side: Matrix) -> Matrix:
        in_eigenbasis = matmul(vectors.T, matmul(right_side, vectors))
        solution = inverse_sums * in_eigenbasis
        return matmul(vectors, matmul(solution, vectors.T))

    right_side = _anticommutator(matrix, change)
    return absolute, lax.custom_linear_solve(left_side, right_side, solve, symmetric=True)


def _anticommutator(a: Matrix, b: Matrix) -> Matrix:
    return matmul(a, b) + matmul(b, a)


def curvature_lift(matrix: Matrix, floor: Scalar) -> Matrix:
    """The least matrix to add so that no eigenvalue is below `floor`; exactly zero if none is."""
    n = len(matrix)
    shifted = matrix - floor * jnp.eye(n, dtype=matrix.dtype)
    if n == 1:
        return jnp.where(shifted < 0, -shifted, 0)

    def lift(_: Matrix) -> Matrix:
        values, vectors = eigh(shifted)
        return (_absolute(shifted, values, vectors) - shifted) / 2

    has_low_eigenvalue = ~is_positive_definite(lax.stop_gradient(shifted))
    is_nonzero = norm(shifted.ravel()) > 0
    return update_if(has_low_eigenvalue & is_nonzero, lift, jnp.zeros_like(matrix))
