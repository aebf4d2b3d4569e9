"""What both autopilots share: the object that users `ask` and `tell`.

The numerics are in a pure `Core`, and all that has happened is in a `History`. This class checks
the users' arguments, and joins those two to the journal and to the buffer of raw samples.

Every change is first worked out, then committed to the journal, and only then kept. So a call that
fails leaves the history as it was, and one that returns is never lost.
"""

import abc
from typing import TYPE_CHECKING, Self

import jax
import numpy as np
from jaxtyping import PyTree

from jrto._problem._problem import Problem, traced, x_shape
from jrto._problem._types import Disturbances, Point
from jrto.kernels._arguments import as_vector, checked_sizes
from jrto.kernels._types import Numbers

from ._blocks._advice import Advice
from ._blocks._converter import convert
from ._blocks._core import Core, Experiment
from ._journal._history import (
    History,
    Step,
    call,
    checked_note,
    extended,
    present_state,
    replayed,
    with_status,
)
from ._journal._identity import problem_record
from ._journal._journal import experiment_table
from ._journal._store import Detail, FilePath, Store
from ._journal._time import Times, as_hours
from ._signals._detector import Detection
from ._signals._feeding import Buffer, checked_rows, new_periods, step_for

if TYPE_CHECKING:
    import pandas

# What the journal keeps of an advice, in this order.
_ADVICE_FIELDS = (
    "kind",
    "reason",
    "u",
    "disturbances",
    "cost",
    "cost_std",
    "constraints",
    "constraints_std",
    "saving",
)
# Inputs that lie outside their bounds by this share of their scale are taken for a shutdown.
_SHUTDOWN_DISTANCE = 0.5


