"""The model–data combiner: the model, plus one GP per output for what it gets wrong.

Each GP learns the *mismatch* of its output, plant minus model, so that

    corrected output = model(x) + GP(x)

(chapter 6 of Papasavvas's thesis). Near the data this follows the plant. Far from them it falls
back on the model, with the stated model error as its uncertainty. The outputs are taken to be
independent, so to first order a criterion c has the variance Σ (∂c/∂yᵢ)² var(yᵢ).

Throughout the blocks, `processes` and `kernels` are stacked, with one for each output.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jrto._measuring._measurement import value_and_jacobian
from jrto._problem._problem import Problem, criteria, replaced
from jrto._problem._types import Criteria, Disturbances, Inputs, Outputs, Point
from jrto.kernels._gp._kernel import SEARD
from jrto.kernels._gp._regression import GaussianProcess, Observations, fitted, posterior
from jrto.kernels._linalg._small import divide, matvec
from jrto.kernels._tolerance import Tolerance
from jrto.kernels._types import Mask, Matrix, Vector

from ._compressor import Cluster, Database, observations
from ._core import Experiment
from ._margins import Doubts, safe_deviations
from ._types import GpPoint, Lengthscales

# Rounding blurs a variance that is far below the prior's. This floor keeps its root smooth.
_LEAST_PREDICTED_VARIANCE = Tolerance(0.7)
# Also a share of the prior's variance. It keeps the weight of a noise-free experiment finite.
_LEAST_MEASURED_VARIANCE = Tolerance(0.6)
# Times √(σ²/2) per length scale, this is about two standard deviations of the mismatch's slope.
_SLOPE_BOUND = 3

# Refitting the length scales to the data.
_REFIT_SPREAD = 0.5  # Of the logarithm of a length scale around its first value.
_REFIT_STEPS = 6  # Few are needed, since each fit goes on from the last.

# Fitting the first length scales to the model. Lengths are in ranges of `x`.
_SAMPLES_PER_ENTRY = 20
_MOST_SAMPLES = 120  # The fit's cost grows with their cube.
_SAMPLE_VARIANCE = 1e-4  # The model is exact, but a little noise keeps the fit well conditioned.
_GUESSED_LENGTHSCALE = 0.7
_GUESS_SPREAD = 0.7  # Of the logarithms of the hyperparameters around the guess.
_FIT_STEPS = 30
_SHORTEST_LENGTHSCALE = 0.15  # Shorter ones would allow only tiny safe moves.
_LONGEST_LENGTHSCALE = 1.0  # Where the model is flat, its error need not be.


class CorrectedModel(eqx.Module):
    """The model plus its GPs, as a function of the inputs alone."""

    problem: Problem  # It holds the disturbances.
    processes: GaussianProcess
    time: Vector  # One entry if the plant drifts, and otherwise none.
    noise: Outputs  # The variances with which the outputs are measured.
    doubts: Doubts
    # A surprise that is taken for true, as a shift of the outputs at all inputs.
    shift: Outputs
    shift_variance: Outputs

    def at(self, disturbances: Disturbances) -> "CorrectedModel":
        problem = replaced(self.problem, disturbances=disturbances)
        return dataclasses.replace(self, problem=problem)

    def gp_point(self, u: Inputs) -> GpPoint:
        return jnp.concatenate([u, self.problem.disturbances, self.time])

    def outputs(self, u: Inputs) -> tuple[Outputs, Outputs]:
        """The mean and the variance of the outputs."""
        point = self.gp_point(u)
        correction, variance = jax.vmap(lambda process: process.predict(point))(self.processes)
        x = jnp.concatenate([u, self.problem.disturbances])
        return self.problem.model(x) + correction + self.shift, variance + self.shift_variance

    def criteria(self, u: Inputs) -> tuple[Criteria, Criteria]:
        """The criteria at the mean outputs, and their standard deviations to first order."""
        values, stds, _ = self._linearised(u)
        return values, stds

    def criteria_and_margins(self, u: Inputs) -> tuple[Criteria, Criteria]:
        """The criteria, and how far each must stay below zero if it is a hard limit."""
        values, stds, by_output = self._linearised(u)
        point = self.gp_point(u)
        n_slots = self.doubts.too_low.shape[1]
        by_reading = jax.vmap(lambda process: process._weights(point, n_slots))(self.processes)
        weights = by_output[:, :, None] * by_reading[None]
        noise_variances = matvec(by_output**2, self.noise)
        return values, stds * safe_deviations(stds, noise_variances, weights, self.doubts)

    def _linearised(self, u: Inputs) -> tuple[Criteria, Criteria, Matrix]:
        """The criteria, their standard deviations, and their derivatives by the outputs."""
        y, y_variance = self.outputs(u)
        values, by_output = value_and_jacobian(lambda y: criteria(self.problem, u, y), y)
        floor = _LEAST_PREDICTED_VARIANCE.of(y) * self.processes.kernel.variance
        variance = matvec(by_output**2, y_variance + floor)
        # A criterion that reads no output has no variance, and there the root has no derivative.
        is_uncertain = variance > 0
        root = jnp.sqrt(jnp.where(is_uncertain, variance, 1))
        return values, jnp.where(is_uncertain, root, 0), by_output


def combine(database: Database, kernels: SEARD) -> GaussianProcess:
    """The GPs, conditioned on the database."""

    def conditioned(clusters: Cluster, kernel: SEARD) -> GaussianProcess:
        return posterior(kernel, observations(clusters, kernel))

    return jax.vmap(conditioned)(database.clusters, kernels)


class Mismatch(NamedTuple):
    """An experiment as the GPs see it."""

    point: GpPoint
    value: Outputs  # Plant minus model.
    variance: Outputs  # Infinite for an output that was not measured, whose value is then zero.

    @property
    def is_measured(self) -> Mask:
        return jnp.isfinite(self.variance)


def measured_mismatch(
    problem: Problem, experiment: Experiment, point: GpPoint, kernels: SEARD
) -> Mismatch:
    """The experiment's mismatch. Noise in `x` adds to its variance, by a bound on the slopes."""
    modelled, model_slopes = value_and_jacobian(problem.model, experiment.x)
    lengthscales = kernels.lengthscales[:, : experiment.x.size]
    mismatch_slopes = _SLOPE_BOUND * jnp.sqrt(kernels.variance / 2)[:, None] / lengthscales
    plant_slopes = jnp.abs(jnp.nan_to_num(model_slopes)) + mismatch_slopes
    variance = experiment.y_variance + matvec(plant_slopes**2, experiment.x_variance)
    floor = _LEAST_MEASURED_VARIANCE.of(variance) * kernels.variance
    value = experiment.y - modelled
    is_measured = jnp.isfinite(value)
    return Mismatch(
        point=point,
        value=jnp.where(is_measured, value, 0),
        variance=jnp.where(is_measured, jnp.maximum(variance, floor), jnp.inf),
    )


