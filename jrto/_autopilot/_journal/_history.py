"""An autopilot's state is a function of the steps so far, so replaying them restores it exactly."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from jrto._autopilot._blocks._core import Core, Experiment, Verdict
from jrto.kernels._compiling import compiled


@functools.cache
def _compiled(name: str) -> Callable[..., Any]:
    def method(core: Core, *arguments: Any) -> Any:
        return getattr(core, name)(*arguments)

    method.__name__ = name
    # Only absorbing takes long enough, in a replay, to repay a longer compilation.
    return compiled(method, runs_long=name == "absorb")


def call(core: Core, name: str, *arguments: Any) -> Any:
    return _compiled(name)(core, *arguments)


@dataclasses.dataclass(frozen=True, eq=False)
class Step:
    """An `experiment`, or an order: `expire`, `restart` or `emergency`."""

    kind: str
    experiment: Experiment | None = None
    start: float | None = (
        None  # For a steady period, when it began. The experiment's time is its end.
    )
    dated: bool = False  # Whether its times are dates, in hours since 1970.
    status: str = ""
    note: str = ""

    def marked(self, status: str) -> "Step":
        return self if status == self.status else dataclasses.replace(self, status=status)


class History(NamedTuple):
    """`state` is None while it is blank. `before` lacks the last step, so that this can be revised."""

    steps: tuple[Step, ...] = ()
    state: Any = None
    before: Any = None


def _expired(steps: Iterable[Step]) -> tuple[Step, ...]:
    return tuple(
        step.marked("expired") if step.status in ("used", "suspect") else step for step in steps
    )


def extended(core: Core, history: History, step: Step) -> History:
    steps, state = history.steps, call(core, "blank") if history.state is None else history.state
    experiment = jax.tree.map(lambda leaf: np.asarray(leaf, core.scale.dtype), step.experiment)
    if step.kind == "expire":
        steps, state = _expired(steps), call(core, "adopt", call(core, "blank")._replace(u=state.u))
    elif step.kind == "restart":
        state = call(core, "adopt", state)
    elif step.kind == "emergency":
        state = call(core, "emergency", state, experiment)
    elif step.status != "excluded":
        state, verdict = call(core, "absorb", state, experiment)
        if int(verdict) == Verdict.CHANGED:
            steps = _expired(steps)
        steps = tuple(
            earlier.marked("outlier") if earlier.status == "suspect" else earlier
            for earlier in steps
        )
        step = step.marked("suspect" if int(verdict) == Verdict.SUSPECT else "used")
    return History((*steps, step), state, history._replace(before=None))


def replayed(core: Core, steps: Iterable[Step]) -> History:
    return functools.reduce(functools.partial(extended, core), steps, History())


def position_of(steps: tuple[Step, ...], number: Any) -> int:
    """Where the experiment of that number stands among the steps."""
    positions = [position for position, step in enumerate(steps) if step.kind == "experiment"]
    if not isinstance(number, int | np.integer) or not 0 <= number < len(positions):
        known = (
            f"they are numbered 0 to {len(positions) - 1}" if positions else "there are none yet"
        )
        raise ValueError(f"there is no experiment {number!r}: {known}")
    return positions[number]


def with_status(steps: tuple[Step, ...], number: int, status: str, note: str) -> tuple[Step, ...]:
    position = position_of(steps, number)
    note = "; ".join(filter(None, (steps[position].note, checked_note(note))))
    return (
        *steps[:position],
        dataclasses.replace(steps[position], status=status, note=note),
        *steps[position + 1 :],
    )


def checked_note(note: Any) -> str:
    if not isinstance(note, str):
        raise TypeError(f"note must be a string, got {note!r}")
    return note
