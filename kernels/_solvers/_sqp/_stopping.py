"""The test of convergence.

The QP's step is zero exactly where the optimality conditions of the (elastic) program hold. So a
solve ends when the step is negligible. But a Hessian that is too large gives short steps anywhere,
and this one was built with the multipliers and the active rows of the point before. A short step
therefore counts only if the new multipliers and active rows bear those out. Steps are short near a
singularity too, so it must also be short by the local lengths.
"""

import jax.numpy as jnp

from jrto.kernels._linalg._small import all_of, any_of, max_norm
from jrto.kernels._solvers._box import tolerance_scale
from jrto.kernels._tolerance import Tolerance, machine_epsilon
from jrto.kernels._types import Flag, Scalar

from ._saddles import shrinks_slowly
from ._state import Iterate, Setup, Step
from ._subproblem import Subproblem
from ._trial import Trial

# The last step is still taken, and leaves an error of about its square, which is rounding.
_NEGLIGIBLE_STEP = Tolerance(0.45)
# Steps this short are near enough to the solution to predict the next one.
_SHORT_STEP = Tolerance(0.3)
# A predicted step is never taken, so it must be rounding itself.
_NEGLIGIBLE_NEXT_STEP = Tolerance(0.75)
# Of a local length. The error that is left is its square.
_LOCALLY_SHORT = Tolerance(0.25)
_ROUNDING = Tolerance(0.85)  # Of a point or a cost.

# If the multipliers fall by more than this factor, the Hessian may have been that much too large.
_MAX_MULTIPLIER_CHANGE = 10
# So many times its typical size, a multiplier swamps the cost's share of the Hessian.
_LARGE_MULTIPLIER = 1e3


def has_converged(
    setup: Setup, old: Iterate, trial: Trial, subproblem: Subproblem, is_optimal: Flag | None
) -> Flag:
    """Whether to stop. A thorough solve has checked if the point `is_optimal`."""
    is_reliable = _hessian_is_reliable(setup, old, trial, subproblem)
    step = subproblem.step
    is_negligible = _step_is_negligible(setup, old, trial, step)
    if is_optimal is not None:  # Along a flat direction, the steps may never become negligible.
        is_short = max_norm(step.direction) <= _LOCALLY_SHORT.of(trial.x)
        is_negligible |= is_optimal & is_short & shrinks_slowly(old.step, step)
    return is_reliable & is_negligible & _is_locally_short(setup, old, trial, step)


def _is_locally_short(setup: Setup, old: Iterate, trial: Trial, step: Step) -> Flag:
    """Whether the step is short even if a singularity is near: see `_lengths`."""
    share, rounding = _LOCALLY_SHORT.of(trial.x), _ROUNDING.of(trial.x)
    distances, lengths = jnp.abs(step.direction), trial.lengths
    # This is `lengths.along`, as three comparisons, which native kernels run faster.
    slack = rounding * lengths.to_zero
    is_short_upward = step.direction <= share * lengths.to_lower + slack
    is_short_downward = -step.direction <= share * lengths.to_upper + slack
    is_short = is_short_upward & is_short_downward
    if setup.is_thorough or trial.x.size > 1:  # In the smallest loop it would cost a tenth.
        is_short &= distances <= share * lengths.longest
    if trial.x.size == 1:  # No other variable's rounding can keep this one moving.
        return is_short[0]

    # No singularity is near if the step hardly changes the slope.
    slope_changes = jnp.abs(jnp.diagonal(trial.hessian)) * distances
    small_changes = share * jnp.abs(trial.cost_gradient) + rounding * jnp.abs(trial.cost)
    # But the Hessian lacks the curvature of any constraint whose multiplier was far too small.
    m = setup.n_constraints
    expected = _MAX_MULTIPLIER_CHANGE * jnp.abs(old.step.multipliers[:m])
    lacks_curvature = any_of(jnp.abs(step.multipliers[:m]) > expected)
    return all_of(is_short | ((slope_changes <= small_changes) & ~lacks_curvature))


def _step_is_negligible(setup: Setup, old: Iterate, trial: Trial, step: Step) -> Flag:
    x, scale = trial.x, setup.box.scale
    extent = jnp.maximum(jnp.abs(x), jnp.abs(setup.start))
    weights = scale / tolerance_scale(scale, extent)
    distance = max_norm(step.direction * weights)
    last_distance = max_norm(old.step.direction * weights)
    is_negligible = distance <= _NEGLIGIBLE_STEP.of(x)

    # Full steps on the same rows shrink quadratically, so the next one would have the length
    # distance³ / last_distance². If that is rounding, it need not be computed.
    took_full_step = old.search.length == 1
    is_short = distance < _SHORT_STEP.of(x)
    has_same_rows = all_of(step.active == old.step.active)
    shrinks_quadratically = took_full_step & is_short & has_same_rows
    next_is_negligible = distance**3 < _NEGLIGIBLE_NEXT_STEP.of(x) * last_distance**2
    return is_negligible | (shrinks_quadratically & next_is_negligible)


def _hessian_is_reliable(setup: Setup, old: Iterate, trial: Trial, subproblem: Subproblem) -> Flag:
    """Whether neither stale multipliers nor a row that the QP released have distorted it."""
    scaling = subproblem.scaling

    def multiplier_size(step: Step) -> Scalar:
        multipliers = step.multipliers[: setup.n_constraints]
        return max_norm(multipliers / scaling.multiplier_sizes)

    old_size = multiplier_size(old.step)
    new_size = multiplier_size(subproblem.step)
    # The cost counts in the Lagrangian too, with a weight of 1.
    old_weight, new_weight = old_size + 1, new_size + 1
    multipliers_settled = old_weight < _MAX_MULTIPLIER_CHANGE * new_weight
    is_stiff = subproblem.hessian.stiffness > 0
    released = is_stiff & ~subproblem.still_active
    released_stiff_row = any_of(released & (old_weight > _LARGE_MULTIPLIER))
    is_reliable = multipliers_settled & ~released_stiff_row

    if setup.n_constraints:
        # The multipliers of a warm start inflate the cost's size too, and so hide their own.
        # The cost's slope does not depend on them.
        cost_slope = max_norm(trial.cost_gradient) / scaling.cost_size
        plausible_size = new_size + cost_slope + machine_epsilon(trial.x)
        is_reliable &= old_size <= _LARGE_MULTIPLIER * plausible_size
    if setup.leave_saddles:
        # With multipliers that were too small, it may miss the constraints' negative curvature.
        is_reliable &= new_weight < _MAX_MULTIPLIER_CHANGE * old_weight
    return is_reliable
