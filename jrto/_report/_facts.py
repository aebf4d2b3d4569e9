"""What a page is made from, and how that is gathered from an autopilot or from a journal.

A journal does not hold the problem or the raw samples. So its page has the costs and limits that
were recorded with each experiment, and no corrected model.
"""

import dataclasses
import datetime
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jrto._autopilot._appraisal import appraisal_detail
from jrto._autopilot._base import AutopilotBase
from jrto._autopilot._blocks._advice import Advice
from jrto._autopilot._blocks._core import Experiment
from jrto._autopilot._journal._events import Event, advice_detail
from jrto._autopilot._journal._history import Step, call, present_state
from jrto._autopilot._journal._json import Detail
from jrto._autopilot._journal._store import Store
from jrto._problem._names import Names

from ._events import Remark, remarks_on
from ._trace import Trace

COMPARED_EXPERIMENTS = 40  # The latest, on which the model is shown against the data.
_OUTDATING_KINDS = "experiment", "expire", "restart", "emergency", "status", "problem", "settings"


class Row(NamedTuple):
    """One experiment."""

    number: int
    step: Step
    experiment: Experiment
    appraisal: Detail  # Empty after a trip, or if the journal is of a release that kept none.

    def value(self, name: str, size: int) -> np.ndarray:
        """That entry of the appraisal, or NaN if it has none of this size."""
        values = np.array(self.appraisal.get(name, np.nan), float).ravel()
        return values if values.size == size else np.full(size, np.nan)


class Notice(NamedTuple):
    """A sentence at the top of the page."""

    text: str
    is_alarm: bool = False


@dataclasses.dataclass(frozen=True)
class Facts:
    """All that a page shows. Times are numbers, which are hours since 1970 if `is_dated`."""

    names: Names
    rows: Sequence[Row] = ()
    is_dated: bool = False
    advice: Detail | None = None
    # The mean and the deviation of the corrected model, at each of the compared experiments.
    corrected: np.ndarray | None = None
    trace: Trace | None = None
    set_points: np.ndarray | None = None  # By default the inputs last sampled or measured.
    advised_set_points: np.ndarray | None = None  # By default the advised inputs.
    notices: Sequence[Notice] = ()
    remarks: Sequence[Remark] = ()
    reload_seconds: int | None = None  # Only while the plant is watched.

    @property
    def compared_rows(self) -> Sequence[Row]:
        return [row for row in self.rows if not row.step.is_failure][-COMPARED_EXPERIMENTS:]

    @property
    def last_measured(self) -> Row | None:
        counts = (row for row in reversed(self.rows) if not row.step.is_excluded)
        return next((row for row in counts if not row.step.is_failure), None)

    @property
    def data_time(self) -> float | None:
        """That of the latest sample or experiment."""
        times = [float(row.experiment.time) for row in self.rows[-1:]]
        if self.trace is not None and self.trace.last_time is not None:
            times.append(self.trace.last_time)
        return max(times, default=None)


def from_autopilot(
    autopilot: AutopilotBase, advice: Advice | None, earlier: Sequence[Row] = ()
) -> Facts:
    """The appraisals of `earlier` rows are used again."""
    core, history = autopilot._core, autopilot._history
    known = {id(row.experiment): row.appraisal for row in earlier}
    rows = []
    for number, step, experiment in _experiments(history.steps):
        appraisal = {} if step.is_failure else known.get(id(experiment))
        if appraisal is None:
            appraisal = appraisal_detail(core, experiment)
        rows.append(Row(number, step, experiment, appraisal))
    facts = Facts(
        names=core.problem.names,
        rows=rows,
        is_dated=any(row.step.dated for row in rows),
        advice=None if advice is None else advice_detail(advice),
    )
    # SimpleAutopilot corrects its model at one point only.
    if not (rows and core.remembers):
        return facts
    state, time = present_state(core, history), autopilot._array(rows[-1].experiment.time)
    points = [autopilot._array(row.experiment.x) for row in facts.compared_rows]
    corrected = np.array([call(core, "predict", state, x, time) for x in points])
    return dataclasses.replace(facts, corrected=corrected if points else None)


def from_journal(store: Store) -> Facts:
    appraisals = _recorded_appraisals(store.events)
    rows = [
        Row(number, step, experiment, appraisals[number])
        for number, step, experiment in _experiments(store.steps)
    ]
    names = _recorded_names(store.latest)
    control = store.latest.get("control", {})
    notices = [Notice(control["halt"], is_alarm=True)] if control.get("halt") else []
    if "advice" in store.latest and _last_of(store, "advice") < _last_of(store, *_OUTDATING_KINDS):
        notices.append(Notice("The campaign has changed since this advice was last given."))
    is_moved = _last_of(store, "control") > _last_of(store, "experiment", "revision")
    set_points = control.get("set_points") if is_moved else None
    is_written = _last_of(store, "write") > _last_of(store, "advice")
    return Facts(
        names=names,
        rows=rows,
        is_dated=any(row.step.dated for row in rows),
        advice=store.latest.get("advice"),
        set_points=None if set_points is None else np.array(set_points, float),
        advised_set_points=np.array(store.latest["write"]["set_points"]) if is_written else None,
        notices=notices,
        remarks=remarks_on(store.events, names),
    )


def now() -> datetime.datetime:
    return datetime.datetime.now(datetime.UTC)


def _experiments(steps: Sequence[Step]) -> list[tuple[int, Step, Experiment]]:
    pairs = [(step, step.experiment) for step in steps if step.kind == "experiment"]
    return [(number, step, made) for number, (step, made) in enumerate(pairs) if made is not None]


def _last_of(store: Store, *kinds: str) -> int:
    return max((event.id for event in store.events if event.kind in kinds), default=0)


def _recorded_appraisals(events: Sequence[Event]) -> list[Detail]:
    appraisals = []
    for event in events:
        if event.kind == "experiment":
            appraisals.append(event.detail)
        elif event.kind == "revision" and event.version is not None:
            appraisals[event.detail["experiment"]] = event.detail
    return appraisals


def _recorded_names(latest: dict[str, Detail]) -> Names:
    """Older releases kept only the names of the signals."""
    problem = latest["problem"]
    n_limits = len(latest.get("advice", {}).get("constraints", ()))
    numbered = [f"limit {number}" for number in range(1, n_limits + 1)]
    return Names(
        inputs=tuple(problem["inputs"]),
        disturbances=tuple(problem["disturbances"]),
        outputs=tuple(problem["outputs"]),
        cost=problem.get("cost", "cost"),
        constraints=tuple(problem.get("constraints", numbered)),
        equalities=(),
        submodels=(),
        units=tuple(problem.get("units", {}).items()),
    )
