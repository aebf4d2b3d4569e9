"""Checks the optimality conditions on measurements that have errors.

Under noise the conditions never hold to a tight tolerance, and the steps never become short. This
test asks whether they hold as far as the noise lets one tell, in several steps in a row.

Gradients here are taken per `tolerance_scale` of each input, so that units do not matter.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jrto._measuring._measurement import Measurement, criteria_errors
from jrto._problem._problem import Problem
from jrto._problem._types import Inputs
from jrto.kernels._linalg._small import all_of, divide, max_norm, vecmat
from jrto.kernels._types import Count, Flag, Scalar

from ._conditions import Candidate

_NOISE_DEVIATIONS = 2.0  # What lies within so many standard deviations may be noise.
_STEPS_WITHIN_NOISE = 2  # One such measurement may be luck.
_LONGEST_MOVE_WITHIN_NOISE = 0.1  # A method that wants to go further has not settled.
_NEAR_BOUND = 1e-3  # Filtered moves approach a bound, and under noise may never land on it.
_LIMIT_MARGIN = 100  # A limit may be missed by as much as it changes over so many `tol`.


class NoiseEvidence(NamedTuple):
    """What earlier measurements add to the check of this one."""

    steps_within_noise: Count  # For how many steps the conditions have held to within the noise.


class NoisyOptimality(NamedTuple):
    holds: Flag
    uncertainty: Inputs  # How far the plant's optimum may lie from the applied input.
    evidence: NoiseEvidence


def no_evidence(u: Inputs, n_limits: int) -> NoiseEvidence:
    return NoiseEvidence(steps_within_noise=jnp.int32(0))


def check_within_noise(
    problem: Problem, measured: Measurement, candidate: Candidate, last: NoiseEvidence, tol: Scalar
) -> NoisyOptimality:
    """Whether the noise alone can explain by how much the measurements miss the conditions."""
    u, scale, weights = candidate.u, candidate.tolerance_scale, candidate.weights
    limits = candidate.values[1:]
    each_limit = jnp.eye(limits.size, limits.size + 1, 1, dtype=u.dtype)
    lagrangian_and_limits = jnp.concatenate([weights[None], each_limit])
    value_errors, gradient_errors = criteria_errors(problem, u, measured, lagrangian_and_limits)
    limit_noise = _NOISE_DEVIATIONS * value_errors[1:]
    gradient_noise = _NOISE_DEVIATIONS * gradient_errors[0] * scale

    gradients = candidate.gradients * scale[None, :]
    gradient = jnp.abs(vecmat(weights, gradients) + candidate.bound_multipliers * scale)
    size = max_norm(vecmat(jnp.abs(weights), jnp.abs(gradients)))
    gradient_is_noise = all_of(gradient <= gradient_noise + tol * size)
    # Noise in an active limit shifts the optimum, and the gradient with it. Two measurements may
    # err in opposite directions, hence twice the shift, and the size is only good to a factor of 2.
    active = weights[1:] != 0
    slopes = max_norm(gradients[1:])
    shift = max_norm(divide(limit_noise, slopes, active & (slopes > 0)))
    shift_explains = (candidate.residual <= 2 * shift) & (max_norm(gradient) <= 4 * shift * size)

    is_equality = jnp.arange(limits.size) >= len(problem.names.constraints)
    limit_errors = jnp.where(active | is_equality, jnp.abs(limits), limits)
    limits_hold = all_of(limit_errors <= limit_noise + _LIMIT_MARGIN * tol * slopes)
    bound = jnp.where(candidate.bound_multipliers > 0, problem.upper, problem.lower)
    is_on_bound = jnp.abs(bound - u) <= _NEAR_BOUND * scale
    on_bounds = all_of((candidate.bound_multipliers == 0) | is_on_bound)
    has_settled = candidate.residual <= _LONGEST_MOVE_WITHIN_NOISE
    holds_now = (gradient_is_noise | shift_explains) & limits_hold & on_bounds & has_settled

    steps = jnp.where(holds_now, last.steps_within_noise + 1, 0)
    return NoisyOptimality(
        holds=steps >= _STEPS_WITHIN_NOISE,
        uncertainty=jnp.full_like(u, jnp.inf),
        evidence=NoiseEvidence(steps_within_noise=steps),
    )
