import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close

import jrto
from jrto.kernels import find_root


def make(**changes):
    arguments = {"model": lambda x: x**2, "cost": lambda x, y: y[0] + x[1], "lower": [0, 0], "upper": [1, 2]}
    return jrto.Problem(**(arguments | changes))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"upper": [1, 2, 3]}, r"upper has the wrong shape: expected \(2,\), got \(3,\)"),
        ({"lower": [0, 3]}, "lower is above upper for u2"),
        ({"lower": [0, np.nan]}, "leave no value for u2"),
        ({"lower": "low"}, "lower must be a number"),
        ({"cost": lambda x, y: y}, "the cost must return a scalar"),
        ({"cost": lambda x, y: y[2]}, "the cost failed .*: index 2 is outside an array of length 2"),
        ({"cost": lambda x, y: y["yield"]}, "index them by position"),
        ({"model": lambda x: find_root(lambda z: z - x, x)}, "its result's `.x`"),
        ({"cost": lambda y: y[0]}, "the cost failed"),
        ({"model": lambda x: jnp.outer(x, x)}, "the model must return a vector"),
        ({"model": lambda x: np.exp(x)}, "JAX cannot trace the model"),
        ({"model": lambda x: [math.exp(x[0])]}, "JAX cannot trace the model"),
        ({"model": lambda x: x if x[0] > 0 else -x}, "JAX cannot trace the model"),
        ({"constraints": lambda x, y: x <= 0.5}, "the constraints failed .* returns true or false"),
        ({"constraints": 3}, "the constraints must be a function"),
        ({"input_names": ["a"]}, "input_names has the wrong length: expected 2, got 1"),
        ({"input_names": ["a", "a"]}, "'a' stands twice"),
        ({"units": {"flow": "kg/s"}}, "unknown names"),
    ],
)
def test_bad_problems_name_the_cause(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make(**changes)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jrto.run(make(), jnp.sin, u0=[0, 3]), "u0 is outside the bounds: u2 = 3"),
        (lambda: jrto.run(make(), jnp.sin, u0=[0]), "u0 has the wrong shape"),
        (lambda: jrto.run(make(), lambda x: x[:1]), r"expected shape \(2,\), got \(1,\)"),
        (lambda: jrto.run(make(), np.sin), "JAX cannot trace the plant"),
        (lambda: jrto.run(make(), jnp.sin, "MA"), "method must be an instance"),
        (lambda: jrto.run(make(), jnp.sin, steps=-1), "steps must be at least 0"),
        (lambda: jrto.KMFCA("X"), "unknown structure 'X'"),
        (lambda: jrto.MA("I", gain=0), "gain must be a positive number"),
        (lambda: jrto.correct(make(), "I", [0, 0], [0, 0], [1, 1]), "jacobian has the wrong shape"),
    ],
)
def test_bad_calls_name_the_cause(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.parametrize("structure", ["D", "I"])
def test_a_correction_matches_the_plants_values_and_gradients(structure):
    cost, constraints = lambda x, y: y[0] * y[1] + x[2], lambda x, y: y**2 - x[:2]
    problem = make(model=lambda x: x[:2] ** 2, cost=cost, constraints=constraints, disturbances=[0.7])
    plant, u = lambda v: jnp.array([jnp.exp(v[0] * v[1]), jnp.sin(v[1])]), jnp.array([0.3, 1.1])
    corrected = jrto.correct(problem, structure, u, plant(u), jax.jacfwd(plant)(u))
    for ours, criterion in [(corrected.cost_at, cost), (corrected.constraints_at, constraints)]:
        true = lambda v, criterion=criterion: criterion(jnp.append(v, 0.7), plant(v))
        close(ours(u), true(u))
        close(jax.jacfwd(ours)(u), jax.jacfwd(true)(u))


def test_optimum_and_its_multipliers():
    best = jrto.optimum(make(constraints=lambda x, y: 0.5 - x[:1]))
    assert best.status == jrto.Status.CONVERGED
    close(best.u, [0.5, 0])
    close(best.multipliers, [1])
    assert "0.5" in repr(best)
    close(best.bound_multipliers, [0, -1])


def test_a_changed_closure_is_noticed():
    settings = {"centre": 0.25}
    problem = make(model=lambda x: (x - settings["centre"]) ** 2)
    close(jrto.optimum(problem).u[0], 0.25)
    settings["centre"] = 0.75
    close(jrto.optimum(problem).u[0], 0.75)


def test_result_as_text_and_table():
    problem = jrto.Problem(lambda x: x**2 / 4, lambda x, y: y[0], lower=-5, upper=5, input_names=["flow"])
    result = jrto.run(problem, lambda x: (x - 1) ** 2, jrto.MFCA("I"), steps=10)
    assert "CONVERGED after 2 iterations" in str(result) and "flow = 1" in str(result)
    table = result.to_dataframe()
    assert list(table.columns) == ["flow", "y1", "cost", "gain"] and len(table) == 11
    close(table["flow"][:3], [0, 0.4, 1])


def test_an_optimum_prints_its_status_names_and_units():
    problem = jrto.Problem(
        lambda x: (x - 2) ** 2, lambda x, y: y[0] + 3, lower=0, upper=5, input_names=["flow"], units={"flow": "t/h"}
    )
    best = jrto.optimum(problem)
    assert repr(best) == "CONVERGED at flow = 2 t/h: cost = 3"
    assert repr(jax.tree.map(lambda leaf: np.stack([leaf, leaf]), best)) == "2 searches: 2 CONVERGED"
    assert "0.5" in repr(jax.tree.map(lambda leaf: leaf + 0.5, best))
