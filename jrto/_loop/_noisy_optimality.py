"""Checks the optimality conditions on measurements that have errors.

Under noise the conditions never hold to a tight tolerance, and the steps never become short. Nor
does one small gradient prove anything, if its error is as large as the gradient far away. So two
things are asked, of all the measurements so far:

- The conditions hold as nearly as the noise lets a method come, in several steps in a row.
- The optimum is known to lie within a small share of each input's range.

`_local_view.py` prepares the measurement, `_evidence.py` keeps it, `_gradient_fit.py` fits all that
were kept, and `_uncertainty.py` turns the fit into a distance. Moves and derivatives are taken per
`tolerance_scale` of each input, so that units do not matter.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jrto._measuring._measurement import Measurement
from jrto._problem._problem import Problem
from jrto._problem._types import Inputs
from jrto.kernels._linalg._small import all_of, any_of, matvec, max_norm, norm, total
from jrto.kernels._types import Flag, Scalar

from ._conditions import Candidate
from ._evidence import NoiseEvidence, Readings, with_reading
from ._gradient_fit import GradientFit, Samples, fit_gradient
from ._local_view import LocalView, local_view
from ._uncertainty import Balance, balance_of, uncertainty_of

_LARGEST_UNCERTAINTY = 0.2  # As a share of the range, for an optimum that counts as found.
_NOISE_DEVIATIONS = 2.0  # What lies within so many standard deviations may be noise.
_CLEARANCE_DEVIATIONS = 2.0  # A method may keep so many clear of a constraint.
_CLEAR_DEVIATIONS = 4.0  # What lies beyond so many is no noise.
_VETO_FACTOR = 3  # No measurement exceeds what is allowed by so much through chance.
_STEPS_WITHIN_NOISE = 2  # One such measurement may be luck.
_NEAR_BOUND = 1e-3  # Filtered moves approach a bound, and under noise may never land on it.
# Probes of like length have like errors. One far too short must not excuse the other inputs.
_MOST_BORROWED_NOISE = 10
_LIMIT_MARGIN = 100  # A limit may be missed by as much as it changes over so many `tol`.


class NoisyOptimality(NamedTuple):
    holds: Flag
    is_located: Flag  # Whether the uncertainty is small enough for the run to count as converged.
    uncertainty: Inputs  # How far the plant's optimum may lie from the applied input.
    evidence: NoiseEvidence


def check_within_noise(
    problem: Problem, measured: Measurement, candidate: Candidate, last: NoiseEvidence, tol: Scalar
) -> NoisyOptimality:
    """Whether the noise explains what is left of the conditions, and the optimum must be near."""
    scale = candidate.tolerance_scale
    view = local_view(problem, measured, candidate)
    errors = view.gradient_errors / scale
    readings = with_reading(last.readings, candidate.u, candidate.gradients, errors, scale)
    fit = _fit(readings, candidate, view)
    balance = balance_of(fit, view)

    is_in_place = _is_on_limits(view, tol) & _is_on_bounds(view)
    holds_now = is_in_place & _is_stationary(fit, view, balance, tol)
    steps = jnp.where(holds_now, last.steps_within_noise + 1, 0)

    uncertainty = uncertainty_of(fit, view, balance, tol)
    is_located = all_of(uncertainty <= _LARGEST_UNCERTAINTY)
    return NoisyOptimality(
        holds=is_located & (steps >= _STEPS_WITHIN_NOISE),
        is_located=is_located,
        uncertainty=jnp.where(view.bounds.is_fixed, 0, uncertainty * scale),
        evidence=NoiseEvidence(readings=readings, steps_within_noise=steps),
    )


def _fit(readings: Readings, candidate: Candidate, view: LocalView) -> GradientFit:
    """The fit of the Lagrangian's gradient, with the present multipliers in every reading."""
    scale, bounds = candidate.tolerance_scale, view.bounds
    gradients = total(view.weights[None, :, None] * readings.gradients, axis=1)
    samples = Samples(
        counts=readings.counts,
        moves=(readings.u - candidate.u[None]) / scale[None],
        gradients=jnp.where(bounds.is_fixed[None], 0, gradients * scale[None]),
        # The multipliers may have been smaller then, and the errors with them.
        errors=jnp.maximum(readings.errors * scale[None], view.gradient_errors[None]),
    )
    is_pressed = -bounds.sides * view.gradient > _CLEAR_DEVIATIONS * view.gradient_errors
    is_free = ~bounds.is_fixed & ~is_pressed
    model_curvature = max_norm(jnp.where(is_free, jnp.diagonal(view.model_hessian), 0))
    return fit_gradient(samples, is_free, bounds.to_pole, model_curvature)


def _is_stationary(fit: GradientFit, view: LocalView, balance: Balance, tol: Scalar) -> Flag:
    """Whether what is left of the gradient is no more than one measurement's noise would leave."""
    # Noise in an active limit shifts the method's input, and the gradient with it.
    shifts = norm(view.limits.onto_active * view.limits.errors[None])
    shifted = norm(fit.hessian) * norm(shifts)
    # So does noise in the other inputs' gradients, even where an input's own is exact.
    free_errors = jnp.where(view.bounds.sides == 0, view.gradient_errors, 0)
    mean_error = total(free_errors) / free_errors.size
    is_probed = view.probes[0] != 0
    most_borrowed = jnp.where(is_probed, _MOST_BORROWED_NOISE * view.gradient_errors, jnp.inf)
    borrowed = jnp.minimum(mean_error, most_borrowed)
    noise = _NOISE_DEVIATIONS * (jnp.maximum(view.gradient_errors, borrowed) + shifted)
    # Without noise, what is left is the gradient at a distance of `tol` from the optimum. A steep
    # start may inflate the fitted curvature, and a stiff model its own.
    curvatures = jnp.minimum(fit.typical_curvature, max_norm(view.model_hessian))
    allowed = noise + tol * (view.terms + curvatures)
    # The fit has less noise, but a method without noise comes to rest by the measurement itself.
    measured = jnp.where(view.bounds.sides * view.gradient < 0, 0, view.gradient)
    remainders = jnp.abs(jnp.stack([balance.remainder, measured]))
    # Readings from a steep region can mislead the fit, so the measurement has a veto.
    is_contradicted = any_of(jnp.abs(measured) > _VETO_FACTOR * allowed)
    return any_of(all_of(remainders <= allowed[None])) & ~is_contradicted


def _is_on_limits(view: LocalView, tol: Scalar) -> Flag:
    """Whether each limit is met, and also reached if it is active."""
    limits, bounds = view.limits, view.bounds
    local_lengths = jnp.minimum(jnp.minimum(bounds.to_lower, bounds.to_upper), bounds.to_pole)
    margins = _LIMIT_MARGIN * tol * matvec(jnp.abs(limits.slopes), local_lengths)
    allowed = _NOISE_DEVIATIONS * limits.errors + margins
    clearances = jnp.where(limits.is_equality, 0, _CLEARANCE_DEVIATIONS * limits.errors)
    is_met = limits.values <= allowed
    is_reached = -limits.values <= allowed + clearances
    return all_of(is_met & (is_reached | ~limits.is_active))


def _is_on_bounds(view: LocalView) -> Flag:
    """Whether each input whose bound is active has come so near that no more is to be gained."""
    gaps = jnp.abs(view.bounds.gaps)
    gains_little = gaps * jnp.abs(view.gradient) <= _NOISE_DEVIATIONS * view.value_error
    return all_of((gaps <= _NEAR_BOUND * view.bounds.to_pole) | gains_little)
