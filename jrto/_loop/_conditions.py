"""The plant's optimality conditions at the applied input.

With the plant's cost f and limits g, and the method's multipliers λ for the limits and ν for the
bounds, the conditions of Karush, Kuhn and Tucker are

    stationarity      ∇f + Σ λᵢ∇gᵢ + ν = 0
    feasibility       gᵢ ≤ 0 for a constraint, and gᵢ = 0 for an equality
    complementarity   only a limit or bound that is reached has a multiplier

`_optimality.py` checks them to a tolerance, and `_noisy_optimality.py` to within the noise.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jrto._measuring._measurement import Measurement, criteria_errors
from jrto._problem._problem import Problem
from jrto._problem._types import Criteria, CriteriaJacobian, Inputs, Multipliers
from jrto.kernels._linalg._small import vecmat
from jrto.kernels._types import Scalar

_DEVIATIONS = 4  # A measurement is taken to err by no more than so many standard deviations.


class Candidate(NamedTuple):
    """The applied input, with what was measured there and what the method made of it."""

    u: Inputs
    values: Criteria  # The plant's.
    gradients: CriteriaJacobian  # Likewise, in the inputs' own units.
    multipliers: Multipliers
    target: Inputs
    residual: Scalar  # How far the method wants to move, as a share of `tolerance_scale`.
    tolerance_scale: Inputs
    ranges: Inputs  # The furthest that an input might want to go. It is no less than that scale.

    @property
    def weights(self) -> Criteria:
        """Of each criterion in the Lagrangian: 1 for the cost, then λ."""
        return jnp.append(1, self.multipliers[: self.values.size - 1])

    @property
    def bound_multipliers(self) -> Inputs:
        return self.multipliers[self.values.size - 1 :]

    @property
    def lagrangian_gradient(self) -> Inputs:
        """∇f + Σ λᵢ∇gᵢ, without the bounds."""
        return vecmat(self.weights, self.gradients)


class LagrangianErrors(NamedTuple):
    """The most by which the Lagrangian may have been mismeasured."""

    lagrangian: Scalar
    lagrangian_gradient: Inputs


def largest_errors(
    problem: Problem, measured: Measurement, candidate: Candidate
) -> LagrangianErrors:
    if measured.errors is None:
        zeros = jnp.zeros_like(candidate.u)
        return LagrangianErrors(lagrangian=zeros[0], lagrangian_gradient=zeros)
    values, gradients = criteria_errors(problem, candidate.u, measured, candidate.weights[None])
    return LagrangianErrors(
        lagrangian=_DEVIATIONS * values[0], lagrangian_gradient=_DEVIATIONS * gradients[0]
    )


class Visit(NamedTuple):
    """What the measurement at the last input adds to the check of this one."""

    u: Inputs
    values: Criteria
    gradients: CriteriaJacobian
    gradient_sizes: Inputs  # See `_stationarity.py`.


def no_visit(u: Inputs, n_limits: int) -> Visit:
    """Stands in before the first measurement, which is at `u` and so makes a move of zero."""
    values = jnp.zeros(1 + n_limits, u.dtype)
    return Visit(
        u=u,
        values=values,
        gradients=jnp.zeros((values.size, u.size), u.dtype),
        gradient_sizes=jnp.zeros_like(u),
    )


def visit_of(candidate: Candidate, gradient_sizes: Inputs) -> Visit:
    return Visit(
        u=candidate.u,
        values=candidate.values,
        gradients=candidate.gradients,
        gradient_sizes=gradient_sizes,
    )
