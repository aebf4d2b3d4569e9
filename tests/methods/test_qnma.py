import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close
from scipy.optimize import minimize

import jrto
from bench import valleys
from jrto import Status, problems

OPTIMA = {
    "example-2.1": [1],
    "example-2.2": [1, 1],
    "example-2.2-3d": [1, 1, 1],
    "example-2.3": [1],
    "example-2.4": [-1],
    "example-2.5": [1, 1, 1],
    "example-3.1": [0.723281],
    "example-3.2": [0.5, 0.5],
    "example-3.3": [0.5, 0.5],
    "example-3.4": [0.684853, 0.707589],
    "limit-cycle": [0.684853, 0.707589],
    "williams-otto-reactor": [3.858376, 9.303061, 91.121224],
    "williams-otto-reactor-mode-2": [4.5, 10.444453, 99.644524],
    "williams-otto-reactor-network": [3.858376, 9.303061, 91.121224],
    "williams-otto-plant": [16.58928],
    "williams-otto-constrained": [4.38936, 80.49482],
}


@pytest.mark.parametrize("name", OPTIMA)
def test_converges_on_every_shipped_problem_within_ten_iterations(name):
    benchmark = problems.load(name)
    method = jrto.QNMA("B") if name.endswith("network") else None
    result = jax.device_get(jrto.run(benchmark.problem, benchmark.plant, method, u0=benchmark.u0))
    assert result.status == Status.CONVERGED
    close(result.u[-1], OPTIMA[name], 1e-5)
    close((result.u[10:] - result.u[-1]) / np.asarray(benchmark.problem.upper - benchmark.problem.lower), 0, 1e-4)
    if name == "williams-otto-constrained":
        close(result.cost[-1], -75.81995, 1e-5)


@pytest.mark.parametrize("n_inputs", [1, 4])
def test_scipy_cannot_improve_on_random_problems(n_inputs):
    for seed in range(25):
        benchmark = problems.random_benchmark(problems.random_case(seed, n_inputs))
        result = jrto.run(benchmark.problem, benchmark.plant, u0=benchmark.u0)
        assert result.status == Status.CONVERGED and (result.constraints[0] < 0).all()
        plant, end = benchmark.plant, np.asarray(result.u[-1])
        limits = {"type": "ineq", "fun": lambda u, plant=plant: -np.asarray(plant(u)[1:])}
        nearby = list(zip((end - 0.01).clip(0), (end + 0.01).clip(max=1), strict=True))
        best = minimize(lambda u, plant=plant: float(plant(u)[0]), end, bounds=nearby, constraints=limits, tol=1e-12)
        close(best.x, end, 1e-4)


@pytest.mark.parametrize("method", [jrto.QNMA("I"), jrto.MFCA("D"), jrto.ConvexMA(), jrto.ConstraintAdaptation()])
def test_a_back_off_keeps_its_distance(method):
    problem = jrto.Problem(
        lambda x: x, lambda x, y: (x[0] - 3) ** 2, constraints=lambda x, y: y - 2, backoff=0.2, lower=0, upper=3
    )
    result = jrto.run(problem, lambda x: 1.2 * x, method, u0=1, steps=60)
    close([result.u[-1, 0], result.constraints[-1, 0]], [1.5, -0.2], 1e-6)


def test_two_opposite_inequalities_act_as_an_equality():
    def final(case):
        model = lambda x: jax.numpy.array([x[0] + 2 * x[1], x @ x])
        plant = lambda x: jax.numpy.array([x[0] + x[1], x[0] ** 2 + 4 * x[1] ** 2])
        band = lambda x, y: jax.numpy.array([y[1] - 1 - case["width"], case["factor"] * (1 - y[1])])
        problem = jrto.Problem(model, lambda x, y: -y[0], constraints=band, lower=[0, 0], upper=[2, 2])
        result = jrto.run(problem, plant, u0=case["u0"], steps=15)
        return result.u[-1], result.status

    cases = jrto.grid(width=[0, 1e-7], factor=[1, 1e3], u0=[[0.1, 0.1], [1.9, 1.5], [0.2, 1.0]])
    u, status = jrto.sweep(final, cases)
    assert (status == Status.CONVERGED).all()
    close(u - np.array([[2, 0.5]]) / 5**0.5, 0, 1e-6)


def test_an_equality_beyond_the_trust_region_is_reached_at_the_optimum():
    target, model = np.array([2.0, 1.0, -2.0]), lambda x: jnp.sum(x**2, keepdims=True)
    cost = lambda x, y: jnp.sum((x - target) ** 2)
    problem = jrto.Problem(model, cost, equalities=lambda x, y: y - 1, lower=[-5] * 3, upper=[5] * 3)
    result = jrto.run(problem, model, jrto.QNMA(radius=0.01), u0=[3.0, 2.9, -3.2], steps=12)
    first = np.argmax(np.abs(result.equalities[:, 0]) < 1e-6)
    assert first > 3 and result.status == Status.CONVERGED
    close(result.u[first], target / 3, 1e-6)


def test_under_noise_it_keeps_two_deviations_from_a_limit_unless_there_is_no_room():
    def inputs(case):
        band = lambda x, y: jnp.array([y[0] - 1, 1 - case["width"] - y[0]])
        problem = jrto.Problem(lambda x: x, lambda x, y: -x[0], constraints=band, lower=case["lower"], upper=2)
        result = jrto.run(problem, lambda x: 2 * x, u0=1.0, noise=0.01, key=case["key"], steps=12)
        return result.y[-1, 0], result.status

    def ends(width, lower):
        y, status = jrto.sweep(inputs, jrto.grid(width=[width], lower=[lower], key=np.arange(200)))
        assert np.isin(status, [Status.CONVERGED, Status.MAX_STEPS]).all()
        return np.ravel(y)

    with_room = ends(width=1.0, lower=0.0)
    assert abs(with_room.mean() - 0.98) < 0.004 and (with_room > 1).mean() < 0.06
    assert abs(ends(width=0.01, lower=0.0).mean() - 1) < 0.004
    # A bound at y = 0.96 leaves the margin no room when a reading is high, which is no infeasibility.
    assert (ends(width=1.0, lower=0.48) < 1.02).all()


