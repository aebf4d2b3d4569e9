"""Writes the set-points, and knows when it must not.

A *hold* delays a move until its cause has gone. A *halt* ends all moves until a person says to go
on, and it outlasts a restart. The journal has two kinds of event for this:

    write     The set-points before and after a move. It is committed before anything is sent.
    control   The set-points as jrto has left them, any halt, and the last write that is settled.

A write that no `control` has settled may or may not have arrived. It is never sent again. The
set-points show what became of it.
"""

import time
from collections.abc import Callable, Mapping

import numpy as np

from jrto._autopilot._base import AutopilotBase
from jrto._autopilot._journal._json import Detail
from jrto._report._events import listed

from ._link import Link
from ._nodes import NodeMap
from ._sampler import Sample
from ._set_points import Plan, same

_READ_BACK_SECONDS = 5.0  # A gateway shows a new value only after its next scan of the controller.
_READ_BACK_INTERVAL = 0.05
_CONTROLLER_ROUNDING = 1e-3  # Of an input's range. A controller may hold it in 10 bits or more.
_HEARTBEAT_SECONDS = 0.5  # At the least. A quicker toggle could escape the controller's scan.
_HEARTBEAT_COUNTS = 100  # Every integer type holds this.
_HALF_MOVED = "Only part of the move was made, so check the plant: no margin was worked out there."


