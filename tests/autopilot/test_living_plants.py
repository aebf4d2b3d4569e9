"""The detector on troublesome signals, and `feed` in a live loop."""

import numpy as np
import pytest
from helpers import close
from signals import lagged
from test_journal import learning, plant, simple  # Their compiled programs are shared.

import jrto
from bench._signal_kinds import KINDS
from bench.detector import score
from jrto._autopilot._signals._buffer import STEADY_ROWS_KEPT
from jrto._autopilot._signals._detector import Detection
from jrto._autopilot._signals._freshness import Freshness

NOISE = 1e-3


def noisy(values, seed=0):
    return values + np.random.default_rng(seed).normal(0, NOISE, np.shape(values))


def held(*holds):
    """The times and the input, for pairs of a set-point and a number of rows."""
    u = np.concatenate([np.full(rows, float(point)) for point, rows in holds])[:, None]
    return np.arange(len(u), dtype=float), u


def rows_with_news(autopilot, time, u, y, block=10):
    parts = (slice(start, start + block) for start in range(0, len(time), block))
    return [time[part][-1] for part in parts if autopilot.feed(time[part], u[part], y[part])]


@pytest.mark.parametrize("kind", KINDS)
def test_plateaus_are_found_with_honest_means(kind):
    result = score(kind(np.random.default_rng(seed)) for seed in range(2))
    assert result.found >= 0.9 and result.steady >= 0.65 and result.off <= 0.06 and result.stray == 0


def test_no_period_spans_an_outage():
    time = np.append(np.arange(200.0), 1000 + np.arange(200.0))
    detection = Detection(time, noisy(np.ones((400, 2))), 1, np.zeros(2))
    assert [period[:2] for period in detection.periods] == [(0, 200), (200, 400)]


def test_an_upset_long_after_a_move_without_effect_is_no_late_response():
    time, u = held((0, 100), (1, 100), (1.5, 1100))
    y = noisy(lagged(np.minimum(u, 1) + (time[:, None] >= 1200), 5))
    detection = Detection(time, np.column_stack([u, y]), 1, np.zeros(2))
    assert [period.stop for period in detection.periods] == [100, 200, 1200, 1300]


@pytest.mark.parametrize("filler", ["nan", "last value"])
def test_a_laboratory_value_counts_only_in_its_own_period(filler):
    time, u = held((0, 200), (1, 200), (2, 200), (3, 200))
    lab = np.full(800, np.nan)
    for row, value in [(150, 5.01), (390, 6.03), (680, 8.07)]:
        lab[row : row + 1 if filler == "nan" else None] = value
    detection = Detection(time, np.column_stack([u, noisy(u), lab]), 1, np.array([0, 0, 0.1]))
    means, variances = np.transpose([detection.summary(period) for period in detection.periods], (1, 2, 0))
    np.testing.assert_allclose([means[2], variances[2]], [[5.01, 6.03, np.nan, 8.07], [0.01, 0.01, np.nan, 0.01]])
    close(means[1], [0, 1, 2, 3], NOISE)


def test_a_live_loop_waits_out_a_slow_tail_and_remembers_it(tmp_path):
    time, u = held((0, 100), (0.1, 900), (0.105, 600))
    y = noisy(0.7 * plant(u) + 0.3 * lagged(plant(u), 80))
    with learning(tmp_path / "j") as autopilot:
        news = rows_with_news(autopilot, time[:1000], u[:1000], y[:1000], block=20)
        first_after_move = min(row for row in news if row > 120)
        assert first_after_move > 100 + 4 * 80
    with learning(tmp_path / "j") as autopilot:
        autopilot.ask()
        # The tail of this move is lost in the noise, so only the journal tells of it.
        assert rows_with_news(autopilot, time[1000:], u[1000:], y[1000:], block=20)[0] > 1000 + 2 * 80
        close(autopilot.experiments()["y1"], plant(np.array([0, 0.1, 0.105])), 4e-4)


def test_moves_that_hide_in_the_noise_of_the_input_do_not_stall_a_live_loop():
    autopilot, u, n_advices = simple(), np.zeros((20, 1)), 0
    rng = np.random.default_rng(0)
    for start in range(0, 900, 20):
        if autopilot.feed(start + np.arange(20), u + rng.normal(0, 0.05, u.shape), noisy(plant(u), start)):
            u[:] = autopilot.ask().u
            n_advices += 1
    table = autopilot.experiments()
    assert len(table) == n_advices >= 4 and (table["start"][1:].to_numpy() > table["time"][:-1].to_numpy()).all()


def test_a_long_period_is_one_experiment_in_bounded_memory_and_an_upset_ends_it_soon():
    autopilot = learning()
    time, u = held((0.3, 20_100))
    y = noisy(plant(u) + 0.5 * (time[:, None] >= 20_000))
    rows_with_news(autopilot, time[:20_000], u[:20_000], y[:20_000], block=1000)
    assert len(autopilot._buffer.joined()) <= STEADY_ROWS_KEPT and autopilot.waiting_for is None
    (experiment,) = autopilot.experiments().to_dict("records")
    assert experiment["start"] == 0 and abs(experiment["y1"] - y[:20_000].mean()) < 1e-6
    assert rows_with_news(autopilot, time[20_000:20_050], u[20_000:], y[20_000:], block=1)
    close(autopilot.experiments()["y1"][1], 0.5, NOISE)


