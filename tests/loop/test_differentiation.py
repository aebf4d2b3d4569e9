from unittest.mock import Mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import central_differences, close, jacobian_and_differences, quick

import jrto
from jrto import Network, Status, Submodel
from jrto.kernels import solve_nlp, solve_qp
from jrto.kernels._derivatives import _guarded


def flowsheet(feedback, curvature, bend):
    first = Submodel(lambda z: z[0] + 0.5 * z[1] + feedback * jnp.sin(z[2]), ["u1", "u2", "loss"], ["flow"])
    second = Submodel(lambda z: curvature * (z[0] - 2) ** 2 + bend * z[1] ** 2, ["flow", "u2"], ["loss"])
    return Network(["u1", "u2"], [first, second])


def trajectory(make_method, steps=3, **options):
    """The inputs and costs, by model, plant, price, limit, bound, start and the method's setting."""

    def run(t):
        problem = jrto.Problem(
            flowsheet(0.1 + t[0], 1.2 + t[1], 0.6),
            lambda x, y: y[1] + (0.1 + t[2]) * x[0] ** 2,
            constraints=lambda x, y: y[:1] + 0.2 * x[1] ** 2 - 1.3 - t[3],
            lower=[0, 0],
            upper=[0.9 + t[4], 2],
        )
        plant = flowsheet(0.15, 1 + t[5], 0.4)
        result = jrto.run(problem, plant, make_method(t[7]), u0=[0.3 + t[6], 1.2], steps=steps, **options)
        return jnp.column_stack([result.u, result.cost])

    return run


METHODS = {
    "QNMA-B": lambda t: jrto.QNMA("B", radius=0.3 + t),
    "ISO-D": lambda t: jrto.ISO("D"),
    "MA-A": lambda t: jrto.MA("A", gain=0.6 + t, convexify=True),
    "MFCA-I": lambda t: jrto.MFCA("I", min_gain=0.1 + t),
    "KMFCA-B": lambda t: jrto.KMFCA("B", min_gain=0.1 + t),
    "KMFCaA-AB": lambda t: jrto.KMFCaA(("A", "B"), min_gain=0.1 + t),
}


@pytest.mark.parametrize("name", METHODS)
def test_both_modes_match_differences_through_a_cycle_and_active_limits(name):
    run = trajectory(METHODS[name])

    @quick
    def both(t, direction, weights):
        value, forward = jax.linearize(run, t)
        return value, forward(direction), jax.linear_transpose(forward, t)(weights)[0]

    zero, rng = np.zeros(8), np.random.default_rng(0)
    direction, weights = rng.normal(size=8), rng.normal(size=(4, 3))
    expected = central_differences(lambda t: both(t, direction, weights)[0], zero, 1e-5)
    _, forward, reverse = both(zero, direction, weights)
    assert np.abs(expected).max(axis=(0, 1))[2:7].min() > 1e-2  # The limit and the bound are active.
    close(forward, expected @ direction, 1e-5)
    close(reverse, np.tensordot(weights, expected, 2), 1e-5)


def bowl(t, u0, method=None, **options):
    """The model's Hessian is a multiple of the identity, and the constraint stands twice."""
    problem = jrto.Problem(
        lambda x: t[0] * jnp.sum(x**2, keepdims=True),
        lambda x, y: y[0],
        constraints=lambda x, y: (x.sum() - t[1]) * jnp.ones(2),
        lower=[-3, -3],
        upper=[3, 3],
    )
    plant = lambda x: (x[:1] - t[2]) ** 2 + 2 * (x[1:] - 1) ** 2
    return jrto.run(problem, plant, method or jrto.KMFCA("I"), u0=u0, **options)


def test_the_converged_input_has_the_kkt_sensitivity_and_forgets_the_model():
    @quick
    def sensitivity(t, u0, tol):
        return jax.jacrev(lambda t: bowl(t, u0, steps=100, tol=tol).u[-1])(t)

    optimum = np.array([1 / 3, 2 / 3])
    for start in (np.zeros(2), optimum):
        for tol in (1e-8, 0.0):
            close(sensitivity(np.array([1.5, 1, 1]), start, tol), [[0, 2 / 3, 1 / 3], [0, 1 / 3, -1 / 3]], 1e-7)


