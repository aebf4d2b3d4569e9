"""The history of an autopilot: the steps so far, and the state that they lead to.

The state is a function of the steps alone, with the monitor's verdicts on them. So a journal need
store only those, and replaying them restores the state exactly. Changing the problem is a replay
too. A verdict stands once it is given, with one exception: when the user excludes an experiment or
includes it again, a *review* judges anew from that experiment on.

Each experiment has a status, which later steps may change:

    used       The autopilot has learnt from it.
    suspect    It contradicts the earlier data, and is held back until the next experiment.
    outlier    It was a suspect, and the next experiment did not confirm it.
    repeated   It was a suspect, and the next experiment confirmed it and stands for it.
    expired    The plant has changed since.
    failed     The plant tripped there, so no output was measured. The monitor has no verdict on it.
    excluded   The user has taken it out of use.

Where the units of a network learn one by one, an experiment is a suspect or an outlier only for the
units that it surprised. It stays in use if only some units change.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jrto._autopilot._blocks._core import Core, Experiment, Judgement, MonitorVerdict
from jrto._autopilot._blocks._types import HAS_CHANGED
from jrto.kernels._compiling import compiled

from ._json import as_unicode


def call(core: Core, name: str, *arguments: PyTree) -> PyTree:
    """Calls the core's method of that name, as a compiled program."""
    return _compiled_method(name)(core, *arguments)


@functools.cache
def _compiled_method(name: str) -> Callable[..., PyTree]:
    def method(core: Core, *arguments: PyTree) -> PyTree:
        return getattr(core, name)(*arguments)

    method.__name__ = name
    # Only absorbing takes long enough, in a replay, to repay a longer compilation.
    return compiled(method, runs_long=name == "take")


class Verdict(NamedTuple):
    """The monitor's `Judgement`, as it is kept."""

    code: MonitorVerdict
    alarms: tuple[int, ...] | None  # None if it was recovered from a journal of format 1.


@dataclasses.dataclass(frozen=True, eq=False)
class Step:
    """An experiment, or an order from the user. Journals store the fields under these names."""

    kind: str  # "experiment", or the order: "expire", "restart" or "emergency".
    experiment: Experiment | None = None
    start: float | None = None  # When a steady period began. The experiment's time is its end.
    dated: bool = False  # Whether its times are dates, in hours since 1970.
    status: str = ""
    note: str = ""
    verdict: Verdict | None = None  # None until the experiment is judged.
    settling: tuple[float, float] | None = None  # When the move came, and how long it took.
    awaits_review: bool = False  # Whether it was excluded or included since the last review.

    @property
    def is_excluded(self) -> bool:
        return self.status == "excluded"

    @property
    def is_failure(self) -> bool:
        return self.experiment is not None and bool(np.isnan(self.experiment.y).all())

    @property
    def is_current(self) -> bool:
        """Whether it is an experiment that still counts, or may yet."""
        return self.status in ("used", "suspect", "repeated")

    def marked(self, status: str) -> "Step":
        """The step with that status. It stays the same object if it can, and is not saved again."""
        return self if status == self.status else dataclasses.replace(self, status=status)

    def amended(self, status: str) -> "Step":
        """Like `marked`, but if that excludes or includes it, a review is due."""
        needs_review = self.awaits_review or self.is_excluded != (status == "excluded")
        return dataclasses.replace(self, status=status, awaits_review=needs_review)


class History(NamedTuple):
    """The steps so far, and the core's state after them."""

    steps: tuple[Step, ...] = ()
    state: PyTree = None  # None stands for the blank state, which is then not yet computed.
    before: "History | None" = None  # Without the last step, so that this can be revised.
    n_saved: int = 0  # So many of the first steps are sure to stand in the journal as they are.


def present_state(core: Core, history: History) -> PyTree:
    """The core's state after the history's steps."""
    return call(core, "blank") if history.state is None else history.state


def extended(core: Core, history: History, step: Step) -> History:
    """The history with one more step."""
    state, step = _taken(core, present_state(core, history), step)
    earlier = history.steps
    statuses = _new_statuses(earlier, step)
    if statuses:
        marked = list(earlier)
        _mark(marked, statuses)
        earlier = tuple(marked)
    n_saved = min([history.n_saved, *statuses])
    # Only the last step is ever revised, so the states before that are let go.
    before = history._replace(before=None, n_saved=n_saved)
    return History(steps=(*earlier, step), state=state, before=before, n_saved=n_saved)


def revised(core: Core, history: History, step: Step) -> History:
    """The history with this step in place of the last, whose note it keeps."""
    assert history.before is not None
    return extended(core, history.before, dataclasses.replace(step, note=history.steps[-1].note))


def replayed(core: Core, steps: Sequence[Step]) -> History:
    """The history that these steps make from a blank state, after any review that is due."""
    if not steps:
        return History()
    has_review = any(step.awaits_review for step in steps)
    *earlier, last = _cleared_for_review(steps)
    state = call(core, "blank")
    taken: list[Step] = []
    for step in earlier:
        state, step = _taken(core, state, step)
        _mark(taken, _new_statuses(taken, step))
        taken.append(step)
    history = extended(core, History(tuple(taken), state), last)
    if has_review:
        return history
    pairs = zip(history.steps, steps, strict=True)
    return history._replace(steps=tuple(step.marked(old.status) for step, old in pairs))


