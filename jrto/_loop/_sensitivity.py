"""The derivative of a converged run.

A run stops, or stands still, once it has converged, and so do the derivatives of its iterates. A nearby run
would have gone on to the nearby optimum. From there on the rows therefore take that optimum's derivative.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array

from jrto._measuring._measurement import value_and_jacobian
from jrto._problem._problem import Problem, criteria, point, predict
from jrto.kernels._derivatives._guarded import guarded
from jrto.kernels._derivatives._implicit import Kkt, implicit_minimum
from jrto.kernels._linalg._small import max_norm
from jrto.kernels._trees import frozen


@eqx.filter_custom_jvp
def at_optimum(
    ideal: Problem, found: tuple[Array, ...], scale: Array, settled: Array
) -> tuple[Array, ...]:
    """`found`: the inputs, outputs, criteria and multipliers at an optimum of `ideal`, the problem on the plant.

    Their derivatives are those of that optimum if `settled`, and else zero.
    """
    return found


@at_optimum.def_jvp
def _at_optimum_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    ideal, found, scale, settled = primals
    u, _, _, multipliers = frozen(found)
    slopes = value_and_jacobian(Partial(predict, frozen(ideal)), u)[1] * frozen(scale)[None, :]
    sizes = jnp.where(max_norm(slopes) > 0, max_norm(slopes), 1)
    # The cost's gradient may vanish at its optimum, so it is no measure of its size.
    sizes = jnp.append(jnp.maximum(max_norm(multipliers[: -u.size] * sizes[1:]), 1), sizes[1:])
    rows, first_equality = jnp.arange(multipliers.size), len(ideal.names.constraints)
    is_equality = (rows >= first_equality) & (rows < multipliers.size - u.size)
    at = Kkt(u, multipliers, multipliers != 0, is_equality, scale, sizes, settled)
    _, change = eqx.filter_jvp(
        lambda problem: guarded(Partial(_follow, problem, at))[0], (ideal,), tangents[:1]
    )
    return at_optimum(*primals), tuple(
        jnp.zeros_like(f) if c is None else c for f, c in zip(found, change, strict=True)
    )


def _follow(ideal: Problem, at: Kkt) -> tuple[tuple[Array, ...], Array]:
    u, multipliers = implicit_minimum(Partial(predict, ideal), ideal.lower, ideal.upper, at)
    y = ideal.model(point(ideal, u))
    return (u, y, criteria(ideal, u, y), multipliers), at.solved
