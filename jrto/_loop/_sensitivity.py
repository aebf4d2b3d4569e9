"""The derivative of a converged run.

A run stops, or stands still, once it has converged, and so do the derivatives of its iterates. A
nearby run would have gone on to the nearby optimum. From there on the rows therefore take that
optimum's derivative. It follows from the plant's optimality conditions F(u, λ, p) = 0 by the
implicit function theorem: for any parameter p, d(u, λ)/dp = −[∂F/∂(u, λ)]⁻¹ ∂F/∂p.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import PyTree

from jrto._measuring._measurement import value_and_jacobian
from jrto._problem._problem import Problem, criteria, point, predict
from jrto._problem._types import Criteria, Inputs, Multipliers, Outputs
from jrto.kernels._derivatives._guarded import guarded
from jrto.kernels._derivatives._implicit import Kkt, implicit_minimum
from jrto.kernels._linalg._small import max_norm
from jrto.kernels._trees import frozen
from jrto.kernels._types import Flag


class PlantOptimum(NamedTuple):
    """The end of a run."""

    u: Inputs
    y: Outputs
    criteria: Criteria
    multipliers: Multipliers


@eqx.filter_custom_jvp
def with_optimum_derivatives(
    on_plant: Problem, found: PlantOptimum, scale: Inputs, settled: Flag
) -> PlantOptimum:
    """`found`, with the derivatives of that optimum if `settled`, and else with none.

    `on_plant` is the problem with the plant in the model's place.
    """
    return found


@with_optimum_derivatives.def_jvp
def _with_optimum_derivatives_jvp(
    primals: tuple[Problem, PlantOptimum, Inputs, Flag], tangents: PyTree
) -> tuple[PlantOptimum, PlantOptimum]:
    on_plant, found, scale, settled = primals
    kkt_point = _kkt_point(frozen(on_plant), frozen(found), scale, settled)

    def optimum_of(problem: Problem) -> PlantOptimum:
        return guarded(Partial(_implicit_optimum, problem, kkt_point))[0]

    _, changes = eqx.filter_jvp(optimum_of, (on_plant,), tangents[:1])
    # Equinox gives None for a value that does not depend on what is varied.
    dense_changes = PlantOptimum._make(
        jnp.zeros_like(value) if change is None else change
        for value, change in zip(found, changes, strict=True)
    )
    return with_optimum_derivatives(*primals), dense_changes


def _kkt_point(on_plant: Problem, found: PlantOptimum, scale: Inputs, settled: Flag) -> Kkt:
    u, multipliers = found.u, found.multipliers
    n_limits = multipliers.size - u.size
    _, jacobian = value_and_jacobian(Partial(predict, on_plant), u)
    limit_slopes = max_norm(jacobian[1:] * frozen(scale)[None, :])
    limit_sizes = jnp.where(limit_slopes > 0, limit_slopes, 1)
    # The cost's gradient may vanish at its optimum, so it is no measure of the cost's size.
    cost_size = jnp.maximum(max_norm(multipliers[:n_limits] * limit_sizes), 1)

    rows = jnp.arange(multipliers.size)
    is_equality = (rows >= len(on_plant.names.constraints)) & (rows < n_limits)
    sizes = jnp.append(cost_size, limit_sizes)
    return Kkt(
        x=u,
        multipliers=multipliers,
        active=multipliers != 0,
        is_equality=is_equality,
        scale=scale,
        sizes=sizes,
        solved=settled,
    )


def _implicit_optimum(on_plant: Problem, kkt_point: Kkt) -> tuple[PlantOptimum, Flag]:
    program = Partial(predict, on_plant)
    u, multipliers = implicit_minimum(program, on_plant.lower, on_plant.upper, kkt_point)
    y = on_plant.model(point(on_plant, u))
    optimum = PlantOptimum(u=u, y=y, criteria=criteria(on_plant, u, y), multipliers=multipliers)
    return optimum, kkt_point.solved