def test_the_convexification_is_differentiated_at_repeated_eigenvalues():
    def run(t):
        method = jrto.MFCA("D", curvature_floor=0.5)
        return bowl(t, [0.0, -1.0], method, steps=2).u

    found, expected = jacobian_and_differences(run, [-0.7, 1, 1])
    assert np.abs(expected[..., 0]).max() > 1e-3
    close(found, expected, 1e-5)


def scalar_run(curvature, centre, edge=jnp.inf, steps=6):
    problem = jrto.Problem(lambda x: curvature * x**2 + 0.1 * x**4, lambda x, y: y[0], lower=[-5], upper=[5])
    plant = lambda x: jnp.cosh(x - centre**2) + 0 * jnp.sqrt(edge - x * centre)
    return jrto.run(problem, plant, jrto.KMFCaA("I"), u0=[0.0], steps=steps)


def test_hessians_before_and_after_convergence():
    early_and_late = lambda t: scalar_run(t[0], t[1], 99.0, 20).u[jnp.array([2, 20]), 0]
    t = np.array([0.8, 0.9])
    hessian = quick(jax.hessian(early_and_late))(t)
    close(hessian[0], central_differences(quick(jax.jacfwd(early_and_late)), t)[0], 1e-5)
    close(hessian[1], [[0, 0], [0, 2]], 1e-7)


@pytest.mark.parametrize("batch", [lambda f, cases: jax.vmap(f)(cases), jrto.sweep])
def test_a_masked_failure_does_not_poison_the_gradient(batch):
    @quick
    @jax.grad
    def gradient(t, edges, counted):
        results = batch(lambda edge: scalar_run(t[0], t[1], edge), edges)
        return jnp.sum(jnp.where(counted & (results.status != Status.NONFINITE), results.cost.sum(axis=1), 0))

    t = np.array([0.8, 0.9])
    alone = gradient(t, np.full(4, 99.0), np.arange(4) == 0)
    assert np.abs(alone).min() > 1e-3
    close(gradient(t, np.array([99, np.nan, -1, 0.3]), np.ones(4, bool)), alone, 1e-12)


def test_long_functions_take_another_route_to_the_same_gradient(monkeypatch):
    monkeypatch.setattr(_guarded, "_LONG_PROGRAM", 0)
    monkeypatch.setattr(_guarded, "_linearise_by_jacobian", route := Mock(wraps=_guarded._linearise_by_jacobian))

    def total(t):
        results = jax.vmap(lambda edge: scalar_run(t[0], t[1], edge, steps=3))(np.array([99, np.nan]))
        return results.cost[0].sum()

    both, t = quick(jax.value_and_grad(total)), np.array([0.8, 0.9])
    close(both(t)[1], central_differences(lambda t: both(t)[0], t), 1e-5)
    assert route.called


def test_optimum_and_the_default_start():
    def both(t):
        problem = jrto.Problem(lambda x: (x - t**3) ** 2, lambda x, y: y[0] + t, lower=[-5], upper=[5])
        best = jrto.optimum(problem)
        return jnp.array([best.u[0], best.cost, jrto.run(problem, jnp.square, jrto.MA(), steps=1).u[1, 0]])

    close(quick(jax.jacrev(both))(1.0), [3, 1, 1.5])
    close(quick(jax.hessian(both))(1.0), [6, 0, 3])


def test_an_equality_binds_even_with_a_zero_multiplier():
    close(quick(jax.jacrev(lambda b: solve_qp(np.eye(2), [0, 0], A=[[1, 1]], b=b[None]).x))(0.0), [0.5, 0.5])
    pinned = lambda b: (
        solve_nlp(lambda x: x @ x, [0, 0], lower=[b, -1], upper=[b, 1], equalities=lambda x: x[1] - 2 * b).x
    )
    close(quick(jax.jacrev(pinned))(0.0), [1, 2])


def test_a_sweep_is_differentiated_by_its_cases():
    total = lambda a: jrto.sweep(lambda case: case["a"] ** 2 * case["b"], jrto.grid(a=a, b=[1, 2]), chunk=4).sum()
    close(jax.grad(total)(jnp.array([1.0, 2, 3])), [6, 12, 18])


def test_stored_residuals_do_not_grow_with_the_solvers_patience():
    def residuals(max_steps):
        solution = lambda t: solve_nlp(lambda x: jnp.cosh(x - t).sum(), [0, 0], max_steps=max_steps).x
        return sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(lambda t: jax.vjp(solution, t)[1], 1.0)))

    assert residuals(10) == residuals(10_000)
