"""Gaussian-process regression on values and directional derivatives.

A Gaussian process is a prior over functions, under which any values and derivatives are jointly
normal. Let K be the covariance of the observations y, noise included, P that of the quantities to
predict, and C that between the two. Given y, those quantities are normal again, with

    mean          Cᵀ K⁻¹ y     = (W C)ᵀ (W y)
    covariance    P − Cᵀ K⁻¹ C = P − (W C)ᵀ (W C)

as in chapter 2 of Rasmussen and Williams, Gaussian Processes for Machine Learning. W is the inverse
Cholesky factor of K. A process keeps W and W y, so that a prediction only takes products.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jrto.kernels._arguments import as_floats, as_vector, known
from jrto.kernels._compiling import compiled
from jrto.kernels._linalg._cholesky import gaussian_misfit, inverse_factor
from jrto.kernels._solvers._lbfgs import lbfgs
from jrto.kernels._tolerance import Tolerance
from jrto.kernels._trees import frozen
from jrto.kernels._types import Matrix, Numbers, Scalar, Vector

from ._kernel import SEARD, Quantity

# The least noise, as a share of an observation's prior variance. This floor lets repeated and
# noise-free points through, and leaves all others exact.
_LEAST_NOISE = Tolerance(0.72)

_MAX_DEVIATIONS = 3  # How many standard deviations of its prior a fitted logarithm may stray.
# The share of that range within which a fit starts. On the bound itself the gradient would be zero.
_MAX_START_SHARE = 0.99
_FIT_GRADIENT_TOL = 1e-3  # Predictions hardly depend on the last digits of the hyperparameters.
_MAX_BACKTRACKS = 8  # Each costs a factorisation of the covariance.


class Observations(NamedTuple):
    """Row i observes `weights[i] @ (value, gradient)` at `x[i]`."""

    x: Float[Array, "rows inputs"]
    weights: Float[Array, "rows 1+inputs"]
    y: Float[Array, " rows"]
    variance: Float[Array, " rows"]  # Of the noise. Infinity marks an unused row.


class Value(NamedTuple):
    """What a process predicts of the value at one point."""

    mean: Scalar
    variance: Scalar
    by_observation: Vector  # The mean's derivatives: the start of K⁻¹ C.


class GaussianProcess(eqx.Module):
    """A zero-mean Gaussian process with an `SEARD` kernel.

    It is immutable: `condition` and `fit` return new ones.
    """

    kernel: SEARD
    _data: Observations | None = None
    _factor: Matrix | None = None  # W.
    _whitened: Vector | None = None  # W y.

    def condition(
        self, x: Numbers, y: Numbers, variance: Numbers, directions: Numbers | None = None
    ) -> "GaussianProcess":
        """The process given these observations too.

        Args:
            x: One point per row.
            y: What was observed at each.
            variance: The noise of each, or of all. Infinity marks an unused row, so that arrays of
                a fixed capacity can fill up without recompilation.
            directions: One row per observation: zero for a value, and otherwise the direction of a
                derivative.
        """
        data = _checked_observations(self.kernel, x, y, variance, directions)
        if self._data is not None:
            data = jax.tree.map(_append_rows, self._data, data)
        return posterior(self.kernel, data)

    def predict(self, x: Numbers) -> tuple[Scalar, Scalar]:
        """The mean and the variance of the value at one point."""
        point = self._point(x)
        value_only = jnp.eye(1, point.size + 1, dtype=point.dtype)
        mean, covariance = self._predict(point[None], value_only)
        # Rounding can make a variance near zero negative.
        return mean[0], jnp.maximum(covariance[0, 0], 0)

    def predict_gradient(self, x: Numbers) -> tuple[Vector, Matrix]:
        """The mean and the covariance of the gradient at one point."""
        mean, covariance = self.predict_joint(x)
        return mean[1:], covariance[1:, 1:]

    def predict_joint(self, x: Numbers) -> tuple[Vector, Matrix]:
        """The mean and the covariance of the value followed by the gradient, at one point."""
        point = self._point(x)
        n_quantities = point.size + 1
        points = jnp.tile(point, (n_quantities, 1))
        weights = jnp.eye(n_quantities, dtype=point.dtype)
        return self._predict(points, weights)

    def log_marginal_likelihood(self) -> Scalar:
        """The log density of all the observations under the prior."""
        data = self._data
        if data is None:
            return jnp.zeros_like(self.kernel.variance)
        n_used = _count_used(data, self.kernel.variance.dtype)
        misfit = gaussian_misfit(_noisy_covariance(self.kernel, data), data.y)
        log_normaliser = n_used * np.log(2 * np.pi) / 2
        return -misfit - log_normaliser

    def fit(
        self,
        *,
        prior: SEARD | None = None,
        spread: Numbers = 3.0,
        fit_variance: bool = True,
        steps: int = 50,
    ) -> "GaussianProcess":
        """The process with the most probable hyperparameters, found by L-BFGS from its own.

        The hyperparameters are the kernel's length scales and the square root of its variance.
        Their logarithms have a normal prior, and stay within three standard deviations of its mean.

        Args:
            prior: The kernel whose hyperparameters give that mean; by default the present one.
            spread: The standard deviation of each logarithm.
            fit_variance: If false, the kernel keeps its variance.
            steps: The most steps that L-BFGS may take.
        """
        if self._data is None:
            raise ValueError("fit needs observations: call condition first")
        spread = as_floats(spread, "spread", (), self.kernel.variance.dtype)
        prior = prior or self.kernel
        kernel = fitted(self.kernel, self._data, prior, spread, fit_variance, steps)
        return posterior(kernel, self._data)

    def _point(self, x: Numbers) -> Vector:
        """`x` as a vector. Until there are data, a single length scale allows any size."""
        size: int | None = None
        if self._data is not None:
            size = self._data.x.shape[1]
        elif self.kernel.lengthscales.size != 1:
            size = self.kernel.lengthscales.size
        return as_vector(x, "x", size, self.kernel.variance.dtype)

    def _predict(self, x: Matrix, weights: Matrix) -> tuple[Vector, Matrix]:
        """The joint mean and covariance of some quantities, one to a row as in `Observations`."""
        wanted = Quantity(x=x, weights=weights)
        prior_covariance = _covariances(self.kernel, wanted, wanted)
        if self._data is None or self._factor is None or self._whitened is None:
            return jnp.zeros(len(x), x.dtype), prior_covariance
        cross_covariance = _covariances(self.kernel, _observed(self._data), wanted)
        whitened_cross = self._factor @ cross_covariance
        mean = self._whitened @ whitened_cross
        explained = whitened_cross.T @ whitened_cross
        return mean, prior_covariance - explained

    def _covariances_with(self, x: Vector, other: Vector) -> Vector:
        """Those of the value at `other`: with the value and the gradient at `x`, and with itself.

        The work on `x` is kept apart, so that a batch of others can share it.
        """
        assert self._data is not None and self._factor is not None
        entries = jnp.eye(x.size + 1, dtype=x.dtype)
        here = Quantity(x=jnp.tile(x, (x.size + 1, 1)), weights=entries)
        there = Quantity(x=other[None], weights=entries[:1])
        whitened_here = self._factor @ _covariances(self.kernel, _observed(self._data), here)
        whitened_there = self._factor @ _covariances(self.kernel, _observed(self._data), there)
        between = _covariances(self.kernel, here, there) - whitened_here.T @ whitened_there
        return jnp.append(between, self.kernel.variance - jnp.sum(whitened_there**2))

    def _value_at(self, x: Vector, n_rows: int) -> Value:
        """The prediction at one point, with its derivatives by the first `n_rows` observations."""
        assert self._factor is not None and self._whitened is not None
        whitened_cross = self._factor @ self._cross_covariance(x)
        return Value(
            mean=self._whitened @ whitened_cross,
            variance=jnp.maximum(self.kernel.variance - whitened_cross @ whitened_cross, 0),
            by_observation=whitened_cross @ self._factor[:, :n_rows],
        )

    def _cross_covariance(self, x: Vector) -> Vector:
        """C, for the value at `x`."""
        assert self._data is not None
        value = Quantity(x=x[None], weights=jnp.eye(1, x.size + 1, dtype=x.dtype))
        return _covariances(self.kernel, _observed(self._data), value)[:, 0]

    def _whiten(self, rows: Array) -> Array:
        """W times anything that has a row for each observation."""
        assert self._factor is not None
        return self._factor @ rows

    def _coefficients(self) -> Vector:
        """K⁻¹ y. Its product with C is the mean, which is cheap if no variance is needed."""
        assert self._factor is not None and self._whitened is not None
        return self._whitened @ self._factor

    def _left_out(self, n_rows: int) -> tuple[Vector, Vector]:
        """The residuals and their variances, if each of the first observations is left out in turn.

        See section 5.4.2 of Rasmussen and Williams.
        """
        assert self._factor is not None and self._whitened is not None
        columns = self._factor[:, :n_rows]
        variances = 1 / jnp.sum(columns**2, axis=0)
        return (self._whitened @ columns) * variances, variances


@compiled
def posterior(kernel: SEARD, data: Observations) -> GaussianProcess:
    """The process given these observations, which are not checked."""
    data = _zero_unused_rows(data)
    factor = inverse_factor(_noisy_covariance(kernel, data))
    return GaussianProcess(kernel=kernel, _data=data, _factor=factor, _whitened=factor @ data.y)


@compiled
def fitted(
    start: SEARD, data: Observations, prior: SEARD, spread: Scalar, fit_variance: bool, steps: int
) -> SEARD:
    """The most probable kernel: see `GaussianProcess.fit`. It has no derivative.

    The unknowns are the `deviations` of the logarithms from the prior's, in units of `spread`.
    """
    data = _zero_unused_rows(data)
    start, data, prior, spread = frozen((start, data, prior, spread))
    n_inputs = data.x.shape[1]

    def logarithms(kernel: SEARD) -> Vector:
        lengthscales = jnp.broadcast_to(kernel.lengthscales, (n_inputs,))
        log_lengthscales = jnp.log(lengthscales)
        if not fit_variance:
            return log_lengthscales
        log_std = jnp.log(kernel.variance) / 2
        return jnp.append(log_lengthscales, log_std)

    def kernel_at(deviations: Vector) -> SEARD:
        values = jnp.exp(logarithms(prior) + spread * deviations)
        variance = values[n_inputs] ** 2 if fit_variance else start.variance
        return SEARD(variance=variance, lengthscales=values[:n_inputs])

    def objective(unbounded: Vector) -> Scalar:
        deviations = _bounded(unbounded)
        covariance = _noisy_covariance(kernel_at(deviations), data)
        data_misfit = gaussian_misfit(covariance, data.y)
        prior_misfit = deviations @ deviations / 2
        misfit = data_misfit + prior_misfit
        # Scaled so that one tolerance suits any number of observations, and any spread.
        n_used = _count_used(data, misfit.dtype)
        return misfit / (1 + n_used) / spread

    start_deviations = (logarithms(start) - logarithms(prior)) / spread
    first = _unbounded(start_deviations)
    solver = lbfgs(
        objective,
        maxiter=steps,
        tol=_FIT_GRADIENT_TOL,
        linesearch="backtracking",
        maxls=_MAX_BACKTRACKS,
    )
    found = solver.run(first)
    has_finite_value = jnp.isfinite(found.state.value)
    has_finite_point = jnp.isfinite(found.params).all()
    best = jnp.where(has_finite_value & has_finite_point, found.params, first)
    return kernel_at(_bounded(best))


def _bounded(unbounded: Vector) -> Vector:
    """Deviations that a sine keeps within their bounds.

    L-BFGS-B would keep the bounds too, but it calls LAPACK, which can deadlock in a batch.
    """
    return _MAX_DEVIATIONS * jnp.sin(unbounded / _MAX_DEVIATIONS)


def _unbounded(deviations: Vector) -> Vector:
    """The inverse of `_bounded`, once the deviations are moved just inside their bounds."""
    share = jnp.clip(deviations / _MAX_DEVIATIONS, -_MAX_START_SHARE, _MAX_START_SHARE)
    return _MAX_DEVIATIONS * jnp.arcsin(share)


def _append_rows(old: Array, new: Array) -> Array:
    return jnp.concatenate([old, new])


def _observed(data: Observations) -> Quantity:
    return Quantity(x=data.x, weights=data.weights)


def _count_used(data: Observations, dtype: DTypeLike) -> Scalar:
    return jnp.sum(jnp.isfinite(data.variance), dtype=dtype)


def _covariances(kernel: SEARD, rows: Quantity, columns: Quantity) -> Matrix:
    """The prior covariance of each quantity in `rows` with each in `columns`."""
    one_row = jax.vmap(kernel._covariance, in_axes=(None, 0))
    return jax.vmap(one_row, in_axes=(0, None))(rows, columns)


def _noisy_covariance(kernel: SEARD, data: Observations) -> Matrix:
    """K. Unused rows, once zeroed, become rows of the identity, which change no result."""
    is_used = jnp.isfinite(data.variance)
    observed = _observed(data)
    covariance = _covariances(kernel, observed, observed)
    stated_noise = jnp.where(is_used, data.variance, 0)
    least_noise = _LEAST_NOISE.of(covariance) * jnp.diagonal(covariance)
    noise = jnp.maximum(stated_noise, least_noise)
    return covariance + jnp.diag(jnp.where(is_used, noise, 1))


def _zero_unused_rows(data: Observations) -> Observations:
    """An unused row may hold anything, even NaN. With zero weights it covaries with nothing."""
    is_used = jnp.isfinite(data.variance)
    return Observations(
        x=jnp.where(is_used[:, None], data.x, 0),
        weights=jnp.where(is_used[:, None], data.weights, 0),
        y=jnp.where(is_used, data.y, 0),
        variance=data.variance,
    )


def _checked_observations(
    kernel: SEARD, x: Numbers, y: Numbers, variance: Numbers, directions: Numbers | None
) -> Observations:
    """The arguments of `GaussianProcess.condition`, as observations."""
    dtype = kernel.variance.dtype
    y = as_vector(y, "y", dtype=dtype)
    x = as_floats(x, "x", dtype=dtype)
    n_inputs = kernel.lengthscales.size
    if n_inputs <= 1 and x.ndim == 2:  # A single length scale serves any number of inputs.
        n_inputs = x.shape[1]
    shape = (y.size, n_inputs)
    x = _checked_rows(x, "x", shape)
    if directions is None:
        directions = jnp.zeros_like(x)
    else:
        directions = as_floats(directions, "directions", dtype=dtype)
    directions = _checked_rows(directions, "directions", shape)
    variance = _checked_variances(variance, y.size, dtype)

    is_value = jnp.all(directions == 0, axis=1, keepdims=True)
    weights = jnp.concatenate([is_value.astype(dtype), directions], axis=1)
    data = _zero_unused_rows(Observations(x=x, weights=weights, y=y, variance=variance))
    _check_finite(data.x, "x")
    _check_finite(data.weights, "directions")
    _check_finite(data.y, "y")
    return data


def _checked_rows(array: Array, name: str, shape: tuple[int, int]) -> Matrix:
    """A matrix of that shape. A vector may stand for a single column."""
    _, n_columns = shape
    if array.ndim == 1 and n_columns == 1:
        array = array[:, None]
    return as_floats(array, name, shape)


def _checked_variances(variance: Numbers, n_rows: int, dtype: DTypeLike) -> Vector:
    """One variance for each row, given either those or one for all."""
    variance = as_floats(variance, "variance", dtype=dtype)
    numbers = known(variance)
    if numbers is not None and not np.all(numbers >= 0):
        raise ValueError(f"variance must be zero or more, got {numbers}")
    if variance.ndim == 0:
        return jnp.broadcast_to(variance, (n_rows,))
    return as_vector(variance, "variance", n_rows)


def _check_finite(rows: Array, name: str) -> None:
    numbers = known(rows)
    if numbers is not None and not np.isfinite(numbers).all():
        raise ValueError(f"{name} must be finite in every row whose variance is")
