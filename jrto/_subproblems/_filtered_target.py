"""Finds the target: the minimiser of the subproblem, with limits on the filtered point.

The gain has a pole and a jump, so no solver sees it whole. The target is first sought without regard to
the filtered point. Only if that point then breaks a limit is it sought again, one smooth branch of the
gain at a time. There the filtered point's limits are divided by the gain, which removes the pole: bounds
become linear in the target, and a convex constraint stays convex.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jrto._problem._problem import predict
from jrto.kernels._linalg._small import all_of, any_of, precision, project
from jrto.kernels._solvers._sqp import Minimum, blank_minimum, differentiable, is_solved, sqp
from jrto.kernels._status import Status
from jrto.kernels._trees import choose, frozen

from ._convexify import Convexified
from ._gain import HIGH, INVERSE, Branch, GainLaw
from ._target import MAX_SOLVER_STEPS, Search, Target, free_minimum, is_feasible

_NEARLY_ACTIVE = 1e-4
# KMFCaA's first round can creep along a non-convex constraint for long, only to find it active.
_MAX_FIRST_ROUND_STEPS = 16


class _Filtered(eqx.Module):
    """The subproblem on one branch of the gain.

    Its own rows come last. Ahead of them stand the branch's two ends, then the bounds and the corrected
    constraints at the filtered point.
    """

    subproblem: Convexified
    lower: Array
    upper: Array
    law: GainLaw
    branch: Branch
    margins: Array

    def __call__(self, v: Array) -> Array:
        problem, u = self.subproblem.problem, self.subproblem.anchor
        move, n_constraints = v - u, len(problem.names.constraints)
        weight, sigma = self.branch.inverse_gain(move), self.law.sigma(move)

        def row(
            limit: Array, sign: int, value: Array, origin: Array | int, factor: Array | int
        ) -> Array:
            gap = jnp.where(jnp.isinf(limit), 0, limit - origin)
            return jnp.atleast_1d(jnp.where(jnp.isinf(limit), -1, sign * (value - gap * factor)))

        rows = [row(self.branch.least, -1, sigma, 0, 1), row(self.branch.most, 1, sigma, 0, 1)]
        rows += [row(self.lower, -1, move, u, weight), row(self.upper, 1, move, u, weight)]
        if n_constraints:
            filtered = u + move / weight
            filtered += lax.stop_gradient(project(filtered, self.lower, self.upper) - filtered)
            predicted, at_filtered = jax.vmap(lambda w: predict(problem, w))(
                jnp.stack([v, filtered])
            )
            rows.append(weight * (at_filtered[1 : 1 + n_constraints] - self.margins))
        else:
            predicted = predict(problem, v)
        own = self.subproblem.reshape(v, predicted)
        return jnp.concatenate([own[:1], *rows, own[1:]])


def _margins(free: Minimum, n_constraints: int) -> Array:
    """How far the filtered point may pass each constraint.

    Near convergence a constraint at the target and at the filtered point are one row twice, apart from
    rounding. This hair's breadth keeps the solver from seeking their intersection.
    """
    return precision(free.x, 0.65) * free.sizes[1 : 1 + n_constraints]


class _Branching(NamedTuple):
    minimum: Minimum
    branch: Array
    came_from: Array
    unfinished: Array


def _filtered_minimum(
    subproblem: Convexified, search: Search, free: Minimum, local: Array
) -> tuple[Minimum, Array]:
    """The minimum whose filtered point obeys the limits, and the branch of the gain that it lies on.

    If `local`, the free minimum may have leapt over a forbidden region, so the search starts afresh.
    """
    box, law, problem, u = search.box, search.law, subproblem.problem, subproblem.anchor
    n_constraints, n_own = len(problem.names.constraints), subproblem.linearised.size
    n_added = 2 + 2 * u.size + n_constraints
    margins = _margins(free, n_constraints)
    # Where not all can hold, the bounds come first and the filtered point's constraints last.
    priorities = np.repeat([1e2, 1e3, 1e-1, 1e1], [2, 2 * u.size, n_constraints, n_own]).astype(
        u.dtype
    )

    move = free.x - u
    branch = law.branch_index(move)
    gain = 1 / law.branch(branch).inverse_gain(move)
    filtered = u + gain * move
    inside = project(filtered, box.lower, box.upper)
    allowed = all_of(jnp.abs(filtered - inside) <= precision(u, 0.85) * box.scale)
    allowed &= (branch == HIGH) | (gain <= law.max_gain)
    excess = predict(problem, inside)[1 : 1 + n_constraints] - margins if n_constraints else margins
    allowed &= all_of(excess <= 0)
    afresh = local & (branch != HIGH)
    padded = free._replace(
        values=jnp.concatenate(
            [free.values[:1], jnp.pad(excess / gain, (2 + 2 * u.size, 0)), free.values[1:]]
        ),
        multipliers=jnp.pad(free.multipliers, (n_added, 0)),
        active=jnp.pad(free.active, (n_added, 0)),
        violated=jnp.pad(free.violated, (n_added, 0)),
        sizes=jnp.concatenate([free.sizes[:1], jnp.ones(n_added, u.dtype), free.sizes[1:]]),
    )

    def solve_branch(old: _Branching) -> _Branching:
        found = sqp(
            _Filtered(subproblem, box.lower, box.upper, law, law.branch(old.branch), margins),
            project(u, box.lower, box.upper),
            box,
            padded.multipliers[: n_added + n_own],
            n_equalities=len(problem.names.equalities),
            priorities=jnp.asarray(priorities),
            max_steps=search.max_steps,
            wanted=old.unfinished,
        )
        # Follow the solution into the next branch, but never back, and never toward the pole.
        presses = found.multipliers[:2] > 0
        joined = (old.branch != INVERSE) | (law.edge * law.max_gain >= 1)
        neighbour = old.branch + jnp.where(presses[1], 1, jnp.where(presses[0] & joined, -1, 0))
        onward = (neighbour != old.branch) & (neighbour != old.came_from)
        return _Branching(found, jnp.where(onward, neighbour, old.branch), old.branch, onward)

    start = _Branching(
        padded,
        branch,
        branch,
        (afresh | ~allowed) & search.wanted & (free.status == Status.CONVERGED),
    )
    end = lax.while_loop(lambda branching: branching.unfinished, solve_branch, start)
    return end.minimum, end.branch


class _Round(NamedTuple):
    free: Minimum
    minimum: Minimum
    branch: Array
    linearised: Array
    unfinished: Array


def filtered_target(
    subproblem: Convexified, search: Search, nonconvex: Array, *, lazily: bool
) -> Target:
    """The target of KMFCA, which linearises the `nonconvex` constraints.

    `lazily` gives that of KMFCaA: it first linearises none, and then those that turn out to matter.
    """
    fixed, setting = frozen((subproblem, search))
    u, count = fixed.anchor, nonconvex.size

    def solve(linearised: Array, wanted: Array) -> tuple[Minimum, Minimum, Array]:
        current = fixed.linearising(linearised)
        exploring = any_of(nonconvex) & ~any_of(linearised)
        attempt = setting._replace(
            wanted=wanted, max_steps=jnp.where(exploring, _MAX_FIRST_ROUND_STEPS, MAX_SOLVER_STEPS)
        )
        free = free_minimum(current, attempt)
        # Once the free target has met a non-convex constraint, the second round is certain.
        met = exploring & any_of(nonconvex & (free.multipliers[:count] > 0))
        return free, *_filtered_minimum(
            current, attempt._replace(wanted=wanted & ~met), free, exploring
        )

    def next_round(old: _Round) -> _Round:
        free, minimum, branch = solve(old.linearised, old.unfinished)
        at_filtered, at_target = minimum.values[3 + 2 * u.size :][: 2 * count].reshape(2, count)
        highest = jnp.maximum(at_filtered * setting.law.gain(branch, minimum.x - u), at_target)
        # A constraint that defeats the solver matters too.
        matter = nonconvex & (
            (highest >= -_NEARLY_ACTIVE * free.sizes[1 : 1 + count]) | ~is_solved(minimum.status)
        )
        again = any_of(matter) & ~any_of(old.linearised)
        return _Round(free, minimum, branch, choose(again, matter, old.linearised), again)

    if lazily and count:
        m = search.multipliers.size
        start = _Round(
            blank_minimum(u, m),
            blank_minimum(u, m + 2 + 2 * u.size + count),
            jnp.asarray(INVERSE),
            jnp.zeros(count, bool),
            search.wanted,
        )
        free, minimum, branch, linearised, _ = lax.while_loop(
            lambda round: round.unfinished, next_round, start
        )
    else:
        (free, minimum, branch), linearised = solve(nonconvex, search.wanted), nonconvex

    box, law = search.box, search.law
    program = _Filtered(
        subproblem.linearising(linearised),
        box.lower,
        box.upper,
        law,
        law.branch(branch),
        _margins(free, count),
    )
    n_equalities = len(subproblem.problem.names.equalities)
    v = differentiable(program, box, minimum, n_equalities).x
    return Target(
        v,
        law.gain(branch, v - subproblem.anchor),
        minimum.status,
        is_feasible(minimum, n_equalities),
        free,
    )
