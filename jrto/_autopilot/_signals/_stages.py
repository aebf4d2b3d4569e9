"""Tells the flats that are steady states from those that are only a stage of a movement.

A flat may be a dead time, one stair of a slow approach, or one count of a ramp in `x`. That is
judged by the flats' lengths, and by how the signals move between them. The flats that remain also
show how long the plant takes to settle after a move.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ._levels import SHIFT_DEVIATIONS, find_levels, noise_band
from ._noise import Noise, mean_variance
from ._types import BySignal, Signals, Stretch

_SAME_POINT_DEVIATIONS = 2  # Of one sample: means of `x` that lie closer are one operating point.
_CLEAR_TRANSIENT = 2  # In noise bands. A lower transient cannot be timed well.

# A flat that another follows at the same `x` is a stage of a transient if it is brief beside the
# transient before it, or if it is shorter than a later flat and the signals creep on after it.
_BRIEF_SHARE_OF_TRANSIENT = 0.75
_SHORT_SHARE_OF_LATER_FLAT = 0.7
# One stair of a slow movement is only a few times the least shift that ends a level.
_STAIR_DEVIATIONS = 8 * SHIFT_DEVIATIONS
_STAIR_TOLERANCES = 4
_LONGEST_DEAD_TIME = 2  # Times the slowest response so far, or else the flat that follows.
# Where `x` goes on in one direction, a flat is a stair of a ramp if another is so much longer.
_PLATEAU_PER_RAMP_STAIR = 4
_ROWS_OF_STEP = 3  # A step has made most of its way within so many samples.


class Period(NamedTuple):
    """The rows from `start` to before `stop` are steady."""

    start: int
    stop: int
    onset: int  # The row at which the transient before it began.
    time_constant: float  # Of that transient, in samples.
    arrival: int | None  # The row at which `x` arrived here, if the log shows that move.
    lead_in: int  # How many rows before it have shown movement, including that of `x`.

    @property
    def length(self) -> int:
        return self.stop - self.start


class Response(NamedTuple):
    """A move to which the outputs clearly responded."""

    arrival: int  # The row at which `x` arrived,
    settled: int  # and that from which the outputs were flat.


class _Transient(NamedTuple):
    """What leads up to a flat."""

    onset: int
    time_constant: float
    is_clear: bool  # Whether it is large enough to be timed well.


def is_same_point(x: BySignal, other: BySignal, noise: Noise) -> bool:
    """Whether two means of `x` differ by no more than one sample may."""
    allowed = _SAME_POINT_DEVIATIONS * np.hypot(noise.deviation, noise.wander) + noise.tolerance
    return bool(np.all(np.abs(x - other) <= allowed[: len(x)]))


def rests_of(x: Signals, noise: Noise, within: Stretch) -> list[Stretch]:
    """The stretches in which `x` stays at one operating point, though it may be trimmed."""
    rests: list[Stretch] = []
    for level in find_levels(x, noise, within):
        if rests and level.start == rests[-1].stop:
            before, now = x[rests[-1].rows].mean(axis=0), x[level.rows].mean(axis=0)
            if is_same_point(before, now, noise):
                level = Stretch(rests.pop().start, level.stop)
        rests.append(level)
    return rests


@dataclasses.dataclass
class Stages:
    """Sorts a log's flats, one unbroken stretch after another, into `periods` and `responses`."""

    signals: Signals
    noise: Noise
    x_size: int
    periods: list[Period] = dataclasses.field(default_factory=list)
    responses: list[Response] = dataclasses.field(default_factory=list)
    clear_time_constants: list[float] = dataclasses.field(default_factory=list)

    def add(self, flats: Sequence[Stretch], first_row: int) -> None:
        """Takes the flats of a stretch without an outage, which begins at `first_row`."""
        flats = self._without_ramps(flats)
        points = [self._mean(flat)[: self.x_size] for flat in flats]
        x_rests_after = [is_same_point(a, b, self.noise) for a, b in itertools.pairwise(points)]
        x_rests_after.append(False)
        longest_later = _longest_later_flats(flats, x_rests_after)

        arrival = None
        last_stop = first_row
        for index, flat in enumerate(flats):
            transient = self._transient_before(flat, last_stop)
            if index:
                has_moved = not x_rests_after[index - 1] or transient.onset > flats[index - 1].stop
            else:
                has_moved = transient.onset > first_row or self._has_left_last_period(points[0])
            if has_moved:
                arrival = transient.onset
            if x_rests_after[index] and (
                _is_brief(flat, transient, next_flat=flats[index + 1])
                or self._is_stair(flat, longest_later[index])
                or (arrival is not None and self._is_dead_time(flat, arrival, longest_later[index]))
            ):
                continue
            is_first_here = arrival is not None and arrival >= last_stop
            if arrival and is_first_here and self._has_responded(flat, transient):
                self.responses.append(Response(arrival, flat.start))
            if transient.is_clear:
                self.clear_time_constants.append(transient.time_constant)
            lead_in = flat.start - last_stop
            self.periods.append(
                Period(*flat, transient.onset, transient.time_constant, arrival, lead_in)
            )
            last_stop = flat.stop

    def _mean(self, stretch: Stretch | Period) -> BySignal:
        return self.signals[stretch.start : stretch.stop].mean(axis=0)

    def _has_left_last_period(self, x: BySignal) -> bool:
        if not self.periods:
            return False
        return not is_same_point(x, self._mean(self.periods[-1])[: self.x_size], self.noise)

    def _has_responded(self, flat: Stretch, transient: _Transient) -> bool:
        """Whether an output has changed enough to be timed, even if it did so at once."""
        if transient.is_clear or not self.periods:
            return transient.is_clear
        change = np.abs(self._mean(flat) - self._mean(self.periods[-1]))
        return bool(np.any((change > noise_band(self.noise))[self.x_size :]))

    def _without_ramps(self, flats: Sequence[Stretch]) -> list[Stretch]:
        """Drops the brief flats that `x` passes through on its way, if there are several."""
        if len(flats) <= 2:
            return list(flats)
        x_band = noise_band(self.noise)[: self.x_size] + np.finfo(float).tiny
        steps = np.diff([self._mean(flat)[: self.x_size] for flat in flats], axis=0)
        directions = np.sign(steps) * (np.abs(steps) > x_band / SHIFT_DEVIATIONS)
        goes_on = np.sum(directions[1:] * directions[:-1], axis=1) > 0
        last_rows = np.array([flat.stop - 1 for flat in flats[:-1]])
        first_steps = (self.signals[last_rows + _ROWS_OF_STEP] - self.signals[last_rows])[
            :, : self.x_size
        ]
        is_gradual = np.all(np.abs(first_steps) <= np.abs(steps) / 2 + x_band, axis=1)

        lengths = np.array([flat.length for flat in flats])
        is_stair = np.zeros(len(flats), bool)
        turning_points = [0, *(np.flatnonzero(~goes_on) + 1), len(flats) - 1]
        for first, last in itertools.pairwise(turning_points):
            longest = lengths[first : last + 1].max()
            inner = slice(first + 1, last)
            is_stair[inner] = _PLATEAU_PER_RAMP_STAIR * lengths[inner] < longest
        # One brief flat between two steps is a plateau like any other.
        is_stair[1:-1] &= is_stair[:-2] | is_stair[2:] | is_gradual[1:] | is_gradual[:-1]
        return list(itertools.compress(flats, ~is_stair))

    def _transient_before(self, flat: Stretch, earliest_row: int) -> _Transient:
        """The approach to a flat. It begins once `x` has arrived, but not before `earliest_row`."""
        band = noise_band(self.noise) + np.finfo(float).tiny  # Never zero, since it divides.
        approach = np.asfortranarray(self.signals[earliest_row : flat.start])  # For speed.
        distances = np.abs(approach - self._mean(flat))
        x_is_away = (distances > band)[:, : self.x_size]
        rows_away = np.flatnonzero(np.any(x_is_away, axis=1))
        rows_until_arrival = int(rows_away[-1]) + 1 if rows_away.size else 0
        onset = earliest_row + rows_until_arrival
        if onset == flat.start:
            return _Transient(onset=onset, time_constant=0.0, is_clear=False)

        decays = distances[rows_until_arrival:] / band
        largest_decay = decays[:, np.argmax(decays.max(axis=0))]
        height = largest_decay.max()
        # The area under an exponential decay, over its height, is its time constant.
        time_constant = largest_decay.sum() / max(height, 1)
        return _Transient(
            onset=onset, time_constant=time_constant, is_clear=height > _CLEAR_TRANSIENT
        )

    def _is_stair(self, flat: Stretch, longest_later: int) -> bool:
        """Whether the flat is one stair of a slow movement, rather than ended by a step."""
        if flat.length >= _SHORT_SHARE_OF_LATER_FLAT * longest_later:
            return False
        following = Stretch(start=flat.stop, stop=flat.stop + flat.length)
        change = self._mean(following) - self._mean(flat)
        from_noise = _STAIR_DEVIATIONS * np.sqrt(mean_variance(self.noise, flat.length))
        highest_stair = from_noise + _STAIR_TOLERANCES * self.noise.tolerance
        return bool(np.all(np.abs(change) <= highest_stair))

    def _is_dead_time(self, flat: Stretch, arrival: int, longest_later: int) -> bool:
        """Whether the outputs that end the flat had not yet responded to the move at all."""
        if not self.periods or self.periods[-1].stop > arrival:
            return False
        slowest = max((settled - moved for moved, settled in self.responses), default=longest_later)
        if flat.length > _LONGEST_DEAD_TIME * slowest:
            return False  # The move did nothing, and the plant changed by itself much later.
        before = self._mean(self.periods[-1])
        mean = self._mean(flat)
        after = self._mean(Stretch(start=flat.stop, stop=flat.stop + flat.length))
        allowed = SHIFT_DEVIATIONS * np.sqrt(2 * mean_variance(self.noise, flat.length))
        allowed += self.noise.tolerance
        has_responded = np.abs(mean - before) > allowed
        moves_later = np.abs(after - mean) > allowed
        return bool(moves_later.any() and not np.any(moves_later & has_responded))


def _longest_later_flats(flats: Sequence[Stretch], x_rests_after: Sequence[bool]) -> list[int]:
    """For each flat, the length of the longest of those that follow it before `x` moves."""
    longest = [0] * len(flats)
    for index in reversed(range(len(flats))):
        if x_rests_after[index]:
            following = index + 1
            longest[index] = max(flats[following].length, longest[following])
    return longest


def _is_brief(flat: Stretch, transient: _Transient, next_flat: Stretch) -> bool:
    """Whether the flat is short beside the movement before it or the one after it."""
    rows_before = flat.start - transient.onset
    rows_after = next_flat.start - flat.stop
    return flat.length < max(_BRIEF_SHARE_OF_TRANSIENT * rows_before, rows_after)
