"""Finds the target of KMFCA, whose filtered point obeys the limits too.

The plant receives the filtered point u + K·(v − u), and not the target v. That point can break a
limit which the target meets: if K is above 1, or if a constraint is not convex. KMFCA (Papasavvas's
thesis, chapter 3) therefore adds to the subproblem, with g the corrected constraints,

    lower ≤ u + K(v)·(v − u) ≤ upper    and    g(u + K(v)·(v − u)) ≤ 0.

The gain K(v) has a pole and a jump, so no solver sees it whole. The target is first sought without
regard to the filtered point, which gives the *free* minimum. Only if its filtered point breaks a
limit is it sought again, one smooth branch of the gain at a time. There the added limits are
divided by the gain, which removes the pole: bounds become linear in the target, and a convex
constraint stays convex.

KMFCA linearises every non-convex constraint. KMFCaA does all this in up to two *rounds*: first with
none linearised, and then with those that were nearly active at the target or the filtered point.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jrto._problem._problem import predict
from jrto._problem._types import Inputs
from jrto.kernels._linalg._small import all_of, any_of, project
from jrto.kernels._solvers._sqp import Minimum, blank_minimum, differentiable, is_solved, sqp
from jrto.kernels._status import Status
from jrto.kernels._tolerance import Tolerance
from jrto.kernels._trees import choose, frozen
from jrto.kernels._types import Flag, Mask, Scalar, Vector

from ._convexify import Convexified
from ._gain import HIGH, INVERSE, Branch, BranchIndex, GainLaw
from ._target import MAX_SOLVER_STEPS, Search, Target, free_minimum, is_feasible

# KMFCaA linearises a non-convex constraint that comes within this share of its size of zero.
_NEARLY_ACTIVE = 1e-4
# KMFCaA's first round can creep along a non-convex constraint for long, only to find it active.
_MAX_FIRST_ROUND_STEPS = 16
# A filtered point that passes a bound by this share of the range does so only by rounding.
_BOUND_ROUNDING = Tolerance(0.85)
# Near convergence a constraint at the target and at the filtered point are one row twice, apart
# from rounding. The filtered point may pass it by this share of its size, which keeps the solver
# from seeking the intersection of the two.
_CONSTRAINT_MARGIN = Tolerance(0.65)

_BRANCH_ENDS = 2  # The least σ of a branch, and the largest.
_AT_LEAST, _AT_MOST = -1, 1  # The sign of a row that bounds a value from below, or from above.


class _Rows(NamedTuple):
    """How many limits of each kind the filtered problem has, in their order."""

    branch_ends: int
    filtered_bounds: int
    filtered_constraints: int
    own_limits: int  # Those of the subproblem, at the target.

    @property
    def before_constraints(self) -> int:
        return self.branch_ends + self.filtered_bounds

    @property
    def added(self) -> int:
        return self.before_constraints + self.filtered_constraints


# The weight of a violation in each kind of row. Where not all can hold, the bounds come first and
# the filtered point's constraints last.
_PRIORITIES = {
    "branch_ends": 1e2,
    "filtered_bounds": 1e3,
    "filtered_constraints": 1e-1,
    "own_limits": 1e1,
}


def _rows_of(subproblem: Convexified) -> _Rows:
    return _Rows(
        branch_ends=_BRANCH_ENDS,
        filtered_bounds=2 * subproblem.anchor.size,
        filtered_constraints=len(subproblem.problem.names.constraints),
        own_limits=subproblem.linearised.size,
    )


class _Solution(NamedTuple):
    """What one round finds."""

    free: Minimum
    minimum: Minimum  # Of the filtered problem.
    branch: BranchIndex  # The branch of the gain that `minimum` lies on.
    linearised: Mask  # Which constraints were linearised.


def filtered_target(
    subproblem: Convexified, search: Search, nonconvex: Mask, *, lazily: bool
) -> Target:
    """The target of KMFCA, which linearises the `nonconvex` constraints.

    `lazily` gives that of KMFCaA: it first linearises none, and then those that turn out to matter.
    """
    frozen_subproblem, frozen_search = frozen((subproblem, search))
    if lazily and nonconvex.size:
        found = _solve_in_rounds(frozen_subproblem, frozen_search, nonconvex)
    else:
        found = _solve_round(frozen_subproblem, frozen_search, nonconvex, linearised=nonconvex)

    # The derivatives come from the problem that was solved last, built from the unfrozen arrays.
    box, law = search.box, search.law
    program = _FilteredProblem(
        subproblem=subproblem.linearising(found.linearised),
        lower=box.lower,
        upper=box.upper,
        law=law,
        branch=law.branch(found.branch),
        margins=_margins(found.free, nonconvex.size),
    )
    n_equalities = len(subproblem.problem.names.equalities)
    v = differentiable(program, box, found.minimum, n_equalities).x
    return Target(
        v=v,
        gain=law.gain(found.branch, v - subproblem.anchor),
        status=found.minimum.status,
        feasible=is_feasible(found.minimum, n_equalities),
        free=found.free,
    )


class _Rounds(NamedTuple):
    solution: _Solution  # While `unfinished`, its `linearised` is what the next round is to use.
    unfinished: Flag


def _solve_in_rounds(subproblem: Convexified, search: Search, nonconvex: Mask) -> _Solution:
    """KMFCaA's one or two rounds. They are a loop so that the solvers are compiled only once."""
    u, rows = subproblem.anchor, _rows_of(subproblem)

    def next_round(last: _Rounds) -> _Rounds:
        linearised = last.solution.linearised
        round_search = search._replace(wanted=last.unfinished)
        found = _solve_round(subproblem, round_search, nonconvex, linearised)
        # A constraint that defeats the solver matters too.
        nearly_active = _nearly_active(subproblem, search.law, found)
        matters = nonconvex & (nearly_active | ~is_solved(found.minimum.status))
        again = any_of(matters) & ~any_of(linearised)
        found = found._replace(linearised=choose(again, matters, linearised))
        return _Rounds(solution=found, unfinished=again)

    blank = _Solution(
        free=blank_minimum(u, rows.own_limits),
        minimum=blank_minimum(u, rows.added + rows.own_limits),
        branch=jnp.asarray(INVERSE),
        linearised=jnp.zeros(nonconvex.size, bool),
    )
    start = _Rounds(solution=blank, unfinished=search.wanted)
    return lax.while_loop(lambda rounds: rounds.unfinished, next_round, start).solution


