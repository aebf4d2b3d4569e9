"""The model–data combiner: the model, plus one GP per output for what it gets wrong."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jrto._measuring._measurement import value_and_jacobian
from jrto._problem._problem import Problem, criteria, replaced
from jrto.kernels._gp._kernel import SEARD
from jrto.kernels._gp._regression import GaussianProcess, Observations, fitted, posterior
from jrto.kernels._linalg._small import divide, matvec, precision

from ._compressor import Database, observations
from ._core import Experiment

_SPREAD = 0.5  # Of the logarithm of a length scale around its first value.
_SHORTEST, _LONGEST = 0.15, 1.0  # For first length scales, in ranges.


class Belief(eqx.Module):
    """The corrected model at fixed disturbances and time. `time` is empty unless the plant drifts."""

    problem: Problem
    processes: GaussianProcess  # Stacked, one per output.
    time: Array

    def at(self, disturbances: Array) -> "Belief":
        return Belief(replaced(self.problem, disturbances=disturbances), self.processes, self.time)

    def place(self, u: Array) -> Array:
        """Where the GPs are asked about the inputs `u`."""
        return jnp.concatenate([u, self.problem.disturbances, self.time])

    def outputs(self, u: Array) -> tuple[Array, Array]:
        """The mean and the variance of the outputs."""
        mean, variance = jax.vmap(lambda process: process.predict(self.place(u)))(self.processes)
        return self.problem.model(jnp.concatenate([u, self.problem.disturbances])) + mean, variance

    def criteria(self, u: Array) -> tuple[Array, Array]:
        """The cost, constraints and equalities at the mean outputs, and their deviations to first order."""
        y, variance = self.outputs(u)
        values, by_output = value_and_jacobian(lambda y: criteria(self.problem, u, y), y)
        # Rounding blurs a variance far below the prior's, and the floor keeps its root smooth.
        spread = matvec(by_output**2, variance + precision(y, 0.7) * self.processes.kernel.variance)
        return values, jnp.where(spread > 0, jnp.sqrt(jnp.where(spread > 0, spread, 1)), 0)


def combine(database: Database, kernels: SEARD) -> GaussianProcess:
    return jax.vmap(lambda clusters, kernel: posterior(kernel, observations(clusters, kernel)))(
        database.clusters, kernels
    )


def mismatch(problem: Problem, experiment: Experiment, kernels: SEARD) -> tuple[Array, Array]:
    """Plant minus model, and its variance, in which uncertain inputs count by a bound on the plant's slope."""
    predicted, slopes = value_and_jacobian(problem.model, experiment.x)
    unknown = (
        3 * jnp.sqrt(kernels.variance / 2)[:, None] / kernels.lengthscales[:, : experiment.x.size]
    )
    variance = experiment.y_variance + matvec(
        (jnp.abs(jnp.nan_to_num(slopes)) + unknown) ** 2, experiment.x_variance
    )
    return experiment.y - predicted, jnp.maximum(
        variance, precision(variance, 0.6) * kernels.variance
    )


def refit(database: Database, kernels: SEARD, first_lengthscales: Array) -> SEARD:
    def one(arguments: tuple) -> SEARD:
        clusters, kernel, lengths = arguments
        spread = jnp.asarray(_SPREAD, lengths.dtype)
        return fitted(
            kernel,
            observations(clusters, kernel),
            SEARD(kernel.variance, lengths),
            spread,
            False,
            6,
        )

    return lax.map(one, (database.clusters, kernels, first_lengthscales))


def model_lengthscales(problem: Problem, middle: Array, ranges: Array) -> Array:
    """Length scales by output and entry of `x`, from GPs fitted to the model over `middle ± ranges / 2`."""
    n, dtype = middle.size, middle.dtype
    rng, count = np.random.default_rng(0), min(20 * n, 120)
    cube = jnp.asarray(
        (np.column_stack([rng.permutation(count) for _ in range(n)]) + 0.5) / count - 0.5, dtype
    )
    lower, upper = (
        jnp.pad(bound, (0, n - bound.size), constant_values=far)
        for bound, far in ((problem.lower, -jnp.inf), (problem.upper, jnp.inf))
    )
    inputs = jnp.clip(middle[None] + cube * ranges[None], lower[None], upper[None])
    start = SEARD(1.0, jnp.full(n, 0.7, dtype))

    def one(y: Array) -> Array:
        y = y - jnp.nanmean(y)
        y = divide(y, jnp.nanstd(y), jnp.nanstd(y) > 0)
        weights = jnp.tile(jnp.eye(1, n + 1, dtype=dtype), (count, 1))
        data = Observations(
            (inputs - middle[None]) / ranges[None],
            weights,
            y,
            jnp.where(jnp.isfinite(y), 1e-4, jnp.inf).astype(dtype),
        )
        return fitted(start, data, start, jnp.asarray(0.7, dtype), True, 30).lengthscales

    return (
        jnp.clip(lax.map(one, jax.vmap(problem.model)(inputs).T), _SHORTEST, _LONGEST)
        * ranges[None]
    )
