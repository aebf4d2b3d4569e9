"""How the simple autopilot keeps the operators' rules, and keeps away from trips.

Its method knows of neither. On a grid, the method's next base is replaced by the best grid point
beside it. If that base might trip, the autopilot makes for the optimum of the corrected model among
the inputs that should not. A probe goes to whichever side is safer. A base beyond reach is
approached in steps, along a straight line.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jrto._problem._optimum import optimum_from
from jrto._problem._problem import Problem, point, predict, replaced
from jrto._problem._types import Criteria, Inputs
from jrto.kernels._linalg._small import max_norm
from jrto.kernels._solvers._box import Box
from jrto.kernels._status import first_status
from jrto.kernels._types import Flag, Scalar, Vector

from ._advice import Reason, stands_by
from ._grid import Grid, first_ranked, search
from ._risk import NO_RISK, TRIAL_RISKS, TRIAL_THRESHOLD, TripRisk, with_risk_limit
from ._rules import Rules, contains, inside, toward, with_warnings
from ._types import ReasonCode

_RISKY = 0.7  # No probe or grid point is advised with a higher risk.
_DETOUR_GAIN = 0.7  # The corrected model's curvature is not to be trusted for the whole way.
# Of `max_move`. After a shorter step toward the next base, the operators have chosen another base.
_LEAST_ADVANCE = 0.25


def is_step_toward(
    target: Inputs, old: Inputs, new: Inputs, max_move: Inputs, small_step: Inputs
) -> Flag:
    """Whether the plant has moved toward a target that was beyond reach, and is not there yet."""
    moves_before = max_norm((target - old) / max_move)
    moves_left = max_norm((target - new) / max_move)
    has_advanced = moves_left < moves_before - _LEAST_ADVANCE
    has_arrived = jnp.all(jnp.abs(target - new) <= small_step)
    return (moves_before > 1) & has_advanced & ~has_arrived


def violation(problem: Problem, values: Criteria) -> Scalar:
    """By how much these criteria miss the limits, in all."""
    limits = values[1:]
    is_inequality = jnp.arange(limits.size) < len(problem.names.constraints)
    return jnp.sum(jnp.where(is_inequality, jnp.maximum(limits, 0), jnp.abs(limits)))


def merit(problem: Problem, values: Criteria) -> Vector:
    """The rank of an input with these criteria."""
    return jnp.stack([violation(problem, values), values[0]])


def next_on_grid(
    corrected: Problem,
    grid: Grid,
    bounds: Box,
    *,
    reason: ReasonCode,
    base: Inputs,
    wanted: Inputs,
    last_base: Inputs,
    last_values: Criteria,
    small_step: Inputs,
) -> tuple[ReasonCode, Inputs, Flag]:
    """The reason, the next base, and whether that is the last one again, to stand by there.

    `wanted` and `reason` are the method's. `last_base` is NaN if there is none to go back to.
    """

    def rank(u: Inputs) -> Vector:
        return merit(corrected, predict(corrected, u))

    best = search(rank, wanted[None], grid, grid.around(wanted, bounds))
    tolerance = jnp.where(grid.is_stepped, 0, small_step)
    stays = jnp.all(jnp.abs(best - grid.as_set(base)) <= tolerance)

    # A model with the wrong curvature could go to and fro for ever, so the measurements decide.
    last_base = grid.as_set(last_base)
    last_rank = merit(corrected, last_values)
    was_better = first_ranked(jnp.stack([last_rank, rank(base)])) == 0
    was_on_grid = jnp.all(grid.nearest(last_base) == last_base)
    goes_back = was_on_grid & was_better & grid.is_adjacent(best, last_base)
    returns = jnp.all(best == last_base) & ~was_better

    has_failed = reason == Reason.NO_SOLUTION
    goes_back &= ~has_failed
    rests = stays | returns
    next_base = jnp.where(goes_back, last_base, jnp.where(rests, grid.as_set(base), best))
    next_base = jnp.where(has_failed, base, next_base)
    misses_limits = jnp.where(goes_back, last_rank[0], rank(base)[0]) > 0
    reason = first_status(
        (has_failed | (stands_by(reason) & rests & ~goes_back), reason),
        ((rests | goes_back) & misses_limits, Reason.INFEASIBLE),
        (rests | goes_back, Reason.BEST_ON_GRID),
        (stands_by(reason), Reason.BETTER),
        otherwise=reason,
    )
    return reason, next_base, goes_back


class Intent(NamedTuple):
    """What the autopilot would advise if there were no rules and no trips."""

    reason: ReasonCode
    u: Inputs
    next_base: Inputs  # The method's.
    is_corrected: Flag
    repeats_last_base: Flag  # Whether the present survey would only find what the last one did.


class Guide(NamedTuple):
    """Amends an `Intent`."""

    corrected: Problem
    expected: Callable[[Inputs], Criteria]  # With the last measurement, even in mid-survey.
    rules: Rules
    step: Inputs
    small_step: Inputs
    acceptable_loss: Scalar

    def amended(self, intent: Intent, applied: Inputs) -> tuple[ReasonCode, Inputs, Inputs]:
        """The reason, the advised input and the estimate of the optimum."""
        rules = self.rules
        reason, optimum = intent.reason, intent.next_base
        is_probe = reason == Reason.PROBE
        u = intent.u
        if rules.grid is not None:
            u = jnp.where(reason == Reason.EMERGENCY, u, rules.grid.as_set(u))
        if rules.grid is not None or rules.risk is not None:
            u = jnp.where(is_probe, self._probe(intent.u), u)

        if rules.risk is not None:
            way_round, is_worth_it = self._detour(optimum, rules.risk)
            is_barred = intent.is_corrected & (self._risk(optimum) > NO_RISK)
            is_barred &= ~stands_by(reason) & (reason != Reason.SURPRISE)
            optimum = jnp.where(is_barred, way_round, optimum)
            detours = is_barred & (~is_probe | (intent.repeats_last_base & ~is_worth_it))
            u = jnp.where(detours, way_round, u)
            holds = (detours & ~is_worth_it) | (self._risk(u) > _RISKY)
            u = jnp.where(holds | rules.is_displaced, rules.present, u)
            reason = first_status(
                (holds & (self._violation(u) > 0), Reason.INFEASIBLE),
                (holds, Reason.BESIDE_TRIP),
                (detours & (self._risk(u) > TRIAL_THRESHOLD), Reason.TRIAL),
                otherwise=reason,
            )

        is_cut_short = ~contains(rules.reach, inside(u, rules.bounds))
        is_urgent = (reason == Reason.EMERGENCY) | (reason == Reason.TOWARD_FEASIBILITY)
        reason = first_status(
            (is_cut_short & is_urgent, Reason.SHORT_EMERGENCY),
            (is_cut_short, Reason.ON_THE_WAY),
            otherwise=reason,
        )
        u = self._rounded(toward(inside(u, rules.bounds), applied, rules.reach))
        return with_warnings(reason, rules), u, optimum

    def _risk(self, u: Inputs) -> Scalar:
        risk = self.rules.risk
        return 0 * u[0] if risk is None else risk(point(self.corrected, u))

    def _violation(self, u: Inputs) -> Scalar:
        """A limit may be missed by as much as it changes over a small step."""
        slopes = jax.jacfwd(self.expected)(self.rules.present)
        tolerance = jnp.sum(jnp.abs(slopes[1:]) @ self.small_step)
        return jnp.maximum(violation(self.corrected, self.expected(u)) - tolerance, 0)

    def _probe(self, usual: Inputs) -> Inputs:
        """The usual probe, or that on the other side of the base if it is safer."""
        rules = self.rules
        is_probed = jnp.arange(usual.size) == jnp.argmax(jnp.abs(usual - rules.present) / self.step)
        move = jnp.where(is_probed, self.step, 0)
        probes = jnp.stack([rules.present + move, rules.present - move])
        if rules.grid is not None:
            probes = rules.grid.nearest(probes)

        def rank(u: Inputs) -> Vector:
            excess_risk = jnp.maximum(self._risk(u) - NO_RISK, 0)
            misses = 0 * excess_risk if rules.grid is None else self._violation(u)
            return jnp.stack([~contains(rules.bounds, u), excess_risk, misses])

        return probes[first_ranked(jax.vmap(rank)(probes))]

    def _rounded(self, u: Inputs) -> Inputs:
        """The nearest of the safest grid points that are next to `u` and within reach."""
        grid, reach = self.rules.grid, self.rules.reach
        if grid is None:
            return u

        def rank(v: Inputs) -> Vector:
            excess_risk = jnp.maximum(self._risk(v) - _RISKY, 0)
            distance = jnp.sum(((v - u) / reach.scale) ** 2)
            return jnp.stack([excess_risk, self._violation(v), distance])

        return search(rank, u[None], grid, grid.cell(u, reach))

    def _detour(self, wanted: Inputs, risk: TripRisk) -> tuple[Inputs, Flag]:
        """Where to go in place of the base that the method wants, and whether that is a move."""
        present, bounds, grid = self.rules.present, self.rules.bounds, self.rules.grid
        # The model is trusted as far as the method trusts it.
        radius = jnp.max(jnp.abs(wanted - present) / bounds.scale) * bounds.scale
        lower, upper = inside(present - radius, bounds), inside(present + radius, bounds)
        trusted = replaced(self.corrected, lower=lower, upper=upper)
        cost_slopes = jax.grad(lambda u: self.expected(u)[0])(present)
        least_saving = jnp.maximum(self.acceptable_loss, jnp.abs(cost_slopes) @ self.small_step)

        def rank(u: Inputs) -> Vector:
            its_risk = self._risk(u)
            price = least_saving * (risk.price * its_risk + jnp.any(u != present))
            excess_risk = jnp.maximum(its_risk - _RISKY, 0)
            return jnp.stack([excess_risk, self._violation(u), self.expected(u)[0] + price])

        def best_with(most_risk: Scalar) -> Inputs:
            best = optimum_from(with_risk_limit(trusted, risk, most_risk), present)
            u = present + _DETOUR_GAIN * (best.u - present)
            if grid is None:
                return u
            return search(rank, u[None], grid, grid.around(u, bounds))

        risks = jnp.array([NO_RISK, *TRIAL_RISKS], present.dtype)
        options = jnp.concatenate([present[None], lax.map(best_with, risks)])
        best = first_ranked(jax.vmap(rank)(options))
        return options[best], best > 0
