"""Indicators A, B and C: what the remaining uncertainty at the selected input may cost.

All derivatives are by the range-scaled inputs.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jrto._measuring._measurement import plant_criteria, value_and_jacobian
from jrto.kernels._linalg._dense import inverse, pseudo_inverse
from jrto.kernels._linalg._small import divide, max_norm, outer, precision
from jrto.kernels._linalg._spectral import curvature_lift, eigh
from jrto.kernels._solvers._box import Box

from ._selector import Selection


class Geometry(NamedTuple):
    """The selector's optimality conditions. The rows are the constraints, the equalities and the bounds."""

    multipliers: Array
    releasable: Array  # The active rows that are inequalities.
    duals: Array  # Column i leaves row i at unit rate, and keeps the other active rows.
    free: Array  # Projects onto the null space of the active rows.
    hessian: Array  # Of the Lagrangian, made positive definite.
    newton: Array  # Its inverse within that null space.
    response: Array  # By output: how its value and gradient move the Lagrangian's gradient and the constraints.


def geometry(selection: Selection, box: Box, acceptable_loss: Array) -> Geometry:
    belief, minimum = selection.program.belief, selection.minimum
    u, problem, n = minimum.x, belief.problem, minimum.x.size
    m, identity = minimum.violated.size, jnp.eye(n, dtype=u.dtype)
    weights = jnp.append(1, jnp.where(minimum.violated, 0, minimum.multipliers[:m]))

    def first_order(v: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        y, jacobian = value_and_jacobian(lambda w: belief.outputs(w)[0], v)
        slopes = plant_criteria(problem, v, y, jacobian)[1]
        return weights @ slopes, (y, jacobian, slopes)

    hessian, (y, jacobian, slopes) = jax.jacfwd(first_order, has_aux=True)(u)

    def conditions(local: Array) -> Array:
        values, slopes = plant_criteria(problem, u, local[:, 0], local[:, 1:])
        return jnp.append(weights @ slopes * box.scale, values[1:])

    response = jax.jacfwd(conditions)(jnp.column_stack([y, jacobian])).transpose(1, 0, 2)
    pinned = jnp.append(jnp.arange(m) >= len(problem.names.constraints), box.lower == box.upper)
    active = minimum.active | pinned
    normals = jnp.where(
        active[:, None], jnp.concatenate([slopes[1:] * box.scale[None], identity]), 0
    )
    duals = pseudo_inverse(normals, precision(u, 0.5) * max_norm(normals))
    free = identity - duals @ normals
    hessian *= outer(box.scale, box.scale)
    # However flat the cost, no gain lies beyond the range.
    hessian += 2 * curvature_lift(hessian, 2 * acceptable_loss)
    newton = (
        free @ inverse(free @ hessian @ free + (identity - free) * max_norm(hessian.ravel())) @ free
    )
    multipliers = jnp.append(weights[1:], minimum.multipliers[m:] * box.scale)
    return Geometry(multipliers, active & ~pinned, duals, free, hessian, newton, response)


class Doubts(NamedTuple):
    """What may be lost through each kind of uncertainty."""

    slope: Array  # A: of the Lagrangian's gradient in the free directions.
    margin: Array  # B: of the active constraints' values.
    limit: Array  # C: of the multipliers' signs.
    direction: Array  # The free direction in which the gradient is least known.


def doubts(shape: Geometry, covariance: Array, small_step: Array) -> Doubts:
    """The indicators, given the covariance of the Lagrangian's gradient followed by the constraints."""
    n = len(shape.free)
    gradient, values = covariance[:n, :n], jnp.sqrt(jnp.maximum(jnp.diagonal(covariance)[n:], 0))
    steps = shape.free * small_step[None, :]
    variances, vectors = eigh(steps.T @ gradient @ steps)
    # Beside the thesis's loss over one small step stands the expected loss over all the way to the optimum.
    slope = jnp.maximum(
        2 * jnp.sqrt(jnp.maximum(variances.max(), 0)), jnp.sum(shape.newton * gradient) / 2
    )
    margin = 2 * jnp.abs(shape.multipliers[: values.size]) @ values
    spread = jnp.sqrt(jnp.maximum(jnp.sum(shape.duals * (gradient @ shape.duals), axis=0), 0))
    wrong_by = jnp.where(
        shape.releasable, jnp.maximum(2 * spread - jnp.abs(shape.multipliers), 0), 0
    )
    gains = divide(wrong_by**2 / 2, jnp.sum(shape.duals * (shape.hessian @ shape.duals), axis=0))
    return Doubts(slope, margin, gains.max(), steps @ vectors[:, jnp.argmax(variances)])
