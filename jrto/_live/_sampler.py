"""Reads the nodes, and decides which of their values are measurements of the present."""

import time
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jrto._autopilot._base import AutopilotBase
from jrto._autopilot._journal._json import Detail

from ._first_signs import FirstSigns
from ._link import Link, Reading
from ._nodes import NodeMap
from ._staleness import Staleness

SECONDS_PER_HOUR = 3600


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
    """It keeps what it learns of the sensors in the autopilot's journal, if there is one."""

    def __init__(
        self,
        autopilot: AutopilotBase,
        link: Link,
        nodes: NodeMap,
        types: Mapping[str, np.dtype],
        max_age: float | None,
    ) -> None:
        self.clock = Clock()
        self._autopilot, self._link, self._nodes, self._max_age = autopilot, link, nodes, max_age
        self._roles = {
            node: role for role, node in nodes.by_role().items() if node != nodes.heartbeat
        }
        # A set-point rests for as long as nobody moves it.
        noise = {
            name: deviation
            for name, deviation in zip(nodes.signals, autopilot._stated_noise(), strict=True)
            if nodes.signals[name] not in nodes.set_points.values()
        }
        self._measured = {nodes.signals[name]: name for name in noise}
        recorded = {} if autopilot._store is None else autopilot._store.latest
        memory = recorded.get("sensors", {})
        self._staleness = Staleness(noise, memory)
        self._must_vary = {
            name
            for name in autopilot.problem.names.outputs
            if _can_show(noise[name], types[nodes.signals[name]])
        }
        self._first_signs = FirstSigns(self._must_vary - set(memory.get("believed", ())))
        self._remembered = self._memory()
        # So that the first regular sample can already show a change.
        self._first_signs.follow(self._measurements(self._read()))

    @property
    def warning(self) -> str | None:
        """About outputs that have stood still from the start."""
        return self._first_signs.warning

    def take(self) -> Sample:
        """The next of the regular samples."""
        readings = self._read()
        measurements = self._measurements(readings)
        self._first_signs.follow(measurements)
        for name, value in measurements.items():
            self._staleness.follow(name, value)
        self._remember()
        return self._sample(readings)

    def look(self) -> Sample:
        """An extra one, which is too soon after the last to say whether values still change."""
        return self._sample(self._read())

    def expect_response(self, before: Sample, changes: Mapping[str, float]) -> None:
        """After a move, which should change the signals of these names by so much."""
        values = dict(zip(self._nodes.signals, before.signals, strict=True))
        for name, change in changes.items():
            if self._nodes.signals[name] in self._measured:
                self._staleness.expect_response(name, values[name], change)
        self._first_signs.awaited.clear()  # From here on, their response is the test.
        self._remember()

    def _memory(self) -> Detail:
        believed = sorted(self._must_vary - self._first_signs.awaited)
        return self._staleness.memory | {"believed": believed}

    def _remember(self) -> None:
        memory = self._memory()
        if memory != self._remembered:
            self._autopilot._commit(self._autopilot._history, sensors=memory)
            self._remembered = memory

    def _measurements(self, readings: dict[str, Reading]) -> dict[str, float]:
        return {name: readings[node].value for node, name in self._measured.items()}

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
        if reading.fault or node not in self._measured:
            return reading.fault
        if reading.is_forced:
            return "is forced, and no measurement"
        if self._max_age is not None and not reading.age <= self._max_age:
            return "has no source time" if np.isnan(reading.age) else "is older than max_age"
        name, value = self._measured[node], reading.value
        return self._staleness.fault(name, value) or self._first_signs.fault(name, value)


def _can_show(noise: float, dtype: np.dtype) -> bool:
    """Whole numbers hide a noise of less than one."""
    return noise > 0 if dtype.kind == "f" else noise >= 1
