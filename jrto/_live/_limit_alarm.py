"""Tells the operators when the raw samples are past a hard limit.

The autopilot sees a limit only in samples that it can learn from, and takes time to be sure. This
needs no more than the signals that the limit reads.
"""

import collections
from collections.abc import Callable

import numpy as np

from jrto._autopilot._appraisal import measured_criteria
from jrto._autopilot._base import AutopilotBase

from ._sampler import Sample

_WINDOW = 12  # Samples. At an active limit, noise alone keeps so many clearly past it too seldom.
_STATED_DEVIATIONS = 2  # An analyser holds one reading for the whole window, which hides its noise.


class LimitAlarm:
    """`broken` has the names of the limits, and `say` hears of each change."""

    def __init__(self, autopilot: AutopilotBase, say: Callable[[str], None]) -> None:
        self.broken: list[str] = []
        self._autopilot, self._say = autopilot, say
        names = autopilot.problem.names
        self._x_size = len(names.inputs + names.disturbances)
        self._variance = autopilot._stated_noise()[self._x_size :] ** 2
        self._excesses: collections.deque[np.ndarray] = collections.deque(maxlen=_WINDOW)

    def follow(self, sample: Sample) -> None:
        core = self._autopilot._core
        is_hard = np.asarray(getattr(core, "hard", False))  # SimpleAutopilot has none.
        if not is_hard.any():
            return
        x, y = np.split(sample.signals, [self._x_size])
        criteria, deviations = measured_criteria(core, x, y, self._variance)
        self._excesses.append(criteria[1:])
        if len(self._excesses) < _WINDOW:
            return
        excesses = np.array(self._excesses)
        if not self.broken and not np.any(excesses[-1] > 0):
            return
        jitter = np.median(np.abs(np.diff(excesses, axis=0)), axis=0)
        is_past = excesses.min(axis=0) > np.fmax(jitter, _STATED_DEVIATIONS * deviations[1:])
        if is_past.any():
            is_past &= is_hard & self._reads_output(x, y)
        self._announce(is_past, is_within=np.median(excesses, axis=0) <= 0)

    def _reads_output(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """A limit on the set-points alone is met exactly, and a node's rounding may pass it."""
        _, deviations = measured_criteria(self._autopilot._core, x, y, np.ones_like(y))
        return np.asarray(deviations[1:] != 0)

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
