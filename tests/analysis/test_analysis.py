import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import close

import jrto
from jrto import Status
from jrto.problems import load


def analyze(name, u):
    benchmark = load(name)
    return jrto.analyze(benchmark.problem, benchmark.plant, u, "D")


def test_example_2_1():
    found = analyze("example-2.1", [1])
    close([found.jacobian[0, 0], found.max_gain, found.best_gain, found.rate], [-3, 0.5, 0.25, 0])
    assert found.adequate and found.kind == "stable"


def test_several_inputs():
    found = analyze("example-2.2-3d", [1, 1, 1])
    close(np.sort(found.eigenvalues.real), [-3, -1, -1 / 3])
    close([found.max_gain, found.best_gain, found.rate], [0.5, 0.375, 0.5])


def test_the_fixed_points_of_example_2_4():
    benchmark = load("example-2.4")
    kinds = [jrto.analyze(benchmark.problem, benchmark.plant, [u]).kind for u in (-1, 0, 1, 2, 0.5)]
    assert kinds == ["stable", "unstable", "saddle", "stable", "not a fixed point"]
    axis = jrto.plot_solution_map(benchmark.problem, benchmark.plant, span=(-1.6, 2.5)).axes[0]
    close([cone.get_xy()[0, 0] for cone in axis.patches[::3]], [-1, 0, 1, 2], 3e-3)


@pytest.mark.parametrize(("upper", "adequate"), [(3, False), (0.5, True)])
def test_a_concave_model_is_adequate_only_across_an_active_limit(upper, adequate):
    problem = jrto.Problem(lambda x: x[:1] ** 2 - x[1:] ** 2, lambda x, y: y[0], lower=[-3, -3], upper=[3, upper])
    found = jrto.analyze(problem, lambda x: jnp.sum((x - 1) ** 2), [1, min(upper, 1)])
    assert found.is_fixed_point and found.adequate == adequate


@pytest.mark.parametrize("optimizer", ["lbfgs", optax.adam(0.02)], ids=["lbfgs", "adam"])
def test_tune_finds_the_best_gain(optimizer):
    benchmark = load("example-2.1")
    loss = lambda gain: jrto.run(benchmark.problem, benchmark.plant, jrto.MA("D", gain), u0=[0], steps=5).cost.sum()
    tuning = jrto.tune(loss, 0.1, optimizer, steps=20 if optimizer == "lbfgs" else 300, lower=0.01, upper=0.49)
    close(tuning.params, 0.25, 1e-5)
    assert tuning.loss == tuning.history.min() and tuning.trajectory.shape == tuning.history.shape


@pytest.mark.parametrize("optimizer", ["lbfgs", optax.sgd(0.2), optax.lbfgs()], ids=["lbfgs", "sgd", "optax-lbfgs"])
def test_tune_keeps_bounds_and_structure(optimizer):
    loss = lambda p: jnp.sum((p["a"] - 2) ** 2) + (p["b"] + 1) ** 2
    tuning = jrto.tune(
        loss, {"a": [0, 0], "b": 1, "note": "kept"}, optimizer, upper={"a": [1, 5], "b": 9, "note": None}
    )
    close([*tuning.params["a"], tuning.params["b"]], [1, 2, -1], 1e-6)
    assert tuning.params["note"] == "kept" and tuning.status == Status.CONVERGED


def test_tune_keeps_the_best_point_when_the_loss_turns_nan():
    tuning = jrto.tune(jnp.sqrt, 1.0, optax.sgd(1.5))
    assert tuning.status == Status.NONFINITE
    close(tuning.params, 0.25)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((jnp.sin, [1.0, 2.0]), {}, "loss must return a scalar"),
        ((jnp.sin, 1.0, "adam"), {}, "optimizer must be"),
        ((jnp.sin, 1.0), {"lower": 2}, "within the bounds"),
        ((jnp.sum, [1.0, 2.0]), {"lower": [0, 0, 0]}, "lower must be one number"),
    ],
)
def test_tune_names_a_mistake(arguments, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jrto.tune(*arguments, **options)
