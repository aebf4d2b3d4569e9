"""Second-order modifiers: the plant's Hessians minus the corrected model's, learnt from secants.

The plant's gradient at the last input, against the corrected model's there, is such a secant. It costs no
experiment, and serves every structure alike. All derivatives are by the scaled inputs.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jrto._loop._method import Situation
from jrto._measuring._measurement import value_and_jacobian
from jrto._problem._problem import Problem, predict
from jrto._subproblems._convexify import Expansion
from jrto.kernels._linalg._small import (
    all_finite,
    divide,
    dot,
    matvec,
    max_norm,
    norm,
    outer,
    precision,
)

_LEAST_COSINE = 0.25  # Between a secant's error and its move, for a rank-one update.
_DOUBT_DECAY = 0.25  # One lucky move does not dispel all doubt.


class Curvature(NamedTuple):
    """An input, the plant's criteria there, and what had been learnt by then."""

    u: Array
    values: Array
    slopes: Array
    slope_noise: Array
    modifiers: Array
    doubts: Array  # How wrong each criterion's curvature may still be; negative before the first measurement.


def blank_curvature(u: Array, n_criteria: int) -> Curvature:
    rows, slopes = jnp.zeros(n_criteria, u.dtype), jnp.zeros((n_criteria, u.size), u.dtype)
    return Curvature(u, rows, slopes, rows, jnp.zeros((*slopes.shape, u.size), u.dtype), rows - 1)


def learn(
    last: Curvature, now: Situation, corrected: Problem, at: Expansion, slope_noise: Array
) -> Curvature:
    """What is known once the plant has been measured at the current input, where `corrected` matches it."""
    u, box = now.state.u, now.box
    move = (last.u - u) / box.scale
    values, slopes = value_and_jacobian(lambda v: predict(corrected, v), last.u)
    secants = last.slopes - slopes * jnp.where(box.lower < box.upper, box.scale, 0)[None, :]
    if now.measured.errors is None:
        # With the values too, a cubic gives the curvature here instead of half way back.
        cubic = 6 * (last.values - values) - 3 * matvec(secants, move)
        secants += outer(cubic, divide(move, dot(move, move), max_norm(move) > precision(u, 0.2)))
    resolved = (max_norm((last.u - u) / now.lengths) > precision(u, 0.45)) & all_finite(secants)
    secants, move = jnp.where(resolved, secants, 0), jnp.where(resolved, move, 0)
    modifiers, errors = jax.vmap(_update, (0, 0, 0, None))(
        last.modifiers, secants, slope_noise + last.slope_noise, move
    )

    # At first, the model's curvature may be wholly wrong.
    prior = norm(at.hessians.reshape(len(errors), -1)) / u.size**0.5 + norm(at.jacobian) / 2
    doubts = jnp.where(resolved, jnp.maximum(errors, _DOUBT_DECAY * last.doubts), last.doubts)
    return Curvature(
        u, at.values, at.jacobian, slope_noise, modifiers, jnp.where(last.doubts < 0, prior, doubts)
    )


def _update(modifier: Array, secant: Array, noise: Array, move: Array) -> tuple[Array, Array]:
    """The modifier after one symmetric rank-one update, and the size of the error that it mended."""
    miss = secant - matvec(modifier, move)
    miss *= jnp.maximum(
        1 - divide(noise**2, dot(miss, miss)), 0
    )  # What is lost in the noise teaches nothing.
    along, dual = dot(miss, move), divide(move, dot(move, move))
    # Where the rank-one update would blow up, Powell's symmetric one makes the least change.
    rank_one = jnp.abs(along) > _LEAST_COSINE * norm(miss) * norm(move)
    least = outer(miss, dual) + outer(dual, miss) - along * outer(dual, dual)
    return modifier + jnp.where(rank_one, divide(outer(miss, miss), along, rank_one), least), norm(
        miss
    ) * norm(dual)
