"""Makes the Lagrangian's Hessian positive definite, as the QP solver needs it.

At a minimum, the Hessian H need only be positive definite along the active rows, and not across
them. So where H is not definite, it is first stiffened across each active row with normal aᵢ:

    H + Σ ρᵢ aᵢaᵢᵀ

While those rows stay active this leaves the step unchanged, and so keeps convergence quadratic. It
only shifts their multipliers, which `_subproblem` undoes. Any negative curvature that remains is
removed by a modified Cholesky factorisation. A thorough solve searches for a multiple of the
identity that removes it, which takes longer but gives better steps.

Near a logarithm, one variable's curvature can exceed the others' by twenty decades, and a floor or
a stiffness in proportion to it would freeze them. So each variable that is steeper than a *common
size* is first given a shorter unit, in which it is no longer so.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jrto.kernels._linalg._dense import is_positive_definite, whiten
from jrto.kernels._linalg._small import any_of, divide, matmul, max_norm, outer, smallest
from jrto.kernels._tolerance import Tolerance
from jrto.kernels._trees import choose
from jrto.kernels._types import Flag, Mask, Matrix, Scalar, Vector

from ._scaling import Scaling
from ._trial import Trial

# Where slope and curvature both vanish, this share of the cost's size keeps the floor positive.
_LEAST_SIZE = Tolerance(2)
# A curvature below this share of the Hessian's size is raised to it, so that the step is finite.
_CURVATURE_FLOOR = Tolerance(0.6)
# In units of the Hessian's size. It must outweigh negative curvature, yet leave most digits intact.
_STIFFNESS = Tolerance(-0.2)
# Near a flat minimum it takes more, or else a false negative curvature makes the steps creep.
_THOROUGH_STIFFNESS = Tolerance(-0.35)
_HESSIAN_ROUNDING = Tolerance(0.85)  # A curvature below this share of the size may be none.
# A negative curvature within so many floors may be the rounding of the stiffened Hessian.
_CONVEXITY_MARGIN = 100
_SHIFT_GROWTH = 3  # From one shift that is tried to the next.
_SHIFT_MARGIN = 1.5  # The least shift that works may leave the Hessian nearly singular.


class DefiniteHessian(NamedTuple):
    """The Hessian that the QP uses."""

    whitening: Matrix  # As `solve_boxed` takes it: the inverse Cholesky factor, unless n = 1.
    is_convex: Flag  # Whether the true Hessian has no negative curvature along the active rows.
    stiffness: Vector  # ρ, by row.
    gentleness: Vector  # The common size over each variable's own, but at most 1.


def definite_hessian(
    trial: Trial, active: Mask, scaling: Scaling, is_thorough: bool
) -> DefiniteHessian:
    own_sizes = jnp.maximum(jnp.abs(jnp.diagonal(trial.hessian)), jnp.abs(trial.cost_gradient))
    least_size = _LEAST_SIZE.of(own_sizes) * scaling.cost_size
    if trial.x.size == 1:
        floor = _CURVATURE_FLOOR.of(own_sizes) * jnp.maximum(own_sizes[0], least_size)
        return _for_one_variable(trial.hessian, active, floor)

    common_size = jnp.maximum(_common_size(trial, own_sizes), least_size)
    squared_units = common_size / jnp.maximum(own_sizes, common_size)
    units = jnp.sqrt(squared_units)
    hessian = trial.hessian * outer(units, units)
    size = jnp.maximum(max_norm(hessian.ravel()), common_size)
    floor = _CURVATURE_FLOOR.of(size) * size

    identity = jnp.eye(trial.x.size, dtype=size.dtype)
    normals = jnp.concatenate([trial.constraint_gradients, identity]) * units[None, :]
    least_curvature = _least_curvature(trial.cost_gradient * units, size) if is_thorough else floor
    is_definite = is_positive_definite(hessian - least_curvature * identity)
    floor = choose(is_definite, least_curvature, floor)
    needs_stiffening = active & ~is_definite
    relative_stiffness = _THOROUGH_STIFFNESS if is_thorough else _STIFFNESS
    full_stiffness = divide(relative_stiffness.of(size) * size, max_norm(normals) ** 2)
    stiffness = full_stiffness * needs_stiffening.astype(size.dtype)
    stiffened = hessian + matmul(normals.T * stiffness[None, :], normals)

    shifted = stiffened + _definite_shift(stiffened, floor) * identity if is_thorough else stiffened
    whitening, _ = whiten(shifted, floor)
    margin = _CONVEXITY_MARGIN * floor * identity
    return DefiniteHessian(
        whitening=whitening * units[None, :],
        is_convex=is_positive_definite(stiffened + margin),
        stiffness=stiffness,
        gentleness=squared_units,
    )


def _least_curvature(gradient: Vector, size: Scalar) -> Scalar:
    """A lower floor for a definite Hessian, lest the steps creep along a very narrow valley."""
    for_finite_step = _CURVATURE_FLOOR.of(size) * max_norm(gradient)
    return jnp.maximum(for_finite_step, _HESSIAN_ROUNDING.of(size) * size)


def _definite_shift(hessian: Matrix, floor: Scalar) -> Scalar:
    """The multiple of the identity that outweighs the negative curvature, if there is any."""
    identity = jnp.eye(len(hessian), dtype=floor.dtype)

    def is_too_small(shift: Scalar) -> Flag:
        can_grow = jnp.isfinite(shift) & (shift > 0)
        return can_grow & ~is_positive_definite(hessian + shift * identity)

    enough = lax.while_loop(is_too_small, lambda shift: _SHIFT_GROWTH * shift, floor)
    return jnp.where(enough > floor, _SHIFT_MARGIN * enough, 0)


def _common_size(trial: Trial, own_sizes: Vector) -> Scalar:
    """How much the cost changes over the local lengths, which no singularity can inflate."""
    lengths = trial.lengths.nearest
    curvatures = jnp.abs(jnp.diagonal(trial.hessian))
    changes = jnp.maximum(jnp.abs(trial.cost_gradient), curvatures * lengths) * lengths
    # In a corner of the box all lengths vanish. The gentlest variable then sets the size.
    gentlest = smallest(jnp.where(own_sizes > 0, own_sizes, max_norm(own_sizes)))
    return jnp.maximum(max_norm(changes), gentlest)


def _for_one_variable(hessian: Matrix, active: Mask, floor: Scalar) -> DefiniteHessian:
    """One active row fixes the only variable, so there is nothing to stiffen."""
    return DefiniteHessian(
        whitening=jnp.maximum(jnp.abs(hessian), floor),
        is_convex=any_of(active) | (hessian[0, 0] > -floor),
        stiffness=jnp.zeros(active.size, floor.dtype),
        gentleness=jnp.ones(1, floor.dtype),
    )
