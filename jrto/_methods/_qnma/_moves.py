"""Where to go: to the subproblem's minimum, unless there is reason to retreat or to leap.

*Retreat.* If no move nearby restores the constraints, the target is the last input at which the
plant met them. A problem with equalities has no retreat, since they are hardly ever met on the way.

*Leap.* Beside a pole such as that of 1/x, any quadratic model only multiplies x by a small factor
in each step, and the optimum may be fifteen decades away. So an input that keeps moving away from
its bound like this is multiplied by the square of its last factor, and soon crosses them.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jrto._loop._step import StepContext
from jrto._problem._types import Inputs
from jrto.kernels._linalg._small import all_of, any_of, divide, max_norm
from jrto.kernels._solvers._box import Box
from jrto.kernels._types import Flag, Mask, Scalar

from ._acceptance import Review
from ._subproblem import Solution

# After a retreat the radius is this share of it, so that the same move is not made again.
_RADIUS_AFTER_RETREAT = 1 / 4
# An input leaps if the last move and the one now wanted both multiply its distance by this much.
_LEAST_GROWTH = 1.05
_FARTHEST_LEAP = 1e-3  # As a share of the range. From there, ordinary moves are fast enough.
# As a share of the tolerance scale: longer than any move that a `tol` would count as none.
_UNREST = 0.5


class Fallback(NamedTuple):
    u: Inputs  # Where the plant last met its constraints, if `exists`.
    exists: Flag


class Move(NamedTuple):
    target: Inputs
    retreats: Flag
    leaps: Flag
    can_undo: Flag
    radius: Scalar  # For the next step.
    fallback: Fallback  # Likewise.


def choose_move(
    box: Box,
    review: Review,
    solution: Solution,
    *,
    is_equality: Mask,
    fallback: Fallback,
    radius: Scalar,
) -> Move:
    base = review.base
    is_feasible = all_of((base.values[1:] <= 0) & ~is_equality)
    retreats = solution.infeasible & fallback.exists & ~is_feasible
    leap_target, is_leaping = _leap(box, review, solution.u)
    # A leap has no back-off, so it must not risk a constraint that is met and nearly reached.
    is_limited = is_feasible & any_of(solution.multipliers[: is_equality.size] != 0)
    leaps = any_of(is_leaping) & ~retreats & ~is_limited
    target = jnp.where(retreats, fallback.u, jnp.where(leaps, leap_target, solution.u))

    distance = max_norm((target - base.u) / box.scale)
    radius = jnp.where(leaps, jnp.maximum(radius, distance), radius)
    return Move(
        target=target,
        retreats=retreats,
        leaps=leaps,
        # What a leap may pay for restoring the limits has not been forecast.
        can_undo=~retreats & (is_feasible | ~leaps),
        radius=jnp.where(retreats, _RADIUS_AFTER_RETREAT * distance, radius),
        fallback=Fallback(
            u=jnp.where(is_feasible, base.u, fallback.u),
            exists=is_feasible | (fallback.exists & ~retreats),
        ),
    )


def _leap(box: Box, review: Review, target: Inputs) -> tuple[Inputs, Mask]:
    """The target with its leaps, and which inputs make one."""
    u = review.base.u
    # A pole lies at a bound or beyond it, and at zero if that is near.
    is_upward = target > u
    bound = jnp.where(is_upward, box.lower, box.upper)
    longest = _FARTHEST_LEAP * box.scale
    is_near_bound = jnp.abs(u - bound) < longest
    zero_is_beyond = jnp.where(is_upward, bound > 0, bound < 0) & (jnp.abs(bound) < longest)
    pole = jnp.where(is_near_bound & ~zero_is_beyond, bound, 0)

    distance, wanted = jnp.abs(u - pole), jnp.abs(target - pole)
    growth = divide(distance, jnp.abs(review.other.u - pole))
    leap = jnp.minimum(distance * growth**2, longest)
    keeps_growing = (growth > _LEAST_GROWTH) & (wanted > _LEAST_GROWTH * distance)
    is_leaping = is_near_bound & keeps_growing & (leap > wanted) & ~review.is_undone
    leap_target = pole + jnp.where(is_upward, leap, -leap)
    return jnp.where(is_leaping, leap_target, target), is_leaping


def target_for_verdict(context: StepContext, review: Review, target: Inputs) -> Inputs:
    """The target, or if the applied input is refused a far point, so that this is never rest."""
    way_back = jnp.sign(review.base.u - review.other.u)
    far_point = review.other.u + _UNREST * context.tolerance_scale * way_back
    return jnp.where(review.is_undone, far_point, target)