def refit(database: Database, kernels: SEARD, first_lengthscales: Lengthscales) -> SEARD:
    """The kernels with the most probable length scales, under a prior around the first ones."""

    def refit_output(arguments: tuple[Cluster, SEARD, GpPoint]) -> SEARD:
        clusters, kernel, lengthscales = arguments
        return fitted(
            start=kernel,
            data=observations(clusters, kernel),
            prior=SEARD(kernel.variance, lengthscales),
            spread=jnp.asarray(_REFIT_SPREAD, lengthscales.dtype),
            fit_variance=False,
            steps=_REFIT_STEPS,
        )

    return lax.map(refit_output, (database.clusters, kernels, first_lengthscales))


def model_lengthscales(problem: Problem, middle: Point, ranges: Point) -> Lengthscales:
    """First length scales, from GPs that are fitted to the model over `middle ± ranges / 2`.

    Before there are data, the best guess is that the model's error varies as fast as the model.
    """
    n, dtype = middle.size, middle.dtype
    points = _sample_points(problem, middle, ranges)
    guess = SEARD(1.0, jnp.full(n, _GUESSED_LENGTHSCALE, dtype))

    def fit_output(y: Vector) -> Point:
        centred = y - jnp.nanmean(y)
        deviation = jnp.nanstd(centred)
        standardised = divide(centred, deviation, deviation > 0)
        # Points at which the model is not defined are left out.
        variance = jnp.where(jnp.isfinite(standardised), _SAMPLE_VARIANCE, jnp.inf)
        value_only = jnp.eye(1, n + 1, dtype=dtype)
        data = Observations(
            x=(points - middle[None]) / ranges[None],
            weights=jnp.tile(value_only, (len(points), 1)),
            y=standardised,
            variance=variance.astype(dtype),
        )
        kernel = fitted(
            start=guess,
            data=data,
            prior=guess,
            spread=jnp.asarray(_GUESS_SPREAD, dtype),
            fit_variance=True,
            steps=_FIT_STEPS,
        )
        return kernel.lengthscales

    outputs = jax.vmap(problem.model)(points)
    in_ranges = lax.map(fit_output, outputs.T)
    return jnp.clip(in_ranges, _SHORTEST_LENGTHSCALE, _LONGEST_LENGTHSCALE) * ranges[None]


def _sample_points(problem: Problem, middle: Point, ranges: Point) -> Matrix:
    """A fixed Latin hypercube over `middle ± ranges / 2`, with the inputs within their bounds."""
    n = middle.size
    count = min(_SAMPLES_PER_ENTRY * n, _MOST_SAMPLES)
    rng = np.random.default_rng(0)
    cells = np.column_stack([rng.permutation(count) for _ in range(n)])
    offsets = jnp.asarray((cells + 0.5) / count - 0.5, middle.dtype)
    points = middle[None] + offsets * ranges[None]

    disturbance_padding = (0, n - problem.lower.size)
    lower = jnp.pad(problem.lower, disturbance_padding, constant_values=-jnp.inf)
    upper = jnp.pad(problem.upper, disturbance_padding, constant_values=jnp.inf)
    return jnp.clip(points, lower[None], upper[None])
