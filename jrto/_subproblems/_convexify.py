"""Makes a corrected problem convex at the applied input, and keeps its values and gradients there.

The modifiers are affine, so they cannot mend a wrong curvature. If the corrected problem curves
downward at the plant's optimum, its minimiser lies elsewhere, and no gain makes a method converge.
With d the move from the applied input, in scaled inputs, the subproblem therefore has

    the cost                  f + ½dᵀQd, where Q lifts the eigenvalues of ∇²f to a small floor
    a non-convex constraint   its linearisation g + ∇g·d
    an equality               its linearisation too, and it stays an equality

This follows chapters 2 and 3 of Papasavvas's thesis. As printed, that adds a whole Hessian to the
cost, which would double the curvature. Here a convex cost is left alone.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jrto._measuring._measurement import value_and_jacobian
from jrto._problem._problem import Problem, predict
from jrto._problem._types import Criteria, CriteriaHessians, CriteriaJacobian, Inputs
from jrto.kernels._linalg._dense import is_positive_definite, pseudo_inverse
from jrto.kernels._linalg._small import divide, dot, matmul, matvec, max_norm, norm, outer, total
from jrto.kernels._linalg._spectral import curvature_lift
from jrto.kernels._solvers._box import Box
from jrto.kernels._tolerance import Tolerance
from jrto.kernels._trees import frozen
from jrto.kernels._types import Flag, Mask, Matrix, Scalar

# A negative eigenvalue this small beside the Hessian's largest entry is rounding.
_ZERO_CURVATURE = Tolerance(0.6)
# A unit normal this close to the span of the others adds no direction to it.
_DEPENDENT_NORMAL = Tolerance(0.5)
# Two normals are opposite if the cosine between them is this close to −1.
_OPPOSITE_NORMALS = Tolerance(0.5)
# Opposite constraints with less room between them, in ranges of the inputs, act as an equality.
_NO_ROOM = 1e-3


class Expansion(NamedTuple):
    """The cost and the limits at a point, with their derivatives by the scaled inputs.

    The derivatives by a fixed input are zero.
    """

    values: Criteria
    jacobian: CriteriaJacobian
    hessians: CriteriaHessians


def expand(problem: Problem, u: Inputs, box: Box) -> Expansion:
    """The problem to second order at `u`."""

    def first_order(v: Inputs) -> tuple[CriteriaJacobian, tuple[Criteria, CriteriaJacobian]]:
        values, jacobian = value_and_jacobian(lambda w: predict(problem, w), v)
        return jacobian, (values, jacobian)

    hessians, (values, jacobian) = jax.jacfwd(first_order, has_aux=True)(u)
    scale = jnp.where(box.lower < box.upper, box.scale, 0)
    return Expansion(
        values=values,
        jacobian=jacobian * scale[None, :],
        hessians=hessians * outer(scale, scale)[None],
    )


class Convexified(eqx.Module):
    """The subproblem. Called on inputs, it gives its cost and its limits there."""

    problem: Problem  # The corrected one.
    anchor: Inputs  # The applied input.
    scale: Inputs
    values: Criteria  # At the anchor.
    jacobian: CriteriaJacobian  # At the anchor, by the scaled inputs.
    lift: Matrix  # Q.
    linearised: Mask  # Which limits are replaced by their linearisations.

    def __call__(self, v: Inputs) -> Criteria:
        return self.from_prediction(v, predict(self.problem, v))

    def from_prediction(self, v: Inputs, predicted: Criteria) -> Criteria:
        """The subproblem's values at `v`, from the corrected problem's."""
        # With the reciprocal a solver divides once, and not in each iteration.
        move = (v - self.anchor) * (1 / self.scale)
        cost = predicted[:1] + dot(move, matvec(self.lift, move)) / 2
        if not self.linearised.size:
            return cost
        linearisations = self.values[1:] + matvec(self.jacobian[1:], move)
        limits = jnp.where(self.linearised, linearisations, predicted[1:])
        return jnp.concatenate([cost, limits])

    def linearising(self, constraints: Mask) -> "Convexified":
        """The same with these constraints linearised. Equalities stay as they are."""
        equalities = self.linearised[constraints.size :]
        linearised = jnp.concatenate([constraints, equalities])
        return eqx.tree_at(lambda subproblem: subproblem.linearised, self, linearised)


def unconvexified(problem: Problem, u: Inputs, box: Box, at: Expansion) -> Convexified:
    """The corrected problem itself, in the form of a subproblem."""
    n_limits = at.values.size - 1
    return Convexified(
        problem=problem,
        anchor=u,
        scale=box.scale,
        values=at.values,
        jacobian=at.jacobian,
        linearised=jnp.zeros(n_limits, bool),
        lift=jnp.zeros_like(at.hessians[0]),
    )


def convexify(problem: Problem, u: Inputs, box: Box, at: Expansion, floor: Scalar) -> Convexified:
    """Lifts the cost's eigenvalues to `floor` times its size, and linearises the equalities.

    The constraints are left to `Convexified.linearising`, since methods differ in which they pick.
    """
    # The gradient gives a size to a cost that has no curvature.
    hessian_size = norm(at.hessians[0].ravel())
    cost_size = jnp.maximum(hessian_size, norm(at.jacobian[0]))
    # A fixed input has no curvature, which must not call for a lift.
    is_free = box.lower < box.upper
    fixed_input_curvature = jnp.diag(jnp.where(is_free, 0, cost_size))
    hessian = at.hessians[0] + fixed_input_curvature
    least_eigenvalue = floor.astype(u.dtype) * cost_size

    n_limits = at.values.size - 1
    n_constraints = len(problem.names.constraints)
    return Convexified(
        problem=problem,
        anchor=u,
        scale=box.scale,
        values=at.values,
        jacobian=at.jacobian,
        lift=curvature_lift(hessian, least_eigenvalue),
        linearised=jnp.arange(n_limits) >= n_constraints,
    )


def nonconvex(at: Expansion, n_constraints: int) -> Mask:
    """Which constraints have a Hessian that is not positive semidefinite, beyond rounding."""

    def curves_downward(hessian: Matrix) -> Flag:
        size = max_norm(hessian.ravel())
        rounding = _ZERO_CURVATURE.of(size) * size
        margin = rounding * jnp.eye(len(hessian), dtype=size.dtype)
        return (size > 0) & ~is_positive_definite(hessian + margin)

    constraint_hessians = frozen(at.hessians[1 : 1 + n_constraints])
    return jax.vmap(curves_downward)(constraint_hessians)


class WithCurvature(eqx.Module):
    """A problem's criteria, each plus ½dᵀ·hessian·d in the scaled move d."""

    problem: Problem
    anchor: Inputs
    scale: Inputs
    hessians: CriteriaHessians

    def __call__(self, v: Inputs) -> Criteria:
        predicted = predict(self.problem, v)
        move = (v - self.anchor) / self.scale
        return predicted + quadratic_terms(self.hessians, move)


