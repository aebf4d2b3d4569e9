"""The quadratic program that gives the step, relaxed so that it always has a solution.

Linearised constraints may contradict each other or the bounds. So they are elastic: each may be
violated, at a high price per unit. With a price μᵢ, the QP is

    minimise ∇fᵀd + ½ dᵀHd + Σ μᵢ max(cᵢ + ∇cᵢᵀd, 0)    subject to the bounds.

That is the same as a cap of μᵢ on each multiplier. Where the constraints can be met with smaller
multipliers, nothing changes. Where they cannot, the step lessens their weighted violation, and so
an infeasible program ends at its least violation. An equality counts as two opposite inequalities.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jrto.kernels._linalg._small import divide, dot, matvec, max_norm, vecmat
from jrto.kernels._solvers._active_set import ActiveSetSolution, Rows, merge_mirrored
from jrto.kernels._solvers._boxed_qp import solve_boxed
from jrto.kernels._tolerance import Tolerance
from jrto.kernels._types import Flag, Mask, Scalar, StatusCode, Vector

from ._hessian import DefiniteHessian
from ._scaling import Scaling
from ._state import Setup, Step
from ._trial import Trial

# The price of a violation, in units of a typical multiplier: far above any ordinary one.
_MULTIPLIER_CAP = Tolerance(-0.4)
# A row may be missed by as much as it changes when the point is rounded by this share.
_POINT_ROUNDING = Tolerance(0.85)
# Keeps a step finite where there is neither a bound nor curvature. It is in units of the scale, or
# of the point's own size if that is larger.
_LONGEST_STEP = 10.0
_CAUTIOUS_STEP = 0.1  # Likewise, once a long step has led astray.
_STEEP = 1e4  # Ordinary variables differ in curvature by up to this factor.
_PLAUSIBLE_MULTIPLIER = 3  # Times its estimate. The margin leaves those near a solution untouched.


class Subproblem(NamedTuple):
    """The solved QP at a trial point."""

    scaling: Scaling
    hessian: DefiniteHessian
    caps: Vector  # On each constraint's multiplier.
    step: Step
    stiffened_multipliers: Vector  # The QP's own, before the shift due to stiffening is undone.
    still_active: Mask  # The rows that were active at the last point too.
    cost_change: Scalar  # Over the full step, to first order.
    constraint_changes: Vector  # Likewise.
    status: StatusCode


def solve_subproblem(
    setup: Setup,
    trial: Trial,
    scaling: Scaling,
    hessian: DefiniteHessian,
    *,
    was_active: Mask,
    wanted: Flag,
) -> Subproblem:
    m = setup.n_constraints
    caps = _MULTIPLIER_CAP.of(trial.x) * setup.priorities * scaling.multiplier_sizes
    solution = _solve_elastic(setup, trial, hessian, caps, wanted)
    is_capped = jnp.abs(solution.multipliers[:m]) >= caps
    violated = is_capped & ~solution.active[:m]

    changes = matvec(trial.jacobian, solution.x)
    cost_change, constraint_changes = changes[0], changes[1:]
    row_changes = jnp.append(constraint_changes, solution.x)
    still_active = solution.active & was_active
    shifts = jnp.where(still_active, hessian.stiffness * row_changes, 0)
    step = Step(
        direction=solution.x,
        sensitivity=solution.sensitivity,
        multipliers=_shifted(solution.multipliers, shifts),
        active=solution.active,
        violated=violated,
    )
    return Subproblem(
        scaling=scaling,
        hessian=hessian,
        caps=caps,
        step=step,
        stiffened_multipliers=solution.multipliers,
        still_active=still_active,
        cost_change=cost_change,
        constraint_changes=constraint_changes,
        status=solution.status,
    )


def with_plausible_multipliers(setup: Setup, trial: Trial, step: Step) -> Step:
    """The step, with no active constraint's multiplier far above what the slopes call for.

    The QP's multipliers also balance Hd, and go into the next H. Far from a solution, the two can
    feed each other until the cost no longer counts.
    """
    m = setup.n_constraints
    multipliers, gradients = step.multipliers[:m], trial.constraint_gradients
    slope = trial.cost_gradient + vecmat(jnp.where(step.violated, multipliers, 0), gradients)
    balancing = jnp.abs(matvec(step.sensitivity, slope))
    typical = divide(max_norm(slope), max_norm(gradients))
    most = _PLAUSIBLE_MULTIPLIER * (balancing + typical)
    plausible = jnp.where(step.active[:m], jnp.clip(multipliers, -most, most), multipliers)
    return step._replace(multipliers=jnp.append(plausible, step.multipliers[m:]))


def _shifted(multipliers: Vector, shifts: Vector) -> Vector:
    """The multipliers for the true Hessian, λᵢ + ρᵢ aᵢᵀd, except where that changes their sign."""
    shifted = multipliers + shifts
    keeps_sign = shifted * multipliers > 0
    return jnp.where(keeps_sign, shifted, multipliers)


def _solve_elastic(
    setup: Setup, trial: Trial, hessian: DefiniteHessian, caps: Vector, wanted: Flag
) -> ActiveSetSolution:
    """The QP's solution, with one signed multiplier for each row."""
    lengths = trial.lengths
    reach = jnp.where(setup.is_cautious, _CAUTIOUS_STEP, _LONGEST_STEP)
    longest_step = reach * jnp.maximum(lengths.to_zero, 1)
    # A steep variable must feel its bound, however short its step.
    magnitudes = jnp.maximum(lengths.to_zero, jnp.minimum(_STEEP * hessian.gentleness, 1))
    solution = solve_boxed(
        hessian.whitening,
        trial.cost_gradient,
        _linearised_constraints(setup, trial, caps),
        lower=-jnp.minimum(lengths.to_lower, longest_step),
        upper=jnp.minimum(lengths.to_upper, longest_step),
        bound_tolerances=_POINT_ROUNDING.of(magnitudes) * magnitudes,
        wanted=wanted,
    )
    if not setup.n_equalities:
        return solution
    m, n_equalities = setup.n_constraints, setup.n_equalities
    return solution._replace(
        multipliers=merge_mirrored(solution.multipliers, m, n_equalities),
        active=merge_mirrored(solution.active, m, n_equalities),
        sensitivity=merge_mirrored(solution.sensitivity, m, n_equalities),
    )


def _linearised_constraints(setup: Setup, trial: Trial, caps: Vector) -> Rows:
    """∇cᵢᵀd ≤ −cᵢ for every constraint, followed by the mirror image of each equality."""
    gradients, values = trial.constraint_gradients, trial.constraints
    is_below_equality = setup.is_equality & (values < 0)
    toward_limits = jnp.where(is_below_equality[:, None], gradients, -gradients)
    magnitudes = jnp.maximum(trial.lengths.along(toward_limits), trial.lengths.to_zero[None, :])
    tolerances = _POINT_ROUNDING.of(values) * dot(jnp.abs(gradients), magnitudes)
    rows = Rows(normals=gradients, limits=-values, caps=caps, tolerances=tolerances)
    if not setup.n_equalities:
        return rows
    first_equality = setup.n_constraints - setup.n_equalities
    mirrored = rows._replace(normals=-gradients, limits=values)
    return rows.followed_by(mirrored.starting_at(first_equality))
