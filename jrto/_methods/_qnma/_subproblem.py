"""QNMA's subproblem: the corrected problem with added curvature, within the trust region.

A solver can fail on the model, as at a kink of a table. It then tries again on the model's
expansion at the base, which is smooth, and has the same values and gradients there.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from jrto._loop._step import StepContext
from jrto._problem._problem import Problem, predict
from jrto._problem._types import Criteria, CriteriaHessians, Inputs, Multipliers
from jrto._subproblems._convexify import Expansion, quadratic_terms
from jrto._subproblems._target import is_feasible
from jrto.kernels._linalg._small import any_of, matvec
from jrto.kernels._solvers._box import Box
from jrto.kernels._solvers._sqp import Minimum, blank_minimum, differentiable, is_solved, sqp
from jrto.kernels._status import Status
from jrto.kernels._trees import frozen
from jrto.kernels._types import Count, Flag, Scalar, StatusCode

from ._curvature import Curvature
from ._noise import Margins
from ._trust_region import trust_region


class Solution(NamedTuple):
    """The subproblem's minimum."""

    u: Inputs
    expected: Criteria  # What the plant should do there: the values without the safeguards.
    multipliers: Multipliers  # Of the limits and the true bounds, not of the region's edges.
    status: StatusCode
    infeasible: Flag  # Whether the limits cannot be met, and a larger region would not help.
    meets_limits: Flag  # Whether `u` does, even if the solver did not finish.


class _Program(eqx.Module):
    """The subproblem's cost and limits, as a function of the inputs."""

    corrected: Problem
    base: Inputs
    scale: Inputs
    expansion: Expansion
    added: CriteriaHessians
    margins: Margins | None
    is_quadratic: Flag  # Whether the expansion stands in for the corrected problem.

    def __call__(self, v: Inputs) -> Criteria:
        move = (v - self.base) / self.scale
        predicted = predict(self.corrected, jnp.where(self.is_quadratic, self.base, v))
        slopes = jnp.where(self.is_quadratic, self.expansion.jacobian, 0)
        hessians = self.added + jnp.where(self.is_quadratic, self.expansion.hessians, 0)
        values = predicted + matvec(slopes, move) + quadratic_terms(hessians, move)
        return values if self.margins is None else values + self.margins.after(move)


def solve_subproblem(
    context: StepContext,
    corrected: Problem,
    expansion: Expansion,
    curvature: Curvature,
    *,
    safeguards: CriteriaHessians,
    margins: Margins | None,
    radius: Scalar,
) -> Solution:
    """The minimum within `radius` of the base, with the curvature and the safeguards added."""
    u, box = context.u, context.box
    n_limits = expansion.values.size - 1
    n_equalities = len(corrected.names.equalities)

    program = _Program(
        corrected=corrected,
        base=u,
        scale=box.scale,
        expansion=expansion,
        added=curvature.modifiers + safeguards,
        margins=margins,
        is_quadratic=jnp.array(False),
    )
    region = trust_region(box, u, radius)._replace(scale=box.scale * curvature.units)
    found, is_quadratic = _solve_or_retry(context, frozen(program), frozen(region))
    program = dataclasses.replace(program, is_quadratic=is_quadratic)
    found = differentiable(program, region, found, n_equalities)

    # The region's edges are no limits of the plant, so they must not help to make it look optimal.
    is_on_region_edge = found.active[n_limits:] & (found.x > box.lower) & (found.x < box.upper)
    is_edge_multiplier = jnp.pad(is_on_region_edge, (n_limits, 0))
    move = frozen((found.x - u) / box.scale)
    is_infeasible = (found.status == Status.INFEASIBLE) & ~any_of(is_on_region_edge)
    if margins is not None:
        # Limits that only lack room for their margins can still be met.
        found = found._replace(values=found.values - frozen(margins).after(move))
        is_infeasible &= ~is_feasible(found, n_equalities)
    return Solution(
        u=found.x,
        expected=found.values - quadratic_terms(frozen(safeguards), move),
        multipliers=jnp.where(is_edge_multiplier, 0, found.multipliers),
        status=found.status,
        infeasible=is_infeasible,
        meets_limits=is_feasible(found, n_equalities),
    )


def _solve_or_retry(context: StepContext, program: _Program, region: Box) -> tuple[Minimum, Flag]:
    """The minimum, and whether it is the expansion's. With a loop, the solver is traced once."""
    multipliers = context.state._multipliers

    def needs_attempt(state: tuple[Count, Minimum]) -> Flag:
        attempts, found = state
        has_failed = context.wanted & ~is_solved(found.status)
        return (attempts == 0) | ((attempts == 1) & has_failed)

    def attempt(state: tuple[Count, Minimum]) -> tuple[Count, Minimum]:
        attempts, _ = state
        found = sqp(
            dataclasses.replace(program, is_quadratic=attempts > 0),
            program.base,
            region,
            multipliers,
            n_equalities=len(context.problem.names.equalities),
            wanted=context.wanted,
        )
        return attempts + 1, found

    blank = blank_minimum(program.base, multipliers.size)
    attempts, found = lax.while_loop(needs_attempt, attempt, (jnp.int32(0), blank))
    return found, attempts > 1
