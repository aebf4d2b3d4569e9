"""Indicators A, B and C: what the remaining uncertainty at the selected input may cost.

The selected input meets the optimality conditions of the corrected model. It is the plant's optimum
only as far as the GPs have three things right, and chapter 6 of Papasavvas's thesis gives each an
indicator. Here all three are losses of cost, to be compared with the acceptable loss.

A, the slope. The Lagrangian's gradient should vanish in the free directions, those along which the
active limits do not change. If it has the covariance Σ there, then

    A = max(2 √(dᵀΣd) for the worst small step d,  ½ tr(H⁻¹Σ))

The first is the thesis's loss over one small step. The second is the expected loss over all the way
to the optimum, where H is the Lagrangian's Hessian. H is uncertain too, and the loss is greatest in
a valley that is flatter than it seems. So H is lowered by its standard deviation along that valley.

B, the margins. An active limit with the multiplier λ may lie 2σ from where it is expected:

    B = Σᵢ |λᵢ| 2σᵢ

C, the multipliers' signs. If a multiplier lies within 2σ of zero, the limit may not hold the plant
back at all. With the curvature h on the way off that limit, leaving it would gain

    C = maxᵢ ½ (2σ(λᵢ) − |λᵢ|)² / hᵢ

Bounds count as limits in A and C. All derivatives are by the range-scaled inputs.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jrto._problem._types import (
    Criteria,
    CriteriaJacobian,
    Inputs,
    Multipliers,
    Outputs,
    Point,
)
from jrto.kernels._linalg._dense import inverse, pseudo_inverse
from jrto.kernels._linalg._small import divide, max_norm, norm, outer
from jrto.kernels._linalg._spectral import curvature_lift, leading_eigenpair
from jrto.kernels._solvers._box import Box
from jrto.kernels._tolerance import Tolerance
from jrto.kernels._types import Mask, Matrix, Scalar, Vector

from ._combiner import CorrectedModel, Prediction
from ._selector import Selection
from ._types import GpPoints

_DEVIATIONS = 2  # An estimate may be off by so many standard deviations.
_DEPENDENT_NORMALS = Tolerance(0.5)  # Normals that differ by less count as one.
_CURVATURE_STEP = 0.15  # Of the ranges: about as far as a missed optimum lies.
_MOST_FLATTENING = 4  # In a valley that may be level, validation must still come to an end.

# The *conditions* are the Lagrangian's gradient, followed by the values of the limits.
ConditionCovariance: TypeAlias = Float[Array, "inputs+limits inputs+limits"]
_Response: TypeAlias = Float[Array, "outputs inputs+limits 1+gp_inputs"]
_PointSlopes: TypeAlias = Float[Array, "outputs gp_inputs inputs"]


class Geometry(NamedTuple):
    """The selector's problem around its minimum. Its *rows* are the limits and then the bounds."""

    multipliers: Multipliers
    releasable: Mask  # The active rows that are inequalities.
    release_directions: Matrix  # Column i changes row i at unit rate, and no other active row.
    free_projector: Matrix  # Onto the free directions: the null space of the active rows.
    hessian: Matrix  # Of the Lagrangian, made positive definite.
    free_inverse_hessian: Matrix  # Its inverse within the free directions.
    flattening: Scalar  # At least 1: by this factor the plant may be flatter.
    cost_gradient: Inputs  # Of the expected cost.
    limit_normals: Matrix  # The gradients of the expected limits, active or not.
    prices: Outputs  # The Lagrangian's derivatives by the GPs' values.
    points: GpPoints
    point_slopes: _PointSlopes
    lengthscales: Point  # In the units of `x`.
    response: _Response  # The conditions' derivative by each GP's value and gradient.


class _Slopes(NamedTuple):
    """Derivatives by the unscaled inputs."""

    of_lagrangian_gradient: Matrix
    of_criteria: CriteriaJacobian
    of_prices: Matrix
    of_points: _PointSlopes


