"""A journal's events, in words for the operators."""

import datetime
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jrto._autopilot._journal._events import Event
from jrto._problem._names import Names
from jrto.kernels._types import Numbers

REMARKS_SHOWN = 60
_DIGITS = 6
_ORDERS = {
    "expire": "The plant was declared to have changed, so the earlier data have expired.",
    "restart": "The search was started again.",
    "emergency": "An emergency was declared.",
    "problem": "The model, cost and limits were recorded.",
    "settings": "The settings were recorded.",
}


class Remark(NamedTuple):
    time: datetime.datetime
    text: str


def listed(names: Names, u: Numbers) -> str:
    """The inputs with their names and units."""
    pairs = zip(names.inputs, np.array(u, float), strict=False)
    return ", ".join(names.quantity(name, value, _DIGITS) for name, value in pairs)


def advice_text(names: Names, kind: str, u: Numbers, reason: str) -> str:
    return f"{kind.capitalize()}: {listed(names, u)}. {reason}"


def remarks_on(events: Iterable[Event], names: Names) -> Sequence[Remark]:
    """The latest, without those that only repeat the one before."""
    remarks: list[Remark] = []
    n_experiments = 0
    for event in events:
        text = _in_words(event, names, n_experiments)
        n_experiments += event.kind == "experiment"
        if text and not (remarks and remarks[-1].text == text):
            remarks.append(Remark(datetime.datetime.fromisoformat(event.recorded), text))
    return remarks[-REMARKS_SHOWN:]


def _in_words(event: Event, names: Names, n_experiments: int) -> str | None:
    detail = event.detail
    match event.kind:
        case "experiment":
            outcome = "tripped the plant" if detail["status"] == "failed" else "was measured"
            return f"Experiment {n_experiments} {outcome} at {listed(names, detail['x'])}."
        case "advice":
            return advice_text(names, detail["kind"], detail["u"], detail["reason"])
        case "status":
            return " ".join(
                _status_text(detail, status) for status in dict.fromkeys(detail.values())
            )
        case "note":
            return f"Note on experiment {detail['experiment']}: {detail['note']}"
        case "write":
            return f"About to write {listed(names, detail['set_points'])}."
        case "control" | "link":
            return detail["message"]
    return _ORDERS.get(event.kind)


def _status_text(statuses: dict[str, str], status: str) -> str:
    numbers = [number for number, own in statuses.items() if own == status]
    subject = "experiment" if len(numbers) == 1 else "experiments"
    return f"The status of {subject} {', '.join(numbers)} is now {status}."
