"""Which values that do not change are stale, on made-up signals."""

import numpy as np
import pytest

from jrto._live._staleness import Staleness


def faults(values, noise=0.0):
    staleness, found = Staleness({"y": noise}, {}), []
    for value in values.tolist():
        staleness.follow("y", value)
        found.append(bool(staleness.fault("y", value)))
    return np.array(found)


def steps(rng, length=80):
    """Three levels, each after the first with a transient."""
    levels = np.repeat(70 + rng.normal(0, 5, 3), length)
    return np.convolve(np.pad(levels, (59, 0), "edge"), 0.85 ** np.arange(60) * 0.15, "valid")


def test_a_freeze_is_found_at_any_time_without_a_stated_noise():
    rng = np.random.default_rng(0)
    for _ in range(100):
        values, at = steps(rng) + rng.normal(0, 0.05, 240), rng.integers(60, 230)
        values[at:] = values[at]
        found = faults(values)
        assert not found[:at].any() and found[at + 5 :].all()


@pytest.mark.parametrize("kind", ["no noise", "counts", "dead band"])
@pytest.mark.parametrize("stated_noise", [0.0, 0.02])
def test_a_quiet_signal_is_not_left_stale(kind, stated_noise):
    rng = np.random.default_rng(0)
    for _ in range(40):
        values = np.pad(steps(rng), (0, 100), "edge")
        if kind != "no noise":
            values += rng.normal(0, 0.02, values.size)
        if kind == "counts":
            values = values.round(1)
        if kind == "dead band":
            for row in range(1, values.size):
                if abs(values[row] - values[row - 1]) < 0.1:
                    values[row] = values[row - 1]
        assert not faults(values, stated_noise)[-50:].all()


def test_small_moves_add_up_to_a_response_that_is_missing():
    staleness = Staleness({"temperature": 0.0}, {})
    for moves in range(1, 5):
        staleness.expect_response("temperature", 100.0, 2.0)
        staleness = Staleness({"temperature": 0.0}, staleness.memory)
        staleness.follow("temperature", 100.0)
        assert bool(staleness.fault("temperature", 100.0)) == (2.0 * moves > 5)
    staleness.follow("temperature", 100.1)
    assert not staleness.fault("temperature", 100.0)
