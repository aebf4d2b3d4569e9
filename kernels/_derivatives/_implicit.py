"""Implicit derivatives: solvers iterate on frozen data, and the solution gets its derivative here.

If F(x, p) = 0 defines a root x for parameters p, the implicit function theorem gives its change,

    dx = −(∂F/∂x)⁻¹ (∂F/∂p) dp,

whatever steps led to it. The parameters are the leaves of F, which is a PyTree. The rule is itself
differentiable, so it gives derivatives of every order, in forward and in reverse mode.

A minimum is a root of the conditions of Karush, Kuhn and Tucker (KKT). With the cost f, and with
the binding constraints and bounds cᵢ, they are equations in x and the multipliers λ:

    ∇f + Σ λᵢ∇cᵢ = 0,    cᵢ = 0.

Which rows bind is known only when the program runs, but shapes must be fixed. At most n of them can
be independent, for n variables. So the equations have n *slots*, each of which holds one binding
row or is empty.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from jrto.kernels._linalg._dense import solve
from jrto.kernels._linalg._small import (
    divide,
    dot,
    mark_largest,
    matvec,
    norm,
    outer,
    pick,
    repeat,
    vecmat,
)
from jrto.kernels._tolerance import Tolerance
from jrto.kernels._trees import frozen, gated
from jrto.kernels._types import Count, Flag, Mask, Matrix, Vector

# A function that is also a PyTree, whose leaves are all the arrays that it depends on.
Function: TypeAlias = Callable[[Array], Array]

# A unit normal with no more than this outside the span of others depends on them but for rounding.
_DEPENDENT = Tolerance(0.6)
# It exceeds the length of any unit normal, so preferred rows come before all others.
_PREFERENCE = 2


@eqx.filter_custom_jvp
def implicit_root(residual: Function, root: Vector, solved: Flag) -> Vector:
    """`root`, with the derivatives that `residual(root) = 0` implies, or none unless `solved`."""
    return root


@implicit_root.def_jvp
def _implicit_root_jvp(
    primals: tuple[Function, Vector, Flag], tangents: tuple[PyTree[Array | None], ...]
) -> tuple[Vector, Vector]:
    residual, _, solved = primals
    root = implicit_root(*primals)
    parameter_changes = gated(solved, tangents[0])
    _, residual_change = eqx.filter_jvp(
        lambda function: function(root), (residual,), (parameter_changes,)
    )
    if residual_change is None:
        return root, jnp.zeros_like(root)
    jacobian = jax.jacfwd(residual)(root)
    root_change = -solve(jacobian, residual_change)
    return root, gated(solved, root_change)


class Kkt(NamedTuple):
    """A minimum. The arrays by row cover the constraints and then the bounds."""

    x: Vector
    multipliers: Vector  # By row. That of a bound is negative at the lower one.
    active: Mask  # By row.
    is_equality: Mask  # By row.
    scale: Vector  # Of the variables.
    sizes: Vector  # Of the cost and of each constraint.
    solved: Flag


class _BoundedProgram(NamedTuple):
    """All that a minimum is differentiated by."""

    program: Function
    lower: Vector
    upper: Vector


class _KktResidual(eqx.Module):
    """The KKT conditions, as 2n equations in x and the multiplier of each slot.

    The *terms* of the Lagrangian are the cost, the constraints, and the distance from each bound.
    They are normalised, and so are their multipliers, so that units do not matter.
    """

    program: Function
    bounds: Vector  # The one that binds, for each variable that has one.
    scale: Vector
    weights: Vector  # One over the size of each term.
    slots: Matrix  # A row for each slot, with a 1 at the term that it holds.
    fixed_multipliers: Vector  # Of the terms in no slot, such as the cost or a violated constraint.

    def __call__(self, unknowns: Vector) -> Vector:
        x, slot_multipliers = jnp.split(unknowns, 2)
        terms, pull_back = jax.vjp(self._terms, x)
        (lagrangian_gradient,) = pull_back(self.multipliers(slot_multipliers))
        is_filled = jnp.any(self.slots != 0, axis=1)
        stationarity = lagrangian_gradient * self.scale
        # The equation of an empty slot sets its multiplier to zero.
        feasibility = jnp.where(is_filled, matvec(self.slots, terms), slot_multipliers)
        return jnp.concatenate([stationarity, feasibility])

    def multipliers(self, slot_multipliers: Vector) -> Vector:
        """Those of all the terms."""
        return self.fixed_multipliers + vecmat(slot_multipliers, self.slots)

    def _terms(self, x: Vector) -> Vector:
        return self.weights * jnp.concatenate([self.program(x), x - self.bounds])


def implicit_minimum(
    program: Function, lower: Vector, upper: Vector, at: Kkt
) -> tuple[Vector, Vector]:
    """The minimiser and its multipliers, with the derivatives that the KKT conditions imply.

    `program(x)` is the cost followed by the constraints.
    """
    return _minimum(_BoundedProgram(program, lower, upper), frozen(at))


@eqx.filter_custom_jvp
def _minimum(bounded: _BoundedProgram, at: Kkt) -> tuple[Vector, Vector]:
    return at.x, at.multipliers


@_minimum.def_jvp
def _minimum_jvp(
    primals: tuple[_BoundedProgram, Kkt], tangents: tuple[PyTree[Array | None], ...]
) -> tuple[tuple[Vector, Vector], tuple[Vector, ...]]:
    bounded, at = primals
    n = at.x.size
    weights = 1 / jnp.concatenate([at.sizes, at.scale])
    binding, slots = _binding_rows(bounded, at)
    normalised = jnp.append(1, at.multipliers * weights[0] / weights[1:])
    is_in_slot = jnp.any(slots != 0, axis=0)
    fixed_multipliers = jnp.where(is_in_slot, 0, normalised)

    def solution(bounded: _BoundedProgram) -> tuple[Vector, Vector]:
        is_at_lower = at.multipliers[-n:] < 0
        bounds = jnp.where(is_at_lower, bounded.lower, bounded.upper)
        residual = _KktResidual(
            program=bounded.program,
            bounds=jnp.where(binding[-n:], bounds, 0),  # The others may be infinite.
            scale=at.scale,
            weights=weights,
            slots=slots,
            fixed_multipliers=fixed_multipliers,
        )
        root = jnp.append(at.x, matvec(slots, normalised))
        root = implicit_root(residual, root, at.solved)
        x, slot_multipliers = jnp.split(root, 2)
        multipliers = residual.multipliers(slot_multipliers) * weights / weights[0]
        return x, multipliers[1:]

    _, changes = eqx.filter_jvp(solution, (bounded,), (tangents[0],))
    results = _minimum(bounded, at)
    return results, tuple(
        jnp.zeros_like(result) if change is None else change
        for result, change in zip(results, changes, strict=True)
    )


def _binding_rows(bounded: _BoundedProgram, at: Kkt) -> tuple[Mask, Matrix]:
    """The rows that bind, and the slots, filled with as many of them as are independent."""
    n_constraints = at.sizes.size - 1
    jacobian = jax.jacfwd(frozen(bounded.program))(at.x)
    constraint_normals = jacobian[1:]
    bound_normals = jnp.eye(at.x.size, dtype=at.x.dtype)
    normals = jnp.concatenate([constraint_normals, bound_normals])
    # An equality binds even where its multiplier is zero, and so do bounds that coincide.
    is_fixed_variable = jnp.pad(bounded.lower == bounded.upper, (n_constraints, 0))
    binding = at.active | at.is_equality | is_fixed_variable
    slots = _select_basis(normals * at.scale[None, :], eligible=binding, preferred=at.active)
    column_for_cost = ((0, 0), (1, 0))
    return binding, jnp.pad(slots, column_for_cost)


class _Basis(NamedTuple):
    remainders: Matrix  # What is left of each unit normal, outside the span of those selected.
    selected: Bool[Array, "slots rows"]


def _select_basis(normals: Matrix, *, eligible: Mask, preferred: Mask) -> Matrix:
    """One-hot rows that mark a basis of the `eligible` normals; zero rows where fewer are needed.

    This is Gram–Schmidt with pivoting: each slot takes the normal that adds the most to the span.
    """
    n_rows, n = normals.shape

    def fill(slot: Count | int, basis: _Basis) -> _Basis:
        remainders = basis.remainders
        lengths = norm(remainders)
        is_candidate = eligible & (lengths > _DEPENDENT.of(lengths))
        scores = jnp.where(is_candidate, lengths + _PREFERENCE * preferred, 0)
        is_chosen = is_candidate & mark_largest(scores)
        chosen = pick(is_chosen, remainders)
        components = matvec(remainders, divide(chosen, dot(chosen, chosen)))
        is_slot = jnp.arange(n) == slot
        return _Basis(
            remainders=remainders - outer(components, chosen),
            selected=basis.selected | (is_slot[:, None] & is_chosen[None, :]),
        )

    inverse_lengths = divide(1.0, norm(normals))
    empty = _Basis(
        remainders=normals * inverse_lengths[:, None],
        selected=jnp.zeros((n, n_rows), bool),
    )
    return repeat(n, fill, empty).selected.astype(normals.dtype)
