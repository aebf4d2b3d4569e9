"""The steady-state detector: finds the stretches in which no signal moves by more than its own noise explains.

It works backwards, since a plant is at its steadiest just before the next move.
"""

import itertools
from typing import NamedTuple

import numpy as np

from ._noise import SHORTEST, Noise, estimate_noise

# In standard deviations. The first is high because every sample is tested at every scale.
_SHIFT, _TREND = 5.5, 3.5


class Period(NamedTuple):
    """The rows from `start` to before `stop` are steady."""

    start: int
    stop: int
    onset: int  # Where the transient before it began.
    lag: float  # That transient's time constant, in samples.


def _first_shift(signals: np.ndarray, noise: Noise) -> int | None:
    """How many rows come before the first change in any signal's level."""
    # One row per signal, since NumPy is slow along a short last axis.
    sums = np.zeros((signals.shape[1], len(signals) + 1))
    np.cumsum(np.subtract(signals.T, signals[:1].T, order="C"), axis=1, out=sums[:, 1:])
    deviation, memory, _, tolerance = (part[:, None] for part in noise)
    counts = np.arange(1.0, len(signals) + 1)
    means, shares = sums[:, 1:] / counts, np.minimum(memory / counts, 1)
    end, culprit, width = len(signals), None, 1
    while 2 * width <= end:
        stride = max(width // 2, 1)
        before = np.s_[:, width - 1 : end - width : stride]
        windows = (sums[:, 2 * width : end + 1 : stride] - sums[:, 1:][before]) / width
        allowed = (
            _SHIFT * deviation * np.sqrt(shares[:, width - 1, None] + shares[before]) + tolerance
        )
        if (shifted := np.abs(windows - means[before]) > allowed).any():
            first = int(shifted.any(axis=0).argmax())
            end, culprit = 2 * width + first * stride, shifted[:, first].argmax()
        width *= 2
    if culprit is None:
        return None
    at = np.arange(1, end)
    return int(
        at[
            np.argmax(
                (sums[culprit, 1:end] - at / end * sums[culprit, end]) ** 2 / (at * (end - at))
            )
        ]
    )


def _levels(signals: np.ndarray, noise: Noise) -> list[tuple[int, int]]:
    """The stretches without a change in level. A slow transient gives a staircase of them."""
    backwards, count, found = signals[::-1], len(signals), []
    reach = np.abs(backwards[SHORTEST - 1 :] - backwards[: 1 - SHORTEST])
    hopeful = np.flatnonzero(
        np.all(reach <= 2 * (_SHIFT * noise.deviation + noise.tolerance), axis=1)
    )
    position = 0
    while (index := np.searchsorted(hopeful, position)) < len(hopeful):
        position, horizon = int(hopeful[index]), 64
        while (length := _first_shift(backwards[position : position + horizon], noise)) is None:
            if position + horizon >= count:
                length = count - position
                break
            horizon *= 4
        if length >= SHORTEST:
            found.append((count - position - length, count - position))
        position += length
    return found[::-1]


def _without_spikes(signals: np.ndarray, noise: Noise) -> np.ndarray:
    middle = np.clip(
        signals[1:-1], np.minimum(signals[:-2], signals[2:]), np.maximum(signals[:-2], signals[2:])
    )
    is_spike = np.abs(signals[1:-1] - middle) > _SHIFT * noise.deviation + noise.tolerance
    return np.concatenate([signals[:1], np.where(is_spike, middle, signals[1:-1]), signals[-1:]])


def _rise(rows: np.ndarray) -> np.ndarray:
    """Of the straight line through them, from end to end."""
    ramp = (np.arange(len(rows)) + 0.5) / len(rows) - 0.5
    return ramp @ (rows - rows[0]) / (ramp @ ramp)


class Detection:
    """The steady periods of a log of at least `SHORTEST` rows, whose first `n_causes` columns are `x`.

    `stated` is each signal's least noise. No period begins within `settling_time` of a change in `x`.
    """

    def __init__(
        self,
        times: np.ndarray,
        signals: np.ndarray,
        n_causes: int,
        stated: np.ndarray,
        settling_time: float = 0.0,
    ) -> None:
        self.times, self._causes, self._settling_time = times, slice(n_causes), settling_time
        of_x = estimate_noise(signals[:, :n_causes], stated[:n_causes])
        rests = np.array(_levels(_without_spikes(signals[:, :n_causes], of_x), of_x), int).reshape(
            -1, 2
        )
        dwells = np.diff(rests)[:, 0]
        dwell = np.median(np.repeat(dwells, dwells)) if dwells.size else SHORTEST
        of_y = estimate_noise(signals[:, n_causes:], stated[n_causes:], dwell)
        self.noise = Noise(*map(np.concatenate, zip(of_x, of_y, strict=True)))
        self.signals = _without_spikes(signals, self.noise)
        self.shortest = max(SHORTEST, int(3 * self.noise.memory.max()))
        self.periods = self._settled(
            [flat for level in _levels(self.signals, self.noise) if (flat := self._flat(*level))]
        )

    def _flat(self, start: int, stop: int) -> tuple[int, int] | None:
        """The level without as much of its beginning as has a trend."""
        deviation, memory, _, tolerance = self.noise
        while (length := stop - start) >= self.shortest:
            allowed = _TREND * deviation * np.sqrt(12 * memory / length) + tolerance
            if np.all(np.abs(_rise(self.signals[start:stop])) <= allowed):
                return start, stop
            start += length // 8
        return None

    def is_same_point(self, x: np.ndarray, other: np.ndarray) -> bool:
        """Whether two means of `x` differ by no more than one sample may."""
        return bool(
            np.all(
                np.abs(x - other) <= (2 * self.noise.deviation + self.noise.tolerance)[self._causes]
            )
        )

    def _after_transient(self, start: int, stop: int, earliest: int) -> tuple[Period, bool]:
        """The period with its transient, and whether that was large enough to be timed well."""
        band = _SHIFT * self.noise.deviation + self.noise.tolerance + np.finfo(float).tiny
        away = np.abs(self.signals[earliest:start] - self.signals[start:stop].mean(axis=0))
        moves = np.flatnonzero(np.any((away > band)[:, self._causes], axis=1))
        onset = earliest + (int(moves[-1]) + 1 if moves.size else 0)
        if onset == start:
            return Period(start, stop, onset, 0.0), False
        away = away[onset - earliest :] / band
        largest = away[:, np.argmax(away.max(axis=0))]
        # The area under a decay, over its height, is its time constant.
        return Period(start, stop, onset, largest.sum() / max(largest.max(), 1)), largest.max() > 2

    def _settled(self, flats: list[tuple[int, int]]) -> list[Period]:
        """Without the flat stretches that are only a stage of a transient."""
        points = [self.signals[start:stop, self._causes].mean(axis=0) for start, stop in flats]
        stays = [self.is_same_point(*pair) for pair in itertools.pairwise(points)] + [False]
        longest_later = [0] * len(flats)  # Of the flats that follow before `x` moves.
        for index in reversed(np.flatnonzero(stays)):
            longest_later[index] = max(
                flats[index + 1][1] - flats[index + 1][0], longest_later[index + 1]
            )
        periods: list[Period] = []
        lags, ready = [], 0
        for index, (start, stop) in enumerate(flats):
            period, is_clear = self._after_transient(
                start, stop, periods[-1].stop if periods else 0
            )
            if index and not stays[index - 1]:
                ready = int(
                    np.searchsorted(self.times, self.times[period.onset] + self._settling_time)
                )
            if stays[index]:
                is_brief = stop - start < max(
                    0.75 * (start - period.onset), flats[index + 1][0] - stop
                )
                if is_brief or (
                    stop - start < 0.7 * longest_later[index] and self._creeps_on(start, stop)
                ):
                    continue
            period = period._replace(start=max(start, ready))
            periods.append(period)
            lags += [period.lag] * int(is_clear)
        # A small move hides its transient in the noise, but the plant is as slow as ever.
        usual = float(np.median(lags)) if lags else 0.0
        periods = [period._replace(lag=max(period.lag, usual)) for period in periods]
        return [period for period in periods if self.is_long_enough(period)]

    def _creeps_on(self, start: int, stop: int) -> bool:
        """Whether what follows is the next stair of a slow movement, rather than a step."""
        deviation, memory, _, tolerance = self.noise
        change = self.signals[stop : 2 * stop - start].mean(axis=0) - self.signals[start:stop].mean(
            axis=0
        )
        return bool(
            np.all(
                np.abs(change)
                <= 8 * _SHIFT * deviation * np.sqrt(memory / (stop - start)) + 4 * tolerance
            )
        )

    def is_long_enough(self, period: Period) -> bool:
        return period.stop - period.start >= max(self.shortest, period.lag / 4)

    def summary(self, period: Period) -> tuple[np.ndarray, np.ndarray]:
        """The signals' means, and their variances, which cover what may be left of the transient."""
        rows, (deviation, memory, quantum, _) = self.signals[period.start : period.stop], self.noise
        length, moves = len(rows), rows - rows[0]
        batches = np.array([batch.mean(axis=0) for batch in np.array_split(moves, 8)])
        variance = np.maximum(deviation**2 * memory / length, batches.var(axis=0, ddof=1) / 8)
        # A decay that falls by so much within the period has that, times lag / length, still to go.
        ahead = np.full(rows.shape[1], period.lag / length)
        ahead[self._causes] = 0
        variance += (_rise(rows) * (ahead + 1 / 6)) ** 2 + 12 * variance * ahead**2
        # Averaging removes the rounding only where noise spreads the readings over the scale's steps.
        variance += np.where(rows.std(axis=0) < 0.6 * quantum, quantum**2 / 12, 0)
        return rows[0] + moves.mean(axis=0), variance
