"""How far the plant's optimum may lie from the applied input.

The estimate is a Newton step on the optimality conditions, with the fitted gradient g and curvature
H of `_gradient_fit.py`. One part of it leads *across*, onto the limits and bounds that are active.
The other leads *along* them, and with Z for the projection on those directions it is

    along = −(Z·H·Z)⁺ (g + H·across)

The uncertainty is the length of that step, plus what the noise in g and in the limits and the bias
of the probes may add to it. The inverse is that of `_cautious_curvature.py`. A limit or a bound
whose multiplier may be zero is not counted on to hold the optimum.

All moves and derivatives here are per `tolerance_scale` of each input.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jrto._problem._types import Inputs
from jrto.kernels._linalg._small import (
    all_of,
    any_of,
    divide,
    matmul,
    matvec,
    max_norm,
    norm,
    vecmat,
)
from jrto.kernels._tolerance import Tolerance
from jrto.kernels._types import Flag, Mask, Matrix, Scalar

from ._cautious_curvature import cautious_curvature, input_curvatures
from ._gradient_fit import GradientFit
from ._local_view import LocalView, inverse_slopes, with_right_signs

# An estimate is taken to err by no more than so many standard deviations. The gradient needs fewer,
# since it is divided by a curvature that is cautious too.
_LIMIT_DEVIATIONS = 3.5
_GRADIENT_DEVIATIONS = 3.0
_BIAS_ERROR = 0.5  # As a share of the bias, which is estimated from an uncertain curvature.
# Without noise a run ends after few moves, which show little of the curvature. But its probes are
# so short that a wide margin on their bias costs nothing, up to this share of the range.
_SHORT_PROBE_MARGIN = 4
_NEGLIGIBLE_SHIFT = Tolerance(0.3)
_COUPLING_ERROR = 0.1  # Of a mixed second derivative, beside the spread of the curvatures.
_STEP_MARGIN = 1.2  # The curvature and the limits' slopes change on the way to the optimum.
# As a share of a local length. A longer step is no guide: beside log x, it only doubles x.
_LONGEST_TRUSTED_STEP = 0.1


class Balance(NamedTuple):
    """How well the active limits and bounds balance the fitted gradient."""

    remainder: Inputs  # Of the gradient, with the best multipliers of the right sign.
    bias: Inputs  # Of the gradient, as estimated.
    bias_errors: Inputs
    holds_limit: Mask  # Whether its multiplier is clearly not zero.
    holds_input: Mask  # Likewise for a bound.


def balance_of(fit: GradientFit, view: LocalView) -> Balance:
    limits, bounds = view.limits, view.bounds
    fitted = view.weights[1:] - vecmat(fit.gradient, limits.onto_active)
    multipliers = with_right_signs(fitted, limits.is_equality)
    gradient = fit.gradient + vecmat(multipliers - view.weights[1:], limits.slopes)
    bound_multipliers = jnp.maximum(-bounds.sides * gradient, 0)

    bias, bias_errors = _probe_bias(fit, view)
    errors = _GRADIENT_DEVIATIONS * fit.gradient_errors + jnp.abs(bias) + bias_errors
    multiplier_errors = norm(limits.onto_active.T * errors[None])
    bound_errors = errors + vecmat(multiplier_errors, jnp.abs(limits.slopes))
    return Balance(
        remainder=gradient + bounds.sides * bound_multipliers,
        bias=bias,
        bias_errors=bias_errors,
        holds_limit=limits.is_equality | (limits.is_active & (multipliers > multiplier_errors)),
        holds_input=bounds.is_fixed | (bound_multipliers > bound_errors),
    )


def _probe_bias(fit: GradientFit, view: LocalView) -> tuple[Inputs, Inputs]:
    """The estimate of the bias, and the most by which that errs.

    One probe errs by L″·h/2 + L‴·h²/6, and two by L‴·h₁h₂/6. L‴ is not measured, and is taken to be
    the model's or that of a reciprocal, whichever is larger. A probe that is longer than the way to
    the pole may miss anything between, and then only the model can tell how much that is.
    """
    first, last = view.probes[0], view.probes[-1]
    curvatures = input_curvatures(fit, view)
    bias = curvatures * first / 2 if len(view.probes) == 1 else jnp.zeros_like(first)
    third_order = curvatures * jnp.abs(first * last) / (2 * view.bounds.to_pole)
    modelled_change = jnp.abs(jnp.diagonal(view.model_hessian) * last)
    higher_orders = jnp.where(_is_resolved(view), third_order, modelled_change)
    higher_orders = jnp.maximum(higher_orders, (1 + _BIAS_ERROR) * view.model_bias)
    return bias, _BIAS_ERROR * jnp.abs(bias) + higher_orders


def _is_resolved(view: LocalView) -> Mask:
    """Whether each input's probes are shorter than its distance from a possible pole."""
    return (max_norm(view.probes.T) <= view.bounds.to_pole) | ~view.bounds.excludes_zero


