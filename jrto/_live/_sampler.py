"""Reads the nodes, and decides which of their values are measurements of the present.

A value that does not change may keep an old source time, so age alone says nothing, unless the user
knows better and gives `max_age`. Without that, a value is stale if it ought to have changed and has
not: because its noise has stopped, or because a move should have shifted it.
"""

import time
from typing import NamedTuple

import numpy as np

from jrto._autopilot._signals._freshness import Freshness

from ._link import Link, Reading
from ._nodes import NodeMap

SECONDS_PER_HOUR = 3600
# An output must respond to a move if the model expects it to change by more than both of these.
# Less may hide in a dead band, or be the model's error.
_RESPONSE_DEVIATIONS = 10
_RESPONSE_SHARE = 0.05  # Of its value.


class Sample(NamedTuple):
    """The plant at one moment. Whatever has a fault is NaN."""

    seconds: float  # Since 1970.
    signals: np.ndarray  # The inputs, the disturbances and the outputs.
    set_points: np.ndarray
    is_permitted: bool | None  # None if the permit cannot be read.
    faults: tuple[str, ...]  # In words, of the signals and the set-points.

    @property
    def date(self) -> np.datetime64:
        return np.datetime64(round(self.seconds * 1e6), "us")


class Clock:
    """This computer's time, except that it never goes back."""

    def __init__(self) -> None:
        self._offset = -np.inf

    def __call__(self) -> float:
        wall, steady = time.time(), time.monotonic()
        self._offset = max(self._offset, wall - steady)
        return steady + self._offset


class Sampler:
    """`noise` is the stated one of each signal, or zero."""

    def __init__(
        self, link: Link, nodes: NodeMap, noise: np.ndarray, max_age: float | None
    ) -> None:
        self.clock = Clock()
        self._link = link
        self._nodes = nodes
        self._noise = noise
        self._max_age = max_age
        self._roles = {
            node: role for role, node in nodes.by_role().items() if node != nodes.heartbeat
        }
        # A set-point rests for as long as nobody moves it.
        self._freshness = {
            node: Freshness(deviation)
            for node, deviation in zip(nodes.signals.values(), noise, strict=True)
            if node not in nodes.set_points.values()
        }
        self._unmoved: dict[str, float] = {}  # The values before a move, of those yet to respond.

    def take(self) -> Sample:
        """The next of the regular samples."""
        readings = self._read()
        for node, freshness in self._freshness.items():
            freshness.without_frozen(np.array([readings[node].value]))
        return self._sample(readings)

    def look(self) -> Sample:
        """An extra one, which is too soon after the last to say whether values still change."""
        return self._sample(self._read())

    def expect_response(self, before: Sample, output_changes: np.ndarray) -> None:
        """After a move, which changes the model's outputs by so much."""
        outputs = slice(len(before.signals) - len(output_changes), None)
        values = before.signals[outputs]
        least = np.fmax(_RESPONSE_DEVIATIONS * self._noise[outputs], _RESPONSE_SHARE * abs(values))
        # A flow that has stopped, or a trace that cannot be detected, really stays at zero.
        must_respond = (np.abs(output_changes) > least) & (values != 0)
        nodes = list(self._nodes.signals.values())[outputs]
        self._unmoved = {nodes[index]: values[index] for index in np.flatnonzero(must_respond)}

    def _read(self) -> dict[str, Reading]:
        return dict(zip(self._roles, self._link.read(list(self._roles)), strict=True))

    def _sample(self, readings: dict[str, Reading]) -> Sample:
        nodes = self._nodes
        permit = readings.pop(nodes.permit) if nodes.permit else Reading(1.0)
        faults = {node: self._fault(node, reading) for node, reading in readings.items()}
        values = {node: np.nan if faults[node] else one.value for node, one in readings.items()}
        return Sample(
            seconds=self.clock(),
            signals=np.array([values[node] for node in nodes.signals.values()]),
            set_points=np.array([values[node] for node in nodes.set_points.values()]),
            is_permitted=None if permit.fault else permit.value > 0,
            faults=tuple(f"{self._roles[node]} {fault}" for node, fault in faults.items() if fault),
        )

    def _fault(self, node: str, reading: Reading) -> str | None:
        if reading.fault or node not in self._freshness:
            return reading.fault
        if reading.is_forced:
            return "is forced, and no measurement"
        if self._max_age is not None and not reading.age <= self._max_age:
            return "has no source time" if np.isnan(reading.age) else "is older than max_age"
        if self._freshness[node].is_late:
            return "is frozen"
        if self._unmoved.get(node) == reading.value:
            return "has not changed since the last move"
        self._unmoved.pop(node, None)
        return None
