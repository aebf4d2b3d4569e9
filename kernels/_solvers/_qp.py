"""Convex quadratic programs.

The active-set method needs a positive definite Hessian. A singular one, as in a linear program, is
handled by the proximal point method. It adds ½w‖x − xₖ‖² to the cost, with a small weight w, and
solves again from each solution xₖ until that term no longer matters.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jrto.kernels._arguments import as_floats, as_vector
from jrto.kernels._compiling import compiled
from jrto.kernels._derivatives._implicit import Kkt, implicit_minimum
from jrto.kernels._linalg._dense import is_positive_definite, whiten
from jrto.kernels._linalg._small import (
    all_finite,
    all_of,
    any_of,
    divide,
    dot,
    matvec,
    max_norm,
    vecmat,
)
from jrto.kernels._residuals import Residuals, unpacked_residuals
from jrto.kernels._status import Status, first_status
from jrto.kernels._tolerance import Tolerance, machine_epsilon
from jrto.kernels._trees import Record, frozen
from jrto.kernels._types import Count, Flag, Matrix, Numbers, Scalar, StatusCode, Vector

from ._active_set import ActiveSetSolution, Rows, merge_mirrored, solve_whitened

# A row may be missed by this share of its limit, which is little more than the limit's rounding.
_LIMIT_ROUNDING = Tolerance(0.9)
# A scaled curvature this close to zero, on either side, is zero but for rounding.
_ZERO_CURVATURE = Tolerance(0.7)
# The solver ends far below this, unless the program is too ill-conditioned for it.
_RESIDUAL = Tolerance(0.4)
_ZERO_VIOLATION = Tolerance(0.7)  # A row inherits this much rounding from those that are active.
# No size is below this share of the largest. A residual that passes beside it is mere rounding.
_LEAST_SHARE = Tolerance(0.4)
# Normals cancel if so little is left of them. Rows any less parallel may well meet, far away.
_CANCELLED = Tolerance(0.6)
_PROJECTIONS = 3  # Onto the active normals. A singular Hessian leaves each good to few digits.

# A smaller weight would need fewer solves, but each would lose more digits.
_PROXIMAL_WEIGHT = Tolerance(0.5)
# The proximal term no longer matters when its gradient is this small beside the other terms.
_NEGLIGIBLE_GRADIENT = Tolerance(0.8)
_PRODUCT_ROUNDING = 10  # The product Hx is good to so many machine epsilons of its terms.
_MAX_PROXIMAL_STEPS = 100  # A point that still moves after so many has no minimum to go to.


class QPSolution(Record):
    """What `solve_qp` found.

    Attributes:
        x: The minimiser.
        multipliers: Those of the inequalities, then of the equalities, with signs such that
            Px + q + [G; A]ᵀ multipliers = 0.
        status: A `Status`. An unbounded or non-convex program is `SOLVER_FAILED`.
    """

    x: Array
    multipliers: Array
    status: Array
    _residuals: Array | None = eqx.field(kw_only=True, default=None)

    @property
    def residuals(self) -> Residuals | None:
        """How far `x` is from meeting the optimality conditions."""
        return None if self._residuals is None else unpacked_residuals(self._residuals)


class _Quadratic(eqx.Module):
    """The cost, then `normals @ x - limits` for the inequalities and the equalities."""

    hessian: Matrix
    gradient: Vector
    normals: Matrix
    limits: Vector

    def __call__(self, x: Vector) -> Vector:
        cost = dot(x, matvec(self.hessian, x) / 2 + self.gradient)
        constraints = matvec(self.normals, x) - _zero_if_infinite(self.limits)
        return jnp.append(cost, constraints)


def _zero_if_infinite(limits: Vector) -> Vector:
    return jnp.where(jnp.isinf(limits), 0, limits)


def solve_qp(
    P: Numbers,
    q: Numbers,
    G: Numbers | None = None,
    h: Numbers | None = None,
    A: Numbers | None = None,
    b: Numbers | None = None,
) -> QPSolution:
    """Minimises ½xᵀPx + qᵀx subject to Gx ≤ h and Ax = b.

    P must be positive semidefinite, and entries of h may be infinite. The solution has implicit
    derivatives, of any order and in both modes.
    """
    q = as_vector(q, "q")
    P = as_floats(P, "P", (q.size, q.size), q.dtype)
    G, h = _checked_rows(G, h, "G", "h", q)
    A, b = _checked_rows(A, b, "A", "b", q)
    program = _Quadratic(
        hessian=(P + P.T) / 2,
        gradient=q,
        normals=jnp.concatenate([G, A]),
        limits=jnp.concatenate([h, b]),
    )
    return _solve(program, b.size)


def _checked_rows(
    matrix: Numbers | None, vector: Numbers | None, matrix_name: str, vector_name: str, q: Vector
) -> tuple[Matrix, Vector]:
    if matrix is None and vector is None:
        return jnp.zeros((0, q.size), q.dtype), jnp.zeros(0, q.dtype)
    if matrix is None or vector is None:
        raise ValueError(f"{matrix_name} and {vector_name} must be given together")
    limits = as_vector(vector, vector_name, dtype=q.dtype)
    normals = as_floats(matrix, matrix_name, (limits.size, q.size), q.dtype)
    return normals, limits


@compiled
def _solve(program: _Quadratic, n_equalities: int) -> QPSolution:
    m, n = program.normals.shape
    first_equality = m - n_equalities
    scaled, scale, cost_size = _scaled(frozen(program))
    rows = _as_inequalities(scaled, first_equality)
    solution = _proximal_point(scaled, rows)
    residuals = _residuals(scaled, rows, solution)
    status = _checked_status(scaled, rows, solution, residuals)

    multipliers = cost_size * merge_mirrored(solution.multipliers, m, n_equalities)
    active = merge_mirrored(solution.active, m, n_equalities)
    row_sizes = max_norm(scaled.normals)
    row_sizes = jnp.where(row_sizes > 0, row_sizes, 1)
    for_bounds = (0, n)  # `Kkt` has rows for bounds too, which are never active here.
    kkt = Kkt(
        x=jnp.where(all_finite(solution.x), solution.x * scale, 0),
        multipliers=jnp.pad(multipliers, for_bounds),
        active=jnp.pad(active, for_bounds),
        is_equality=jnp.pad(jnp.arange(m) >= first_equality, for_bounds),
        scale=scale,
        sizes=jnp.append(cost_size, row_sizes),
        solved=status == Status.CONVERGED,
    )
    unbounded = jnp.full_like(solution.x, jnp.inf)
    x, multipliers = implicit_minimum(program, -unbounded, unbounded, kkt)
    return QPSolution(x=x, multipliers=multipliers[:m], status=status, _residuals=residuals)


def _scaled(program: _Quadratic) -> tuple[_Quadratic, Vector, Scalar]:
    """The scaled program, the scale of its variables, and that of its cost.

    Every variable that has any curvature gets one of 1, so that units do not decide what counts as
    singular.
    """
    curvatures = jnp.abs(jnp.diagonal(program.hessian))
    largest = max_norm(curvatures)
    cost_size = jnp.where(largest > 0, largest, max_norm(program.gradient))
    cost_size = jnp.where(cost_size > 0, cost_size, 1)
    curvatures = jnp.where(curvatures > 0, curvatures, cost_size)
    scale = jnp.sqrt(cost_size / curvatures)
    scaled = _Quadratic(
        hessian=program.hessian * scale[:, None] * scale[None, :] / cost_size,
        gradient=program.gradient * scale / cost_size,
        normals=program.normals * scale[None, :],
        limits=program.limits,
    )
    return scaled, scale, cost_size


def _as_inequalities(program: _Quadratic, first_equality: int) -> Rows:
    """Every row, followed by the mirror image of each equality."""
    normals, limits = program.normals, program.limits
    normals = jnp.concatenate([normals, -normals[first_equality:]])
    limits = jnp.concatenate([limits, -limits[first_equality:]])
    limit_sizes = jnp.where(jnp.isinf(limits), 0, jnp.abs(limits))
    return Rows(
        normals=normals,
        limits=limits,
        caps=jnp.full_like(limits, jnp.inf),
        tolerances=_LIMIT_ROUNDING.of(limits) * limit_sizes,
    )


def _residuals(program: _Quadratic, rows: Rows, solution: ActiveSetSolution) -> Vector:
    """Those of `Residuals`. Each sum counts beside the terms that cancel in it."""
    x, multipliers = solution.x, solution.multipliers
    share = _LEAST_SHARE.of(x)
    slopes = matvec(program.hessian, x) + program.gradient + vecmat(multipliers, rows.normals)
    linear_terms = jnp.abs(program.gradient) + vecmat(multipliers, jnp.abs(rows.normals))
    terms = matvec(jnp.abs(program.hessian), jnp.abs(x)) + linear_terms
    stationarity = max_norm(divide(slopes, terms + share * max_norm(terms)))

    # The solver starts from the free minimum, which in scaled variables is about a slope away.
    magnitudes = jnp.abs(x) + share * (max_norm(x) + max_norm(program.gradient))
    row_terms = matvec(jnp.abs(rows.normals), magnitudes) + jnp.abs(rows.limits)
    gaps = divide(rows.excess(x), row_terms, jnp.isfinite(rows.limits) & (row_terms != 0))
    gaps = jnp.where(rows.limits == -jnp.inf, 1, gaps)
    feasibility = max_norm(jnp.maximum(gaps, 0))
    complementarity = max_norm(jnp.where(multipliers > 0, jnp.minimum(gaps, 0), 0))
    return jnp.stack([stationarity, feasibility, complementarity])


def _checked_status(
    program: _Quadratic, rows: Rows, solution: ActiveSetSolution, residuals: Vector
) -> StatusCode:
    """The solver's status, unless it cannot solve such a program, or the residuals refute it."""
    x = solution.x
    has_finite_terms = all_finite(program.hessian, program.gradient, program.normals)
    is_defined = has_finite_terms & ~any_of(jnp.isnan(program.limits))
    has_impossible_row = any_of(rows.limits == -jnp.inf)
    margin = _ZERO_CURVATURE.of(x) * jnp.eye(x.size, dtype=x.dtype)
    is_convex = is_positive_definite(program.hessian + margin)
    is_optimal = all_of(residuals <= _RESIDUAL.of(x))
    # More rows than variables may meet in a point, and then contradict each other by rounding.
    _, feasibility, _ = residuals
    is_feasible = feasibility <= _ZERO_VIOLATION.of(x)
    is_degenerate = (solution.status == Status.INFEASIBLE) & is_feasible
    has_ended = (solution.status == Status.CONVERGED) | is_degenerate
    is_unproven = (solution.status == Status.INFEASIBLE) & ~_rows_contradict(rows, solution)
    return first_status(
        (~is_defined, Status.NONFINITE),
        (has_impossible_row, Status.INFEASIBLE),
        (~is_convex | ~all_finite(x), Status.SOLVER_FAILED),
        (has_ended & is_optimal, Status.CONVERGED),
        (has_ended | is_unproven, Status.SOLVER_FAILED),
        otherwise=solution.status,
    )