def quadratic_terms(hessians: CriteriaHessians, move: Inputs) -> Criteria:
    """½·moveᵀ·hessian·move for each of the Hessians."""
    gradient_changes = total(hessians * move[None, None, :])
    return matvec(gradient_changes, move) / 2


def normal_projector(at: Expansion, held: Mask) -> Matrix:
    """The matrix that projects onto the span of the normals that are `held`.

    `held` has an entry for each limit, and then one for each input's bounds.
    """
    limit_normals = at.jacobian[1:]
    n_inputs, dtype = limit_normals.shape[1], limit_normals.dtype
    bound_normals = jnp.eye(n_inputs, dtype=dtype)
    normals = jnp.concatenate([limit_normals, bound_normals])
    unit_normals = normals * divide(1.0, norm(normals))[:, None]
    held_normals = jnp.where(held[:, None], unit_normals, 0)
    rank_floors = jnp.full(len(normals), _DEPENDENT_NORMAL.of(normals), dtype)
    return matmul(pseudo_inverse(held_normals, rank_floors), held_normals)


def opposed_pairs(at: Expansion) -> Bool[Array, "limits limits"]:
    """Which pairs of limits face each other with next to no room between, and make an equality."""
    values, normals = frozen((at.values[1:], at.jacobian[1:]))
    inverse_slopes = divide(1.0, norm(normals))
    distances = values * inverse_slopes  # Beyond each limit; negative where it has room.
    unit_normals = normals * inverse_slopes[:, None]
    cosines = matmul(unit_normals, unit_normals.T)
    are_opposite = cosines < _OPPOSITE_NORMALS.of(values) - 1
    overlaps = distances[:, None] + distances[None, :]
    return are_opposite & (overlaps > -_NO_ROOM)
