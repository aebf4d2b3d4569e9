"""The two autopilots, as users set them up.

`SimpleAutopilot` is that of chapter 4 of Papasavvas's thesis, and `Autopilot` is that of chapter 6,
which learns with Gaussian processes. Each keeps the user's settings as they were given, since it
builds its core anew from them whenever the problem is updated.
"""

import dataclasses
from collections.abc import Mapping

import numpy as np

from jrto._corrections._structures import Structure
from jrto._loop._method import Method, checked_setting
from jrto._methods._qnma._qnma import QNMA
from jrto._problem._flowsheet import Flowsheet
from jrto._problem._optimum import default_start
from jrto._problem._problem import Problem, checked_start, replaced, traced
from jrto.kernels._arguments import checked_count, checked_sizes, on_device
from jrto.kernels._types import Numbers

from ._base import AutopilotBase
from ._blocks._converter import convert
from ._blocks._learning import Learning
from ._blocks._simple import Simple
from ._journal._history import Step
from ._journal._store import FilePath
from ._settings import (
    bounds_on_grid,
    checked_lengthscales,
    checked_rules,
    learning_settings,
    positive,
    positive_or_none,
    simple_settings,
)
from ._units._graph import unit_graph
from ._units._learning import UnitLearning
from ._units._settings import by_signal, gp_inputs_for, unit_structures

_LEAST_CAPACITY = 2  # A full database makes room by merging two clusters.


