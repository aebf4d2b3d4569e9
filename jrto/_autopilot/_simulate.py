"""Whole campaigns of an autopilot on a simulated plant: the checks of arguments, and the result."""

import dataclasses
import math
from collections.abc import Callable, Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal, subjaxprs
from jaxtyping import Array, ArrayLike, PyTree

from jrto._problem._names import Names
from jrto._problem._problem import Problem, traced_plant, x_shape
from jrto._problem._tracing import trace
from jrto._problem._types import Outputs
from jrto._run import checked_key
from jrto.kernels._arguments import (
    as_floats,
    as_vector,
    checked_count,
    checked_sizes,
    known,
    on_device,
)
from jrto.kernels._compiling import has_tracers, is_staging
from jrto.kernels._derivatives._closures import Hoisted
from jrto.kernels._types import Matrix, Numbers

from ._base import AutopilotBase
from ._closed_loop import ClosedLoop, Operation, Outcome, Schedule, campaign, make_schedule
from ._journal._history import call
from ._operation import record_of

# Schedules are padded to a multiple of so many periods, so that campaigns of different lengths
# share one compilation.
_PERIODS_PER_BLOCK = 2048


class Simulation(eqx.Module):
    """What `simulate` did, with one row per period.

    Each period is one steady state, applied and measured.

    Attributes:
        time: When each period ended.
        u: The applied inputs.
        disturbances: The measured disturbances.
        y: The plant's outputs, without noise. All are NaN where it tripped.
        cost: The plant's cost.
        constraints: The plant's constraints.
        equalities: The plant's equalities.
        optimum: The autopilot's estimate of the optimal inputs.
        kind: 0 for a move, 1 for a validation experiment and 2 for stand-by.
        decided: Whether the period began with a new decision, rather than under the control layer.
        expired: Whether its measurement confirmed a change in the plant, so that the earlier data
            expired.
        database: How many points the database then held.
        names: The problem's names and units.
    """

    time: Array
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
    _state: PyTree  # The autopilot's, at the end.
    names: Names = eqx.field(static=True)
    _operation: Operation | None = eqx.field(default=None, kw_only=True)  # At the end.

    def then(self, later: "Simulation") -> "Simulation":
        """This campaign, followed by one that went on from it.

        A limit that only one of them has is NaN in the other.
        """
        names = dataclasses.replace(
            self.names,
            constraints=_union(self.names.constraints, later.names.constraints),
            equalities=_union(self.names.equalities, later.names.equalities),
        )
        columns = {}
        for field in ("time", *Outcome._fields):
            parts = [part._column(field, names) for part in (self, later)]
            columns[field] = jnp.concatenate(parts)
        return Simulation(**columns, _state=later._state, _operation=later._operation, names=names)

    def _column(self, field: str, names: Names) -> Array:
        """The field, with its limits rearranged to those of `names`."""
        values = getattr(self, field)
        if field not in ("constraints", "equalities"):
            return values
        own, wanted = getattr(self.names, field), getattr(names, field)
        with_nan_last = jnp.pad(values, ((0, 0), (0, 1)), constant_values=jnp.nan)
        positions = [own.index(name) if name in own else -1 for name in wanted]
        return with_nan_last[:, jnp.array(positions, int)]


def _union(first: tuple[str, ...], second: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(first + second))


