import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import central_differences, close, quick

from jrto.kernels._linalg._dense import inverse, is_positive_definite, whiten
from jrto.kernels._linalg._spectral import curvature_lift, eigh

SIZES = [1, 2, 3, 5, 12]


def symmetric(n, count=20):
    matrices = np.random.default_rng(n).normal(size=(count, n, n))
    return matrices + matrices.transpose(0, 2, 1)


@pytest.mark.parametrize("n", SIZES)
def test_inverse_matches_numpy_whatever_the_rows_units(n):
    rng = np.random.default_rng(n)
    matrices, units = rng.normal(size=(20, n, n)), 10.0 ** rng.integers(-8, 8, (20, n, 1))
    found = quick(jax.vmap(inverse))(matrices * units)
    close(found * units.transpose(0, 2, 1), np.linalg.inv(matrices), 1e-8)


@pytest.mark.parametrize("n", SIZES)
def test_whitening_inverts_the_cholesky_factor(n):
    matrices = symmetric(n) @ symmetric(n) + 0.1 * np.eye(n)
    factors, definite = quick(jax.vmap(lambda a: whiten(a, jnp.array(1e-12))))(matrices)
    assert definite.all()
    close(factors, np.linalg.inv(np.linalg.cholesky(matrices)))


@pytest.mark.parametrize("n", SIZES)
def test_eigenvalues_and_definiteness_match_numpy(n):
    matrices = symmetric(n) + np.linspace(0, 3 * n, 20)[:, None, None] * np.eye(n)
    (values, _), definite = quick(jax.vmap(lambda a: (eigh(a), is_positive_definite(a))))(matrices)
    close(np.sort(values), np.linalg.eigvalsh(matrices))
    assert (definite == (np.linalg.eigvalsh(matrices)[:, 0] > 0)).all()


@pytest.mark.parametrize("n", SIZES)
def test_lift_raises_only_the_low_eigenvalues(n):
    matrices = symmetric(n)
    lifts = quick(jax.vmap(lambda a: curvature_lift(a, jnp.array(0.3))))(matrices)
    close(np.linalg.eigvalsh(matrices + lifts), np.maximum(np.linalg.eigvalsh(matrices), 0.3))


def test_lift_has_a_derivative_at_repeated_eigenvalues():
    direction = symmetric(3)[0]
    lift = quick(lambda t: curvature_lift(jnp.diag(jnp.array([-1.0, -1.0, 2.0])) + t * direction, jnp.array(0.1)))
    close(quick(jax.jacrev(lift.__wrapped__))(0.0), central_differences(lift, 0.0), 1e-7)
