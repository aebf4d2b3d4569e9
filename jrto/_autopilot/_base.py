"""What both autopilots share: the object that users `ask` and `tell`.

The numerics are in a pure `Core`, and all that has happened is in a `History`. This class checks
the users' arguments, and joins those two to the journal. Raw samples come in by `_feed.py`.

Every change is first worked out, then committed to the journal, and only then kept. So a call that
fails leaves the history as it was, and one that returns is never lost.
"""

import abc
import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Self

import jax
import numpy as np
from jaxtyping import PyTree

from jrto._problem._problem import Problem, traced, x_shape
from jrto._problem._types import Disturbances, Inputs
from jrto.kernels._arguments import as_vector, checked_sizes, on_device
from jrto.kernels._types import Numbers

from ._appraisal import appraisal_detail
from ._blocks._advice import Advice
from ._blocks._converter import convert, failure
from ._blocks._core import Core, Experiment
from ._blocks._trips import Trips
from ._feed import SampleFeed
from ._journal._events import advice_detail
from ._journal._history import (
    History,
    Step,
    call,
    checked_note,
    extended,
    has_dates,
    present_state,
    replayed,
    with_exclusion,
)
from ._journal._identity import problem_record
from ._journal._journal import experiment_table
from ._journal._json import Detail
from ._journal._numeric_dates import check_same_unit, file_numbers
from ._journal._settings import settings_records
from ._journal._store import FilePath, Store
from ._journal._time import Times, as_hours
from ._operation import last_run, trips_in

if TYPE_CHECKING:
    import pandas

_NOISE_SAMPLES = 40  # From so many raw samples, a move of the inputs is told from their noise.


