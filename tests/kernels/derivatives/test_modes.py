"""Functions that JAX differentiates in only one mode, only once, or not at all."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, quick
from jax import lax
from jax.experimental.ode import odeint

import jrto
from jrto.kernels import find_root, solve_nlp
from jrto.kernels._derivatives._closures import hoist
from jrto.kernels._derivatives._obstacles import has_obstacle


def on_host(function, x):
    return jax.pure_callback(function, jax.ShapeDtypeStruct(x.shape, x.dtype), x, vmap_method="sequential")


# Each of these is the exponential function.


def by_series(x):
    def add_term(state):
        total, term, n = state
        return total + term, term * x / n, n + 1

    return lax.while_loop(lambda state: jnp.abs(state[1]).max() > 1e-18, add_term, (0 * x, 1 + 0 * x, 1))[0]


def by_squaring(x):
    n = 20 + (x.sum() > 0)
    small = x / 2.0**n
    return 1 + lax.fori_loop(0, n, lambda _, excess: excess * (2 + excess), small + small**2 / 2)


def by_ode(x):
    return odeint(lambda y, t, x: x * y, jnp.ones_like(x), jnp.array([0.0, 1.0]), x, rtol=1e-11, atol=1e-11)[1]


@jax.custom_vjp
def by_reverse_rule(x):
    return jnp.exp(lax.stop_gradient(x))


by_reverse_rule.defvjp(lambda x: (by_reverse_rule(x),) * 2, lambda y, cotangent: (y * cotangent,))


def by_both(x):
    return by_series(x / 2) * by_reverse_rule(x / 2)


@jax.custom_jvp
def only_once(x):
    return on_host(np.exp, x)


only_once.defjvps(lambda change, _, x: on_host(np.exp, x) * change)


@pytest.mark.parametrize("exp", [by_series, by_squaring, by_ode, by_reverse_rule, by_both, only_once])
def test_every_mode_gives_the_closed_form(exp):
    function = lambda x, rate: hoist(lambda x: exp(rate * x).prod(), x)(x)
    second_derivatives = quick(jax.jacrev(jax.jacfwd(function), argnums=(0, 1)))
    by_x, by_rate = second_derivatives(np.array([0.0, 0.8]), 0.5)
    close(by_x, np.full((2, 2), 0.25 * np.exp(0.4)), 1e-7)
    close(by_rate, np.full(2, 1.4 * np.exp(0.4)), 1e-7)


def test_differences_suit_a_tiny_variable_and_the_edge_of_a_domain():
    power = jax.custom_jvp(lambda x: x**2.5)
    power.defjvps(lambda change, _, x: on_host(lambda x: 2.5 * jnp.sqrt(x) ** 3, x) * change)
    curvature = quick(jax.grad(jax.grad(hoist(power, jnp.ones(())))))
    for x in (1e-9, 1e-3, 1e6):
        close(curvature(x), 3.75 * x**0.5, 0, relative=1e-5)
    close(curvature(0.0), 0, 0.05)


def batch_yield(x):
    """The yield of B in A → B → C, which peaks at x = 2 ln 2."""
    field = diffrax.ODETerm(lambda t, c, x: x[0] * jnp.array([-c[0], c[0] - 0.5 * c[1]]))
    steps = diffrax.PIDController(1e-7, 1e-9)
    start = jnp.array([1.0, 0.0])
    return diffrax.diffeqsolve(field, diffrax.Bosh3(), 0.0, 1.0, 0.01, start, x, stepsize_controller=steps).ys[0, 1:]


def test_diffrax_with_its_default_adjoint_is_model_and_plant():
    def case(rate):
        problem = jrto.Problem(batch_yield, lambda x, y: -y[0], lower=[0.1], upper=[5])
        result = jrto.run(problem, lambda x: batch_yield(rate * x), jrto.MA("I", gain=0.7), u0=[1.0])
        return result.u[-1, 0], result.status

    rates = np.array([0.9, 1.2, 1e7])  # The last needs too many steps, for which diffrax would raise.
    with jrto.use_backend("native"):
        optima, status = jrto.sweep(case, rates)
    close(optima[:2], 2 * np.log(2) / rates[:2], 1e-5)
    assert list(status) == [jrto.Status.CONVERGED, jrto.Status.CONVERGED, jrto.Status.NONFINITE]


def test_a_minimum_around_a_root_is_found():
    log = lambda x: find_root(lambda y: by_reverse_rule(y) - x, jnp.zeros(1)).x
    found = solve_nlp(lambda x: by_series(x) - 2 * log(1 + x), [0.5], lower=[0], upper=[2])
    close(np.exp(found.x) * (1 + found.x), 2)


def test_a_changed_rule_is_noticed_inside_a_root():
    def with_slope(slope):
        double = jax.custom_vjp(lambda x: 2 * x)
        double.defvjp(lambda x: (2 * x, None), lambda _, cotangent: (slope * cotangent,))
        inner = hoist(double, jnp.ones(1))
        return hoist(lambda x: inner(x) + 1, jnp.ones(1))

    assert with_slope(2.0).code != with_slope(3.0).code


def test_a_function_without_a_derivative_is_named():
    opaque = lambda x: on_host(np.exp, x)
    problem = lambda model, cost=lambda x, y: y[0]: jrto.Problem(model, cost, lower=[0], upper=[1])
    attempts = {
        "the model": lambda: jrto.optimum(problem(opaque)),
        "the cost": lambda: jrto.optimum(problem(jnp.exp, lambda x, y: opaque(y)[0])),
        "the plant": lambda: jrto.run(problem(jnp.exp), opaque, u0=[0.5]),
        "the constraints": lambda: solve_nlp(jnp.sum, [0.5], constraints=opaque),
        "the residual": lambda: find_root(opaque, [0.5]),
    }
    for name, attempt in attempts.items():
        with pytest.raises(TypeError, match=f"cannot differentiate {name}.*jrto.external.*callbacks"):
            attempt()


def test_ordinary_functions_are_left_as_they_are():
    def ordinary(x):
        root = find_root(lambda y: y**3 + y - x, jnp.zeros(2)).x
        summed = lax.fori_loop(0, 3, lambda _, total: total + jax.nn.softplus(root), x)
        return jnp.linalg.solve(jnp.diag(summed), jrto.external(np.exp, 2)(x))

    assert not has_obstacle(hoist(ordinary, jnp.ones(2)).code.jaxpr)
