"""The squared-exponential kernel with one length scale per input."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jrto.kernels._arguments import as_floats, as_vector, known
from jrto.kernels._linalg._small import dot


class SEARD(eqx.Module):
    """k(a, b) = variance · exp(−½ Σ ((a − b) / lengthscales)²). One length scale serves every input."""

    variance: Array
    lengthscales: Array

    def __init__(self, variance: Any, lengthscales: Any) -> None:
        self.lengthscales = as_vector(lengthscales, "lengthscales")
        self.variance = as_floats(variance, "variance", (), self.lengthscales.dtype)
        for name, value in (
            ("variance", known(self.variance)),
            ("lengthscales", known(self.lengthscales)),
        ):
            if value is not None and not np.all((value > 0) & np.isfinite(value)):
                raise ValueError(f"{name} must be positive and finite, got {value}")

    def __call__(self, a: Array, b: Array) -> Array:
        gap = (jnp.asarray(a) - jnp.asarray(b)) / self.lengthscales
        return self.variance * jnp.exp(-dot(gap, gap) / 2)

    def _covariance(self, a: Array, at_a: Array, b: Array, at_b: Array) -> Array:
        """The covariance of two observations. Each weighs the value, and then the gradient, at its point."""
        gap, along_a, along_b = (
            (a - b) / self.lengthscales,
            at_a[1:] / self.lengthscales,
            at_b[1:] / self.lengthscales,
        )
        return self(a, b) * (
            (at_a[0] - dot(along_a, gap)) * (at_b[0] + dot(along_b, gap)) + dot(along_a, along_b)
        )
