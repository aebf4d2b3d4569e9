"""An autopilot and a simulated plant in closed loop, as one compiled program.

Each period is one steady state. The autopilot decides if a decision is due, the control layer
adjusts its set-points to the disturbances, the plant is measured, and the autopilot absorbs that
experiment. All that is known beforehand, even the noise, is laid down in a `Schedule`.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray, PyTree

from jrto._problem._problem import Problem, criteria, replaced, split_criteria
from jrto._problem._types import Disturbances, Inputs, Outputs
from jrto.kernels._compiling import compiled
from jrto.kernels._derivatives._closures import Hoisted
from jrto.kernels._trees import update_if
from jrto.kernels._types import Count, Flag, Matrix, Scalar, Vector

from ._blocks._advice import MOVE, STAND_BY, Advice, kind_of
from ._blocks._core import Core, Experiment, MonitorVerdict
from ._blocks._trips import Trips, recorded


class Schedule(NamedTuple):
    """What is given for one period, or with a leading axis, for each."""

    time: Array
    disturbances: Array
    forced_inputs: Array  # NaN where the autopilot chooses.
    measurement_errors: Array


class Outcome(NamedTuple):
    """What happened in one period, or with a leading axis, in each. See `Simulation`."""

    u: Array
    disturbances: Array
    y: Array
    cost: Array
    constraints: Array
    equalities: Array
    optimum: Array
    kind: Array
    decided: Array
    expired: Array
    database: Array


class ClosedLoop(NamedTuple):
    """What stays the same in all periods."""

    core: Core
    plant: Hoisted
    y_variance: Outputs  # Of each period's measurement.
    is_timed: bool  # Whether the plant takes the time too.
    has_control: Flag  # Whether the control layer acts between decisions.


class Operation(NamedTuple):
    """How the plant has been run."""

    applied: Inputs  # Where it last ran.
    trips: Trips | None  # None if it is taken never to trip.


class _Carry(NamedTuple):
    """What one period hands to the next."""

    state: PyTree
    advice: Advice
    operation: Operation
    quiet_periods: Count  # In a row, in stand-by and with the measurement accepted.


@compiled
def make_schedule(
    steps: int,
    *,
    earlier_times: Vector,
    period: Scalar,
    nominal_disturbances: Disturbances,
    disturbances: Matrix | None,
    first_inputs: Matrix,
    noise: Outputs,
    samples: int,
    key: PRNGKeyArray,
) -> tuple[Schedule, Outputs]:
    """The schedule, and the variance of each period's measurement."""
    deviation = noise / samples**0.5
    start_time = earlier_times[-1]
    elapsed = period * jnp.arange(1.0, steps + 1)
    times = (start_time + elapsed).astype(noise.dtype)
    if disturbances is None:
        disturbances = jnp.tile(nominal_disturbances, (steps, 1))
    n_free = steps - len(first_inputs)
    forced_inputs = jnp.pad(first_inputs, ((0, n_free), (0, 0)), constant_values=jnp.nan)
    shape = steps, noise.size
    errors = deviation[None] * jax.random.normal(key, shape, noise.dtype)
    schedule = Schedule(
        time=times,
        disturbances=disturbances,
        forced_inputs=forced_inputs,
        measurement_errors=errors,
    )
    return schedule, deviation**2


@functools.partial(compiled, runs_long=True)
def campaign(
    loop: ClosedLoop,
    state: PyTree,
    operation: Operation,
    adopts_state: bool,
    schedule: Schedule,
    steps: Count,
) -> tuple[Outcome, PyTree, Operation]:
    """The outcomes of the schedule's first `steps` periods, and the state and operation then.

    Args:
        loop: The autopilot's core and the plant.
        state: The core's state at the start, or None for a blank one.
        operation: That at the start.
        adopts_state: Whether that state may come from a core with another cost or other limits.
        schedule: It may be longer than `steps`. The outcomes of the rest are zeros.
        steps: How many periods to run.
    """
    core = loop.core
    if state is None:
        state = core.blank()
    elif adopts_state:
        state = core.adopt(state)
    true_problem = replaced(core.problem, backoff=None)  # The plant is judged by the real limits.
    start = _Carry(
        state=state,
        advice=core.blank_advice(),
        operation=operation,
        quiet_periods=jnp.int32(0),
    )

    # The period is needed twice, for its shapes and in the loop, and `jit` traces it only once.
    run_period = jax.jit(functools.partial(_run_period, loop, true_problem), inline=True)
    _, shapes = run_period.eval_shape(start, _row(schedule, jnp.int32(0)))
    no_outcomes = _zero_rows(shapes, len(schedule.time))

    def run_and_record(index: Count, past: tuple[_Carry, Outcome]) -> tuple[_Carry, Outcome]:
        carry, outcomes = past
        carry, outcome = run_period(carry, _row(schedule, index))
        return carry, _with_row(outcomes, index, outcome)

    end, outcomes = lax.fori_loop(0, steps, run_and_record, (start, no_outcomes))
    return outcomes, end.state, end.operation


