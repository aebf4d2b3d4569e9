"""The learning autopilot's decision: to move, to validate or to stand by, and for what reason.

While the selected input is far from the present one, the autopilot moves there, which also brings
new data. Once it is near, a move teaches little, and a short move does not prove that the input is
optimal. So the autopilot then makes validation experiments until the indicators fall below the
acceptable loss, and only then stands by.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jrto._problem._types import Criteria, Inputs
from jrto.kernels._solvers._sqp import is_solved
from jrto.kernels._status import Status, first_status
from jrto.kernels._tolerance import Tolerance
from jrto.kernels._types import Count, Flag, Mask, Scalar

from ._advice import Reason, stands_by
from ._compressor import cluster_widths
from ._cross_check import PastExperiments
from ._indicators import Geometry, Indicators, loss_to_margins
from ._selector import Selection, violations
from ._types import ReasonCode

# A move too small to matter is not worth disturbing the plant for.
NEGLIGIBLE_SAVING = 0.5  # Of the acceptable loss.
_NEGLIGIBLE_VIOLATION = 0.25  # Of the limit's standard deviation.
_NEGLIGIBLE_MOVE = 0.1  # Of the small step.
_SOLVER_ERROR = Tolerance(0.45)  # Of a limit's size. One that reads no output has no other margin.

# In acceptable losses. Indicator B alone lets margins of three deviations cost one and a half.
_DEAR_MARGINS = 2.0

_NEAR = 0.5  # Of a cluster's width. The data at the present input still speak for one this near.


class Policy(NamedTuple):
    """The user's settings that bear on a decision: see `Learning`."""

    hard: Mask
    acceptable_loss: Scalar
    small_step: Inputs
    has_start: Flag
    validates: Flag
    moves_many: bool = False  # Whether the units of a network learn one by one.


class Progress(NamedTuple):
    """Where the campaign stands."""

    applied: Inputs  # The inputs last applied, which may lie outside the bounds.
    no_data: Flag
    has_alarm: Flag
    is_unmeasured: Mask  # By output: whether it has no reading, or none for long.
    # Only if the units of a network learn one by one:
    is_inconsistent: Flag | bool = False  # Whether some unit's inputs do not explain its error.
    past: PastExperiments | None = None
    experiments: Count | int = 0


class Move(NamedTuple):
    """How the selected input compares with the present one."""

    is_zero: Flag
    is_negligible: Flag  # The present input is as good, for all practical purposes.
    is_short: Flag
    leaves_broken_limit: Flag  # The present input is expected to break a hard limit.
    is_held_back: Flag  # The margins of the selected input cost too much.


def assess_move(
    selection: Selection, geometry: Geometry, present: Inputs, progress: Progress, policy: Policy
) -> Move:
    """`present` is the input last applied, brought within the bounds."""
    program, minimum = selection.program, selection.minimum
    model = program.model

    def evaluated(u: Inputs) -> tuple[Criteria, Criteria, Criteria]:
        predicted = model.prediction(u)
        return predicted.values, predicted.stds, program.with_margins(predicted)

    # Row 0 is at the present input, and row 1 at the selected one.
    values, stds, with_margins = jax.vmap(evaluated)(jnp.stack([present, minimum.x]))
    saving = values[0, 0] - minimum.values[0]
    saves_little = saving <= policy.acceptable_loss * NEGLIGIBLE_SAVING
    excesses = violations(model, with_margins[0])
    rounding = _SOLVER_ERROR.of(values) * minimum.sizes
    meets_limits = jnp.all(excesses <= stds[0, 1:] * _NEGLIGIBLE_VIOLATION + rounding[1:])
    breaks_limit = jnp.any(program.is_hard & (values[0] > rounding))

    margins = with_margins[1] - values[1]
    margins_cost = jnp.where(selection.is_safe, loss_to_margins(geometry, margins[1:]), 0)

    distances = jnp.abs(minimum.x - present)
    is_tiny = jnp.all(distances <= _NEGLIGIBLE_MOVE * policy.small_step)
    is_tiny &= meets_limits | ~selection.is_safe | ~program.is_hard.any()
    within_bounds = jnp.all(present == progress.applied)
    widths = cluster_widths(geometry.lengthscales[: present.size])
    return Move(
        is_zero=jnp.all(minimum.x == present),
        is_negligible=((saves_little & meets_limits) | is_tiny) & within_bounds,
        is_short=jnp.all(distances <= widths * _NEAR),
        leaves_broken_limit=breaks_limit,
        is_held_back=(margins_cost > _DEAR_MARGINS * policy.acceptable_loss) & policy.hard.any(),
    )


def choose_reason(
    selection: Selection,
    move: Move,
    losses: Indicators,
    progress: Progress,
    policy: Policy,
    needs_cross_check: Flag | bool = False,
) -> ReasonCode:
    """The reason for the advice, which also fixes its kind. The first case that holds decides."""
    status = selection.minimum.status
    solver_is_stuck = ~is_solved(status) & move.is_zero
    stays_infeasible = (status == Status.INFEASIBLE) & move.is_negligible
    first_move = jnp.where(selection.is_safe, Reason.BETTER, Reason.NOTHING_SAFE_YET)

    limit_in_doubt = losses.multiplier_loss > policy.acceptable_loss
    optimum_in_doubt = losses.slope_loss + losses.margin_loss > policy.acceptable_loss
    needs_validation = policy.validates & (optimum_in_doubt | limit_in_doubt | move.is_held_back)
    # Where every unit learns from its own move, even a long one is better made an experiment.
    validates_now = (move.is_short | (selection.is_safe & policy.moves_many)) & needs_validation
    slope_matters_more = losses.slope_loss > losses.margin_loss
    greater_doubt = jnp.where(slope_matters_more, Reason.DOUBTFUL_SLOPE, Reason.DOUBTFUL_MARGIN)

    has_arrived = (move.is_negligible | move.is_short) & ~needs_validation
    arrival = jnp.where(policy.validates, Reason.OPTIMAL, Reason.UNVALIDATED)
    must_retreat = move.leaves_broken_limit & ~move.is_zero
    return first_status(
        (progress.no_data & policy.has_start, Reason.START),
        (progress.has_alarm & must_retreat, Reason.RETREAT),
        (progress.has_alarm, Reason.SURPRISE),
        (selection.rests_on_one_reading, Reason.SINGLE_READING),
        (solver_is_stuck, Reason.NO_SOLUTION),
        (progress.no_data, first_move),
        (must_retreat & selection.is_safe, Reason.BROKEN_LIMIT),
        (validates_now & limit_in_doubt, Reason.DOUBTFUL_LIMIT),
        (validates_now, greater_doubt),
        (stays_infeasible, Reason.INFEASIBLE),
        (~selection.is_safe, Reason.TOWARD_FEASIBILITY),
        (policy.validates & needs_cross_check, Reason.CROSS_CHECK),
        (has_arrived, arrival),
        otherwise=Reason.BETTER,
    )


def keeps_present_input(reason: ReasonCode, move: Move) -> Flag:
    is_start = reason == Reason.START
    is_repeat = (reason == Reason.SURPRISE) | (reason == Reason.SINGLE_READING)
    is_repeat |= reason == Reason.UNMEASURED
    return is_start | is_repeat | (stands_by(reason) & move.is_negligible)


def needs_design(reason: ReasonCode) -> Flag:
    """Whether the advice is a validation experiment other than a plain repeat."""
    return (reason >= Reason.DOUBTFUL_LIMIT) & (reason < Reason.OPTIMAL)
