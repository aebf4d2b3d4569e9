"""Convex quadratic programs."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jrto.kernels._arguments import as_floats, as_vector
from jrto.kernels._compiling import compiled
from jrto.kernels._derivatives._implicit import Kkt, implicit_minimum
from jrto.kernels._linalg._dense import is_positive_definite, whiten
from jrto.kernels._linalg._small import (
    all_finite,
    all_of,
    any_of,
    divide,
    dot,
    matvec,
    max_norm,
    precision,
    vecmat,
)
from jrto.kernels._status import Status, first_status
from jrto.kernels._trees import Record, frozen

from ._active_set import Rows, Vertex, merge_mirrored, solve_whitened

_PROXIMAL_STEPS = 100


class QPSolution(Record):
    """What `solve_qp` found.

    Attributes:
        x: The minimiser.
        multipliers: Those of the inequalities, then of the equalities: Px + q + [G; A]ᵀ multipliers = 0.
        status: A `Status`. An unbounded or non-convex program is `SOLVER_FAILED`.
    """

    x: Array
    multipliers: Array
    status: Array


class _Quadratic(eqx.Module):
    hessian: Array
    gradient: Array
    normals: Array
    limits: Array

    def __call__(self, x: Array) -> Array:
        cost = dot(x, matvec(self.hessian, x) / 2 + self.gradient)
        return jnp.append(
            cost, matvec(self.normals, x) - jnp.where(jnp.isinf(self.limits), 0, self.limits)
        )


def solve_qp(
    P: Any, q: Any, G: Any = None, h: Any = None, A: Any = None, b: Any = None
) -> QPSolution:
    """Minimises ½xᵀPx + qᵀx subject to Gx ≤ h and Ax = b.

    P must be positive semidefinite, and entries of h may be infinite. The solution has implicit
    derivatives, of any order and in both modes.
    """
    q = as_vector(q, "q")
    P = as_floats(P, "P", (q.size, q.size), q.dtype)
    G, h = _checked_rows(G, h, "G", "h", q)
    A, b = _checked_rows(A, b, "A", "b", q)
    return _solve(
        _Quadratic((P + P.T) / 2, q, jnp.concatenate([G, A]), jnp.concatenate([h, b])), b.size
    )


def _checked_rows(
    matrix: Any, vector: Any, matrix_name: str, vector_name: str, q: Array
) -> tuple[Array, Array]:
    if (matrix is None) != (vector is None):
        raise ValueError(f"{matrix_name} and {vector_name} must be given together")
    if matrix is None:
        return jnp.zeros((0, q.size), q.dtype), jnp.zeros(0, q.dtype)
    vector = as_vector(vector, vector_name, dtype=q.dtype)
    return as_floats(matrix, matrix_name, (vector.size, q.size), q.dtype), vector


@compiled
def _solve(program: _Quadratic, n_equalities: int) -> QPSolution:
    hessian, gradient, normals, limits = frozen(
        (program.hessian, program.gradient, program.normals, program.limits)
    )
    m, n = normals.shape
    split = m - n_equalities
    # Unit curvature for every variable that has any, so that units do not decide what counts as singular.
    diagonal = jnp.abs(jnp.diagonal(hessian))
    size = jnp.where(max_norm(diagonal) > 0, max_norm(diagonal), max_norm(gradient))
    size = jnp.where(size > 0, size, 1)
    scale = jnp.sqrt(size / jnp.where(diagonal > 0, diagonal, size))
    hessian = hessian * scale[:, None] * scale[None, :] / size
    gradient, normals = gradient * scale / size, normals * scale[None, :]

    both_ways = jnp.concatenate([limits, -limits[split:]])
    slack = precision(limits, 0.9) * jnp.where(jnp.isinf(both_ways), 0, jnp.abs(both_ways))
    rows = Rows(
        jnp.concatenate([normals, -normals[split:]]),
        both_ways,
        jnp.full_like(both_ways, jnp.inf),
        slack,
    )
    x, multipliers, active, _, status = _proximal_steps(hessian, gradient, rows)
    multipliers, active = (
        size * merge_mirrored(multipliers, m, n_equalities),
        merge_mirrored(active, m, n_equalities),
    )

    finite = all_finite(hessian, gradient, normals) & ~any_of(jnp.isnan(limits))
    convex = is_positive_definite(hessian + precision(x, 0.7) * jnp.eye(n, dtype=x.dtype))
    status = first_status(
        (~finite, Status.NONFINITE),
        (any_of(both_ways == -jnp.inf), Status.INFEASIBLE),
        (~convex | ~all_finite(x), Status.SOLVER_FAILED),
        otherwise=status,
    )
    row_sizes = max_norm(normals)
    unbounded = jnp.full_like(x, jnp.inf)
    at = Kkt(
        x=jnp.where(all_finite(x), x * scale, 0),
        multipliers=jnp.pad(multipliers, (0, n)),
        active=jnp.pad(active, (0, n)),
        is_equality=jnp.pad(jnp.arange(m) >= split, (0, n)),
        scale=scale,
        sizes=jnp.append(size, jnp.where(row_sizes > 0, row_sizes, 1)),
        solved=status == Status.CONVERGED,
    )
    x, multipliers = implicit_minimum(program, -unbounded, unbounded, at)
    return QPSolution(x, multipliers[:m], status)


def _proximal_steps(hessian: Array, gradient: Array, rows: Rows) -> Vertex:
    """One solve for a definite Hessian. A singular one gets a pull toward the last point, until none is felt."""
    identity = jnp.eye(len(gradient), dtype=gradient.dtype)
    definite = is_positive_definite(hessian - precision(gradient, 0.7) * identity)
    distances = divide(jnp.where(jnp.isinf(rows.limits), 0, rows.limits), max_norm(rows.normals))
    slope = divide(max_norm(gradient), max_norm(distances))
    strength = jnp.where((max_norm(hessian.ravel()) == 0) & (slope > 0), slope, 1)
    pull = jnp.where(definite, 0, precision(gradient, 0.5) * strength)
    whitening, _ = whiten(hessian + pull * identity, precision(gradient) * strength)

    def advance(carry: tuple[Vertex, Array]) -> tuple[Vertex, Array]:
        old, count = carry
        new = solve_whitened(whitening, gradient - pull * old.x, rows)
        balanced = jnp.abs(gradient) + vecmat(new.multipliers, jnp.abs(rows.normals))
        rounding = 10 * precision(gradient) * max_norm(matvec(jnp.abs(hessian), jnp.abs(new.x)))
        felt = pull * jnp.abs(new.x - old.x)
        settled = all_of(felt <= precision(gradient, 0.8) * max_norm(balanced) + rounding)
        status = first_status(
            ((new.status != Status.CONVERGED) | settled, new.status),
            (count >= _PROXIMAL_STEPS, Status.SOLVER_FAILED),
            otherwise=Status.RUNNING,
        )
        return new._replace(status=status), count + 1

    none = jnp.zeros_like(rows.limits)
    start = Vertex(
        jnp.zeros_like(gradient),
        none,
        none > 0,
        jnp.zeros_like(rows.normals),
        jnp.int32(Status.RUNNING),
    )
    return lax.while_loop(
        lambda carry: carry[0].status == Status.RUNNING, advance, (start, jnp.int32(1))
    )[0]