def _nearly_active(subproblem: Convexified, law: GainLaw, found: _Solution) -> Mask:
    """Which constraints are nearly active, at the target or at the filtered point."""
    rows = _rows_of(subproblem)
    n_constraints = rows.filtered_constraints
    from_constraints_on = found.minimum.values[1 + rows.before_constraints :]
    at_both_points = from_constraints_on[: 2 * n_constraints]
    at_filtered_over_gain, at_target = at_both_points.reshape(2, n_constraints)
    gain = law.gain(found.branch, found.minimum.x - subproblem.anchor)
    highest = jnp.maximum(at_filtered_over_gain * gain, at_target)
    sizes = found.free.sizes[1 : 1 + n_constraints]
    return highest >= -_NEARLY_ACTIVE * sizes


def _solve_round(
    subproblem: Convexified, search: Search, nonconvex: Mask, linearised: Mask
) -> _Solution:
    """Finds the free minimum, and from it the filtered one, with these constraints `linearised`."""
    subproblem = subproblem.linearising(linearised)
    keeps_nonconvex = any_of(nonconvex) & ~any_of(linearised)  # Only in KMFCaA's first round.
    max_steps = jnp.where(keeps_nonconvex, _MAX_FIRST_ROUND_STEPS, MAX_SOLVER_STEPS)
    search = search._replace(max_steps=max_steps)
    free = free_minimum(subproblem, search)

    # Once the free target has met a non-convex constraint, the second round is certain.
    is_active = free.multipliers[: nonconvex.size] > 0
    second_round_is_certain = keeps_nonconvex & any_of(nonconvex & is_active)
    search = search._replace(wanted=search.wanted & ~second_round_is_certain)
    minimum, branch = _filtered_minimum(subproblem, search, free, keeps_nonconvex)
    return _Solution(free=free, minimum=minimum, branch=branch, linearised=linearised)


