"""Goldfarb and Idnani's dual active-set method, for strictly convex quadratic programs.

The program is to minimise ½xᵀHx + gᵀx subject to rows aᵢᵀx ≤ bᵢ. With H = LLᵀ, the *whitened*
variables Lᵀx have the identity for a Hessian, and the solution is the feasible point nearest to the
unconstrained minimum. The method starts at that minimum, and takes the most violated row. It raises
that *entering* row's multiplier, and moves the point so that the active rows stay met, until either

- the entering row is met, and becomes active, or
- an active row's multiplier reaches zero, and that row leaves.

A cap on a row's multiplier turns that row into an exact penalty. A row also leaves when it reaches
its cap, and may enter again from there, with a falling multiplier. With finite caps a solution
always exists, and it is the point of least weighted violation where the rows contradict each other.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Shaped

from jrto.kernels._linalg._small import (
    any_of,
    divide,
    dot,
    mark_largest,
    matmul,
    matvec,
    max_norm,
    norm,
    outer,
    pick,
    smallest,
    total,
    vecmat,
)
from jrto.kernels._status import Status, first_status
from jrto.kernels._tolerance import machine_epsilon
from jrto.kernels._types import Count, Flag, Mask, Matrix, Scalar, StatusCode, Vector

_ROW_ROUNDING = 20  # A row's value is good to so many machine epsilons of its terms.
_SPLIT_ROUNDING = 1000  # Likewise the parts of a normal, which inherit the errors of every pivot.
_PIVOTS_PER_SIZE = 5  # More pivots than this for each row and variable mean that they cycle.


class Rows(NamedTuple):
    """`normals @ x <= limits`, met to within `tolerances`, with multipliers of at most `caps`."""

    normals: Matrix
    limits: Vector
    caps: Vector
    tolerances: Vector

    def excess(self, x: Vector) -> Vector:
        """By how much each row is violated; negative where it has room."""
        return matvec(self.normals, x) - self.limits

    def starting_at(self, first: int) -> "Rows":
        return Rows(*(field[first:] for field in self))

    def followed_by(self, others: "Rows") -> "Rows":
        pairs = zip(self, others, strict=True)
        return Rows(*(jnp.concatenate(pair) for pair in pairs))


class ActiveSetSolution(NamedTuple):
    """A solution, whose active rows are linearly independent."""

    x: Vector
    multipliers: Vector
    active: Mask
    sensitivity: Matrix  # The derivative of `x` by the limit of each row.
    status: StatusCode
    entering: Vector | None = None  # 1 at the row that could not be met, if they contradict.


class _Iterate(NamedTuple):
    point: Vector  # In the whitened variables.
    multipliers: Vector
    active: Mask
    pseudo_inverse: Matrix  # Of the active normals, transposed, with zero rows for the others.
    entering: Vector  # +1 at the row whose multiplier is rising, or -1 if it is falling; else 0.
    status: StatusCode
    pivots: Count


class _Direction(NamedTuple):
    """The entering normal, as a combination of the active normals plus a part that is free of them.

    The point moves against the free part, since that leaves the active rows met.
    """

    combination: Vector
    free: Vector
    free_inverse: Vector  # The free part over its squared length.
    is_independent: Flag  # Whether there is a free part.
    multiplier_rates: Vector  # How each multiplier changes per unit of the entering one.


class _Move(NamedTuple):
    """How far the entering multiplier goes, and what stops it."""

    length: Scalar
    adds_row: Flag  # The entering row is met.
    leaving: Mask  # Or else this row's multiplier reaches its end.
    is_unbounded: Flag  # Or nothing stops it, which proves that the rows contradict each other.
    multiplier_ends: Vector  # Where each multiplier is heading: zero or its cap.


def solve_whitened(
    whitening: Matrix, gradient: Vector, rows: Rows, wanted: Flag | bool = True
) -> ActiveSetSolution:
    """Minimises ½xᵀHx + gradientᵀx, where `whitening` is the inverse Cholesky factor of H.

    Unless the result is `wanted`, no step is taken, so that a batch need not wait.
    """
    normals = matmul(rows.normals, whitening.T)
    lengths = norm(normals)
    lengths = jnp.where(lengths > 0, lengths, 1)
    unit_rows = Rows(
        normals=normals / lengths[:, None],
        limits=rows.limits / lengths,
        caps=rows.caps * lengths,
        tolerances=rows.tolerances / lengths,
    )
    unconstrained_minimum = -matvec(whitening, gradient)
    end = lax.while_loop(
        lambda iterate: iterate.status == Status.RUNNING,
        partial(_pivot, unit_rows),
        _initial_iterate(unit_rows, unconstrained_minimum, wanted),
    )

    # Callers compare a multiplier with its cap, so one that has reached it must equal it exactly.
    is_capped = end.multipliers >= unit_rows.caps
    multipliers = jnp.maximum(end.multipliers, 0) / lengths
    return ActiveSetSolution(
        x=vecmat(end.point, whitening),
        multipliers=jnp.where(is_capped, rows.caps, multipliers),
        active=end.active,
        sensitivity=matmul(end.pseudo_inverse / lengths[:, None], whitening),
        status=end.status,
        entering=jnp.where(end.status == Status.INFEASIBLE, end.entering, 0),
    )


def _initial_iterate(rows: Rows, point: Vector, wanted: Flag | bool) -> _Iterate:
    multipliers = jnp.zeros_like(rows.limits)
    active = jnp.zeros(rows.limits.size, bool)
    entering = _next_entering(rows, point, multipliers, active)
    must_pivot = any_of(entering != 0) & wanted
    return _Iterate(
        point=point,
        multipliers=multipliers,
        active=active,
        pseudo_inverse=jnp.zeros_like(rows.normals),
        entering=entering,
        status=first_status((must_pivot, Status.RUNNING), otherwise=Status.CONVERGED),
        pivots=jnp.int32(0),
    )


def _next_entering(rows: Rows, point: Vector, multipliers: Vector, active: Mask) -> Vector:
    """Marks the inactive row that is furthest from agreeing with its multiplier, if any is."""
    excess = rows.excess(point)
    distances = jnp.abs(excess)
    terms = matvec(jnp.abs(rows.normals), jnp.abs(point))
    rounding = _ROW_ROUNDING * machine_epsilon(point) * terms
    is_off_limit = distances > rows.tolerances + rounding
    # A violated row needs a larger multiplier, and a row with room a smaller one.
    can_move = jnp.where(excess > 0, multipliers < rows.caps, multipliers > 0)
    is_candidate = is_off_limit & ~active & can_move
    is_furthest = mark_largest(jnp.where(is_candidate, distances, 0))
    return jnp.where(is_candidate & is_furthest, jnp.sign(excess), 0)


def _pivot(rows: Rows, old: _Iterate) -> _Iterate:
    """Moves the entering multiplier until one row joins or leaves the active set."""
    is_entering = old.entering != 0
    direction = _direction(rows, old)
    move = _ratio_test(rows, old, direction, is_entering)

    added = is_entering & move.adds_row
    active = (old.active | added) & ~move.leaving
    multipliers = old.multipliers + move.length * direction.multiplier_rates
    multipliers = jnp.where(move.leaving, move.multiplier_ends, multipliers)
    pseudo_inverse = _updated_pseudo_inverse(old, direction, move, active)
    free = jnp.where(direction.is_independent, direction.free, 0)
    point = old.point - move.length * free
    # A distant unconstrained minimum cancels digits: put the point back on the active rows.
    errors = jnp.where(active, rows.excess(point), 0)
    point -= vecmat(errors, pseudo_inverse)

    # If an active row has left, the entering one is not yet met, and goes on.
    goes_on = any_of(move.leaving & old.active)
    goes_on |= move.is_unbounded
    entering = jnp.where(goes_on, old.entering, _next_entering(rows, point, multipliers, active))
    max_pivots = _PIVOTS_PER_SIZE * (active.size + point.size)
    status = first_status(
        (move.is_unbounded, Status.INFEASIBLE),
        (~any_of(entering != 0), Status.CONVERGED),
        (old.pivots > max_pivots, Status.SOLVER_FAILED),
        otherwise=Status.RUNNING,
    )
    return _Iterate(
        point=point,
        multipliers=multipliers,
        active=active,
        pseudo_inverse=pseudo_inverse,
        entering=entering,
        status=status,
        pivots=old.pivots + 1,
    )


def _direction(rows: Rows, old: _Iterate) -> _Direction:
    normal = vecmat(old.entering, rows.normals)
    # Project twice, for accuracy.
    combination = matvec(old.pseudo_inverse, normal)
    free = normal - vecmat(combination, rows.normals)
    combination += matvec(old.pseudo_inverse, free)
    free = normal - vecmat(combination, rows.normals)

    rounding = _SPLIT_ROUNDING * machine_epsilon(normal) * (1 + max_norm(combination))
    n_active = total(old.active.astype(jnp.int32))
    is_independent = (max_norm(free) > rounding) & (n_active < normal.size)
    significant = jnp.where(jnp.abs(combination) > rounding, combination, 0)
    return _Direction(
        combination=combination,
        free=free,
        free_inverse=divide(free, dot(free, free), is_independent),
        is_independent=is_independent,
        multiplier_rates=old.entering - significant,
    )


def _ratio_test(rows: Rows, old: _Iterate, direction: _Direction, is_entering: Mask) -> _Move:
    """Finds what comes first: the entering row is met, or a multiplier reaches zero or its cap."""
    rates = direction.multiplier_rates
    ends = jnp.where(rates > 0, rows.caps, 0)
    ratios = divide(ends - old.multipliers, rates)
    lengths_to_ends = jnp.where(rates != 0, jnp.maximum(ratios, 0), jnp.inf)
    partial_length = smallest(lengths_to_ends)

    excess = jnp.where(is_entering, rows.excess(old.point), 0)
    gap = jnp.maximum(dot(old.entering, excess), 0)
    length_per_gap = dot(direction.free_inverse, direction.free_inverse)
    full_length = jnp.where(direction.is_independent, gap * length_per_gap, jnp.inf)

    length = jnp.minimum(full_length, partial_length)
    is_unbounded = jnp.isinf(length)
    adds_row = (full_length <= partial_length) & ~is_unbounded
    ends_first = mark_largest(-lengths_to_ends)
    return _Move(
        length=jnp.where(is_unbounded, 0, length),
        adds_row=adds_row,
        leaving=ends_first & ~adds_row & ~is_unbounded,
        is_unbounded=is_unbounded,
        multiplier_ends=ends,
    )


def _updated_pseudo_inverse(
    old: _Iterate, direction: _Direction, move: _Move, active: Mask
) -> Matrix:
    """Adding a row and dropping one are both updates of rank one, so they share one product."""
    column_to_add = old.entering - direction.combination
    dropped = pick(move.leaving, old.pseudo_inverse)
    column_to_drop = -matvec(old.pseudo_inverse, dropped)
    row_to_drop = divide(dropped, dot(dropped, dropped))

    column = jnp.where(move.adds_row, column_to_add, column_to_drop)
    row = jnp.where(move.adds_row, direction.free_inverse, row_to_drop)
    updated = old.pseudo_inverse + outer(column, row)
    return jnp.where(active[:, None], updated, 0)


def merge_mirrored(
    by_row: Shaped[Array, "rows ..."], m: int, n_equalities: int
) -> Shaped[Array, "merged_rows ..."]:
    """One entry for each equality, which the solver was given as a row and its mirror image.

    The first `m` rows end with the equalities, and the mirror images follow at once. Flags are
    joined by "or", and numbers by their difference.
    """
    first_equality, after_mirrored = m - n_equalities, m + n_equalities
    own = by_row[first_equality:m]
    mirrored = by_row[m:after_mirrored]
    merged = own | mirrored if by_row.dtype == bool else own - mirrored
    return jnp.concatenate([by_row[:first_equality], merged, by_row[after_mirrored:]])
