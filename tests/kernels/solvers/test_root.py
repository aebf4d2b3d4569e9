import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, quick
from scipy.optimize import fsolve

import jrto
from jrto import Status
from jrto.kernels import find_root


@pytest.mark.parametrize("n", [1, 2, 4, 15])
def test_agrees_with_scipy_whatever_the_equations_units(n):
    rng = np.random.default_rng(n)
    coupling, targets = rng.normal(size=(n, n)) / n, 3 * rng.normal(size=(10, n))
    units = 10.0 ** rng.integers(-6, 7, n)
    residual = lambda x, target, xp: x + x**3 + xp.tanh(coupling @ x) / 2 - target
    found = quick(jax.vmap(lambda t: find_root(lambda x: units * residual(x, t, jnp), jnp.zeros(n))))(targets)
    assert (found.status == Status.CONVERGED).all()
    close(found.x, [fsolve(residual, np.cbrt(t), args=(t, np), xtol=1e-10) for t in targets])


def test_damping_rescues_a_start_from_which_newton_diverges():
    close(find_root(lambda x: jnp.arctan(x - 1), 20.0).x, 1)
    close(find_root(jnp.log, 50.0).x, 1)


def test_a_root_at_zero():
    found = find_root(lambda x: jnp.sin(x) + x**2, [0.3, 0.0])
    assert found.status == Status.CONVERGED
    close(found.x, 0)


@pytest.mark.parametrize("residual", [lambda x: x**2 + 1, lambda x: jnp.sqrt(-x), lambda x: 0 * x + 1, jnp.exp])
def test_no_root_gives_a_status_and_nan(residual):
    found = find_root(residual, 0.7)
    assert found.status != Status.CONVERGED
    assert np.isnan(found.x) and np.isfinite(found.last_iterate)


def test_derivatives_match_the_closed_form():
    root = lambda a: find_root(lambda x: x**2 - a, 1.0).x
    close(jax.grad(root)(4.0), 1 / 4)
    close(jax.jacfwd(jax.grad(root))(4.0), -1 / 32)
    close(jax.grad(jax.jacfwd(jax.jacfwd(root)))(4.0), 3 / 256)


def test_wrong_number_of_equations():
    with pytest.raises(ValueError, match="expected 2, got 1"):
        find_root(jnp.sum, [1, 2])


def test_continuation_reaches_what_one_jump_cannot():
    residual = lambda x, p: jnp.sqrt(x - p[0]) - 1  # Undefined at the guess, unless p is near zero.
    assert find_root(lambda x: residual(x, [3.0]), 1.0).status == Status.NONFINITE
    root = lambda p: find_root(residual, 1.0, continuation=([0], [p])).x
    close(quick(jax.value_and_grad(root))(3.0), (4, 1))
    assert jnp.isnan(find_root(lambda x, p: x**2 - p, 1.0, continuation=([1], [-1])).x)


def test_a_short_step_beside_a_pole_is_no_root():
    def root(case):
        residual = lambda x: ((x - case["pole"]) ** case["power"] - 1) / case["power"]
        return find_root(residual, case["pole"] + case["distance"]).x - case["pole"]

    cases = jrto.grid(pole=[0.0, 5.0], power=[-2, -1, -0.01, 0.01, 0.5], distance=[1e-11, 1e-9, 1e-7, 2 - 1e-9])
    roots = np.asarray(jrto.sweep(root, cases))
    assert np.isfinite(roots).mean() > 0.9
    close(np.abs(roots[np.isfinite(roots)]), 1)


def test_a_root_far_below_the_guess_is_found_in_the_right_decade():
    exponents = np.array([-10.0, -35, -40])
    roots = jrto.sweep(lambda exponent: find_root(lambda x: jnp.log(x) - exponent, 1.0, max_steps=500).x, exponents)
    close(np.log(roots), exponents, 1e-2)
