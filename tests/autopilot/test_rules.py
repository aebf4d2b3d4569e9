"""Operators' rules, trips and partial measurements, judged by the plant's own formulas."""

import itertools
from decimal import Decimal

import jax.numpy as jnp
import numpy as np
import pytest

import jrto
from jrto._autopilot._blocks._grid import Grid
from jrto._autopilot._simulate import _holds_nan
from jrto._cli._rule_options import RuleOptions
from jrto._problem._problem import traced_plant

NOISE = np.array([0.1, 0.03])
PROBLEM = jrto.Problem(
    lambda x: jnp.array([0.5 * (x[0] - 8) ** 2 + 0.5 * (x[1] - 7) ** 2, 0.45 * x[0] + 0.4 * x[1]]),
    lambda x, y: y[0],
    constraints=lambda x, y: y[1:] - 5,
    lower=[0.0, 0.0],
    upper=[10.0, 10.0],
    output_names=["price", "impurity"],
)


def plant(x):
    a, b = x
    cost = 0.5 * (a - 8.5) ** 2 + 0.6 * (b - 6.5) ** 2 + np.sin(a / 3)
    return np.array([cost, 0.5 * a + 0.35 * b + 0.4 * np.sin(b / 3)])


def learning(**changes):
    """All share one compilation, and one more once they have tripped."""
    settings = dict(model_error=[10, 1], acceptable_loss=0.3, small_step=0.1, lengthscales=8.0, noise=NOISE)
    settings |= dict(start=[2, 2], capacity=12, refit=False, max_move=1, resolution=1)
    return jrto.Autopilot(PROBLEM, **settings | changes)


def simple(**changes):
    return jrto.SimpleAutopilot(
        PROBLEM, jrto.MA("I", gain=0.8), **dict(noise=0, start=[2, 2], max_move=1, resolution=0.5) | changes
    )


def steer(autopilot, steps, noise=NOISE, trips=lambda u: False, missing=0.0):
    rng, advices = np.random.default_rng(0), []
    for _ in range(steps):
        advices.append(advice := autopilot.ask())
        if trips(advice.u):
            autopilot.failed(advice.u)
        else:
            autopilot.tell(advice.u, plant(advice.u) + noise * rng.standard_normal(2) + missing, partial=True)
    return np.array([advice.u for advice in advices]), advices


def longest_moves(u):
    return np.abs(np.diff(u, axis=0)).max(axis=0)


def test_the_grid_holds_the_numbers_that_people_write():
    steps = ["0.1", "0.05", "0.3", "2.5", "1e-4", "250"]
    counts = np.random.default_rng(0).integers(-999, 999, (200, 6))
    written = np.array([[float(int(k) * Decimal(step)) for k, step in zip(row, steps, strict=True)] for row in counts])
    grid = Grid(jnp.array([float(step) for step in steps]))
    for rounded in grid.nearest, grid.below, grid.above:
        assert (rounded(jnp.asarray(counts * np.asarray(grid.resolution)[None])) == written).all()


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        (dict(max_move=0), "max_move must be positive"),
        (dict(max_move=[1, np.nan]), "max_move must be positive"),
        (dict(max_move=[1, 1, 1]), "one for each of u1, u2"),
        (dict(resolution=-1), "resolution must be positive"),
        (dict(resolution=[1, 2]), "coarser than max_move for u2"),
    ],
)
def test_bad_rules_are_refused(rules, message):
    for make in learning, simple:
        with pytest.raises(ValueError, match=message):
            make(**rules)


def test_a_grid_needs_a_point_within_the_bounds():
    problem = jrto.Problem(lambda x: x, lambda x, y: y[0], lower=[0.2], upper=[0.8])
    with pytest.raises(ValueError, match="no multiple of the resolution 1 lies within the bounds of u1"):
        jrto.SimpleAutopilot(problem, start=[0.5], resolution=1)


def test_the_flags_take_one_number_or_several():
    assert RuleOptions("2, inf", "0.5").settings() == dict(max_move=[2, np.inf], resolution=0.5)
    with pytest.raises(ValueError, match="--max-move needs a number"):
        RuleOptions("2;3", None).settings()


@pytest.mark.parametrize(("max_move", "resolution"), [(1, 1), (2, 2), ([0.7, np.inf], 0.1)])
def test_it_keeps_the_rules_and_the_limit_and_stands_by_near_the_best_grid_point(max_move, resolution):
    u, advices = steer(learning(max_move=max_move, resolution=resolution), 20)
    assert (longest_moves(u) <= np.array(max_move) + 1e-12).all()
    assert (u == np.round(np.round(u / resolution) * resolution, 1)).all()
    assert plant(u.T)[1].max() < 5
    assert all(advice.constraints + 2 * advice.constraints_std < 0 for advice in advices)
    cost, impurity = plant(np.array(list(itertools.product(np.arange(0, 10, resolution), repeat=2))).T)
    assert advices[-1].kind == "stand by" and plant(u[-1])[0] < cost[impurity < 5 - 2 * NOISE[1]].min() + 0.3
    assert advices[1].optimum[0] > 4  # Beyond the first step.


