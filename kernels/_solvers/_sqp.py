"""Sequential quadratic programming with exact Hessians and an ℓ1 merit function.

Constraints are elastic, so every quadratic subproblem has a solution, and an infeasible program ends at
its least violation. The line search shares the main loop: the program is traced and compiled once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jrto.kernels._derivatives._implicit import Function, Kkt, implicit_minimum
from jrto.kernels._linalg._dense import is_positive_definite, whiten
from jrto.kernels._linalg._small import (
    all_finite,
    all_of,
    any_of,
    divide,
    dot,
    matmul,
    matvec,
    max_norm,
    precision,
    vecmat,
)
from jrto.kernels._status import Status, first_status
from jrto.kernels._trees import choose, frozen

from ._active_set import Rows, Vertex, merge_mirrored, solve_boxed
from ._box import Box, tolerance_scale

_LONGEST_MOVE = 10.0  # In units of the scale, or of the point's own size if that is larger.
_NUDGE, _MAX_NUDGES = 1e-2, 4


class Minimum(NamedTuple):
    """The end of an SQP solve. `multipliers` and `active` cover the constraints, then the bounds."""

    x: Array
    values: Array  # Of the program, a negligible step before `x`.
    multipliers: Array
    active: Array
    violated: Array
    sizes: Array
    status: Array
    iterations: Array


def blank_minimum(x: Array, m: int) -> Minimum:
    """A placeholder for a loop's carry, for a program with `m` constraints."""
    rows, ones = jnp.zeros(m + x.size, x.dtype), jnp.ones(m + 1, x.dtype)
    return Minimum(
        x, ones, rows, rows > 0, rows[:m] > 0, ones, jnp.int32(Status.MAX_STEPS), jnp.int32(0)
    )


class _Expansion(NamedTuple):
    """Cost and constraints, their Jacobian and the Lagrangian's Hessian, by the scaled variables."""

    values: Array
    jacobian: Array
    hessian: Array


class _Iterate(NamedTuple):
    x: Array
    values: Array
    step: Array
    bend: Array  # Trials lie on the arc x + t·step + t²·bend, which follows curved active constraints.
    response: Array
    multipliers: Array
    active: Array
    violated: Array
    penalties: Array
    sizes: Array
    decrease: Array  # Of the merit function, predicted for the full step.
    length: Array
    allowance: Array  # The longest step that may skip the merit test.
    nudged: Array
    nudges: Array
    status: Array
    steps: Array


def _expand(program: Function, x: Array, multipliers: Array, scale: Array) -> _Expansion:
    def gradient(x: Array) -> tuple[Array, Array]:
        values, pull_back = jax.vjp(program, x)
        return values, pull_back(jnp.append(1, multipliers))[0] * scale

    def along(direction: Array) -> tuple[Array, Array, Array]:
        (values, _), (slopes, curvatures) = jax.jvp(gradient, (x,), (direction,))
        return values, slopes, curvatures

    return _Expansion(*jax.vmap(along, out_axes=(None, 1, 0))(jnp.diag(scale)))


def _sizes(at: _Expansion) -> Array:
    """Typical magnitudes of the cost and of each constraint."""
    fallback = jnp.append(max_norm(at.hessian.ravel()), jnp.abs(at.values[1:]))
    sizes = jnp.maximum(max_norm(at.jacobian), fallback)
    return jnp.where(sizes > 0, sizes, 1)


def _metric(at: _Expansion, active: Array, cost_size: Array) -> tuple[Array, Array, Array]:
    """A definite Hessian for `solve_boxed`; whether it is true along the active rows; and their stiffness.

    Stiffening across the active rows leaves the step unchanged, and so keeps convergence quadratic where
    only the reduced Hessian is positive definite.
    """
    m, n = at.jacobian[1:].shape
    size = jnp.maximum(max_norm(at.hessian.ravel()), max_norm(at.jacobian[0]))
    size = jnp.maximum(size, precision(size, 2) * cost_size)
    floor, identity = precision(size, 0.6) * size, jnp.eye(n, dtype=size.dtype)
    if n == 1:
        return (
            jnp.maximum(jnp.abs(at.hessian), floor),
            any_of(active) | (at.hessian[0, 0] > -floor),
            jnp.zeros(m + n, size.dtype),
        )
    normals = jnp.concatenate([at.jacobian[1:], identity])
    needed = active & ~is_positive_definite(at.hessian - floor * identity)
    stiffness = divide(precision(size, -0.2) * size, max_norm(normals) ** 2) * needed.astype(
        size.dtype
    )
    stiffened = at.hessian + matmul(normals.T * stiffness[None, :], normals)
    return (
        whiten(stiffened, floor)[0],
        is_positive_definite(stiffened + 100 * floor * identity),
        stiffness,
    )