def _rows_contradict(rows: Rows, solution: ActiveSetSolution) -> Flag:
    """Whether the row that could not be met and the active ones add up to 0 ≤ a negative number.

    This is Farkas's certificate. The solver judges it by the lengths of whole normals, in which a
    variable with small units is lost. Here the terms of each variable must cancel by themselves.
    """
    assert solution.entering is not None
    weights = solution.entering
    for _ in range(_PROJECTIONS):
        weights -= matvec(solution.sensitivity, vecmat(weights, rows.normals))
    weights = jnp.maximum(weights, 0)
    share = _CANCELLED.of(weights)

    def is_certificate(weights: Vector) -> Flag:
        remainders = jnp.abs(vecmat(weights, rows.normals))
        terms = vecmat(weights, jnp.abs(rows.normals))
        limit = dot(weights, _zero_if_infinite(rows.limits) + rows.tolerances)
        return all_of(remainders <= share * terms) & (limit < 0)

    # A row that has no part in the contradiction may still have a weight, from rounding.
    parts = weights * max_norm(rows.normals)
    main_weights = jnp.where(parts > share * max_norm(parts), weights, 0)
    return is_certificate(weights) | is_certificate(main_weights)


class _ProximalIterate(NamedTuple):
    solution: ActiveSetSolution
    step_number: Count


