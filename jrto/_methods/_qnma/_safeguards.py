"""Curvature that QNMA adds on purpose, to keep a move feasible and the subproblem convex.

*Back-off.* If a constraint's curvature may be wrong by e, then after a scaled move d its value may
be wrong by ½·e·|d|². That much is added to it. Long moves thus keep clear of the constraint, and
the back-off vanishes as the moves become short, so it does not shift the optimum. It comes on top
of the user's constant `Problem.backoff`. Most of the curvature that it adds to the Lagrangian is
taken off the cost again.

*Convexification.* Only the Lagrangian needs positive curvature, and only along the active limits.
Whatever it lacks there is added to the cost. Near a regular optimum it lacks nothing, and as the
curvature errors vanish, the step becomes Newton's.
"""

import jax.numpy as jnp

from jrto._problem._types import CriteriaHessians, Multipliers
from jrto._subproblems._convexify import Expansion, normal_projector
from jrto.kernels._linalg._small import dot, matmul, norm, outer, total
from jrto.kernels._linalg._spectral import curvature_lift
from jrto.kernels._solvers._box import Box
from jrto.kernels._tolerance import Tolerance
from jrto.kernels._types import Mask, Matrix, Scalar

from ._curvature import Curvature
from ._units import in_units

# The back-offs stiffen the Lagrangian, which would shorten Newton's step along the constraints. So
# this share of them is taken off the cost again. The rest damps the step while errors are large.
_BACKOFF_OFFSET = 0.8
# Beside the Lagrangian's size. It only makes the minimum unique: the radius limits the move.
_LEAST_CURVATURE = Tolerance(0.4)


def safeguard_hessians(
    expansion: Expansion,
    curvature: Curvature,
    *,
    caution: Scalar,
    multipliers: Multipliers,
    is_equality: Mask,
    box: Box,
) -> CriteriaHessians:
    """What to add to the Hessian of the cost and of each limit.

    `multipliers` are the last step's, and tell which limits and bounds are active.
    """
    dtype = expansion.values.dtype
    expansion = in_units(expansion, curvature.units)
    unit_squares = outer(curvature.units, curvature.units)[None]
    identity = jnp.eye(box.lower.size, dtype=dtype)
    limit_multipliers = multipliers[: is_equality.size]

    # An equality has no safe side to back off to.
    limit_errors = curvature.errors[1:]
    backoffs = jnp.where(is_equality, 0, caution.astype(dtype) * limit_errors)
    # A limit that is broken by so much that the back-off would leave it no root gets none.
    has_no_root = 2 * expansion.values[1:] * backoffs > norm(expansion.jacobian[1:]) ** 2
    backoffs = jnp.where(has_no_root, 0, backoffs)
    added_to_limits = backoffs[:, None, None] * identity[None]

    weights = jnp.append(1, limit_multipliers)
    hessians = expansion.hessians + curvature.modifiers * unit_squares
    lagrangian_hessian = total(hessians * weights[:, None, None], axis=0)
    is_always_active = jnp.append(is_equality, box.lower == box.upper)
    is_active = is_always_active | (multipliers != 0)
    lift = _lift_along_active_limits(lagrangian_hessian, expansion, is_active)

    offset = _BACKOFF_OFFSET * dot(backoffs, limit_multipliers)
    added_to_cost = lift - offset * identity
    return jnp.concatenate([added_to_cost[None], added_to_limits]) / unit_squares


def _lift_along_active_limits(hessian: Matrix, expansion: Expansion, is_active: Mask) -> Matrix:
    """What makes `hessian` positive definite for moves that leave the active limits unchanged."""
    across = normal_projector(expansion, is_active)
    along = jnp.eye(len(hessian), dtype=hessian.dtype) - across
    reduced_hessian = matmul(along, matmul(hessian, along))
    cost_gradient = expansion.jacobian[0]
    size = jnp.maximum(norm(reduced_hessian.ravel()), norm(cost_gradient))
    # The directions across the limits are filled in, so that they are not lifted.
    filled = reduced_hessian + size * across
    to_floor = curvature_lift(filled, _LEAST_CURVATURE.of(size) * size)
    # Twice that mirrors a negative curvature. Merely flattened, it would invite a long move.
    return 2 * to_floor
