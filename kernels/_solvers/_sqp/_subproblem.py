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

from jrto.kernels._linalg._small import matvec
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


def _shifted(multipliers: Vector, shifts: Vector) -> Vector:
    """The multipliers for the true Hessian, λᵢ + ρᵢ aᵢᵀd, except where that changes their sign."""
    shifted = multipliers + shifts
    keeps_sign = shifted * multipliers > 0
    return jnp.where(keeps_sign, shifted, multipliers)


def _solve_elastic(
    setup: Setup, trial: Trial, hessian: DefiniteHessian, caps: Vector, wanted: Flag
) -> ActiveSetSolution:
    """The QP's solution, with one signed multiplier for each row."""
    x, box = trial.x, setup.box
    # It does not change between iterations, and a division costs ten products.
    per_scale = 1 / box.scale
    magnitudes = jnp.maximum(jnp.abs(x) * per_scale, 1)
    rounding = _POINT_ROUNDING.of(x) * magnitudes
    rows = _linearised_constraints(setup, trial, caps, rounding)
    to_lower = (box.lower - x) * per_scale
    to_upper = (box.upper - x) * per_scale
    solution = solve_boxed(
        hessian.whitening,
        trial.cost_gradient,
        rows,
        lower=jnp.maximum(to_lower, -_LONGEST_STEP * magnitudes),
        upper=jnp.minimum(to_upper, _LONGEST_STEP * magnitudes),
        bound_tolerances=rounding,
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


def _linearised_constraints(setup: Setup, trial: Trial, caps: Vector, rounding: Vector) -> Rows:
    """∇cᵢᵀd ≤ −cᵢ for every constraint, followed by the mirror image of each equality."""
    gradients, values = trial.constraint_gradients, trial.constraints
    tolerances = matvec(jnp.abs(gradients), rounding)
    rows = Rows(normals=gradients, limits=-values, caps=caps, tolerances=tolerances)
    if not setup.n_equalities:
        return rows
    first_equality = setup.n_constraints - setup.n_equalities
    mirrored = rows._replace(normals=-gradients, limits=values)
    return rows.followed_by(mirrored.starting_at(first_equality))
