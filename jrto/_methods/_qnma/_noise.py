"""QNMA under measurement noise.

Near the optimum the measured gradient is mostly noise, and full steps would wander for ever. So
QNMA counts the steps in which that is so, and lets its gain fall as 1/count. The moves then
average the noisy gradients, as in stochastic approximation.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jrto._loop._step import StepContext
from jrto._measuring._measurement import criteria_errors
from jrto._problem._types import Criteria
from jrto._subproblems._convexify import Expansion
from jrto.kernels._linalg._small import dot, norm, vecmat
from jrto.kernels._types import Scalar

from ._subproblem import Solution

_NOISE_DEVIATIONS = 2  # A gradient within so many standard deviations of zero may be noise.
_FULL_STEPS_IN_NOISE = 2  # So many small gradients may be chance, and do not yet lower the gain.


class NoiseLevels(NamedTuple):
    """The standard deviations of the measured criteria."""

    values: Criteria
    gradients: Criteria  # The length of each gradient's, in scaled inputs.


def noise_levels(context: StepContext) -> NoiseLevels:
    """The outputs' noise, carried through to the cost and the limits."""
    u, box = context.u, context.box
    n_criteria = 1 + context.state._multipliers.size
    if context.measured.errors is None:
        zeros = jnp.zeros(n_criteria, u.dtype)
        return NoiseLevels(values=zeros, gradients=zeros)

    each_criterion = jnp.eye(n_criteria, dtype=u.dtype)
    values, gradients = criteria_errors(context.problem, u, context.measured, each_criterion)
    free_scale = jnp.where(box.lower < box.upper, box.scale, 0)
    return NoiseLevels(values=values, gradients=norm(gradients * free_scale[None, :]))


def count_steps_in_noise(
    count: Scalar,
    context: StepContext,
    expansion: Expansion,
    solution: Solution,
    noise: NoiseLevels,
) -> Scalar:
    """One more if the Lagrangian's gradient is lost in the noise, and otherwise half as many."""
    if context.measured.errors is None:
        return count
    n_limits = context.state._multipliers.size
    # The multipliers of limits that cannot be met are only penalties.
    limit_multipliers = jnp.where(solution.infeasible, 0, solution.multipliers[:n_limits])
    bound_multipliers = solution.multipliers[n_limits:]
    weights = jnp.append(1, limit_multipliers)
    gradient = vecmat(weights, expansion.jacobian) + bound_multipliers * context.box.scale
    gradient_noise = dot(jnp.abs(weights), noise.gradients)
    is_noise = norm(gradient) < _NOISE_DEVIATIONS * gradient_noise
    return jnp.where(is_noise, count + 1, count / 2)


def damping(steps_in_noise: Scalar) -> Scalar:
    """What the gain is divided by."""
    return jnp.maximum(steps_in_noise / _FULL_STEPS_IN_NOISE, 1)
