"""The part of an autopilot that takes raw samples, and turns steady periods into experiments."""

import abc
import functools
from collections.abc import Callable

import numpy as np
from jaxtyping import Array

from jrto._problem._problem import Problem, x_shape
from jrto._problem._types import Point
from jrto.kernels._types import Numbers

from ._blocks._advice import KINDS, STAND_BY, Advice
from ._blocks._core import Core, Experiment
from ._breach import broken_limit, lasting_breach
from ._journal._history import History, Step, extended, revised
from ._journal._json import Detail
from ._journal._store import Store
from ._journal._time import Times
from ._negligible import negligible_movements
from ._signals._buffer import Buffer, Rows, checked_rows
from ._signals._cause import unsteady_signals
from ._signals._detector import Detection
from ._signals._feeding import Cut, Haste, Intake, Wait
from ._signals._freshness import Freshness
from ._signals._levels import noise_band
from ._signals._noise import SHORTEST_PERIOD
from ._signals._types import BySignal

# Inputs that lie outside their bounds by this share of their scale are taken for a shutdown.
_SHUTDOWN_DISTANCE = 0.5
_SETTLINGS_KEPT = 15  # The latest, since a plant's dynamics change with its operating point.
_VISIBLE_MOVE = 2  # In noise bands of the input. The samples show a larger move at once.
_REPEAT_TOLERANCE = 1e-6  # Advice is rounded to the problem's precision, which may be float32.
NOT_OPERATING = "far outside the bounds, or where the model has no value"
BROKEN_LIMIT = "The hard limit"  # How the sentence on a broken one begins.
_NO_SAMPLES = "No samples have been fed yet."
_BREACH_NOTE = "past a hard limit, with no steady period"
_ROWS_PER_LOOK = 8  # `waiting_for` runs the detector no more often, since that is dear.
_EXPORT_ROWS = 100  # A block of so many new rows revises an experiment even after advice on it.