@pytest.mark.parametrize(("ramped", "words"), [("u", "u1 is still rising"), ("y", "y1 is still falling")])
def test_the_signal_that_moves_is_named(ramped, words):
    autopilot = learning()
    time, u = held((0, 200))
    ramp = time[:, None] / 200
    assert not autopilot.feed(time, u + ramp * (ramped == "u"), noisy(-ramp))
    assert words in autopilot.waiting_for


def test_a_swing_that_cannot_matter_is_not_waited_for():
    time, u = held((1.3, 600))
    autopilot = learning()
    assert autopilot.feed(time, u, 1 + 2e-5 * np.sin(time[:, None] / 8)) and autopilot.waiting_for is None


def test_nan_needs_the_flag_and_is_never_taken_for_x():
    autopilot = learning()
    with pytest.raises(ValueError, match=r"y1 is nan.*partial=True"):
        autopilot.feed(0, [0], [np.nan])
    for x, y in [(np.nan, 0), (0, np.inf)]:
        with pytest.raises(ValueError, match="must be finite"):
            autopilot.feed(0, [x], [y], partial=True)
    time, u = held((0, 100))
    assert not autopilot.feed(time, u, u * np.nan, partial=True) and "no output" in autopilot.waiting_for


@pytest.mark.parametrize(("partial", "n_rows"), [(True, 99), ("lasting", 98)])
@pytest.mark.parametrize("dead", ["", "Bad"])
def test_a_log_with_a_dead_analyser_keeps_its_rows(partial, n_rows, dead, tmp_path):
    problem = jrto.Problem(lambda x: x.repeat(3), lambda x, y: y[0], lower=-2, upper=2)
    rows = [
        f"{row},{'Bad' if row == 7 else 1},{'Bad' if row == 50 else row % 7},{dead},{row % 5}" for row in range(100)
    ]
    (tmp_path / "log.csv").write_text("\n".join(["time,u1,y1,y2,y3", *rows]))
    log = jrto.read_log(tmp_path / "log.csv", problem, partial=partial)
    assert len(log.time) == n_rows and list(np.isnan(log.y).sum(axis=0)) == [n_rows - 98, n_rows, 0]
    assert f"Kept {n_rows} rows without y2" in " ".join(log.notes)
    assert sum(note.startswith("Skipped") for note in log.notes) == 100 - n_rows
    with pytest.raises(ValueError, match="holds no numbers"):
        jrto.read_log(tmp_path / "log.csv", problem)


@pytest.mark.parametrize(("interval", "block"), [(1, 1), (1, 5000), (20, 7)])
def test_a_frozen_sensor_counts_as_not_measured(interval, block):
    samples = np.repeat(noisy(np.ones(1000 // interval)), interval)
    samples[400:800] = samples[400]
    freshness = Freshness(NOISE)
    kept = np.concatenate([freshness.without_frozen(samples[at : at + block]) for at in range(0, 1000, block)])
    assert list(np.flatnonzero(np.isnan(kept))) == list(range(400 + max(24, 5 * interval), 800))


def test_a_sensor_that_freezes_in_a_transient_is_found():
    samples = np.repeat(noisy(np.minimum(np.arange(30), 9) / 10), 20)
    samples[180:] = samples[180]
    assert np.isnan(Freshness(NOISE).without_frozen(samples)[280:]).all()


@pytest.mark.parametrize(
    "values",
    [
        np.append(np.abs(noisy(np.zeros(100))), np.zeros(500)),
        np.append(np.round(noisy(np.ones(100)) + 0.005, 2), np.ones(500)),
        lagged(np.repeat([[1.0], [2]], [10, 900], axis=0), 3)[:, 0],
    ],
    ids=["stopped flow", "coarse scale", "no noise"],
)
def test_a_truly_constant_value_is_not_frozen(values):
    np.testing.assert_array_equal(Freshness(NOISE).without_frozen(values), values)


def test_waiting_for_names_a_frozen_sensor_and_ignored_samples():
    autopilot = learning()
    time, u = held((0, 200), (1, 3000))
    y = noisy(plant(u))
    y[150:] = y[150]
    rows_with_news(autopilot, time, u, y, block=200)
    assert list(autopilot.experiments()["u1"]) == [0] and "y1 is frozen" in autopilot.waiting_for
    assert not autopilot.feed(5, [1], [0]) and "ignored" in autopilot.waiting_for


def test_the_samples_of_a_tripped_plant_do_not_take_the_trip_back():
    autopilot = learning()
    autopilot.failed([1])
    time, u = held((1, 300))
    assert not autopilot.feed(time, u, noisy(0 * u)) and "tripped" in autopilot.waiting_for
    assert list(autopilot.experiments()["status"]) == ["failed"]