@pytest.mark.parametrize("family, is_limited", [("absolute values", False), ("log-sum-exp", True)])
def test_finds_the_floor_of_a_narrow_valley_that_the_model_lacks(family, is_limited):
    cases = valleys.draw(np.random.default_rng(1), 300, n_inputs=3)
    solved, false, _ = valleys.tally(valleys.FAMILIES[family], is_limited, cases)
    assert solved >= 0.99 and false == 0


def test_a_move_that_made_the_plant_worse_is_undone_and_never_ends_the_run():
    def result(case):
        plant = lambda x: jnp.array([(x[0] - 3) ** 2 + (x[1] - 2) ** 2 + 10 * jnp.hypot(x[0] - x[1], 0.5)])
        model = lambda x: jnp.array([(x[0] - 2) ** 2 + (x[1] - 1) ** 2])
        problem = jrto.Problem(model, lambda x, y: y[0], lower=[0, 0], upper=[5, 5])
        return jrto.run(problem, plant, u0=case["u0"], tol=case["tol"], steps=40)

    starts = np.vstack([[0.68, 3.61], np.random.default_rng(0).uniform(0, 5, (99, 2))])
    tight, loose = (jax.device_get(jrto.sweep(result, {"u0": starts, "tol": np.full(100, tol)})) for tol in (1e-8, 0.1))
    assert (tight.status == Status.CONVERGED).all()
    close(tight.cost[:, -1], 5.476139, 1e-6)
    for runs in (tight, loose):
        close(runs.cost[:, -1], runs.cost.min(axis=1), 1e-9)

    # After a worse input, the next one is at most half as far from the best so far.
    best = np.minimum.accumulate(tight.cost, axis=1)
    refused = np.argwhere(tight.cost[:, :-1] > best[:, :-1] + 1e-6)
    assert len(refused) > 50
    for case, row in refused:
        u = tight.u[case]
        distances = np.abs(u[row : row + 2] - u[tight.cost[case, :row].argmin()]).max(axis=1)
        assert distances[1] <= distances[0] / 2 + 1e-12


def test_the_gradient_is_followed_to_zero_though_the_plant_worsens_or_the_jacobian_is_biased():
    problem = jrto.Problem(lambda x: (x - 1) ** 2, lambda x, y: y[0], lower=0, upper=5)

    def last_input(change):
        def step(state, k):
            has_changed = k >= change["at"]
            error = state.u - jnp.where(has_changed, 3.0, 2.0)
            y = 2 * error**2 + has_changed * change["by"] + k * change["drift"]
            return jrto.QNMA().step(problem, state, y, 4 * error[None] + change["bias"])[0], None

        return jax.lax.scan(step, jrto.QNMA().init(problem, 4.5), jnp.arange(40))[0].u + change["bias"] / 4

    changes = jrto.grid(at=[1, 2, 3, 15], by=[0.0, 0.1, 3.0, 100.0], drift=[0.0, 0.01], bias=[0.0, 0.3])
    close(jrto.sweep(last_input, changes), 3, 1e-6)


def test_a_steep_region_is_left_and_forgotten():
    def end(u0):
        limit = lambda x, y: y - 0.04
        problem = jrto.Problem(lambda x: 4 / x, lambda x, y: x[0], constraints=limit, lower=[1e-3], upper=[4e5])
        result = jrto.run(problem, lambda x: 5 / x, u0=u0, steps=40)
        return result.u[-1], result.status

    u, status = jrto.sweep(end, np.append(np.geomspace(1e-3, 4e5, 30), 1e5)[:, None])
    assert (status == Status.CONVERGED).all()
    close(u / 125, 1, 1e-4)


def test_a_model_of_tables_reaches_the_smooth_optimum():
    knots, well = np.linspace(0, 10, 11), lambda x, a, b: a * x / (b + x)

    def end(case):
        plant = lambda x: (well(x[0], 10, 2) + well(x[1], 8, 3))[None]
        model = lambda x: (jnp.interp(x[0], knots, well(knots, 9, 2.5)) + jnp.interp(x[1], knots, well(knots, 9, 2)))[
            None
        ]
        budget = lambda x, y: x.sum(keepdims=True) - case["budget"]
        problem = jrto.Problem(model, lambda x, y: -y[0], constraints=budget, lower=[0, 0], upper=[10, 10])
        result = jrto.run(problem, plant, u0=case["u0"], steps=40)
        return result.u[-1], result.status

    # The marginal gains are equal where (3 + x₁)/(2 + x₀) = √1.2. Half of the optima are on a knot.
    rng = np.random.default_rng(0)
    first = np.concatenate([[12 / (1 + 1.2**0.5) - 2], rng.uniform(1, 8, 99), rng.integers(1, 9, 100)])
    best = np.stack([first, 1.2**0.5 * (2 + first) - 3], axis=1)
    starts = np.vstack([[8.57, 0.34], rng.uniform(0, 10, (199, 2))])
    u, status = jrto.sweep(end, {"budget": best.sum(axis=1), "u0": starts})
    assert (status == Status.CONVERGED).all()
    close(u, best, 1e-5)