class SampleFeed(abc.ABC):
    """`feed`, and all that it needs of `AutopilotBase`."""

    _problem: Problem
    _core: Core
    _noise: Array | None
    _input_noise: Array | None
    _settling_time: Array
    _history: History
    _store: Store | None

    def __init__(self) -> None:
        self._buffer = Buffer()
        self._freshness: list[Freshness] = []  # By output.
        self._was_ignored = False  # The last samples were no later than those before.
        self._settlings: dict[float, float] | None = None  # None until the history is consulted.
        self._has_news = False  # An experiment was added or has grown, and nobody has been told.
        self._has_advised = False
        self._cut: Cut | None = None
        self._target: BySignal | None = None
        self._x_band: BySignal | None = None
        self._waiting_for: Callable[[], str | None] = lambda: _NO_SAMPLES

    @abc.abstractmethod
    def _commit(self, history: History, **records: Detail) -> None: ...

    @abc.abstractmethod
    def _as_hours(self, time: Times) -> tuple[np.ndarray, bool]: ...

    @abc.abstractmethod
    def _is_modelled(self, x: Numbers) -> bool: ...

    @abc.abstractmethod
    def _last_experiment(self) -> Experiment | None: ...

    def feed(self, time: Times, x: Numbers, y: Numbers, *, partial: bool = False) -> bool:
        """Adds raw samples, among which every steady period becomes one experiment.

        A sample that is no later than those fed before is ignored, so exports may overlap. On a
        live plant, `ask` whenever this returns True, and apply the advice.

        Args:
            time: The time of one sample, or a vector of times.
            x: The inputs, then the disturbances, with one row for each time.
            y: The outputs, with one row for each time.
            partial: Whether NaN in `y` stands for an output that was not measured.

        Returns:
            Whether an experiment was added or has grown, so that there may be new advice.
        """
        self._feed_and_detect(time, x, y, partial=partial)
        has_news, self._has_news = self._has_news, False
        return has_news

    @property
    def waiting_for(self) -> str | None:
        """Why the last samples fed are in no experiment, such as which signal still moves.

        It is None if they are steady, and their period has been taken.
        """
        if self._was_ignored:
            return "The last samples were ignored, since they are no later than earlier ones."
        if self._buffer.new_rows >= (1 if self._x_band is None else _ROWS_PER_LOOK):
            self._detect(Haste())
        sentences = [f"{name} is frozen, or has stopped." for name in self._silent_outputs()]
        return " ".join(filter(None, [*sentences, self._waiting_for()])) or None

    def _silent_outputs(self) -> list[str]:
        outputs = zip(self._problem.names.outputs, self._freshness, strict=False)
        return [name for name, freshness in outputs if freshness.is_silent]

    def _feed_and_detect(
        self, time: Times, x: Numbers, y: Numbers, *, partial: bool, is_export: bool = False
    ) -> Detection | None:
        """Buffers the samples, and returns the detection if they made one due."""
        hours, dated = self._as_hours(time)
        rows = checked_rows(self._problem.names, hours, x, y, partial)
        self._buffer.set_dated(dated, self._history.steps)
        is_first = not self._buffer.blocks
        n_new = self._buffer.add(self._without_frozen(rows[rows[:, 0] > self._buffer.last_time]))
        self._was_ignored = not n_new
        is_block = len(rows) > 1  # No further sample may come for a long time.
        is_export |= is_block and is_first and not self._is_advising
        if self._buffer.is_due or n_new >= SHORTEST_PERIOD or (is_export and n_new):
            return self._detect(Haste(is_export=is_export, is_urgent=is_block, block=n_new))
        return None

    def _without_frozen(self, rows: Rows) -> Rows:
        first_output = 1 + x_shape(self._problem).size
        if not self._freshness:
            self._freshness = list(map(Freshness, self._stated_noise()[first_output - 1 :]))
        for column, freshness in enumerate(self._freshness, first_output):
            rows[:, column] = freshness.without_frozen(rows[:, column])
        return rows

    def _catch_up(self) -> None:
        """Takes in the steady periods among the samples fed, with the open one as it stands."""
        # While advice is under way, only what `feed` has found due can change it.
        if not self._buffer.is_examined and not self._has_advised:
            self._detect(Haste(is_urgent=True))

    def _note_advice(self, advice: Advice) -> None:
        """Cuts the open period here if the samples will not show that the advice was applied."""
        self._has_news = False
        self._has_advised = True
        self._target = None
        last = self._last_experiment()
        if last is None or self._x_band is None or advice.kind == KINDS[STAND_BY]:
            return
        is_cut_already = self._cut is not None and self._cut.time >= float(last.time)
        n_inputs = advice.u.size
        distances = np.abs(np.asarray(advice.u) - np.asarray(last.x)[:n_inputs])
        if np.any(distances > _VISIBLE_MOVE * self._x_band[:n_inputs]):
            self._target = np.asarray(advice.u)
        elif not is_cut_already:
            is_repeat = np.allclose(advice.u, last.x[:n_inputs], rtol=_REPEAT_TOLERANCE, atol=0)
            self._cut_period(is_move=not is_repeat)

    def _cut_period(self, is_move: bool) -> float:
        """Makes the next experiment begin after the last sample, whose time it returns."""
        self._cut = Cut(self._buffer.last_time, is_move)
        return self._cut.time

    def _take_what_is_ready(self) -> None:
        """Runs the detector before it is due."""
        if self._buffer.new_rows:
            self._detect(Haste())

    def _end_samples(self) -> None:
        """Lets no steady period go on into the next samples."""
        self._take_what_is_ready()
        self._buffer = Buffer()
        self._waiting_for = lambda: _NO_SAMPLES

    @property
    def _is_advising(self) -> bool:
        """Whether advice has been given, now or before a restart."""
        return self._has_advised or (self._store is not None and "advice" in self._store.latest)

    def _detect(self, haste: Haste) -> Detection | None:
        """Runs the detector on the buffer, and takes in what it finds."""
        rows = self._buffer.joined()
        if len(rows) < SHORTEST_PERIOD:
            self._waiting_for = lambda: f"A steady period needs at least {SHORTEST_PERIOD} samples."
            return None
        detection = Detection(
            times=rows[:, 0],
            signals=rows[:, 1:],
            x_size=x_shape(self._problem).size,
            stated_noise=self._stated_noise(),
            settling_time=float(self._settling_time),
            negligible=negligible_movements(self._core, rows[-1, 1:]),
            settlings=self._known_settlings(),
        )
        # A block that holds several periods is history, and no live plant waits for its end.
        is_history = (
            sum(period.start >= len(rows) - haste.block for period in detection.periods) > 1
        )
        is_long_block = haste.block >= _EXPORT_ROWS and detection.open_period is not None
        haste = haste._replace(
            is_export=haste.is_export or is_history,
            is_advised=self._is_advising and not is_long_block,
            cut=self._cut,
            target=self._target,
        )
        intake = Intake(detection, self._history.steps, haste, self._buffer.dated)
        self._take_periods(intake)

        is_decided = detection.open_period is not None and intake.wait is None
        settled_until = len(rows) if is_decided else detection.row_after(intake.last_end)
        self._buffer.shorten(detection, settled_until)
        self._buffer.is_examined = haste.is_urgent
        self._x_band = noise_band(detection.noise)[: detection.x_size]
        self._waiting_for = functools.partial(self._why_waiting, detection, intake.wait)
        if len(rows) > 2 * len(self._buffer.joined()):
            sentence = self._waiting_for()  # At once, so as to let go of a long log.
            self._waiting_for = lambda: sentence
        return detection

    def _take_periods(self, intake: Intake) -> None:
        """Adds the new periods to the history, in one commit."""
        history = self._history
        for step, revises_last_step in intake.new_steps():
            if self._is_usable(step, intake.detection, history):
                add = revised if revises_last_step else extended
                history = add(self._core, history, step)
        if history is self._history and self._is_advising:
            history = self._with_breach(intake)
        if history is not self._history:
            self._commit(history)
            self._has_news = True
            self._target = None
        self._settlings = dict(sorted(intake.detection.settlings.items())[-_SETTLINGS_KEPT:])

    def _with_breach(self, intake: Intake) -> History:
        """The history, with the latest rows as an experiment if a limit has long been broken."""
        history, detection = self._history, intake.detection
        breach = lasting_breach(self._core, detection, intake.last_end)
        if breach is None:
            return history
        step = intake.as_it_stands(breach, note=_BREACH_NOTE)
        if step.experiment is None or not self._is_usable(step, detection, history):
            return history
        # A breach that outlasts a move is a drift, which would pass for that move's effect.
        last = history.steps[-1] if history.steps else None
        if last and last.experiment and last.note == _BREACH_NOTE:
            points = np.asarray(last.experiment.x), np.asarray(step.experiment.x)
            if not detection.is_same_point(*points):
                history = extended(self._core, history, Step("expire"))
        return extended(self._core, history, step)

    def _is_usable(self, step: Step, detection: Detection, history: History) -> bool:
        assert step.experiment is not None
        x, y = np.asarray(step.experiment.x), step.experiment.y
        is_running = self._is_operating(x) and not _is_still_tripped(x, detection, history)
        return is_running and not np.isnan(y).all()

    def _known_settlings(self) -> dict[float, float]:
        if self._settlings is not None:
            return self._settlings
        timed = [step.settling for step in self._history.steps if step.settling]
        return dict(timed[-_SETTLINGS_KEPT:])

    def _stated_noise(self) -> BySignal:
        x_size = x_shape(self._problem).size
        y_size = len(self._problem.names.outputs)
        x_noise = np.zeros(x_size) if self._input_noise is None else self._input_noise
        y_noise = np.zeros(y_size) if self._noise is None else self._noise
        return np.concatenate([x_noise, y_noise])

    def _why_waiting(self, detection: Detection, wait: Wait | None) -> str | None:
        sentence = self._why_no_experiment(detection, wait)
        if sentence and (limit := broken_limit(self._core, detection)):
            return f"{BROKEN_LIMIT} {limit} is broken. {sentence}"
        return sentence

    def _why_no_experiment(self, detection: Detection, wait: Wait | None) -> str | None:
        names = self._problem.names
        signal_names = names.inputs + names.disturbances + names.outputs
        if wait is not None and wait.column is not None:
            return f"The plant is steady, but {signal_names[wait.column]} has no new reading yet."
        if wait is not None:
            return f"The signals are level, but must stay so for about {wait.rows} more samples."
        if period := detection.open_period:
            mean = detection.summary(period).mean
            if np.isnan(mean[detection.x_size :]).all():
                return "The inputs are steady, but no output has enough readings."
            if not self._is_operating(mean[: detection.x_size]):
                return f"The plant is steady, but {NOT_OPERATING}."
            if _is_still_tripped(mean[: detection.x_size], detection, self._history):
                return "The inputs are still those at which the plant tripped."
            return None
        flat = detection.last_flat
        if flat is not None and flat.stop == len(detection.times):
            return "The signals are level, but not yet for as long as the plant may take to settle."
        return f"The plant is not steady: {unsteady_signals(detection, signal_names)}."

    def _is_operating(self, x: np.ndarray | Point) -> bool:
        """False for what is most likely a shutdown, which is steady too."""
        margin = _SHUTDOWN_DISTANCE * np.asarray(self._core.scale)
        lowest = np.asarray(self._problem.lower) - margin
        highest = np.asarray(self._problem.upper) + margin
        u = x[: margin.size]
        is_near_bounds = np.all((u > lowest) & (u < highest))
        return bool(is_near_bounds) and self._is_modelled(x)


def _is_still_tripped(x: np.ndarray, detection: Detection, history: History) -> bool:
    """A tripped plant is steady too, and its set-points may stay in the log."""
    last = history.steps[-1] if history.steps else None
    if last is None or last.status != "failed" or last.experiment is None:
        return False
    return detection.is_same_point(x, np.asarray(last.experiment.x))
