import jax.numpy as jnp
import numpy as np
import pytest
from helpers import central_differences, close

import jrto

SETTINGS = {"model_error": 1.0, "acceptable_loss": 1e-3, "small_step": 0.01, "noise": 1e-4}


def model(x):
    return jnp.array([(x[0] - 1.3) ** 2 + (x[1] - 1) ** 2, x[0] ** 2 + x[1] ** 2])


def plant(x):
    return jnp.array([(x[0] - 1) ** 2 + 1.2 * (x[1] - 1.2 - x[2]) ** 2, 1.1 * x[0] ** 2 + x[1] ** 2 + 0.3 * x[2]])


def cost(x, y):
    return y[0] + x[2] * x[0]


def circle(x, y):
    return y[1:] - 1


def wide_circle(x, y):
    return y[1:] - 1.3


def problem(constraints=circle):
    return jrto.Problem(model, cost, constraints=constraints, lower=[0, 0], upper=[1.5, 1.5], disturbances=[0])


def learning(**changes):
    return jrto.Autopilot(
        problem(), **(SETTINGS | {"lengthscales": [2, 2, 2], "start": [0.2, 0.2], "capacity": 30} | changes)
    )


def simple(**changes):
    return jrto.SimpleAutopilot(
        problem(), **(SETTINGS | {"start": [0.2, 0.2], "acceptable_loss": 0, "small_step": 2e-3} | changes)
    )


def steer(autopilot, plant=plant, disturbance=0.0):
    """Follows the advice until it stands by, and returns that advice and the inputs applied."""
    rng, applied = np.random.default_rng(0), []
    for _ in range(80):
        advice = autopilot.ask([disturbance])
        if advice.kind == "stand by":
            return advice, np.array(applied)
        applied.append(advice.u)
        x = np.append(advice.u, disturbance)
        autopilot.tell(x, np.asarray(plant(x)) + rng.normal(0, 1e-4, (4, 2)))
    raise AssertionError(f"no stand-by: {advice}")


def loss(advice, constraints=circle, plant=plant):
    x = np.append(advice.u, 0)
    return cost(x, plant(x)) - jrto.optimum(problem(constraints), plant).cost


both = pytest.mark.parametrize("make", [learning, simple])


@both
def test_stands_by_at_the_optimum_and_follows_a_changed_limit(make):
    autopilot = make()
    assert "start" in autopilot.ask().reason
    advice, applied = steer(autopilot)
    assert abs(loss(advice)) < 3e-3 and str(advice) == str(autopilot.ask())
    mean, deviation = autopilot.predict([*advice.u, 0])
    assert (np.abs(mean - plant([*advice.u, 0])) < 4 * deviation).all() and deviation.max() < 1e-3
    if make is learning:
        assert max(plant([*u, 0])[1] for u in applied) < 1.0002

    autopilot.update(problem(wide_circle))
    advice, more = steer(autopilot)
    assert abs(loss(advice, wide_circle)) < 3e-3
    assert len(autopilot.experiments()) == len(applied) + len(more)


@both
def test_an_outlier_is_set_aside_and_a_change_expires_the_data(make):
    autopilot = make()
    x = np.append(steer(autopilot)[0].u, 0)
    changed = lambda x: plant(x) + jnp.array([0, 0.2])
    autopilot.tell(x, changed(x))
    assert autopilot.ask().kind == ("move" if make is learning else "validate") and "outlier" in autopilot.ask().reason
    autopilot.tell(x, plant(x))
    assert list(autopilot.experiments()["status"][-3:]) == ["used", "outlier", "used"]
    autopilot.tell(x, changed(x))
    autopilot.tell(x, changed(x))
    assert set(autopilot.experiments()["status"][:-1]) == {"expired", "outlier"}
    assert abs(loss(steer(autopilot, changed)[0], plant=changed)) < 3e-3


@both
@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        ([0.2, 0.2, 0], [1, np.nan], "y must be finite, but y2 is nan"),
        ([0.2, 0.2], [1, 1], r"x has the wrong shape: expected \(3,\)"),
        (np.ones((2, 3)), np.ones((3, 2)), "expected 1 or 3, got 2"),
    ],
)
def test_a_bad_experiment_is_refused_and_changes_nothing(make, x, y, message):
    autopilot = make()
    before = str(autopilot.ask())
    with pytest.raises(ValueError, match=message):
        autopilot.tell(x, y)
    assert str(autopilot.ask()) == before and autopilot.experiments().empty


