"""QNMA's subproblem: the corrected problem with added curvature, within the trust region."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp

from jrto._loop._step import StepContext
from jrto._problem._problem import Problem
from jrto._problem._types import Criteria, CriteriaHessians, Inputs, Multipliers
from jrto._subproblems._convexify import WithCurvature, quadratic_terms
from jrto._subproblems._target import is_feasible
from jrto.kernels._linalg._small import any_of
from jrto.kernels._solvers._sqp import differentiable, sqp
from jrto.kernels._status import Status
from jrto.kernels._trees import frozen
from jrto.kernels._types import Flag, Scalar, StatusCode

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

    curved: WithCurvature
    margins: Margins | None

    def __call__(self, v: Inputs) -> Criteria:
        values = self.curved(v)
        if self.margins is None:
            return values
        return values + self.margins.after((v - self.curved.anchor) / self.curved.scale)


def solve_subproblem(
    context: StepContext,
    corrected: Problem,
    *,
    modifiers: CriteriaHessians,
    safeguards: CriteriaHessians,
    margins: Margins | None,
    radius: Scalar,
) -> Solution:
    """The minimum within `radius` of the applied input, with both kinds of Hessian added."""
    u, box = context.u, context.box
    last_multipliers = context.state._multipliers
    n_limits = last_multipliers.size
    n_equalities = len(corrected.names.equalities)

    program = _Program(WithCurvature(corrected, u, box.scale, modifiers + safeguards), margins)
    region = trust_region(box, u, radius)
    found = sqp(
        program, u, region, last_multipliers, n_equalities=n_equalities, wanted=context.wanted
    )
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
