"""The simple autopilot of chapter 4 of Papasavvas's thesis: finite differences feed any RTO method.

Each iteration surveys the plant around a base input, and hands the measured outputs and gradients
to the method, whose next input is the next base. Once that move is small, the autopilot stands by.
It then only compares each experiment with the model as last corrected, and starts again if the
disturbances, the inputs or the plant have changed.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp

from jrto._corrections._structures import corrected
from jrto._loop._method import Method, checked_tolerance
from jrto._loop._step import State
from jrto._measuring._measurement import Errors, Measurement, value_and_jacobian
from jrto._problem._optimum import optimum_from
from jrto._problem._problem import Problem, criteria, point, replaced
from jrto._problem._types import Criteria, Disturbances, Inputs, Outputs, Point
from jrto.kernels._linalg._small import norm, project
from jrto.kernels._solvers._box import Box
from jrto.kernels._solvers._sqp import is_solved
from jrto.kernels._status import first_status
from jrto.kernels._tolerance import Tolerance
from jrto.kernels._trees import choose, update_if
from jrto.kernels._types import Count, Flag, Scalar

from . import _monitor as monitor
from ._advice import Advice, Forecast, Reason, advice_for, stands_by
from ._core import Core, Experiment, Judgement, MonitorVerdict
from ._detour import Guide, Intent, is_step_toward, next_on_grid
from ._grid import Grid
from ._rules import Rules
from ._stopping import Stopping
from ._survey import (
    Survey,
    begin_survey,
    completed,
    free_inputs,
    lacks_outputs,
    measurement_at,
    next_probe,
    with_probe,
)
from ._trips import Trips
from ._types import Alarms, ReasonCode

# Of an output's square. Without noise, this variance keeps rounding from raising an alarm.
_ROUNDING_VARIANCE = Tolerance(0.8)
# The share of the model's error that returns when a disturbance moves by its tolerance, which is
# that share of its range.
_ERROR_PER_DISTURBANCE_TOLERANCE = 0.05


class SimpleState(NamedTuple):
    """Where the search stands. Stored sweeps hold the names and order of these fields."""

    method: State  # Its `u` is the next base.
    reason: ReasonCode  # For going to that base, or for standing by there.
    survey: Survey
    anchor: Point  # Where the model was last corrected.
    measured: Measurement  # What it was corrected with.
    is_corrected: Flag  # Whether those two hold for the present plant.
    u: Inputs  # The inputs last applied.
    alarms: Alarms  # Zero unless the last experiment is suspect.
    tests: Count  # How many experiments the monitor has tested.


class Simple(Core[SimpleState]):
    """The logic of `SimpleAutopilot`, whose arguments explain the settings."""

    method: Method
    start: Inputs
    step: Inputs
    small_step: Inputs
    disturbance_tolerance: Disturbances  # A larger change starts the search again.
    model_deviation: Outputs  # The standard deviation of the model's error.
    acceptable_loss: Scalar

    def blank(self) -> SimpleState:
        x = point(self.problem, self.start)
        y = jnp.zeros_like(self.model_deviation)
        jacobian = jnp.zeros((y.size, self.start.size), y.dtype)
        zero, no = y[0], jnp.array(False)
        placeholder = Experiment(x=x, y=y, x_variance=0 * x, y_variance=y, time=zero)
        errors = Errors(y=y, jacobian=jacobian, bias=zero)
        return SimpleState(
            method=self.method._start(self.problem, self.start),
            reason=jnp.int32(Reason.START),
            survey=begin_survey(self.problem, placeholder)._replace(begun=no),
            anchor=x,
            measured=Measurement(y=y, jacobian=jacobian, errors=errors),
            is_corrected=no,
            u=self.start,
            alarms=y,
            tests=jnp.int32(0),
        )

    def adopt(self, state: SimpleState) -> SimpleState:
        return self._restarted(state, state.u, Reason.RESTART)

    def size(self, state: SimpleState) -> Count:
        survey = state.survey
        n_probes = jnp.sum(survey.done & free_inputs(self.problem), dtype=jnp.int32)
        return survey.begun * (1 + n_probes)

    def emergency(self, state: SimpleState, experiment: Experiment) -> SimpleState:
        """Shifts the model to one measurement, steady or not, and heads for its optimum."""
        problem = self._problem_at(experiment.x)
        u = experiment.x[: self.start.size]

        def modelled(v: Inputs) -> Outputs:
            return problem.model(point(problem, v))

        # With the model's own slopes as the plant's, the correction is a plain offset.
        _, slopes = value_and_jacobian(modelled, u)
        errors = Errors(
            y=jnp.sqrt(experiment.y_variance),
            jacobian=0 * slopes,
            bias=state.measured.y[0] * 0,
        )
        measured = Measurement(y=experiment.y, jacobian=slopes, errors=errors)
        shifted, _ = corrected(problem, "I", u, measured, self.scale)
        best = optimum_from(shifted, self._within_bounds(u))
        target = jnp.where(is_solved(best.status), best.u, u)
        return self._restarted(state, target, Reason.EMERGENCY)._replace(
            anchor=experiment.x,
            measured=measured,
            is_corrected=jnp.array(True),
            u=u,
        )

    def judge(self, state: SimpleState, experiment: Experiment, is_suspect: Flag) -> Judgement:
        x = experiment.x
        mean, std = self.predict(state, x, experiment.time)
        rounding = _ROUNDING_VARIANCE.of(x) * mean**2
        variance = std**2 + experiment.y_variance + rounding
        scores = (experiment.y - mean) / jnp.sqrt(variance)
        threshold = monitor.alarm_threshold(state.tests, scores.size, x.dtype)
        is_monitored = stands_by(state.reason) & ~self._is_disturbed(state, x)
        threshold = jnp.where(is_monitored, threshold, jnp.inf)
        return monitor.judge(scores, threshold, state.alarms, is_suspect)

    def absorb(
        self, state: SimpleState, experiment: Experiment, judgement: Judgement
    ) -> SimpleState:
        u = experiment.x[: self.start.size]
        standing_by = stands_by(state.reason)
        disturbed = self._is_disturbed(state, experiment.x)
        is_on_the_way = self._is_on_the_way(state, u)
        verdict, unconfirmed_alarms = judgement
        state = state._replace(u=u, tests=state.tests + 1, alarms=unconfirmed_alarms)

        allowed_offset = jnp.maximum(self.step, self.small_step)
        offset = jnp.abs(u - state.method.u)
        was_moved = standing_by & jnp.any(offset > allowed_offset)
        plant_changed = verdict == MonitorVerdict.CHANGED
        restarts = disturbed | was_moved | plant_changed
        restarted = self._restarted(state, u, Reason.RESTART)
        restarted = restarted._replace(is_corrected=jnp.array(False))
        state = choose(restarts, restarted, state)

        # Once only a missing output keeps it from standing by, it waits for whole experiments.
        is_incomplete = lacks_outputs(self.problem, experiment.x, experiment.y)
        waits = (
            (state.reason == Reason.UNMEASURED) & is_incomplete & (offset <= allowed_offset).all()
        )
        is_searching = restarts | ~(standing_by | is_on_the_way | waits)
        recorded = self._recorded(state.survey, experiment)
        survey = choose(is_searching, recorded, state.survey)
        state = state._replace(survey=survey)
        survey_is_finished = is_searching & survey.done.all()
        return update_if(survey_is_finished, self._iterate, state)

    def _is_on_the_way(self, state: SimpleState, u: Inputs) -> Flag:
        """Whether `u` is a step toward a base that was beyond reach, and needs no survey."""
        if self.max_move is None:
            return jnp.array(False)
        is_step = is_step_toward(state.method.u, state.u, u, self.max_move, self.small_step)
        return is_step & ~state.survey.begun

    def _is_disturbed(self, state: SimpleState, x: Point) -> Flag:
        """Whether the disturbances have left those at which the model was corrected."""
        return state.is_corrected & self._disturbances_differ(x, state.anchor)

    def _recorded(self, survey: Survey, experiment: Experiment) -> Survey:
        """The survey with this experiment as its next probe, or else as the base of a new one."""
        probed, move_suits = with_probe(self.problem, survey, experiment, self.step)
        disturbed = self._disturbances_differ(experiment.x, survey.base.x)
        is_probe = survey.begun & move_suits & ~disturbed
        return choose(is_probe, probed, begin_survey(self.problem, experiment))

    def _iterate(self, state: SimpleState) -> SimpleState:
        """Lets the method take one step from a finished survey."""
        survey = state.survey
        problem = self._problem_at(survey.base.x)
        applied = survey.base.x[: self.start.size]
        u = self._within_bounds(applied)
        surveyed = measurement_at(u, survey, self.step, self.scale)
        last_offset = state.measured.y - self.problem.model(state.anchor)
        offset = jnp.where(state.is_corrected, last_offset, 0)
        measured = completed(surveyed, problem, u, offset, self.model_deviation)
        at_base = dataclasses.replace(state.method, u=u)
        tol = checked_tolerance(problem, None)
        advanced, info = self.method._advance(problem, at_base, measured, tol)

        following = self._within_bounds(advanced.u)
        stopping = Stopping(self.method, self.small_step, self.acceptable_loss)
        reason = stopping.reason(problem, measured, u, following, info)
        next_base = jnp.where(stands_by(reason), u, following)
        new = state._replace(
            method=dataclasses.replace(advanced, u=next_base),
            reason=reason,
            survey=survey._replace(begun=jnp.array(False), done=~free_inputs(problem)),
            anchor=point(problem, u),
            measured=measured,
            is_corrected=jnp.array(True),
        )
        if self.resolution is not None:
            new = self._on_grid(state, new, Grid(self.resolution))
        is_incomplete = lacks_outputs(self.problem, new.anchor, surveyed.jacobian.sum(axis=1))
        is_unsure = stands_by(new.reason) & is_incomplete
        return new._replace(reason=jnp.where(is_unsure, Reason.UNMEASURED, new.reason))

    def _on_grid(self, old: SimpleState, new: SimpleState, grid: Grid) -> SimpleState:
        """The state after an iteration, with its next base on the grid."""
        last_u = old.anchor[: self.start.size]
        has_searched = (old.reason == Reason.BETTER) | (old.reason == Reason.TOWARD_FEASIBILITY)
        reason, next_base, goes_back = next_on_grid(
            self._corrected(new),
            grid,
            Box(self.problem.lower, self.problem.upper, self.scale),
            reason=new.reason,
            base=new.anchor[: self.start.size],
            wanted=new.method.u,
            last_base=jnp.where(has_searched, last_u, jnp.nan),
            last_values=criteria(self._problem_at(old.anchor), last_u, old.measured.y),
            small_step=self.small_step,
        )
        anchor, measured = choose(goes_back, (old.anchor, old.measured), (new.anchor, new.measured))
        method = dataclasses.replace(new.method, u=next_base)
        return new._replace(method=method, reason=reason, anchor=anchor, measured=measured)

    def predict(self, state: SimpleState, x: Point, time: Scalar) -> tuple[Outputs, Outputs]:
        """The model, corrected to first order at the anchor.

        The standard deviation is that of the measurement, plus a share of the model's error that
        grows with the distance from the anchor.
        """
        n_inputs = self.start.size
        errors = state.measured.errors
        assert errors is not None
        anchor_u = state.anchor[:n_inputs]

        move = x[:n_inputs] - anchor_u
        disturbance_change = (x - state.anchor)[n_inputs:]
        # The correction is of first order in the inputs, but of none in the disturbances.
        share_by_inputs = norm(move / self.scale) ** 2
        tolerances_moved = norm(disturbance_change / self.disturbance_tolerance)
        share_by_disturbances = _ERROR_PER_DISTURBANCE_TOLERANCE * tolerances_moved
        error_share = jnp.minimum(share_by_inputs + share_by_disturbances, 1)
        noise_variance = errors.y**2 + errors.jacobian**2 @ move**2
        model_std = error_share * self.model_deviation
        std = jnp.sqrt(noise_variance + model_std**2)

        with_correction = self._corrected(state).model(x), std
        without_correction = self.problem.model(x), self.model_deviation
        return choose(state.is_corrected, with_correction, without_correction)

    def ranges(self) -> Point:
        disturbance_ranges = self.disturbance_tolerance / _ERROR_PER_DISTURBANCE_TOLERANCE
        return jnp.append(self.scale, disturbance_ranges)

    def first_applied(self) -> Inputs:
        return self.start

    def decide(
        self,
        state: SimpleState,
        disturbances: Disturbances,
        time: Scalar,
        applied: Inputs,
        trips: Trips | None,
    ) -> Advice:
        problem = replaced(self.problem, disturbances=disturbances)
        n_inputs = self.start.size
        survey = state.survey
        base = self._within_bounds(survey.base.x[:n_inputs])
        disturbed = self._disturbances_differ(point(problem, base), state.anchor)
        reason = first_status(
            (jnp.any(state.alarms != 0), Reason.SURPRISE),
            (stands_by(state.reason) & disturbed, Reason.RESTART),
            (survey.begun, Reason.PROBE),
            otherwise=state.reason,
        )
        probe = next_probe(problem, survey, base, self.step)
        u = jnp.where(reason == Reason.PROBE, probe, state.method.u)
        optimum = state.method.u
        rules = self.rules(self._base(state), disturbances, applied, trips)
        if rules is not None:
            reason, u, optimum = self._within_rules(state, problem, reason, u, rules, applied)
        tolerance_used = jnp.abs(disturbances - state.anchor[n_inputs:])
        return advice_for(
            problem,
            reason,
            u=u,
            optimum=optimum,
            forecast=self._forecast(problem, state, u, time),
            gain=jnp.zeros((n_inputs, disturbances.size), u.dtype),
            region=jnp.maximum(self.disturbance_tolerance - tolerance_used, 0),
            reach=None if rules is None else rules.reach,
        )

    def _base(self, state: SimpleState) -> Inputs:
        """That of the present survey or else of the last, but not one of their probes."""
        n_inputs = self.start.size
        has_moved_on = jnp.any(jnp.abs(state.u - state.anchor[:n_inputs]) > 2 * self.step)
        last = jnp.where(state.is_corrected & ~has_moved_on, state.anchor[:n_inputs], state.u)
        return jnp.where(state.survey.begun, state.survey.base.x[:n_inputs], last)

    def _within_rules(
        self,
        state: SimpleState,
        problem: Problem,
        reason: ReasonCode,
        u: Inputs,
        rules: Rules,
        applied: Inputs,
    ) -> tuple[ReasonCode, Inputs, Inputs]:
        """The reason, the advised input and the estimate of the optimum."""
        base = state.survey.base
        expected_at_base, std = self.predict(state, base.x, base.time)
        surprise = jnp.where(state.survey.begun, jnp.nan_to_num(base.y - expected_at_base), 0)

        def expected(v: Inputs) -> Criteria:
            y, _ = self.predict(state, point(problem, v), base.time)
            return criteria(problem, v, y + surprise)

        # Beside a trip the method never comes to rest, and each experiment begins a survey.
        variance = std**2 + base.y_variance + _ROUNDING_VARIANCE.of(u) * expected_at_base**2
        threshold = monitor.alarm_threshold(state.tests, surprise.size, u.dtype)
        offsets = jnp.abs(base.x - state.anchor)[: u.size]
        repeats_last_base = (
            state.is_corrected
            & jnp.all(offsets <= self.step / 2)
            & ~self._is_disturbed(state, point(problem, u))
            & ~jnp.any(surprise**2 > threshold**2 * variance)
        )
        corrected_problem = replaced(self._corrected(state), disturbances=problem.disturbances)
        intent = Intent(reason, u, state.method.u, state.is_corrected, repeats_last_base)
        guide = Guide(
            corrected_problem, expected, rules, self.step, self.small_step, self.acceptable_loss
        )
        return guide.amended(intent, applied)

    def _corrected(self, state: SimpleState) -> Problem:
        anchor_u = state.anchor[: self.start.size]
        problem = self._problem_at(state.anchor)
        return corrected(problem, "I", anchor_u, state.measured, self.scale)[0]

    def _forecast(self, problem: Problem, state: SimpleState, u: Inputs, time: Scalar) -> Forecast:
        without_backoff = replaced(problem, backoff=None)

        def predict_criteria(v: Inputs) -> tuple[Criteria, Criteria]:
            y, y_std = self.predict(state, point(problem, v), time)
            values, by_output = value_and_jacobian(lambda y: criteria(without_backoff, v, y), y)
            return values, norm(by_output * y_std[None, :])

        values, stds = predict_criteria(u)
        present_values, present_stds = predict_criteria(state.u)
        constraints = slice(1, 1 + len(problem.names.constraints))
        stays = jnp.all(u == state.u)
        return Forecast(
            cost=values[0],
            cost_std=stds[0],
            constraints=values[constraints],
            constraints_std=stds[constraints],
            saving=present_values[0] - values[0],
            saving_std=jnp.where(stays, 0, jnp.hypot(stds[0], present_stds[0])),
        )

    def _restarted(self, state: SimpleState, u: Inputs, reason: Reason) -> SimpleState:
        return state._replace(
            method=self.method._start(self.problem, self._within_bounds(u)),
            reason=jnp.int32(reason),
            survey=state.survey._replace(begun=jnp.array(False)),
            alarms=0 * state.alarms,
        )

    def _problem_at(self, x: Point) -> Problem:
        """The problem at the disturbances of `x`."""
        return replaced(self.problem, disturbances=x[self.start.size :])

    def _within_bounds(self, u: Inputs) -> Inputs:
        return project(u, self.problem.lower, self.problem.upper)

    def _disturbances_differ(self, x: Point, other: Point) -> Flag:
        changes = jnp.abs(x - other)[self.start.size :]
        return jnp.any(changes > self.disturbance_tolerance)