class AutopilotBase(SampleFeed):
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
        super().__init__()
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
        self._last_fed_when_told = -np.inf  # The time of the last raw sample at that moment.
        self._set_points: np.ndarray | None = None  # As a live link has just read them.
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
        advice = self._decided(disturbances, time)
        record = advice_detail(advice)
        if self._store is not None and self._store.is_new("advice", record):
            self._commit(self._history, advice=record)
        self._note_advice(advice)
        return advice

    def predict(self, x: Numbers, *, time: Times | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the standard deviation of the plant's outputs at `x`."""
        x = self._vector(x, "x", x_shape(self._problem).size)
        state = self._state
        hours, _ = self._time(time)
        prediction = call(self._core, "predict", state, x, self._array(hours))
        return jax.device_get(prediction)

    def tell(
        self,
        x: Numbers,
        y: Numbers,
        *,
        time: Times | None = None,
        note: str = "",
        partial: bool = False,
    ) -> None:
        """Adds one experiment. If it is refused, nothing changes.

        Args:
            x: The inputs really applied, then the disturbances: one vector, or one row per sample.
            y: The outputs at steady state: one sample, or one row for each of several independent
                ones.
            time: When, as a number or a date. It is needed if the plant drifts.
            note: Any text, to keep with it.
            partial: Whether NaN in `y` stands for an output that was not measured.
        """
        if time is None and self._core.drifts:
            raise ValueError("time is needed, since drift_time is set")
        hours, dated = self._time(time)
        experiment = convert(
            self._problem, x, y, hours, self._noise, self._input_noise, bool(partial)
        )
        if not self._is_modelled(experiment.x):
            raise ValueError(
                f"the model is not finite at x = {experiment.x}, so the experiment cannot be used"
            )
        self._take(Step("experiment", experiment, dated=dated, note=checked_note(note)))

    def failed(self, x: Numbers, *, time: Times | None = None, note: str = "") -> None:
        """Records that the plant tripped at `x`, or could not be run there.

        The autopilot learns to keep away from that region. A later experiment at `x`, `exclude`
        or `expire` takes the trip back.

        Args:
            x: The inputs, then the disturbances.
            time: When, as a number or a date.
            note: Any text, to keep with it.
        """
        hours, dated = self._time(time)
        experiment = failure(self._problem, x, hours)
        self._take(Step("experiment", experiment, dated=dated, note=checked_note(note)))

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
        self._set_exclusion(experiment, True, note)

    def include(self, experiment: int, note: str = "") -> None:
        """Undoes `exclude`."""
        self._set_exclusion(experiment, False, note)

    def experiments(self) -> "pandas.DataFrame":
        """Every experiment by number.

        Its status is `used`, `suspect`, `outlier`, `repeated`, `failed`, `expired` or `excluded`.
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
        """Takes on that problem and core, and replays the steps with the verdicts they have."""
        records = self._changed_records(core, accept_model=is_update)
        has_changed = is_update or "problem" in records or "settings" in records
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
        other_settings = {
            "noise": self._noise,
            "settling_time": self._settling_time,
            "input_noise": self._input_noise,
        }
        problem = problem_record(core.problem, core.scale, type(self).__name__, store, accept_model)
        records = {"problem": problem} if store.is_new("problem", problem) else {}
        return records | settings_records(core, other_settings, store.latest)

    def _amend(self, settings: Mapping[str, object]) -> None:
        """Puts these in place of the autopilot's own."""
        for name, value in settings.items():
            if not hasattr(self, f"_{name}"):
                raise ValueError(f"a {type(self).__name__} has no setting {name!r}")
            setattr(self, f"_{name}", value)
        if settings:
            core = self._build(self._problem)
            self._adopt(self._problem, core, self._history.steps, is_update=False)

    def _commit(self, history: History, **records: Detail) -> None:
        """Commits the history and the records to the journal, and then makes it the present one."""
        if self._store is not None:
            appraise = functools.partial(appraisal_detail, self._core)
            self._store.save(history.steps, history.n_saved, appraise, **records)
        is_saved = history.n_saved == len(history.steps)
        self._history = history if is_saved else history._replace(n_saved=len(history.steps))

    def _take(self, step: Step) -> None:
        """Adds a step, after any steady periods that were fed before it."""
        self._catch_up()
        self._commit(extended(self._core, self._history, step))
        if step.experiment and self._buffer.blocks:
            self._last_fed_when_told = self._buffer.last_time

    def _set_exclusion(self, experiment: int, excluded: bool, note: str) -> None:
        steps = with_exclusion(self._history.steps, experiment, excluded, note)
        self._commit(replayed(self._core, steps))

    # The present state, and the defaults that follow from it.

    @property
    def _state(self) -> PyTree:
        self._catch_up()
        return present_state(self._core, self._history)

    def _decided(self, disturbances: Numbers | None = None, time: Times | None = None) -> Advice:
        """The advice, of which neither the journal nor `feed` is told."""
        state = self._state
        if disturbances is None:
            disturbances = self._disturbances()
        disturbances = self._vector(disturbances, "disturbances", self._problem.disturbances.size)
        hours, _ = self._time(time)
        conditions = disturbances, self._array(hours), self._applied(), self._trips()
        return jax.device_get(call(self._core, "decide", state, *conditions))

    def _last_experiment(self) -> Experiment | None:
        for step in reversed(self._history.steps):
            if step.experiment and step.status != "excluded":
                return step.experiment
        return None

    def _applied(self) -> Inputs:
        """The inputs at which the plant last ran, even if it has not settled there."""
        core = self._core
        if core.max_move is None:
            return core.problem.lower  # It does not matter.
        if self._set_points is not None:
            return on_device(self._array(self._set_points))
        steps = self._history.steps
        samples = self._latest_inputs()
        if not len(samples) and all(step.is_failure or not step.experiment for step in steps):
            return call(core, "first_applied")
        return on_device(self._array(last_run(core, steps, samples)))

    def _latest_inputs(self) -> np.ndarray:
        """The last raw samples of the inputs, unless they are outdated or of a shutdown."""
        n_inputs = self._problem.lower.size
        none = np.zeros((0, n_inputs))
        if not self._buffer.blocks:
            return none
        steps = reversed(self._history.steps)
        periods = (step.experiment for step in steps if step.start is not None)
        last_period = next(filter(None, periods), None)
        period_end = -np.inf if last_period is None else float(last_period.time)
        blocks = self._buffer.blocks[-_NOISE_SAMPLES:]
        rows = np.concatenate([block[-_NOISE_SAMPLES:] for block in blocks])[-_NOISE_SAMPLES:]
        time, x = rows[-1, 0], rows[-1, 1 : 1 + x_shape(self._problem).size]
        is_news = time > max(period_end, self._last_fed_when_told)
        return rows[:, 1 : 1 + n_inputs] if is_news and self._is_operating(x) else none

    def _trips(self) -> Trips | None:
        return trips_in(self._core, self._history.steps)

    def _time(self, time: Times | None) -> tuple[float, bool]:
        """As a number, and whether it was a date. None stands for the last experiment's time."""
        if time is None:
            last = self._last_experiment()
            return (0.0 if last is None else float(last.time)), False
        hours, dated = self._as_hours(time)
        if hours.ndim:
            raise ValueError(f"time must be one number or date, got {hours.size}")
        return float(hours), dated

    def _as_hours(self, time: Times) -> tuple[np.ndarray, bool]:
        """Like `as_hours`, but dates that a log held as numbers may go back to being those."""
        numbers = file_numbers(time)
        if numbers is not None and self._counts_in_numbers(numbers.is_stated):
            check_same_unit(numbers, self._history.steps)
            return as_hours(numbers.values)
        return as_hours(time)

    def _counts_in_numbers(self, dates_are_stated: bool) -> bool:
        """Whether the campaign has times, or durations, in the unit of a log's own numbers."""
        is_dated = self._buffer.dated if self._buffer.blocks else has_dates(self._history.steps)
        if is_dated is not None:
            return not is_dated
        has_durations = self._core.drifts or bool(self._settling_time > 0)
        return has_durations and not dates_are_stated

    def _disturbances(self) -> Disturbances:
        """Those of the last experiment, or else the nominal ones."""
        last = self._last_experiment()
        n_inputs = self._problem.lower.size
        return self._problem.disturbances if last is None else last.x[n_inputs:]

    # Checks and conversions.

    def _is_modelled(self, x: Numbers) -> bool:
        return bool(np.isfinite(call(self._core, "modelled", self._array(x))).all())

    def _array(self, value: Numbers) -> np.ndarray:
        """In the problem's precision, so that every call finds the same compiled program."""
        return np.asarray(value, self._problem.lower.dtype)

    def _vector(self, value: Numbers, name: str, size: int) -> np.ndarray:
        vector = self._array(as_vector(value, name, size))
        if not np.isfinite(vector).all():
            raise ValueError(f"{name} must be finite, got {vector}")
        return vector
