"""What follows a surprising measurement that lies past a hard limit.

An ordinary surprise is repeated. But to repeat this one might be to break the limit again. So the
autopilot first takes it for true, as a shift of those outputs at all inputs, and *retreats* to
where the limit then holds. The measurement there tells a change from an outlier: it shows the shift
again, or it does not.

The plant may also have changed only near the first point. It then passes for an outlier, and the
autopilot returns. So a dismissed surprise is remembered for a while, and confirmed if it recurs.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jrto._problem._types import Criteria, Inputs, Outputs
from jrto.kernels._linalg._small import divide
from jrto.kernels._types import Count, Mask, Matrix, Vector

from ._margins import LEAST_DEVIATIONS
from ._monitor import Residuals
from ._types import Alarms

_CLEAR_VIOLATION = 4.0  # In deviations of the noise. Chance seldom gets there.
# The shift may differ from one input to the next. This share of it is its standard deviation.
_SHIFT_UNCERTAINTY = 0.07
# A false change costs experiments, but a false outlier breaks the limit again. So a change is
# confirmed even if it is less likely than an outlier by this logarithm of the odds.
_BIAS_TO_CHANGE = 2.0
_EXPERIMENTS_REMEMBERED = 3  # After a dismissal. The return takes one or two.


class HardLimits(NamedTuple):
    """The constraints as they were measured. Soft ones have zeros."""

    values: Vector
    slopes: Matrix  # By the GPs' values.

    @property
    def reads(self) -> Mask:
        """The outputs on whose GPs a hard limit depends."""
        return jnp.any(self.slopes != 0, axis=0)

    def worsened_by(self, changes: Outputs) -> Bool[Array, "constraints outputs"]:
        return self.slopes * changes[None] > 0


def hard_limits(values: Criteria, slopes: Matrix, hard: Mask) -> HardLimits:
    rows = slice(1, 1 + hard.size)
    return HardLimits(
        values=jnp.where(hard, values[rows], 0), slopes=jnp.where(hard[:, None], slopes[rows], 0)
    )


class Surprise(NamedTuple):
    """The last suspect experiment, as far as it made a hard limit worse."""

    shift: Outputs  # Measured minus predicted, and zero once the experiment is judged.
    u: Inputs
    dismissed: Alarms
    remembered_for: Count  # For so many more experiments, `dismissed` still counts.

    def shift_variance(self, noise: Outputs) -> Outputs:
        return jnp.where(self.shift != 0, noise, 0) + (_SHIFT_UNCERTAINTY * self.shift) ** 2


def no_surprise(u: Inputs, like: Outputs) -> Surprise:
    zeros = jnp.zeros_like(like)
    return Surprise(shift=zeros, u=u, dismissed=zeros, remembered_for=jnp.int32(0))


def is_alarming(
    limits: HardLimits, surprise: Surprise, residuals: Residuals, noise: Outputs
) -> Mask:
    """The outputs that have clearly broken a limit, in spite of its margin.

    A wider GP might explain that too, but would take the earlier inputs for as safe as ever. So it
    gets its say only if the surprise recurs.
    """
    limit_noise = jnp.sqrt(limits.slopes**2 @ jnp.where(jnp.isfinite(noise), noise, 0))
    is_broken = limits.values > _CLEAR_VIOLATION * limit_noise
    is_to_blame = jnp.any(is_broken[:, None] & limits.worsened_by(residuals.values), axis=0)
    is_unforeseen = jnp.abs(residuals.scores) > LEAST_DEVIATIONS
    return is_to_blame & is_unforeseen & ~_recurs(surprise, residuals.values)


def _recurs(surprise: Surprise, directions: Outputs) -> Mask:
    return (surprise.remembered_for > 0) & (directions * surprise.dismissed > 0)


def confirms(surprise: Surprise, residuals: Residuals, alarms: Alarms) -> Mask:
    """The outputs in which an experiment with these residuals and alarms shows a change."""
    shift = surprise.shift
    values, variances = residuals
    log_odds = divide(shift * (values - shift / 2), variances, jnp.isfinite(variances))
    is_tested = (shift != 0) & jnp.isfinite(variances)
    shows_shift = is_tested & (log_odds > -_BIAS_TO_CHANGE)
    return shows_shift | _recurs(surprise, alarms)


def after_experiment(
    surprise: Surprise,
    u: Inputs,
    shift: Outputs,
    *,
    is_measured: Mask,
    small_step: Inputs,
    has_changed: Mask,
) -> Surprise:
    """`shift` is the experiment's own, and zero unless it is suspect."""
    is_judged = is_measured & (surprise.shift != 0)
    has_retreated = jnp.any(jnp.abs(u - surprise.u) > small_step)
    is_dismissed = is_judged.any() & has_retreated
    new = Surprise(
        shift=jnp.where(is_measured, shift, surprise.shift),
        u=jnp.where(jnp.any(shift != 0), u, surprise.u),
        dismissed=jnp.where(is_dismissed, jnp.sign(surprise.shift), surprise.dismissed),
        remembered_for=jnp.where(
            is_dismissed, _EXPERIMENTS_REMEMBERED, jnp.maximum(surprise.remembered_for - 1, 0)
        ),
    )
    return new._replace(
        shift=jnp.where(has_changed, 0, new.shift),
        dismissed=jnp.where(has_changed, 0, new.dismissed),
    )