@both
def test_infeasible_data_outside_the_bounds_still_lead_to_the_optimum(make):
    autopilot = make()
    autopilot.tell([1.7, 1.2, 0], plant([1.7, 1.2, 0]))
    advice, applied = steer(autopilot)
    assert applied.min() >= 0 and applied.max() <= 1.5 and abs(loss(advice)) < 3e-3


def test_without_a_start_it_says_that_nothing_is_safe():
    advice = learning(start=None, model_error=3.0).ask()
    assert "provably safe" in advice.reason
    close(advice.u, [0, 0], 1e-3)


def test_one_sample_needs_a_stated_noise():
    with pytest.raises(ValueError, match="give the autopilot `noise`"):
        learning(noise=None).tell([0, 0, 0], [1, 1])


def test_uncertain_inputs_widen_the_band():
    exact, vague = learning(), learning(input_noise=0.01)
    for autopilot in (exact, vague):
        autopilot.tell([0.5, 0.5, 0], plant([0.5, 0.5, 0]))
    close(exact.predict([0.5, 0.5, 0])[1], 1e-4, 1e-6)
    assert vague.predict([0.5, 0.5, 0])[1].min() > 0.01


def test_the_control_gain_is_the_selectors_derivative_on_a_curved_limit():
    autopilot = learning()
    for disturbance in (-0.2, 0.2, 0.0):
        advice, _ = steer(autopilot, disturbance=disturbance)
    assert abs(advice.constraints[0]) < 2e-3
    close(advice.gain, central_differences(lambda d: autopilot.ask(d).optimum, [0.0], 1e-4), 1e-3)
    assert advice.covers(advice.region / 2) and not advice.covers(2 * advice.region + 1e-9)
    assert advice.control([1e3]).min() >= 0 and advice.control([1e3]).max() <= 1.5


def test_an_emergency_shifts_the_model_to_the_last_measurement():
    autopilot = simple()
    autopilot.emergency([1, 1, 0], model(jnp.array([1.0, 1, 0])) + jnp.array([0, 0.36]))
    assert "Emergency" in autopilot.ask().reason
    close(autopilot.ask().u, 0.8 * np.array([1.3, 1]) / np.hypot(1.3, 1), 1e-6)


def test_a_changed_disturbance_restarts_the_simple_autopilot():
    autopilot = simple()
    first, _ = steer(autopilot)
    assert autopilot.ask([0.05]).kind == "stand by" and autopilot.ask([0.3]).kind == "move"
    assert steer(autopilot, disturbance=0.3)[0].u[0] < first.u[0] - 0.05


def one_input(**options):
    bowl = jrto.Problem(lambda x: (x[:1] - x[1:]) ** 2, lambda x, y: y[0], lower=-2, upper=2, disturbances=[0])
    settings = {"model_error": 2, "acceptable_loss": 0.01, "small_step": 0.01, "noise": 1e-3, "lengthscales": 3}
    return jrto.Autopilot(bowl, capacity=16, refit=False, **(settings | options))


def test_the_control_layer_cuts_the_loss_and_campaigns_can_be_swept():
    wobble = 0.05 * np.sin(np.arange(60.0))

    def losses(case):
        run = lambda control: jrto.simulate(
            one_input(acceptable_loss=case["loss"], noise=1e-4),
            lambda x: (x[:1] - x[1:] - 0.3) ** 2,
            60,
            key=case["seed"],
            disturbances=wobble,
            control=control,
        )
        return run(case["control"]).cost[20:].mean()

    on, off = jrto.sweep(losses, jrto.grid(control=[True, False], seed=[0, 1], loss=[1e-4, 2e-4])).reshape(2, -1)
    assert (on < off / 2).all()


def test_time_as_an_input_tracks_a_drift_without_resets():
    drifting = lambda x, time: (x[:1] - time / 150) ** 2
    run = jrto.simulate(one_input(drift_time=100, model_error=5, lengthscales=2), drifting, 150, timed=True)
    assert not run.expired.any() and run.cost[20:].mean() < 0.01 and abs(run.u[-1, 0] - 1) < 0.15


def test_equalities():
    line = jrto.Problem(model, cost, equalities=circle, lower=[0, 0], upper=[1.5, 1.5], disturbances=[0])
    advice, _ = steer(jrto.Autopilot(line, lengthscales=2, capacity=24, refit=False, **SETTINGS))
    assert abs(loss(advice)) < 3e-3 and abs(plant([*advice.u, 0])[1] - 1) < 1e-3