def uncertainty_of(fit: GradientFit, view: LocalView, balance: Balance, tol: Scalar) -> Inputs:
    """The most that the distance may be in each input, or infinity if that is not known."""
    bounds = view.bounds
    distance = _distance(fit, view, balance)
    # Only a bound that the step leads away from can hide a far optimum behind a steep slope.
    from_bound = jnp.where(distance.step > 0, bounds.to_lower, bounds.to_upper)
    local_lengths = jnp.minimum(from_bound + tol * bounds.to_pole, bounds.to_pole)
    clear_step = jnp.abs(distance.step) - distance.noise - distance.bias
    is_short = clear_step <= _LONGEST_TRUSTED_STEP * local_lengths
    is_resolved = _is_resolved(view)
    is_trusted = balance.holds_input | (is_short & is_resolved)

    most = _STEP_MARGIN * jnp.abs(distance.step) + distance.noise + distance.bias
    most = jnp.maximum(most, jnp.where(is_resolved, 0, max_norm(view.probes.T)))
    is_known = distance.is_bounded & all_of(is_trusted & (most <= 1))
    return jnp.where(is_known, most, jnp.inf)


class _Distance(NamedTuple):
    step: Inputs  # To the optimum, as estimated.
    noise: Inputs  # The most that the noise adds.
    bias: Inputs  # Likewise for the probes.
    is_bounded: Flag  # Whether any of this holds.


def _distance(fit: GradientFit, view: LocalView, balance: Balance) -> _Distance:
    limits, gaps = view.limits, view.bounds.gaps
    across = gaps - matvec(limits.onto_active, limits.values + matvec(limits.slopes, gaps))

    is_free = ~balance.holds_input
    onto_held, held_slopes = inverse_slopes(limits.slopes, balance.holds_limit, is_free)
    projection = jnp.diag(is_free.astype(across.dtype)) - matmul(onto_held, held_slopes)
    compliance, likely_compliance, is_curved = cautious_curvature(fit, view, projection)
    along = -matvec(compliance, balance.remainder + matvec(fit.hessian, across))

    # An error in a limit moves the optimum across it, and so along it too.
    coupling = matmul(compliance, matmul(fit.hessian, limits.onto_active))
    by_limits = norm((limits.onto_active - coupling) * limits.errors[None])
    # How far along depends on curvatures that moves along the limits do not show.
    move_across = norm(across) + norm(norm(limits.onto_active * limits.errors[None]))
    gradient_errors = jnp.hypot(fit.gradient_errors, _COUPLING_ERROR * fit.spread * move_across)
    by_gradient = norm(compliance * gradient_errors[None])
    noise = jnp.hypot(_LIMIT_DEVIATIONS * by_limits, _GRADIENT_DEVIATIONS * by_gradient)
    # A limit that seems inactive may yet be broken. If it clearly is, the step ignores too much.
    is_overlooked = ~limits.is_active & (limits.values > _LIMIT_DEVIATIONS * limits.errors)
    violations = jnp.maximum(limits.values + _LIMIT_DEVIATIONS * limits.errors, 0)
    intrusion = norm(divide(jnp.where(limits.is_active, 0, violations), norm(limits.slopes)))

    is_exactly_level = max_norm(jnp.abs(balance.remainder) + fit.gradient_errors) == 0
    return _Distance(
        step=across + along,
        noise=noise + jnp.where(is_free, intrusion, 0),
        bias=_shift_by_bias(view, balance, projection, likely_compliance),
        is_bounded=(is_curved | is_exactly_level) & ~any_of(is_overlooked),
    )


def _shift_by_bias(
    view: LocalView, balance: Balance, projection: Matrix, compliance: Matrix
) -> Inputs:
    """The most by which the probes move the optimum.

    A plant with less curvature has less bias too, so the compliance need not be a cautious one.
    """
    estimate = jnp.abs(matvec(compliance, balance.bias))
    shifts = estimate + norm(compliance * balance.bias_errors[None])
    if len(view.probes) == 1:
        # Whatever the curvature, an input on its own is shifted by half a probe.
        own_shifts = norm(projection * view.probes) / 2
        shifts = jnp.maximum(shifts, (1 + _BIAS_ERROR) * own_shifts)
    # The model's own shift does not depend on the fit, which a steep start may have stiffened.
    modelled_shifts = divide(view.model_bias, jnp.abs(jnp.diagonal(view.model_hessian)))
    modelled_shifts = jnp.minimum(modelled_shifts, max_norm(view.probes.T))
    shifts = jnp.maximum(shifts, (1 + _BIAS_ERROR) * norm(projection * modelled_shifts[None]))
    with_margin = jnp.minimum(_SHORT_PROBE_MARGIN * shifts, _NEGLIGIBLE_SHIFT.of(shifts))
    return jnp.maximum(shifts, with_margin)
