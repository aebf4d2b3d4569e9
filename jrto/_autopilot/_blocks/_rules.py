"""What restricts the next advice, beside the problem's bounds and limits.

`max_move` leaves a box around the inputs last applied, the *reach*. `resolution` leaves a *grid*.
Trips leave the inputs whose *risk* is low. Whatever does not apply is None, and is not compiled.

A plant that has tripped is restarted where it last ran, so the reach counts from there. Where it
can, it also keeps within `max_move` of the inputs that tripped.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jrto._problem._types import Disturbances, Inputs, Point
from jrto.kernels._linalg._small import divide, project
from jrto.kernels._solvers._box import Box
from jrto.kernels._status import first_status
from jrto.kernels._types import Flag

from ._advice import Reason
from ._grid import Grid
from ._risk import TripRisk, escapes, safest, trip_risk
from ._trips import Trips
from ._types import ReasonCode

_LIKELY = 0.5  # A plant is not restarted where it would trip with this probability.
_OVERSHOOT = 1e-4  # Of `max_move`. A move may be longer by this share through rounding.


class Rules(NamedTuple):
    """The restrictions as they stand for one decision."""

    bounds: Box  # On a grid, its outermost points.
    reach: Box  # Likewise.
    is_beyond_reach: Flag  # Whether the bounds lie further than `max_move` from the plant.
    grid: Grid | None
    risk: TripRisk | None
    present: Inputs  # Where to search from: the inputs last measured, unless they would trip.
    is_displaced: Flag  # Whether they would.


def rules_for(
    box: Box,
    *,
    max_move: Inputs | None,
    resolution: Inputs | None,
    trips: Trips | None,
    applied: Inputs,
    measured: Inputs,
    disturbances: Disturbances,
    ranges: Point,
) -> Rules | None:
    """None if there are no restrictions.

    Args:
        box: The bounds.
        max_move: As the user gave it.
        resolution: Likewise.
        trips: None if the plant has never tripped.
        applied: The inputs at which the plant last ran, or NaN if nobody knows.
        measured: Those of the last experiment.
        disturbances: The present ones.
        ranges: Of the entries of `x`.
    """
    if max_move is None and resolution is None and trips is None:
        return None
    grid = None if resolution is None else Grid(resolution)
    bounds = box if grid is None else grid.within(box)
    present = inside(measured if grid is None else grid.as_set(measured), box)
    no = jnp.array(False)
    rules = Rules(bounds, bounds, no, grid, risk=None, present=present, is_displaced=no)
    if trips is not None:
        rules = _with_trips(rules, trips, disturbances, ranges)
    if max_move is None:
        return rules

    origins = applied[None]
    if trips is not None and rules.risk is not None:
        tripped = trips.last[: applied.size]
        would_trip = rules.risk.probability(jnp.append(applied, disturbances)) > _LIKELY
        has_no_restart = (would_trip | jnp.isnan(applied).any()) & ~jnp.isnan(tripped).any()
        restart = jnp.where(has_no_restart, tripped, applied)
        is_near = jnp.all(jnp.abs(tripped - restart) <= max_move * (1 + _OVERSHOOT))
        origins = jnp.stack([restart, jnp.where(is_near, tripped, restart)])
    return _with_reach(rules, origins.max(axis=0) - max_move, origins.min(axis=0) + max_move)


def _with_trips(rules: Rules, trips: Trips, disturbances: Disturbances, ranges: Point) -> Rules:
    candidates = escapes(rules.present, trips, ranges)
    if rules.grid is not None:
        candidates = rules.grid.nearest(candidates)
    candidates = jnp.clip(candidates, rules.bounds.lower[None], rules.bounds.upper[None])
    chosen = safest(candidates, disturbances, trip_risk(trips, ranges))
    is_displaced = jnp.any(chosen != candidates[0])
    present = jnp.where(is_displaced, chosen, rules.present)
    # The plant has to be run somewhere, so that point is taken to be free of risk.
    successes = trips.successes.adding(jnp.append(present, disturbances) / ranges)
    risk = trip_risk(trips._replace(successes=successes), ranges)
    return rules._replace(risk=risk, present=present, is_displaced=is_displaced)


def _with_reach(rules: Rules, lowest: Inputs, highest: Inputs) -> Rules:
    """The bounds come first: an input that lies too far outside goes to its bound."""
    bounds = rules.bounds
    lowest = jnp.where(jnp.isnan(lowest), bounds.lower, lowest)
    highest = jnp.where(jnp.isnan(highest), bounds.upper, highest)
    reach = bounds._replace(lower=inside(lowest, bounds), upper=inside(highest, bounds))
    if rules.grid is not None:
        reach = rules.grid.within(reach)
    shortfall = jnp.maximum(lowest - bounds.upper, bounds.lower - highest)
    is_beyond_reach = jnp.any(shortfall > _OVERSHOOT * (highest - lowest))
    return rules._replace(reach=reach, is_beyond_reach=is_beyond_reach)


def with_warnings(reason: ReasonCode, rules: Rules) -> ReasonCode:
    """The reason, unless there is something more important to say."""
    is_retreat = (reason == Reason.RETREAT) | (reason == Reason.SHORT_RETREAT)
    return first_status(
        (rules.is_beyond_reach, Reason.BACK_TO_BOUNDS),
        (rules.is_displaced & ~is_retreat, Reason.AWAY_FROM_TRIP),
        otherwise=reason,
    )


def toward(target: Inputs, origin: Inputs, reach: Box) -> Inputs:
    """The last input within reach on the straight way to the target."""
    origin = inside(origin, reach)
    wanted = target - origin
    allowed = inside(target, reach) - origin
    # An input that cannot move at all must not hold up the others.
    share = jnp.where(allowed == 0, 1, divide(allowed, wanted)).min()
    return jnp.where(contains(reach, target), target, inside(origin + share * wanted, reach))


def inside(u: Inputs, box: Box) -> Inputs:
    return project(u, box.lower, box.upper)


def contains(box: Box, u: Inputs) -> Flag:
    return jnp.all((u >= box.lower) & (u <= box.upper))
