"""Makes the Lagrangian's Hessian positive definite, as the QP solver needs it.

At a minimum, the Hessian H need only be positive definite along the active rows, and not across
them. So where H is not definite, it is first stiffened across each active row with normal aᵢ:

    H + Σ ρᵢ aᵢaᵢᵀ

While those rows stay active this leaves the step unchanged, and so keeps convergence quadratic. It
only shifts their multipliers, which `_subproblem` undoes. Any negative curvature that remains is
removed by a modified Cholesky factorisation.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jrto.kernels._linalg._dense import is_positive_definite, whiten
from jrto.kernels._linalg._small import any_of, divide, matmul, max_norm
from jrto.kernels._tolerance import Tolerance
from jrto.kernels._types import Flag, Mask, Matrix, Scalar, Vector

from ._scaling import Scaling
from ._trial import Trial

# Where slope and curvature both vanish, this share of the cost's size keeps the floor positive.
_LEAST_SIZE = Tolerance(2)
# A curvature below this share of the Hessian's size is raised to it, so that the step is finite.
_CURVATURE_FLOOR = Tolerance(0.6)
# In units of the Hessian's size. It must outweigh negative curvature, yet leave most digits intact.
_STIFFNESS = Tolerance(-0.2)
# A negative curvature within so many floors may be the rounding of the stiffened Hessian.
_CONVEXITY_MARGIN = 100


class DefiniteHessian(NamedTuple):
    """The Hessian that the QP uses."""

    whitening: Matrix  # As `solve_boxed` takes it: the inverse Cholesky factor, unless n = 1.
    is_convex: Flag  # Whether the true Hessian has no negative curvature along the active rows.
    stiffness: Vector  # ρ, by row.


def definite_hessian(trial: Trial, active: Mask, scaling: Scaling) -> DefiniteHessian:
    hessian = trial.hessian
    size = jnp.maximum(max_norm(hessian.ravel()), max_norm(trial.cost_gradient))
    size = jnp.maximum(size, _LEAST_SIZE.of(size) * scaling.cost_size)
    floor = _CURVATURE_FLOOR.of(size) * size
    if trial.x.size == 1:
        return _for_one_variable(hessian, active, floor)

    identity = jnp.eye(trial.x.size, dtype=size.dtype)
    normals = jnp.concatenate([trial.constraint_gradients, identity])
    is_definite = is_positive_definite(hessian - floor * identity)
    needs_stiffening = active & ~is_definite
    full_stiffness = divide(_STIFFNESS.of(size) * size, max_norm(normals) ** 2)
    stiffness = full_stiffness * needs_stiffening.astype(size.dtype)
    stiffened = hessian + matmul(normals.T * stiffness[None, :], normals)

    whitening, _ = whiten(stiffened, floor)
    margin = _CONVEXITY_MARGIN * floor * identity
    return DefiniteHessian(
        whitening=whitening,
        is_convex=is_positive_definite(stiffened + margin),
        stiffness=stiffness,
    )


def _for_one_variable(hessian: Matrix, active: Mask, floor: Scalar) -> DefiniteHessian:
    """One active row fixes the only variable, so there is nothing to stiffen."""
    return DefiniteHessian(
        whitening=jnp.maximum(jnp.abs(hessian), floor),
        is_convex=any_of(active) | (hessian[0, 0] > -floor),
        stiffness=jnp.zeros(active.size, floor.dtype),
    )