class AutopilotBase(abc.ABC):
    """What `Autopilot` and `SimpleAutopilot` share."""

    def __init__(
        self,
        problem: Problem,
        *,
        noise: Numbers | None,
        input_noise: Numbers | None,
        settling_time: Numbers,
        journal: FilePath | None,
    ) -> None:
        self._problem = problem
        self._core = self._build(problem)
        x = x_shape(problem)
        y_shape = (len(problem.names.outputs),)
        self._noise = self._input_noise = None
        if noise is not None:
            self._noise = checked_sizes(noise, "noise", y_shape, x.dtype)
        if input_noise is not None:
            self._input_noise = checked_sizes(input_noise, "input_noise", x.shape, x.dtype)
        self._settling_time = checked_sizes(settling_time, "settling_time", (), x.dtype)
        self._history = History()
        self._buffer = Buffer()
        self._store: Store | None = None
        if journal is not None:
            self._open(journal)

    @abc.abstractmethod
    def _build(self, problem: Problem) -> Core:
        """The core for this problem, with the user's settings."""

    @property
    def problem(self) -> Problem:
        """The present problem: see `update`."""
        return self._problem

    def ask(self, disturbances: Numbers | None = None, *, time: Times | None = None) -> Advice:
        """What to apply next. Asking twice gives the same advice.

        Args:
            disturbances: Their present values; by default those last told, or else the nominal
                ones.
            time: The present time; by default that of the last experiment.
        """
        state = self._state
        if disturbances is None:
            disturbances = self._disturbances()
        disturbances = self._vector(disturbances, "disturbances", self._problem.disturbances.size)
        hours, _ = self._time(time)
        advice = call(self._core, "decide", state, disturbances, self._array(hours))
        advice = jax.device_get(advice)
        record = {field: getattr(advice, field) for field in _ADVICE_FIELDS}
        if self._store is not None and self._store.is_new("advice", record):
            self._commit(self._history, advice=record)
        return advice

    def predict(self, x: Numbers, *, time: Times | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the standard deviation of the plant's outputs at `x`."""
        x = self._vector(x, "x", x_shape(self._problem).size)
        state = self._state
        hours, _ = self._time(time)
        prediction = call(self._core, "predict", state, x, self._array(hours))
        return jax.device_get(prediction)

    def tell(self, x: Numbers, y: Numbers, *, time: Times | None = None, note: str = "") -> None:
        """Adds one experiment. If it is refused, nothing changes.

        Args:
            x: The inputs really applied, then the disturbances: one vector, or one row per sample.
            y: The outputs at steady state: one sample, or one row for each of several independent
                ones.
            time: When, as a number or a date. It is needed if the plant drifts.
            note: Any text, to keep with it.
        """
        if time is None and self._core.drifts:
            raise ValueError("time is needed, since drift_time is set")
        hours, dated = self._time(time)
        experiment = convert(self._problem, x, y, hours, self._noise, self._input_noise)
        if not self._is_modelled(experiment.x):
            raise ValueError(
                f"the model is not finite at x = {experiment.x}, so the experiment cannot be used"
            )
        self._take(Step("experiment", experiment, dated=dated, note=checked_note(note)))

    def feed(self, time: Times, x: Numbers, y: Numbers) -> bool:
        """Adds raw samples, among which every steady period becomes one experiment.

        A sample that is no later than those fed before is ignored, so exports may overlap.

        Args:
            time: The time of one sample, or a vector of times.
            x: The inputs, then the disturbances, with one row for each time.
            y: The outputs, with one row for each time.

        Returns:
            Whether an experiment was added or has grown, so that there may be new advice.
        """
        before = self._history
        self._feed_and_detect(time, x, y)
        return self._history is not before

    def update(self, problem: Problem) -> None:
        """Takes another cost, other limits or a new model of the plant. No experiment is lost."""
        old, new = self._problem.names, traced(problem).names
        expected = old.inputs, old.disturbances, old.outputs
        actual = new.inputs, new.disturbances, new.outputs
        if actual != expected:
            raise ValueError(
                "the new problem must have the same quantities: "
                f"expected {sum(expected, ())}, got {sum(actual, ())}"
            )
        self._adopt(problem, self._build(problem), self._history.steps, is_update=True)

    def expire(self) -> None:
        """Declares that the plant has changed. The experiments so far are kept, but not used."""
        self._take(Step("expire"))

    def exclude(self, experiment: int, note: str = "") -> None:
        """Keeps the experiment of that number, but advises as if it had never been made."""
        self._set_status(experiment, "excluded", note)

    def include(self, experiment: int, note: str = "") -> None:
        """Undoes `exclude`."""
        self._set_status(experiment, "used", note)

    def experiments(self) -> "pandas.DataFrame":
        """Every experiment by number.

        Its status is `used`, `suspect`, `outlier`, `expired` or `excluded`.
        """
        self._catch_up()
        names = self._problem.names
        x_names = names.inputs + names.disturbances
        return experiment_table(x_names, names.outputs, self._history.steps)

    def close(self) -> None:
        """Releases the journal for another writer.

        So does leaving a `with` block, or the end of the process.
        """
        if self._store is not None and self._store.is_open:
            try:
                self._catch_up()
            finally:
                self._store.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    # Changing the history.

    def _open(self, journal: FilePath) -> None:
        self._store = Store(journal, write=True, create=True)
        try:
            self._adopt(self._problem, self._core, self._store.steps, is_update=False)
        except BaseException:
            self._store.close()
            raise

    def _adopt(
        self, problem: Problem, core: Core, steps: tuple[Step, ...], is_update: bool
    ) -> None:
        """Takes on that problem and core, and replays the steps under them."""
        records = self._changed_records(core, accept_model=is_update)
        has_changed = is_update or bool(records)
        if steps and has_changed and not core.remembers:
            steps = (*steps, Step("restart"))
        self._commit(replayed(core, steps), **records)
        self._problem = problem
        self._core = core

    def _changed_records(self, core: Core, accept_model: bool) -> dict[str, Detail]:
        """The core's problem and settings, as far as they differ from the journal's."""
        store = self._store
        if store is None:
            return {}
        settings = core.settings() | {
            "noise": self._noise,
            "settling_time": self._settling_time,
            "input_noise": self._input_noise,
        }
        problem = problem_record(core.problem, core.scale, type(self).__name__, store, accept_model)
        records = {"problem": problem, "settings": settings}
        return {kind: detail for kind, detail in records.items() if store.is_new(kind, detail)}

    def _commit(self, history: History, **records: Detail) -> None:
        """Commits the history and the records to the journal, and then makes it the present one."""
        if self._store is not None:
            self._store.save(history.steps, **records)
        self._history = history

    def _take(self, step: Step) -> None:
        """Adds a step, after any steady periods that were fed before it."""
        self._catch_up()
        self._commit(extended(self._core, self._history, step))

    def _set_status(self, experiment: int, status: str, note: str) -> None:
        steps = with_status(self._history.steps, experiment, status, note)
        self._commit(replayed(self._core, steps))

    # Raw samples.

    def _feed_and_detect(self, time: Times, x: Numbers, y: Numbers) -> Detection | None:
        """Buffers the samples, and returns the detection if they made one due."""
        hours, dated = as_hours(time)
        rows = checked_rows(self._problem.names, hours, x, y)
        self._buffer.set_dated(dated, self._history.steps)
        self._buffer.add(rows)
        is_export = len(rows) > 1  # No further sample may come for a long time.
        if is_export or self._buffer.is_due:
            return self._catch_up(urgent=is_export)
        return None

    def _catch_up(self, urgent: bool = True) -> Detection | None:
        """Takes in the steady periods among the samples fed. If `urgent`, even the open one."""
        if self._buffer.is_examined:
            return None
        x_size = x_shape(self._problem).size
        y_size = len(self._problem.names.outputs)
        x_noise = np.zeros(x_size) if self._input_noise is None else self._input_noise
        y_noise = np.zeros(y_size) if self._noise is None else self._noise
        stated_noise = np.concatenate([x_noise, y_noise])
        detection = self._buffer.detect(x_size, stated_noise, float(self._settling_time))
        if detection is not None:
            self._take_periods(detection, urgent)
            self._buffer.shorten(detection.periods)
        self._buffer.is_examined = urgent
        return detection

    def _take_periods(self, detection: Detection, urgent: bool) -> None:
        """Adds the new periods to the history, in one commit."""
        history = self._history
        for period, revises_last_step in new_periods(detection, history.steps, urgent):
            step = step_for(detection, period, self._buffer.dated)
            if step.experiment and self._is_operating(step.experiment.x):
                if revises_last_step and history.before is not None:
                    history = history.before
                history = extended(self._core, history, step)
        if history is not self._history:
            self._commit(history)

    def _is_operating(self, x: np.ndarray | Point) -> bool:
        """False for what is most likely a shutdown, which is steady too."""
        margin = _SHUTDOWN_DISTANCE * np.asarray(self._core.scale)
        lowest = np.asarray(self._problem.lower) - margin
        highest = np.asarray(self._problem.upper) + margin
        u = x[: margin.size]
        is_near_bounds = np.all((u > lowest) & (u < highest))
        return bool(is_near_bounds) and self._is_modelled(x)

    # The present state, and the defaults that follow from it.

    @property
    def _state(self) -> PyTree:
        self._catch_up()
        return present_state(self._core, self._history)

    def _last_experiment(self) -> Experiment | None:
        for step in reversed(self._history.steps):
            if step.experiment and step.status != "excluded":
                return step.experiment
        return None

    def _time(self, time: Times | None) -> tuple[float, bool]:
        """As a number, and whether it was a date. None stands for the last experiment's time."""
        if time is None:
            last = self._last_experiment()
            return (0.0 if last is None else float(last.time)), False
        hours, dated = as_hours(time)
        if hours.ndim:
            raise ValueError(f"time must be one number or date, got {hours.size}")
        return float(hours), dated

    def _disturbances(self) -> Disturbances:
        """Those of the last experiment, or else the nominal ones."""
        last = self._last_experiment()
        n_inputs = self._problem.lower.size
        return self._problem.disturbances if last is None else last.x[n_inputs:]

    # Checks and conversions.

    def _is_modelled(self, x: Numbers) -> bool:
        return bool(call(self._core, "is_modelled", self._array(x)))

    def _array(self, value: Numbers) -> np.ndarray:
        """In the problem's precision, so that every call finds the same compiled program."""
        return np.asarray(value, self._problem.lower.dtype)

    def _vector(self, value: Numbers, name: str, size: int) -> np.ndarray:
        vector = self._array(as_vector(value, name, size))
        if not np.isfinite(vector).all():
            raise ValueError(f"{name} must be finite, got {vector}")
        return vector
