"""The simple autopilot of chapter 4: finite differences feed any RTO method."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jrto._corrections._structures import corrected
from jrto._loop._method import Method, checked_tolerance
from jrto._loop._step import State
from jrto._measuring._measurement import Errors, Measurement, value_and_jacobian
from jrto._problem._optimum import optimum_from
from jrto._problem._problem import Problem, criteria, point, replaced
from jrto.kernels._linalg._dense import inverse
from jrto.kernels._linalg._small import max_norm, norm, precision, project
from jrto.kernels._solvers._sqp import is_solved
from jrto.kernels._status import Status, first_status
from jrto.kernels._trees import choose, update_if

from . import _monitor as monitor
from ._advice import Advice, Reason
from ._core import Core, Experiment, Verdict


class Survey(NamedTuple):
    """An iteration's experiments so far: a base, then a probe for each free input. Moves are in steps."""

    base: Experiment
    moves: Array
    changes: Array
    variances: Array
    done: Array  # By input.
    begun: Array


class Progress(NamedTuple):
    method: State  # Its `u` is the next base.
    reason: Array
    survey: Survey
    anchor: Array  # Where the model was last corrected, as an `x`.
    measured: Measurement
    is_corrected: Array
    u: Array  # The inputs last applied.
    alarms: Array
    tests: Array


