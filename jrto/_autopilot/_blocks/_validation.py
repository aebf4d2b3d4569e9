"""Whether to make an experiment for what it teaches, and which.

The indicators, or in a network the cross-check, call for one, and a designer places it. If even the
best would teach next to nothing, the decision is taken again as if nothing were in doubt.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jrto._problem._types import Inputs
from jrto.kernels._trees import update_if
from jrto.kernels._types import Flag, Scalar

from ._advice import Reason
from ._cross_check import CrossCheck, cross_check
from ._decision import Move, Policy, Progress, choose_reason, needs_design
from ._designer import Brief, design
from ._indicators import Indicators
from ._many_moves import Purpose, design_many
from ._route import Route
from ._ruling import loss_to_rounding
from ._types import ReasonCode

# Of the acceptable loss. Where experiments are restricted, one that removes less is not made.
_FUTILE = 0.03
_FUTILE_CHECK = 0.05  # Of the doubt that is to be removed.
# To move many units costs far more than is left to gain near the optimum. So within this many
# acceptable losses, an experiment must remove the given share of one.
_NEARLY_OPTIMAL = 3.0
_WORTH_MANY_MOVES = 0.5


class Validation(NamedTuple):
    reason: ReasonCode
    experiment: Inputs  # If the reason calls for one.
    is_short_of_aim: Flag  # Whether the loss may be more than acceptable, but not worth removing.


def validation(
    brief: Brief, route: Route, move: Move, progress: Progress, policy: Policy, lacks_output: Flag
) -> Validation:
    losses = brief.losses(brief.covariance)
    check = _cross_check(brief, progress, policy)
    needs_check = check is not None and check.is_needed
    reason = choose_reason(route.goal, move, losses, progress, policy, needs_check)

    # A cross-check also teaches the slopes, so it comes first once they are nearly known.
    is_nearly_optimal = losses.total_loss < _NEARLY_OPTIMAL * policy.acceptable_loss
    is_nearly_optimal &= ~move.is_held_back & policy.moves_many
    checks_instead = needs_design(reason) & is_nearly_optimal & needs_check
    reason = jnp.where(checks_instead, Reason.CROSS_CHECK, reason)
    is_check = reason == Reason.CROSS_CHECK

    def designer(_: tuple[Inputs, Scalar]) -> tuple[Inputs, Scalar]:
        if check is None:
            return design(brief)
        purpose = Purpose(policy.acceptable_loss, check, is_check, progress.experiments)
        return design_many(brief, purpose)

    experiment, removed = update_if(needs_design(reason), designer, (route.step, losses.total_loss))

    is_dear = is_nearly_optimal & (removed < _WORTH_MANY_MOVES * policy.acceptable_loss)
    is_futile = is_dear | _is_futile(removed, losses, brief, route, policy, lacks_output)
    is_dropped = needs_design(reason) & jnp.where(is_check, removed < _FUTILE_CHECK, is_futile)
    no_losses = jax.tree.map(jnp.zeros_like, losses)
    unhindered = move._replace(is_held_back=jnp.array(False))
    without_validation = choose_reason(route.goal, unhindered, no_losses, progress, policy)
    return Validation(
        reason=jnp.where(is_dropped, without_validation, reason),
        experiment=experiment,
        is_short_of_aim=is_dropped & jnp.where(is_check, checks_instead, is_dear),
    )


def _cross_check(brief: Brief, progress: Progress, policy: Policy) -> CrossCheck | None:
    if progress.past is None:
        return None
    kernels = brief.selection.program.model.processes.kernel
    scaled_u = brief.fallback / brief.box.scale
    return cross_check(progress.past, kernels, brief.geometry, scaled_u, policy.acceptable_loss)


def _is_futile(
    loss_removed: Scalar,
    losses: Indicators,
    brief: Brief,
    route: Route,
    policy: Policy,
    lacks_output: Flag,
) -> Flag:
    """Whether a missing output, a trip or the grid leaves an experiment nothing to gain."""
    is_restricted = lacks_output | route.is_beside_trip | (route.ranking is not None)
    least_share = jnp.where(lacks_output & policy.moves_many, _WORTH_MANY_MOVES, _FUTILE)
    is_futile = is_restricted & (loss_removed < least_share * policy.acceptable_loss)
    if route.ranking is None:
        return is_futile
    rounding = loss_to_rounding(route.ranking.grid, brief.geometry, brief.box)
    return is_futile | (losses.total_loss < 2 * (rounding - policy.acceptable_loss))
