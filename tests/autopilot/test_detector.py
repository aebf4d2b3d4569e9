import numpy as np
import pytest
from signals import KINDS, lagged, measured, stepping_plant

from jrto._autopilot._signals._detector import Detection


def detect(signals, **options):
    return Detection(np.arange(len(signals)), signals, 1, np.zeros(signals.shape[1]), **options)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("holds", "dwell", "lag"), [(1, 2000, 0), (8, 400, 0), (6, 1800, 200)])
def test_steady_time_is_found_and_the_uncertainty_is_honest(kind, holds, dwell, lag):
    lost, misses, counts = [], [], []
    for seed in range(40 // holds):
        rng = np.random.default_rng(seed)
        u, steady, y = stepping_plant(rng, holds, dwell, lag)
        detection = detect(np.column_stack([u if seed % 2 else measured(u, kind, rng), measured(y, kind, rng)]))
        found = np.zeros(len(u), bool)
        for period in detection.periods:
            found[period.start : period.stop] = True
            mean, variance = detection.summary(period)
            misses += list(np.abs(mean[1:] - steady[period.stop - 5]) > 3 * np.sqrt(variance[1:]) + 1e-12)
        lost.append(1 - found[(np.abs(y - steady) < 5e-4).all(axis=1)].mean())
        counts.append(len(detection.periods))
    assert np.mean(lost) < 0.05 and np.mean(misses) <= 0.02 and np.median(counts) == holds


def test_noise_free_steps_are_found_exactly():
    signals = np.repeat([[1.0, 5], [1, 6], [2, 6], [2.01, 6]], 20, axis=0)
    assert [period[:2] for period in detect(signals).periods] == [(0, 20), (20, 40), (40, 60), (60, 80)]


@pytest.mark.parametrize("shape", [lambda t: t / 100, lambda t: np.sin(t / 8)])
def test_a_moving_signal_is_never_steady(shape):
    time = np.arange(1000.0)
    assert not detect(np.column_stack([0 * time, shape(time) + np.random.default_rng(0).normal(0, 1e-3, 1000)])).periods


def test_a_spike_neither_splits_a_period_nor_moves_its_mean():
    signals = measured(np.ones((500, 30)), "white", np.random.default_rng(0))
    signals[200, 3] = -9999
    (period,) = (detection := detect(signals)).periods
    assert period[:2] == (0, 500) and abs(detection.summary(period)[0][3] - 1) < 1e-3


def test_an_unmeasured_step_gives_two_periods():
    y = measured(lagged(np.repeat([[1.0], [1.3]], [400, 900], axis=0), 30), "white", np.random.default_rng(0))
    detection = detect(np.column_stack([np.ones(1300), y]))
    np.testing.assert_allclose([detection.summary(period)[0][1] for period in detection.periods], [1, 1.3], atol=1e-3)


def test_a_dead_time_is_not_steady():
    u = np.repeat([[1.0], [2]], [300, 100], axis=0)
    signals = np.column_stack([u, measured(np.ones((400, 1)), "white", np.random.default_rng(0))])
    assert [period.stop for period in detect(signals, settling_time=120).periods] == [300]