class Simple(Core):
    method: Method
    start: Array
    step: Array
    small_step: Array
    disturbance_tolerance: Array
    model_deviation: Array
    acceptable_loss: Array

    @property
    def _free(self) -> Array:
        return self.problem.lower < self.problem.upper

    def blank(self) -> Progress:
        x, y = point(self.problem, self.start), jnp.zeros_like(self.model_deviation)
        jacobian = jnp.zeros((y.size, self.start.size), y.dtype)
        survey = self._survey(Experiment(x, y, 0 * x, y, y[0]))._replace(begun=jnp.array(False))
        measured, no = Measurement(y, jacobian, Errors(y, jacobian, y[0])), jnp.array(False)
        method = self.method._start(self.problem, self.start)
        return Progress(
            method, jnp.int32(Reason.START), survey, x, measured, no, self.start, y, jnp.int32(0)
        )

    def _survey(self, base: Experiment) -> Survey:
        rows = jnp.zeros((self.start.size, base.y.size), base.y.dtype)
        return Survey(
            base,
            jnp.eye(self.start.size, dtype=rows.dtype),
            rows,
            rows,
            ~self._free,
            jnp.array(True),
        )

    def _restarted(self, state: Progress, u: Array, reason: Reason) -> Progress:
        method = self.method._start(
            self.problem, project(u, self.problem.lower, self.problem.upper)
        )
        survey = state.survey._replace(begun=jnp.array(False))
        return state._replace(
            method=method, reason=jnp.int32(reason), survey=survey, alarms=0 * state.alarms
        )

    def adopt(self, state: Progress) -> Progress:
        return self._restarted(state, state.u, Reason.RESTART)

    def size(self, state: Progress) -> Array:
        return state.survey.begun * (1 + jnp.sum(state.survey.done & self._free, dtype=jnp.int32))

    def _at(self, x: Array) -> Problem:
        return replaced(self.problem, disturbances=x[self.start.size :])

    def emergency(self, state: Progress, experiment: Experiment) -> Progress:
        """Shifts the model to one measurement, steady or not, and heads for its optimum."""
        problem, u = self._at(experiment.x), experiment.x[: self.start.size]
        slopes = value_and_jacobian(lambda v: problem.model(point(problem, v)), u)[1]
        measured = Measurement(
            experiment.y,
            slopes,
            Errors(jnp.sqrt(experiment.y_variance), 0 * slopes, state.measured.y[0] * 0),
        )
        best = optimum_from(
            corrected(problem, "I", u, measured, self.scale)[0],
            project(u, problem.lower, problem.upper),
        )
        state = self._restarted(
            state, jnp.where(is_solved(best.status), best.u, u), Reason.EMERGENCY
        )
        return state._replace(
            anchor=experiment.x, measured=measured, is_corrected=jnp.array(True), u=u
        )

    def _moved(self, x: Array, reference: Array) -> Array:
        return jnp.any(jnp.abs(x - reference)[self.start.size :] > self.disturbance_tolerance)

    def absorb(self, state: Progress, experiment: Experiment) -> tuple[Progress, Array]:
        x, n = experiment.x, self.start.size
        standing = state.reason >= Reason.OPTIMAL
        disturbed = state.is_corrected & self._moved(x, state.anchor)
        mean, deviation = self.predict(state, x, experiment.time)
        scores = (experiment.y - mean) / jnp.sqrt(
            deviation**2 + experiment.y_variance + precision(x, 0.8) * mean**2
        )
        limit = monitor.threshold(((state.tests + 1) * scores.size).astype(x.dtype))
        alarms = jnp.where(standing & ~disturbed & (jnp.abs(scores) > limit), jnp.sign(scores), 0)
        verdict = monitor.judge(alarms, state.alarms)
        state = state._replace(
            u=x[:n], tests=state.tests + 1, alarms=jnp.where(verdict == Verdict.SUSPECT, alarms, 0)
        )

        elsewhere = standing & jnp.any(
            jnp.abs(x[:n] - state.method.u) > jnp.maximum(self.step, self.small_step)
        )
        restart = disturbed | elsewhere | (verdict == Verdict.CHANGED)
        state = choose(
            restart,
            self._restarted(state, x[:n], Reason.RESTART)._replace(is_corrected=jnp.array(False)),
            state,
        )
        active = restart | ~standing
        state = state._replace(
            survey=choose(active, self._record(state.survey, experiment), state.survey)
        )
        return update_if(active & state.survey.done.all(), self._iterate, state), verdict

    def _record(self, survey: Survey, experiment: Experiment) -> Survey:
        """The survey with this experiment as its next probe, or as a new base if it is no use as a probe."""
        n, base = self.start.size, survey.base
        move = jnp.where(self._free, (experiment.x - base.x)[:n] / self.step, 0)
        slot = jnp.argmin(survey.done)
        # The model makes up for a small change in the disturbances.
        drift = self.problem.model(experiment.x) - self.problem.model(
            jnp.append(experiment.x[:n], base.x[n:])
        )
        probed = survey._replace(
            moves=survey.moves.at[slot].set(move),
            changes=survey.changes.at[slot].set(experiment.y - drift - base.y),
            variances=survey.variances.at[slot].set(experiment.y_variance),
            done=survey.done.at[slot].set(True),
        )
        fresh = jnp.abs(move @ inverse(survey.moves)[:, slot]) > 0.2
        usable = survey.begun & fresh & (max_norm(move) < 5) & ~self._moved(experiment.x, base.x)
        return choose(usable, probed, self._survey(experiment))

    def _iterate(self, state: Progress) -> Progress:
        survey, base = state.survey, state.survey.base
        problem, applied = self._at(base.x), base.x[: self.start.size]
        weights = inverse(survey.moves) / self.step[:, None]
        jacobian = (weights @ survey.changes).T
        spread = (
            weights**2 @ survey.variances
            + weights.sum(axis=1)[:, None] ** 2 * base.y_variance[None]
        )
        u = project(applied, problem.lower, problem.upper)
        errors = Errors(
            jnp.sqrt(base.y_variance), jnp.sqrt(spread.T), 2 * max_norm(self.step / self.scale)
        )
        measured = Measurement(base.y + jacobian @ (u - applied), jacobian, errors)
        method, info = self.method._advance(
            problem,
            dataclasses.replace(state.method, u=u),
            measured,
            checked_tolerance(problem, None),
        )

        following = project(method.u, problem.lower, problem.upper)
        values, slopes = value_and_jacobian(
            lambda v: criteria(problem, v, measured.y + jacobian @ (v - u)), u
        )
        # The filtered step may be short while the target is far, so both must be near.
        near = jnp.all(
            jnp.maximum(jnp.abs(following - u), jnp.abs(info.target - u)) <= self.small_step
        )
        slack = jnp.abs(slopes[1:]) @ self.small_step
        feasible = jnp.all(
            jnp.where(
                jnp.arange(slack.size) < len(problem.names.constraints),
                values[1:],
                jnp.abs(values[1:]),
            )
            <= slack
        )
        near |= feasible & (jnp.abs(slopes[0] @ (info.target - u)) < self.acceptable_loss)
        running = info.status == Status.RUNNING
        reason = first_status(
            (
                (info.status == Status.NONFINITE) | (info.status == Status.SOLVER_FAILED),
                Reason.NO_SOLUTION,
            ),
            (running & ~near, jnp.where(info.infeasible, Reason.TOWARD_FEASIBILITY, Reason.BETTER)),
            (info.infeasible, Reason.INFEASIBLE),
            (jnp.any(info.inconsistency > 0), Reason.INCONSISTENT),
            otherwise=Reason.OPTIMAL if self.method._finds_optimum else Reason.UNVALIDATED,
        )
        method = dataclasses.replace(method, u=jnp.where(reason >= Reason.OPTIMAL, u, following))
        survey = survey._replace(begun=jnp.array(False), done=~self._free)
        return state._replace(
            method=method,
            reason=reason,
            survey=survey,
            anchor=point(problem, u),
            measured=measured,
            is_corrected=jnp.array(True),
        )

    def predict(self, state: Progress, x: Array, time: Array) -> tuple[Array, Array]:
        """The model, corrected to first order. The band is the noise's, plus a share of the model's error."""
        n, errors = self.start.size, state.measured.errors
        assert errors is not None
        model = corrected(
            self._at(state.anchor), "I", state.anchor[:n], state.measured, self.scale
        )[0].model
        move = x[:n] - state.anchor[:n]
        far = jnp.minimum(
            norm(move / self.scale) ** 2
            + 0.05 * norm((x - state.anchor)[n:] / self.disturbance_tolerance),
            1,
        )
        deviation = jnp.sqrt(
            errors.y**2 + errors.jacobian**2 @ move**2 + (far * self.model_deviation) ** 2
        )
        return choose(
            state.is_corrected, (model(x), deviation), (self.problem.model(x), self.model_deviation)
        )

    def decide(self, state: Progress, disturbances: Array, time: Array) -> Advice:
        problem, survey, n = (
            replaced(self.problem, disturbances=disturbances),
            state.survey,
            self.start.size,
        )
        base = project(survey.base.x[:n], problem.lower, problem.upper)
        step = jnp.where(base + self.step <= problem.upper, self.step, -self.step)
        probe = project(
            base + jnp.where(jnp.arange(n) == jnp.argmin(survey.done), step, 0),
            problem.lower,
            problem.upper,
        )
        standing = state.reason >= Reason.OPTIMAL
        reason = first_status(
            (jnp.any(state.alarms != 0), Reason.SURPRISE),
            (standing & self._moved(point(problem, base), state.anchor), Reason.RESTART),
            (survey.begun, Reason.PROBE),
            otherwise=state.reason,
        )
        u = jnp.where(reason == Reason.PROBE, probe, state.method.u)

        def forecast(v: Array) -> tuple[Array, Array]:
            y, deviation = self.predict(state, point(problem, v), time)
            values, by_output = value_and_jacobian(
                lambda y: criteria(replaced(problem, backoff=None), v, y), y
            )
            return values, norm(by_output * deviation[None, :])

        (values, spread), (before, spread_before) = forecast(u), forecast(state.u)
        rows = slice(1, 1 + len(problem.names.constraints))
        return Advice(
            u=u,
            optimum=state.method.u,
            cost=values[0],
            cost_std=spread[0],
            constraints=values[rows],
            constraints_std=spread[rows],
            saving=before[0] - values[0],
            saving_std=jnp.where(jnp.all(u == state.u), 0, jnp.hypot(spread[0], spread_before[0])),
            gain=jnp.zeros((n, disturbances.size), u.dtype),
            disturbances=disturbances,
            region=jnp.maximum(
                self.disturbance_tolerance - jnp.abs(disturbances - state.anchor[n:]), 0
            ),
            _reason=reason,
            _lower=problem.lower,
            _upper=problem.upper,
            _names=problem.names,
        )
