"""The two autopilots, as users set them up."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jrto._loop._method import Method, checked_setting
from jrto._methods._qnma._qnma import QNMA
from jrto._problem._optimum import default_start
from jrto._problem._problem import (
    Problem,
    box_around,
    centre,
    checked_start,
    point,
    traced,
    x_shape,
)
from jrto.kernels._arguments import as_floats, checked_count, checked_sizes, known, on_device
from jrto.kernels._compiling import compiled
from jrto.kernels._linalg._small import project
from jrto.kernels._solvers._box import is_bound

from ._base import AutopilotBase
from ._blocks._combiner import model_lengthscales
from ._blocks._converter import convert
from ._blocks._learning import Learning
from ._blocks._simple import Simple
from ._journal._history import Step


def _positive(value: Any, name: str, shape: tuple[int, ...], dtype: Any) -> Array:
    sizes = checked_sizes(value, name, shape, dtype)
    if (numbers := known(as_floats(value, name))) is not None and not (numbers > 0).all():
        raise ValueError(f"{name} must be positive, got {value}")
    return sizes


def _optional(value: Any, name: str, shape: tuple[int, ...], dtype: Any) -> Array | None:
    return None if value is None else _positive(value, name, shape, dtype)


def _disturbance_ranges(problem: Problem, stated: Array | None) -> Array:
    nominal = problem.disturbances
    return jnp.where(nominal == 0, 2, 0.4 * jnp.abs(nominal)) if stated is None else stated


# The settings are worked out in compiled functions, since JAX compiles each operation outside one by itself.
@compiled
def _learning_settings(
    problem: Problem,
    start: Array | None,
    model_error: Array,
    lengthscales: Array | None,
    disturbance_range: Array | None,
    drift_time: Array | None,
) -> dict[str, Array]:
    start = centre(problem) if start is None else project(start, problem.lower, problem.upper)
    scale = box_around(problem, start).scale
    if lengthscales is None:
        spans_bounds = (
            is_bound(problem.lower)
            & is_bound(problem.upper)
            & (scale == problem.upper - problem.lower)
        )
        middle = jnp.where(spans_bounds, centre(problem), start)
        ranges = jnp.append(scale, _disturbance_ranges(problem, disturbance_range))
        lengthscales = model_lengthscales(problem, point(problem, middle), ranges)
    lengthscales = jnp.broadcast_to(lengthscales, (model_error.size, lengthscales.shape[-1]))
    if drift_time is not None:
        lengthscales = jnp.column_stack([lengthscales, drift_time])
    return {
        "start": start,
        "scale": scale,
        "variances": (model_error / 2) ** 2,
        "lengthscales": lengthscales,
    }


@compiled
def _simple_settings(
    problem: Problem,
    start: Array,
    step: Array | None,
    small_step: Array | None,
    disturbance_range: Array | None,
    model_error: Array,
) -> dict[str, Array]:
    start = project(start, problem.lower, problem.upper)
    scale = box_around(problem, start).scale
    room = jnp.where(problem.lower < problem.upper, (problem.upper - problem.lower) / 2, jnp.inf)
    return {
        "start": start,
        "scale": scale,
        "step": jnp.minimum(scale / 100 if step is None else step, room),
        "small_step": scale / 1000 if small_step is None else small_step,
        "disturbance_tolerance": _disturbance_ranges(problem, disturbance_range) / 20,
        "model_deviation": model_error / 2,
    }


class Autopilot(AutopilotBase):
    """Learns what the model gets wrong, moves where that is safe, validates the optimum, and then stands by.

    Args:
        problem: The model, cost and limits.
        model_error: How far each output of the plant may lie from the model's.
        acceptable_loss: The loss of cost that is not worth another experiment.
        small_step: A change in each input that the operators count as small.
        lengthscales: Over what change in each entry of `x` the model's error changes much: one row, or one per
            output. By default they are fitted to the model.
        noise: The standard deviation of one sample of each output; by default estimated from the samples.
        hard: For each constraint, or all, whether to keep two standard deviations clear of it. A soft one holds
            on average.
        start: An input known to be safe, to begin at.
        journal: An SQLite file in which everything is committed before a call returns. If it exists, the
            autopilot goes on from it.
        settling_time: For `feed`, how long after a change in `x` the plant is never steady, in the units of
            `time`, or in hours if that is a date. It is needed only for dead times that outlast a steady period.
        input_noise: Like `noise`, for the entries of `x`.
        disturbance_range: The width of the span that each disturbance covers, for fitting length scales to the
            model. By default 40 % of its nominal value, or 2 if that is zero.
        drift_time: For a plant that drifts, the time in which the model's error changes much: in the units of
            `time`, or in hours if that is a date.
        capacity: The most clusters of experiments. Beyond it the nearest are merged: see `squeezed`.
        refit: Whether to refit the length scales to the data as they grow.
        validate: Whether to make experiments that only test the optimum. Without them it may stop short.
    """

    def __init__(
        self,
        problem: Problem,
        *,
        model_error: Any,
        acceptable_loss: Any,
        small_step: Any,
        lengthscales: Any = None,
        noise: Any = None,
        hard: Any = True,
        start: Any = None,
        journal: Any = None,
        settling_time: Any = 0.0,
        input_noise: Any = None,
        disturbance_range: Any = None,
        drift_time: Any = None,
        capacity: int = 48,
        refit: bool = True,
        validate: bool = True,
    ) -> None:
        self._model_error, self._acceptable_loss, self._small_step = (
            model_error,
            acceptable_loss,
            small_step,
        )
        self._lengthscales, self._hard, self._disturbance_range = (
            lengthscales,
            hard,
            disturbance_range,
        )
        self._start = None if start is None else checked_start(traced(problem), start)
        self._drift_time, self._capacity = drift_time, checked_count(capacity, "capacity", 2)
        self._refit, self._validate = bool(refit), bool(validate)
        super().__init__(problem, noise, input_noise, settling_time, journal)

    @property
    def lengthscales(self) -> np.ndarray:
        """The present ones, by output."""
        return np.asarray(self._state.processes.kernel.lengthscales)

    @property
    def squeezed(self) -> int:
        """How often the database was full, and merged its two nearest clusters at some cost in precision."""
        return int(self._state.database.squeezed)

    def _build(self, problem: Problem) -> Learning:
        problem = traced(problem)
        names, dtype = problem.names, problem.lower.dtype
        outputs, hard = (len(names.outputs),), np.asarray(self._hard)
        if hard.dtype != bool or hard.shape not in ((), (len(names.constraints),)):
            raise ValueError(
                f"hard must be True, False, or one of them for each of {names.constraints}, got {self._hard!r}"
            )
        is_by_output = (
            self._lengthscales is not None
            and as_floats(self._lengthscales, "lengthscales").ndim == 2
        )
        lengths_shape = outputs * is_by_output + x_shape(problem).shape
        settings = _learning_settings(
            problem,
            self._start,
            _positive(self._model_error, "model_error", outputs, dtype),
            _optional(self._lengthscales, "lengthscales", lengths_shape, dtype),
            _optional(
                self._disturbance_range, "disturbance_range", problem.disturbances.shape, dtype
            ),
            _optional(self._drift_time, "drift_time", outputs, dtype),
        )
        return Learning(
            problem=problem,
            hard=on_device(np.broadcast_to(hard, len(names.constraints))),
            acceptable_loss=checked_setting(self._acceptable_loss, "acceptable_loss").astype(dtype),
            small_step=_positive(self._small_step, "small_step", problem.lower.shape, dtype),
            has_start=on_device(self._start is not None),
            capacity=self._capacity,
            refits=self._refit,
            validates=on_device(self._validate),
            **settings,
        )


class SimpleAutopilot(AutopilotBase):
    """Measures gradients by forward differences, lets an RTO method choose each move, and stands by at the end.

    It remembers only the present iteration, and starts again when the disturbances or the plant change.

    Args:
        problem: The model, cost and limits.
        method: By default `QNMA("I")`.
        small_step: It stands by once no input wants to move by more; by default a thousandth of its range.
        acceptable_loss: It also stands by once a move would gain less.
        step: The length of the probe in each input; by default a hundredth of its range. Noise needs more.
        noise: The standard deviation of one sample of each output; by default estimated from the samples.
        model_error: How far each output may lie from the model's, for the width of the predictions' bands.
        start: The first input, by default the model's optimum.
        journal: As for `Autopilot`.
        settling_time: As for `Autopilot`.
        disturbance_range: As for `Autopilot`. A change by a twentieth of it starts the search again.
    """

    def __init__(
        self,
        problem: Problem,
        method: Method | None = None,
        *,
        small_step: Any = None,
        acceptable_loss: Any = 0.0,
        step: Any = None,
        noise: Any = None,
        model_error: Any = 0.0,
        start: Any = None,
        journal: Any = None,
        settling_time: Any = 0.0,
        disturbance_range: Any = None,
    ) -> None:
        self._method = QNMA("I") if method is None else method
        if not isinstance(self._method, Method):
            raise TypeError(f"method must be an instance such as jrto.QNMA('I'), got {method!r}")
        self._small_step, self._acceptable_loss, self._step = small_step, acceptable_loss, step
        self._model_error, self._disturbance_range = model_error, disturbance_range
        start = default_start(traced(problem)) if start is None else start
        self._start = checked_start(traced(problem), start)
        super().__init__(problem, noise, None, settling_time, journal)

    def emergency(self, x: Any, y: Any) -> None:
        """Breaks off the experiment. The next advice is the optimum of the model shifted to this measurement."""
        noise = 0 * self._core.model_deviation if self._noise is None else self._noise  # type: ignore[attr-defined]
        self._take(
            Step("emergency", convert(self._problem, x, y, self._time(None)[0], noise, None))
        )

    def restart(self) -> None:
        """Leaves stand-by, and searches again from the inputs last applied."""
        self._take(Step("restart"))

    def _build(self, problem: Problem) -> Simple:
        method, problem = self._method._bound(problem), traced(problem)
        inputs, dtype = problem.lower.shape, problem.lower.dtype
        settings = _simple_settings(
            problem,
            self._start,
            _optional(self._step, "step", inputs, dtype),
            _optional(self._small_step, "small_step", inputs, dtype),
            _optional(
                self._disturbance_range, "disturbance_range", problem.disturbances.shape, dtype
            ),
            checked_sizes(self._model_error, "model_error", (len(problem.names.outputs),), dtype),
        )
        acceptable_loss = checked_setting(
            self._acceptable_loss, "acceptable_loss", zero=True
        ).astype(dtype)
        return Simple(problem=problem, method=method, acceptable_loss=acceptable_loss, **settings)
