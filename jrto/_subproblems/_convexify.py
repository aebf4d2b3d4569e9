"""Makes a corrected problem convex at the applied input, without changing its values or gradients there."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jrto._measuring._measurement import value_and_jacobian
from jrto._problem._problem import Problem, predict
from jrto.kernels._linalg._dense import is_positive_definite, pseudo_inverse
from jrto.kernels._linalg._small import (
    divide,
    dot,
    matmul,
    matvec,
    max_norm,
    norm,
    outer,
    precision,
    total,
)
from jrto.kernels._linalg._spectral import curvature_lift
from jrto.kernels._solvers._box import Box
from jrto.kernels._trees import frozen

_NO_ROOM = 1e-3  # In ranges of the inputs.


class Expansion(NamedTuple):
    """Cost, constraints and equalities at a point, with their derivatives by the scaled, free inputs."""

    values: Array
    jacobian: Array
    hessians: Array


def expand(problem: Problem, u: Array, box: Box) -> Expansion:
    def first_order(v: Array) -> tuple[Array, tuple[Array, Array]]:
        values, jacobian = value_and_jacobian(lambda w: predict(problem, w), v)
        return jacobian, (values, jacobian)

    hessians, (values, jacobian) = jax.jacfwd(first_order, has_aux=True)(u)
    scale = jnp.where(box.lower < box.upper, box.scale, 0)
    return Expansion(values, jacobian * scale[None, :], hessians * outer(scale, scale)[None])


class Convexified(eqx.Module):
    """The subproblem: cost plus ½dᵀ·lift·d in the scaled move d, and the `linearised` rows made affine."""

    problem: Problem
    anchor: Array
    scale: Array
    values: Array
    jacobian: Array
    lift: Array
    linearised: Array

    def __call__(self, v: Array) -> Array:
        return self.reshape(v, predict(self.problem, v))

    def reshape(self, v: Array, predicted: Array) -> Array:
        """The subproblem's values at `v`, from the corrected problem's."""
        move = (v - self.anchor) * (
            1 / self.scale
        )  # A solver then divides once, and not in each iteration.
        cost = predicted[:1] + dot(move, matvec(self.lift, move)) / 2
        if not self.linearised.size:
            return cost
        tangent = self.values[1:] + matvec(self.jacobian[1:], move)
        return jnp.concatenate([cost, jnp.where(self.linearised, tangent, predicted[1:])])

    def linearising(self, constraints: Array) -> "Convexified":
        """The same with these constraints linearised. Equalities stay as they are."""
        mask = jnp.concatenate([constraints, self.linearised[constraints.size :]])
        return eqx.tree_at(lambda subproblem: subproblem.linearised, self, mask)


class WithCurvature(eqx.Module):
    """A problem's criteria, each plus ½dᵀ·hessian·d in the scaled move d."""

    problem: Problem
    anchor: Array
    scale: Array
    hessians: Array

    def __call__(self, v: Array) -> Array:
        return predict(self.problem, v) + quadratic_terms(
            self.hessians, (v - self.anchor) / self.scale
        )


def quadratic_terms(hessians: Array, move: Array) -> Array:
    return matvec(total(hessians * move[None, None, :]), move) / 2


def unconvexified(problem: Problem, u: Array, box: Box, at: Expansion) -> Convexified:
    """The corrected problem itself, in the form of a subproblem."""
    nothing = jnp.zeros(at.values.size - 1, bool)
    return Convexified(
        problem, u, box.scale, at.values, at.jacobian, jnp.zeros_like(at.hessians[0]), nothing
    )


def convexify(problem: Problem, u: Array, box: Box, at: Expansion, floor: Array) -> Convexified:
    """Lifts the cost's eigenvalues to `floor` times its size, and linearises the equalities."""
    size = jnp.maximum(norm(at.hessians[0].ravel()), norm(at.jacobian[0]))
    fixed = jnp.diag(jnp.where(box.lower < box.upper, 0, size))
    lift = curvature_lift(at.hessians[0] + fixed, floor.astype(u.dtype) * size)
    is_equality = jnp.arange(at.values.size - 1) >= len(problem.names.constraints)
    return Convexified(problem, u, box.scale, at.values, at.jacobian, lift, is_equality)


def nonconvex(at: Expansion, n_constraints: int) -> Array:
    """Which constraints have a Hessian that is not positive semidefinite, beyond rounding."""

    def check(hessian: Array) -> Array:
        size = max_norm(hessian.ravel())
        margin = precision(size, 0.6) * size * jnp.eye(len(hessian), dtype=size.dtype)
        return (size > 0) & ~is_positive_definite(hessian + margin)

    return jax.vmap(check)(frozen(at.hessians[1 : 1 + n_constraints]))


def normal_projector(at: Expansion, held: Array) -> Array:
    """Projects onto the span of the gradients of the constraints, and then the bounds, that are `held`."""
    normals = jnp.concatenate(
        [at.jacobian[1:], jnp.eye(at.jacobian.shape[1], dtype=at.jacobian.dtype)]
    )
    normals = jnp.where(held[:, None], normals * divide(1.0, norm(normals))[:, None], 0)
    return matmul(
        pseudo_inverse(normals, jnp.full(len(normals), precision(normals, 0.5), normals.dtype)),
        normals,
    )


def opposed_pairs(at: Expansion) -> Array:
    """Which pairs of constraints face each other with next to no room between, and so make an equality."""
    values, normals = frozen((at.values[1:], at.jacobian[1:]))
    scale = divide(1.0, norm(normals))
    distances, directions = values * scale, normals * scale[:, None]
    facing = matmul(directions, directions.T) < precision(values, 0.5) - 1
    return facing & (distances[:, None] + distances[None, :] > -_NO_ROOM)
