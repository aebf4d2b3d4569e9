"""The selector under the operators' rules: the optimum, the goal, and the next step toward it.

Cutting a move short along a straight line could leave the safe inputs, which need not be convex.
So the selector solves its program twice, within the bounds and then within reach. After a trip it
does both with and without the risk of a trial, and takes the trial if the saving pays for it.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jrto._problem._problem import point
from jrto._problem._types import Inputs
from jrto.kernels._solvers._box import Box
from jrto.kernels._status import Status
from jrto.kernels._trees import choose, update_if
from jrto.kernels._types import Count, Flag, Scalar

from ._combiner import CorrectedModel
from ._decision import NEGLIGIBLE_SAVING, Policy
from ._grid import first_ranked
from ._risk import NO_RISK, TRIAL_RISKS, TripRisk, with_risk_limit
from ._rounding import Ranking, best_grid_point, is_feasible, is_safe, nearest_safe
from ._rules import Rules, contains, inside
from ._selector import Selection, select

_AT_EDGE = 1e-3  # Of the reach's width.


class Route(NamedTuple):
    """Where to go."""

    selection: Selection  # The optimum, as if there were no grid and no `max_move`.
    goal: Selection  # The same, with its minimum moved to the best grid point.
    step: Inputs  # The best input within reach.
    step_is_safe: Flag  # Whether the hard constraints hold there with their full margins.
    stay: Inputs  # The present input, as far as the rules allow it.
    is_beside_trip: Flag  # Whether the risk of a trip holds the goal back.
    ranking: Ranking | None = None  # Only on a grid.


def direct_route(model: CorrectedModel, policy: Policy, present: Inputs, box: Box) -> Route:
    selection = select(model, policy.hard, present, box)
    no = jnp.array(False)
    return Route(selection, selection, selection.minimum.x, selection.is_safe, present, no)


def route_within(rules: Rules, model: CorrectedModel, policy: Policy, box: Box) -> Route:
    far, near, is_beside_trip = _selections(rules, model, policy, box)
    is_reached = contains(rules.reach, far.minimum.x)
    nearby = choose(is_reached, far, near)
    step = jnp.where(nearby.rests_on_one_reading, rules.present, nearby.minimum.x)
    route = Route(
        selection=far,
        goal=far,
        step=inside(step, rules.reach),
        step_is_safe=nearby.is_safe,
        stay=inside(rules.present, rules.reach),
        is_beside_trip=is_beside_trip,
    )
    if rules.grid is not None:
        n_equalities = len(model.problem.names.equalities)
        is_hard = jnp.pad(policy.hard, (1, n_equalities))
        sizes = far.minimum.sizes
        if rules.risk is not None:
            sizes = jnp.concatenate([sizes[: 1 + policy.hard.size], sizes[2 + policy.hard.size :]])
        ranking = Ranking(
            model, is_hard, sizes, rules.grid, rules.present, rules.risk, policy.acceptable_loss
        )
        return _on_grid(route, ranking, rules)
    # A minimum that the reach does not hold back is a local one, from which no step leads on.
    is_local = ~is_reached & near.is_safe & ~_is_at_edge(near.minimum.x, rules.reach, box)
    selection = choose(is_local, near._replace(box=box), far)
    return route._replace(selection=selection, goal=selection)


def risk_limited(model: CorrectedModel, risk: TripRisk, most: Scalar) -> CorrectedModel:
    return dataclasses.replace(model, problem=with_risk_limit(model.problem, risk, most))


def _selections(
    rules: Rules, model: CorrectedModel, policy: Policy, box: Box
) -> tuple[Selection, Selection, Flag]:
    """Within the bounds and within reach, and whether the risk of a trip holds them back."""
    risk = rules.risk
    hard = policy.hard if risk is None else jnp.append(policy.hard, True)

    def solve(task: tuple[Box, Scalar]) -> Selection:
        allowed, most_risk = task
        limited = model if risk is None else risk_limited(model, risk, most_risk)
        return select(limited, hard, inside(rules.present, allowed), allowed)

    risks = (NO_RISK,) if risk is None else (NO_RISK, *TRIAL_RISKS)
    boxes = (box,) if rules.reach is rules.bounds else (box, rules.reach)
    tasks = [(allowed, jnp.asarray(most, box.scale.dtype)) for allowed in boxes for most in risks]
    # A loop, so that the solver is compiled only once.
    solved = lax.map(solve, jax.tree.map(lambda *parts: jnp.stack(parts), *tasks))
    chosen, is_beside_trip = jnp.int32(0), jnp.array(False)
    if risk is not None:
        far = _rows(solved, slice(len(risks)))
        points = jax.vmap(lambda u: point(model.problem, u))(far.minimum.x)
        chances = jax.vmap(risk.probability)(points)
        savings = far.minimum.values[0, 0] - far.minimum.values[:, 0]
        gains = (1 - chances) * savings - chances * risk.price * policy.acceptable_loss
        gains = jnp.where(rules.is_displaced, -1, gains)
        gains = gains.at[0].set(NEGLIGIBLE_SAVING * policy.acceptable_loss)
        chosen = first_ranked(jnp.column_stack([~far.is_safe, jnp.where(far.is_safe, -gains, 0)]))
        is_beside_trip = risk(points[-1]) > NO_RISK
    first_near = len(tasks) - len(risks)
    return _rows(solved, chosen), _rows(solved, first_near + chosen), is_beside_trip


def _rows(selections: Selection, index: Count | slice) -> Selection:
    return jax.tree.map(lambda rows: rows[index], selections)


def _is_at_edge(u: Inputs, reach: Box, box: Box) -> Flag:
    """Whether `u` lies on a side of the reach that is not also a bound."""
    tolerance = _AT_EDGE * jnp.minimum(reach.upper - reach.lower, box.scale)
    is_lowest = (u <= reach.lower + tolerance) & (reach.lower > box.lower)
    is_highest = (u >= reach.upper - tolerance) & (reach.upper < box.upper)
    return jnp.any(is_lowest | is_highest)


def _on_grid(route: Route, ranking: Ranking, rules: Rules) -> Route:
    selection, present = route.selection, rules.present
    best = best_grid_point(selection, ranking, rules.bounds)

    def approach(task: tuple[Inputs, Box]) -> Inputs:
        target, allowed = task
        starts = jnp.stack([target, route.step, present])
        is_allowed = contains(allowed, target) & jnp.all(ranking.grid.nearest(target) == target)
        return update_if(~is_allowed, lambda u: nearest_safe(u, starts, ranking, allowed), target)

    tasks = (best, rules.reach), (present, ranking.grid.cell(present, rules.reach))
    step, stay = lax.map(approach, jax.tree.map(lambda *parts: jnp.stack(parts), *tasks))
    # A goal to which no safe step leads is out of the question.
    best = jnp.where(jnp.all(step == stay), stay, best)

    best_rank, step_rank = jax.vmap(ranking.rank)(jnp.stack([best, step]))
    status = jnp.where(is_feasible(best_rank), Status.CONVERGED, Status.INFEASIBLE)
    is_defined = jnp.isfinite(best_rank).all()
    status = jnp.where(is_defined, status, Status.NONFINITE).astype(jnp.int32)
    minimum = selection.minimum._replace(x=best, values=selection.program(best), status=status)
    goal = selection._replace(minimum=minimum, is_safe=is_feasible(best_rank))
    return route._replace(
        goal=goal, step=step, step_is_safe=is_safe(step_rank), stay=stay, ranking=ranking
    )
