"""Tells the operators when the raw samples are past a hard limit.

The autopilot sees a limit only in samples that it can learn from, and takes time to be sure. This
needs no more than the signals that the limit reads. It also stops a move toward a limit that has
come closer since the experiment on which the move rests.
"""

import collections
import functools
from collections.abc import Callable

import numpy as np

from jrto._autopilot._appraisal import measured_criteria
from jrto._autopilot._base import AutopilotBase
from jrto._autopilot._blocks._advice import Advice
from jrto._autopilot._blocks._core import Core, Experiment

from ._sampler import Sample

_WINDOW = 12  # Samples. At an active limit, noise alone keeps so many clearly past it too seldom.
_STATED_DEVIATIONS = 2  # An analyser holds one reading for the whole window, which hides its noise.
_CLEAR_SHIFT = 4  # In deviations of one sample. Less is noise, and no reason to delay a move.


class _Measurement:
    """One sample. Its limits cost more than reading it, so they are worked out on demand."""

    def __init__(self, core: Core, x: np.ndarray, y: np.ndarray, variance: np.ndarray) -> None:
        self._core, self._x, self._y, self._variance = core, x, y, variance

    @functools.cached_property
    def _criteria(self) -> tuple[np.ndarray, np.ndarray]:
        return measured_criteria(self._core, self._x, self._y, self._variance)

    @property
    def excesses(self) -> np.ndarray:
        """How far it is past each limit."""
        return self._criteria[0][1:]

    @property
    def deviations(self) -> np.ndarray:
        return self._criteria[1][1:]

    def reads_output(self) -> np.ndarray:
        """A limit on the set-points alone is met exactly, and a node's rounding may pass it."""
        _, deviations = measured_criteria(self._core, self._x, self._y, np.ones_like(self._y))
        return np.asarray(deviations[1:] != 0)


class LimitAlarm:
    """`broken` has the names of the limits, and `say` hears of each change."""

    def __init__(self, autopilot: AutopilotBase, say: Callable[[str], None]) -> None:
        self.broken: list[str] = []
        self._autopilot, self._say = autopilot, say
        names = autopilot.problem.names
        self._x_size = len(names.inputs + names.disturbances)
        self._variance = autopilot._stated_noise()[self._x_size :] ** 2
        self._window: collections.deque[_Measurement] = collections.deque(maxlen=_WINDOW)
        self._samples_to_wait = _WINDOW  # Until a whole window could be past a limit.

    def follow(self, sample: Sample) -> None:
        if not self._is_hard.any():
            return
        self._window.append(self._measurement(sample.signals))
        self._samples_to_wait -= 1
        if self._samples_to_wait > 0:
            return
        if not self.broken:
            self._samples_to_wait = _WINDOW - self._count_past()
        if self._samples_to_wait <= 0:
            self._judge_window()

    def endangered(self, advice: Advice, experiment: Experiment, sample: Sample) -> list[str]:
        """The hard limits that the advice would pass, if the plant is now as the sample says.

        A move away from a limit never counts, so that no retreat is held up.
        """
        if not self._is_hard.any():
            return []
        earlier = self._measurement(np.append(experiment.x, experiment.y))
        present = self._measurement(sample.signals)
        expected = np.asarray(advice.constraints)
        shift = present.excesses - earlier.excesses
        noise = np.fmax(self._jitter(), present.deviations)
        has_come_closer = (shift > _CLEAR_SHIFT * noise) & present.reads_output()
        would_pass = (expected > earlier.excesses) & (expected + shift > 0)
        names = self._autopilot.problem.names.constraints
        return [names[i] for i in np.flatnonzero(self._is_hard & has_come_closer & would_pass)]

    @property
    def _is_hard(self) -> np.ndarray:
        """By limit. `SimpleAutopilot` has none."""
        return np.asarray(getattr(self._autopilot._core, "hard", False))

    def _measurement(self, signals: np.ndarray) -> _Measurement:
        x, y = np.split(signals, [self._x_size])
        return _Measurement(self._autopilot._core, x, y, self._variance)

    def _excesses(self) -> np.ndarray:
        return np.array([measurement.excesses for measurement in self._window])

    def _jitter(self) -> np.ndarray:
        """The usual change of each limit from one sample to the next."""
        return np.median(np.abs(np.diff(self._excesses(), axis=0)), axis=0)

    def _count_past(self) -> int:
        """How many of the latest samples on end are past one and the same hard limit."""
        is_past = self._is_hard
        for count, measurement in enumerate(reversed(self._window)):
            is_past = is_past & (measurement.excesses > 0)
            if not is_past.any():
                return count
        return _WINDOW

    def _judge_window(self) -> None:
        latest, excesses = self._window[-1], self._excesses()
        noise = np.fmax(self._jitter(), _STATED_DEVIATIONS * latest.deviations)
        is_past = excesses.min(axis=0) > noise
        if is_past.any():
            is_past &= self._is_hard & latest.reads_output()
        self._announce(is_past, is_within=np.median(excesses, axis=0) <= 0)

    def _announce(self, is_past: np.ndarray, is_within: np.ndarray) -> None:
        for index, name in enumerate(self._autopilot.problem.names.constraints):
            if is_past[index] and name not in self.broken:
                self.broken.append(name)
                self._say(past_limit(name))
            elif is_within[index] and name in self.broken:
                self.broken.remove(name)
                self._say(f"The samples are within the limit {name} again.")


def past_limit(name: str) -> str:
    return f"The samples are past the hard limit {name}."