class Mover:
    """Its `halt` is None, or says why nothing is written any more."""

    def __init__(
        self,
        autopilot: AutopilotBase,
        link: Link,
        nodes: NodeMap,
        types: Mapping[str, np.dtype],
        say: Callable[[str], None],
    ) -> None:
        assert autopilot._store is not None
        self._autopilot, self._link, self._nodes, self._say = autopilot, link, nodes, say
        self._types = types
        self._names = autopilot.problem.names
        control = autopilot._store.latest.get("control", {})
        self._last_write: Detail = autopilot._store.latest.get("write", {"number": 0})
        self._settled: int = control.get("write", 0)
        self.halt: str | None = control.get("halt")
        left_at = control.get("set_points")
        self._left_at = None if left_at is None else np.array(left_at, float)
        self._permit_was_off = False
        self._beats, self._last_beat = 0, -np.inf
        self._heartbeat_fault: str | None = None

    def resume(self) -> None:
        """Takes the set-points as they are, whatever has happened to them."""
        self._record(None, None, "Writing resumes, as was asked at the start.")

    def observe(self, sample: Sample) -> None:
        """Settles any open write, follows the permit, and notices an override."""
        present = sample.set_points
        if np.isnan(present).any():
            return
        if self._settled != self._last_write["number"]:
            self._settle_unknown_write(present)
        if not sample.is_permitted:
            # While it is off, the operators are in charge and may move what they like.
            self._permit_was_off |= sample.is_permitted is not None
        elif self._permit_was_off or (self._left_at is None and not self.halt):
            self._permit_was_off = False
            self._record(present, None, f"Writing is on, from {listed(self._names, present)}.")
        elif self._left_at is not None and not self.halt:
            self._check_for_override(present, self._left_at)

    def hold(self, sample: Sample) -> str | None:
        """Why no move may be written at this sample."""
        if self.halt:
            return "writing has stopped"
        if sample.faults:
            return ", and ".join(sample.faults)
        if not sample.is_permitted:
            return (
                "the permit cannot be read" if sample.is_permitted is None else "the permit is off"
            )
        return self._heartbeat_fault

    def locked(self, plan: Plan) -> str | None:
        """Rights may change with a loop's mode. To ask first spares the plant half of a move."""
        names = [self._names.inputs[index] for index in plan.writes]
        infos = self._link.describe([self._nodes.set_points[name] for name in names])
        locked = [name for name, info in zip(names, infos, strict=True) if not info.is_writable]
        return f"the server refuses writes to {' and '.join(locked)}" if locked else None

    def write(self, plan: Plan, before: np.ndarray) -> np.ndarray:
        """Records the move, sends it, and returns the set-points as they read back."""
        nodes = list(self._nodes.set_points.values())
        values = {nodes[index]: value for index, value in plan.writes.items()}
        record = {
            "number": self._last_write["number"] + 1,
            "before": before,
            "set_points": plan.set_points,
            "nodes": list(values),
        }
        self._autopilot._commit(self._autopilot._history, write=record)
        self._last_write = record

        refusals = self._link.write(values)
        if refusals:
            reasons = [
                f"{name} ({refusals[node]})"
                for name, node in self._nodes.set_points.items()
                if node in refusals
            ]
            present = self._read_set_points()
            is_partial = len(refusals) < len(values)
            outcome = self._after_refusal(plan.set_points, before, present, is_partial)
            self._stop(f"the server refused the write of {' and '.join(reasons)}. {outcome}")
            return present
        present, has_arrived = self._read_back(plan.set_points, before)
        if has_arrived.all():
            self._record(present, None, f"Wrote {listed(self._names, present)}.")
        else:
            self._stop(
                f"{self._named(~has_arrived)} did not read back as written. "
                + self._discrepancy(plan.set_points, present)
            )
        return present

    def beat(self) -> None:
        """Toggles a Boolean heartbeat, and counts a numeric one up."""
        node = self._nodes.heartbeat
        if node is None or time.monotonic() - self._last_beat < _HEARTBEAT_SECONDS:
            return
        self._last_beat = time.monotonic()
        self._beats = self._beats % _HEARTBEAT_COUNTS + 1
        dtype = self._types[node]
        value = self._beats % 2 if dtype.kind == "b" else self._beats
        refusals = self._link.write({node: dtype.type(value)})
        self._heartbeat_fault = f"the heartbeat is refused ({refusals[node]})" if refusals else None

    def _after_refusal(
        self, wanted: np.ndarray, before: np.ndarray, present: np.ndarray, is_partial: bool
    ) -> str:
        """A gateway that reports a time-out may have passed the write on all the same."""
        if same(present, wanted).all():
            return "The set-points read as written all the same."
        if not is_partial and same(present, before).all():
            return "Nothing has moved so far."
        discrepancy = self._discrepancy(wanted, present)
        is_unknown = not is_partial and np.isnan(present).any()
        return discrepancy if is_unknown else f"{_HALF_MOVED} {discrepancy}"

    def _read_set_points(self) -> np.ndarray:
        readings = self._link.read(list(self._nodes.set_points.values()))
        return np.array([reading.value for reading in readings])

    def _read_back(self, wanted: np.ndarray, before: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The set-points, and whether each is the wanted one."""
        rounding = _CONTROLLER_ROUNDING * np.asarray(self._autopilot._core.scale)
        deadline = time.monotonic() + _READ_BACK_SECONDS
        while True:
            present = self._read_set_points()
            is_near = (np.abs(present - wanted) <= rounding) & ~same(wanted, before)
            is_late = time.monotonic() > deadline
            has_arrived = same(present, wanted) | (is_near & (is_late | ~same(present, before)))
            if has_arrived.all() or is_late:
                return present, has_arrived
            time.sleep(_READ_BACK_INTERVAL)

    def _settle_unknown_write(self, present: np.ndarray) -> None:
        wanted, before = (np.array(self._last_write[key]) for key in ("set_points", "before"))
        if same(present, wanted).all():
            self._record(present, None, "The last write had arrived before the interruption.")
        elif same(present, before).all():
            self._record(present, None, "The last write had not arrived, and is not sent again.")
        else:
            self._stop(f"the last write was interrupted. {self._discrepancy(wanted, present)}")

    def _check_for_override(self, present: np.ndarray, left_at: np.ndarray) -> None:
        is_overridden = ~same(present, left_at)
        if is_overridden.any():
            self._stop(
                f"{self._named(is_overridden)} was overridden. jrto had left "
                f"{listed(self._names, left_at)}, and now finds {listed(self._names, present)}."
            )

    def _stop(self, cause: str) -> None:
        by_permit = "switch the permit off and on, or " if self._nodes.permit else ""
        remedy = f"To go on, {by_permit}start jrto again with --resume."
        halt = f"Writing has stopped: {cause} {remedy}"
        self._record(None, halt, halt)

    def _record(self, left_at: np.ndarray | None, halt: str | None, message: str) -> None:
        number = self._last_write["number"]
        control = {"set_points": left_at, "halt": halt, "write": number, "message": message}
        self._autopilot._commit(self._autopilot._history, control=control)
        self._left_at, self.halt, self._settled = left_at, halt, number
        self._say(message)

    def _discrepancy(self, wanted: np.ndarray, present: np.ndarray) -> str:
        should_be, are = listed(self._names, wanted), listed(self._names, present)
        return f"The set-points should be {should_be}, but are {are}."

    def _named(self, chosen: np.ndarray) -> str:
        return " and ".join(self._names.inputs[index] for index in np.flatnonzero(chosen))


def release_set_points(autopilot: AutopilotBase) -> None:
    """While jrto only advises, it is no override that others move the plant. A halt stays."""
    latest = {} if autopilot._store is None else autopilot._store.latest
    if latest.get("control", {}).get("set_points") is not None:
        released = {"set_points": None, "message": "Writing is off."}
        autopilot._commit(autopilot._history, control=latest["control"] | released)
