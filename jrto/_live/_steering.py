"""One round of the live loop: feed a sample, ask if there is news, and write the advice if allowed.

At most one move is written for each experiment, and only for one that was made wholly after the
last move, the last gap and the last spell of bad data. So no move is made twice, or on a view of
the plant that may be out of date.
"""

from collections.abc import Callable, Sequence

import numpy as np

from jrto._autopilot._base import AutopilotBase
from jrto._autopilot._blocks._advice import Advice
from jrto._autopilot._blocks._core import Experiment
from jrto._autopilot._journal._history import Step, call
from jrto._autopilot._signals._noise import SHORTEST_PERIOD
from jrto._report._facts import Notice
from jrto._report._writing import waiting_notice

from ._display import Display
from ._limit_alarm import LimitAlarm, past_limit
from ._mover import Mover
from ._sampler import Sample, Sampler
from ._set_points import Plan, broken_rule, offsets, planned, same, strays
from ._stop import Stop

_SPELL = SHORTEST_PERIOD  # Bad samples in a row. Fewer could not hide a steady state.


class Steering:
    """`mover` is None if jrto only advises, and `types` are those of the set-points' nodes."""

    def __init__(
        self,
        autopilot: AutopilotBase,
        sampler: Sampler,
        mover: Mover | None,
        types: Sequence[np.dtype],
        display: Display,
        stop: Stop,
        on_advice: Callable[[Advice], None] | None,
    ) -> None:
        self._autopilot, self._sampler, self._mover = autopilot, sampler, mover
        self._types, self._display, self._stop, self._on_advice = types, display, stop, on_advice
        self._limit_alarm = LimitAlarm(autopilot, display.say)
        self._sample: Sample | None = None
        self._n_samples = self._bad_samples = 0
        self._trusted_from = -np.inf  # An experiment must begin later, for a move to follow it.
        self._pending: Step | None = None  # The experiment whose advice is yet to be written.
        self._written: Advice | None = None
        self._holds: list[str] = []  # What has held that advice back, each said once.
        is_new_campaign = autopilot._last_experiment() is None
        self._may_be_settling = is_new_campaign and float(autopilot._settling_time) > 0

    def round(self) -> None:
        sample = self._sample = self._sampler.take()
        self._display.add(sample)
        if self._mover is not None:
            self._mover.observe(sample)
            self._mover.beat()
        self._follow_faults(sample)
        self._limit_alarm.follow(sample)
        x_size = sample.signals.size - len(self._autopilot.problem.names.outputs)
        x, y = np.split(sample.signals, [x_size])
        can_be_fed = not np.isnan(x).any() and not np.isnan(y).all()
        has_news = can_be_fed and self._autopilot.feed(sample.date, x, y, partial=True)
        if can_be_fed and self._may_be_settling:
            self._wait_for_settling()
        # A retreat does not wait for a plant that keeps drifting.
        may_move_at_once = has_news and bool(self._limit_alarm.broken or self._is_still_there())
        if has_news:
            self._advise(sample)
        if self._mover is not None and self._pending is not None:
            self._try_move(self._mover, self._pending, sample, was_held=not may_move_at_once)

    def interrupt(self) -> None:
        """The link is lost, or the loop ends."""
        self._distrust_so_far(is_move=False)
        self._autopilot._end_samples()
        self._display.interrupt(self._sampler.clock())
        self._sample = None

    def notices(self) -> list[Notice]:
        """What the operators should know now."""
        notices = [Notice(past_limit(name), is_alarm=True) for name in self._limit_alarm.broken]
        if self._mover is None:
            notices.append(Notice("jrto only advises, and writes nothing."))
        elif self._mover.halt:
            notices.append(Notice(self._mover.halt, is_alarm=True))
        elif self._pending is not None and self._holds:
            notices.append(Notice(_held_back(self._holds[-1])))
        elif self._sample is not None and not self._sample.is_permitted:
            notices.append(Notice("The permit is not on, so jrto writes nothing."))
        elif self._written is not None and self._written is self._display.advice:
            notices.append(Notice("This advice has been written to the set-points."))
        if self._sample is not None and self._sample.faults:
            notices.append(Notice(_bad_data(self._sample), is_alarm=self._bad_samples >= _SPELL))
        if self._n_samples >= _SPELL and (warning := self._sampler.warning):
            notices.append(Notice(warning))
        if self._sample is not None and (waiting_for := self._autopilot.waiting_for):
            notices.append(waiting_notice(waiting_for))
        return notices

    def _wait_for_settling(self) -> None:
        """The plant may have been moved just before the first sample."""
        self._may_be_settling = False
        self._autopilot._cut_period(is_move=True)
        hours = float(self._autopilot._settling_time)
        self._display.say(f"The first experiment begins after the settling time of {hours:.3g} h.")

    def _follow_faults(self, sample: Sample) -> None:
        self._n_samples += 1
        if self._n_samples == _SPELL and (warning := self._sampler.warning):
            self._display.say(warning)
        if sample.faults:
            self._bad_samples += 1
            if self._bad_samples == _SPELL:
                self._display.say(_bad_data(sample))
            return
        if self._bad_samples >= _SPELL:
            self._display.say("All the data are good again.")
            if self._mover is not None:
                self._distrust_so_far(is_move=False)
        self._bad_samples = 0

    def _distrust_so_far(self, is_move: bool) -> None:
        autopilot = self._autopilot
        if not is_move:
            autopilot._take_what_is_ready()
        self._trusted_from = max(self._trusted_from, autopilot._cut_period(is_move))
        self._pending = None

    def _advise(self, sample: Sample) -> None:
        autopilot = self._autopilot
        step = autopilot._history.steps[-1]
        offset = self._offsets(step, sample)
        if self._mover is not None and offset is not None:
            # So that `max_move` counts from the set-points, and not from noisy measurements.
            autopilot._set_points = sample.set_points + offset
        try:
            advice = autopilot.ask(time=sample.date)
        finally:
            autopilot._set_points = None
        if step is not self._pending:
            is_trusted = step.start is not None and step.start > self._trusted_from
            self._pending, self._holds = step if is_trusted else None, []
        if self._display.show_advice(advice, offset) and self._on_advice is not None:
            self._on_advice(advice)

    def _offsets(self, step: Step, sample: Sample) -> np.ndarray | None:
        """Of the inputs from their set-points, if those can be read and were being followed."""
        core, experiment = self._autopilot._core, step.experiment
        if experiment is None or np.isnan(sample.set_points).any():
            return None
        if strays(core, experiment, sample.set_points).any():
            return None
        return offsets(core, experiment, sample.set_points)

    def _try_move(self, mover: Mover, step: Step, sample: Sample, was_held: bool) -> None:
        assert step.experiment is not None
        experiment = step.experiment
        are_known = not np.isnan(sample.set_points).any()
        if are_known and not self._plan(experiment, sample).writes:
            self._pending = None
            return
        hold = self._hold(mover, experiment, sample)
        if not hold and was_held and not self._is_steady():
            hold = "the plant is not steady"
        if not hold and was_held:
            self._advise(sample)  # Time has passed, and the set-points may have been trimmed.
        is_current = self._pending is step and self._autopilot._history.steps[-1] is step
        if not hold and is_current and not self._stop.is_set:
            hold = self._move(mover, experiment, sample)
        if hold and hold not in self._holds and not mover.halt:
            self._display.say(_held_back(hold))
        if hold:
            self._holds = [*(other for other in self._holds if other != hold), hold]

    def _is_still_there(self) -> bool:
        """The last experiment may have been ended by a pause, or by a change of the plant."""
        last = self._autopilot._last_experiment()
        reaches_now = last is not None and float(last.time) >= self._autopilot._buffer.last_time
        return reaches_now or self._is_steady()

    def _is_steady(self) -> bool:
        """`waiting_for` may be some samples behind, which will do only as a reason to wait."""
        if self._autopilot.waiting_for:
            return False
        self._autopilot._take_what_is_ready()
        return not self._autopilot.waiting_for

    def _hold(self, mover: Mover, experiment: Experiment, sample: Sample) -> str | None:
        autopilot = self._autopilot
        if hold := mover.hold(sample):
            return hold
        if silent := autopilot._silent_outputs():
            return f"{' and '.join(silent)} has had no new reading for too long"
        astray = np.flatnonzero(strays(autopilot._core, experiment, sample.set_points))
        if astray.size:
            name = autopilot.problem.names.inputs[astray[0]]
            return f"{name} was not at its set-point in the last experiment"
        return broken_rule(autopilot._core, self._plan(experiment, sample), sample.set_points)

    def _move(self, mover: Mover, experiment: Experiment, earlier: Sample) -> str | None:
        """Writes the advice, or returns why not."""
        plan = self._plan(experiment, earlier)
        if hold := mover.locked(plan):
            return hold
        # Deciding takes time, in which an operator may have stepped in, or the plant changed.
        sample = self._sampler.look()
        mover.observe(sample)
        if hold := self._hold(mover, experiment, sample):
            return hold
        if not plan.writes or not same(sample.set_points, earlier.set_points).all():
            return None
        assert self._display.advice is not None
        if limits := self._limit_alarm.endangered(self._display.advice, experiment, sample):
            self._distrust_so_far(is_move=False)
            return f"the margin to {' and '.join(limits)} has shrunk since the last experiment"
        self._distrust_so_far(is_move=True)
        self._display.set_points = mover.write(plan, sample.set_points)
        if not mover.halt:
            self._written = self._display.advice
            self._sampler.expect_response(sample, self._expected_changes(experiment, plan, sample))
        return None

    def _plan(self, experiment: Experiment, sample: Sample) -> Plan:
        assert self._display.advice is not None
        u = np.array(self._display.advice.u, float)
        return planned(self._autopilot._core, u, experiment, sample.set_points, self._types)

    def _expected_changes(
        self, experiment: Experiment, plan: Plan, sample: Sample
    ) -> dict[str, float]:
        """Of the inputs, and by the model of the outputs."""
        autopilot = self._autopilot
        moved = np.append(plan.set_points, experiment.x[plan.set_points.size :])
        before, after = (
            np.asarray(call(autopilot._core, "modelled", autopilot._array(x)))
            for x in (experiment.x, moved)
        )
        names = autopilot.problem.names
        changes = np.append(plan.set_points - sample.set_points, after - before)
        return dict(zip(names.inputs + names.outputs, changes, strict=True))


def _held_back(hold: str) -> str:
    return f"The advice is not written, since {hold}."


def _bad_data(sample: Sample) -> str:
    return f"Data are missing: {', and '.join(sample.faults)}."
