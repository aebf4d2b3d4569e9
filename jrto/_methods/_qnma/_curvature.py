"""Learns the plant's curvature from the experiments already made.

A first-order correction leaves the model's curvature wrong. A *second-order modifier* M estimates
what is missing: the plant's Hessian minus the corrected model's, for the cost and for each limit.

The corrected model matches the plant's gradient at the applied input, but misses the one that was
measured at the input before. With d the move back to that input, the miss is a *secant*:

    s = ∇plant(u + d) − ∇corrected model(u + d) ≈ M·d

It costs no experiment, and serves every correction structure alike. M is made to agree with it by
the symmetric rank-one update of quasi-Newton methods,

    M ← M + r·rᵀ / rᵀd,   with r = s − M·d.

Where rᵀd is too small to divide by, Powell's symmetric update takes its place.
|r| / |d| is how wrong the curvature was, and is kept as the *curvature error*.

All moves and derivatives here are in scaled inputs, that is, per range of each input.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from jrto._loop._step import StepContext
from jrto._measuring._measurement import value_and_jacobian
from jrto._problem._problem import Problem, predict
from jrto._problem._types import Criteria, CriteriaHessians, CriteriaJacobian, Inputs
from jrto._subproblems._convexify import Expansion
from jrto.kernels._linalg._small import all_finite, divide, dot, matvec, max_norm, norm, outer
from jrto.kernels._tolerance import Tolerance
from jrto.kernels._types import Matrix, Scalar

# Over a shorter move, the change in a gradient is mostly rounding.
_SHORTEST_SECANT = Tolerance(0.45)
# The cubic term comes from differences of values, which rounding spoils much sooner.
_SHORTEST_CUBIC = Tolerance(0.2)
# The rank-one update divides by the cosine between r and d, so that must not be small.
_LEAST_COSINE = 0.25
# The share of a curvature error that outlasts a step. One good prediction may be luck.
_ERROR_DECAY = 0.25
_NOT_MEASURED = -1  # Stands for the curvature errors before the first measurement.


class Curvature(NamedTuple):
    """The plant's criteria at one input, and what had been learnt by then."""

    u: Inputs
    values: Criteria
    gradients: CriteriaJacobian
    gradient_noise: Criteria  # The length of each gradient's standard deviation.
    modifiers: CriteriaHessians
    curvature_errors: Criteria  # How wrong each criterion's curvature may still be.


def initial_curvature(u: Inputs, n_criteria: int) -> Curvature:
    """Nothing is learnt yet, so the model's own curvature stands."""
    zeros = jnp.zeros(n_criteria, u.dtype)
    return Curvature(
        u=u,
        values=zeros,
        gradients=jnp.zeros((n_criteria, u.size), u.dtype),
        gradient_noise=zeros,
        modifiers=jnp.zeros((n_criteria, u.size, u.size), u.dtype),
        curvature_errors=jnp.full_like(zeros, _NOT_MEASURED),
    )


def learn_curvature(
    last: Curvature,
    context: StepContext,
    corrected: Problem,
    expansion: Expansion,
    gradient_noise: Criteria,
) -> Curvature:
    """What is known now that the plant has been measured at the applied input.

    `corrected` matches the plant there, and `expansion` holds its derivatives.
    """
    move_back = last.u - context.u
    move = move_back / context.box.scale
    secants = _secants(last, context, corrected, move)
    is_long_enough = max_norm(move_back / context.tolerance_scale) > _SHORTEST_SECANT.of(move)
    is_usable = is_long_enough & all_finite(secants)

    update_each = jax.vmap(_updated_modifier, in_axes=(0, 0, 0, None))
    modifiers, errors_found = update_each(
        last.modifiers,
        jnp.where(is_usable, secants, 0),
        gradient_noise + last.gradient_noise,  # A secant has the noise of both its ends.
        jnp.where(is_usable, move, 0),
    )

    errors = jnp.maximum(errors_found, _ERROR_DECAY * last.curvature_errors)
    errors = jnp.where(is_usable, errors, last.curvature_errors)
    is_first_step = last.curvature_errors < 0
    return Curvature(
        u=context.u,
        values=expansion.values,
        gradients=expansion.jacobian,
        gradient_noise=gradient_noise,
        modifiers=modifiers,
        curvature_errors=jnp.where(is_first_step, _first_curvature_errors(expansion), errors),
    )


def _secants(
    last: Curvature, context: StepContext, corrected: Problem, move: Inputs
) -> CriteriaJacobian:
    """By how much the corrected model misses each gradient that was measured at the last input."""
    box = context.box
    free_scale = jnp.where(box.lower < box.upper, box.scale, 0)
    values, gradients = value_and_jacobian(Partial(predict, corrected), last.u)
    secants = last.gradients - gradients * free_scale[None, :]
    if context.measured.errors is not None:
        return secants

    # A secant gives the curvature half way back. The cubic through the values and gradients at
    # both ends gives it at the applied input, but only exact values will do.
    cubic_term = 6 * (last.values - values) - 3 * matvec(secants, move)
    is_long_enough = max_norm(move) > _SHORTEST_CUBIC.of(move)
    along_move = divide(move, dot(move, move), is_long_enough)
    return secants + outer(cubic_term, along_move)


def _updated_modifier(
    modifier: Matrix, secant: Inputs, noise: Scalar, move: Inputs
) -> tuple[Matrix, Scalar]:
    """One criterion's modifier after the update, and the curvature error that this mended."""
    miss = secant - matvec(modifier, move)
    # What is lost in the noise teaches nothing.
    noise_share = divide(noise**2, dot(miss, miss))
    miss = miss * jnp.maximum(1 - noise_share, 0)

    overlap = dot(miss, move)
    rank_one_is_safe = jnp.abs(overlap) > _LEAST_COSINE * norm(miss) * norm(move)
    rank_one_update = divide(outer(miss, miss), overlap, rank_one_is_safe)

    # Otherwise Powell's symmetric update, which is the least change that fits the secant.
    inverse_move = divide(move, dot(move, move))
    symmetric_part = outer(miss, inverse_move) + outer(inverse_move, miss)
    least_update = symmetric_part - overlap * outer(inverse_move, inverse_move)

    update = jnp.where(rank_one_is_safe, rank_one_update, least_update)
    curvature_error = norm(miss) * norm(inverse_move)
    return modifier + update, curvature_error


def _first_curvature_errors(expansion: Expansion) -> Criteria:
    """Before any secant, the model's curvature may be wholly wrong.

    A criterion that is linear in the model may bend in the plant, so its gradient counts too.
    """
    n_criteria, n_inputs = expansion.jacobian.shape
    typical_eigenvalues = norm(expansion.hessians.reshape(n_criteria, -1)) / n_inputs**0.5
    return typical_eigenvalues + norm(expansion.jacobian) / 2
