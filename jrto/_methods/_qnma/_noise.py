"""QNMA under measurement noise.

Near the optimum the measured gradient is mostly noise, and full steps would wander for ever. So
QNMA counts the steps in which that is so, and lets its gain fall as 1/count. The moves then
average the noisy gradients, as in stochastic approximation.

A move aimed straight at a measured constraint would break it half of the time. With σ the standard
deviation of its value and σⱼ those of its gradient, its forecast after a scaled move d has the
standard deviation √(σ² + Σ σⱼ²dⱼ²). Twice that is added to the constraint, as its *margin*.
With finite differences, σⱼ includes their bias, by the model's curvature.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jrto._loop._step import StepContext
from jrto._problem._types import Criteria, CriteriaJacobian, Inputs, Multipliers
from jrto._subproblems._convexify import Expansion, opposed_pairs
from jrto.kernels._linalg._small import any_of, dot, norm, vecmat
from jrto.kernels._types import Flag, Scalar

from ._readings import Reading

_NOISE_DEVIATIONS = 2  # A gradient within so many standard deviations of zero may be noise.
_FULL_STEPS_IN_NOISE = 2  # So many small gradients may be chance, and do not yet lower the gain.
_MARGIN_DEVIATIONS = 2  # A forecast errs by more, to the unsafe side, once in 44 times.
# The margin of an exact value with a noisy gradient would be a cone. Its tip is rounded off over a
# move of this length, since the solver needs second derivatives.
_ROUNDED_TIP = 1e-3
# A forward probe of length h biases a slope by h/2 times its curvature, where `Errors` allows 2h.
_LIKELY_BIAS = 0.25


class Margins(NamedTuple):
    """How far the criteria are raised for their noise. Only those of constraints are not zero."""

    at_rest: Criteria
    per_move: CriteriaJacobian

    def after(self, move: Inputs) -> Criteria:
        parts = jnp.concatenate([self.at_rest[:, None], self.per_move * move[None, :]], axis=1)
        return norm(parts)


def noise_margins(
    context: StepContext, expansion: Expansion, base: Reading, caution: Scalar
) -> Margins | None:
    """The constraints' margins, or None if the measurements are exact."""
    if context.measured.errors is None:
        return None
    deviations = _MARGIN_DEVIATIONS * caution.astype(base.value_noise.dtype)
    at_rest = deviations * jnp.maximum(base.value_noise, _ROUNDED_TIP * norm(base.gradient_noise))

    curvatures = jnp.abs(jnp.diagonal(expansion.hessians, axis1=1, axis2=2))
    slope_errors = base.gradient_noise + _LIKELY_BIAS * context.measured.errors.bias * curvatures

    # A band that the margins of its two sides would close is as good as an equality.
    narrowed = expansion._replace(values=expansion.values + at_rest)
    is_constraint = jnp.arange(at_rest.size - 1) < len(context.problem.names.constraints)
    has_margin = jnp.append(False, is_constraint & ~any_of(opposed_pairs(narrowed)))
    return Margins(
        at_rest=jnp.where(has_margin, at_rest, 0),
        per_move=jnp.where(has_margin[:, None], deviations * slope_errors, 0),
    )


def count_steps_in_noise(
    count: Scalar,
    context: StepContext,
    expansion: Expansion,
    base: Reading,
    *,
    multipliers: Multipliers,
    infeasible: Flag,
) -> Scalar:
    """One more if the Lagrangian's gradient is lost in the noise, and otherwise half as many."""
    if context.measured.errors is None:
        return count
    n_limits = context.state._multipliers.size
    # The multipliers of limits that cannot be met are only penalties.
    limit_multipliers = jnp.where(infeasible, 0, multipliers[:n_limits])
    bound_multipliers = multipliers[n_limits:]
    weights = jnp.append(1, limit_multipliers)
    gradient = vecmat(weights, expansion.jacobian) + bound_multipliers * context.box.scale
    gradient_noise = dot(jnp.abs(weights), norm(base.gradient_noise))
    is_noise = norm(gradient) < _NOISE_DEVIATIONS * gradient_noise
    return jnp.where(is_noise, count + 1, count / 2)


def damping(steps_in_noise: Scalar) -> Scalar:
    """What the gain is divided by."""
    return jnp.maximum(steps_in_noise / _FULL_STEPS_IN_NOISE, 1)
