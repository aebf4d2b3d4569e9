import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import central_differences, close, quick
from scipy.optimize import minimize

from jrto import Status
from jrto.kernels import solve_nlp
from jrto.kernels._solvers._box import Box
from jrto.kernels._solvers._sqp import sqp


def convex_program(data, xp):
    root, slope, centres, radii, plane, inside = data
    return (
        lambda x: xp.sum((root @ x) ** 2) / 2 + xp.sum(xp.exp(x / 2)) + slope @ x,
        lambda x: xp.sum((x[None, :] - centres) ** 2, axis=1) - radii,
        lambda x: plane @ (x - inside),
    )


@pytest.mark.parametrize(("n", "m", "p"), [(1, 2, 0), (2, 3, 0), (5, 4, 1), (20, 6, 3)])
def test_agrees_with_scipy(n, m, p):
    @quick
    def solve(data, lower, upper, start):
        cost, constraints, equalities = convex_program(data, jnp)
        return solve_nlp(cost, start, lower=lower, upper=upper, constraints=constraints, equalities=equalities)

    rng = np.random.default_rng(n)
    for _ in range(25):
        inside, centres = rng.uniform(-0.5, 0.5, n), rng.normal(size=(m, n))
        radii = np.sum((inside - centres) ** 2, axis=1) + rng.uniform(0.1, 1, m)
        data = rng.normal(size=(n, n)), 4 * rng.normal(size=n), centres, radii, rng.normal(size=(p, n)), inside
        lower, upper = rng.choice([-1, -np.inf], n), rng.choice([1, np.inf], n)
        found = solve(data, lower, upper, rng.uniform(-1, 1, n))
        cost, constraints, equalities = convex_program(data, np)
        rows = [{"type": "ineq", "fun": lambda x, g=constraints: -g(x)}, {"type": "eq", "fun": equalities}]
        bounds = list(zip(lower, upper, strict=True))
        expected = minimize(cost, inside, jac="3-point", bounds=bounds, constraints=rows, method="SLSQP", tol=1e-14)
        assert found.status == Status.CONVERGED
        close(found.x, expected.x, 2e-5)


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def test_unconstrained_valley():
    found = solve_nlp(rosenbrock, [-1.2, 1])
    assert found.status == Status.CONVERGED
    close(found.x, [1, 1])


def test_hock_schittkowski_71():
    found = solve_nlp(
        lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        [1, 5, 5, 1],
        lower=[1] * 4,
        upper=[5] * 4,
        constraints=lambda x: 25 - x.prod(),
        equalities=lambda x: x @ x - 40,
    )
    assert found.status == Status.CONVERGED
    close(found.x, [1, 4.7429996, 3.8211500, 1.3794083], 1e-6)


def test_duplicate_and_opposite_curved_constraints():
    found = solve_nlp(jnp.sum, [0.3, -2], constraints=lambda x: (x @ x - 2) * jnp.array([1, -1, 5]))
    assert found.status == Status.CONVERGED
    close(found.x, [-1, -1])


def test_leaves_a_stationary_maximum():
    found = solve_nlp(lambda x: x[0] ** 2 - x[1] ** 2, [0, 0], lower=[-1, -1], upper=[1, 1])
    assert found.status == Status.CONVERGED
    close(found.cost, -1)


def test_passes_an_inflection_but_keeps_a_flat_minimum():
    close(solve_nlp(lambda x: (x[0] - 0.5) ** 3, [0.9], lower=[-1], upper=[1]).x, [-1])
    flat = solve_nlp(lambda x: (x[0] - 0.5) ** 4, [0.9], lower=[-1], upper=[1])
    assert flat.status == Status.CONVERGED
    close(flat.x, [0.5], 1e-5)


def test_infeasible_program_ends_at_least_violation():
    found = solve_nlp(
        jnp.sum, [0, 0], lower=[-1, -1], upper=[1, 1], constraints=lambda x: (x[0] - 3) ** 2 + x[1] ** 2 - 1
    )
    assert found.status == Status.INFEASIBLE
    close(found.x, [1, 0], 1e-4)


def test_unbounded_and_undefined_programs_do_not_converge():
    assert solve_nlp(lambda x: x[0], [1.0]).status != Status.CONVERGED
    assert solve_nlp(lambda x: jnp.log(x[0]), [-1.0]).status == Status.NONFINITE


def test_derivatives_of_first_and_second_order():
    def solution(t):
        cost = lambda x: (x[0] - t[0]) ** 2 + jnp.cosh(x[1] - 2) + (x[2] - 3) ** 2
        upper = jnp.array([jnp.inf, 5, t[1]])
        return solve_nlp(cost, [0, 0, 0], upper=upper, constraints=lambda x: x @ x - t[2]).x

    t = jnp.array([1.5, 0.5, 2.0])
    forward = quick(jax.jacfwd(solution))
    expected = central_differences(quick(solution), t)
    close(forward(t), expected, 1e-6)
    close(quick(jax.jacrev(solution))(t), expected, 1e-6)
    close(quick(jax.hessian(solution))(t), central_differences(forward, t), 1e-6)


def test_wrong_multipliers_in_a_warm_start_do_not_change_the_minimum():
    target, box = np.array([2.0, 1.0, -2.0]), Box(*np.repeat([[-5.0], [5.0], [10.0]], 3, axis=1))
    program = jax.tree_util.Partial(lambda x: jnp.stack([jnp.sum((x - target) ** 2), jnp.sum(x**2) - 1]))
    solve = lambda start, multiplier: sqp(program, start, box, multiplier[None], n_equalities=1)
    starts = np.random.default_rng(0).uniform(0.2, 1, (40, 3)) * np.sign(target)
    found = quick(jax.vmap(solve))(starts, np.logspace(0, 15, 40))
    converged = found.status == Status.CONVERGED
    close(found.x[converged] - target[None] / 3, 0, 1e-7)
    assert converged[:27].all()  # Beyond 1e10 the solver may give up.