def _cleared_for_review(steps: Sequence[Step]) -> list[Step]:
    """The steps, without verdicts from the first one on that awaits a review."""
    cleared = []
    is_reviewed = False
    for step in steps:
        is_reviewed |= step.awaits_review
        if is_reviewed and step.kind == "experiment":
            verdict = step.verdict if step.is_excluded else None
            step = dataclasses.replace(step, verdict=verdict, awaits_review=False)
        cleared.append(step)
    return cleared


def _taken(core: Core, state: PyTree, step: Step) -> tuple[PyTree, Step]:
    """The state after the step, and the step with its verdict and its first status."""
    dtype = core.scale.dtype
    experiment = jax.tree.map(lambda leaf: np.asarray(leaf, dtype), step.experiment)
    if step.kind == "expire":
        blank_at_last_inputs = call(core, "blank")._replace(u=state.u)
        return call(core, "adopt", blank_at_last_inputs), step
    if step.kind == "restart":
        return call(core, "adopt", state), step
    if step.kind == "emergency":
        return call(core, "emergency", state, experiment), step
    if step.is_excluded:
        return state, step
    if step.is_failure:
        return state, step.marked("failed")

    verdict = step.verdict
    recorded = _as_judgement(verdict, like=experiment.y)
    has_verdict = np.asarray(verdict is not None)
    state, judgement = call(core, "take", state, experiment, recorded, has_verdict)
    if verdict is None:
        alarms = tuple(int(alarm) for alarm in np.asarray(judgement.alarms))
        verdict = Verdict(MonitorVerdict(int(judgement.verdict)), alarms)
        step = dataclasses.replace(step, verdict=verdict)
    return state, step.marked("suspect" if verdict.code == MonitorVerdict.SUSPECT else "used")


def _as_judgement(verdict: Verdict | None, like: np.ndarray) -> Judgement:
    """As arrays, with NaN for alarms that are not known."""
    code, alarms = verdict or Verdict(MonitorVerdict.ACCEPTED, None)
    values = np.full_like(like, np.nan if alarms is None else alarms)
    return Judgement._make([np.asarray(code, np.int32), values])


def _new_statuses(earlier: Sequence[Step], step: Step) -> dict[int, str]:
    """What a step does to the earlier ones, by their positions."""
    verdict = None if step.is_excluded else step.verdict
    if step.kind == "expire":
        counts = [old.is_current or old.status == "failed" for old in earlier]
        return {position: "expired" for position, does in enumerate(counts) if does}
    # That the outputs have shifted is no reason to think that the plant no longer trips.
    if verdict and verdict.code == MonitorVerdict.CHANGED:
        return {position: "expired" for position, old in enumerate(earlier) if old.is_current}
    if verdict is None:
        return {}
    # Only the last experiment that counts can be a suspect.
    for position in reversed(range(len(earlier))):
        old = earlier[position]
        if old.kind == "experiment" and not (old.is_excluded or old.is_failure):
            is_confirmed = verdict.code in (MonitorVerdict.EXPLAINED, MonitorVerdict.UNIT_CHANGED)
            status = "repeated" if is_confirmed else "outlier"
            return {position: status} if old.status == "suspect" else {}
    return {}


def _mark(steps: list[Step], statuses: dict[int, str]) -> None:
    for position, status in statuses.items():
        steps[position] = steps[position].marked(status)


def expired_outputs(steps: Sequence[Step]) -> list[list[int]]:
    """For each step that still counts, the outputs whose unit has changed since."""
    changed: set[int] = set()
    backwards = []
    for step in reversed(steps):
        backwards.append(sorted(changed) if step.is_current else [])
        if step.verdict and step.verdict.alarms and not step.is_excluded:
            alarms = enumerate(step.verdict.alarms)
            changed |= {output for output, alarm in alarms if alarm == HAS_CHANGED}
    return backwards[::-1]


def has_dates(steps: Sequence[Step]) -> bool | None:
    """Whether the experiments' times are dates, or None if none of them was given a time."""
    if any(step.dated for step in steps):
        return True
    has_numbers = any(step.experiment and step.experiment.time != 0 for step in steps)
    return False if has_numbers else None


def with_exclusion(
    steps: tuple[Step, ...], number: int, excluded: bool, note: str
) -> tuple[Step, ...]:
    """The steps, in which the experiment of that number is excluded or not, with one more note."""
    position = _position_of_experiment(steps, number)
    step = steps[position]
    if excluded != step.is_excluded:
        included = "failed" if step.is_failure else "used"
        step = step.amended("excluded" if excluded else included)
    notes = [text for text in (step.note, checked_note(note)) if text]
    changed = dataclasses.replace(step, note="; ".join(notes))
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
    return as_unicode(note)
