"""The verdict on a step: whether to go on, and if not, why.

Every method gets the same verdict, so none can declare its own success. CONVERGED needs two things:
the method has come to rest, and the measurement bears out the optimality conditions of
`_conditions.py`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jrto._measuring._measurement import plant_criteria
from jrto._problem._types import Inputs
from jrto.kernels._linalg._small import all_finite, any_of, max_norm
from jrto.kernels._solvers._sqp import is_solved
from jrto.kernels._status import Status, first_status
from jrto.kernels._trees import frozen
from jrto.kernels._types import Flag, Scalar, StatusCode

from ._conditions import Candidate, Visit, largest_errors, visit_of
from ._evidence import NoiseEvidence
from ._noisy_optimality import NoisyOptimality, check_within_noise
from ._optimality import Optimality, check_to_tolerance, confirms_infeasible
from ._step import Proposal, StepContext

# As a share of the range. A shorter move toward the point where a solver gave up is no progress.
_SHORTEST_UNFINISHED_MOVE = 1e-3
_MOST_RANGE_PER_SCALE = 1e4  # A wider range only stands in for having no bounds.
_CLEAR_VIOLATION = 1.0  # At its present slope, such a limit is out of reach within the ranges.


class Verdict(NamedTuple):
    """The fields of `StepInfo` that no method sets itself, and what the next verdict needs."""

    status: StatusCode
    residual: Scalar
    optimal: Flag
    is_infeasible: Flag  # The plant, and not only the subproblem.
    residuals: Float[Array, "3"]
    uncertainty: Inputs
    visit: Visit
    noise_evidence: NoiseEvidence


def judge_step(
    context: StepContext,
    proposal: Proposal,
    tol: Scalar,
    *,
    uses_gradients: bool,
    finds_optimum: bool,
) -> Verdict:
    """The verdict on the applied input, given what the method proposes there.

    Args:
        context: The step.
        proposal: The method's answer to it.
        tol: The longest move that counts as none, as a share of the tolerance scale.
        uses_gradients: Whether the plant's gradients were measured. If not, nothing is optimal.
        finds_optimum: Whether the method rests only at optima. If not, it may end as STALLED.
    """
    u, box, measured = context.u, context.box, context.measured
    is_finite = proposal.model_is_finite & all_finite(measured.y, measured.jacobian)
    # A small gain makes a short move toward a far target, so both distances count.
    distances = frozen(jnp.maximum(jnp.abs(proposal.free_target - u), jnp.abs(proposal.u - u)))
    residual = jnp.where(is_finite, max_norm(distances / context.tolerance_scale), jnp.nan)

    checks = _check_optimality(*frozen((context, proposal, residual, tol)), uses_gradients)
    # The multipliers of limits that could not be met are penalties, which prove no optimum.
    can_be_optimal = ~proposal.infeasible & uses_gradients
    optimal = checks.to_tolerance.holds & checks.within_noise.is_located & can_be_optimal
    optimal_within_noise = checks.within_noise.holds & can_be_optimal
    # A method that has stopped short of the limits may only be held by its own trust region.
    _, violation, _ = checks.to_tolerance.residuals
    has_given_up = (residual < _SHORTEST_UNFINISHED_MOVE) & (violation > _CLEAR_VIOLATION)
    is_infeasible = checks.infeasible & (proposal.infeasible | has_given_up)
    is_infeasible = is_infeasible if uses_gradients else proposal.infeasible
    at_rest = (residual <= tol) | optimal_within_noise

    # A solver that gave up may still have found a better point, unless it ran off.
    makes_progress = residual > jnp.maximum(tol, _SHORTEST_UNFINISHED_MOVE)
    within_range = max_norm(distances / box.scale) <= 1
    worth_a_move = proposal.target_is_usable & makes_progress & within_range
    solver_failed = ~is_solved(proposal.solver_status) & ~worth_a_move
    solver_met_nan = solver_failed & (proposal.solver_status == Status.NONFINITE)

    status = first_status(
        (any_of(box.lower > box.upper), Status.INFEASIBLE),
        (~is_finite | solver_met_nan, Status.NONFINITE),
        (solver_failed | ~all_finite(proposal.u), Status.SOLVER_FAILED),
        (at_rest & any_of(proposal.inconsistency > 0), Status.INCONSISTENT),
        (at_rest & is_infeasible, Status.INFEASIBLE),
        (at_rest & (optimal | optimal_within_noise), Status.CONVERGED),
        (at_rest & (not finds_optimum), Status.STALLED),
        otherwise=Status.RUNNING,
    )
    residuals = checks.to_tolerance.residuals
    return Verdict(
        status=status,
        residual=residual,
        optimal=optimal,
        is_infeasible=is_infeasible,
        residuals=residuals if uses_gradients else residuals.at[0].set(jnp.nan),
        uncertainty=checks.within_noise.uncertainty,
        visit=checks.visit,
        noise_evidence=checks.within_noise.evidence,
    )


class _Checks(NamedTuple):
    to_tolerance: Optimality
    within_noise: NoisyOptimality
    infeasible: Flag
    visit: Visit


def _check_optimality(
    context: StepContext, proposal: Proposal, residual: Scalar, tol: Scalar, uses_gradients: bool
) -> _Checks:
    problem, measured, state = context.problem, context.measured, context.state
    values, gradients = plant_criteria(problem, context.u, measured.y, measured.jacobian)
    candidate = Candidate(
        u=context.u,
        values=values,
        gradients=gradients,
        multipliers=proposal.multipliers,
        target=proposal.free_target,
        residual=residual,
        tolerance_scale=context.tolerance_scale,
        ranges=_ranges(context),
    )
    errors = largest_errors(problem, measured, candidate)
    to_tolerance = check_to_tolerance(problem, candidate, state._last_visit, errors, tol)
    if measured.errors is None or not uses_gradients:
        within_noise = NoisyOptimality(
            holds=jnp.array(False),
            is_located=jnp.array(True),
            uncertainty=jnp.full_like(context.u, 0 if measured.errors is None else jnp.inf),
            evidence=state._noise_evidence,
        )
    else:
        within_noise = check_within_noise(problem, measured, candidate, state._noise_evidence, tol)
    visit = visit_of(candidate, to_tolerance.gradient_sizes)
    return _Checks(
        to_tolerance=to_tolerance,
        within_noise=within_noise,
        infeasible=confirms_infeasible(problem, candidate),
        visit=visit,
    )


def _ranges(context: StepContext) -> Inputs:
    """The inputs' scales, or their ranges if a scale is only a guess from the start's size."""
    box = context.box
    widths = jnp.minimum(box.upper - box.lower, _MOST_RANGE_PER_SCALE * box.scale)
    return jnp.maximum(widths, jnp.maximum(box.scale, context.tolerance_scale))
