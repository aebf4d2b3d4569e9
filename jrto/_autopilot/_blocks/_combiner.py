"""The model–data combiner: the model, plus one GP per output for what it gets wrong.

Each GP learns the *mismatch* of its output, plant minus model, so that

    corrected output = model(x) + GP(x)

(chapter 6 of Papasavvas's thesis). Near the data this follows the plant. Far from them it falls
back on the model, with the stated model error as its uncertainty. The outputs are taken to be
independent, so to first order a criterion c has the variance Σ (∂c/∂yᵢ)² var(yᵢ).

The other blocks see the model only through a `Prediction`, in which each GP has a point of its own.
So they also serve a network whose submodels are corrected one by one (`_units/`).

Throughout the blocks, `processes` and `kernels` are stacked, with one for each output.
"""

import dataclasses
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jrto._measuring._measurement import value_and_jacobian
from jrto._problem._problem import Problem, criteria, point, replaced
from jrto._problem._types import Criteria, Disturbances, Inputs, Outputs, Point
from jrto.kernels._gp._kernel import SEARD
from jrto.kernels._gp._regression import GaussianProcess, Value, fitted, posterior
from jrto.kernels._linalg._small import matvec
from jrto.kernels._tolerance import Tolerance
from jrto.kernels._types import Mask, Matrix, Vector

from ._compressor import Cluster, Database, observations
from ._core import Experiment
from ._margins import ByReading, Doubts, safe_deviations
from ._types import GpPoint, GpPoints, Lengthscales

# Rounding blurs a variance that is far below the prior's. This floor keeps its root smooth.
_LEAST_PREDICTED_VARIANCE = Tolerance(0.7)
# Also a share of the prior's variance. It keeps the weight of a noise-free experiment finite.
_LEAST_MEASURED_VARIANCE = Tolerance(0.6)
# Times √(σ²/2) per length scale, this is about two standard deviations of the mismatch's slope.
_SLOPE_BOUND = 3

# Refitting the length scales to the data.
_REFIT_SPREAD = 0.5  # Of the logarithm of a length scale around its first value.
_REFIT_STEPS = 6  # Few are needed, since each fit goes on from the last.


class Prediction(NamedTuple):
    """The criteria at one input, and how they depend on what each GP may still have wrong."""

    values: Criteria
    by_error: Float[Array, "criteria outputs"]  # Their derivatives by the GPs' values.
    points: GpPoints
    variances: Outputs  # Of the GPs' values.
    by_reading: ByReading  # The derivatives of the GPs' values by their clusters' means.

    @property
    def stds(self) -> Criteria:
        """To first order."""
        variance = matvec(self.by_error**2, self.variances)
        # A criterion that reads no output has no variance, and there the root has no derivative.
        is_uncertain = variance > 0
        root = jnp.sqrt(jnp.where(is_uncertain, variance, 1))
        return jnp.where(is_uncertain, root, 0)


