"""Checks the autopilots' settings, and works out the defaults of those that were not given.

The defaults come from compiled functions, since outside one JAX compiles each operation by itself.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jrto._problem._problem import Problem, box_around, centre, point
from jrto._problem._types import Disturbances, Inputs, Outputs, Point
from jrto.kernels._arguments import as_floats, checked_sizes, known, on_device
from jrto.kernels._compiling import compiled
from jrto.kernels._linalg._small import project
from jrto.kernels._solvers._box import is_bound
from jrto.kernels._types import Numbers

from ._blocks._grid import ROUNDING, Grid
from ._blocks._lengthscales import model_lengthscales
from ._units._graph import GpInputs, Signals, UnitGraph
from ._units._settings import unit_scales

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


def checked_rules(
    max_move: Numbers | None, resolution: Numbers | None, problem: Problem
) -> tuple[Inputs | None, Inputs | None]:
    """Each for every input, or None if no input has that rule."""
    moves = _for_each_input(np.inf if max_move is None else max_move, "max_move", problem)
    steps = _for_each_input(0 if resolution is None else resolution, "resolution", problem)
    known_moves, known_steps = known(moves), known(steps)
    if known_moves is not None and not (known_moves > 0).all():
        raise ValueError(f"max_move must be positive, or inf for no rule, got {max_move}")
    if known_steps is not None:
        if not ((known_steps >= 0) & (known_steps < np.inf)).all():
            raise ValueError(f"resolution must be positive, or 0 for no rule, got {resolution}")
        _check_grid(known_steps, known_moves, problem)
    lacks_moves = known_moves is not None and np.isinf(known_moves).all()
    lacks_steps = known_steps is not None and not known_steps.any()
    return None if lacks_moves else moves, None if lacks_steps else steps


def _for_each_input(value: Numbers, name: str, problem: Problem) -> Inputs:
    given = as_floats(value, name, dtype=problem.lower.dtype)
    shape = problem.lower.shape
    if given.shape not in ((), shape):
        inputs = ", ".join(problem.names.inputs)
        raise ValueError(f"{name} must be a number, or one for each of {inputs}, got {value}")
    numbers = known(given)
    if numbers is None:
        return jnp.broadcast_to(given, shape)
    return on_device(np.broadcast_to(numbers, shape))


def _check_grid(steps: np.ndarray, moves: np.ndarray | None, problem: Problem) -> None:
    lower, upper = known(problem.lower), known(problem.upper)
    rounding = ROUNDING * np.finfo(steps.dtype).eps
    for index in np.flatnonzero(steps):
        name, step = problem.names.inputs[index], steps[index]
        if moves is not None and step > moves[index] * (1 + rounding):
            raise ValueError(
                f"resolution is coarser than max_move for {name}, which could then never move: "
                f"{step:g} > {moves[index]:g}"
            )
        if lower is None or upper is None:
            continue
        low, high = lower[index] / step, upper[index] / step
        if np.ceil(low - rounding * (1 + abs(low))) > high + rounding * (1 + abs(high)):
            raise ValueError(
                f"no multiple of the resolution {step:g} lies within the bounds of {name}, "
                f"[{lower[index]:g}, {upper[index]:g}]. Give 0 for an input without a resolution"
            )


@compiled
def bounds_on_grid(lower: Inputs, upper: Inputs, resolution: Inputs) -> tuple[Inputs, Inputs]:
    grid = Grid(resolution)
    return grid.above(lower), grid.below(upper)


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
    units: tuple[UnitGraph, GpInputs] | None = None,
) -> tuple[LearningSettings, Signals | None]:
    """For `units` that learn one by one, also the range of each signal."""
    start = centre(problem) if start is None else project(start, problem.lower, problem.upper)
    scale = box_around(problem, start).scale
    middle, ranges = _modelled_region(problem, start, scale, disturbance_range)
    signal_ranges = None
    if units is not None:
        signal_ranges, lengthscales = unit_scales(
            problem,
            *units,
            middle=middle,
            ranges=ranges,
            model_error=model_error,
            given=lengthscales,
        )
    elif lengthscales is None:
        lengthscales = model_lengthscales(problem, middle, ranges)
    by_output = model_error.size, lengthscales.shape[-1]
    lengthscales = jnp.broadcast_to(lengthscales, by_output)
    if drift_time is not None:
        lengthscales = jnp.column_stack([lengthscales, drift_time])
    variances = (model_error / _DEVIATIONS_PER_MODEL_ERROR) ** 2
    return LearningSettings(start, scale, variances, lengthscales), signal_ranges


def _modelled_region(
    problem: Problem, start: Inputs, scale: Inputs, disturbance_range: Disturbances | None
) -> tuple[Point, Point]:
    """Its middle and its ranges: the bounds where these set the scale, or else around the start."""
    is_bounded = is_bound(problem.lower) & is_bound(problem.upper)
    spans_bounds = is_bounded & (scale == problem.upper - problem.lower)
    middle = jnp.where(spans_bounds, centre(problem), start)
    ranges = jnp.append(scale, _disturbance_ranges(problem, disturbance_range))
    return point(problem, middle), ranges


def checked_lengthscales(
    given: Numbers | Mapping[str, Numbers] | None, problem: Problem, has_units: bool
) -> Array | None:
    """Over `x`, or for units over `x` and `y` with NaN for the default. A row may serve for all."""
    names, dtype = problem.names, problem.lower.dtype
    x_names = names.inputs + names.disturbances
    if given is None:
        return None
    if isinstance(given, Mapping):
        if not has_units:
            raise ValueError(
                "lengthscales can be given by name only for structure 'A' or 'B' on a network of "
                f"several submodels; give one for each of {', '.join(x_names)}"
            )
        return _lengthscales_by_name(given, x_names + names.outputs, dtype)
    shape: tuple[int, ...] = (len(x_names),)
    if as_floats(given, "lengthscales").ndim == 2:
        shape = (len(names.outputs), *shape)
    return positive(given, "lengthscales", shape, dtype)


def _lengthscales_by_name(
    given: Mapping[str, Numbers], signals: tuple[str, ...], dtype: DTypeLike
) -> Array:
    for name in given:
        if name not in signals:
            raise ValueError(
                f"lengthscales names the unknown signal {name!r}; "
                f"the signals are {', '.join(signals)}"
            )
    values = {name: positive(given[name], f"lengthscales[{name!r}]", (), dtype) for name in given}
    return as_floats([values.get(name, np.nan) for name in signals], "lengthscales", dtype=dtype)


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
    max_move: Inputs | None,
    resolution: Inputs | None,
) -> SimpleSettings:
    lower, upper = problem.lower, problem.upper
    start = project(start, lower, upper)
    scale = box_around(problem, start).scale
    # A probe of half the range fits on one side or the other. A fixed input is never probed.
    longest_step = jnp.where(lower < upper, (upper - lower) / 2, jnp.inf)
    if step is None:
        step = scale / _PROBES_PER_RANGE
    step = jnp.minimum(step, longest_step)
    if max_move is not None:
        step = jnp.minimum(step, max_move)
    if resolution is not None:
        step = jnp.maximum(Grid(resolution).below(step), resolution)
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
