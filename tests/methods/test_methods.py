"""One contract for every method."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, quick
from scipy.optimize import minimize

import jrto
from jrto import Status

METHODS = {
    "QNMA-I": lambda: jrto.QNMA("I"),
    "QNMA-D": lambda: jrto.QNMA("D"),
    "ConvexMA": jrto.ConvexMA,
    "MA-D": lambda: jrto.MA("D", gain=0.5, convexify=True),
    "ISO-I": lambda: jrto.ISO("I"),
    "MFCA-I": lambda: jrto.MFCA("I"),
    "KMFCA-D": lambda: jrto.KMFCA("D"),
    "KMFCaA-I": lambda: jrto.KMFCaA("I"),
}
PLAIN = {"inputs": np.ones(2), "cost": 1.0, "limit": 1.0, "centre": np.array([1.2, 0.9]), "radius": 1.0}
PLAIN |= {"plant_edge": -np.inf, "model_edge": -np.inf, "start": np.array([0.9, 0.1])}


def plant_outputs(u, centre, xp=jnp):
    return xp.array([xp.sum((u - centre) ** 2) + 0.1 * u[0] ** 4, u @ u + 0.1 * xp.sin(u[1])])


@functools.cache
def runner(name):
    """One compiled run, whose case sets the units, the plant and where each function is undefined."""

    def run(case):
        def model(x):
            u = x / case["inputs"]
            y = jnp.array([1.3 * jnp.sum((u - 0.5) ** 2), 1.1 * u @ u])
            return jnp.where(u[0] < case["model_edge"], jnp.nan, y)

        def plant(x):
            u = x / case["inputs"]
            return jnp.where(u[0] < case["plant_edge"], jnp.nan, plant_outputs(u, case["centre"]))

        problem = jrto.Problem(
            model,
            lambda x, y: case["cost"] * y[0],
            constraints=lambda x, y: case["limit"] * (y[1:] - case["radius"]),
            lower=0.1 * case["inputs"],
            upper=0.9 * case["inputs"],
        )
        return jrto.run(problem, plant, METHODS[name](), u0=case["start"] * case["inputs"], steps=60)

    compiled = quick(run)
    return lambda **changes: jax.device_get(compiled(PLAIN | changes))


every_method = pytest.mark.parametrize("name", METHODS)


@every_method
def test_reaches_scipys_optimum_of_the_plant_within_the_bounds(name):
    rng = np.random.default_rng(0)
    for centre in rng.uniform(-0.3, 1.6, (30, 2)):
        result = runner(name)(centre=centre, start=rng.uniform(0.1, 0.9, 2))
        expected = minimize(
            lambda u, c=centre: plant_outputs(u, c, np)[0],
            [0.5, 0.5],
            jac="3-point",
            bounds=[(0.1, 0.9)] * 2,
            constraints={"type": "ineq", "fun": lambda u, c=centre: 1 - plant_outputs(u, c, np)[1]},
            tol=1e-14,
        )
        assert result.status == Status.CONVERGED
        close(result.u[-1], expected.x, 1e-6)
        assert result.u.min() >= 0.1 and result.u.max() <= 0.9
        assert (result.u[result.iterations :] == result.u[-1]).all()


@every_method
@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_units_do_not_matter(name, factor):
    plain = runner(name)()
    for change in [{"inputs": np.array(pair)} for pair in ([factor, factor], [factor, 1 / factor])] + [
        {"cost": factor},
        {"limit": factor},
        {"cost": factor, "limit": 1 / factor},
    ]:
        scaled = runner(name)(**change)
        assert scaled.status == Status.CONVERGED
        close(scaled.u[-1] / change.get("inputs", 1), plain.u[-1], 1e-7)
        assert abs(scaled.iterations - plain.iterations) <= 2


@every_method
def test_an_infeasible_problem_ends_at_least_violation(name):
    result = runner(name)(radius=-1.0)
    assert result.status == Status.INFEASIBLE and result.infeasible.any()
    assert "Limits not met: g1 = " in repr(result)
    close(result.u[-1], [0.1, 0.1], 1e-6)


# ConvexMA reads the model only once, at the start.
@pytest.mark.parametrize(
    ("name", "edge"),
    [(name, "plant_edge") for name in METHODS] + [(name, "model_edge") for name in METHODS if name != "ConvexMA"],
)
def test_nan_keeps_the_last_good_input(name, edge):
    result = runner(name)(**{edge: 0.85})
    assert result.status == Status.NONFINITE
    assert np.isfinite(result.cost).all() and result.u[:, 0].min() >= 0.85
    from_the_start = runner(name)(**{edge: 1.0})
    assert from_the_start.status == Status.NONFINITE and (from_the_start.u == PLAIN["start"]).all()


@every_method
def test_equalities_a_fixed_input_and_an_unbounded_one(name):
    problem = jrto.Problem(
        lambda x: jnp.array([1.2 * x[:2] @ x[:2], x[0] + x[1]]),
        lambda x, y: y[0],
        equalities=lambda x, y: y[1:] - x[3],
        lower=[-np.inf, 0, 2],
        upper=[np.inf, 5, 2],
        disturbances=[3],
    )
    plant = lambda x: jnp.array([(x[0] - x[2]) ** 2 + x[1] ** 2, x[0] + 1.25 * x[1]])
    result = jrto.run(problem, plant, METHODS[name](), u0=[0, 1, 2], steps=60)
    assert result.status == Status.CONVERGED
    close(result.u[-1], [2 + 1 / 2.5625, 1.25 / 2.5625, 2], 1e-6)
    assert result.experiments == 3 * (result.iterations + 1)


def test_users_can_own_the_loop():
    problem = jrto.Problem(lambda x: x**2 / 4, lambda x, y: y[0], lower=[-5], upper=[5])
    method = jrto.KMFCaA("I")
    state, applied = method.init(problem, [0]), []
    for _ in range(3):
        u = float(state.u[0])
        applied.append(u)
        state, info = method.step(problem, state, [(u - 1) ** 2], [[2 * (u - 1)]])
    close(applied, [0, 0.4, 1])
    assert info.status == Status.CONVERGED


@pytest.mark.parametrize("method", [jrto.MA("D"), jrto.KMFCaA("I"), jrto.QNMA("I")])
def test_a_stiff_model_cannot_fake_convergence(method):
    @quick
    def run(stiffness, start):
        problem = jrto.Problem(lambda x: jnp.exp(stiffness * (x - 1)), lambda x, y: y[0] - x[0], lower=0, upper=5)
        return jrto.run(problem, lambda x: jnp.exp(x - 1), method, u0=start)

    for stiffness in (2.0, 4.0, 6.0, 8.0, 14.0):
        result = run(stiffness, 4.0)
        assert result.status != Status.CONVERGED or abs(result.u[-1, 0] - 1) < 1e-5
    for start in (1.0, 1 + 2e-16, 1 + 1e-13, 1 + 1e-10):
        assert run(1.2, start).status == Status.CONVERGED


def test_huge_numbers_in_place_of_no_bound():
    @quick
    def run(upper, start):
        cost, limit = lambda x, y: y.sum(), lambda x, y: x @ x - 1
        problem = jrto.Problem(lambda x: (x - 2) ** 2, cost, constraints=limit, lower=[0, 0], upper=upper * jnp.ones(2))
        return jrto.run(problem, lambda x: (x - 1) ** 2, u0=start * jnp.ones(2))

    for upper, start in [(1e20, 3.0), (1e20, 0.0), (1e9, 3.0), (1e6, 0.0)]:
        result = run(upper, start)
        assert result.status == Status.CONVERGED
        close(result.u[-1], np.sqrt([0.5, 0.5]), 1e-5)
    result = run(1e12, 0.0)
    assert result.status != Status.CONVERGED or np.abs(result.u[-1] - np.sqrt(0.5)).max() < 1e-3
