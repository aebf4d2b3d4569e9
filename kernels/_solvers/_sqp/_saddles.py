"""Moves on from a stationary point that may be no minimum.

The QP's step vanishes at a saddle, a maximum or an inflection just as it does at a minimum. So
where the curvature is negative, or seems to be zero, the point is perturbed and the solve goes on.
If it was a minimum after all, the steps lead back to it.
"""

import jax.numpy as jnp
import numpy as np

from jrto.kernels._linalg._small import divide, max_norm
from jrto.kernels._types import Count, Flag, Vector

from ._state import Iterate, Perturbations, Step
from ._subproblem import Subproblem
from ._trial import Trial

_PERTURBATION = 1e-2  # In units of the scale: far beyond rounding, yet still nearby.
_MAX_PERTURBATIONS = 4  # A solve that keeps coming back must end.
# Toward a regular minimum, Newton's last step is shorter than the one before by far more than this.
_SLOW_SHRINKING = 4
# In radians. Its multiples never repeat, so their cosines are unlikely to keep any symmetry.
_IRREGULAR_ANGLE = 2.4


def no_perturbations() -> Perturbations:
    return Perturbations(is_pending=jnp.array(False), made=jnp.int32(0))


def shrinks_slowly(last: Step, step: Step) -> Flag:
    """Newton's steps do so only toward a flat point, which may be an inflection."""
    return _SLOW_SHRINKING * max_norm(step.direction) > max_norm(last.direction)


def perturb_if_doubtful(
    old: Iterate, trial: Trial, subproblem: Subproblem, converged: Flag
) -> tuple[Step, Perturbations]:
    """The QP's step, or a perturbation if the solve has converged to what may be no minimum."""
    step, is_convex = subproblem.step, subproblem.hessian.is_convex
    made = old.perturbations.made
    distance = max_norm(step.direction)
    is_first_approach = ~trial.is_first & (made == 0)
    is_flat = is_first_approach & shrinks_slowly(old.step, step) & (distance > 0)
    is_doubtful = is_flat | ~is_convex
    perturbs = converged & is_doubtful & (made < _MAX_PERTURBATIONS)

    onward = divide(_PERTURBATION * step.direction, distance)
    perturbation = jnp.where(is_flat & is_convex, onward, _sideways(trial.x, made))
    step = step._replace(
        direction=jnp.where(perturbs, perturbation, step.direction),
        # A perturbation does not follow the constraints, so it gets no second-order correction.
        sensitivity=jnp.where(perturbs, 0, step.sensitivity),
    )
    return step, Perturbations(is_pending=perturbs, made=made + perturbs.astype(jnp.int32))


def _sideways(x: Vector, made: Count) -> Vector:
    """A fixed, irregular perturbation. Its sign alternates, in case a bound blocks one way."""
    angles = np.arange(1, x.size + 1) * _IRREGULAR_ANGLE
    perturbation = jnp.asarray(_PERTURBATION * np.cos(angles), x.dtype)
    return jnp.where(made % 2 == 0, perturbation, -perturbation)
