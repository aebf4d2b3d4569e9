"""Checks the autopilots' settings, and works out the defaults of those that were not given.

The defaults come from compiled functions, since outside one JAX compiles each operation by itself.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jrto._problem._problem import Problem, box_around, centre, point
from jrto._problem._types import Disturbances, Inputs, Outputs
from jrto.kernels._arguments import as_floats, checked_sizes, known
from jrto.kernels._compiling import compiled
from jrto.kernels._linalg._small import project
from jrto.kernels._solvers._box import is_bound
from jrto.kernels._types import Numbers

from ._blocks._combiner import model_lengthscales

_DEVIATIONS_PER_MODEL_ERROR = 2  # The stated error is a band of two standard deviations.

# The default range of a disturbance: ±20 % of its nominal value, or ±1 if that is zero.
_RELATIVE_DISTURBANCE_RANGE = 0.4
_DISTURBANCE_RANGE_AT_ZERO = 2

# The simple autopilot's defaults, by how many of each make up a range.
_PROBES_PER_RANGE = 100
_SMALL_STEPS_PER_RANGE = 1000
_DISTURBANCE_TOLERANCES_PER_RANGE = 20


def positive(value: Numbers, name: str, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Numbers above zero: one for all, or one each."""
    sizes = checked_sizes(value, name, shape, dtype)
    numbers = known(as_floats(value, name))
    if numbers is not None and not (numbers > 0).all():
        raise ValueError(f"{name} must be positive, got {value}")
    return sizes


def positive_or_none(
    value: Numbers | None, name: str, shape: tuple[int, ...], dtype: DTypeLike
) -> Array | None:
    return None if value is None else positive(value, name, shape, dtype)


class LearningSettings(NamedTuple):
    """The fields of `Learning` that have to be worked out."""

    start: Inputs
    scale: Inputs
    variances: Outputs  # Of the model's error, before any experiment.
    lengthscales: Float[Array, "outputs _entries"]  # Of `x`, and then of time if the plant drifts.


@compiled
def learning_settings(
    problem: Problem,
    *,
    start: Inputs | None,
    model_error: Outputs,
    lengthscales: Array | None,
    disturbance_range: Disturbances | None,
    drift_time: Outputs | None,
) -> LearningSettings:
    start = centre(problem) if start is None else project(start, problem.lower, problem.upper)
    scale = box_around(problem, start).scale
    if lengthscales is None:
        lengthscales = _fitted_lengthscales(problem, start, scale, disturbance_range)
    by_output = model_error.size, lengthscales.shape[-1]
    lengthscales = jnp.broadcast_to(lengthscales, by_output)
    if drift_time is not None:
        lengthscales = jnp.column_stack([lengthscales, drift_time])
    model_deviation = model_error / _DEVIATIONS_PER_MODEL_ERROR
    return LearningSettings(
        start=start, scale=scale, variances=model_deviation**2, lengthscales=lengthscales
    )


def _fitted_lengthscales(
    problem: Problem, start: Inputs, scale: Inputs, disturbance_range: Disturbances | None
) -> Array:
    """Those of the model: over the bounds where these set the scale, and else around the start."""
    is_bounded = is_bound(problem.lower) & is_bound(problem.upper)
    spans_bounds = is_bounded & (scale == problem.upper - problem.lower)
    middle = jnp.where(spans_bounds, centre(problem), start)
    ranges = jnp.append(scale, _disturbance_ranges(problem, disturbance_range))
    return model_lengthscales(problem, point(problem, middle), ranges)


class SimpleSettings(NamedTuple):
    """The fields of `Simple` that have to be worked out."""

    start: Inputs
    scale: Inputs
    step: Inputs
    small_step: Inputs
    disturbance_tolerance: Disturbances
    model_deviation: Outputs


@compiled
def simple_settings(
    problem: Problem,
    *,
    start: Inputs,
    step: Inputs | None,
    small_step: Inputs | None,
    disturbance_range: Disturbances | None,
    model_error: Outputs,
) -> SimpleSettings:
    lower, upper = problem.lower, problem.upper
    start = project(start, lower, upper)
    scale = box_around(problem, start).scale
    # A probe of half the range fits on one side or the other. A fixed input is never probed.
    longest_step = jnp.where(lower < upper, (upper - lower) / 2, jnp.inf)
    if step is None:
        step = scale / _PROBES_PER_RANGE
    step = jnp.minimum(step, longest_step)
    if small_step is None:
        small_step = scale / _SMALL_STEPS_PER_RANGE
    disturbance_ranges = _disturbance_ranges(problem, disturbance_range)
    return SimpleSettings(
        start=start,
        scale=scale,
        step=step,
        small_step=small_step,
        disturbance_tolerance=disturbance_ranges / _DISTURBANCE_TOLERANCES_PER_RANGE,
        model_deviation=model_error / _DEVIATIONS_PER_MODEL_ERROR,
    )


def _disturbance_ranges(problem: Problem, stated: Disturbances | None) -> Disturbances:
    if stated is not None:
        return stated
    is_zero = problem.disturbances == 0
    relative = _RELATIVE_DISTURBANCE_RANGE * jnp.abs(problem.disturbances)
    return jnp.where(is_zero, _DISTURBANCE_RANGE_AT_ZERO, relative)
