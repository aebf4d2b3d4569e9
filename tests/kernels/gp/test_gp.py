import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import central_differences, close, quick
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

from jrto._autopilot._blocks import _compressor as compressor
from jrto._autopilot._blocks._combiner import combine
from jrto.kernels import SEARD, GaussianProcess

VARIANCE, LENGTHS = 1.7, np.array([0.6, 1.3])
KERNEL = SEARD(VARIANCE, LENGTHS)


def by_autodiff(a, along_a, b, along_b):
    kernel = lambda a, b: VARIANCE * jnp.exp(-jnp.sum(((a - b) / LENGTHS) ** 2) / 2)
    observe = lambda f, x, along: jnp.where(along.any(), jax.jvp(f, (x,), (along,))[1], f(x))
    return observe(lambda a: observe(lambda b: kernel(a, b), b, along_b), a, along_a)


def gram(*rows):
    return np.asarray(quick(jax.vmap(jax.vmap(by_autodiff, (None, None, 0, 0)), (0, 0, None, None)))(*rows))


def data(count, seed=0):
    rng = np.random.default_rng(seed)
    directions = rng.normal(size=(count, 2)) * (rng.random((count, 1)) < 0.4)
    return rng.uniform(-2, 2, (count, 2)), rng.normal(size=count), rng.uniform(0.01, 0.1, count), directions


@pytest.mark.parametrize("count", [1, 7, 45])
def test_agrees_with_numpy_on_values_and_derivatives(count):
    x, y, noise, directions = data(count)
    at, asked = np.tile([0.3, -0.2], (3, 1)), np.eye(3)[:, 1:]
    matrix, cross = gram(x, directions, x, directions) + np.diag(noise), gram(x, directions, at, asked)
    mean, covariance = (
        cross.T @ np.linalg.solve(matrix, y),
        gram(at, asked, at, asked) - cross.T @ np.linalg.solve(matrix, cross),
    )

    @quick
    def answers(x, y, at):
        gp = GaussianProcess(KERNEL).condition(x, y, noise, directions)
        return gp.predict(at), gp.predict_gradient(at), gp.predict_joint(at), gp.log_marginal_likelihood()

    value, gradient, joint, likelihood = answers(x, y, at[0])
    close(value, (mean[0], covariance[0, 0]), 1e-9)
    close(gradient[0], mean[1:], 1e-9)
    close(joint[1], covariance, 1e-9)
    close(likelihood, multivariate_normal(cov=matrix).logpdf(y), 1e-9)


def test_unused_rows_and_conditioning_twice_change_nothing():
    x, y, noise, directions = data(10)
    whole = GaussianProcess(KERNEL).condition(x, y, noise, directions)
    spare = GaussianProcess(KERNEL).condition(np.full((4, 2), np.nan), np.full(4, np.nan), np.inf)
    parts = spare.condition(x[:6], y[:6], noise[:6], directions[:6]).condition(x[6:], y[6:], noise[6:], directions[6:])
    close(parts.predict([0, 1]), whole.predict([0, 1]), 1e-12)
    close(parts.log_marginal_likelihood(), whole.log_marginal_likelihood(), 1e-10)
    close(spare.predict([0, 1]), (0, VARIANCE))


def test_repeated_and_noise_free_points():
    x = np.tile(np.linspace(0, 1, 30), 3)
    process = GaussianProcess(SEARD(1, 0.5)).condition(x, np.sin(3 * x), 0)
    close(process.predict([0.415]), (np.sin(1.245), 0), 1e-6)
    close(process.predict_gradient([0.415])[0], [3 * np.cos(1.245)], 1e-4)


def test_the_likelihood_has_the_right_gradient_and_fit_finds_its_peak():
    x = data(40)[0]
    y = np.linalg.cholesky(gram(x, 0 * x, x, 0 * x) + 0.01 * np.eye(40)) @ np.random.default_rng(1).normal(size=40)

    def summary(logs):
        process = GaussianProcess(SEARD(jnp.exp(2 * logs[0]), jnp.exp(logs[1:]))).condition(x, y, 0.01)
        return jnp.array([logs @ logs / 18 - process.log_marginal_likelihood(), *process.predict([0, 0])])

    compiled = quick(summary)
    close(quick(jax.jacrev(summary))(np.zeros(3)), central_differences(compiled, np.zeros(3)), 1e-5)
    best = np.exp(minimize(lambda logs: float(compiled(logs)[0]), np.zeros(3), jac="3-point").x)
    found = GaussianProcess(SEARD(1, [1, 1])).condition(x, y, 0.01).fit().kernel
    close([found.variance**0.5, *found.lengthscales], best, 0, 0.02)


@pytest.mark.parametrize(("capacity", "spread"), [(40, 0.02), (40, 0.06), (6, 0.03)])
def test_compressed_predictions_stay_close_and_are_no_more_confident(capacity, spread):
    rng, kernels = np.random.default_rng(2), jax.tree.map(lambda leaf: leaf[None], KERNEL)
    x = (np.repeat(rng.uniform(-1, 1, (6, 2)), 25, axis=0) + rng.normal(0, spread, (150, 2)))[
        rng.permutation(150)
    ] * LENGTHS
    y = np.linalg.cholesky(gram(x, 0 * x, x, 0 * x) + 4e-4 * np.eye(150)) @ rng.normal(size=150)
    add = quick(lambda base, x, y: compressor.add(base, compressor.single(x, y[None], jnp.full(1, 4e-4)), kernels, 1.0))
    database = compressor.empty(capacity, 1, x[0])
    for row in zip(x, y, strict=True):
        database = add(database, *row)
    assert database.used <= capacity and (database.squeezed > 0) == (capacity == 6)
    close(database.clusters.weight.sum(), 150 / 4e-4, 1e-6)  # No experiment is dropped.

    compressed = jax.tree.map(lambda leaf: leaf[0], quick(combine)(database, kernels))
    points = np.concatenate([x[:40], rng.uniform(-1, 1, (40, 2)) * LENGTHS])
    mean, variance = quick(jax.vmap(compressed.predict))(points)
    full_mean, full_variance = quick(jax.vmap(GaussianProcess(KERNEL).condition(x, y, 4e-4).predict))(points)
    assert (np.abs(mean - full_mean) <= np.sqrt(full_variance)).all()
    assert (variance >= full_variance).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SEARD(1, [1, 0]), "lengthscales must be positive"),
        (lambda: GaussianProcess(KERNEL).condition(np.ones((3, 3)), np.ones(3), 1), r"expected \(3, 2\), got \(3, 3\)"),
        (lambda: GaussianProcess(KERNEL).condition(np.ones((1, 2)), [np.nan], 1), "y must be finite"),
        (lambda: GaussianProcess(KERNEL).predict([1, 2, 3]), "x has the wrong shape"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises(ValueError, match=message):
        call()
