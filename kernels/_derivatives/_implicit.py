"""Implicit derivatives: solvers iterate on frozen data, and the solution gets its derivative here."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jrto.kernels._linalg._dense import solve
from jrto.kernels._linalg._small import (
    divide,
    dot,
    mark_largest,
    matvec,
    norm,
    outer,
    pick,
    precision,
    repeat,
    vecmat,
)
from jrto.kernels._trees import frozen, gated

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
    _, change = eqx.filter_jvp(
        lambda function: function(root), (residual,), (gated(solved, tangents[0]),)
    )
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
        return jnp.concatenate(
            [gradient * self.scale, jnp.where(used, matvec(self.slots, values), packed)]
        )


class Kkt(NamedTuple):
    """A minimum. The arrays by row cover the constraints and then the bounds."""

    x: Array
    multipliers: Array
    active: Array
    is_equality: Array
    scale: Array  # Of the variables.
    sizes: Array  # Of the cost and of each constraint.
    solved: Array


def implicit_minimum(program: Function, lower: Array, upper: Array, at: Kkt) -> tuple[Array, Array]:
    """The minimiser and its multipliers, with the derivatives that the KKT conditions imply.

    `program(x)` is the cost followed by the constraints. It is a PyTree of all the arrays that it depends on.
    """
    return _minimum((program, lower, upper), frozen(at))


@eqx.filter_custom_jvp
def _minimum(statement: tuple[Function, Array, Array], at: Kkt) -> tuple[Array, Array]:
    return at.x, at.multipliers


@_minimum.def_jvp
def _minimum_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    (program, lower, upper), at = primals
    n = at.x.size
    weights = 1 / jnp.concatenate([at.sizes, at.scale])
    normals = jnp.concatenate([jax.jacfwd(frozen(program))(at.x)[1:], jnp.eye(n, dtype=at.x.dtype)])
    # An equality binds even where its multiplier is zero.
    binding = at.active | at.is_equality | jnp.pad(lower == upper, (at.sizes.size - 1, 0))
    slots = jnp.pad(_independent(normals * at.scale[None, :], binding, at.active), ((0, 0), (1, 0)))
    normalised = jnp.append(1, at.multipliers * weights[0] / weights[1:])
    held = jnp.where(jnp.any(slots != 0, axis=0), 0, normalised)

    def solution(statement: tuple[Function, Array, Array]) -> tuple[Array, Array]:
        program, lower, upper = statement
        bound = jnp.where(binding[-n:], jnp.where(at.multipliers[-n:] < 0, lower, upper), 0)
        conditions = _Stationarity(program, bound, at.scale, weights, slots, held)
        x, packed = jnp.split(
            implicit_root(conditions, jnp.append(at.x, matvec(slots, normalised)), at.solved), 2
        )
        return x, ((held + vecmat(packed, slots)) * weights / weights[0])[1:]

    _, change = eqx.filter_jvp(solution, primals[:1], tangents[:1])
    result = _minimum(*primals)
    return result, tuple(
        jnp.zeros_like(r) if c is None else c for r, c in zip(result, change, strict=True)
    )


def _independent(normals: Array, eligible: Array, preferred: Array) -> Array:
    """One-hot rows that mark a basis of the `eligible` normals; zero rows where fewer are needed."""
    n = normals.shape[1]

    def extend(k: Array | int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, slots = carry
        lengths = norm(rest)
        fresh = eligible & (lengths > precision(rest, 0.6))
        marked = fresh & mark_largest(jnp.where(fresh, lengths + 2 * preferred, 0))
        row = pick(marked, rest)
        rest -= outer(matvec(rest, divide(row, dot(row, row))), row)
        return rest, slots | ((jnp.arange(n) == k)[:, None] & marked[None, :])

    directions = normals * divide(1.0, norm(normals))[:, None]
    return repeat(n, extend, (directions, jnp.zeros((n, len(normals)), bool)))[1].astype(
        normals.dtype
    )
