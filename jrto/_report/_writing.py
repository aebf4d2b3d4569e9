"""The page of an autopilot, or of a journal."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jrto._autopilot._base import AutopilotBase
from jrto._autopilot._blocks._advice import Advice
from jrto._autopilot._feed import BROKEN_LIMIT
from jrto._autopilot._journal._journal import Journal
from jrto._autopilot._journal._store import FilePath, Store
from jrto._logs._log import Log

from ._events import Remark, advice_text, remarks_on
from ._facts import Facts, Notice, from_autopilot, from_journal, now
from ._page import write_page
from ._trace import Trace


def write_report(
    source: AutopilotBase | Journal,
    path: FilePath,
    *,
    log: Log | None = None,
    advice: Advice | None = None,
) -> None:
    """Writes one self-contained HTML page for the operators, which replaces the file atomically.

    It shows the advice with its reason, gain and margins, and the campaign behind it.

    Args:
        source: An autopilot, or a `Journal`, of which the last advice recorded is shown.
        path: The file.
        log: The raw samples that were fed to the autopilot, to be drawn.
        advice: The autopilot's advice to show; by default its present one.
    """
    if isinstance(source, AutopilotBase):
        facts = autopilot_facts(source, source._decided() if advice is None else advice, log)
    elif not isinstance(source, Journal):
        kind = type(source).__name__
        raise TypeError(f"source must be an autopilot or a jrto.Journal, got {kind}")
    elif log is not None or advice is not None:
        raise ValueError("log and advice need an autopilot as the source, and not a journal")
    else:
        facts = from_journal(Store(source._path, write=False))
    write_page(facts, path)


def autopilot_facts(
    autopilot: AutopilotBase, advice: Advice | None, log: Log | None, notes: Sequence[str] = ()
) -> Facts:
    """With the journal's events if there is one, and then the notes."""
    facts = from_autopilot(autopilot, advice)
    remarks = [*recorded_remarks(autopilot), *(Remark(now(), note) for note in notes)]
    if autopilot._store is None and advice is not None:
        remarks.append(
            Remark(now(), advice_text(facts.names, advice.kind, advice.u, advice.reason))
        )
    facts = dataclasses.replace(facts, remarks=remarks)
    if log is None:
        return facts
    hours, is_dated = autopilot._as_hours(log.time)
    trace = Trace.of(hours, np.column_stack([log.x, log.y]))
    waiting_for = autopilot.waiting_for if autopilot._buffer.blocks else None
    notices = [waiting_notice(waiting_for)] if waiting_for else []
    return dataclasses.replace(facts, trace=trace, is_dated=is_dated, notices=notices)


def recorded_remarks(autopilot: AutopilotBase) -> Sequence[Remark]:
    if autopilot._store is None:
        return []
    events = Store(autopilot._store.path, write=False).events
    return remarks_on(events, autopilot.problem.names)


def waiting_notice(waiting_for: str) -> Notice:
    return Notice(waiting_for, is_alarm=BROKEN_LIMIT in waiting_for)