def _row(schedule: Schedule, index: Count) -> Schedule:
    return jax.tree.map(lambda rows: rows[index], schedule)


def _zero_rows(like: Outcome, count: int) -> Outcome:
    return jax.tree.map(lambda row: jnp.zeros((count, *row.shape), row.dtype), like)


def _with_row(outcomes: Outcome, index: Count, outcome: Outcome) -> Outcome:
    return jax.tree.map(lambda rows, row: rows.at[index].set(row), outcomes, outcome)


def _run_period(
    loop: ClosedLoop, true_problem: Problem, carry: _Carry, now: Schedule
) -> tuple[_Carry, Outcome]:
    core = loop.core
    is_free = jnp.isnan(now.forced_inputs).any()
    decides = is_free & _needs_decision(core, carry, now.disturbances)
    advice = update_if(
        decides,
        lambda _: core.decide(carry.state, now.disturbances, now.time, *carry.operation),
        carry.advice,
    )
    advised_inputs = jnp.where(loop.has_control, advice.control(now.disturbances), advice.u)
    u = jnp.where(is_free, advised_inputs, now.forced_inputs)

    y, state, verdict = _experiment_at(loop, carry.state, u, now)
    disturbed = replaced(true_problem, disturbances=now.disturbances)
    cost, constraints, equalities = split_criteria(disturbed.names, criteria(disturbed, u, y))
    kind = jnp.where(is_free, kind_of(advice._reason), MOVE)
    outcome = Outcome(
        u=u,
        disturbances=now.disturbances,
        y=y,
        cost=cost,
        constraints=constraints,
        equalities=equalities,
        optimum=advice.optimum,
        kind=kind,
        decided=decides,
        expired=(verdict == MonitorVerdict.CHANGED) | (verdict == MonitorVerdict.UNIT_CHANGED),
        database=core.size(state),
    )
    has_tripped = ~jnp.isfinite(y).any()
    operation = _operation_after(core, carry.operation, u, now.disturbances, has_tripped)
    is_quiet = (kind == STAND_BY) & (verdict == MonitorVerdict.ACCEPTED) & ~has_tripped
    quiet_periods = jnp.where(is_quiet, carry.quiet_periods + 1, 0)
    return _Carry(state, advice, operation, quiet_periods), outcome


def _operation_after(
    core: Core, old: Operation, u: Inputs, disturbances: Disturbances, has_tripped: Flag
) -> Operation:
    trips = old.trips
    if trips is not None:
        trips = recorded(trips, jnp.append(u, disturbances), has_tripped, core.ranges())
    return Operation(applied=jnp.where(has_tripped, old.applied, u), trips=trips)


def _needs_decision(core: Core, carry: _Carry, disturbances: Disturbances) -> Flag:
    """What stand-by measures is taken into account after 1, 2, 4, 8, … periods."""
    count = carry.quiet_periods
    is_zero_or_power_of_two = (count & (count - 1)) == 0
    is_due = is_zero_or_power_of_two | core.drifts
    if core.max_move is not None:
        move = carry.advice.control(disturbances) - carry.operation.applied
        is_due |= jnp.any(jnp.abs(move) > core.max_move)
    return is_due | ~carry.advice.covers(disturbances)


def _experiment_at(
    loop: ClosedLoop, state: PyTree, u: Inputs, now: Schedule
) -> tuple[Outputs, PyTree, Count]:
    """The plant's true outputs, and the state and the verdict once they have been measured."""
    x = jnp.append(u, now.disturbances)
    y = loop.plant(x, now.time) if loop.is_timed else loop.plant(x)
    experiment = Experiment(
        x=x,
        y=jnp.where(jnp.isfinite(y), y + now.measurement_errors, jnp.nan),
        x_variance=0 * x,
        y_variance=loop.y_variance,
        time=now.time,
    )

    def judge_and_absorb(old: tuple[PyTree, Count]) -> tuple[PyTree, Count]:
        judgement = loop.core.judge(old[0], experiment, is_suspect=jnp.array(False))
        return loop.core.absorb(old[0], experiment, judgement), judgement.verdict

    # Where the plant trips or has no steady state, no output is measured.
    is_measured = jnp.isfinite(y).any()
    unchanged = state, jnp.int32(MonitorVerdict.ACCEPTED)
    state, verdict = update_if(is_measured, judge_and_absorb, unchanged)
    return y, state, verdict
