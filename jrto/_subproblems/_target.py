"""Finds the target: the minimiser of the subproblem within the bounds.

The solver works on frozen arrays, and `differentiable` then gives its solution the derivatives that
the optimality conditions imply. Here the gain plays no part in the search, and is read off
afterwards. In `_filtered_target.py` it does.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jrto._problem._types import Inputs, LimitMultipliers
from jrto.kernels._linalg._small import all_of, project
from jrto.kernels._solvers._box import Box
from jrto.kernels._solvers._sqp import Minimum, differentiable, sqp
from jrto.kernels._tolerance import Tolerance
from jrto.kernels._types import Count, Flag, Scalar, StatusCode

from ._convexify import Convexified
from ._gain import GainLaw

MAX_SOLVER_STEPS = 300  # Generous, as a subproblem need not be convex away from the applied input.
# A limit counts as met to within this share of its size. It is loose, for unfinished solves.
_FEASIBILITY_TOL = Tolerance(0.3)


class Search(NamedTuple):
    """The setting of a search for the target."""

    box: Box
    law: GainLaw
    multipliers: LimitMultipliers  # An estimate for the solver to start from.
    wanted: Flag  # If not, the solvers take no step, so that a batch need not wait for them.
    max_steps: Count | int = MAX_SOLVER_STEPS


class Target(NamedTuple):
    """A subproblem's solution."""

    v: Inputs
    gain: Scalar  # For the move to `v`.
    status: StatusCode  # Of the solver.
    feasible: Flag  # Whether `v` meets the limits, even if the solver did not finish.
    free: Minimum  # The minimum without limits on the filtered point.


def plain_target(subproblem: Convexified, search: Search) -> Target:
    """The target without regard to where the filtered point falls."""
    n_equalities = len(subproblem.problem.names.equalities)
    free = free_minimum(subproblem, search)
    v = differentiable(subproblem, search.box, free, n_equalities).x
    move = v - subproblem.anchor
    branch = search.law.branch_index(move)
    return Target(
        v=v,
        gain=search.law.gain(branch, move),
        status=free.status,
        feasible=is_feasible(free, n_equalities),
        free=free,
    )


def free_minimum(subproblem: Convexified, search: Search) -> Minimum:
    """Solves the subproblem from the applied input. The result has no derivatives yet."""
    box = search.box
    start = project(subproblem.anchor, box.lower, box.upper)
    return sqp(
        subproblem,
        start,
        box,
        search.multipliers,
        n_equalities=len(subproblem.problem.names.equalities),
        max_steps=search.max_steps,
        wanted=search.wanted,
    )


def is_feasible(end: Minimum, n_equalities: int) -> Flag:
    """Whether a solve, finished or not, stopped at a point that meets its limits."""
    limits = end.values[1:] / end.sizes[1:]
    equalities = limits[limits.size - n_equalities :]
    violations = jnp.concatenate([limits, -equalities])
    return all_of(violations <= _FEASIBILITY_TOL.of(limits))
