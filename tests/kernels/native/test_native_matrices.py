"""Native factorisations and sorting against XLA's, which come from LAPACK."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jrto

RNG = np.random.default_rng(0)


def assert_agree(function, *arguments, tolerance=1e-11):
    """On each row of the arguments by itself, and on all of them in lanes."""
    reference = jax.jit(function)
    expected = jax.tree.map(lambda *rows: np.stack(rows), *map(reference, *arguments))
    with jrto.use_backend("native"):
        alone = jax.tree.map(lambda *rows: np.stack(rows), *map(jrto.jit(function), *arguments))
        many = [np.resize(x, (2000, *x.shape[1:])) for x in arguments]
        swept = jrto.sweep(lambda case: function(*case), many)
    for want, one, lanes in zip(*map(jax.tree.leaves, (expected, alone, swept)), strict=True):
        np.testing.assert_allclose(one, want, rtol=tolerance, atol=tolerance)
        np.testing.assert_allclose(lanes[: len(want)], want, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("shape", [(1, 1), (3, 3), (7, 7), (2, 4, 3), (3, 5)])
def test_lu(shape):
    matrices = RNG.normal(size=(4, *shape))
    matrices[0, ..., 0] = 0
    permutation = lambda a: lax.linalg.lu_pivots_to_permutation(lax.linalg.lu(a)[1], shape[-2])
    assert_agree(lambda a: (lax.linalg.lu(a), permutation(a)), matrices)


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-11), ("float32", 1e-4)])
def test_solves_and_their_gradients(dtype, tolerance):
    def solves(a, b):
        loss = lambda a: jnp.linalg.solve(a, b).sum() + jnp.linalg.slogdet(a)[1]
        return jax.value_and_grad(loss)(a), jnp.linalg.inv(a), jnp.linalg.cholesky(a)

    matrices = RNG.normal(size=(4, 4, 4)) + 5 * np.eye(4)
    matrices[0] *= -1  # It has no Cholesky factor.
    assert_agree(solves, matrices.astype(dtype), RNG.normal(size=(4, 4)).astype(dtype), tolerance=tolerance)


def test_every_kind_of_triangular_system():
    def solutions(a, b):
        names = "left_side", "lower", "transpose_a", "unit_diagonal"
        kinds = [dict(zip(names, flags, strict=True)) for flags in itertools.product([False, True], repeat=4)]
        return [lax.linalg.triangular_solve(a, b if kind["left_side"] else b.T, **kind) for kind in kinds]

    assert_agree(solutions, RNG.normal(size=(2, 3, 3)) + 3 * np.eye(3), RNG.normal(size=(2, 3, 2)))


def test_sorting_with_ties_and_special_values():
    def sorts(x, k):
        return jnp.sort(x, axis=0), jnp.argsort(x, axis=1), lax.sort((k, x, k), num_keys=2), jnp.sort(x[:, :0])

    values = RNG.choice([np.nan, -np.nan, np.inf, -np.inf, 0.0, -0.0, 1, 2], (5, 3, 9))
    assert_agree(sorts, values, RNG.integers(0, 3, values.shape), tolerance=0)