class _BranchSearch(NamedTuple):
    minimum: Minimum
    branch: BranchIndex  # While `unfinished`, the one to solve on next.
    came_from: BranchIndex
    unfinished: Flag


def _filtered_minimum(
    subproblem: Convexified, search: Search, free: Minimum, keeps_nonconvex: Flag
) -> tuple[Minimum, BranchIndex]:
    """The minimum whose filtered point obeys the limits, and its branch of the gain."""
    box, law = search.box, search.law
    rows = _rows_of(subproblem)
    priorities = np.repeat([_PRIORITIES[kind] for kind in rows._fields], rows)
    margins = _margins(free, rows.filtered_constraints)
    start = _start_from_free(subproblem, search, free, margins, keeps_nonconvex)

    def solve_branch(last: _BranchSearch) -> _BranchSearch:
        program = _FilteredProblem(
            subproblem=subproblem,
            lower=box.lower,
            upper=box.upper,
            law=law,
            branch=law.branch(last.branch),
            margins=margins,
        )
        minimum = sqp(
            program,
            project(subproblem.anchor, box.lower, box.upper),
            box,
            start.minimum.multipliers[: rows.added + rows.own_limits],
            n_equalities=len(subproblem.problem.names.equalities),
            priorities=jnp.asarray(priorities.astype(free.x.dtype)),
            max_steps=search.max_steps,
            wanted=last.unfinished,
        )
        return _next_branch(last, minimum, law)

    end = lax.while_loop(lambda state: state.unfinished, solve_branch, start)
    return end.minimum, end.branch


def _start_from_free(
    subproblem: Convexified, search: Search, free: Minimum, margins: Vector, keeps_nonconvex: Flag
) -> _BranchSearch:
    """The search at the free minimum. It is finished there if the filtered point is allowed."""
    box, law, u = search.box, search.law, subproblem.anchor
    move = free.x - u
    branch = law.branch_index(move)
    gain = 1 / law.branch(branch).inverse_gain(move)  # Without the cap, which is a limit here.
    filtered = u + gain * move

    inside = project(filtered, box.lower, box.upper)
    within_bounds = all_of(jnp.abs(filtered - inside) <= _BOUND_ROUNDING.of(u) * box.scale)
    within_cap = (branch == HIGH) | (gain <= law.max_gain)
    excess = _constraint_excess(subproblem, inside, margins)
    is_allowed = within_bounds & within_cap & all_of(excess <= 0)

    # With a non-convex constraint, the free minimum may have leapt over a forbidden region, so the
    # search starts afresh.
    may_have_leapt = keeps_nonconvex & (branch != HIGH)
    needs_search = may_have_leapt | ~is_allowed
    return _BranchSearch(
        minimum=_with_added_rows(free, _rows_of(subproblem), excess / gain),
        branch=branch,
        came_from=branch,
        unfinished=needs_search & search.wanted & (free.status == Status.CONVERGED),
    )


def _margins(free: Minimum, n_constraints: int) -> Vector:
    """How far the filtered point may pass each constraint."""
    return _CONSTRAINT_MARGIN.of(free.x) * free.sizes[1 : 1 + n_constraints]


def _constraint_excess(subproblem: Convexified, filtered: Inputs, margins: Vector) -> Vector:
    """By how much each corrected constraint passes its margin at the filtered point."""
    if not margins.size:
        return margins  # There is no constraint, so the model need not be evaluated.
    predicted = predict(subproblem.problem, filtered)
    return predicted[1 : 1 + margins.size] - margins


