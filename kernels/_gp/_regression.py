"""Gaussian-process regression on values and directional derivatives."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jrto.kernels._arguments import as_floats, as_vector, known
from jrto.kernels._compiling import compiled
from jrto.kernels._linalg._cholesky import gaussian_misfit, inverse_factor
from jrto.kernels._linalg._small import precision
from jrto.kernels._solvers._lbfgs import lbfgs
from jrto.kernels._trees import frozen

from ._kernel import SEARD


class Observations(NamedTuple):
    """Row i observes `weights[i] @ (value, gradient)` at `x[i]`. An infinite variance marks an unused row."""

    x: Array
    weights: Array
    y: Array
    variance: Array


def _gram(kernel: SEARD, a: Array, at_a: Array, b: Array, at_b: Array) -> Array:
    row = jax.vmap(kernel._covariance, (None, None, 0, 0))
    return jax.vmap(row, (0, 0, None, None))(a, at_a, b, at_b)


def _noisy_gram(kernel: SEARD, data: Observations) -> Array:
    used, gram = jnp.isfinite(data.variance), _gram(kernel, *data[:2], *data[:2])
    # The floor lets repeated and noise-free points through, and leaves all others exact.
    noise = jnp.maximum(
        jnp.where(used, data.variance, 0), precision(gram, 0.72) * jnp.diagonal(gram)
    )
    return gram + jnp.diag(jnp.where(used, noise, 1))


def _masked(data: Observations) -> Observations:
    used = jnp.isfinite(data.variance)
    x, weights = (jnp.where(used[:, None], rows, 0) for rows in data[:2])
    return Observations(x, weights, jnp.where(used, data.y, 0), data.variance)


class GaussianProcess(eqx.Module):
    """A zero-mean process with an `SEARD` kernel. It is immutable: `condition` and `fit` return new ones."""

    kernel: SEARD
    _data: Observations | None = None
    _factor: Array | None = None
    _whitened: Array | None = None

    def condition(self, x: Any, y: Any, variance: Any, directions: Any = None) -> "GaussianProcess":
        """The process given these observations too.

        Args:
            x: One point per row.
            y: What was observed at each.
            variance: The noise of each, or of all. Infinity marks an unused row, so that arrays of a fixed
                capacity can fill up without recompilation.
            directions: One row per observation: zero for a value, and otherwise the direction of a derivative.
        """
        lengths, dtype = self.kernel.lengthscales, self.kernel.variance.dtype
        y, x = as_vector(y, "y", dtype=dtype), as_floats(x, "x", dtype=dtype)
        n = lengths.size if lengths.size > 1 or x.ndim != 2 else x.shape[1]
        x = as_floats(x[:, None] if x.ndim == n == 1 else x, "x", (y.size, n))
        directions = (
            jnp.zeros_like(x)
            if directions is None
            else as_floats(directions, "directions", dtype=dtype)
        )
        directions = as_floats(
            directions[:, None] if directions.ndim == n == 1 else directions, "directions", x.shape
        )
        variance = as_floats(variance, "variance", dtype=dtype)
        if (numbers := known(variance)) is not None and not np.all(numbers >= 0):
            raise ValueError(f"variance must be zero or more, got {numbers}")
        variance = (
            jnp.broadcast_to(variance, y.shape)
            if variance.ndim == 0
            else as_vector(variance, "variance", y.size)
        )
        is_value = jnp.all(directions == 0, axis=1, keepdims=True).astype(dtype)
        data = _masked(
            Observations(x, jnp.concatenate([is_value, directions], axis=1), y, variance)
        )
        for name, rows in zip(("x", "directions", "y"), map(known, data), strict=False):
            if rows is not None and not np.isfinite(rows).all():
                raise ValueError(f"{name} must be finite in every row whose variance is")
        if self._data is not None:
            data = jax.tree.map(lambda old, new: jnp.concatenate([old, new]), self._data, data)
        return posterior(self.kernel, data)

    def predict(self, x: Any) -> tuple[Array, Array]:
        """The mean and the variance of the value at one point."""
        x = self._point(x)
        mean, covariance = self._predict(x[None], jnp.eye(1, x.size + 1, dtype=x.dtype))
        return mean[0], jnp.maximum(covariance[0, 0], 0)

    def predict_gradient(self, x: Any) -> tuple[Array, Array]:
        """The mean and the covariance of the gradient at one point."""
        mean, covariance = self.predict_joint(x)
        return mean[1:], covariance[1:, 1:]

    def predict_joint(self, x: Any) -> tuple[Array, Array]:
        """The mean and the covariance of the value followed by the gradient, at one point."""
        x = self._point(x)
        return self._predict(jnp.tile(x, (x.size + 1, 1)), jnp.eye(x.size + 1, dtype=x.dtype))

    def log_marginal_likelihood(self) -> Array:
        """The log density of all the observations under the prior."""
        if self._data is None:
            return jnp.zeros_like(self.kernel.variance)
        count = jnp.sum(jnp.isfinite(self._data.variance), dtype=self.kernel.variance.dtype)
        return (
            -gaussian_misfit(_noisy_gram(self.kernel, self._data), self._data.y)
            - count * np.log(2 * np.pi) / 2
        )

    def fit(
        self,
        *,
        prior: SEARD | None = None,
        spread: Any = 3.0,
        fit_variance: bool = True,
        steps: int = 50,
    ) -> "GaussianProcess":
        """The process with the most probable hyperparameters, found by L-BFGS from its own.

        Their logarithms have a normal prior around those of `prior`, by default the present kernel, with the
        standard deviation `spread`, and stay within three of those.
        """
        if self._data is None:
            raise ValueError("fit needs observations: call condition first")
        spread = as_floats(spread, "spread", (), self.kernel.variance.dtype)
        return posterior(
            fitted(self.kernel, self._data, prior or self.kernel, spread, fit_variance, steps),
            self._data,
        )

    def _point(self, x: Any) -> Array:
        size = self.kernel.lengthscales.size if self._data is None else self._data.x.shape[1]
        return as_vector(
            x, "x", None if self._data is None and size == 1 else size, self.kernel.variance.dtype
        )

    def _predict(self, x: Array, weights: Array) -> tuple[Array, Array]:
        """The joint posterior of the quantities that `weights` describes, as in `Observations`."""
        prior = _gram(self.kernel, x, weights, x, weights)
        if self._data is None or self._factor is None or self._whitened is None:
            return jnp.zeros(len(x), x.dtype), prior
        explained = self._factor @ _gram(self.kernel, *self._data[:2], x, weights)
        return self._whitened @ explained, prior - explained.T @ explained


@compiled
def posterior(kernel: SEARD, data: Observations) -> GaussianProcess:
    data = _masked(data)
    factor = inverse_factor(_noisy_gram(kernel, data))
    return GaussianProcess(kernel, data, factor, factor @ data.y)


@compiled
def fitted(
    start: SEARD, data: Observations, prior: SEARD, spread: Array, fit_variance: bool, steps: int
) -> SEARD:
    """The most probable kernel: see `GaussianProcess.fit`. It has no derivative."""
    start, data, prior, spread = frozen((start, _masked(data), prior, spread))
    n = data.x.shape[1]

    def logarithms(kernel: SEARD) -> Array:
        lengths = jnp.log(jnp.broadcast_to(kernel.lengthscales, (n,)))
        return jnp.append(lengths, jnp.log(kernel.variance) / 2) if fit_variance else lengths

    def kernel_at(deviations: Array) -> SEARD:
        values = jnp.exp(logarithms(prior) + spread * deviations)
        return SEARD(values[n] ** 2 if fit_variance else start.variance, values[:n])

    def misfit(deviations: Array) -> Array:
        total = (
            gaussian_misfit(_noisy_gram(kernel_at(deviations), data), data.y)
            + deviations @ deviations / 2
        )
        return total / (1 + jnp.sum(jnp.isfinite(data.variance), dtype=total.dtype)) / spread

    # A sine keeps the bounds. L-BFGS-B would, but it calls LAPACK, which can deadlock in a batch.
    bounded = lambda free: 3 * jnp.sin(free / 3)
    first = 3 * jnp.arcsin(
        jnp.clip((logarithms(start) - logarithms(prior)) / spread / 3, -0.99, 0.99)
    )
    solver = lbfgs(
        lambda free: misfit(bounded(free)),
        maxiter=steps,
        tol=1e-3,
        linesearch="backtracking",
        maxls=8,
    )
    found = solver.run(first)
    is_sound = jnp.isfinite(found.state.value) & jnp.isfinite(found.params).all()
    return kernel_at(bounded(jnp.where(is_sound, found.params, first)))