def _quadratic_step(
    at: _Expansion,
    whitening: Array,
    x: Array,
    box: Box,
    caps: Array,
    n_equalities: int,
    wanted: Array,
) -> tuple[Vertex, Array]:
    """The elastic subproblem's solution, with one signed multiplier per row, and the rows left violated."""
    m = caps.size
    split = m - n_equalities
    per_scale = (
        1 / box.scale
    )  # It does not change between iterations, and a division costs ten products.
    reach = jnp.maximum(jnp.abs(x) * per_scale, 1)
    slack = precision(x, 0.85) * reach
    normals, values = at.jacobian[1:], at.values[1:]
    rows = Rows(normals, -values, caps, matvec(jnp.abs(normals), slack))
    if n_equalities:
        opposite = Rows(-normals, values, rows.caps, rows.slack)
        rows = Rows(*(jnp.concatenate([a, b[split:]]) for a, b in zip(rows, opposite, strict=True)))
    lower = jnp.maximum((box.lower - x) * per_scale, -_LONGEST_MOVE * reach)
    upper = jnp.minimum((box.upper - x) * per_scale, _LONGEST_MOVE * reach)
    step, multipliers, active, response, status = solve_boxed(
        whitening, at.jacobian[0], rows, lower, upper, slack, wanted
    )
    if n_equalities:
        multipliers, active, response = (
            merge_mirrored(a, m, n_equalities) for a in (multipliers, active, response)
        )
    return Vertex(step, multipliers, active, response, status), (
        jnp.abs(multipliers[:m]) >= caps
    ) & ~active[:m]


