"""The quasi-Newton formulas, which make a modifier M agree with a secant s ≈ M·d.

With r = s − M·d, the first choice is the symmetric rank-one update

    M ← M + r·rᵀ / rᵀd.

It does not serve where rᵀd is too small to divide by, or where it would cost the whole Hessian B,
the model's plus M, its convexity. If B is convex and the plant curves upward along d, the update is
that of Broyden, Fletcher, Goldfarb and Shanno (BFGS), which keeps B convex, and finds the floor of
a narrow valley. With y = B·d + r, it is

    M ← M + y·yᵀ / yᵀd − B·d·dᵀ·B / dᵀ·B·d.

In all other cases it is Powell's symmetric update, the least change that fits the secant.
"""

import jax.numpy as jnp

from jrto._problem._types import Inputs
from jrto.kernels._linalg._dense import is_positive_definite
from jrto.kernels._linalg._small import divide, dot, matvec, norm, outer
from jrto.kernels._trees import frozen
from jrto.kernels._types import Matrix, Scalar

# The rank-one update divides by the cosine between r and d, so that must not be small.
_LEAST_COSINE = 0.25
# BFGS divides by that between y and d. This admits condition numbers up to 4e8.
_LEAST_BFGS_COSINE = 1e-4


def updated_modifier(
    modifier: Matrix, model_hessian: Matrix, secant: Inputs, noise: Scalar, move: Inputs
) -> tuple[Matrix, Scalar]:
    """One criterion's modifier after the update, and the curvature error |r|/|d| that it mended."""
    miss = secant - matvec(modifier, move)
    # What is lost in the noise teaches nothing.
    noise_share = divide(noise**2, dot(miss, miss))
    miss = miss * jnp.maximum(1 - noise_share, 0)

    overlap = dot(miss, move)
    rank_one_is_safe = jnp.abs(overlap) > _LEAST_COSINE * norm(miss) * norm(move)
    rank_one_update = divide(outer(miss, miss), overlap, rank_one_is_safe)

    inverse_move = divide(move, dot(move, move))
    symmetric_part = outer(miss, inverse_move) + outer(inverse_move, miss)
    least_update = symmetric_part - overlap * outer(inverse_move, inverse_move)

    hessian = model_hessian + modifier
    believed = matvec(hessian, move)
    found = believed + miss
    believed_bend, found_bend = dot(believed, move), dot(found, move)
    curves_upward = found_bend > _LEAST_BFGS_COSINE * norm(found) * norm(move)
    bfgs_is_safe = is_positive_definite(frozen(hessian)) & (believed_bend > 0) & curves_upward
    added = divide(outer(found, found), found_bend, bfgs_is_safe)
    removed = divide(outer(believed, believed), believed_bend, bfgs_is_safe)

    rank_one_serves = rank_one_is_safe & is_positive_definite(frozen(hessian + rank_one_update))
    update = jnp.where(rank_one_is_safe, rank_one_update, least_update)
    update = jnp.where(bfgs_is_safe & ~rank_one_serves, added - removed, update)
    return modifier + update, norm(miss) * norm(inverse_move)
