"""The typical sizes of the cost and the constraints, which keep their units out of the method.

The variables come with a scale, in the box. The size of a function is how much it changes over one
such scale. A multiplier is a cost per unit of its constraint, so its typical size is the ratio of
their sizes. The sizes are measured at the first point, and kept for the whole solve.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jrto.kernels._linalg._small import max_norm
from jrto.kernels._types import Scalar, Vector

from ._trial import Trial


class Scaling(NamedTuple):
    """Typical magnitudes, all positive."""

    sizes: Vector  # Of the cost, then of each constraint.
    cost_size: Scalar
    multiplier_sizes: Vector  # Of each constraint's multiplier.


def scaling_at(trial: Trial, last_sizes: Vector) -> Scaling:
    sizes = jnp.where(trial.is_first, _measured_sizes(trial), last_sizes)
    cost_size, constraint_sizes = sizes[0], sizes[1:]
    return Scaling(sizes=sizes, cost_size=cost_size, multiplier_sizes=cost_size / constraint_sizes)


def _measured_sizes(trial: Trial) -> Vector:
    slopes = max_norm(trial.jacobian)
    # A slope may vanish by chance. The cost then still has a curvature, and a constraint a value.
    curvature = max_norm(trial.hessian.ravel())
    fallbacks = jnp.append(curvature, jnp.abs(trial.constraints))
    sizes = jnp.maximum(slopes, fallbacks)
    return jnp.where(sizes > 0, sizes, 1)
