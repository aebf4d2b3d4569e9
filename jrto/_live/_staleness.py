"""Decides whether a measurement that does not change is stale.

An unchanged value may keep an old source time, so age alone says nothing. A value is stale if it
ought to have changed and has not: because its noise has stopped, or because the moves since should
have shifted it. A restart must not make it good again, so the journal keeps what is known.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jrto._autopilot._journal._json import Detail
from jrto._autopilot._signals._freshness import Freshness

# An output must respond once the model expects it to have changed by more than both of these.
# Less may hide in a dead band, or be the model's error.
_RESPONSE_DEVIATIONS = 10
_RESPONSE_SHARE = 0.05  # Of its value.
# A signal is known to be noisy after so many changes on end at which it seemed so. The last few
# alone would miss one freeze in thirty, and any during a transient.
_LIVELY_CHANGES = 12


class _Rest(NamedTuple):
    """A value that is frozen, or has stood through one move or more."""

    value: float
    expected_change: float  # By the model, over all those moves. Infinite if it is frozen.


class Staleness:
    """`noise` is the stated one of each measurement by name, and `memory` is an earlier run's."""

    def __init__(self, noise: Mapping[str, float], memory: Detail) -> None:
        self._freshness = {name: Freshness(deviation) for name, deviation in noise.items()}
        self._noisy = set(memory.get("noisy", ())) & set(noise)
        self._lively_changes = dict.fromkeys(noise, 0)
        rests = memory.get("resting", {})
        self._resting = {name: _Rest(*rests[name]) for name in rests if name in noise}
        # These may have frozen while jrto was away, so each must first be seen to change.
        self._first_values: dict[str, float | None] = dict.fromkeys(self._noisy)

    @property
    def memory(self) -> Detail:
        resting = {name: list(rest) for name, rest in self._resting.items()}
        return {"noisy": sorted(self._noisy), "resting": resting}

    def follow(self, name: str, value: float) -> None:
        """Takes a regular sample, which is NaN if it has a fault."""
        freshness = self._freshness[name]
        (kept,) = freshness.without_frozen(np.array([value]))
        if np.isnan(value):
            return
        if name not in self._noisy and freshness.rows[-1] == freshness.n_rows - 1:
            self._count_change(name)
        if name in self._resting and self._resting[name].value != value:
            del self._resting[name]
        has_lost_noise = name in self._noisy and freshness.has_paused and value != 0
        if has_lost_noise or freshness.is_late or np.isnan(kept):
            self._resting[name] = _Rest(value, np.inf)
        if name in self._first_values and self._first_values[name] is None:
            self._first_values[name] = value
        if self._first_values.get(name, value) != value:
            del self._first_values[name]

    def expect_response(self, name: str, value: float, change: float) -> None:
        """After a move from that value, which should change it by so much."""
        rest = self._resting.get(name)
        if rest is not None and rest.value == value:
            change += rest.expected_change
        if not np.isnan(change):
            self._resting[name] = _Rest(float(value), float(change))

    def fault(self, name: str, value: float) -> str | None:
        if value == 0:  # A flow that has stopped, or a trace that cannot be detected, stays there.
            return None
        rest = self._resting.get(name)
        expected = abs(rest.expected_change) if rest is not None and rest.value == value else 0
        if expected == np.inf:
            return "is frozen"
        if self._first_values.get(name) == value:
            return "has lost its noise, and has not changed since jrto started"
        noise = self._freshness[name].noise
        if expected > max(_RESPONSE_DEVIATIONS * noise, _RESPONSE_SHARE * abs(value)):
            return "has not changed since the last move"
        return None

    def _count_change(self, name: str) -> None:
        is_lively = self._freshness[name].is_lively
        self._lively_changes[name] = self._lively_changes[name] + 1 if is_lively else 0
        if self._lively_changes[name] >= _LIVELY_CHANGES:
            self._noisy.add(name)
