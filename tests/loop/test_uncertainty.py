"""The verdict on measurements that have errors, and how well it says that the optimum is known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jrto
from jrto import Status

# The plant is a tilted bowl under a straight limit, so that its optima have closed forms.
HESSIAN = np.array([[3.0, 1.0], [1.0, 2.0]])
NORMAL = np.array([1.0, 1.0])
RANGES = np.array([3.0, 30.0])
KEYS = 100
# The bowl's centre, the limit's level, and the optimum: free, on the limit, and on a lower bound.
PLACES = [([0.4, 0.6], 3, [0.4, 0.6]), ([0.6, 0.8], 0.8, [0.4, 0.4]), ([-0.2, 0.6], 3, [0, 0.5])]


def outputs(x, centre, hessian):
    z = x / RANGES
    return jnp.stack([(z - centre) @ hessian @ (z - centre) / 2, NORMAL @ z])


def one_run(case):
    problem = jrto.Problem(
        lambda x: outputs(x, jnp.array([0.7, 0.3]), case["stiffness"] * np.eye(2)),
        lambda x, y: y[0],
        constraints=lambda x, y: y[1:] - case["level"],
        lower=[0, 0],
        upper=RANGES,
    )
    plant = lambda x: outputs(x, case["centre"], HESSIAN)
    method, probes = jrto.MA("I", case["gain"]), jrto.FiniteDifferences(case["step"])
    return jrto.run(problem, plant, method, u0=case["u0"], gradients=probes, noise=case["noise"], key=case["key"])


def runs(place=0, **changes):
    """A run for each key, and its distance from the optimum."""
    centre, level, optimum = PLACES[place]
    case = {
        "centre": centre,
        "level": level,
        "stiffness": 2.5,
        "gain": 0.5,
        "u0": [2.7, 3],
        "step": 0.02,
        "noise": 1e-4,
    }
    cases = {name: np.array([value] * KEYS, float) for name, value in (case | changes).items()}
    results = jax.device_get(jrto.sweep(one_run, cases | {"key": np.arange(KEYS)}, progress=False))
    return results, np.abs(results.u[:, -1] - optimum * RANGES)


@pytest.mark.parametrize("place", range(3))
def test_moderate_noise_converges_within_an_uncertainty_that_is_not_much_too_wide(place):
    results, errors = runs(place)
    assert (results.status == Status.CONVERGED).all() and np.median(results.iterations) <= 15
    assert (errors <= results.uncertainty).all()
    assert np.median(results.uncertainty / RANGES) < 15 * np.median((errors / RANGES).max(axis=1))


@pytest.mark.parametrize("noise", [3e-3, 1e-2, 1e-1])
def test_a_gradient_that_is_lost_in_the_noise_is_no_optimum(noise):
    results, errors = runs(noise=noise)
    converged = np.asarray(results.status == Status.CONVERGED)
    assert (results.uncertainty[converged] <= 0.2 * RANGES).all()
    assert (errors <= results.uncertainty).all(axis=1).mean() >= 0.99


def test_the_bias_of_long_probes_counts_without_any_noise():
    results, errors = runs(noise=0, step=0.1)
    bias = np.linalg.solve(HESSIAN, np.diag(HESSIAN) * 0.1 / 2) * RANGES
    np.testing.assert_allclose(errors[0], bias, rtol=0.02)
    assert (bias <= results.uncertainty).all() and (results.uncertainty <= 6 * bias).all()


def test_a_method_that_hardly_moves_locates_nothing():
    for changes in ({"gain": 1e-9}, {"gain": 1e-9, "noise": 0}, {"gain": 1e-9, "noise": 1e-1}):
        results, _ = runs(**changes)
        assert (results.status == Status.MAX_STEPS).all() and np.isinf(results.uncertainty).all()


def test_a_run_that_starts_at_the_optimum_stops_there():
    results, errors = runs(u0=[1.2, 18], noise=1e-6, step=2e-3)
    assert (results.status == Status.CONVERGED).all() and np.median(results.iterations) <= 6
    assert (errors <= results.uncertainty).all()


def test_the_printed_result_says_how_well_the_optimum_is_known():
    first = lambda results: jax.tree.map(lambda x: x[0], results)
    assert "Uncertainty: u1 ± 0." in str(first(runs()[0]))
    assert "do not locate the optimum" in str(first(runs(gain=1e-9)[0]))


def test_an_optimum_that_hides_between_a_tiny_bound_and_a_probe_is_not_placed_on_the_bound():
    def run(case):
        entropy = lambda x, best: x * (jnp.log(x / best) - 1)
        problem = jrto.Problem(lambda x: entropy(x, 2 * case["best"]), lambda x, y: y[0], lower=[1e-12], upper=[1])
        plant = lambda x: entropy(x, case["best"])
        return jrto.run(problem, plant, jrto.MA("I", 1.0), u0=case["u0"][None], gradients=jrto.FiniteDifferences())

    results = jrto.sweep(run, {"best": np.array([1e-10, 1e-8, 1e-8, 0.1]), "u0": np.array([0.5, 1e-12, 0.5, 0.5])})
    assert (results.status[:3] != Status.CONVERGED).all() and results.status[3] == Status.CONVERGED
    assert abs(results.u[3, -1, 0] - 0.1) <= results.uncertainty[3, 0] < 1e-5


def test_finite_differences_converge_to_an_optimum_at_zero():
    plant = lambda x: jnp.array([x[0] ** 2 + (x[1] - 1) ** 2])
    problem = jrto.Problem(lambda x: plant(x - 0.3), lambda x, y: y[0], lower=[-5, -5], upper=[5, 5])
    result = jrto.run(problem, plant, u0=[2.0, 2.0], gradients=jrto.FiniteDifferences())
    assert result.status == Status.CONVERGED
    assert np.all(np.abs(result.u[-1] - np.array([0, 1])) <= np.minimum(result.uncertainty, 1e-5))


def test_noisy_runs_in_a_bent_valley_on_a_vertex_and_without_a_feasible_input():
    """The central differences of the valley's quartic term shift its optimum by far more than the noise does."""

    def run(case):
        def plant(x):
            valley = (x[0] - 1) ** 2 + 10 * (x[1] - x[0] ** 2) ** 2
            kinds = jnp.array([[valley, x[1] - 50], [-2 * x[0] - x[1], x.sum() - 4], [x[0], (x - 2) @ (x - 2) + 0.1]])
            return kinds[case["kind"]]

        problem = jrto.Problem(plant, lambda x, y: y[0], constraints=lambda x, y: y[1:], lower=[-5, 0], upper=[5, 5])
        probes = jrto.FiniteDifferences(0.005, central=True)
        return jrto.run(problem, plant, u0=[4, 0], gradients=probes, noise=1e-4, key=case["key"])

    kinds = np.repeat([0, 1, 2], KEYS)
    results = jax.device_get(jrto.sweep(run, {"kind": kinds, "key": np.arange(kinds.size)}))
    optima = np.array([[1, 1], [4, 0], [np.nan, np.nan]])[kinds]
    is_within = np.all(np.abs(results.u[:, -1] - optima) <= results.uncertainty, axis=1)
    is_right = np.where(kinds == 2, results.status == Status.INFEASIBLE, is_within & (results.status == 0))
    assert np.all(is_right.reshape(3, KEYS).mean(axis=1) >= 0.95)
