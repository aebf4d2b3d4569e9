"""How a run obtains the plant's outputs and their Jacobian."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ._correction import value_and_jacobian
from ._problem import Model, Problem, point


class Exact(eqx.Module):
    """Differentiates a simulated plant. Each point counts as the experiments that forward differences need."""

    def _measure(self, problem: Problem, plant: Model, u: Array) -> tuple[Array, Array, Array]:
        y, jacobian = value_and_jacobian(lambda v: plant(point(problem, v)), u)
        return y, jacobian, 1 + jnp.sum(problem.lower < problem.upper, dtype=jnp.int32)
