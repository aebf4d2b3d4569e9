"""The typical sizes of the cost and the constraints, which keep their units out of the method.

The variables come with a scale, in the box. The size of a function is how much it changes over one
such scale. A multiplier is a cost per unit of its constraint, so its typical size is the ratio of
their sizes. The sizes are measured at the first point. They stay while they roughly fit, so that
the merit function does not keep changing, and are dragged along when they no longer do.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jrto.kernels._linalg._small import max_norm
from jrto.kernels._types import Scalar, Vector

from ._trial import Trial

# A size may be off by this factor. More would eat up the margin of the multipliers' caps.
_MOST_MISFIT = 30


class Scaling(NamedTuple):
    """Typical magnitudes, all positive."""

    sizes: Vector  # Of the cost, then of each constraint.
    cost_size: Scalar
    multiplier_sizes: Vector  # Of each constraint's multiplier.


def scaling_at(trial: Trial, last_sizes: Vector) -> Scaling:
    slopes = max_norm(trial.jacobian)
    # A slope may vanish by chance. The cost then still has a curvature, and a constraint a value.
    curvature = max_norm(trial.hessian.ravel())
    measured = jnp.maximum(slopes, jnp.append(curvature, jnp.abs(trial.constraints)))
    # The curvature grows with the multipliers, so it must not raise their caps in turn.
    least = jnp.append(slopes[0], measured[1:]) * (1 / _MOST_MISFIT)
    dragged = jnp.clip(last_sizes, least, _MOST_MISFIT * measured)
    sizes = jnp.where(trial.is_first, measured, dragged)
    sizes = jnp.where(measured > 0, sizes, last_sizes)
    cost_size, constraint_sizes = sizes[0], sizes[1:]
    return Scaling(sizes=sizes, cost_size=cost_size, multiplier_sizes=cost_size / constraint_sizes)
