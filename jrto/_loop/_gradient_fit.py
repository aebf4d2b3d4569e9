"""Fits the Lagrangian's gradient and curvature at the applied input to all that was measured.

With dₖ the move from the applied input to an earlier one, the gradient measured there is

    gₖ = g + H·dₖ + noise + misfit

The misfit is what a constant H cannot describe. It is taken to grow with the gradient's change,
and with the move's share of a local length. So distant points count where noise drowns the near
ones, and hardly otherwise. Weighted least squares gives g and H, and their errors.

A few moves never show H in every direction. In the others it is taken to be like the *typical
curvature*: the most that the moves or the model show, unless some move has ruled out so much.

All moves and derivatives here are per `tolerance_scale` of each input.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jrto._problem._types import Inputs
from jrto.kernels._linalg._dense import inverse
from jrto.kernels._linalg._small import (
    divide,
    dot,
    largest,
    matmul,
    matvec,
    norm,
    smallest,
    total,
    vecmat,
)
from jrto.kernels._tolerance import Tolerance
from jrto.kernels._types import Mask, Matrix, Scalar, Vector

_CLEAR_CHANGE = 3.0  # A gradient that changes by so many standard deviations shows a curvature.
_POSSIBLE_CHANGE = 1.0  # The noise may well hide a change of so many.
_WIDEST_PRIOR = 30.0  # In typical curvatures. A steep start shows far more than is found here.
_MISFIT = 0.7  # Over a whole local length, the share of a change that a constant H may miss.
# Beside the curvature, the least error of a gradient. It keeps the weights within the precision.
_LEAST_ERROR = Tolerance(0.6)


class Samples(NamedTuple):
    """The Lagrangian's measured gradients. The last is that at the applied input."""

    counts: Vector
    moves: Float[Array, "entries inputs"]
    gradients: Float[Array, "entries inputs"]
    errors: Float[Array, "entries inputs"]  # Standard deviations of one measurement.


class GradientFit(NamedTuple):
    gradient: Inputs
    gradient_errors: Inputs  # Standard deviations.
    hessian: Matrix
    largest_curvature: Scalar  # That any move has clearly shown, however far away.
    typical_curvature: Scalar  # Zero while nothing shows one.
    # Along a unit vector v, the curvature has the standard deviation spread·√(vᵀ·ignorance·v).
    spread: Scalar
    ignorance: Matrix


def fit_gradient(
    samples: Samples, is_free: Mask, local_lengths: Inputs, model_curvature: Scalar
) -> GradientFit:
    """The fit, with weights that suit the inputs that are free."""
    counts, moves = samples.counts, samples.moves
    n_free = jnp.maximum(total(is_free.astype(moves.dtype)), 1)
    errors = divide(norm(jnp.where(is_free[None], samples.errors, 0)), jnp.sqrt(n_free * counts))
    changes = jnp.where(counts[:, None] > 0, samples.gradients - samples.gradients[-1:], 0)
    change_sizes = norm(jnp.where(is_free[None], changes, 0))
    distances = jnp.where(counts > 0, norm(moves), 0)
    shown, allowed = _curvature_bounds(change_sizes, errors, distances, n_free)
    most = jnp.maximum(shown, model_curvature)
    typical = jnp.minimum(most, allowed)
    spread = jnp.minimum(most, _WIDEST_PRIOR * typical)

    # From here on the gradients are in units of the spread, in which the prior of H has variance 1.
    unit = jnp.where(spread > 0, spread, 1)
    remoteness = norm(moves / local_lengths[None])
    misfits = _MISFIT * remoteness * jnp.maximum(change_sizes, typical * distances)
    variances = (errors / unit) ** 2 + (misfits / unit) ** 2 + _LEAST_ERROR.of(moves) ** 2
    line = _weighted_line(moves, changes / unit, divide(1.0, variances, counts > 0), is_free)

    # An input whose gradient is noisier than the others' is also fitted worse.
    noisiness = jnp.maximum(divide(samples.errors[-1], errors[-1]), 1)
    fitted_errors = unit * line.intercept_error * noisiness
    # With a spread of zero, nothing relates the gradients elsewhere to that here.
    return GradientFit(
        gradient=samples.gradients[-1] + spread * line.intercept,
        gradient_errors=jnp.where(spread > 0, fitted_errors, samples.errors[-1]),
        hessian=_symmetric_hessian(spread * line.slopes, line.ignorance, typical),
        largest_curvature=shown,
        typical_curvature=typical,
        spread=spread * line.excess_scatter,
        ignorance=line.ignorance,
    )


def _curvature_bounds(
    change_sizes: Vector, errors: Vector, distances: Vector, n_free: Scalar
) -> tuple[Scalar, Scalar]:
    """The most curvature that any move has shown, and the least that any move still allows."""
    change_errors = jnp.hypot(errors, errors[-1])
    # The noise alone makes a change of about √n standard deviations.
    clear_changes = change_sizes - (_CLEAR_CHANGE + jnp.sqrt(n_free) - 1) * change_errors
    shown = largest(divide(clear_changes, distances))
    possible_changes = change_sizes + _POSSIBLE_CHANGE * change_errors
    allowed = jnp.where(distances > 0, divide(possible_changes, distances), jnp.inf)
    return shown, smallest(allowed)


class _Line(NamedTuple):
    intercept: Inputs
    intercept_error: Scalar
    slopes: Matrix
    ignorance: Matrix  # The covariance of each row of the slopes: 1 in a direction not yet taken.
    excess_scatter: Scalar  # How many times further from the line the points lie than they should.


def _weighted_line(moves: Matrix, changes: Matrix, weights: Vector, is_free: Mask) -> _Line:
    """Ridge regression of the changes on the moves."""
    total_weight = total(weights)
    shares = weights / total_weight
    mean_move, mean_change = vecmat(shares, moves), vecmat(shares, changes)
    offsets, deviations = moves - mean_move[None], changes - mean_change[None]
    weighted_offsets = weights[:, None] * offsets

    identity = jnp.eye(mean_move.size, dtype=moves.dtype)
    ignorance = inverse(identity + matmul(offsets.T, weighted_offsets))
    slopes = matmul(matmul(deviations.T, weighted_offsets), ignorance)

    # Points scatter more than their weights allow if the noise is understated or the plant drifts.
    misses = jnp.where(is_free[None], deviations - matmul(offsets, slopes.T), 0)
    n_misses = total((weights > 0).astype(moves.dtype)) * total(is_free.astype(moves.dtype))
    scatter = divide(dot(weights, dot(misses, misses)), n_misses)
    excess_scatter = jnp.sqrt(jnp.maximum(scatter, 1))
    intercept_variance = 1 / total_weight + jnp.abs(dot(mean_move, matvec(ignorance, mean_move)))
    return _Line(
        intercept=mean_change - matvec(slopes, mean_move),
        intercept_error=excess_scatter * jnp.sqrt(intercept_variance),
        slopes=slopes,
        ignorance=ignorance,
        excess_scatter=excess_scatter,
    )


def _symmetric_hessian(slopes: Matrix, ignorance: Matrix, typical: Scalar) -> Matrix:
    """H, given that the slopes show it only along the moves: with P the ignorance, H − H·P.

    By symmetry they also show P·H·(1 − P). The typical curvature stands in for P·H·P.
    """
    unknown_part = typical * matmul(ignorance, ignorance)
    hessian = slopes + matmul(slopes.T, ignorance) + unknown_part
    return (hessian + hessian.T) / 2
