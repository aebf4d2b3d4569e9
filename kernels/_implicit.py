"""Implicit derivatives: solvers iterate on frozen data, and the solution gets its derivative here."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ._linalg import solve
from ._small import matvec, vecmat
from ._trees import gated

Function = Callable[[Array], Array]


@eqx.filter_custom_jvp
def implicit_root(residual: Function, root: Array, solved: Array) -> Array:
    """`root`, with the derivatives of every order that `residual(root) = 0` implies; zero unless `solved`.

    `residual` is a PyTree whose leaves are all the arrays that it depends on.
    """
    return root


@implicit_root.def_jvp
def _implicit_root_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    residual, _, solved = primals
    root = implicit_root(*primals)
    _, change = eqx.filter_jvp(lambda function: function(root), (residual,), (gated(solved, tangents[0]),))
    if change is None:
        return root, jnp.zeros_like(root)
    return root, gated(solved, -solve(jax.jacfwd(residual)(root), change))


class _Stationarity(eqx.Module):
    """The KKT conditions, with the active rows packed into as many slots as there are variables."""

    program: Function
    bound: Array
    scale: Array
    weights: Array
    slots: Array
    held: Array

    def __call__(self, unknowns: Array) -> Array:
        x, packed = jnp.split(unknowns, 2)

        def rows(x: Array) -> Array:
            return self.weights * jnp.concatenate([self.program(x), x - self.bound])

        values, pull_back = jax.vjp(rows, x)
        (gradient,) = pull_back(self.held + vecmat(packed, self.slots))
        used = jnp.any(self.slots != 0, axis=1)
        return jnp.concatenate([gradient * self.scale, jnp.where(used, matvec(self.slots, values), packed)])


def implicit_minimum(
    program: Function,
    x: Array,
    multipliers: Array,
    active: Array,
    *,
    lower: Array,
    upper: Array,
    scale: Array,
    sizes: Array,
    solved: Array,
) -> tuple[Array, Array]:
    """A minimiser and its multipliers, with the derivatives that the KKT conditions imply.

    `program(x)` is the cost followed by the constraints, of typical `sizes`. `multipliers` and `active`
    cover the constraints and then the bounds. The active rows must be linearly independent.
    """
    n = len(x)
    bound = jnp.where(active[-n:], jnp.where(multipliers[-n:] < 0, lower, upper), 0)
    weights = 1 / jnp.concatenate([sizes, scale])
    normalised = jnp.concatenate([jnp.ones(1, x.dtype), multipliers * weights[0] / weights[1:]])
    active = jnp.concatenate([jnp.zeros(1, bool), active])
    slots = (jnp.cumsum(active)[None, :] == jnp.arange(1, n + 1)[:, None]) & active[None, :]
    slots = slots.astype(x.dtype)
    held = jnp.where(active, 0, normalised)
    conditions = _Stationarity(program, bound, scale, weights, slots, held)
    x, packed = jnp.split(implicit_root(conditions, jnp.concatenate([x, matvec(slots, normalised)]), solved), 2)
    return x, ((held + vecmat(packed, slots)) * weights / weights[0])[1:]
