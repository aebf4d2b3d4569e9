"""Finds the target: the minimiser of the subproblem, with or without limits on the filtered point.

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

from ._convexify import Convexified
from ._gain import HIGH, INVERSE, Branch, GainLaw
from ._problem import predict
from .kernels._small import all_of, any_of, precision, project
from .kernels._sqp import Box, Minimum, differentiable, sqp
from .kernels._status import Status
from .kernels._trees import choose, frozen

_NEARLY_ACTIVE = 1e-4


class Target(NamedTuple):
    """A subproblem's solution. `free` is the minimum without limits on the filtered point."""

    v: Array
    gain: Array
    status: Array
    free: Minimum


def plain_target(subproblem: Convexified, box: Box, law: GainLaw, multipliers: Array) -> Target:
    free = _free_minimum(subproblem, box, multipliers)
    v = differentiable(subproblem, box, free).x
    move = v - subproblem.anchor
    return Target(v, law.gain(law.branch_index(move), move), free.status, free)


def _free_minimum(subproblem: Convexified, box: Box, multipliers: Array) -> Minimum:
    start = project(subproblem.anchor, box.lower, box.upper)
    return sqp(subproblem, start, box, multipliers, n_equalities=len(subproblem.problem.names.equalities))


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

    def __call__(self, v: Array) -> Array:
        problem, u = self.subproblem.problem, self.subproblem.anchor
        move, n_constraints = v - u, len(problem.names.constraints)
        weight, sigma = self.branch.inverse_gain(move), self.law.sigma(move)

        def row(limit: Array, sign: int, value: Array, origin: Array | int, factor: Array | int) -> Array:
            gap = jnp.where(jnp.isinf(limit), 0, limit - origin)
            return jnp.atleast_1d(jnp.where(jnp.isinf(limit), -1, sign * (value - gap * factor)))

        rows = [row(self.branch.least, -1, sigma, 0, 1), row(self.branch.most, 1, sigma, 0, 1)]
        rows += [row(self.lower, -1, move, u, weight), row(self.upper, 1, move, u, weight)]
        if n_constraints:
            filtered = u + move / weight
            filtered += lax.stop_gradient(project(filtered, self.lower, self.upper) - filtered)
            predicted, at_filtered = jax.vmap(lambda w: predict(problem, w))(jnp.stack([v, filtered]))
            rows.append(weight * at_filtered[1 : 1 + n_constraints])
        else:
            predicted = predict(problem, v)
        own = self.subproblem.reshape(v, predicted)
        return jnp.concatenate([own[:1], *rows, own[1:]])


class _Search(NamedTuple):
    minimum: Minimum
    branch: Array
    came_from: Array
    unfinished: Array


def _filtered_minimum(
    subproblem: Convexified, box: Box, law: GainLaw, free: Minimum
) -> tuple[Minimum, Array]:
    """The minimum whose filtered point obeys the limits, and the branch of the gain that it lies on."""
    problem, u = subproblem.problem, subproblem.anchor
    n_constraints, n_own = len(problem.names.constraints), subproblem.linearised.size
    n_added = 2 + 2 * u.size + n_constraints
    # Where not all can hold, the bounds come first and the filtered point's constraints last.
    priorities = np.repeat([1e2, 1e3, 1e-1, 1e1], [2, 2 * u.size, n_constraints, n_own]).astype(u.dtype)
    padded = free._replace(
        multipliers=jnp.pad(free.multipliers, (n_added, 0)),
        active=jnp.pad(free.active, (n_added, 0)),
        violated=jnp.pad(free.violated, (n_added, 0)),
        sizes=jnp.concatenate([free.sizes[:1], jnp.ones(n_added, u.dtype), free.sizes[1:]]),
    )

    def solve_branch(search: _Search) -> _Search:
        found = sqp(
            _Filtered(subproblem, box.lower, box.upper, law, law.branch(search.branch)),
            project(u, box.lower, box.upper),
            box,
            padded.multipliers[: n_added + n_own],
            n_equalities=len(problem.names.equalities),
            priorities=jnp.asarray(priorities),
        )
        # Follow the solution into the next branch, but never back, and never toward the pole.
        presses = found.multipliers[:2] > 0
        joined = (search.branch != INVERSE) | (law.edge * law.max_gain >= 1)
        neighbour = search.branch + jnp.where(presses[1], 1, jnp.where(presses[0] & joined, -1, 0))
        onward = (neighbour != search.branch) & (neighbour != search.came_from)
        return _Search(found, jnp.where(onward, neighbour, search.branch), search.branch, onward)

    move = free.x - u
    branch = law.branch_index(move)
    gain = 1 / law.branch(branch).inverse_gain(move)
    filtered = u + gain * move
    inside = project(filtered, box.lower, box.upper)
    allowed = all_of(jnp.abs(filtered - inside) <= precision(u, 0.85) * box.scale)
    allowed &= (branch == HIGH) | (gain <= law.max_gain)
    if n_constraints:
        rows = slice(1, 1 + n_constraints)
        allowed &= all_of(predict(problem, inside)[rows] <= precision(u, 0.8) * free.sizes[rows])
    start = _Search(padded, branch, branch, ~allowed & (free.status == Status.CONVERGED))
    end = lax.while_loop(lambda search: search.unfinished, solve_branch, start)
    return end.minimum, end.branch