def _proximal_point(program: _Quadratic, rows: Rows) -> ActiveSetSolution:
    """The solution. For a definite Hessian the proximal weight is zero, and one solve is enough."""
    hessian, gradient = program.hessian, program.gradient
    identity = jnp.eye(gradient.size, dtype=gradient.dtype)
    is_definite = is_positive_definite(hessian - _ZERO_CURVATURE.of(gradient) * identity)
    curvature = _typical_curvature(program, rows)
    weight = jnp.where(is_definite, 0, _PROXIMAL_WEIGHT.of(gradient) * curvature)
    floor = machine_epsilon(gradient) * curvature
    whitening, _ = whiten(hessian + weight * identity, floor)

    def advance(old: _ProximalIterate) -> _ProximalIterate:
        centre = old.solution.x
        new = solve_whitened(whitening, gradient - weight * centre, rows)
        has_failed = new.status != Status.CONVERGED
        proximal_gradient = weight * jnp.abs(new.x - centre)
        has_settled = _is_negligible(proximal_gradient, program, rows, new)
        status = first_status(
            (has_failed | has_settled, new.status),
            (old.step_number >= _MAX_PROXIMAL_STEPS, Status.SOLVER_FAILED),
            otherwise=Status.RUNNING,
        )
        return _ProximalIterate(new._replace(status=status), old.step_number + 1)

    no_multipliers = jnp.zeros_like(rows.limits)
    origin = ActiveSetSolution(
        x=jnp.zeros_like(gradient),
        multipliers=no_multipliers,
        active=no_multipliers > 0,
        sensitivity=jnp.zeros_like(rows.normals),
        status=jnp.int32(Status.RUNNING),
        entering=no_multipliers,
    )
    end = lax.while_loop(
        lambda iterate: iterate.solution.status == Status.RUNNING,
        advance,
        _ProximalIterate(solution=origin, step_number=jnp.int32(1)),
    )
    return end.solution


def _typical_curvature(program: _Quadratic, rows: Rows) -> Scalar:
    """1 for a scaled Hessian. A linear cost has none: its slope per distance to the rows serves."""
    distances = divide(_zero_if_infinite(rows.limits), max_norm(rows.normals))
    slope_per_distance = divide(max_norm(program.gradient), max_norm(distances))
    is_linear = max_norm(program.hessian.ravel()) == 0
    return jnp.where(is_linear & (slope_per_distance > 0), slope_per_distance, 1)


def _is_negligible(
    proximal_gradient: Vector, program: _Quadratic, rows: Rows, solution: ActiveSetSolution
) -> Flag:
    """Whether the proximal term is lost among the other terms of the Lagrangian's gradient."""
    x = solution.x
    row_terms = vecmat(solution.multipliers, jnp.abs(rows.normals))
    linear_terms = jnp.abs(program.gradient) + row_terms
    hessian_terms = matvec(jnp.abs(program.hessian), jnp.abs(x))
    rounding = _PRODUCT_ROUNDING * machine_epsilon(x) * max_norm(hessian_terms)
    tolerance = _NEGLIGIBLE_GRADIENT.of(x) * max_norm(linear_terms) + rounding
    return all_of(proximal_gradient <= tolerance)
