"""The learning autopilot's decision: to move, to validate or to stand by, and for what reason.

While the selected input is far from the present one, the autopilot moves there, which also brings
new data. Once it is near, a move teaches little, and a short move does not prove that the input is
optimal. So the autopilot then makes validation experiments until the indicators fall below the
acceptable loss, and only then stands by.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jrto._problem._types import Inputs
from jrto.kernels._solvers._sqp import is_solved
from jrto.kernels._status import Status, first_status
from jrto.kernels._types import Flag, Scalar

from ._advice import Reason, stands_by
from ._compressor import cluster_widths
from ._indicators import Indicators
from ._selector import Selection
from ._types import ReasonCode

# A move too small to matter is not worth disturbing the plant for.
_NEGLIGIBLE_SAVING = 0.5  # Of the acceptable loss.
_NEGLIGIBLE_VIOLATION = 0.25  # Of the limit's standard deviation.
_NEGLIGIBLE_MOVE = 0.1  # Of the small step.

_NEAR = 0.5  # Of a cluster's width. The data at the present input still speak for one this near.


class Move(NamedTuple):
    """How the selected input compares with the present one."""

    is_zero: Flag
    is_negligible: Flag  # The present input is as good, for all practical purposes.
    is_short: Flag


def assess_move(
    selection: Selection,
    *,
    applied: Inputs,
    present: Inputs,
    small_step: Inputs,
    acceptable_loss: Scalar,
) -> Move:
    """`present` is the input last `applied`, brought within the bounds."""
    program, minimum = selection.program, selection.minimum
    model = program.model
    values, stds = model.criteria(present)
    saving = values[0] - minimum.values[0]
    saves_little = saving <= acceptable_loss * _NEGLIGIBLE_SAVING

    n_limits = values.size - 1
    is_equality = jnp.arange(n_limits) >= len(model.problem.names.constraints)
    with_margins = values + program.deviations * stds
    violations = jnp.where(is_equality, jnp.abs(values[1:]), with_margins[1:])
    meets_limits = jnp.all(violations <= stds[1:] * _NEGLIGIBLE_VIOLATION)

    distances = jnp.abs(minimum.x - present)
    is_tiny = jnp.all(distances <= _NEGLIGIBLE_MOVE * small_step)
    within_bounds = jnp.all(present == applied)
    widths = cluster_widths(model.processes.kernel, present.size)
    return Move(
        is_zero=jnp.all(minimum.x == present),
        is_negligible=((saves_little & meets_limits) | is_tiny) & within_bounds,
        is_short=jnp.all(distances <= widths * _NEAR),
    )


def choose_reason(
    selection: Selection,
    move: Move,
    losses: Indicators,
    *,
    acceptable_loss: Scalar,
    validates: Flag,
    has_start: Flag,
    no_data: Flag,
    has_alarm: Flag,
) -> ReasonCode:
    """The reason for the advice, which also fixes its kind. The first case that holds decides."""
    status = selection.minimum.status
    solver_is_stuck = ~is_solved(status) & move.is_zero
    stays_infeasible = (status == Status.INFEASIBLE) & move.is_negligible
    first_move = jnp.where(selection.is_safe, Reason.BETTER, Reason.NOTHING_SAFE_YET)

    limit_in_doubt = losses.multiplier_loss > acceptable_loss
    optimum_in_doubt = losses.slope_loss + losses.margin_loss > acceptable_loss
    needs_validation = validates & (optimum_in_doubt | limit_in_doubt)
    validates_now = move.is_short & needs_validation
    slope_matters_more = losses.slope_loss > losses.margin_loss
    greater_doubt = jnp.where(slope_matters_more, Reason.DOUBTFUL_SLOPE, Reason.DOUBTFUL_MARGIN)

    has_arrived = (move.is_negligible | move.is_short) & ~needs_validation
    arrival = jnp.where(validates, Reason.OPTIMAL, Reason.UNVALIDATED)
    return first_status(
        (no_data & has_start, Reason.START),
        (has_alarm, Reason.SURPRISE),
        (solver_is_stuck, Reason.NO_SOLUTION),
        (no_data, first_move),
        (validates_now & limit_in_doubt, Reason.DOUBTFUL_LIMIT),
        (validates_now, greater_doubt),
        (stays_infeasible, Reason.INFEASIBLE),
        (~selection.is_safe, Reason.TOWARD_FEASIBILITY),
        (has_arrived, arrival),
        otherwise=Reason.BETTER,
    )


def keeps_present_input(reason: ReasonCode, move: Move) -> Flag:
    is_start = reason == Reason.START
    is_repeat = reason == Reason.SURPRISE
    return is_start | is_repeat | (stands_by(reason) & move.is_negligible)


def needs_design(reason: ReasonCode) -> Flag:
    """Whether the advice is a validation experiment other than a plain repeat."""
    return (reason >= Reason.DOUBTFUL_LIMIT) & (reason < Reason.OPTIMAL)