def simulate(
    autopilot: AutopilotBase,
    plant: Callable[..., Numbers],
    steps: int,
    *,
    key: ArrayLike = 0,
    disturbances: Numbers | None = None,
    noise: Numbers | None = None,
    samples: int = 1,
    period: ArrayLike = 1.0,
    timed: bool = False,
    first: Numbers | None = None,
    control: bool = True,
    after: Simulation | None = None,
    may_trip: bool = False,
) -> Simulation:
    """Lets `autopilot` steer `plant` for `steps` periods. It works under `jit` and `sweep`.

    The autopilot starts from what it has been told, and is itself left as it was. In stand-by it
    decides ever more rarely, unless the disturbances leave the control layer's region or a
    measurement surprises it.

    Args:
        autopilot: An `Autopilot` or a `SimpleAutopilot`.
        plant: Maps `x`, or if `timed` the pair `(x, time)`, to the outputs. One that is NaN was
            not measured, and if all are, the plant has tripped.
        steps: How many periods.
        key: A random key or an integer seed, for the noise.
        disturbances: One row per period; by default the nominal ones throughout.
        noise: The standard deviation of one sample; by default the autopilot's own.
        samples: How many samples each period averages.
        period: The time that each takes.
        timed: Whether the plant changes with time, unknown to the autopilot.
        first: Inputs to apply in the first periods, one per row, before the autopilot takes over.
        control: Whether the virtual control layer acts in stand-by.
        after: An earlier simulation to go on from, on the same model; the cost and limits may
            differ.
        may_trip: Under `jit` or `sweep`, whether to prepare for trips even though the plant's code
            holds no NaN, as when they come from the root of a negative number.
    """
    _check_autopilot(autopilot)
    problem = autopilot._core.problem
    steps = checked_count(steps, "steps", 1)
    noise = _checked_noise(autopilot, noise)
    plant = _checked_plant(problem, plant, timed)
    last_time, _ = autopilot._time(None)
    schedule, y_variance = make_schedule(
        steps,
        nominal_disturbances=problem.disturbances,
        disturbances=_checked_disturbances(problem, disturbances, steps),
        first_inputs=_checked_first_inputs(problem, first, steps),
        earlier_times=as_vector(last_time, "time") if after is None else after.time,
        period=as_floats(period, "period", ()),
        noise=noise,
        samples=checked_count(samples, "samples", 1),
        key=checked_key(key),
    )

    autopilot._catch_up()
    state = autopilot._history.state if after is None else after._state
    loop = ClosedLoop(
        core=autopilot._core,
        plant=plant,
        y_variance=y_variance,
        is_timed=timed,
        has_control=on_device(control),
    )
    start = _operation_before(autopilot, after)
    adopts_state = after is not None
    is_traced = is_staging() or has_tracers((loop, state, start, schedule))
    run = _run_traced if is_traced else _run
    # Keeping away from trips takes time to compile, so it is left out until one is seen. A traced
    # campaign cannot wait for that.
    if may_trip or (is_traced and _holds_nan(plant)):
        start = _with_record(start, autopilot, after)
    outcomes, end_state, end = run(loop, schedule, state, start, adopts_state)
    if start.trips is None and not is_traced and _has_trips(outcomes):
        start = _with_record(start, autopilot, after)
        outcomes, end_state, end = run(loop, schedule, state, start, adopts_state)
    return Simulation(
        time=schedule.time,
        **outcomes._asdict(),
        _state=end_state,
        _operation=end,
        names=problem.names,
    )


def _operation_before(autopilot: AutopilotBase, after: Simulation | None) -> Operation:
    if after is not None and after._operation is not None:
        return after._operation
    return Operation(applied=autopilot._applied(), trips=autopilot._trips())


def _has_trips(outcomes: Outcome) -> bool:
    return not np.isfinite(outcomes.y).any(axis=1).all()


def _holds_nan(plant: Hoisted) -> bool:
    """Whether NaN is written in the plant's code, or in that of a function that it calls."""

    def literals(program: Jaxpr) -> Iterator[ArrayLike]:
        operands = [operand for equation in program.eqns for operand in equation.invars]
        yield from (operand.val for operand in operands if isinstance(operand, Literal))
        for inner in subjaxprs(program):
            yield from literals(inner)

    floats = [value for value in plant.constants if eqx.is_inexact_array(value)]
    arrays = map(known, [*floats, *literals(plant.code.jaxpr)])
    return any(array is not None and np.isnan(array).any() for array in arrays)


