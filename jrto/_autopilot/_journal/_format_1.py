"""Recovers the monitor's verdicts from a journal of format 1, which kept only the statuses.

A suspect or an outlier was held back, and an experiment in use was accepted. The rest lies in when
each expired. A change of the plant takes a suspect, which expires with all before it, and the next
experiment, which confirms it and lives on. So there was a change between two neighbours if the
second outlived the first, and none if they expired together.

That cannot be told of experiments that had expired by the time they were saved, as within one long
log, nor of expired ones that a later replay may have judged anew. They are left without a verdict.
The first autopilot to open the journal gives them one, and they stay expired.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jrto._autopilot._blocks._core import MonitorVerdict

from ._events import STEP_KINDS, Event, verdict_detail
from ._history import Verdict
from ._json import Detail

_NEVER = math.inf


class _Trace(NamedTuple):
    """What the journal shows of one experiment that is not excluded."""

    number: int
    status: str
    expiry: float | None  # The id of the event that expired it, `_NEVER`, or None if unknown.


def migration_detail(events: Sequence[Event]) -> Detail:
    """The detail of the event that ends the journal's part in format 1."""
    awaiting_review = _unreviewed_amendments(events)
    first_unreviewed = min(awaiting_review, default=_NEVER)
    verdicts = {}
    for traces in _runs(events):
        # Those from an unreviewed amendment on are judged again, and are no evidence.
        reviewed = [trace for trace in traces if trace.number < first_unreviewed]
        between = itertools.starmap(_changed_between, itertools.pairwise(reviewed))
        changes = itertools.pairwise([False, *between, None])
        for trace, (before, after) in zip(reviewed, changes, strict=False):
            code = _verdict(trace, changed_before=before, changed_after=after)
            if code is not None:
                verdicts[str(trace.number)] = verdict_detail(Verdict(code, alarms=None))
    return {"from_format": 1, "verdicts": verdicts, "awaiting_review": awaiting_review}


def _verdict(
    trace: _Trace, changed_before: bool | None, changed_after: bool | None
) -> MonitorVerdict | None:
    if trace.status in ("suspect", "outlier") or changed_after:
        return MonitorVerdict.SUSPECT
    if changed_before:
        return MonitorVerdict.CHANGED
    is_open = changed_before is None or changed_after is None
    return None if trace.status == "expired" and is_open else MonitorVerdict.ACCEPTED


def _changed_between(first: _Trace, second: _Trace) -> bool | None:
    """Whether the second confirmed a change that the first had shown. None if there is no sign."""
    if first.status != "expired" or second.status in ("suspect", "outlier"):
        return False
    if second.expiry == _NEVER:
        return True
    if first.expiry is None or second.expiry is None:
        return None
    return first.expiry != second.expiry


def _runs(events: Sequence[Event]) -> Iterator[list[_Trace]]:
    """The experiments between one order to expire and the next."""
    expiries: dict[int, int] = {}
    first_excluded = _NEVER
    last_new_setup = 0
    for event in events:
        if event.kind in ("problem", "settings"):
            last_new_setup = event.id
        elif event.kind == "status":
            for key, status in event.detail.items():
                if status == "expired":
                    expiries[int(key)] = event.id
                elif status == "excluded":
                    first_excluded = min(first_excluded, int(key))

    numbers = itertools.count()
    traces: list[_Trace] = []
    for event in events:
        if event.kind == "expire":
            yield traces
            traces = []
        elif event.kind == "experiment":
            number, status = next(numbers), event.detail["status"]
            was_replayed = number >= first_excluded or event.id < last_new_setup
            expiry = None if was_replayed else expiries.get(number)
            if status != "excluded":
                traces.append(_Trace(number, status, expiry if status == "expired" else _NEVER))
    yield traces


def _unreviewed_amendments(events: Sequence[Event]) -> list[int]:
    """The experiments that were excluded or included with no sign of an autopilot since."""
    numbers: set[int] = set()
    for event in reversed(events):
        if event.kind == "status" and list(event.detail.values()) in (["excluded"], ["used"]):
            numbers.update(map(int, event.detail))
        elif event.kind in (*STEP_KINDS, "status", "advice", "settings"):
            break
    return sorted(numbers)
