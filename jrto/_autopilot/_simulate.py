"""Whole campaigns of an autopilot on a simulated plant, as one compiled loop."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jrto._problem._names import Names
from jrto._problem._problem import criteria, replaced, split_criteria, traced_plant, x_shape
from jrto._problem._tracing import trace
from jrto._run import checked_key
from jrto.kernels._arguments import as_floats, as_vector, checked_count, checked_sizes, on_device
from jrto.kernels._compiling import compiled, has_tracers, is_staging
from jrto.kernels._trees import update_if

from ._base import AutopilotBase
from ._blocks._advice import STAND_BY, Advice, blank_advice, kind_of
from ._blocks._core import Core, Experiment, Verdict

_BLOCK = 2048  # Periods.


class Simulation(eqx.Module):
    """What `simulate` did, one row per period. Each period is one steady state, applied and measured.

    Attributes:
        time: When each period ended.
        u: The applied inputs.
        disturbances: The measured disturbances.
        y: The plant's outputs, without noise.
        cost: The plant's cost.
        constraints: The plant's constraints.
        equalities: The plant's equalities.
        optimum: The autopilot's estimate of the optimal inputs.
        kind: 0 for a move, 1 for a validation experiment and 2 for stand-by.
        decided: Whether the period began with a new decision, rather than under the control layer.
        expired: Whether its measurement confirmed a change in the plant, so that the earlier data expired.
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
    _state: Any
    names: Names = eqx.field(static=True)

    def then(self, later: "Simulation") -> "Simulation":
        """This campaign followed by one that went on from it. A limit that only one of them has is NaN in the other."""
        rows, names = {}, self.names
        for field in dataclasses.fields(self)[:-2]:
            parts = [getattr(part, field.name) for part in (self, later)]
            if field.name in ("constraints", "equalities"):
                labels = [getattr(part.names, field.name) for part in (self, later)]
                every = tuple(dict.fromkeys(labels[0] + labels[1]))
                columns = [
                    [own.index(name) if name in own else -1 for name in every] for own in labels
                ]
                parts = [
                    jnp.pad(part, ((0, 0), (0, 1)), constant_values=jnp.nan)[:, jnp.array(at, int)]
                    for part, at in zip(parts, columns, strict=True)
                ]
                names = dataclasses.replace(names, **{field.name: every})  # type: ignore[arg-type]
            rows[field.name] = jnp.concatenate(parts)
        return Simulation(**rows, _state=later._state, names=names)


class _Schedule(NamedTuple):
    """By period. `forced` is NaN where the autopilot chooses."""

    time: Array
    disturbances: Array
    forced: Array
    errors: Array