def _with_record(start: Operation, autopilot: AutopilotBase, after: Simulation | None) -> Operation:
    """With the record of where the plant has run, even if that holds no trip."""
    if start.trips is not None:
        return start
    trips = record_of(autopilot._core, autopilot._history.steps)
    if after is not None:
        points = jnp.concatenate([after.u, after.disturbances], axis=1)
        have_tripped = ~jnp.isfinite(after.y).any(axis=1)
        trips = call(autopilot._core, "with_trips", trips, points, have_tripped)
    return start._replace(trips=trips)


def _run_traced(
    loop: ClosedLoop, schedule: Schedule, state: PyTree, start: Operation, adopts_state: bool
) -> tuple[Outcome, PyTree, Operation]:
    steps = on_device(np.int32(len(schedule.time)))
    return campaign(loop, state, start, adopts_state, schedule, steps)


def _run(
    loop: ClosedLoop, schedule: Schedule, state: PyTree, start: Operation, adopts_state: bool
) -> tuple[Outcome, PyTree, Operation]:
    """Runs the campaign on a padded schedule."""
    steps = len(schedule.time)
    # NumPy pads and cuts, since JAX would compile a program for each length.
    padded_length = math.ceil(steps / _PERIODS_PER_BLOCK) * _PERIODS_PER_BLOCK
    with_last_repeated = np.minimum(np.arange(padded_length), steps - 1)
    padded = jax.tree.map(lambda rows: np.asarray(rows)[with_last_repeated], schedule)
    traced_steps = on_device(np.int32(steps))
    outcomes, state, end = campaign(loop, state, start, adopts_state, padded, traced_steps)
    unpadded = jax.tree.map(lambda rows: np.asarray(rows)[:steps], outcomes)
    return jax.tree.map(jax.device_put, unpadded), state, end


def _check_autopilot(autopilot: object) -> None:
    if not isinstance(autopilot, AutopilotBase):
        raise TypeError(
            "autopilot must be a jrto.Autopilot or jrto.SimpleAutopilot, "
            f"got {type(autopilot).__name__}"
        )


def _checked_noise(autopilot: AutopilotBase, noise: Numbers | None) -> Outputs:
    if noise is not None:
        problem = autopilot._core.problem
        y_shape = (len(problem.names.outputs),)
        return checked_sizes(noise, "noise", y_shape, x_shape(problem).dtype)
    if autopilot._noise is None:
        raise ValueError("simulate needs `noise`, its own or the autopilot's; it may be 0")
    return autopilot._noise


def _checked_plant(problem: Problem, plant: Callable[..., Numbers], timed: bool) -> Hoisted:
    if timed:
        x = x_shape(problem)
        traced = trace("the plant", plant, x=x, time=jax.ShapeDtypeStruct((), x.dtype))
    else:
        traced = traced_plant(problem, plant)
    y_shape = (len(problem.names.outputs),)
    if traced.output.shape != y_shape:
        raise ValueError(
            "the plant must return the model's outputs: "
            f"expected shape {y_shape}, got {traced.output.shape}"
        )
    return traced


def _checked_disturbances(
    problem: Problem, disturbances: Numbers | None, steps: int
) -> Matrix | None:
    if disturbances is None:
        return None
    rows = as_floats(disturbances, "disturbances", dtype=x_shape(problem).dtype)
    if rows.ndim == 1:
        rows = rows[:, None]  # The values of a single disturbance.
    return as_floats(rows, "disturbances", (steps, problem.disturbances.size))


def _checked_first_inputs(problem: Problem, first: Numbers | None, steps: int) -> Matrix:
    n_inputs = problem.lower.size
    if first is None:
        first = np.zeros((0, n_inputs))
    rows = as_floats(first, "first", dtype=x_shape(problem).dtype)
    n_rows = min(len(rows), steps)  # So more rows than periods are refused.
    return as_floats(rows, "first", (n_rows, n_inputs))
