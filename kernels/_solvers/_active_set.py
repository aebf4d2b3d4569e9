"""Goldfarb and Idnani's dual active-set method, for strictly convex quadratic programs.

A cap on a row's multiplier turns that row into an exact penalty. With finite caps a solution always
exists, and it is the point of least weighted violation where the rows contradict each other.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jrto.kernels._linalg._small import (
    any_of,
    divide,
    dot,
    mark_largest,
    matmul,
    matvec,
    max_norm,
    norm,
    outer,
    pick,
    precision,
    smallest,
    total,
    vecmat,
)
from jrto.kernels._status import Status, first_status


class Rows(NamedTuple):
    """`normals @ x <= limits`, met to within `slack`, with multipliers of at most `caps`."""

    normals: Array
    limits: Array
    caps: Array
    slack: Array


class Vertex(NamedTuple):
    """A solution, whose active rows are linearly independent. `response` is dx/dlimits, row by row."""

    x: Array
    multipliers: Array
    active: Array
    response: Array
    status: Array


class _Basis(NamedTuple):
    point: Array
    multipliers: Array
    active: Array
    duals: Array  # The pseudo-inverse of the active normals, with zero rows for the others.
    entering: Array  # +1 or -1 at the row whose multiplier is on the move.
    status: Array
    steps: Array


def solve_whitened(
    whitening: Array, gradient: Array, rows: Rows, wanted: Array | bool = True
) -> Vertex:
    """Minimises ½xᵀHx + gradientᵀx, where `whitening` is the inverse Cholesky factor of H.

    Unless the result is `wanted`, no step is taken, so that a batch need not wait.
    """
    m, n = rows.normals.shape
    normals = matmul(rows.normals, whitening.T)
    lengths = norm(normals)
    lengths = jnp.where(lengths > 0, lengths, 1)
    normals, limits = normals / lengths[:, None], rows.limits / lengths
    caps, slack = rows.caps * lengths, rows.slack / lengths
    rounding = 20 * precision(gradient)

    def excess(point: Array) -> Array:
        return matvec(normals, point) - limits

    def next_row(point: Array, multipliers: Array, active: Array) -> Array:
        over = excess(point)
        wrong = jnp.abs(over) > slack + rounding * matvec(jnp.abs(normals), jnp.abs(point))
        movable = wrong & ~active & jnp.where(over > 0, multipliers < caps, multipliers > 0)
        return jnp.where(
            movable & mark_largest(jnp.where(movable, jnp.abs(over), 0)), jnp.sign(over), 0
        )

    def pivot(old: _Basis) -> _Basis:
        is_entering = old.entering != 0
        normal = vecmat(old.entering, normals)
        # Split the normal into a combination of active rows and a free part; twice, for accuracy.
        combination = matvec(old.duals, normal)
        free = normal - vecmat(combination, normals)
        combination += matvec(old.duals, free)
        free = normal - vecmat(combination, normals)
        noise = 50 * rounding * (1 + max_norm(combination))
        independent = (max_norm(free) > noise) & (total(old.active.astype(jnp.int32)) < n)
        free_dual = divide(free, dot(free, free), independent)

        rates = old.entering - jnp.where(jnp.abs(combination) > noise, combination, 0)
        ends = jnp.where(rates > 0, caps, 0)
        room = jnp.where(rates != 0, jnp.maximum(divide(ends - old.multipliers, rates), 0), jnp.inf)
        over = jnp.maximum(dot(old.entering, jnp.where(is_entering, excess(old.point), 0)), 0)
        full = jnp.where(independent, over * dot(free_dual, free_dual), jnp.inf)
        nearest = smallest(room)
        length = jnp.minimum(full, nearest)
        blocked = jnp.isinf(length)
        adds = (full <= nearest) & ~blocked
        leaving = mark_largest(-room) & ~adds & ~blocked
        length = jnp.where(blocked, 0, length)

        active = (old.active | (is_entering & adds)) & ~leaving
        multipliers = jnp.where(leaving, ends, old.multipliers + length * rates)
        dropped = pick(leaving, old.duals)
        weights = jnp.where(adds, old.entering - combination, -matvec(old.duals, dropped))
        direction = jnp.where(adds, free_dual, divide(dropped, dot(dropped, dropped)))
        duals = jnp.where(active[:, None], old.duals + outer(weights, direction), 0)
        point = old.point - length * jnp.where(independent, free, 0)
        # A distant free minimum cancels digits: put the point back on the active rows.
        point -= vecmat(jnp.where(active, excess(point), 0), duals)

        entering = jnp.where(
            any_of(leaving & old.active), old.entering, next_row(point, multipliers, active)
        )
        status = first_status(
            (blocked, Status.INFEASIBLE),
            (~any_of(entering != 0), Status.CONVERGED),
            (old.steps > 5 * (m + n), Status.SOLVER_FAILED),
            otherwise=Status.RUNNING,
        )
        return _Basis(point, multipliers, active, duals, entering, status, old.steps + 1)

    point, multipliers, active = (
        -matvec(whitening, gradient),
        jnp.zeros_like(limits),
        jnp.zeros(m, bool),
    )
    entering = next_row(point, multipliers, active)
    status = first_status(
        (any_of(entering != 0) & wanted, Status.RUNNING), otherwise=Status.CONVERGED
    )
    start = _Basis(
        point, multipliers, active, jnp.zeros_like(normals), entering, status, jnp.int32(0)
    )
    end = lax.while_loop(lambda basis: basis.status == Status.RUNNING, pivot, start)
    multipliers = jnp.where(
        end.multipliers >= caps, rows.caps, jnp.maximum(end.multipliers, 0) / lengths
    )
    response = matmul(end.duals / lengths[:, None], whitening)
    return Vertex(vecmat(end.point, whitening), multipliers, end.active, response, end.status)


def merge_mirrored(by_row: Array, m: int, n_equalities: int) -> Array:
    """Folds the mirror images that follow the first `m` rows into the equalities that those end with."""
    own, mirrored = by_row[m - n_equalities : m], by_row[m : m + n_equalities]
    merged = own | mirrored if by_row.dtype == bool else own - mirrored
    return jnp.concatenate([by_row[: m - n_equalities], merged, by_row[m + n_equalities :]])


def solve_boxed(
    whitening: Array,
    gradient: Array,
    rows: Rows,
    lower: Array,
    upper: Array,
    slack: Array,
    wanted: Array,
) -> Vertex:
    """`solve_whitened` within hard bounds, whose multipliers come last: positive at an upper bound.

    For one variable, `whitening` is the curvature itself, which spares a square root.
    """
    m, n = rows.normals.shape
    if n == 1:
        return _solve_on_line(whitening[0, 0], gradient[0], rows, lower[0], upper[0])
    identity = jnp.eye(n, dtype=gradient.dtype)
    box = Rows(
        jnp.concatenate([identity, -identity]),
        jnp.concatenate([upper, -lower]),
        jnp.full(2 * n, jnp.inf, gradient.dtype),
        jnp.tile(slack, 2),
    )
    joined = Rows(*(jnp.concatenate(pair) for pair in zip(rows, box, strict=True)))
    x, multipliers, active, response, status = solve_whitened(whitening, gradient, joined, wanted)
    at_upper, at_lower = active[m : m + n], active[m + n :]
    return Vertex(
        jnp.where(at_upper, upper, jnp.where(at_lower, lower, x)),
        jnp.concatenate([multipliers[:m], multipliers[m : m + n] - multipliers[m + n :]]),
        jnp.concatenate([active[:m], at_upper | at_lower]),
        response[:m],
        status,
    )


def _solve_on_line(
    curvature: Array, gradient: Array, rows: Rows, lower: Array, upper: Array
) -> Vertex:
    """One variable needs no iteration: the penalised cost is a parabola between the rows' break points."""
    solved = jnp.int32(Status.CONVERGED)
    if not rows.limits.size:
        free = -gradient / curvature
        x = jnp.clip(free, lower, upper)
        return Vertex(
            x[None],
            (curvature * (free - x))[None],
            ((free < lower) | (free > upper))[None],
            rows.normals,
            solved,
        )

    normals = rows.normals[:, 0]
    breaks, pulls = divide(rows.limits, normals), rows.caps * normals
    starts = jnp.append(breaks, -jnp.inf)
    passed = (breaks[None, :] <= starts[:, None]) | jnp.eye(starts.size, breaks.size, dtype=bool)
    violated = (normals > 0)[None, :] == passed
    stationary = -(gradient + total(jnp.where(violated, pulls[None, :], 0))) / curvature
    x = jnp.clip(smallest(jnp.maximum(starts, stationary)), lower, upper)

    over = normals * x - rows.limits
    capped = over > rows.slack
    push = -(curvature * x + gradient + total(jnp.where(capped, pulls, 0)))
    holds = jnp.append(
        (jnp.abs(over) <= rows.slack) & (normals * push > 0),
        jnp.where(push > 0, x == upper, x == lower) & (push != 0),
    )
    # The bound takes the load if it can, and otherwise the row with the most strength.
    active = holds & mark_largest(jnp.where(holds, jnp.append(jnp.abs(pulls), jnp.inf), 0))
    multipliers = divide(push, jnp.append(normals, 1), active) + jnp.append(
        jnp.where(capped, rows.caps, 0), 0
    )
    return Vertex(x[None], multipliers, active, divide(1.0, normals, active[:-1])[:, None], solved)
