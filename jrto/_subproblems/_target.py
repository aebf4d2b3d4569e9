"""Finds the target: the minimiser of the subproblem."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jrto.kernels._linalg._small import all_of, precision, project
from jrto.kernels._solvers._box import Box
from jrto.kernels._solvers._sqp import Minimum, differentiable, sqp

from ._convexify import Convexified
from ._gain import GainLaw

MAX_SOLVER_STEPS = 300


class Search(NamedTuple):
    """The setting of a search for the target. Unless it is `wanted`, the solvers take no step."""

    box: Box
    law: GainLaw
    multipliers: Array
    wanted: Array
    max_steps: Array | int = MAX_SOLVER_STEPS


class Target(NamedTuple):
    """A subproblem's solution. `free` is the minimum without limits on the filtered point."""

    v: Array
    gain: Array
    status: Array
    feasible: Array
    free: Minimum


def plain_target(subproblem: Convexified, search: Search) -> Target:
    free = free_minimum(subproblem, search)
    n_equalities = len(subproblem.problem.names.equalities)
    v = differentiable(subproblem, search.box, free, n_equalities).x
    move = v - subproblem.anchor
    return Target(
        v,
        search.law.gain(search.law.branch_index(move), move),
        free.status,
        is_feasible(free, n_equalities),
        free,
    )


def is_feasible(end: Minimum, n_equalities: int) -> Array:
    """Whether a solve, finished or not, stopped at a point that meets its constraints."""
    rows = end.values[1:] / end.sizes[1:]
    equalities = rows[rows.size - n_equalities :]
    return all_of(jnp.concatenate([rows, -equalities]) <= precision(rows, 0.3))


def free_minimum(subproblem: Convexified, search: Search) -> Minimum:
    box, _, multipliers, wanted, max_steps = search
    start = project(subproblem.anchor, box.lower, box.upper)
    n_equalities = len(subproblem.problem.names.equalities)
    return sqp(
        subproblem,
        start,
        box,
        multipliers,
        n_equalities=n_equalities,
        max_steps=max_steps,
        wanted=wanted,
    )