def test_moves_count_from_where_the_plant_is():
    autopilot = learning()
    autopilot.tell([2.5, 3.4], plant([2.5, 3.4]))
    assert list(autopilot.ask().u) == [3, 4]
    autopilot.tell([0, 1], plant([0, 1]))
    autopilot.exclude(1)
    assert list(autopilot.ask().u) == [1, 2]
    autopilot.feed(1.0, [3, 0], plant([3, 0]))
    assert list(autopilot.ask().u) == [4, 1]
    autopilot.tell([-2, 1], plant([-2, 1]))
    assert autopilot.ask().u[0] == 0 and "longer move than max_move" in autopilot.ask().reason


def test_a_retreat_that_is_cut_short_says_so():
    autopilot = learning()
    u, _ = steer(autopilot, 12)
    autopilot.tell(u[-1], plant(u[-1]) + np.array([0, 2]))
    advice = autopilot.ask()
    assert (advice.u == u[-1] - 1).all() and advice.constraints > 0 and "not yet met" in advice.reason


def test_it_keeps_away_from_trips_and_remembers_them(tmp_path):
    with learning(journal=tmp_path / "j") as autopilot:
        u, advices = steer(autopilot, 25, trips=lambda u: u[0] > 5.2)
        tripped = u[u[:, 0] > 5.2]
        assert 1 <= len(tripped) == len(np.unique(tripped, axis=0)) <= 4
        assert longest_moves(u).max() <= 1 and plant(u[-1])[0] < 10
        assert advices[-1].kind == "stand by" and "tripped" in advices[-1].reason
        last = str(autopilot.ask())
    statuses = jrto.Journal(tmp_path / "j").experiments()["status"]
    assert list(statuses == "failed") == list(u[:, 0] > 5.2)

    with learning(journal=tmp_path / "j") as again:
        assert str(again.ask()) == last
        for number in np.flatnonzero(statuses == "failed"):
            again.exclude(int(number))
        assert again.ask().optimum[0] > 5.3
        again.include(int(number))
        assert again.experiments()["status"][number] == "failed"
        again.expire()
        assert again.experiments()["status"][number] == "expired"


def test_a_start_that_trips_is_left_and_a_later_success_takes_a_trip_back():
    autopilot = learning()
    autopilot.failed([2, 2], note="pump")
    assert np.abs(autopilot.ask().u - 2).max() == 1
    autopilot.tell([2, 2], plant([2, 2]))
    assert list(autopilot.ask().u) == [3, 3]


def test_a_traced_plant_is_known_to_trip_by_the_nan_in_its_code():
    holds_nan = lambda function: _holds_nan(traced_plant(PROBLEM, function))
    assert holds_nan(lambda x: jnp.where(x[0] > 5, jnp.nan, x))
    assert holds_nan(lambda x: jnp.where(x[0] > 5, np.full(2, np.nan), x))
    assert not holds_nan(PROBLEM.model)


def test_the_simple_autopilot_keeps_the_rules():
    u, advices = steer(simple(), 25, noise=0)
    assert longest_moves(u).max() <= 1 and (u % 0.5 == 0).all()
    assert advices[-1].kind == "stand by" and plant(u[-1])[0] < 7.3 and plant(u[-1])[1] <= 5


@pytest.mark.parametrize(("make", "noise"), [(learning, NOISE), (simple, 0)])
def test_an_output_that_was_never_measured_keeps_it_from_standing_by(make, noise):
    autopilot = make()
    _, advices = steer(autopilot, 25, noise, missing=np.array([0, np.nan]))
    assert "stand by" not in [advice.kind for advice in advices] and "not been measured" in advices[-1].reason
    assert autopilot.predict(advices[-1].u)[0][0] == pytest.approx(plant(advices[-1].u)[0], abs=0.3)
    assert steer(autopilot, 25, noise)[1][-1].kind == "stand by"


def test_missing_readings_need_the_flag_and_are_journalled(tmp_path):
    y = np.array([[30, 1.9], [31, np.nan], [35, 2.1]])
    with learning(noise=None, journal=tmp_path / "j") as autopilot:
        for rows, partial, message in [
            (y, False, "impurity is nan in sample 1.*partial=True"),
            (y * np.nan, True, r"failed\(x\)"),
            (y[:2], True, "one reading of impurity"),
            (y * [1, np.inf], True, "impurity is inf"),
        ]:
            with pytest.raises(ValueError, match=message):
                autopilot.tell([2, 2], rows, partial=partial)
        autopilot.tell([2, 2], y, partial=True)
        autopilot.tell([2, 2], y * [1, np.nan], partial=True)
    table = jrto.Journal(tmp_path / "j").experiments()[["price", "impurity", "price std", "impurity std"]]
    np.testing.assert_allclose(table, [[32, 2, (7 / 3) ** 0.5, 0.1], [32, np.nan, (7 / 3) ** 0.5, np.nan]])
