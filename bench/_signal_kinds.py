"""Made-up logs of the kinds that trouble a steady-state detector, with the truth behind each."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

Random = np.random.Generator


class Case(NamedTuple):
    """A log whose first column is the input. The outputs' noise is about 1."""

    signals: np.ndarray
    steady: np.ndarray  # For each row, the outputs' steady states at its input.
    plateaus: list[tuple[int, int]]


def _lagged(values: np.ndarray, lag: float) -> np.ndarray:
    keep = np.exp(-1 / lag)
    return values[0] + lfilter([1 - keep], [1, -keep], values - values[0], axis=0)


def _coloured(rng: Random, shape: tuple[int, ...], poles: list[float]) -> np.ndarray:
    """Stationary noise with a standard deviation of 1."""
    warm_up = 3000
    gain = np.linalg.norm(lfilter([1], poles, np.eye(1, warm_up)[0]))
    white = rng.normal(size=(shape[0] + warm_up, *shape[1:]))
    return lfilter([1 / gain], poles, white, axis=0)[warm_up:]


def _drifting(rng: Random, shape: tuple[int, ...], lag: float) -> np.ndarray:
    return _coloured(rng, shape, [1, -np.exp(-1 / lag)])


def _swinging(rng: Random, shape: tuple[int, ...], cycle: float) -> np.ndarray:
    radius = 1 - 2 / cycle
    return _coloured(rng, shape, [1, -2 * radius * np.cos(2 * np.pi / cycle), radius**2])


def _plant(
    rng: Random,
    *,
    holds: int = 6,
    dwell: tuple[int, int] = (300, 500),
    ramp: int = 0,
    lag: float = 12,
    outputs: int = 2,
    noise: float = 1,
) -> Case:
    """Moves of 0.3 to 1.5, each of which moves the outputs by some 10 to 60."""
    points = np.cumsum(rng.choice([-1, 1], holds) * rng.uniform(0.3, 1.5, holds))
    lengths = rng.integers(*dwell, holds)
    stops = np.cumsum(lengths + ramp) - ramp
    corners = np.column_stack([stops - lengths, stops - 1]).ravel()
    u = np.interp(np.arange(stops[-1]), corners, points.repeat(2))
    steady = 100 + u[:, None] * rng.uniform(25, 40, outputs)
    y = _lagged(steady, lag) + rng.normal(0, noise, steady.shape)
    return Case(np.column_stack([u, y]), steady, list(zip(stops - lengths, stops, strict=True)))


def _added(case: Case, to_outputs: np.ndarray) -> Case:
    case.signals[:, 1:] += to_outputs
    return case


def _responding(case: Case, shift: np.ndarray) -> Case:
    """With steady states that are shifted by the input's small movements."""
    return _added(case, _lagged(shift, 12))._replace(steady=case.steady + shift)


