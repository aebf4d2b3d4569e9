"""The two autopilots, as users set them up."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._method import Method, checked_setting
from .._optimum import optimum_from
from .._problem import Problem, box_around, centre, checked_start, point, traced
from .._qnma import QNMA
from ..kernels._arguments import as_floats, checked_count, checked_sizes, known
from ..kernels._box import is_bound
from ..kernels._compiling import compiled
from ..kernels._small import project
from ..kernels._sqp import is_solved
from ._combiner import model_lengthscales
from ._converter import convert
from ._history import Step
from ._learning import Learning
from ._shell import Shell
from ._simple import Simple


def _positive(value: Any, name: str, shape: tuple[int, ...], dtype: Any) -> Array:
    sizes = checked_sizes(value, name, shape, dtype)
    if (numbers := known(as_floats(value, name))) is not None and not (numbers > 0).all():
        raise ValueError(f"{name} must be positive, got {value}")
    return sizes


def _disturbance_ranges(problem: Problem, ranges: Any) -> Array:
    nominal = problem.disturbances
    if ranges is None:
        return jnp.where(nominal == 0, 2, 0.4 * jnp.abs(nominal))
    return _positive(ranges, "disturbance_range", nominal.shape, nominal.dtype)


class Autopilot(Shell):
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
        self._model_error, self._acceptable_loss, self._small_step = model_error, acceptable_loss, small_step
        self._lengthscales, self._hard, self._disturbance_range = lengthscales, hard, disturbance_range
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
        start = centre(problem) if self._start is None else project(self._start, problem.lower, problem.upper)
        scale = box_around(problem, start).scale
        return Learning(
            problem=problem,
            scale=scale,
            start=start,
            variances=(_positive(self._model_error, "model_error", outputs, dtype) / 2) ** 2,
            lengthscales=self._first_lengthscales(problem, start, scale),
            hard=jnp.asarray(np.broadcast_to(hard, len(names.constraints))),
            acceptable_loss=checked_setting(self._acceptable_loss, "acceptable_loss").astype(dtype),
            small_step=_positive(self._small_step, "small_step", start.shape, dtype),
            has_start=jnp.asarray(self._start is not None),
            capacity=self._capacity,
            refits=self._refit,
            validates=jnp.asarray(self._validate),
        )

    def _first_lengthscales(self, problem: Problem, start: Array, scale: Array) -> Array:
        x, n_outputs = point(problem, start), len(problem.names.outputs)
        if self._lengthscales is None:
            middle = jnp.where(
                is_bound(problem.lower) & is_bound(problem.upper) & (scale == problem.upper - problem.lower),
                centre(problem),
                start,
            )
            ranges = jnp.append(scale, _disturbance_ranges(problem, self._disturbance_range))
            lengths = _model_lengthscales(problem, point(problem, middle), ranges)
        else:
            shape = (n_outputs, x.size) if as_floats(self._lengthscales, "lengthscales").ndim == 2 else x.shape
            lengths = jnp.broadcast_to(
                _positive(self._lengthscales, "lengthscales", shape, x.dtype), (n_outputs, x.size)
            )
        if self._drift_time is None:
            return lengths
        return jnp.column_stack([lengths, _positive(self._drift_time, "drift_time", (n_outputs,), x.dtype)])


_model_lengthscales = compiled(model_lengthscales)


class SimpleAutopilot(Shell):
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
        if start is None:
            best = optimum_from(traced(problem), centre(problem))
            start = jnp.where(is_solved(best.status), best.u, centre(problem))
        self._start = checked_start(traced(problem), start)
        super().__init__(problem, noise, None, settling_time, journal)

    def emergency(self, x: Any, y: Any) -> None:
        """Breaks off the experiment. The next advice is the optimum of the model shifted to this measurement."""
        noise = 0 * self._core.model_deviation if self._noise is None else self._noise  # type: ignore[attr-defined]
        self._take(Step("emergency", convert(self._problem, x, y, self._time(None)[0], noise, None)))

    def restart(self) -> None:
        """Leaves stand-by, and searches again from the inputs last applied."""
        self._take(Step("restart"))

    def _build(self, problem: Problem) -> Simple:
        method, problem = self._method._bound(problem), traced(problem)
        start, dtype = project(self._start, problem.lower, problem.upper), problem.lower.dtype
        scale = box_around(problem, start).scale
        step = scale / 100 if self._step is None else _positive(self._step, "step", start.shape, dtype)
        room = jnp.where(problem.lower < problem.upper, (problem.upper - problem.lower) / 2, jnp.inf)
        return Simple(
            problem=problem,
            method=method,
            scale=scale,
            start=start,
            step=jnp.minimum(step, room),
            small_step=scale / 1000
            if self._small_step is None
            else _positive(self._small_step, "small_step", start.shape, dtype),
            disturbance_tolerance=_disturbance_ranges(problem, self._disturbance_range) / 20,
            model_deviation=checked_sizes(self._model_error, "model_error", (len(problem.names.outputs),), dtype) / 2,
            acceptable_loss=checked_setting(self._acceptable_loss, "acceptable_loss", zero=True).astype(dtype),
        )
