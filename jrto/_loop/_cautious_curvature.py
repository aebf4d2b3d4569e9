"""The least curvature along the active limits that the measurements leave likely.

The less curved the plant, the further its optimum may lie from where the gradient is small. In each
direction the *cautious curvature* is the larger of two:

- The fitted curvature, less several times its error.
- A share of the expected curvature, or of the most that the fit allows if that is less.

The second serves where the noise hides the curvature, or no move has gone. The *expected* curvature
is the model's, so that a valley in the model is taken for one in the plant. But it is never more
than the typical curvature of `_gradient_fit.py`, which a model cannot inflate once the input moves.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jrto._problem._types import Inputs
from jrto.kernels._linalg._small import any_of, divide, dot, matmul, matvec, norm
from jrto.kernels._linalg._spectral import eigh
from jrto.kernels._tolerance import Tolerance
from jrto.kernels._types import Flag, Mask, Matrix

from ._gradient_fit import GradientFit
from ._local_view import LocalView

# A method moves against each error of the gradient, which then vanishes as if by a curvature. So
# the fitted one errs upward, by more than its standard deviation suggests.
_CURVATURE_DEVIATIONS = 3.0
_SHARE_OF_EXPECTED = 0.45  # Models often have twice the plant's curvature.
_MOST_BESIDE_EXPECTED = 30  # A fit that shows more may rest on readings from a steep region.
_LIKELY_SHARE = 0.8  # Likewise, where too much curvature does less harm.
_LEAST_SHARE_OF_ERROR = 0.05  # What is still allowed where the fitted curvature is negative.
# Beside the typical curvature. A model with less is straight, and says nothing of the plant.
_STRAIGHT_MODEL = Tolerance(0.95)
_SHARE_WITHOUT_MODEL = 0.3  # Of the typical curvature, which is then expected in its place.
# A plant may be level along an edge, or at the bottom of x⁴. If its gradient is known to far less
# than this share of its other sizes, the input is as good as any other there.
_LEVEL = Tolerance(0.3)


class CautiousCurvature(NamedTuple):
    compliance: Matrix  # Its inverse: the move along the limits that a gradient calls for.
    likely_compliance: Matrix  # The same with hardly any margin.
    is_curved: Flag  # In every direction along the limits.


def cautious_curvature(fit: GradientFit, view: LocalView, projection: Matrix) -> CautiousCurvature:
    """`projection` is that on the directions along the limits."""
    axes, is_along = _principal_axes(view.model_hessian, projection)
    modelled = jnp.abs(dot(matmul(axes, view.model_hessian), axes))
    typical = fit.typical_curvature
    is_straight = modelled <= _STRAIGHT_MODEL.of(modelled) * typical
    expected = jnp.where(is_straight, _SHARE_WITHOUT_MODEL * typical, modelled.clip(max=typical))
    # A steep start inflates the first of these sizes, and an offset the second.
    cost_size = jnp.minimum(fit.largest_curvature, jnp.abs(view.cost))
    level = _LEVEL.of(modelled) * (cost_size + matvec(axes**2, view.terms))
    expected = jnp.maximum(expected, level)

    # Along each row of `basis`, and of `directions`, a curvature of 1 is expected.
    basis = axes * divide(1.0, jnp.sqrt(expected), is_along & (expected > 0))[:, None]
    fitted, rotation = eigh(matmul(basis, matmul(fit.hessian, basis.T)))
    directions = matmul(rotation.T, basis)
    ignorance = jnp.abs(dot(matmul(directions, fit.ignorance), directions))
    errors = fit.spread * norm(directions) * jnp.sqrt(ignorance)

    shown = jnp.minimum(fitted - _CURVATURE_DEVIATIONS * errors, _MOST_BESIDE_EXPECTED)
    allowed = jnp.maximum(fitted + errors, _LEAST_SHARE_OF_ERROR * errors)
    assumed = _SHARE_OF_EXPECTED * jnp.minimum(allowed, 1)
    least = matvec(rotation.T**2, divide(level, expected))
    curvatures = jnp.maximum(jnp.maximum(shown, assumed), least)
    likely = jnp.maximum(curvatures, _LIKELY_SHARE * jnp.minimum(allowed, 1))
    return CautiousCurvature(
        compliance=matmul(directions.T, divide(directions, curvatures[:, None])),
        likely_compliance=matmul(directions.T, divide(directions, likely[:, None])),
        is_curved=~any_of(is_along & (expected == 0)),
    )


def _principal_axes(hessian: Matrix, projection: Matrix) -> tuple[Matrix, Mask]:
    """The projected Hessian's eigenvectors as rows, and which of them the projection keeps."""
    reduced = matmul(projection, matmul(hessian, projection))
    # The other directions get the eigenvalue 1, and these at most a half, so that none are mixed.
    size = 2 * norm(reduced.ravel())
    across = jnp.eye(len(projection), dtype=projection.dtype) - projection
    _, vectors = eigh(divide(reduced, size) + across)
    axes = vectors.T
    return axes, dot(matmul(axes, projection), axes) > 1 / 2


def input_curvatures(fit: GradientFit, view: LocalView) -> Inputs:
    """The curvature in each input alone: the fitted one, or the model's if it may be that large."""
    fitted = jnp.abs(jnp.diagonal(fit.hessian))
    ignorance = jnp.abs(jnp.diagonal(fit.ignorance))
    # These are the errors that the fit would have without its prior.
    knowledge = jnp.maximum(1 - ignorance, _LEVEL.of(fitted))
    errors = fit.spread * jnp.sqrt(ignorance / knowledge)
    modelled = jnp.abs(jnp.diagonal(view.model_hessian))
    return jnp.clip(modelled, fitted, fitted + _CURVATURE_DEVIATIONS * errors)
