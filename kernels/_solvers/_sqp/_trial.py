"""Evaluates the program and its derivatives at the next point of the line search."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jrto.kernels._derivatives._implicit import Function
from jrto.kernels._linalg._small import all_finite, max_norm
from jrto.kernels._solvers._box import Box
from jrto.kernels._types import Flag, Mask, Matrix, Scalar, Vector

from ._lengths import Lengths, lengths_at
from ._state import Iterate, Setup


class Trial(NamedTuple):
    """A point, with the program's derivatives there by the scaled variables."""

    x: Vector
    lengths: Lengths
    values: Vector  # The cost, then the constraints.
    jacobian: Matrix
    hessian: Matrix  # Of the Lagrangian, with the multipliers of the last accepted point.
    is_finite: Flag
    is_first: Flag

    @property
    def cost(self) -> Scalar:
        return self.values[0]

    @property
    def constraints(self) -> Vector:
        return self.values[1:]

    @property
    def cost_gradient(self) -> Vector:
        return self.jacobian[0]

    @property
    def constraint_gradients(self) -> Matrix:
        return self.jacobian[1:]


def moved(x: Vector, step: Vector, box: Box) -> Vector:
    """The point after a scaled step, kept within the bounds."""
    return jnp.clip(x + step * box.scale, box.lower, box.upper)


def onto_bounds(x: Vector, box: Box, is_on_bound: Mask) -> Vector:
    """Puts these variables exactly on their nearer bounds."""
    is_nearer_lower = x - box.lower < box.upper - x
    nearest_bound = jnp.where(is_nearer_lower, box.lower, box.upper)
    return jnp.where(is_on_bound, nearest_bound, x)


def evaluate_trial(setup: Setup, old: Iterate) -> Trial:
    length = old.search.length
    step = length * (old.step.direction + length * old.search.correction)
    x = moved(old.x, step, setup.box)
    if old.evidence is not None:  # A thorough solve may return this very point.
        is_last_step = old.evidence.is_polishing & (length == 1)
        x = onto_bounds(x, setup.box, is_last_step & old.step.active[setup.n_constraints :])
    multipliers = old.step.multipliers[: setup.n_constraints]
    values, jacobian, hessian = _derivatives(setup.program, x, multipliers, setup.box.scale)
    return Trial(
        x=x,
        lengths=lengths_at(x, setup.box),
        values=values,
        jacobian=jacobian,
        hessian=hessian,
        is_finite=all_finite(values, jacobian, hessian),
        is_first=old.evaluations == 0,
    )


def reached_rows(setup: Setup, old: Iterate, trial: Trial) -> Mask:
    """The last QP's active rows, but for those that a shortened step fell short of."""
    length, lengths = old.search.length, trial.lengths
    distance = length * max_norm(old.step.direction)
    is_near = -trial.constraints <= distance * max_norm(trial.constraint_gradients)
    is_near_bound = jnp.minimum(lengths.to_lower, lengths.to_upper) <= distance
    is_reached = jnp.append(setup.is_equality | is_near, is_near_bound)
    return old.step.active & (is_reached | (length == 1))


def _derivatives(
    program: Function, x: Vector, multipliers: Vector, scale: Vector
) -> tuple[Vector, Matrix, Matrix]:
    """The values, their Jacobian and the Lagrangian's Hessian, from one trace of the program."""

    def values_and_gradient(x: Vector) -> tuple[Vector, Vector]:
        values, pull_back = jax.vjp(program, x)
        (lagrangian_gradient,) = pull_back(jnp.append(1, multipliers))
        return values, lagrangian_gradient * scale

    def along(direction: Vector) -> tuple[Vector, Vector, Vector]:
        (values, _), (slopes, curvatures) = jax.jvp(values_and_gradient, (x,), (direction,))
        return values, slopes, curvatures

    along_each_variable = jax.vmap(along, out_axes=(None, 1, 0))
    return along_each_variable(jnp.diag(scale))
