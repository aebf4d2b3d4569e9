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
from jrto._loop._step import State, StepInfo
from jrto._measuring._measurement import Errors, Measurement, value_and_jacobian
from jrto._methods._modifier_methods import MA
from jrto._problem._optimum import optimum_from
from jrto._problem._problem import Problem, criteria, point, replaced
from jrto._problem._types import Criteria, Disturbances, Inputs, Outputs, Point
from jrto.kernels._linalg._small import norm, project
from jrto.kernels._solvers._sqp import is_solved
from jrto.kernels._status import Status, first_status
from jrto.kernels._tolerance import Tolerance
from jrto.kernels._trees import choose, update_if
from jrto.kernels._types import Count, Flag, Scalar

from . import _monitor as monitor
from ._advice import Advice, Forecast, Reason, advice_for, stands_by
from ._core import Core, Experiment, MonitorVerdict
from ._survey import Survey, begin_survey, free_inputs, measurement_at, next_probe, with_probe
from ._types import Alarms, ReasonCode, VerdictCode

# Of an output's square. Without noise, this variance keeps rounding from raising an alarm.
_ROUNDING_VARIANCE = Tolerance(0.8)
# The share of the model's error that returns when a disturbance moves by its tolerance, which is
# that share of its range.
_ERROR_PER_DISTURBANCE_TOLERANCE = 0.05
# Of a small step. A method whose target is this near is not merely slow, and will get no further.
_REST_SHARE = 0.01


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

    def absorb(self, state: SimpleState, experiment: Experiment) -> tuple[SimpleState, VerdictCode]:
        u = experiment.x[: self.start.size]
        standing_by = stands_by(state.reason)
        disturbed = state.is_corrected & self._disturbances_differ(experiment.x, state.anchor)
        alarms = self._alarms(state, experiment, is_monitored=standing_by & ~disturbed)
        verdict, unconfirmed_alarms = monitor.judge(alarms, state.alarms)
        state = state._replace(u=u, tests=state.tests + 1, alarms=unconfirmed_alarms)

        allowed_offset = jnp.maximum(self.step, self.small_step)
        offset = jnp.abs(u - state.method.u)
        was_moved = standing_by & jnp.any(offset > allowed_offset)
        plant_changed = verdict == MonitorVerdict.CHANGED
        restarts = disturbed | was_moved | plant_changed
        restarted = self._restarted(state, u, Reason.RESTART)
        restarted = restarted._replace(is_corrected=jnp.array(False))
        state = choose(restarts, restarted, state)

        is_searching = restarts | ~standing_by
        recorded = self._recorded(state.survey, experiment)
        survey = choose(is_searching, recorded, state.survey)
        state = state._replace(survey=survey)
        survey_is_finished = is_searching & survey.done.all()
        return update_if(survey_is_finished, self._iterate, state), verdict

    def _alarms(self, state: SimpleState, experiment: Experiment, is_monitored: Flag) -> Alarms:
        x = experiment.x
        mean, std = self.predict(state, x, experiment.time)
        rounding = _ROUNDING_VARIANCE.of(x) * mean**2
        variance = std**2 + experiment.y_variance + rounding
        scores = (experiment.y - mean) / jnp.sqrt(variance)
        threshold = monitor.alarm_threshold(state.tests, scores.size, x.dtype)
        is_raised = is_monitored & (jnp.abs(scores) > threshold)
        return jnp.where(is_raised, jnp.sign(scores), 0)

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
        measured = measurement_at(u, survey, self.step, self.scale)
        at_base = dataclasses.replace(state.method, u=u)
        tol = checked_tolerance(problem, None)
        advanced, info = self.method._advance(problem, at_base, measured, tol)

        following = self._within_bounds(advanced.u)
        # The filtered step may be short while the target is far, so both must be near.
        to_following = jnp.abs(following - u)
        to_target = jnp.abs(info.target - u)
        is_near = jnp.all(jnp.maximum(to_following, to_target) <= self.small_step)
        gains_little = self._gains_little(problem, measured, u, info.target)
        reason = self._reason_after(info, has_settled=is_near | gains_little)
        if self.method._is_custom:
            reason = self._confirmed(reason, problem, measured, u, info)
        next_base = jnp.where(stands_by(reason), u, following)
        return state._replace(
            method=dataclasses.replace(advanced, u=next_base),
            reason=reason,
            survey=survey._replace(begun=jnp.array(False), done=~free_inputs(problem)),
            anchor=point(problem, u),
            measured=measured,
            is_corrected=jnp.array(True),
        )

    def _confirmed(
        self, reason: ReasonCode, problem: Problem, measured: Measurement, u: Inputs, info: StepInfo
    ) -> ReasonCode:
        """The reason, after a second opinion on a user's method, which may rest by mistake.

        The input is optimal only if the plain corrected problem has its optimum nearby too.
        """
        plain = MA("I", gain=1.0, convexify=True)
        tol = checked_tolerance(problem, None)
        _, second = plain._advance(problem, plain._start(problem, u), measured, tol)
        is_near = jnp.all(jnp.abs(second.target - u) <= self.small_step)
        gains_little = self._gains_little(problem, measured, u, second.target)
        second_reason = self._reason_after(second, has_settled=is_near | gains_little)

        is_verdict = (reason == Reason.OPTIMAL) | (reason == Reason.INFEASIBLE)
        is_confirmed = (second_reason == reason) | (info.status == Status.CONVERGED)
        is_at_rest = jnp.all(jnp.abs(info.target - u) <= _REST_SHARE * self.small_step)
        return first_status(
            (~is_verdict | is_confirmed, reason),
            (is_at_rest, Reason.UNCONFIRMED),
            otherwise=Reason.BETTER,
        )

    def _gains_little(
        self, problem: Problem, measured: Measurement, u: Inputs, target: Inputs
    ) -> Flag:
        """Whether `u` meets the limits, and the target would gain less than the acceptable loss."""

        def linearised_criteria(v: Inputs) -> Criteria:
            y = measured.y + measured.jacobian @ (v - u)
            return criteria(problem, v, y)

        values, jacobian = value_and_jacobian(linearised_criteria, u)
        limits = values[1:]
        is_inequality = jnp.arange(limits.size) < len(problem.names.constraints)
        violations = jnp.where(is_inequality, limits, jnp.abs(limits))
        # A limit may be missed by as much as it changes over a small step.
        tolerances = jnp.abs(jacobian[1:]) @ self.small_step
        is_feasible = jnp.all(violations <= tolerances)
        cost_change = jacobian[0] @ (target - u)
        return is_feasible & (jnp.abs(cost_change) < self.acceptable_loss)

    def _reason_after(self, info: StepInfo, has_settled: Flag) -> ReasonCode:
        failed = (info.status == Status.NONFINITE) | (info.status == Status.SOLVER_FAILED)
        moves_on = (info.status == Status.RUNNING) & ~has_settled
        move = jnp.where(info.infeasible, Reason.TOWARD_FEASIBILITY, Reason.BETTER)
        return first_status(
            (failed, Reason.NO_SOLUTION),
            (moves_on, move),
            (info.infeasible, Reason.INFEASIBLE),
            (jnp.any(info.inconsistency > 0), Reason.INCONSISTENT),
            otherwise=Reason.OPTIMAL if self.method._finds_optimum else Reason.UNVALIDATED,
        )

    def predict(self, state: SimpleState, x: Point, time: Scalar) -> tuple[Outputs, Outputs]:
        """The model, corrected to first order at the anchor.

        The standard deviation is that of the measurement, plus a share of the model's error that
        grows with the distance from the anchor.
        """
        n_inputs = self.start.size
        errors = state.measured.errors
        assert errors is not None
        anchor_u = state.anchor[:n_inputs]
        problem = self._problem_at(state.anchor)
        corrected_problem, _ = corrected(problem, "I", anchor_u, state.measured, self.scale)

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

        with_correction = corrected_problem.model(x), std
        without_correction = self.problem.model(x), self.model_deviation
        return choose(state.is_corrected, with_correction, without_correction)

    def decide(self, state: SimpleState, disturbances: Disturbances, time: Scalar) -> Advice:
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
        tolerance_used = jnp.abs(disturbances - state.anchor[n_inputs:])
        return advice_for(
            problem,
            reason,
            u=u,
            optimum=state.method.u,
            forecast=self._forecast(problem, state, u, time),
            gain=jnp.zeros((n_inputs, disturbances.size), u.dtype),
            region=jnp.maximum(self.disturbance_tolerance - tolerance_used, 0),
        )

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
