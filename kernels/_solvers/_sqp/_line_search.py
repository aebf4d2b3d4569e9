"""Decides whether a trial point is progress, and if not, which point to try next.

Progress is measured by the ℓ1 merit function, which adds the constraints' violations to the cost:

    φ(x) = f(x) + Σ μᵢ · violationᵢ(x)

The QP's step leads downhill on φ if each penalty μᵢ exceeds the size of its multiplier. A trial is
accepted if φ falls by a small share of what the linearised program predicts (Armijo's condition).

Near a curved constraint, even a good step can raise φ (the Maratos effect). There are two remedies.
A full step that stays close to the constraints may be exempt from the test. And a refused step is
bent back onto the active constraints by a second-order correction, before it is shortened.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jrto.kernels._linalg._small import all_finite, all_of, any_of, dot, max_norm, vecmat
from jrto.kernels._tolerance import Tolerance, machine_epsilon
from jrto.kernels._trees import update_if
from jrto.kernels._types import Flag, Scalar, Vector

from ._state import Iterate, LineSearch, Setup
from ._subproblem import Subproblem
from ._trial import Trial

_PENALTY_MARGIN = 1.5  # By this factor a penalty exceeds its multiplier, so that steps go downhill.
_FAR_TOO_HIGH = 10  # A penalty of so many times what is needed holds steps back on curved rows.
_SUFFICIENT_DECREASE = 1e-4  # The share of the predicted decrease that a trial must achieve.
_MERIT_ROUNDING = 100  # A rise of so many machine epsilons of the merit function is rounding.
_BACKTRACKING_FACTOR = 0.4  # What is left of a refused step.
# A trial is close to a constraint if it lies outside by no more than this share of the step.
_CLOSE_TO_CONSTRAINT = 0.1
# Rounding hides what a step this short gains, as the gain is of second order.
_TINY_STEP = Tolerance(0.35)
# Over a step this short, the slopes tell what it gains, even if the values carry errors.
_SHORT_STEP = 1e-2
# A correction this small would only lead to the same trial again.
_ZERO_CORRECTION = Tolerance(0.75)


class Acceptance(NamedTuple):
    """What the line search makes of a trial."""

    is_accepted: Flag
    exemption_radius: Scalar  # For the next search, if the trial is accepted.


class _Comparison(NamedTuple):
    """A trial beside the last accepted point."""

    cost_change: Scalar
    violations: Vector  # At the trial.
    merit_change: Scalar
    merit_rounding: Scalar


def initial_search(start: Vector, n_constraints: int) -> LineSearch:
    one = jnp.ones((), start.dtype)
    return LineSearch(
        length=one,
        correction=jnp.zeros_like(start),
        penalties=jnp.zeros(n_constraints, start.dtype),
        predicted_decrease=jnp.zeros((), start.dtype),
        exemption_radius=one,
    )


def new_search(
    setup: Setup, last: LineSearch, trial: Trial, subproblem: Subproblem, acceptance: Acceptance
) -> LineSearch:
    """The search from an accepted trial, which begins with the full step."""
    multipliers = subproblem.stiffened_multipliers[: setup.n_constraints]
    needed = _PENALTY_MARGIN * jnp.abs(multipliers)
    # A penalty rises at once but falls only halfway, so that the merit function changes slowly.
    halfway = (last.penalties + needed) / 2
    if setup.is_thorough:  # From a cold start, the first multipliers may be off by many decades.
        still_too_high = jnp.maximum(last.penalties / _FAR_TOO_HIGH, _FAR_TOO_HIGH * needed)
        halfway = jnp.minimum(halfway, still_too_high)
        # Without a penalty, a step may cross a constraint that its linearisation did not foresee.
        halfway = jnp.where(setup.is_cautious & (needed == 0), subproblem.caps, halfway)
    penalties = jnp.minimum(jnp.maximum(needed, halfway), subproblem.caps)

    predicted_constraints = trial.constraints + subproblem.constraint_changes
    violations = _violations(setup, trial.constraints)
    violations_removed = violations - _violations(setup, predicted_constraints)
    decrease = dot(penalties, violations_removed) - subproblem.cost_change
    return LineSearch(
        length=jnp.ones_like(last.length),
        correction=jnp.zeros_like(last.correction),
        penalties=penalties,
        predicted_decrease=jnp.maximum(decrease, 0),
        exemption_radius=acceptance.exemption_radius,
    )


def judge_trial(setup: Setup, old: Iterate, trial: Trial) -> Acceptance:
    search = old.search
    comparison = _compare(setup, old, trial)
    required_decrease = _SUFFICIENT_DECREASE * search.length * search.predicted_decrease
    lowers_merit = comparison.merit_change <= comparison.merit_rounding - required_decrease
    # The start has nothing to be compared with, and a perturbation is not meant to go downhill.
    passes = trial.is_first | old.perturbations.is_pending | lowers_merit

    distance = max_norm(old.step.direction)
    may_be_exempt = ~passes & (search.length == 1) & (distance <= search.exemption_radius)
    # Most trials pass, and are spared the test.
    is_exempt = update_if(
        may_be_exempt,
        lambda _: _is_harmless(setup, old, trial, comparison, distance),
        may_be_exempt,
    )
    return Acceptance(
        is_accepted=trial.is_finite & (passes | is_exempt),
        # Each exemption halves the radius, so exempt steps cannot cycle.
        exemption_radius=jnp.where(passes, search.exemption_radius, distance / 2),
    )


def _violations(setup: Setup, constraints: Vector) -> Vector:
    return jnp.where(setup.is_equality, jnp.abs(constraints), jnp.maximum(constraints, 0))


def _compare(setup: Setup, old: Iterate, trial: Trial) -> _Comparison:
    penalties = old.search.penalties
    old_cost, old_constraints = old.values[0], old.values[1:]
    old_violations = _violations(setup, old_constraints)
    violations = _violations(setup, trial.constraints)
    cost_change = trial.cost - old_cost
    merit_size = jnp.abs(old_cost) + dot(penalties, old_violations)
    return _Comparison(
        cost_change=cost_change,
        violations=violations,
        merit_change=cost_change + dot(penalties, violations - old_violations),
        merit_rounding=_MERIT_ROUNDING * machine_epsilon(trial.x) * merit_size,
    )


def _is_harmless(
    setup: Setup, old: Iterate, trial: Trial, comparison: _Comparison, distance: Scalar
) -> Flag:
    """Whether the Maratos effect or errors in the values can explain a merit that did not fall."""
    multipliers = old.step.multipliers[: setup.n_constraints]
    constraint_changes = trial.constraints - old.values[1:]
    lagrangian_change = comparison.cost_change + dot(multipliers, constraint_changes)
    lowers_lagrangian = lagrangian_change <= comparison.merit_rounding

    slopes = max_norm(trial.constraint_gradients)
    small_violations = _CLOSE_TO_CONSTRAINT * distance * slopes
    stays_close = all_of(comparison.violations <= small_violations)
    is_tiny = distance < _TINY_STEP.of(distance)

    # The values of an ODE with adaptive steps agree with its slopes only to its tolerance.
    gradient = trial.cost_gradient + vecmat(multipliers, trial.constraint_gradients)
    bound_multipliers = old.step.multipliers[setup.n_constraints :]
    direction = jnp.where(bound_multipliers == 0, old.step.direction, 0)
    has_levelled_out = dot(gradient, direction) <= old.search.predicted_decrease / 2
    descends_by_slopes = (distance < _SHORT_STEP) & has_levelled_out
    return ((lowers_lagrangian | descends_by_slopes) & stays_close) | is_tiny


def backtrack(setup: Setup, old: Iterate, refused: Trial) -> LineSearch:
    """The search after a refused trial: first bent back onto the constraints, then shorter."""
    search = old.search
    shorter = search.length * _BACKTRACKING_FACTOR
    if setup.n_constraints == 0 or old.x.size == 1:  # There is no curve to follow.
        return search._replace(length=shorter)

    correction = _second_order_correction(setup, old, refused)
    correction_size = max_norm(correction)
    is_smaller_than_step = search.length * correction_size < max_norm(old.step.direction)
    is_usable = all_finite(correction) & is_smaller_than_step
    was_plain_full_step = (search.length == 1) & (max_norm(search.correction) == 0)
    is_significant = correction_size > _ZERO_CORRECTION.of(correction)
    repeats_full_step = is_usable & was_plain_full_step & is_significant
    return search._replace(
        length=jnp.where(repeats_full_step, 1, shorter),
        correction=jnp.where(is_usable, correction, 0),
    )


def _second_order_correction(setup: Setup, old: Iterate, refused: Trial) -> Vector:
    """The correction with which the active constraints would have had their predicted values."""
    length = old.search.length
    active = old.step.active[: setup.n_constraints]
    predicted = (1 - length) * old.values[1:]
    errors = jnp.where(active, refused.constraints - predicted, 0)
    return old.search.correction - vecmat(errors, old.step.sensitivity) / length**2


def is_stuck(setup: Setup, old: Iterate, refused: Trial) -> Flag:
    """Whether the search has come down to steps that no longer change the point."""
    distances = old.search.length * jnp.abs(old.step.direction)
    lengths = refused.lengths.longest if setup.is_thorough or old.x.size > 1 else 1
    return ~any_of(distances >= machine_epsilon(distances) * lengths)
