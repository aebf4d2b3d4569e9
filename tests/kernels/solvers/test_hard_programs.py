"""Programs on which a short step, or the sizes at the start, would give a wrong verdict."""

import jax
import jax.numpy as jnp
import numpy as np
from helpers import close

import jrto
from jrto import Status
from jrto.kernels import solve_nlp
from jrto.kernels._solvers._box import Box, typical_scale
from jrto.kernels._solvers._sqp import sqp


def optima(problem, starts):
    best = jrto.sweep(lambda u0: jrto.optimum(problem, u0=u0), np.asarray(starts, float))
    assert (best.status == Status.CONVERGED).all()
    assert np.max(jax.tree.leaves(best.residuals)) < 1e-6
    return best


def test_chemical_equilibrium_from_any_start():
    """Problem 112 of Hock and Schittkowski, which is convex."""
    energies = -np.array([6.089, 17.164, 34.054, 5.914, 24.721, 14.986, 24.1, 10.708, 26.662, 22.179])
    atoms = np.array([[1, 2, 2, 0, 0, 1, 0, 0, 0, 1], [0, 0, 0, 1, 2, 1, 1, 0, 0, 0], [0, 0, 1, 0, 0, 0, 1, 1, 2, 1.0]])
    problem = jrto.Problem(
        lambda x: atoms @ x,
        lambda x, y: x @ (energies + jnp.log(x / x.sum())),
        equalities=lambda x, y: y - np.array([2, 1, 1]),
        lower=[1e-6] * 10,
        upper=[np.inf] * 10,
    )
    close(optima(problem, 10 ** np.random.default_rng(1).uniform(-6, 0.5, (100, 10))).cost, -47.76109, 1e-5)


def test_a_reciprocal_limit_on_a_wide_range_is_met_or_called_infeasible():
    def solve(case):
        start, upper = case
        return solve_nlp(jnp.sum, start[None], lower=[1e-3], upper=upper[None], constraints=lambda x: 4 / x - 0.04)

    found = jrto.sweep(solve, np.array([[1e-3, 4e5], [1, 4e5], [2e5, 4e5], [1e-3, 1e12], [1e-3, 50]]))
    assert found.status.tolist() == [Status.CONVERGED] * 4 + [Status.INFEASIBLE]
    close(found.x[:, 0], [100, 100, 100, 100, 50], 1e-6)
    close(found.residuals.feasibility[:4], 0)
    assert found.residuals.feasibility[4] > 0.1


def test_exponential_limits_from_steep_starts():
    """Problem 66 of Hock and Schittkowski."""
    problem = jrto.Problem(
        lambda x: jnp.exp(x[:2]) - x[1:],
        lambda x, y: 0.2 * x[2] - 0.8 * x[0],
        constraints=lambda x, y: y,
        lower=[0, 0, 0],
        upper=[100, 100, 10],
    )
    starts = [[50, 50, 5], [20, 20, 5], [25, 5, 5], *np.random.default_rng(0).uniform(0, [100, 100, 10], (30, 3))]
    close(optima(problem, starts).cost, 0.5181633, 1e-7)


def test_a_feasible_start_where_the_cost_is_flat():
    problem = jrto.Problem(
        lambda x: jnp.exp(-jnp.sum((x - 8) ** 2, keepdims=True) / 2),
        lambda x, y: -y[0],
        constraints=lambda x, y: x.sum(keepdims=True) - 14,
        lower=[0, 0],
        upper=[10, 10],
    )
    close(optima(problem, [[3, 3], [0, 0], [1, 9], [10, 0]]).u, 7)


def allocation(case):
    """The most of Σ aᵢ xᵢ^pᵢ for a budget, by a thorough solve and by a quick one."""
    cost = lambda x: -jnp.sum(case["gains"] * x ** case["powers"])
    budget = lambda x: x.sum() - case["budget"]
    start, lower, upper = case["start"], case["lower"], case["upper"]
    thorough = solve_nlp(cost, start, lower=lower, upper=upper, constraints=budget)
    program = jax.tree_util.Partial(lambda x: jnp.stack([cost(x), budget(x)]))
    quick = sqp(program, start, Box(lower, upper, typical_scale(lower, upper, start)), jnp.zeros(1))
    return (thorough.x, thorough.status), (quick.x, quick.status)


def test_powers_from_starts_on_tiny_bounds():
    rng, shape = np.random.default_rng(0), (500, 2)
    best, powers = 10 ** rng.uniform(-1, 4, shape), rng.uniform(0.1, 0.9, shape)
    # At the optimum, both marginal gains are the price of the budget.
    gains = 10 ** rng.uniform(-6, 6, (500, 1)) * best ** (1 - powers) / powers
    lower, upper = 10 ** rng.uniform(-12, -3, shape), best * 10 ** rng.uniform(0.1, 3, shape)
    start = np.where(rng.random(shape) < 0.5, lower, rng.uniform(lower, upper))
    cases = {
        "gains": gains,
        "powers": powers,
        "budget": best.sum(axis=1),
        "start": start,
        "lower": lower,
        "upper": upper,
    }
    first = [0.05, 0.4], [0.64, 0.36], 5000, [1e-6, 4999.999999], [1e-6] * 2, [5000] * 2
    for values, value in zip([*cases.values(), best], [*first, [3901.69154, 1098.30846]], strict=True):
        values[0] = value

    (x, status), (quick_x, quick_status) = jrto.sweep(allocation, cases)
    assert (status == Status.CONVERGED).all()
    close(x / best, 1, 1e-6)
    assert np.mean(quick_status == Status.CONVERGED) > 0.98
    close((quick_x / best)[quick_status == Status.CONVERGED], 1, 1e-6)


def test_a_feasible_start_is_never_called_infeasible():
    """The limit is flat at the start and far from it, so a long step leaves it behind for good."""
    solve = lambda start: solve_nlp(
        lambda x: -x[0], start, lower=[-100], upper=[100], constraints=lambda x: 0.5 - jnp.exp(-(x**2))
    )
    found = jrto.sweep(solve, np.linspace(-0.8, 0.8, 17)[:, None])
    assert (found.status == Status.CONVERGED).all()
    close(found.x, np.sqrt(np.log(2)))


def test_a_local_minimum_of_the_violation_is_not_the_end():
    """x³ − 3x + 3 has its only root near −2.1, and a positive minimum at 1."""
    solve = lambda start: solve_nlp(jnp.sum, start, lower=[-3], upper=[3], equalities=lambda x: x**3 - 3 * x + 3)
    found = jrto.sweep(solve, np.array([[-0.5], [-0.2]]))
    assert (found.status == Status.CONVERGED).all()
    close(found.x, np.roots([1, 0, -3, 3]).real.min())


def test_a_plateau_of_the_violation_is_not_the_end():
    """Near zero, xyz has neither slope nor curvature. The last box is too small for a volume of 1."""

    def solve(bounds):
        lower, upper = jnp.full(3, bounds[0]), jnp.full(3, bounds[1])
        return solve_nlp(jnp.sum, lower, lower=lower, upper=upper, constraints=lambda x: 1 - x.prod())

    bounds = np.array([[lower, upper] for upper in (5, 1.1, np.inf, 0.9) for lower in (0, 1e-9, 1e-6, 1e-4)])
    found = jrto.sweep(solve, bounds)
    assert found.status.tolist() == [Status.CONVERGED] * 12 + [Status.INFEASIBLE] * 4
    close(found.x[:12], 1)
    close(found.x[12:], 0.9)