class _Round(NamedTuple):
    free: Minimum
    minimum: Minimum
    branch: Array
    linearised: Array
    unfinished: Array
    count: Array


def filtered_target(
    subproblem: Convexified, box: Box, law: GainLaw, multipliers: Array, nonconvex: Array, *, lazily: bool
) -> Target:
    """The target of KMFCA, which linearises the `nonconvex` constraints.

    `lazily` gives that of KMFCaA: it first linearises none, and then those that turn out to matter.
    """
    fixed, fixed_box, fixed_law, multipliers = frozen((subproblem, box, law, multipliers))
    u = fixed.anchor

    def solve(linearised: Array) -> tuple[Minimum, Minimum, Array]:
        current = fixed.linearising(linearised)
        free = _free_minimum(current, fixed_box, multipliers)
        return free, *_filtered_minimum(current, fixed_box, fixed_law, free)

    def next_round(old: _Round) -> _Round:
        free, minimum, branch = solve(old.linearised)
        move = minimum.x - u
        filtered = project(u + fixed_law.gain(branch, move) * move, fixed_box.lower, fixed_box.upper)
        rows = slice(1, 1 + nonconvex.size)
        values = jax.vmap(lambda w: predict(fixed.problem, w)[rows])(jnp.stack([minimum.x, filtered]))
        matter = nonconvex & any_of(values >= -_NEARLY_ACTIVE * free.sizes[None, rows], axis=0)
        again = (old.count == 0) & any_of(matter)
        return _Round(free, minimum, branch, choose(again, matter, old.linearised), again, old.count + 1)

    if lazily and nonconvex.size:
        none = jnp.zeros_like(nonconvex)
        start = _Round(
            *_blank_solution(u, multipliers.size, nonconvex.size), none, jnp.array(True), jnp.int32(0)
        )
        free, minimum, branch, linearised, *_ = lax.while_loop(
            lambda round: round.unfinished, next_round, start
        )
    else:
        (free, minimum, branch), linearised = solve(nonconvex), nonconvex

    program = _Filtered(subproblem.linearising(linearised), box.lower, box.upper, law, law.branch(branch))
    v = differentiable(program, box, minimum).x
    return Target(v, law.gain(branch, v - subproblem.anchor), minimum.status, free)


def _blank_solution(u: Array, n_own: int, n_constraints: int) -> tuple[Minimum, Minimum, Array]:
    def blank(m: int) -> Minimum:
        rows = jnp.zeros(m + u.size, u.dtype)
        return Minimum(u, rows, rows > 0, rows[:m] > 0, jnp.ones(m + 1, u.dtype), jnp.int32(0), jnp.int32(0))

    return blank(n_own), blank(2 + 2 * u.size + n_constraints + n_own), jnp.asarray(INVERSE)
