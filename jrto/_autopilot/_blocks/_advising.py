"""From the corrected model to an advice.

The selector finds the best safe input, and the indicators say what may be lost there. The decision
follows from both, and the designer places the experiment if it is one to validate.
"""

import jax
import jax.numpy as jnp

from jrto._problem._types import Inputs
from jrto.kernels._solvers._box import Box
from jrto.kernels._status import first_status

from ._advice import Advice, Forecast, Reason, advice_for, stands_by
from ._combiner import CorrectedModel
from ._control import valid_region
from ._decision import (
    Move,
    Policy,
    Progress,
    assess_move,
    keeps_present_input,
    needs_design,
)
from ._designer import Brief, condition_covariance
from ._indicators import Geometry, local_geometry
from ._route import Route, direct_route, route_within
from ._rules import Rules, inside
from ._ruling import amended_move, ruled, without_trial
from ._selector import sensitivity
from ._types import ReasonCode
from ._validation import validation

_NO_READING = 1e8  # An output that never comes counts as so many times noisier, in variance.


def advise(
    model: CorrectedModel, box: Box, progress: Progress, policy: Policy, rules: Rules | None
) -> Advice:
    present = inside(progress.applied, box)
    if rules is None:
        route = direct_route(model, policy, present, box)
    else:
        route = route_within(rules, model, policy, box)
    selection = route.selection
    geometry = local_geometry(selection, box, policy.acceptable_loss)
    move = assess_move(route.goal, geometry, present, progress, policy)
    if rules is not None:
        move = amended_move(move, route, rules, policy)
    reason, u = _decide(model, route, geometry, move, box, progress, policy, rules)

    gain = sensitivity(selection)
    followed = selection
    if rules is not None:
        followed = selection._replace(minimum=selection.minimum._replace(x=route.step))
    if rules is not None and rules.grid is not None:
        # No margin was checked at the other grid points, so those inputs wait for a decision.
        gain = jnp.where(rules.grid.is_stepped[:, None], 0, gain)
    return advice_for(
        model.problem,
        reason,
        u=u,
        optimum=selection.minimum.x,
        forecast=_forecast(model, u, present),
        gain=gain,
        region=valid_region(followed, geometry, gain, box, policy.acceptable_loss),
        reach=None if rules is None else rules.reach,
    )


def _decide(
    model: CorrectedModel,
    route: Route,
    geometry: Geometry,
    move: Move,
    box: Box,
    progress: Progress,
    policy: Policy,
    rules: Rules | None,
) -> tuple[ReasonCode, Inputs]:
    """The reason, and the input to advise."""
    selection = route.selection
    brief = Brief(
        selection=selection if rules is None else without_trial(selection, model, rules),
        geometry=geometry,
        covariance=condition_covariance(model, geometry),
        box=box,
        scaled_small_step=policy.small_step / box.scale,
        noise=jnp.where(progress.is_unmeasured, _NO_READING, 1) * model.noise,
        fallback=route.step,
        rules=rules,
    )
    by_error = model.prediction(route.step).by_error
    is_blind = jnp.any((by_error != 0) & progress.is_unmeasured[None], axis=1)  # By criterion.
    reason, experiment, is_short_of_aim = validation(
        brief, route, move, progress, policy, lacks_output=is_blind.any()
    )

    # Where only the lack of a reading leaves nothing safe, moving about will not help.
    is_stuck = (reason == Reason.SINGLE_READING) | (reason == Reason.TOWARD_FEASIBILITY)
    is_stuck &= is_blind[1:].any() & ~move.leaves_broken_limit
    reason = jnp.where(is_stuck, Reason.UNMEASURED, reason)

    if rules is None:
        u = jnp.where(keeps_present_input(reason, move), route.stay, route.step)
        u = jnp.where(needs_design(reason), experiment, u)
    else:
        reason, u = ruled(
            reason,
            experiment,
            move=move,
            route=route,
            rules=rules,
            model=model,
            policy=policy,
            noise=brief.noise,
        )
    is_verdict = stands_by(reason) & (reason != Reason.NO_SOLUTION)
    is_far_experiment = needs_design(reason) & ~move.is_short & (reason != Reason.CROSS_CHECK)
    reason = first_status(
        (is_verdict & is_blind.any(), Reason.UNMEASURED),
        # Such a unit's wide margins may be why there is no solution.
        (stands_by(reason) & progress.is_inconsistent, Reason.UNEXPLAINED),
        (is_short_of_aim & (reason == Reason.OPTIMAL), Reason.NEARLY_OPTIMAL),
        (needs_design(reason) & ~route.step_is_safe & policy.hard.any(), Reason.DOUBTFUL_SAFETY),
        (is_far_experiment & policy.moves_many, Reason.EXPLORING),
        otherwise=reason,
    )
    return reason, u


def _forecast(model: CorrectedModel, u: Inputs, present: Inputs) -> Forecast:
    problem = model.problem
    # Row 0 is at the advised input, and row 1 at the present one.
    predicted = jax.vmap(model.prediction)(jnp.stack([u, present]))
    values, stds = predicted.values, jax.vmap(lambda one: one.stds)(predicted)
    saving_by_error = predicted.by_error[:, 0].T * jnp.array([[-1, 1]], u.dtype)
    covariances = model.covariances(predicted.points)
    saving_variance = jnp.einsum("op,opq,oq->", saving_by_error, covariances, saving_by_error)
    cost, present_cost = values[0, 0], values[1, 0]
    constraints = slice(1, 1 + len(problem.names.constraints))
    backoff = 0 if problem.backoff is None else problem.backoff
    return Forecast(
        cost=cost,
        cost_std=stds[0, 0],
        constraints=values[0, constraints] - backoff,
        constraints_std=stds[0, constraints],
        saving=present_cost - cost,
        saving_std=jnp.sqrt(jnp.maximum(saving_variance, 0)),
    )
