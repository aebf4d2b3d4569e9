"""The history of an autopilot: the steps so far, and the state that they lead to.

The state is a function of the steps alone. So a journal need store only the steps, and replaying
them restores the state exactly. Excluding an experiment, or changing the problem, is a replay too.

Each experiment has a status, which later steps may change:

    used       The autopilot has learnt from it.
    suspect    It contradicts the earlier data, and is held back until the next experiment.
    outlier    It was a suspect, and the next experiment did not confirm it.
    expired    The plant has changed since.
    excluded   The user has taken it out of use.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jrto._autopilot._blocks._core import Core, Experiment, MonitorVerdict
from jrto.kernels._compiling import compiled


def call(core: Core, name: str, *arguments: PyTree) -> PyTree:
    """Calls the core's method of that name, as a compiled program."""
    return _compiled_method(name)(core, *arguments)


@functools.cache
def _compiled_method(name: str) -> Callable[..., PyTree]:
    def method(core: Core, *arguments: PyTree) -> PyTree:
        return getattr(core, name)(*arguments)

    method.__name__ = name
    # Only absorbing takes long enough, in a replay, to repay a longer compilation.
    return compiled(method, runs_long=name == "absorb")


@dataclasses.dataclass(frozen=True, eq=False)
class Step:
    """An experiment, or an order from the user. Journals store the fields under these names."""

    kind: str  # "experiment", or the order: "expire", "restart" or "emergency".
    experiment: Experiment | None = None
    start: float | None = None  # When a steady period began. The experiment's time is its end.
    dated: bool = False  # Whether its times are dates, in hours since 1970.
    status: str = ""
    note: str = ""

    @property
    def is_current(self) -> bool:
        """Whether it is an experiment that still counts, or may yet."""
        return self.status in ("used", "suspect")

    def marked(self, status: str) -> "Step":
        """The step with that status. It stays the same object if it can, and is not saved again."""
        return self if status == self.status else dataclasses.replace(self, status=status)


class History(NamedTuple):
    """The steps so far, and the core's state after them."""

    steps: tuple[Step, ...] = ()
    state: PyTree = None  # None stands for the blank state, which is then not yet computed.
    before: "History | None" = None  # Without the last step, so that this can be revised.


def present_state(core: Core, history: History) -> PyTree:
    """The core's state after the history's steps."""
    return call(core, "blank") if history.state is None else history.state


def extended(core: Core, history: History, step: Step) -> History:
    """The history with one more step."""
    earlier = history.steps
    state = present_state(core, history)
    dtype = core.scale.dtype
    experiment = jax.tree.map(lambda leaf: np.asarray(leaf, dtype), step.experiment)
    if step.kind == "expire":
        earlier = _expired(earlier)
        blank_at_last_inputs = call(core, "blank")._replace(u=state.u)
        state = call(core, "adopt", blank_at_last_inputs)
    elif step.kind == "restart":
        state = call(core, "adopt", state)
    elif step.kind == "emergency":
        state = call(core, "emergency", state, experiment)
    elif step.status != "excluded":
        state, code = call(core, "absorb", state, experiment)
        verdict = MonitorVerdict(int(code))
        if verdict == MonitorVerdict.CHANGED:
            earlier = _expired(earlier)
        earlier = _with_suspects_as_outliers(earlier)
        step = step.marked("suspect" if verdict == MonitorVerdict.SUSPECT else "used")
    # Only the last step is ever revised, so the states before that are let go.
    before = history._replace(before=None)
    return History(steps=(*earlier, step), state=state, before=before)


def _expired(steps: Iterable[Step]) -> tuple[Step, ...]:
    return tuple(step.marked("expired") if step.is_current else step for step in steps)


def _with_suspects_as_outliers(steps: Iterable[Step]) -> tuple[Step, ...]:
    return tuple(step.marked("outlier") if step.status == "suspect" else step for step in steps)


def replayed(core: Core, steps: Iterable[Step]) -> History:
    """The history that these steps make, from a blank state."""
    history = History()
    for step in steps:
        history = extended(core, history, step)
    return history


def with_status(steps: tuple[Step, ...], number: int, status: str, note: str) -> tuple[Step, ...]:
    """The steps, in which the experiment of that number has this status and one more note."""
    position = _position_of_experiment(steps, number)
    step = steps[position]
    notes = [text for text in (step.note, checked_note(note)) if text]
    changed = dataclasses.replace(step, status=status, note="; ".join(notes))
    return (*steps[:position], changed, *steps[position + 1 :])


def _position_of_experiment(steps: tuple[Step, ...], number: object) -> int:
    """Where it stands among the steps. Only experiments have numbers, and orders do not."""
    positions = [position for position, step in enumerate(steps) if step.kind == "experiment"]
    count = len(positions)
    if not isinstance(number, int | np.integer) or not 0 <= number < count:
        known = f"they are numbered 0 to {count - 1}" if count else "there are none yet"
        raise ValueError(f"there is no experiment {number!r}: {known}")
    return positions[number]


def checked_note(note: object) -> str:
    if not isinstance(note, str):
        raise TypeError(f"note must be a string, got {note!r}")
    return note