def local_geometry(selection: Selection, box: Box, acceptable_loss: Scalar) -> Geometry:
    model, minimum = selection.program.model, selection.minimum
    u = minimum.x
    n_limits = minimum.violated.size
    limit_multipliers = jnp.where(minimum.violated, 0, minimum.multipliers[:n_limits])
    weights = jnp.append(1, limit_multipliers)
    slopes, predicted = _slopes_at(model, u, weights)
    prices = weights @ predicted.by_error
    point_slopes = slopes.of_points * box.scale[None, None]

    is_equality = jnp.arange(n_limits) >= len(model.problem.names.constraints)
    is_always_active = jnp.append(is_equality, box.lower == box.upper)
    active = minimum.active | is_always_active
    identity = jnp.eye(u.size, dtype=u.dtype)
    limit_normals = slopes.of_criteria[1:] * box.scale[None]
    normals = jnp.concatenate([limit_normals, identity])
    normals = jnp.where(active[:, None], normals, 0)
    release_directions = pseudo_inverse(normals, _DEPENDENT_NORMALS.of(u) * max_norm(normals))
    free = identity - release_directions @ normals

    hessian = slopes.of_lagrangian_gradient * outer(box.scale, box.scale)
    # However flat the cost, no gain lies beyond the range. At this curvature, a move across the
    # whole range changes the cost by the acceptable loss.
    least_curvature = 2 * acceptable_loss
    hessian += 2 * curvature_lift(hessian, least_curvature)
    # The other directions get a curvature of like size, only so that the matrix has an inverse.
    filler = (identity - free) * max_norm(hessian.ravel())
    free_inverse_hessian = free @ inverse(free @ hessian @ free + filler) @ free

    bound_multipliers = minimum.multipliers[n_limits:] * box.scale
    return Geometry(
        multipliers=jnp.append(limit_multipliers, bound_multipliers),
        releasable=active & ~is_always_active,
        release_directions=release_directions,
        free_projector=free,
        hessian=hessian,
        free_inverse_hessian=free_inverse_hessian,
        flattening=_flattening(model, predicted.points, point_slopes, prices, free_inverse_hessian),
        cost_gradient=slopes.of_criteria[0] * box.scale,
        limit_normals=limit_normals,
        prices=prices,
        points=predicted.points,
        point_slopes=point_slopes,
        lengthscales=model.lengthscales_along_x(u),
        response=_response(predicted, prices, slopes.of_prices * box.scale[None], point_slopes),
    )


def _slopes_at(model: CorrectedModel, u: Inputs, weights: Criteria) -> tuple[_Slopes, Prediction]:
    """The Lagrangian is the sum of the criteria with these weights."""

    def lagrangian(v: Inputs) -> tuple[Scalar, Prediction]:
        predicted = model.prediction(v)
        return weights @ predicted.values, predicted

    def to_differentiate(v: Inputs) -> tuple[tuple[Array, ...], Prediction]:
        gradient, predicted = jax.grad(lagrangian, has_aux=True)(v)
        prices = weights @ predicted.by_error
        return (gradient, predicted.values, prices, predicted.points), predicted

    slopes, predicted = jax.jacfwd(to_differentiate, has_aux=True)(u)
    return _Slopes(*slopes), predicted


def _flattening(
    model: CorrectedModel,
    points: GpPoints,
    point_slopes: _PointSlopes,
    prices: Outputs,
    inverse_hessian: Matrix,
) -> Scalar:
    """By what factor the least curvature in the free directions may be lower than expected."""
    column = inverse_hessian[jnp.argmax(jnp.diagonal(inverse_hessian))]
    valley = inverse_hessian @ column  # Nearly the leading eigenvector.
    valley = divide(valley, norm(valley))
    inverse_curvature = valley @ inverse_hessian @ valley

    step = _CURVATURE_STEP * point_slopes @ valley
    covariances = model.covariances(jnp.stack([points - step, points, points + step]))
    second_difference = jnp.array([1, -2, 1], points.dtype) / _CURVATURE_STEP**2
    curvature_variances = covariances @ second_difference @ second_difference
    deviation = _std(prices**2 @ curvature_variances)
    return 1 / jnp.maximum(1 - deviation * inverse_curvature, 1 / _MOST_FLATTENING)


def _response(
    predicted: Prediction, prices: Outputs, price_slopes: Matrix, point_slopes: _PointSlopes
) -> _Response:
    """An error e in a GP moves the Lagrangian by price(u) · e(point(u)), to first order."""
    by_value = jnp.concatenate([price_slopes, predicted.by_error[1:].T], axis=1)
    gradient_by_slope = prices[:, None, None] * point_slopes.transpose(0, 2, 1)
    n_limits = len(predicted.values) - 1
    by_slope = jnp.pad(gradient_by_slope, ((0, 0), (0, n_limits), (0, 0)))
    return jnp.concatenate([by_value[:, :, None], by_slope], axis=2)