class Autopilot(AutopilotBase):
    """Steers a plant to its optimum, by learning what the model gets wrong.

    It moves where that is safe, validates the optimum, and then stands by.

    Args:
        problem: The model, cost and limits.
        model_error: How far each output of the plant may lie from the model's.
        acceptable_loss: The loss of cost that is not worth another experiment.
        small_step: A change in each input that the operators count as small.
        lengthscales: Over what change in each entry of `x` the model's error changes much: one row,
            or one per output. By default they are fitted to the model. Under the structures A
            and B a mapping may give some of them by name, those of inner signals too.
        noise: The standard deviation of one sample of each output; by default estimated from the
            samples.
        hard: For each constraint, or all, whether to keep a margin of over two standard
            deviations to it. A soft one holds on average.
        start: An input known to be safe, to begin at.
        journal: An SQLite file in which everything is committed before a call returns. If it
            exists, the autopilot goes on from it.
        settling_time: For `feed`, how long after a change in `x` the plant is never steady, in the
            units of `time`, or in hours if that is a date. It is needed only for dead times that
            outlast a steady period.
        input_noise: Like `noise`, for the entries of `x`.
        disturbance_range: The width of the span that each disturbance covers, for fitting length
            scales to the model. By default 40 % of its nominal value, or 2 if that is zero.
        drift_time: For a plant that drifts, the time in which the model's error changes much: in
            the units of `time`, or in hours if that is a date.
        capacity: The most clusters of experiments to keep. Beyond it the nearest are merged: see
            `squeezed`.
        refit: Whether to refit the length scales to the data as they grow.
        validate: Whether to make experiments that only test the optimum. Without them it may stop
            short.
        max_move: How far advice may lie from the inputs last applied, or at first from `start`:
            a number, or one for each input, with `inf` for an input that has no such rule.
        resolution: Advice is a whole multiple of it, and keeps its margins there: a number, or one
            for each input, with 0 for an input that can take any value.
        structure: What the model's error is learnt as a function of. `"I"`: each output's, of `x`.
            For a `Network`, `"B"`: each submodel's, of its own inputs. `"A"`: each submodel's, of
            `x`. A tuple gives `"A"` or `"B"` for each submodel. Under A and B, `model_error` is
            that of each submodel by itself.
    """

    def __init__(
        self,
        problem: Problem,
        *,
        model_error: Numbers,
        acceptable_loss: Numbers,
        small_step: Numbers,
        lengthscales: Numbers | Mapping[str, Numbers] | None = None,
        noise: Numbers | None = None,
        hard: Numbers = True,
        start: Numbers | None = None,
        journal: FilePath | None = None,
        settling_time: Numbers = 0.0,
        input_noise: Numbers | None = None,
        disturbance_range: Numbers | None = None,
        drift_time: Numbers | None = None,
        capacity: int = 48,
        refit: bool = True,
        validate: bool = True,
        max_move: Numbers | None = None,
        resolution: Numbers | None = None,
        structure: Structure = "I",
    ) -> None:
        self._structure = structure
        self._model_error = model_error
        self._acceptable_loss = acceptable_loss
        self._small_step = small_step
        self._lengthscales = lengthscales
        self._hard = hard
        self._start = None if start is None else checked_start(traced(problem), start)
        self._disturbance_range = disturbance_range
        self._max_move = max_move
        self._resolution = resolution
        self._drift_time = drift_time
        self._capacity = checked_count(capacity, "capacity", _LEAST_CAPACITY)
        self._refit = bool(refit)
        self._validate = bool(validate)
        super().__init__(
            problem,
            noise=noise,
            input_noise=input_noise,
            settling_time=settling_time,
            journal=journal,
        )

    @property
    def lengthscales(self) -> np.ndarray:
        """The present length scales, with a row for each output.

        Under the structures A and B there are columns for `x` and then for `y`, and a signal that
        an output's GP does not read has `inf`.
        """
        lengthscales = np.asarray(self._state.known.processes.kernel.lengthscales)
        core = self._core
        if not isinstance(core, UnitLearning):
            return lengthscales
        return by_signal(lengthscales, core.gp_inputs, core.signal_ranges.size)

    @property
    def squeezed(self) -> int:
        """How often the database was full.

        Each time it merged its two nearest clusters, at some cost in precision.
        """
        return int(np.sum(self._state.known.database.squeezed))

    def _build(self, problem: Problem) -> Learning:
        problem = traced(problem)
        dtype = problem.lower.dtype
        y_shape = (len(problem.names.outputs),)
        hard = self._checked_hard(problem.names.constraints)
        letters = unit_structures(self._structure, problem)
        units = None
        if letters is not None and isinstance(problem.model, Flowsheet):
            graph = unit_graph(problem.model)
            units = graph, gp_inputs_for(graph.layout, letters)
        settings, signal_ranges = learning_settings(
            problem,
            start=self._start,
            model_error=positive(self._model_error, "model_error", y_shape, dtype),
            lengthscales=checked_lengthscales(self._lengthscales, problem, units is not None),
            disturbance_range=positive_or_none(
                self._disturbance_range, "disturbance_range", problem.disturbances.shape, dtype
            ),
            drift_time=positive_or_none(self._drift_time, "drift_time", y_shape, dtype),
            units=units,
        )
        acceptable_loss = checked_setting(self._acceptable_loss, "acceptable_loss")
        max_move, resolution = checked_rules(self._max_move, self._resolution, problem)
        core = Learning(
            problem=problem,
            hard=on_device(hard),
            acceptable_loss=acceptable_loss.astype(dtype),
            small_step=positive(self._small_step, "small_step", problem.lower.shape, dtype),
            has_start=on_device(self._start is not None),
            capacity=self._capacity,
            refits=self._refit,
            validates=on_device(self._validate),
            max_move=max_move,
            resolution=resolution,
            **settings._asdict(),
        )
        if units is None or letters is None or signal_ranges is None:
            return core
        shared = {field.name: getattr(core, field.name) for field in dataclasses.fields(core)}
        return UnitLearning(
            graph=units[0],
            gp_inputs=units[1],
            structure=letters,
            signal_ranges=signal_ranges,
            **shared,
        )

    def _checked_hard(self, constraints: tuple[str, ...]) -> np.ndarray:
        """For each constraint, whether it is hard."""
        hard = np.asarray(self._hard)
        one_each = (len(constraints),)
        if hard.dtype != bool or hard.shape not in ((), one_each):
            raise ValueError(
                f"hard must be True, False, or one of them for each of {constraints}, "
                f"got {self._hard!r}"
            )
        return np.broadcast_to(hard, one_each)