class CorrectedModel(eqx.Module):
    """The model plus its GPs, as a function of the inputs alone."""

    problem: Problem  # It holds the disturbances.
    processes: GaussianProcess
    time: Vector  # One entry if the plant drifts, and otherwise none.
    noise: Outputs  # The variances with which the GPs' values are measured.
    doubts: Doubts
    # A surprise that is taken for true, as a shift of the GPs' values at all inputs.
    shift: Outputs
    shift_variance: Outputs

    def at(self, disturbances: Disturbances) -> Self:
        problem = replaced(self.problem, disturbances=disturbances)
        return dataclasses.replace(self, problem=problem)

    def gp_points(self, u: Inputs) -> GpPoints:
        shared = jnp.concatenate([u, self.problem.disturbances, self.time])
        return jnp.tile(shared, (self.noise.size, 1))

    def lengthscales_along_x(self, u: Inputs) -> Point:
        """How far each entry of `x` must move from there for some GP to change much."""
        x_size = u.size + self.problem.disturbances.size
        return self.processes.kernel.lengthscales[:, :x_size].min(axis=0)

    def outputs(self, u: Inputs) -> tuple[Outputs, Outputs]:
        """The mean and the variance of the outputs."""
        errors = self._errors(self.gp_points(u))
        return self.problem.model(point(self.problem, u)) + errors.mean, errors.variance

    def prediction(self, u: Inputs) -> Prediction:
        points = self.gp_points(u)
        errors = self._errors(points)
        y = self.problem.model(point(self.problem, u)) + errors.mean
        values, by_output = value_and_jacobian(lambda y: criteria(self.problem, u, y), y)
        return self._prediction(values, by_output, points, errors)

    def criteria(self, u: Inputs) -> tuple[Criteria, Criteria]:
        """The criteria at the mean outputs, and their standard deviations to first order."""
        predicted = self.prediction(u)
        return predicted.values, predicted.stds

    def margins(self, predicted: Prediction) -> Criteria:
        """How far each criterion must stay below zero, if it is a hard limit."""
        stds = predicted.stds
        weights = predicted.by_error[:, :, None] * predicted.by_reading[None]
        noise_variances = matvec(predicted.by_error**2, self.noise)
        return stds * safe_deviations(stds, noise_variances, weights, self.doubts)

    def covariances(
        self, points: Float[Array, "places outputs gp_inputs"]
    ) -> Float[Array, "outputs places places"]:
        """Those of each GP's values."""
        n_places, _, n_entries = points.shape
        value_only = jnp.tile(jnp.eye(1, n_entries + 1, dtype=points.dtype), (n_places, 1))

        def covariance_of(process: GaussianProcess, own_points: Matrix) -> Matrix:
            return process._predict(own_points, value_only)[1]

        return jax.vmap(covariance_of, (0, 1))(self.processes, points)

    def _errors(self, points: GpPoints) -> Value:
        """The GPs' values, with the shift."""
        n_slots = self.doubts.too_low.shape[1]
        errors = jax.vmap(lambda process, own: process._value_at(own, n_slots))(
            self.processes, points
        )
        return errors._replace(
            mean=errors.mean + self.shift, variance=errors.variance + self.shift_variance
        )

    def _prediction(
        self, values: Criteria, by_error: Matrix, points: GpPoints, errors: Value
    ) -> Prediction:
        floor = _LEAST_PREDICTED_VARIANCE.of(values) * self.processes.kernel.variance
        return Prediction(values, by_error, points, errors.variance + floor, errors.by_observation)


def combine(database: Database, kernels: SEARD) -> GaussianProcess:
    """The GPs, conditioned on the database."""

    def conditioned(clusters: Cluster, kernel: SEARD) -> GaussianProcess:
        return posterior(kernel, observations(clusters, kernel))

    return jax.vmap(conditioned)(database.clusters, kernels)


class Mismatch(NamedTuple):
    """An experiment as the GPs see it."""

    points: GpPoints
    value: Outputs  # Plant minus model.
    variance: Outputs  # Infinite for an output that was not measured, whose value is then zero.

    @property
    def is_measured(self) -> Mask:
        return jnp.isfinite(self.variance)


def measured_mismatch(
    problem: Problem, experiment: Experiment, points: GpPoints, kernels: SEARD
) -> Mismatch:
    """The experiment's mismatch. Noise in `x` adds to its variance, by a bound on the slopes."""
    modelled, model_slopes = value_and_jacobian(problem.model, experiment.x)
    lengthscales = kernels.lengthscales[:, : experiment.x.size]
    mismatch_slopes = _SLOPE_BOUND * jnp.sqrt(kernels.variance / 2)[:, None] / lengthscales
    plant_slopes = jnp.abs(jnp.nan_to_num(model_slopes)) + mismatch_slopes
    variance = experiment.y_variance + matvec(plant_slopes**2, experiment.x_variance)
    return as_mismatch(points, experiment.y - modelled, variance, kernels)


def as_mismatch(points: GpPoints, value: Outputs, variance: Outputs, kernels: SEARD) -> Mismatch:
    """`value` is NaN for an output whose mismatch is not known."""
    floor = _LEAST_MEASURED_VARIANCE.of(variance) * kernels.variance
    is_measured = jnp.isfinite(value) & jnp.isfinite(points).all(axis=1)
    return Mismatch(
        points=jnp.nan_to_num(points),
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
