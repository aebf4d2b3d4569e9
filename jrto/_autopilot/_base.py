"""The `ask` and `tell` object around a pure core. A change is worked out, then journalled, and only then kept."""

import abc
from typing import TYPE_CHECKING, Any, Self

import jax
import numpy as np

from jrto._problem._problem import Problem, traced, x_shape
from jrto.kernels._arguments import as_vector, checked_sizes

from ._blocks._advice import Advice
from ._blocks._converter import convert, samples
from ._blocks._core import Core, Experiment
from ._journal._history import History, Step, call, checked_note, extended, replayed, with_status
from ._journal._identity import problem_record
from ._journal._journal import experiment_table
from ._journal._store import Store
from ._journal._time import as_hours
from ._signals._detector import Detection
from ._signals._feeding import Buffer, news, step_for

if TYPE_CHECKING:
    import pandas

_ADVISED = (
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


class AutopilotBase(abc.ABC):
    """What `Autopilot` and `SimpleAutopilot` share."""

    def __init__(
        self, problem: Problem, noise: Any, input_noise: Any, settling_time: Any, journal: Any
    ) -> None:
        self._problem, self._core = problem, self._build(problem)
        x, outputs = x_shape(problem), (len(problem.names.outputs),)
        self._noise = None if noise is None else checked_sizes(noise, "noise", outputs, x.dtype)
        self._input_noise = (
            None
            if input_noise is None
            else checked_sizes(input_noise, "input_noise", x.shape, x.dtype)
        )
        self._settling_time = checked_sizes(settling_time, "settling_time", (), x.dtype)
        self._history, self._buffer = History(), Buffer()
        self._store: Store | None = None
        if journal is not None:
            self._open(journal)

    @abc.abstractmethod
    def _build(self, problem: Problem) -> Core: ...

    def _open(self, journal: Any) -> None:
        self._store = Store(journal, write=True, create=True)
        try:
            self._adopt(self._problem, self._core, self._store.steps, is_update=False)
        except BaseException:
            self._store.close()
            raise

    def _adopt(
        self, problem: Problem, core: Core, steps: tuple[Step, ...], is_update: bool
    ) -> None:
        records: dict[str, Any] = {}
        if (store := self._store) is not None:
            settings = core.settings() | {
                "noise": self._noise,
                "settling_time": self._settling_time,
            }
            records["problem"] = problem_record(
                core.problem, core.scale, type(self).__name__, store, is_update
            )
            records["settings"] = settings | {"input_noise": self._input_noise}
            records = {
                kind: detail for kind, detail in records.items() if store.is_new(kind, detail)
            }
        restart = (
            (Step("restart"),) if steps and (is_update or records) and not core.remembers else ()
        )
        self._keep(replayed(core, steps + restart), **records)
        self._problem, self._core = problem, core

    def _keep(self, history: History, **records: Any) -> None:
        if self._store is not None:
            self._store.save(history.steps, **records)
        self._history = history

    def _take(self, step: Step) -> None:
        self._catch_up()
        self._keep(extended(self._core, self._history, step))

    @property
    def problem(self) -> Problem:
        """The present problem: see `update`."""
        return self._problem

    @property
    def _state(self) -> Any:
        self._catch_up()
        return call(self._core, "blank") if self._history.state is None else self._history.state

    def _last(self) -> Experiment | None:
        steps = reversed(self._history.steps)
        return next(
            (step.experiment for step in steps if step.experiment and step.status != "excluded"),
            None,
        )

    def _time(self, time: Any) -> tuple[float, bool]:
        if time is None:
            return 0.0 if (last := self._last()) is None else float(last.time), False
        hours, dated = as_hours(time)
        if hours.ndim:
            raise ValueError(f"time must be one number or date, got {hours.size}")
        return float(hours), dated

    def _disturbances(self) -> Any:
        return (
            self._problem.disturbances
            if (last := self._last()) is None
            else last.x[self._problem.lower.size :]
        )

    def _array(self, value: Any) -> np.ndarray:
        return np.asarray(value, self._problem.lower.dtype)

    def _vector(self, value: Any, name: str, size: int) -> np.ndarray:
        vector = self._array(as_vector(value, name, size))
        if not np.isfinite(vector).all():
            raise ValueError(f"{name} must be finite, got {vector}")
        return vector

    def ask(self, disturbances: Any = None, *, time: Any = None) -> Advice:
        """What to apply next. Asking twice gives the same advice.

        Args:
            disturbances: Their present values; by default those last told, or else the nominal ones.
            time: The present time; by default that of the last experiment.
        """
        state = self._state
        disturbances = self._disturbances() if disturbances is None else disturbances
        disturbances = self._vector(disturbances, "disturbances", self._problem.disturbances.size)
        advice = jax.device_get(
            call(self._core, "decide", state, disturbances, self._array(self._time(time)[0]))
        )
        record = {key: getattr(advice, key) for key in _ADVISED}
        if self._store is not None and self._store.is_new("advice", record):
            self._keep(self._history, advice=record)
        return advice

    def predict(self, x: Any, *, time: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the standard deviation of the plant's outputs at `x`."""
        x = self._vector(x, "x", x_shape(self._problem).size)
        return jax.device_get(
            call(self._core, "predict", self._state, x, self._array(self._time(time)[0]))
        )

    def tell(self, x: Any, y: Any, *, time: Any = None, note: str = "") -> None:
        """Adds one experiment. If it is refused, nothing changes.

        Args:
            x: The inputs really applied, then the disturbances: one vector, or one row per sample.
            y: The outputs at steady state: one sample, or one row for each of several independent ones.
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

    def _is_modelled(self, x: Any) -> bool:
        return bool(call(self._core, "is_modelled", self._array(x)))

    def _is_operating(self, x: Any) -> bool:
        """False for what is most likely a shutdown, which is steady too."""
        problem, reach = self._problem, np.asarray(self._core.scale) / 2
        u, lower, upper = x[: reach.size], np.asarray(problem.lower), np.asarray(problem.upper)
        return bool(np.all((u > lower - reach) & (u < upper + reach))) and self._is_modelled(x)

    def feed(self, time: Any, x: Any, y: Any) -> bool:
        """Adds one raw sample, or a vector of times with one row each. Every steady period becomes one experiment.

        A sample that is no later than those fed before is ignored, so exports may overlap.

        Returns:
            Whether an experiment was added or has grown, so that there may be new advice.
        """
        before = self._history
        self._receive(time, x, y)
        return self._history is not before

    def _receive(self, time: Any, x: Any, y: Any) -> Detection | None:
        names, (hours, dated) = self._problem.names, as_hours(time)
        x, y = samples(x, "x", names.inputs + names.disturbances), samples(y, "y", names.outputs)
        if not hours.size == len(x) == len(y):
            raise ValueError(
                f"x and y need one row per time: expected {hours.size}, got {len(x)} and {len(y)}"
            )
        if (np.diff(hours.ravel()) < 0).any():
            raise ValueError(
                f"the times must rise, but fall after sample {np.argmax(np.diff(hours) < 0)}"
            )
        earlier = [step.dated for step in self._history.steps[-1:] if step.start is not None]
        if dated not in (earlier or [self._buffer.dated if self._buffer.blocks else dated]):
            raise ValueError(
                f"time must be {'a number' if dated else 'a date'}, as it was for the earlier samples"
            )
        self._buffer.dated = dated
        self._buffer.add(np.column_stack([hours.ravel(), x, y]))
        is_due = hours.size > 1 or self._buffer.unseen >= self._buffer.patience
        return self._catch_up(urgent=hours.size > 1) if is_due else None

    def _catch_up(self, urgent: bool = True) -> Detection | None:
        """Takes in the steady periods among the samples fed."""
        if self._buffer.is_examined:
            return None
        n_causes, history = x_shape(self._problem).size, self._history
        sizes = (self._input_noise, n_causes), (self._noise, len(self._problem.names.outputs))
        stated = np.concatenate(
            [np.zeros(size) if noise is None else noise for noise, size in sizes]
        )
        if detection := self._buffer.detect(n_causes, stated, float(self._settling_time)):
            for period, revises in news(detection, history.steps, n_causes, urgent):
                step = step_for(detection, period, n_causes, self._buffer.dated)
                if step.experiment and self._is_operating(step.experiment.x):
                    history = extended(self._core, history.before if revises else history, step)
            if history is not self._history:
                self._keep(history)
            self._buffer.shorten(detection.periods)
        self._buffer.is_examined = urgent
        return detection

    def update(self, problem: Problem) -> None:
        """Takes another cost, other limits or a new model for the same plant. No experiment is lost."""
        old, new = self._problem.names, traced(problem).names
        before, after = (names.inputs + names.disturbances + names.outputs for names in (old, new))
        if (old.inputs, old.disturbances, old.outputs) != (
            new.inputs,
            new.disturbances,
            new.outputs,
        ):
            raise ValueError(
                f"the new problem must have the same quantities: expected {before}, got {after}"
            )
        self._adopt(problem, self._build(problem), self._history.steps, is_update=True)

    def expire(self) -> None:
        """Declares that the plant has changed. The experiments so far are kept, but no longer used."""
        self._take(Step("expire"))

    def exclude(self, experiment: int, note: str = "") -> None:
        """Keeps the experiment of that number, but advises as if it had never been made."""
        self._keep(
            replayed(self._core, with_status(self._history.steps, experiment, "excluded", note))
        )

    def include(self, experiment: int, note: str = "") -> None:
        """Undoes `exclude`."""
        self._keep(replayed(self._core, with_status(self._history.steps, experiment, "used", note)))

    def experiments(self) -> "pandas.DataFrame":
        """Every experiment by number, with its status: `used`, `suspect`, `outlier`, `expired` or `excluded`."""
        self._catch_up()
        names = self._problem.names
        return experiment_table(
            names.inputs + names.disturbances, names.outputs, self._history.steps
        )

    def close(self) -> None:
        """Releases the journal for another writer. So does leaving a `with` block, or the end of the process."""
        if self._store is not None and self._store.close.alive:
            try:
                self._catch_up()
            finally:
                self._store.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()
