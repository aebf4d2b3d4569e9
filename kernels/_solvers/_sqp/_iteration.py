"""The loop of the SQP method.

Each pass evaluates the program at one trial point. If the line search accepts it, the QP there
gives the next step. If not, the last step is tried again, bent or shortened. The line search thus
needs no loop of its own, and the program is traced and compiled only once.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax

from jrto.kernels._derivatives._implicit import Function
from jrto.kernels._linalg._small import all_finite, any_of
from jrto.kernels._solvers._box import Box
from jrto.kernels._status import Status, first_status
from jrto.kernels._trees import choose, frozen
from jrto.kernels._types import Count, Flag, StatusCode, Vector

from ._hessian import definite_hessian
from ._line_search import Acceptance, backtrack, initial_search, is_stuck, judge_trial, new_search
from ._minimum import Minimum, minimum_at
from ._saddles import no_perturbations, perturb_if_doubtful
from ._scaling import scaling_at
from ._state import Iterate, Setup, Step
from ._stopping import has_converged
from ._subproblem import solve_subproblem, with_plausible_multipliers
from ._trial import Trial, evaluate_trial, reached_rows
from ._verdict import check, no_evidence, with_verdict


def sqp(
    program: Function,
    start: Vector,
    box: Box,
    multipliers: Vector,
    *,
    n_equalities: int = 0,
    priorities: Vector | float = 1.0,
    max_steps: Count | int = 150,
    leave_saddles: bool = False,
    thorough: bool = False,
    cautious: Flag | bool = False,
    wanted: Flag | bool = True,
) -> Minimum:
    """A local minimum of `program(x)[0]`, whose other entries are inequalities, then equalities.

    Args:
        program: A PyTree of all the arrays that it depends on. They are frozen, so the result has
            no derivatives until `differentiable` adds them.
        start: The first point, within the box. No point outside the box is evaluated.
        box: Bounds and scales.
        multipliers: An estimate for each constraint.
        n_equalities: How many of the constraints are equalities.
        priorities: The relative weight of each constraint's violation, where not all can be met.
        max_steps: The most evaluations of `program`.
        leave_saddles: Whether to move on from a stationary point with negative curvature.
        thorough: Whether to check the optimality conditions at the point returned, and to take
            more care where the program is not convex. `thorough_minimum` sets it.
        cautious: Whether a thorough solve takes short steps, and none that cross a new constraint.
        wanted: Whether the result is used. If not, no step is taken, so that a batch need not wait.
    """
    program, start, box, multipliers = frozen((program, start, box, multipliers))
    n_constraints = multipliers.size
    setup = Setup(
        program=program,
        start=start,
        box=box,
        n_constraints=n_constraints,
        n_equalities=n_equalities,
        is_equality=np.arange(n_constraints) >= n_constraints - n_equalities,
        priorities=priorities,
        max_steps=max_steps,
        leave_saddles=leave_saddles or thorough,
        is_thorough=thorough,
        is_cautious=cautious,
    )
    initial = _initial_iterate(setup, multipliers, wanted)
    end = lax.while_loop(
        lambda iterate: iterate.status == Status.RUNNING, partial(_advance, setup), initial
    )
    return minimum_at(setup, end)


def _initial_iterate(setup: Setup, multipliers: Vector, wanted: Flag | bool) -> Iterate:
    """An iterate with a step of zero, so that the first trial is the start itself."""
    start, box, m = setup.start, setup.box, setup.n_constraints
    zeros = jnp.zeros_like(start)
    is_on_bound = (start <= box.lower) | (start >= box.upper)
    no_step = Step(
        direction=zeros,
        sensitivity=jnp.zeros((m, start.size), start.dtype),
        multipliers=jnp.append(multipliers, zeros),
        active=jnp.append(multipliers != 0, is_on_bound),
        violated=jnp.zeros(m, bool),
    )
    return Iterate(
        x=start,
        values=jnp.zeros(m + 1, start.dtype),
        sizes=jnp.ones(m + 1, start.dtype),
        step=no_step,
        search=initial_search(start, m),
        perturbations=no_perturbations(),
        status=first_status((wanted, Status.RUNNING), otherwise=Status.MAX_STEPS),
        evaluations=jnp.int32(0),
        evidence=no_evidence(start) if setup.is_thorough else None,
    )


def _advance(setup: Setup, old: Iterate) -> Iterate:
    trial = evaluate_trial(setup, old)
    acceptance = judge_trial(setup, old, trial)
    if_accepted = _step_from(setup, old, trial, acceptance)
    if_refused = _retry(setup, old, trial)
    new = choose(acceptance.is_accepted, if_accepted, if_refused)

    evaluations = old.evaluations + 1
    is_exhausted = (new.status == Status.RUNNING) & (evaluations >= setup.max_steps)
    status = first_status(
        (is_exhausted & ~trial.is_finite, Status.NONFINITE),
        (is_exhausted, Status.MAX_STEPS),
        otherwise=new.status,
    )
    return new._replace(status=status, evaluations=evaluations)


def _step_from(setup: Setup, old: Iterate, trial: Trial, acceptance: Acceptance) -> Iterate:
    """The iterate at an accepted trial, with the next step."""
    scaling = scaling_at(trial, old.sizes)
    active = reached_rows(setup, old, trial) if setup.is_thorough else old.step.active
    hessian = definite_hessian(trial, active, scaling, setup.is_thorough)
    subproblem = solve_subproblem(
        setup, trial, scaling, hessian, was_active=old.step.active, wanted=acceptance.is_accepted
    )
    search = new_search(setup, old.search, trial, subproblem, acceptance)
    step, perturbations, evidence = subproblem.step, old.perturbations, old.evidence
    if evidence is None:
        converged = has_converged(setup, old, trial, subproblem, is_optimal=None)
        if setup.leave_saddles:
            step, perturbations = perturb_if_doubtful(old, trial, subproblem, converged)
            converged &= ~perturbations.is_pending
    else:
        # A negligible step is still taken, and the verdict is on the point that it leads to.
        verdict = check(setup, old, trial, step)
        has_settled = has_converged(setup, old, trial, subproblem, verdict.holds)
        converged = has_settled & evidence.is_polishing & verdict.holds
        has_arrived = has_settled & ~evidence.is_polishing
        step, perturbations = perturb_if_doubtful(old, trial, subproblem, has_arrived)
        evidence = with_verdict(evidence, trial, verdict, has_settled & ~perturbations.is_pending)
        step = choose(converged, step, with_plausible_multipliers(setup, trial, step))
    return Iterate(
        x=trial.x,
        values=trial.values,
        sizes=scaling.sizes,
        step=step,
        search=search,
        perturbations=perturbations,
        status=_status_with(step, subproblem.status, converged),
        evaluations=old.evaluations,
        evidence=evidence,
    )


def _status_with(step: Step, qp_status: StatusCode, converged: Flag) -> StatusCode:
    qp_failed = (qp_status != Status.CONVERGED) | ~all_finite(step.direction)
    is_infeasible = any_of(step.violated)
    ending = first_status((is_infeasible, Status.INFEASIBLE), otherwise=Status.CONVERGED)
    return first_status(
        (qp_failed, Status.SOLVER_FAILED),
        (converged, ending),
        otherwise=Status.RUNNING,
    )


def _retry(setup: Setup, old: Iterate, refused: Trial) -> Iterate:
    """The old iterate with another trial to make, or with a failure if none is left."""
    failure = first_status((~refused.is_finite, Status.NONFINITE), otherwise=Status.SOLVER_FAILED)
    return old._replace(
        search=backtrack(setup, old, refused),
        status=jnp.where(is_stuck(setup, old, refused), failure, old.status),
    )