def simulate(
    autopilot: AutopilotBase,
    plant: Callable[..., Any],
    steps: int,
    *,
    key: Any = 0,
    disturbances: Any = None,
    noise: Any = None,
    samples: int = 1,
    period: Any = 1.0,
    timed: bool = False,
    first: Any = None,
    control: bool = True,
    after: Simulation | None = None,
) -> Simulation:
    """Lets `autopilot` steer `plant` for `steps` periods. It works under `jit` and `sweep`.

    The autopilot starts from what it has been told, and is itself left as it was. In stand-by it decides
    ever more rarely, unless the disturbances leave the control layer's region or a measurement surprises it.

    Args:
        autopilot: An `Autopilot` or a `SimpleAutopilot`.
        plant: Maps `x`, or if `timed` the pair `(x, time)`, to the outputs.
        steps: How many periods.
        key: A random key or an integer seed, for the noise.
        disturbances: One row per period; by default the nominal ones throughout.
        noise: The standard deviation of one sample; by default the autopilot's own.
        samples: How many samples each period averages.
        period: The time that each takes.
        timed: Whether the plant changes with time, unknown to the autopilot.
        first: Inputs to apply in the first periods, one per row, before the autopilot takes over.
        control: Whether the virtual control layer acts in stand-by.
        after: An earlier simulation to go on from, on the same model; the cost and limits may differ.
    """
    if not isinstance(autopilot, AutopilotBase):
        raise TypeError(
            f"autopilot must be a jrto.Autopilot or jrto.SimpleAutopilot, got {type(autopilot).__name__}"
        )
    core, steps = autopilot._core, checked_count(steps, "steps", 1)
    problem, x = core.problem, x_shape(core.problem)
    n, outputs, scalar = (
        problem.lower.size,
        (len(problem.names.outputs),),
        jax.ShapeDtypeStruct((), x.dtype),
    )
    noise = autopilot._noise if noise is None else checked_sizes(noise, "noise", outputs, x.dtype)
    if noise is None:
        raise ValueError("simulate needs `noise`, its own or the autopilot's; it may be 0")
    plant = trace("the plant", plant, x=x, time=scalar) if timed else traced_plant(problem, plant)
    if plant.output.shape != outputs:
        raise ValueError(
            f"the plant must return the model's outputs: expected shape {outputs}, got {plant.output.shape}"
        )

    rows = None if disturbances is None else as_floats(disturbances, "disturbances", dtype=x.dtype)
    if rows is not None:
        rows = as_floats(
            rows[:, None] if rows.ndim == 1 else rows, "disturbances", (steps, x.size - n)
        )
    forced = as_floats(np.zeros((0, n)) if first is None else first, "first", dtype=x.dtype)
    forced = as_floats(forced, "first", (min(len(forced), steps), n))
    began = as_vector(autopilot._time(None)[0], "time") if after is None else after.time
    clock = began, as_floats(period, "period", ())
    samples = checked_count(samples, "samples", 1)
    schedule, variance = _schedule(
        steps, clock, problem.disturbances, rows, forced, noise, samples, checked_key(key)
    )

    autopilot._catch_up()
    state = autopilot._history.state if after is None else after._state
    campaign = core, state, plant, variance, timed, on_device(control), after is not None
    if is_staging() or has_tracers((campaign, schedule)):
        rows, state = _campaign(*campaign, schedule, on_device(np.int32(steps)))
    else:
        # Campaigns of any length then share one compilation.
        padded = np.minimum(np.arange(-(-steps // _BLOCK) * _BLOCK), steps - 1)
        longer = jax.tree.map(lambda part: np.asarray(part)[padded], schedule)
        rows, state = _campaign(*campaign, longer, on_device(np.int32(steps)))
        rows = jax.tree.map(lambda column: jax.device_put(np.asarray(column)[:steps]), rows)
    return Simulation(schedule.time, *rows, state, problem.names)  # type: ignore[call-arg]


@compiled
def _schedule(
    steps: int,
    clock: tuple[Array, Array],
    nominal: Array,
    disturbances: Array | None,
    forced: Array,
    noise: Array,
    samples: int,
    key: Array,
) -> tuple[_Schedule, Array]:
    """The schedule, and the variance of each period's measurement. `clock` holds the times so far, and the period."""
    (earlier_times, period), deviation = clock, noise / samples**0.5
    schedule = _Schedule(
        time=(earlier_times[-1] + period * jnp.arange(1.0, steps + 1)).astype(noise.dtype),
        disturbances=jnp.tile(nominal, (steps, 1)) if disturbances is None else disturbances,
        forced=jnp.pad(forced, ((0, steps - len(forced)), (0, 0)), constant_values=jnp.nan),
        errors=deviation[None] * jax.random.normal(key, (steps, noise.size), noise.dtype),
    )
    return schedule, deviation**2


@functools.partial(compiled, runs_long=True)
def _campaign(
    core: Core,
    state: Any,
    plant: Any,
    variance: Array,
    timed: bool,
    control: Array,
    adopts: bool,
    schedule: _Schedule,
    steps: Array,
) -> tuple[Any, Any]:
    """The columns of a `Simulation` for the first `steps` periods of the schedule, and the state after them."""
    state = core.blank() if state is None else core.adopt(state) if adopts else state
    problem = replaced(core.problem, backoff=None)

    def live(
        carry: tuple[Any, Advice, Array], now: _Schedule
    ) -> tuple[tuple[Any, Advice, Array], tuple]:
        state, advice, calm = carry
        is_free = jnp.isnan(now.forced).any()
        # What stand-by measures is taken into account after 1, 2, 4, 8, … periods.
        due = (calm & (calm - 1) == 0) | core.drifts
        decided = is_free & (due | ~advice.covers(now.disturbances))
        advice = update_if(
            decided, lambda _: core.decide(state, now.disturbances, now.time), advice
        )
        u = jnp.where(
            is_free, jnp.where(control, advice.control(now.disturbances), advice.u), now.forced
        )
        x = jnp.append(u, now.disturbances)
        y = plant(x, now.time) if timed else plant(x)
        experiment = Experiment(x, y + now.errors, 0 * x, variance, now.time)
        state, verdict = update_if(
            jnp.isfinite(y).all(),
            lambda old: core.absorb(old[0], experiment),
            (state, jnp.int32(0)),
        )
        values = split_criteria(
            problem.names, criteria(replaced(problem, disturbances=now.disturbances), u, y)
        )
        kind = jnp.where(is_free, kind_of(advice._reason), 0)
        row = (
            u,
            now.disturbances,
            y,
            *values,
            advice.optimum,
            kind,
            decided,
            verdict == Verdict.CHANGED,
            core.size(state),
        )
        calm = jnp.where((kind == STAND_BY) & (verdict == Verdict.ACCEPTED), calm + 1, 0)
        return (state, advice, calm), row

    def period(k: Array) -> _Schedule:
        return _Schedule(*(part[k] for part in schedule))

    def record(k: Array, past: tuple[Any, Any]) -> tuple[Any, Any]:
        carry, row = traced_live(past[0], period(k))
        return carry, [column.at[k].set(value) for column, value in zip(past[1], row, strict=True)]

    start, traced_live = (
        (state, blank_advice(core.problem), jnp.int32(0)),
        jax.jit(live, inline=True),
    )
    row = traced_live.eval_shape(start, period(jnp.int32(0)))[1]
    columns = [jnp.zeros((len(schedule.time), *value.shape), value.dtype) for value in row]
    (state, _, _), columns = lax.fori_loop(0, steps, record, (start, columns))
    return columns, state