def trimmed(rng: Random) -> Case:
    case = _plant(rng, ramp=int(rng.choice([0, 150])))
    every, n_rows = rng.choice([5, 10, 20, 30]), len(case.signals)
    trims = 0.03 * _drifting(rng, (n_rows,), 4)[np.arange(n_rows) // every]
    case.signals[:, 0] = case.signals[np.arange(n_rows) // every * every, 0] + trims
    return _responding(case, rng.choice([3, 30]) * trims[:, None])


def counts(rng: Random) -> Case:
    case = _plant(rng, ramp=300, noise=3)
    count = rng.choice([0.01, 0.03, 0.08])
    u = case.signals[:, 0]
    counted = np.round(u / count) * count
    shift = (counted - u)[:, None] * (case.steady[0] - 100) / u[0]
    u[:] = counted
    return _responding(case, shift)


def wandering(rng: Random) -> Case:
    case = _plant(rng, dwell=(500, 900))
    return _added(case, rng.uniform(0.5, 4) * _drifting(rng, case.steady.shape, rng.uniform(15, 80)))


def swinging(rng: Random) -> Case:
    case = _plant(rng, dwell=(500, 900))
    return _added(case, rng.uniform(1, 6) * _swinging(rng, case.steady.shape, rng.uniform(40, 200)))


def wandering_at_rest(rng: Random) -> Case:
    case = _plant(rng, holds=1, dwell=(1000, 3000))
    return _added(case, rng.uniform(1, 10) * _drifting(rng, case.steady.shape, rng.uniform(15, 100)))


def swinging_at_rest(rng: Random) -> Case:
    case = _plant(rng, holds=1, dwell=(900, 2000))
    return _added(case, 10 * _swinging(rng, case.steady.shape, rng.uniform(50, 200)))


def wandering_input(rng: Random) -> Case:
    case = _plant(rng)
    wander = 0.03 * _drifting(rng, (len(case.signals), 1), 30)
    case.signals[:, :1] += wander + rng.normal(0, 0.01, wander.shape)
    return _responding(case, 30 * wander)


def held_analyser(rng: Random) -> Case:
    case = _plant(rng)
    every = rng.choice([8, 20, 50, 120])
    case.signals[:, 1] = case.signals[np.arange(len(case.signals)) // every * every, 1]
    return case


def laboratory_values(rng: Random) -> Case:
    case = _plant(rng)
    case.signals[np.arange(len(case.signals)) % rng.choice([3, 20, 100]) > 0, 1] = np.nan
    return case


def spikes(rng: Random) -> Case:
    case = _plant(rng)
    for row in rng.integers(len(case.signals), size=25):
        case.signals[row : row + rng.integers(1, 4), rng.integers(3)] += rng.normal(0, 100)
    return case


def heavy_tails(rng: Random) -> Case:
    case = _plant(rng, noise=0)
    return _added(case, rng.standard_t(3, case.steady.shape))


def forty_signals(rng: Random) -> Case:
    case = _plant(rng, dwell=(500, 900), outputs=40)
    shape = len(case.signals), 10
    case.signals[:, 1:11] += rng.uniform(0, 3, 10) * _drifting(rng, shape, 30)
    case.signals[:, 11:21] += rng.uniform(0, 3, 10) * _swinging(rng, shape, 100)
    case.signals[:, 21:31] = case.signals[np.arange(shape[0]) // 5 * 5, 21:31]
    return case


def rig(rng: Random) -> Case:
    """Short plateaus, a measured input, and noise that differs from one plateau to the next."""
    case = _plant(rng, holds=21, dwell=(30, 120), lag=2, noise=0)
    lengths = [stop - start for start, stop in case.plateaus]
    sizes = np.repeat(np.exp(rng.uniform(-1.5, 0.7, (21, 3))), lengths, axis=0)
    noise = sizes * _drifting(rng, sizes.shape, rng.choice([0.1, 1.5]))
    case.signals[:] += noise * [0.015, 1, 1]
    return case


def slow_tail(rng: Random) -> Case:
    case = _plant(rng, dwell=(900, 1200), lag=4)
    return _added(case, 0.2 * (_lagged(case.steady, 150) - _lagged(case.steady, 4)))


def dead_time(rng: Random) -> Case:
    case = _plant(rng)
    delayed = np.maximum(np.arange(len(case.signals)) - rng.integers(20, 120), 0)
    return _added(case, _lagged(case.steady[delayed] - case.steady, 12))


def unmeasured_steps(rng: Random) -> Case:
    case = _plant(rng)
    case.signals[:, 0] = 1
    return case


KINDS: tuple[Callable[[Random], Case], ...] = (
    trimmed,
    counts,
    wandering,
    swinging,
    wandering_at_rest,
    swinging_at_rest,
    wandering_input,
    held_analyser,
    laboratory_values,
    spikes,
    heavy_tails,
    forty_signals,
    rig,
    slow_tail,
    dead_time,
    unmeasured_steps,
)
