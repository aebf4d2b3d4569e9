"""Checks the plant's own optimality conditions.

A short step is not proof enough: a model that is far more curved than the plant takes short steps anywhere.
Under noise it is not needed either, since the steps never become short.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jrto._measuring._measurement import Measurement, criteria_errors, plant_criteria
from jrto._problem._problem import Problem
from jrto.kernels._linalg._small import all_of, divide, max_norm, precision, vecmat

_DEVIATIONS = 2.0  # What lies within so many is lost in the noise.
_QUIET_STEPS = 2  # One such measurement may be luck.
_LONGEST_QUIET_MOVE = 0.1


class Witness(NamedTuple):
    """What earlier measurements add to the judgement of this one."""

    u: Array
    gradient: Array  # Of the plant's cost.
    curvature: Array  # Its change per unit of length over the last move.
    quiet: Array  # For how many steps the optimality conditions have held to within the noise.


def blank_witness(u: Array) -> Witness:
    return Witness(u, jnp.zeros_like(u), jnp.zeros((), u.dtype), jnp.int32(0))


class Claim(NamedTuple):
    """A method's view of the applied input: its multipliers, and how far it wants to move in `lengths`."""

    u: Array
    multipliers: Array
    residual: Array
    lengths: Array


def judge(
    problem: Problem, measured: Measurement, claim: Claim, last: Witness, tol: Array
) -> tuple[Array, Array, Witness]:
    """Whether the input is optimal to `tol`; whether it is as far as the noise can tell; and the new witness."""
    u, multipliers, residual, lengths = claim
    values, slopes = plant_criteria(problem, u, *measured[:2])
    move = max_norm((u - last.u) / lengths)
    secant = divide(max_norm((slopes[0] - last.gradient) * lengths), move)
    witness = Witness(u, slopes[0], jnp.where(move > 0, secant, last.curvature), last.quiet)

    m = values.size - 1
    weights, slopes = jnp.append(1, multipliers[:m]), slopes * lengths[None, :]
    imbalance = jnp.abs(vecmat(weights, slopes) + multipliers[m:] * lengths)
    is_inequality = jnp.arange(m) < len(problem.names.constraints)
    violation, steepness = (
        jnp.where(is_inequality, values[1:], jnp.abs(values[1:])),
        max_norm(slopes[1:]),
    )
    size = jnp.maximum(max_norm(vecmat(jnp.abs(weights), jnp.abs(slopes))), witness.curvature)

    # Before any move the plant's curvature is unknown, and only the cost's own size can vouch for a slope.
    tol, cost, worst = jnp.maximum(tol, precision(u, 0.75)), jnp.abs(values[0]), max_norm(imbalance)
    stationary = (worst <= jnp.sqrt(tol) * size) | (worst <= tol * cost)
    stationary |= (cost <= precision(u, 0.8) * worst) & (
        (cost > 0) | (residual <= precision(u, 0.9))
    )
    leeway = 100 * jnp.maximum(tol, precision(u, 0.65)) * steepness
    optimal = stationary & all_of(violation <= leeway)
    if measured.errors is None:
        return optimal, jnp.array(False), witness

    rows = jnp.concatenate([weights[None], jnp.eye(m, m + 1, 1, dtype=u.dtype)])
    noise, slope_noise = (
        _DEVIATIONS * error for error in criteria_errors(problem, u, measured, rows)
    )
    active = weights[1:] != 0
    # Noise in an active constraint shifts the optimum, and with it the gradient.
    shift = max_norm(divide(noise[1:], steepness, active & (steepness > 0)))
    quiet = all_of(imbalance <= slope_noise[0] * lengths + tol * size) | (
        (residual <= 2 * shift) & (worst <= 4 * shift * size)
    )
    quiet &= all_of(jnp.where(active, jnp.abs(values[1:]), violation) <= noise[1:] + leeway)
    quiet &= all_of(
        (multipliers[m:] == 0)
        | (
            jnp.abs(jnp.where(multipliers[m:] > 0, problem.upper, problem.lower) - u)
            <= 1e-3 * lengths
        )
    )
    count = jnp.where(quiet & (residual <= _LONGEST_QUIET_MOVE), last.quiet + 1, 0)
    return optimal, count >= _QUIET_STEPS, witness._replace(quiet=count)