def _with_added_rows(free: Minimum, rows: _Rows, filtered_constraints: Vector) -> Minimum:
    """The free minimum as one of the filtered problem, in which no added row is active."""
    added_values = jnp.pad(filtered_constraints, (rows.before_constraints, 0))
    added_sizes = jnp.ones(rows.added, free.x.dtype)
    in_front = (rows.added, 0)
    return free._replace(
        values=_insert_after_cost(free.values, added_values),
        multipliers=jnp.pad(free.multipliers, in_front),
        active=jnp.pad(free.active, in_front),
        violated=jnp.pad(free.violated, in_front),
        sizes=_insert_after_cost(free.sizes, added_sizes),
    )


def _insert_after_cost(criteria: Vector, *added: Vector) -> Vector:
    return jnp.concatenate([criteria[:1], *added, criteria[1:]])


def _next_branch(last: _BranchSearch, minimum: Minimum, law: GainLaw) -> _BranchSearch:
    """Follows a minimum at a branch's end into the next, but never back or toward the pole."""
    at_end = minimum.multipliers[:_BRANCH_ENDS] > 0
    # Below the branch 1/σ, the pole or the cap on the gain may leave a gap.
    joins_previous = (last.branch != INVERSE) | (law.edge * law.max_gain >= 1)
    goes_up = at_end[1]
    goes_down = at_end[0] & joins_previous
    neighbour = last.branch + jnp.where(goes_up, 1, jnp.where(goes_down, -1, 0))
    moves_on = (neighbour != last.branch) & (neighbour != last.came_from)
    return _BranchSearch(
        minimum=minimum,
        branch=jnp.where(moves_on, neighbour, last.branch),
        came_from=last.branch,
        unfinished=moves_on,
    )


class _FilteredProblem(eqx.Module):
    """The subproblem on one branch of the gain. It gives the cost, then the limits of `_Rows`."""

    subproblem: Convexified
    lower: Inputs
    upper: Inputs
    law: GainLaw
    branch: Branch
    margins: Vector

    def __call__(self, v: Inputs) -> Vector:
        problem, u = self.subproblem.problem, self.subproblem.anchor
        n_constraints = len(problem.names.constraints)
        move = v - u
        inverse_gain = self.branch.inverse_gain(move)
        sigma = self.law.sigma(move)
        added = [
            _bound_rows(sigma, _AT_LEAST, self.branch.least),
            _bound_rows(sigma, _AT_MOST, self.branch.most),
            # Divided by K, lower ≤ u + K·move is (lower − u)/K ≤ move.
            _bound_rows(move, _AT_LEAST, self.lower, origin=u, factor=inverse_gain),
            _bound_rows(move, _AT_MOST, self.upper, origin=u, factor=inverse_gain),
        ]
        if n_constraints:
            filtered = self._within_bounds(u + move / inverse_gain)
            # In one batch, the model is traced once for both points.
            predict_each = jax.vmap(lambda w: predict(problem, w))
            at_target, at_filtered = predict_each(jnp.stack([v, filtered]))
            excess = at_filtered[1 : 1 + n_constraints] - self.margins
            added.append(inverse_gain * excess)
        else:
            at_target = predict(problem, v)
        own_criteria = self.subproblem.from_prediction(v, at_target)
        return _insert_after_cost(own_criteria, *added)

    def _within_bounds(self, filtered: Inputs) -> Inputs:
        """The model may be undefined beyond the bounds. The point keeps its whole derivative."""
        inside = project(filtered, self.lower, self.upper)
        return filtered + lax.stop_gradient(inside - filtered)


def _bound_rows(
    value: Array, sign: int, bound: Array, *, origin: Inputs | int = 0, factor: Scalar | int = 1
) -> Vector:
    """Rows that are at most zero if `value` is at least, or at most, (bound − origin)·factor.

    The row of an infinite bound is −1, and so always holds.
    """
    distance = jnp.where(jnp.isinf(bound), 0, bound - origin)
    violation = sign * (value - distance * factor)
    return jnp.atleast_1d(jnp.where(jnp.isinf(bound), -1, violation))
