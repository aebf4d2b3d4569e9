"""Modifier adaptation on a convex approximation of the model.

MA can rest at the plant's optimum only if the corrected model has a minimum there, and not a saddle
or a maximum. Such a model is called *adequate*, and a strictly convex one always is. So the model's
cost and constraints are each replaced by a convex quadratic,

    value + gradientᵀ·d + ½·dᵀH·d,   for a move d from the applied input.

The Hessians H are fitted once, by least squares over the bounds. The values and gradients are the
plant's, as in structure D.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jrto._corrections._whole_model import no_inconsistency
from jrto._loop._step import StepContext
from jrto._measuring._measurement import plant_criteria
from jrto._problem._names import Names
from jrto._problem._problem import Problem, predict, replaced, split_criteria
from jrto._problem._types import Criteria, CriteriaHessians, CriteriaJacobian, Inputs, Point
from jrto._subproblems._convexify import quadratic_terms
from jrto.kernels._linalg._dense import solve
from jrto.kernels._linalg._small import norm, project
from jrto.kernels._linalg._spectral import curvature_lift
from jrto.kernels._solvers._box import Box
from jrto.kernels._tolerance import Tolerance
from jrto.kernels._types import Matrix, Numbers, Vector

from ._modifier_methods import MA

_SAMPLES_PER_COEFFICIENT = 8  # Enough for a fit even where much of the box is undefined.
_RIDGE = Tolerance(0.6)  # Keeps the fit solvable when an input is fixed.
# The cost's least curvature, beside its fitted coefficients. A flat direction gives long moves.
_COST_CURVATURE_FLOOR = 0.02


class ConvexMA(MA):
    """`MA` with structure D on convex quadratics, fitted once to the model's cost and constraints.

    Unlike the model itself, they have a minimum at any optimum of the plant, once corrected there.
    """

    def __init__(self, gain: Numbers = 0.5) -> None:
        super().__init__("D", gain)

    def _prepare(self, problem: Problem, u0: Inputs, box: Box) -> CriteriaHessians:
        n_inputs = u0.size
        rows, columns = np.triu_indices(n_inputs)
        n_coefficients = rows.size + n_inputs + 1
        middle = _middle(box, u0)
        inputs = _samples(box, middle, _SAMPLES_PER_COEFFICIENT * n_coefficients)
        values = jax.vmap(Partial(predict, problem))(inputs)

        moves = (inputs - middle[None]) / box.scale[None]
        products = moves[:, rows] * moves[:, columns]
        features = jnp.column_stack([products, moves, jnp.ones_like(moves[:, 0])])
        coefficients = _least_squares(features, values)

        identity = np.eye(n_inputs, dtype=u0.dtype)
        of_products = coefficients[:, : rows.size]
        triangles = jnp.einsum("kp,pi,pj->kij", of_products, identity[rows], identity[columns])
        hessians = triangles + triangles.transpose(0, 2, 1)

        n_criteria = len(hessians)
        cost_floor = _COST_CURVATURE_FLOOR * norm(coefficients[0, :-1])
        floors = jnp.pad(cost_floor[None], (0, n_criteria - 1))
        convex_hessians = hessians + jax.vmap(curvature_lift)(hessians, floors)
        # An equality is convex only if it is linear.
        is_equality = jnp.arange(n_criteria) > len(problem.names.constraints)
        return jnp.where(is_equality[:, None, None], 0, convex_hessians)

    def _correct(self, context: StepContext) -> tuple[Problem, Vector]:
        u, problem, measured = context.u, context.problem, context.measured
        values, gradients = plant_criteria(problem, u, measured.y, measured.jacobian)
        hessians = context.state._prepared
        on_quadratics = replaced(
            problem,
            model=Partial(_quadratics, values, gradients, hessians, u, context.box.scale),
            cost=_Part(problem.names, 0),
            constraints=_Part(problem.names, 1),
            equalities=_Part(problem.names, 2),
            backoff=None,  # It is in the values already.
        )
        return on_quadratics, no_inconsistency(problem, u)


def _middle(box: Box, u0: Inputs) -> Inputs:
    """The middle of the bounds, or the start for an input that lacks one."""
    is_bounded = jnp.isfinite(box.upper - box.lower)
    lower = jnp.where(is_bounded, box.lower, 0)
    upper = jnp.where(is_bounded, box.upper, 0)
    return jnp.where(is_bounded, (lower + upper) / 2, u0)


def _samples(box: Box, middle: Inputs, count: int) -> Float[Array, "samples inputs"]:
    """Inputs spread over the box. The seed is fixed, so that the method is deterministic."""
    draws = np.random.default_rng(0).uniform(-0.5, 0.5, (count, middle.size))
    moves = jnp.asarray(draws, middle.dtype) * box.scale[None]
    return project(middle[None] + moves, box.lower[None], box.upper[None])


def _least_squares(features: Matrix, values: Matrix) -> Matrix:
    """A row of coefficients for each column of `values`, from the samples that are finite."""
    is_finite = jnp.isfinite(values).all(axis=1, keepdims=True)
    features = jnp.where(is_finite, features, 0)
    values = jnp.where(is_finite, values, 0)
    ridge = _RIDGE.of(features) * jnp.eye(features.shape[1], dtype=features.dtype)
    normal_matrix = features.T @ features + ridge
    return jax.vmap(Partial(solve, normal_matrix))(values.T @ features)


def _quadratics(
    values: Criteria,
    gradients: CriteriaJacobian,
    hessians: CriteriaHessians,
    u: Inputs,
    scale: Inputs,
    x: Point,
) -> Criteria:
    move = x[: u.size] - u
    return values + gradients @ move + quadratic_terms(hessians, move / scale)


class _Part(eqx.Module):
    """The cost, the constraints or the equalities of a model whose outputs are all three."""

    names: Names = eqx.field(static=True)
    index: int = eqx.field(static=True)

    def __call__(self, x: Point, y: Criteria) -> Array:
        return split_criteria(self.names, y)[self.index]
