"""The squared-exponential kernel with one length scale per input.

A kernel k(a, b) is the prior covariance of a function's values at two points. Differentiation is
linear, so the function's derivatives are Gaussian too, and their covariances are derivatives of k.
Take a quantity v·f(x) + d·∇f(x) at each of the points. With the length scales ℓ, the scaled gap
r = (a − b) / ℓ and the scaled directions s = d / ℓ, the covariance of the two quantities is

    k(a, b) · ((v_a − s_a·r) (v_b + s_b·r) + s_a·s_b)
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jrto.kernels._arguments import as_floats, as_vector, known
from jrto.kernels._linalg._small import dot
from jrto.kernels._types import Numbers, Scalar, Vector


class Quantity(NamedTuple):
    """The quantity `weights @ (value, gradient)` of a function at `x`, or one such in each row."""

    x: Float[Array, "*rows inputs"]
    weights: Float[Array, "*rows 1+inputs"]


class SEARD(eqx.Module):
    """The squared-exponential kernel: k(a, b) = variance · exp(−½ Σ ((a − b) / lengthscales)²).

    Args:
        variance: The prior variance of the function's value at any point.
        lengthscales: For each input, the distance over which the function changes markedly. A
            single one serves every input.
    """

    variance: Scalar
    lengthscales: Vector

    def __init__(self, variance: Numbers, lengthscales: Numbers) -> None:
        self.lengthscales = as_vector(lengthscales, "lengthscales")
        self.variance = as_floats(variance, "variance", (), self.lengthscales.dtype)
        _check_positive(self.variance, "variance")
        _check_positive(self.lengthscales, "lengthscales")

    def __call__(self, a: Vector, b: Vector) -> Scalar:
        """The covariance of the values at two points."""
        gap = (jnp.asarray(a) - jnp.asarray(b)) / self.lengthscales
        return self.variance * jnp.exp(-dot(gap, gap) / 2)

    def _covariance(self, a: Quantity, b: Quantity) -> Scalar:
        """The covariance of two quantities, by the formula at the top."""
        gap = (a.x - b.x) / self.lengthscales
        direction_a = a.weights[1:] / self.lengthscales
        direction_b = b.weights[1:] / self.lengthscales
        of_values = self(a.x, b.x)
        factor_a = a.weights[0] - dot(direction_a, gap)
        factor_b = b.weights[0] + dot(direction_b, gap)
        return of_values * (factor_a * factor_b + dot(direction_a, direction_b))


def _check_positive(array: Array, name: str) -> None:
    values = known(array)
    if values is None:
        return
    is_valid = (values > 0) & np.isfinite(values)
    if not np.all(is_valid):
        raise ValueError(f"{name} must be positive and finite, got {values}")