def sqp(
    program: Function,
    start: Array,
    box: Box,
    multipliers: Array,
    *,
    n_equalities: int = 0,
    priorities: Array | float = 1.0,
    max_steps: Array | int = 150,
    leave_saddles: bool = False,
    wanted: Array | bool = True,
) -> Minimum:
    """A local minimum of `program(x)[0]`, whose other entries are inequalities and then equalities.

    Args:
        program: A PyTree of all the arrays that it depends on. They are frozen: see `differentiable`.
        start: The first point, within the box. No point outside the box is evaluated.
        box: Bounds and scales.
        multipliers: An estimate for each constraint.
        n_equalities: How many of the constraints are equalities.
        priorities: The relative weight of each constraint's violation, where not all can be met.
        max_steps: The most evaluations of `program`.
        leave_saddles: Whether to move on from a stationary point with negative curvature.
        wanted: Whether the result is used. If not, no step is taken, so that a batch need not wait.
    """
    program, start, box, multipliers = frozen((program, start, box, multipliers))
    m, n = multipliers.size, start.size
    is_equality = np.arange(m) >= m - n_equalities
    # An irrational direction is unlikely to keep any symmetry of the program.
    nudge = jnp.asarray(_NUDGE * np.cos(np.arange(1, n + 1) * 2.4), start.dtype)

    def violation(values: Array) -> Array:
        return jnp.where(is_equality, jnp.abs(values), jnp.maximum(values, 0))

    def moved(x: Array, step: Array) -> Array:
        return jnp.clip(x + step * box.scale, box.lower, box.upper)

    def acceptable(old: _Iterate, at: _Expansion) -> tuple[Array, Array]:
        """Whether the trial lowers the merit function, and whether it may pass all the same."""
        before, after = violation(old.values[1:]), violation(at.values[1:])
        change = at.values[0] - old.values[0]
        noise = 100 * precision(start) * (jnp.abs(old.values[0]) + dot(old.penalties, before))
        lowers = (
            change + dot(old.penalties, after - before) <= noise - 1e-4 * old.length * old.decrease
        )
        # Near a curved constraint a good step can raise the merit (the Maratos effect), and rounding
        # hides the gain of a tiny one. Each exemption halves the allowance, so they cannot cycle.
        distance = max_norm(old.step)
        lagrangian_falls = (
            change + dot(old.multipliers[:m], at.values[1:] - old.values[1:]) <= noise
        )
        hugs = all_of(after <= 0.1 * distance * max_norm(at.jacobian[1:]))
        harmless = (lagrangian_falls & hugs) | (distance < precision(start, 0.35))
        return lowers, harmless & (old.length == 1) & (distance <= old.allowance)

    def shortened(old: _Iterate, at: _Expansion) -> _Iterate:
        """The next trial after a refused one: first bent back onto the active constraints, then shorter."""
        if m == 0 or n == 1:
            return old._replace(length=old.length * 0.4)
        drift = jnp.where(old.active[:m], at.values[1:] - (1 - old.length) * old.values[1:], 0)
        bend = old.bend - vecmat(drift, old.response) / old.length**2
        usable = all_finite(bend) & (old.length * max_norm(bend) < max_norm(old.step))
        again = (
            usable
            & (old.length == 1)
            & (max_norm(old.bend) == 0)
            & (max_norm(bend) > precision(bend, 0.75))
        )
        return old._replace(
            bend=jnp.where(usable, bend, 0), length=jnp.where(again, 1, old.length * 0.4)
        )

    def advance(old: _Iterate) -> _Iterate:
        first = old.steps == 0
        x = moved(old.x, old.length * (old.step + old.length * old.bend))
        at = _expand(program, x, old.multipliers[:m], box.scale)
        finite = all_finite(*at)
        lowers, exempt = acceptable(old, at)
        accepted = finite & (first | old.nudged | lowers | exempt)

        sizes = jnp.where(first, _sizes(at), old.sizes)
        units = sizes[0] / sizes[1:]
        caps = precision(x, -0.4) * priorities * units
        whitening, convex, stiffness = _metric(at, old.active, sizes[0])
        vertex, violated = _quadratic_step(at, whitening, x, box, caps, n_equalities, accepted)
        step = vertex.x
        changes = matvec(at.jacobian, step)
        kept = vertex.active & old.active
        multipliers = vertex.multipliers + jnp.where(
            kept, stiffness * jnp.append(changes[1:], step), 0
        )
        multipliers = jnp.where(
            multipliers * vertex.multipliers > 0, multipliers, vertex.multipliers
        )
        needed = 1.5 * jnp.abs(vertex.multipliers[:m])
        penalties = jnp.minimum(jnp.maximum(needed, (old.penalties + needed) / 2), caps)
        relief = violation(at.values[1:]) - violation(at.values[1:] + changes[1:])

        # A short step proves little if stale multipliers or a released row have inflated the Hessian.
        before, after = (
            max_norm(estimate[:m] / units) for estimate in (old.multipliers, multipliers)
        )
        trusted = (before + 1 < 10 * (after + 1)) & ~any_of(
            (stiffness > 0) & ~kept & (before + 1 > 1e3)
        )
        if m:
            # Those of a warm start inflate `units` too, so compare them with the cost's slope as well.
            trusted &= before <= 1e3 * (after + max_norm(at.jacobian[0]) / sizes[0] + precision(x))
        lengths = tolerance_scale(box.scale, jnp.maximum(jnp.abs(x), jnp.abs(start)))
        distance, last_distance = (
            max_norm(step * (box.scale / lengths)),
            max_norm(old.step * (box.scale / lengths)),
        )
        # If full steps shrink quadratically, the next one would be rounding, and need not be computed.
        steady = (
            (old.length == 1) & (distance < precision(x, 0.3)) & all_of(vertex.active == old.active)
        )
        squared = steady & (distance**3 < precision(x, 0.75) * last_distance**2)
        done = trusted & ((distance <= precision(x, 0.45)) | squared)
        nudged = jnp.array(False)
        if leave_saddles:
            done &= after + 1 < 10 * (before + 1)
            # Newton's steps shrink slowly only toward a flat point, which may be an inflection: look beyond it.
            creeping = (
                ~first
                & (old.nudges == 0)
                & (4 * max_norm(step) > max_norm(old.step))
                & (max_norm(step) > 0)
            )
            nudged = done & (creeping | ~convex) & (old.nudges < _MAX_NUDGES)
            aside = jnp.where(old.nudges % 2 == 0, nudge, -nudge)
            step = jnp.where(
                nudged,
                jnp.where(creeping & convex, divide(_NUDGE * step, max_norm(step)), aside),
                step,
            )
        ending = first_status((any_of(violated), Status.INFEASIBLE), otherwise=Status.CONVERGED)

        new = _Iterate(
            x=x,
            values=at.values,
            step=step,
            bend=jnp.zeros_like(step),
            response=jnp.where(nudged, 0, vertex.response),
            multipliers=multipliers,
            active=vertex.active,
            violated=violated,
            penalties=penalties,
            sizes=sizes,
            decrease=jnp.maximum(dot(penalties, relief) - changes[0], 0),
            length=jnp.ones_like(old.length),
            allowance=jnp.where(lowers | first | old.nudged, old.allowance, max_norm(old.step) / 2),
            nudged=nudged,
            nudges=old.nudges + nudged.astype(jnp.int32),
            status=first_status(
                ((vertex.status != Status.CONVERGED) | ~all_finite(step), Status.SOLVER_FAILED),
                (done & ~nudged, ending),
                otherwise=Status.RUNNING,
            ),
            steps=old.steps,
        )
        stuck = old.length * max_norm(old.step) < precision(x)
        failure = first_status((~finite, Status.NONFINITE), otherwise=Status.SOLVER_FAILED)
        retry = shortened(old, at)._replace(status=jnp.where(stuck, failure, old.status))
        new = choose(accepted, new, retry)
        exhausted = (new.status == Status.RUNNING) & (old.steps + 1 >= max_steps)
        status = first_status(
            (exhausted & ~finite, Status.NONFINITE),
            (exhausted, Status.MAX_STEPS),
            otherwise=new.status,
        )
        return new._replace(status=status, steps=old.steps + 1)

    one = jnp.ones((), start.dtype)
    initial = _Iterate(
        x=start,
        values=jnp.zeros(m + 1, start.dtype),
        step=jnp.zeros_like(start),
        bend=jnp.zeros_like(start),
        response=jnp.zeros((m, n), start.dtype),
        multipliers=jnp.append(multipliers, jnp.zeros_like(start)),
        active=jnp.append(multipliers != 0, (start <= box.lower) | (start >= box.upper)),
        violated=jnp.zeros(m, bool),
        penalties=jnp.zeros_like(multipliers),
        sizes=jnp.ones(m + 1, start.dtype),
        decrease=0 * one,
        length=one,
        allowance=one,
        nudged=jnp.array(False),
        nudges=jnp.int32(0),
        status=first_status((wanted, Status.RUNNING), otherwise=Status.MAX_STEPS),
        steps=jnp.int32(0),
    )
    end = lax.while_loop(lambda iterate: iterate.status == Status.RUNNING, advance, initial)
    x = jnp.where(is_solved(end.status), moved(end.x, end.step), end.x)
    on_bound = is_solved(end.status) & end.active[m:]
    x = jnp.where(on_bound, jnp.where(x - box.lower < box.upper - x, box.lower, box.upper), x)
    multipliers = end.multipliers / jnp.append(jnp.ones(m, x.dtype), box.scale)
    return Minimum(
        x, end.values, multipliers, end.active, end.violated, end.sizes, end.status, end.steps
    )


def is_solved(status: Array) -> Array:
    """Whether a solve ended at a minimum, be it only one of the violation."""
    return (status == Status.CONVERGED) | (status == Status.INFEASIBLE)


def differentiable(program: Function, box: Box, minimum: Minimum, n_equalities: int) -> Minimum:
    """The minimum, with implicit derivatives by the leaves of `program` and by the bounds."""
    m, rows = minimum.violated.size, jnp.arange(minimum.active.size)
    is_equality = (rows >= m - n_equalities) & jnp.pad(~minimum.violated, (0, minimum.x.size))
    at = Kkt(
        minimum.x,
        minimum.multipliers,
        minimum.active,
        is_equality,
        box.scale,
        minimum.sizes,
        is_solved(minimum.status),
    )
    x, multipliers = implicit_minimum(program, box.lower, box.upper, at)
    return minimum._replace(x=x, multipliers=multipliers)
