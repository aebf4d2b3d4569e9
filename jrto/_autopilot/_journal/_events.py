"""The steps of a history as events, and back.

Each step is one event, of the step's kind. What becomes of an experiment later is told by further
events, which name it by its number:

    revision    Its steady period has grown. This holds the whole experiment again.
    note        Its note as it now reads.
    status      The new statuses of some experiments.
    verdicts    The verdicts that differ now that an exclusion was made or undone, and that cause.
    migration   The verdicts that were recovered from format 1.

Any other kind is a *record*, such as the settings or an advice, of which the latest counts.
"""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from jrto._autopilot._blocks._advice import Advice
from jrto._autopilot._blocks._core import Experiment, MonitorVerdict

from ._history import Step, Verdict
from ._json import Detail

Entry: TypeAlias = tuple[str, Detail]  # The kind and the detail of an event that is to be written.
# Gives what else is to be kept with an experiment, for readers who do not have the problem.
Appraise: TypeAlias = Callable[[Experiment], Detail]

STEP_KINDS = "experiment", "expire", "restart", "emergency"
_PLAIN_FIELDS = "start", "dated", "status", "note"  # Those of a step that JSON holds as they are.
# What is kept of an advice, in this order.
_ADVICE_FIELDS = (
    "kind",
    "reason",
    "u",
    "disturbances",
    "cost",
    "cost_std",
    "constraints",
    "constraints_std",
    "saving",
    "saving_std",
)


class Event(NamedTuple):
    """A row of the journal's table, with its detail decoded."""

    id: int
    recorded: str
    kind: str
    detail: Detail
    version: str | None


class Change(NamedTuple):
    """An experiment as it was saved, and as it is now."""

    number: int
    old: Step
    new: Step


def entries_for(
    changes: Sequence[Change], new_steps: Iterable[Step], appraise: Appraise | None
) -> list[Entry]:
    """The events that tell of these changes and new steps."""
    entries: list[Entry] = []
    statuses, verdicts, causes = {}, {}, []
    for number, old, new in changes:
        if new.experiment is not old.experiment:
            entries.append(("revision", {"experiment": number} | _detail_of(new, appraise)))
        elif new.verdict != old.verdict:
            verdicts[str(number)] = verdict_detail(new.verdict)
        if new.note != old.note:
            entries.append(("note", {"experiment": number, "note": new.note}))
        if new.status != old.status:
            statuses[str(number)] = new.status
        was_amended = old.awaits_review or old.is_excluded != new.is_excluded
        if was_amended and not new.awaits_review:
            action = "excluded" if new.is_excluded else "included"
            causes.append(f"experiment {number} was {action}")
    if statuses:
        entries.append(("status", statuses))
    if verdicts or causes:
        cause = "; ".join(causes) or "format 1 did not keep them"
        entries.append(("verdicts", {"cause": cause, "verdicts": verdicts}))
    return entries + [(step.kind, _detail_of(step, appraise)) for step in new_steps]


def steps_from(events: Iterable[Event]) -> tuple[Step, ...]:
    """The steps as the last of these events has left them."""
    steps: list[Step] = []
    experiments: list[Step] = []
    for event in events:
        if event.kind in STEP_KINDS:
            steps.append(_step_from(event.kind, event.detail))
            if event.kind == "experiment":
                experiments.append(steps[-1])
        elif event.version is not None:  # Format 1 kept each experiment's own row up to date.
            _apply(event, experiments)
    latest = iter(experiments)
    return tuple(next(latest) if step.kind == "experiment" else step for step in steps)


def advice_detail(advice: Advice) -> Detail:
    return {field: getattr(advice, field) for field in _ADVICE_FIELDS}


def verdict_detail(verdict: Verdict | None) -> Detail:
    if verdict is None:
        return {}
    return {"verdict": verdict.code.name.lower(), "alarms": verdict.alarms}


def _apply(event: Event, experiments: list[Step]) -> None:
    """Changes the experiments as the event says."""
    detail = event.detail
    replace = dataclasses.replace
    if event.kind == "revision":
        experiments[detail["experiment"]] = _step_from("experiment", detail)
    elif event.kind == "note":
        number = detail["experiment"]
        experiments[number] = replace(experiments[number], note=detail["note"])
    elif event.kind == "status":
        for key, status in detail.items():
            experiments[int(key)] = experiments[int(key)].amended(status)
    elif event.kind in ("verdicts", "migration"):
        for key, verdict in detail["verdicts"].items():
            experiments[int(key)] = replace(experiments[int(key)], verdict=_verdict_from(verdict))
        unreviewed = detail.get("awaiting_review", ())
        for number, step in enumerate(experiments):
            if step.awaits_review != (number in unreviewed):
                experiments[number] = replace(step, awaits_review=number in unreviewed)


def _detail_of(step: Step, appraise: Appraise | None) -> Detail:
    if step.experiment is None:
        return {}
    plain = {field: getattr(step, field) for field in _PLAIN_FIELDS}
    if step.settling is not None:
        plain["settling"] = step.settling
    if appraise is not None and not step.is_failure:
        plain |= appraise(step.experiment)
    return step.experiment._asdict() | plain | verdict_detail(step.verdict)


def _step_from(kind: str, detail: Detail) -> Step:
    """The inverse of `_detail_of`."""
    if not detail:
        return Step(kind)
    arrays = [np.array(detail[field], float) for field in Experiment._fields]
    plain = {field: detail[field] for field in _PLAIN_FIELDS}
    if "settling" in detail:
        plain["settling"] = tuple(detail["settling"])
    return Step(kind, Experiment._make(arrays), verdict=_verdict_from(detail), **plain)


def _verdict_from(detail: Detail) -> Verdict | None:
    if "verdict" not in detail:
        return None
    alarms = detail["alarms"]
    code = MonitorVerdict[detail["verdict"].upper()]
    return Verdict(code, None if alarms is None else tuple(alarms))
