"""The result of a solve, and its derivatives."""

from typing import NamedTuple

import jax.numpy as jnp

from jrto.kernels._derivatives._implicit import Function, Kkt, implicit_minimum
from jrto.kernels._solvers._box import Box
from jrto.kernels._status import Status
from jrto.kernels._types import Count, Flag, Mask, StatusCode, Vector

from ._state import Evidence, Iterate, Setup
from ._trial import moved, onto_bounds


class Minimum(NamedTuple):
    """The end of an SQP solve, in the program's own units."""

    x: Vector
    values: Vector  # The cost and the constraints, at `x` or a negligible step before it.
    multipliers: Vector  # Of the constraints, then of the bounds.
    active: Mask  # Likewise.
    violated: Mask  # The constraints that could not be met.
    sizes: Vector  # The typical magnitude of the cost and of each constraint.
    status: StatusCode
    iterations: Count
    evidence: Evidence | None = None  # Only from a thorough solve.


def blank_minimum(x: Vector, m: int) -> Minimum:
    """A placeholder for a loop's carry, for a program with `m` constraints."""
    zero_by_row = jnp.zeros(m + x.size, x.dtype)
    ones = jnp.ones(m + 1, x.dtype)
    return Minimum(
        x=x,
        values=ones,
        multipliers=zero_by_row,
        active=zero_by_row > 0,
        violated=zero_by_row[:m] > 0,
        sizes=ones,
        status=jnp.int32(Status.MAX_STEPS),
        iterations=jnp.int32(0),
    )


def is_solved(status: StatusCode) -> Flag:
    """Whether a solve ended at a minimum, be it only one of the violation."""
    return (status == Status.CONVERGED) | (status == Status.INFEASIBLE)


def minimum_at(setup: Setup, end: Iterate) -> Minimum:
    """The result. A quick solve that succeeded still takes its last step, unchecked."""
    box, m, step = setup.box, setup.n_constraints, end.step
    x = end.x
    if not setup.is_thorough:
        after_step = onto_bounds(moved(x, step.direction, box), box, step.active[m:])
        x = jnp.where(is_solved(end.status), after_step, x)
    # The bounds' multipliers belong to the scaled variables.
    row_scales = jnp.append(jnp.ones(m, x.dtype), box.scale)
    return Minimum(
        x=x,
        values=end.values,
        multipliers=step.multipliers / row_scales,
        active=step.active,
        violated=step.violated,
        sizes=end.sizes,
        status=end.status,
        iterations=end.evaluations,
        evidence=end.evidence,
    )


def differentiable(program: Function, box: Box, minimum: Minimum, n_equalities: int) -> Minimum:
    """The minimum, with implicit derivatives by the leaves of `program` and by the bounds."""
    first_equality = minimum.violated.size - n_equalities
    rows = jnp.arange(minimum.active.size)
    # An equality that could not be met does not bind: it only adds its penalty to the cost.
    is_met_constraint = jnp.pad(~minimum.violated, (0, minimum.x.size))
    kkt = Kkt(
        x=minimum.x,
        multipliers=minimum.multipliers,
        active=minimum.active,
        is_equality=(rows >= first_equality) & is_met_constraint,
        scale=box.scale,
        sizes=minimum.sizes,
        solved=is_solved(minimum.status),
    )
    x, multipliers = implicit_minimum(program, box.lower, box.upper, kkt)
    return minimum._replace(x=x, multipliers=multipliers)
