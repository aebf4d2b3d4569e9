"""A strictly convex quadratic program with elastic rows and hard bounds, as SQP needs it.

The bounds become rows without a cap, for the active-set method. A program in one variable is solved
in closed form instead.
"""

import jax.numpy as jnp

from jrto.kernels._linalg._small import divide, mark_largest, smallest, total
from jrto.kernels._status import Status
from jrto.kernels._types import Flag, Matrix, Scalar, Vector

from ._active_set import ActiveSetSolution, Rows, solve_whitened


def solve_boxed(
    whitening: Matrix,
    gradient: Vector,
    rows: Rows,
    *,
    lower: Vector,
    upper: Vector,
    bound_tolerances: Vector,
    wanted: Flag,
) -> ActiveSetSolution:
    """`solve_whitened` within hard bounds, whose multipliers come last: positive at an upper bound.

    For one variable, `whitening` is the curvature itself, which spares a square root.
    """
    m, n = rows.normals.shape
    if n == 1:
        curvature, slope = whitening[0, 0], gradient[0]
        solve = _solve_on_line if m else _solve_on_interval
        return solve(curvature, slope, rows, lower[0], upper[0])

    identity = jnp.eye(n, dtype=gradient.dtype)
    bounds = Rows(
        normals=jnp.concatenate([identity, -identity]),
        limits=jnp.concatenate([upper, -lower]),
        caps=jnp.full(2 * n, jnp.inf, gradient.dtype),
        tolerances=jnp.tile(bound_tolerances, 2),
    )
    solution = solve_whitened(whitening, gradient, rows.followed_by(bounds), wanted)

    upper_rows, lower_rows = slice(m, m + n), slice(m + n, None)
    multipliers, active = solution.multipliers, solution.active
    at_upper, at_lower = active[upper_rows], active[lower_rows]
    bound_multipliers = multipliers[upper_rows] - multipliers[lower_rows]
    x = jnp.where(at_lower, lower, solution.x)
    return ActiveSetSolution(
        x=jnp.where(at_upper, upper, x),
        multipliers=jnp.concatenate([multipliers[:m], bound_multipliers]),
        active=jnp.concatenate([active[:m], at_upper | at_lower]),
        sensitivity=solution.sensitivity[:m],
        status=solution.status,
    )


def _solve_on_interval(
    curvature: Scalar, slope: Scalar, no_rows: Rows, lower: Scalar, upper: Scalar
) -> ActiveSetSolution:
    """One variable, with nothing but its bounds."""
    unconstrained = -slope / curvature
    x = jnp.clip(unconstrained, lower, upper)
    multiplier = curvature * (unconstrained - x)
    is_on_bound = (unconstrained < lower) | (unconstrained > upper)
    return ActiveSetSolution(
        x=x[None],
        multipliers=multiplier[None],
        active=is_on_bound[None],
        sensitivity=no_rows.normals,  # Empty, and of the right shape.
        status=jnp.int32(Status.CONVERGED),
    )


def _solve_on_line(
    curvature: Scalar, slope: Scalar, rows: Rows, lower: Scalar, upper: Scalar
) -> ActiveSetSolution:
    """One variable, with rows and bounds."""
    normals = rows.normals[:, 0]
    penalty_slopes = rows.caps * normals  # What each row adds to the slope while it is violated.
    kinks = divide(rows.limits, normals)
    unbounded = _penalised_minimum(curvature, slope, kinks, penalty_slopes, normals)
    x = jnp.clip(unbounded, lower, upper)

    excess = normals * x - rows.limits
    violated = excess > rows.tolerances
    penalty_slope = total(jnp.where(violated, penalty_slopes, 0))
    # What is left of the slope must be balanced by a row or a bound that blocks the way downhill.
    descent = -(curvature * x + slope + penalty_slope)
    is_on_row = jnp.abs(excess) <= rows.tolerances
    row_blocks = is_on_row & (normals * descent > 0)
    is_on_bound_ahead = jnp.where(descent > 0, x == upper, x == lower)
    blocks = jnp.append(row_blocks, is_on_bound_ahead & (descent != 0))

    # Only one can be active: the bound if it blocks, or else the row that can balance the most.
    capacities = jnp.append(jnp.abs(penalty_slopes), jnp.inf)
    active = blocks & mark_largest(jnp.where(blocks, capacities, 0))
    active_multipliers = divide(descent, jnp.append(normals, 1), active)
    capped_multipliers = jnp.where(violated, rows.caps, 0)
    sensitivity = divide(1.0, normals, active[:-1])
    return ActiveSetSolution(
        x=x[None],
        multipliers=active_multipliers + jnp.append(capped_multipliers, 0),
        active=active,
        sensitivity=sensitivity[:, None],
        status=jnp.int32(Status.CONVERGED),
    )


def _penalised_minimum(
    curvature: Scalar, slope: Scalar, kinks: Vector, penalty_slopes: Vector, normals: Vector
) -> Scalar:
    """The minimum of the cost plus the penalties, which is a parabola from each kink to the next.

    The sum is convex, so its minimum is the leftmost point from which it no longer falls.
    """
    piece_starts = jnp.append(kinks, -jnp.inf)
    # These tables have a row for each piece, and a column for each kink.
    starts_piece = jnp.eye(piece_starts.size, kinks.size, dtype=bool)
    is_behind = (kinks[None, :] <= piece_starts[:, None]) | starts_piece
    is_upper_limit = normals > 0
    violated = is_upper_limit[None, :] == is_behind
    added_slopes = total(jnp.where(violated, penalty_slopes[None, :], 0))
    stationary_points = -(slope + added_slopes) / curvature
    return smallest(jnp.maximum(piece_starts, stationary_points))