class Indicators(NamedTuple):
    """What may be lost through each kind of uncertainty."""

    slope_loss: Scalar  # A
    margin_loss: Scalar  # B
    multiplier_loss: Scalar  # C
    least_known_direction: Inputs  # The free direction in which the gradient is least certain.

    @property
    def total_loss(self) -> Scalar:
        return self.slope_loss + self.margin_loss + self.multiplier_loss


def indicators(
    geometry: Geometry, covariance: ConditionCovariance, scaled_small_step: Inputs
) -> Indicators:
    n_inputs = scaled_small_step.size
    gradient_covariance = covariance[:n_inputs, :n_inputs]

    free_steps = geometry.free_projector * scaled_small_step[None, :]
    worst_variance, worst_step = leading_eigenpair(free_steps.T @ gradient_covariance @ free_steps)
    loss_over_small_step = _DEVIATIONS * _std(worst_variance)
    loss_to_optimum = jnp.sum(geometry.free_inverse_hessian * gradient_covariance) / 2
    loss_to_optimum *= geometry.flattening

    limit_stds = _std(jnp.diagonal(covariance)[n_inputs:])
    limit_prices = jnp.abs(geometry.multipliers[: limit_stds.size])
    return Indicators(
        slope_loss=jnp.maximum(loss_over_small_step, loss_to_optimum),
        margin_loss=_DEVIATIONS * limit_prices @ limit_stds,
        multiplier_loss=_multiplier_loss(geometry, gradient_covariance),
        least_known_direction=free_steps @ worst_step,
    )


def loss_weights(geometry: Geometry, covariance: ConditionCovariance) -> ConditionCovariance:
    """Roughly, the derivative of the sum of the indicators by the conditions' covariance."""
    n_inputs = len(geometry.hessian)
    directions = geometry.release_directions
    wrong_by, multiplier_stds, curvatures = _doubts_of_multipliers(
        geometry, covariance[:n_inputs, :n_inputs]
    )
    by_multiplier = divide(_DEVIATIONS / 2 * wrong_by, multiplier_stds * curvatures)
    by_gradient = geometry.free_inverse_hessian * geometry.flattening / 2
    by_gradient += (directions * by_multiplier[None]) @ directions.T

    limit_stds = _std(jnp.diagonal(covariance)[n_inputs:])
    limit_prices = jnp.abs(geometry.multipliers[: limit_stds.size])
    by_limit = divide(_DEVIATIONS / 2 * limit_prices, limit_stds)
    weights = jnp.diag(jnp.pad(by_limit, (n_inputs, 0)))
    return weights.at[:n_inputs, :n_inputs].set(by_gradient)


def loss_to_margins(geometry: Geometry, margins: Vector) -> Scalar:
    """What the corrected model expects to gain if the limits had none of these margins.

    Margins grow away from the data, so they can also bar the way along a limit. The selector's
    multipliers then understate the limits' prices, which are taken from the cost's slope instead.
    """
    gradient = geometry.cost_gradient
    prices = jnp.maximum(-gradient @ geometry.release_directions, 0)
    along_limits = gradient @ geometry.free_inverse_hessian @ gradient / 2
    return prices[: margins.size] @ margins + along_limits


def _multiplier_loss(geometry: Geometry, gradient_covariance: Matrix) -> Scalar:
    wrong_by, _, curvatures = _doubts_of_multipliers(geometry, gradient_covariance)
    return divide(wrong_by**2 / 2, curvatures).max()


def _doubts_of_multipliers(
    geometry: Geometry, gradient_covariance: Matrix
) -> tuple[Multipliers, Multipliers, Multipliers]:
    """By row: how far past zero it may lie, its standard deviation, and the curvature off it."""
    directions = geometry.release_directions

    def along_each_direction(matrix: Matrix) -> Vector:
        return jnp.sum(directions * (matrix @ directions), axis=0)

    multiplier_stds = _std(along_each_direction(gradient_covariance))
    beyond_zero = _DEVIATIONS * multiplier_stds - jnp.abs(geometry.multipliers)
    wrong_by = jnp.where(geometry.releasable, jnp.maximum(beyond_zero, 0), 0)
    return wrong_by, multiplier_stds, along_each_direction(geometry.hessian)


def _std(variance: Array) -> Array:
    """The root of a variance that rounding may have made negative."""
    return jnp.sqrt(jnp.maximum(variance, 0))
