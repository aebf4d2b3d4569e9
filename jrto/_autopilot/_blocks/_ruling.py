"""The learning autopilot's decision, as the operators' rules and the trips amend it."""

import dataclasses

import jax
import jax.numpy as jnp

from jrto._problem._problem import point
from jrto._problem._types import Inputs, Outputs
from jrto.kernels._solvers._box import Box
from jrto.kernels._status import first_status
from jrto.kernels._trees import update_if
from jrto.kernels._types import Flag, Scalar

from ._advice import Reason, stands_by
from ._combiner import CorrectedModel
from ._decision import NEGLIGIBLE_SAVING, Move, Policy, keeps_present_input, needs_design
from ._grid import Grid
from ._indicators import Geometry
from ._opening import opening_experiment
from ._risk import NO_RISK, TRIAL_THRESHOLD
from ._rounding import is_feasible
from ._route import Route, risk_limited
from ._rules import Rules, contains, with_warnings
from ._selector import Selection
from ._types import ReasonCode


def amended_move(move: Move, route: Route, rules: Rules, policy: Policy) -> Move:
    """To stay is a choice only where the rules allow it."""
    if route.ranking is None:
        may_stay = contains(rules.reach, rules.present) & ~rules.is_displaced
        return move._replace(is_negligible=move.is_negligible & may_stay)
    goal = route.goal.minimum.x
    stay_rank, goal_rank = jax.vmap(route.ranking.rank)(jnp.stack([route.stay, goal]))
    saving = stay_rank[-1] - goal_rank[-1]
    is_as_good = is_feasible(stay_rank) & (saving <= NEGLIGIBLE_SAVING * policy.acceptable_loss)
    return move._replace(is_negligible=is_as_good | jnp.all(route.stay == goal))


def loss_to_rounding(grid: Grid, geometry: Geometry, box: Box) -> Scalar:
    """What half a step costs, in the input where it costs least.

    The grid cannot use knowledge of the optimum that is much finer than this.
    """
    half_steps = grid.resolution / box.scale / 2
    curvatures = jnp.diagonal(geometry.hessian)
    losses = jnp.abs(geometry.cost_gradient) * half_steps + curvatures * half_steps**2 / 2
    return jnp.where(box.lower < box.upper, losses, jnp.inf).min()


def without_trial(selection: Selection, model: CorrectedModel, rules: Rules) -> Selection:
    """For the designer: no validation is worth a trip."""
    if rules.risk is None:
        return selection
    careful = risk_limited(model, rules.risk, jnp.full_like(rules.risk.price, NO_RISK))
    return selection._replace(program=dataclasses.replace(selection.program, model=careful))


def ruled(
    reason: ReasonCode,
    experiment: Inputs,
    *,
    move: Move,
    route: Route,
    rules: Rules,
    model: CorrectedModel,
    policy: Policy,
    noise: Outputs,
) -> tuple[ReasonCode, Inputs]:
    """The reason and the input to advise. `experiment` is the designer's, if it was asked."""
    stays = keeps_present_input(reason, move) & ~rules.is_displaced
    is_cut_short = ~stays & ~contains(rules.reach, route.goal.minimum.x)
    is_trial = jnp.array(False)
    if rules.risk is not None:
        is_trial = ~stays & (rules.risk(point(model.problem, route.step)) > TRIAL_THRESHOLD)

    # A grid point or the edge of a trip is called the best only once it has been measured.
    is_far = jnp.any(jnp.abs(route.step - route.stay) > policy.small_step)
    is_untried = ~stays & (route.is_beside_trip | (is_far & (rules.grid is not None)))
    retreats = (reason == Reason.RETREAT) | (reason == Reason.BROKEN_LIMIT)
    arrives = (reason == Reason.OPTIMAL) | (reason == Reason.UNVALIDATED)
    improves = arrives | (reason == Reason.BETTER)
    reason = first_status(
        (is_cut_short & retreats & ~route.step_is_safe, Reason.SHORT_RETREAT),
        (is_trial & (improves | needs_design(reason)), Reason.TRIAL),
        (is_cut_short & improves, Reason.ON_THE_WAY),
        (is_cut_short & stands_by(reason), Reason.TOWARD_FEASIBILITY),
        (is_untried & arrives, Reason.BETTER),
        otherwise=reason,
    )
    u = jnp.where(needs_design(reason), experiment, jnp.where(stays, route.stay, route.step))

    is_optimal = reason == Reason.OPTIMAL
    opens = jnp.array(False)
    if (ranking := route.ranking) is not None:

        def look_further(_: tuple[Inputs, Flag]) -> tuple[Inputs, Flag]:
            return opening_experiment(u, ranking, rules, noise)

        site, opens = update_if(is_optimal, look_further, (u, opens))
        u = jnp.where(opens, site, u)
    reason = first_status(
        (opens, Reason.DOUBTFUL_GRID_POINT),
        (is_optimal & route.is_beside_trip, Reason.BESIDE_TRIP),
        (is_optimal & (rules.grid is not None), Reason.BEST_ON_GRID),
        otherwise=reason,
    )
    return with_warnings(reason, rules), u
