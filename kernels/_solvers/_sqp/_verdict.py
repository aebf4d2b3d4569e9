"""The optimality conditions, checked at the very point that a thorough solve returns.

A residual is never small by itself, only beside something. All sizes here are taken at the point,
over local lengths, so that neither a steep start nor a wide range can inflate them:

- A variable's slope of the Lagrangian counts beside the terms that cancel in it, or beside its
  change over the local lengths. The second serves at a free minimum, where there is only one term.
- A constraint's value counts beside its change over the local lengths.

A singularity that lies at no bound escapes those lengths. But Newton's steps grow as they leave
one, while they shrink toward a solution. So no variable's steps may be growing, or still be
taking it away from zero.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jrto.kernels._linalg._small import all_of, any_of, divide, dot, matvec, max_norm, vecmat
from jrto.kernels._solvers._box import tolerance_scale
from jrto.kernels._tolerance import Tolerance
from jrto.kernels._types import Flag, Mask, Scalar, Vector

from ._state import Evidence, Iterate, Setup, Step
from ._trial import Trial

# Newton's method ends far below this, unless the program's own rounding is large.
_RESIDUAL = Tolerance(0.4)
# A point refutes that the program is infeasible only if its violations are negligible.
_SURELY_FEASIBLE = Tolerance(0.45)
# No size is below this share of the largest. A residual that passes beside it is mere rounding.
_LEAST_SHARE = Tolerance(0.4)
# Toward the minimum of x¹⁰, each step is 0.9 of the last. Down the slope of eˣ, it is the same.
_SHRINKING = 0.95
_COMPARABLE = Tolerance(0.25)  # Of two comparable sizes, neither is below this share of the other.
_LEAST_CHANGE = Tolerance(0.55)  # A slope that passes beside this share is a few roundings.
_POINT_ROUNDING = Tolerance(0.85)  # A step of this share of the point hardly changes it.


class Verdict(NamedTuple):
    residuals: Vector  # In the order of `Residuals`.
    holds: Flag  # Whether the point is optimal, if only for the penalties of unmet constraints.


def no_evidence(start: Vector) -> Evidence:
    return Evidence(
        residuals=jnp.full(3, jnp.nan, start.dtype),
        is_polishing=jnp.array(False),
        last_feasible=start,
        was_feasible=jnp.array(False),
    )


def with_verdict(old: Evidence, trial: Trial, verdict: Verdict, is_polishing: Flag) -> Evidence:
    _, feasibility, _ = verdict.residuals
    is_feasible = feasibility <= _SURELY_FEASIBLE.of(feasibility)
    return Evidence(
        residuals=verdict.residuals,
        is_polishing=is_polishing,
        last_feasible=jnp.where(is_feasible, trial.x, old.last_feasible),
        was_feasible=old.was_feasible | is_feasible,
    )


def check(setup: Setup, old: Iterate, trial: Trial, step: Step) -> Verdict:
    """The verdict on an accepted trial, with the multipliers of the QP there."""
    scale = setup.box.scale
    longest = tolerance_scale(scale, jnp.abs(trial.x)) / scale
    stationarity, is_cancelled = _stationarity(setup, trial, step, longest)
    feasibility, complementarity = _gaps(setup, trial, step, longest)

    last_direction = old.step.direction
    keeps_growing = step.direction * jnp.sign(last_direction) > _SHRINKING * jnp.abs(last_direction)
    is_rounding = jnp.abs(step.direction) <= _POINT_ROUNDING.of(scale) * trial.lengths.to_zero
    tolerance = _RESIDUAL.of(scale)
    leaves_zero = step.direction * jnp.sign(trial.x) > tolerance * trial.lengths.to_zero
    is_at_rest = all_of(is_cancelled | is_rounding | ~(keeps_growing | leaves_zero))
    is_stationary = is_at_rest & (stationarity <= tolerance) & (complementarity <= tolerance)
    return Verdict(
        residuals=jnp.stack([stationarity, feasibility, complementarity]),
        holds=is_stationary & ((feasibility <= tolerance) | any_of(step.violated)),
    )


def _local_lengths(trial: Trial, direction: Vector, longest: Vector) -> Vector:
    """They are never so short that the rounding of the point would fail the check."""
    shortest = _LEAST_SHARE.of(longest) * trial.lengths.to_zero
    along = trial.lengths.along(direction)
    shape = direction.shape
    return jnp.maximum(
        jnp.minimum(along, jnp.broadcast_to(longest, shape)), jnp.broadcast_to(shortest, shape)
    )


def _stationarity(setup: Setup, trial: Trial, step: Step, longest: Vector) -> tuple[Scalar, Mask]:
    """The largest share that is left of a slope, and which slopes are small without curvature."""
    m = setup.n_constraints
    weights = jnp.append(1, step.multipliers[:m])
    unheld_slopes = vecmat(weights, trial.jacobian)
    is_held = step.active[m:] & (unheld_slopes * step.multipliers[m:] <= 0)
    slopes = jnp.where(is_held, 0, unheld_slopes)

    lengths = jnp.where(is_held, 0, _local_lengths(trial, -slopes, longest))
    terms = vecmat(jnp.abs(weights), jnp.abs(trial.jacobian))
    changes = matvec(jnp.abs(trial.hessian), lengths)
    nearest = jnp.minimum(trial.lengths.nearest, lengths)
    cost_changes = (terms + jnp.abs(jnp.diagonal(trial.hessian)) * nearest) * nearest
    cost_size = jnp.maximum(jnp.abs(trial.cost), max_norm(cost_changes))
    # Without a range, the scale may be that of a tiny start, over which any slope gains nothing.
    width = trial.lengths.to_lower + trial.lengths.to_upper
    reach = jnp.maximum(jnp.minimum(width, 1 / setup.box.scale), jnp.maximum(longest, 1))
    sizes = terms + _LEAST_SHARE.of(terms) * cost_size / reach

    changes = _trusted_changes(trial, weights, changes, lengths)
    shares = divide(jnp.abs(slopes), jnp.maximum(sizes, changes))
    return max_norm(shares), jnp.abs(slopes) <= _RESIDUAL.of(sizes) * sizes


def _trusted_changes(trial: Trial, weights: Vector, changes: Vector, lengths: Vector) -> Vector:
    """The changes of the slopes, without what a multiplier that grows for ever may have added.

    It does so where its constraint's gradient vanishes. Its pull, the multiplier times that
    gradient, then stays comparable with the cost, while its curvature would excuse any slope.
    """
    pulls = vecmat(weights[1:], trial.constraint_gradients)
    pull = max_norm(pulls * lengths)
    cost, share = jnp.abs(trial.cost), _COMPARABLE.of(pull)
    is_comparable = (pull > share * cost) & (cost > share * pull)
    for_rounding = _LEAST_CHANGE.of(pull) * changes
    limited = jnp.clip(max_norm(pulls), for_rounding, changes)
    return jnp.where(is_comparable, limited, changes)


def _gaps(setup: Setup, trial: Trial, step: Step, longest: Vector) -> tuple[Scalar, Scalar]:
    """The worst violation, and the widest gap to an active row."""
    m, lengths = setup.n_constraints, trial.lengths
    values, gradients = trial.constraints, trial.constraint_gradients
    toward_limits = -jnp.sign(values)[:, None] * gradients
    changes = dot(jnp.abs(gradients), _local_lengths(trial, toward_limits, longest))
    gaps = divide(jnp.abs(values), jnp.maximum(changes, jnp.abs(values)))
    is_outside = setup.is_equality | (values > 0)

    to_bound = jnp.minimum(lengths.to_lower, lengths.to_upper)
    to_active_bound = jnp.where(step.active[m:], jnp.minimum(to_bound, 1), 0)
    bound_gaps = divide(to_active_bound, jnp.minimum(lengths.longest, longest))
    row_gaps = jnp.where(step.active[:m] & ~is_outside, gaps, 0)
    return max_norm(jnp.where(is_outside, gaps, 0)), max_norm(jnp.append(row_gaps, bound_gaps))