class SimpleAutopilot(AutopilotBase):
    """Steers a plant to its optimum, by letting an RTO method choose each move.

    It measures gradients by forward differences, and stands by at the end. It remembers only the
    present iteration, and starts again when the disturbances or the plant change.

    Args:
        problem: The model, cost and limits.
        method: By default `QNMA("I")`.
        small_step: It stands by once no input wants to move by more; by default a thousandth of its
            range.
        acceptable_loss: It also stands by once a move would gain less.
        step: The length of the probe in each input; by default a hundredth of its range. Noise
            needs more.
        noise: The standard deviation of one sample of each output; by default estimated from the
            samples.
        model_error: How far each output may lie from the model's, for the width of the predictions'
            bands.
        start: The first input, by default the model's optimum.
        journal: As for `Autopilot`.
        settling_time: As for `Autopilot`.
        disturbance_range: As for `Autopilot`. A change by a twentieth of it starts the search
            again.
        max_move: As for `Autopilot`.
        resolution: As for `Autopilot`. The probes are then at least this long.
    """

    _core: Simple

    def __init__(
        self,
        problem: Problem,
        method: Method | None = None,
        *,
        small_step: Numbers | None = None,
        acceptable_loss: Numbers = 0.0,
        step: Numbers | None = None,
        noise: Numbers | None = None,
        model_error: Numbers = 0.0,
        start: Numbers | None = None,
        journal: FilePath | None = None,
        settling_time: Numbers = 0.0,
        disturbance_range: Numbers | None = None,
        max_move: Numbers | None = None,
        resolution: Numbers | None = None,
    ) -> None:
        self._method = QNMA("I") if method is None else method
        if not isinstance(self._method, Method):
            raise TypeError(f"method must be an instance such as jrto.QNMA('I'), got {method!r}")
        self._small_step = small_step
        self._acceptable_loss = acceptable_loss
        self._step = step
        self._model_error = model_error
        self._disturbance_range = disturbance_range
        self._max_move = max_move
        self._resolution = resolution
        if start is None:
            start = default_start(traced(problem))
        self._start = checked_start(traced(problem), start)
        super().__init__(
            problem, noise=noise, input_noise=None, settling_time=settling_time, journal=journal
        )

    def emergency(self, x: Numbers, y: Numbers) -> None:
        """Breaks off the experiment.

        The next advice is the optimum of the model, shifted to this measurement.
        """
        # There is no time to gather samples, so a noise that was not stated counts as zero.
        noise = 0 * self._core.model_deviation if self._noise is None else self._noise
        time, _ = self._time(None)
        experiment = convert(self._problem, x, y, time, noise, input_noise=None)
        self._take(Step("emergency", experiment))

    def restart(self) -> None:
        """Leaves stand-by, and searches again from the inputs last applied."""
        self._take(Step("restart"))

    def _build(self, problem: Problem) -> Simple:
        method = self._method._bound(problem)
        problem = traced(problem)
        dtype = problem.lower.dtype
        u_shape = problem.lower.shape
        y_shape = (len(problem.names.outputs),)
        max_move, resolution = checked_rules(self._max_move, self._resolution, problem)
        if resolution is not None:
            lower, upper = bounds_on_grid(problem.lower, problem.upper, resolution)
            problem = replaced(problem, lower=lower, upper=upper)
        settings = simple_settings(
            problem,
            start=self._start,
            step=positive_or_none(self._step, "step", u_shape, dtype),
            small_step=positive_or_none(self._small_step, "small_step", u_shape, dtype),
            disturbance_range=positive_or_none(
                self._disturbance_range, "disturbance_range", problem.disturbances.shape, dtype
            ),
            model_error=checked_sizes(self._model_error, "model_error", y_shape, dtype),
            max_move=max_move,
            resolution=resolution,
        )
        acceptable_loss = checked_setting(self._acceptable_loss, "acceptable_loss", zero=True)
        return Simple(
            problem=problem,
            method=method,
            max_move=max_move,
            resolution=resolution,
            acceptable_loss=acceptable_loss.astype(dtype),
            **settings._asdict(),
        )
