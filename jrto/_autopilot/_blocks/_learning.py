"""The autopilot of chapter 6 of Papasavvas's thesis, composed of its blocks.

`judge` takes an experiment to the monitor, and `absorb` through the compressor and the combiner.
`decide` runs the selector, the indicators, the designer and the control layer on the corrected
model.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PyTree

from jrto._measuring._measurement import value_and_jacobian
from jrto._problem._problem import criteria, replaced
from jrto._problem._types import Disturbances, Inputs, Outputs, Point
from jrto.kernels._solvers._box import Box
from jrto.kernels._trees import update_if
from jrto.kernels._types import Count, Flag, Mask, Scalar, Vector

from . import _monitor as monitor
from . import _retreat as retreat
from ._advice import Advice
from ._advising import advise
from ._combiner import CorrectedModel, Mismatch, measured_mismatch
from ._core import Core, Experiment, Judgement, MonitorVerdict
from ._decision import Policy, Progress
from ._knowledge import Knowledge, Learner
from ._trips import Trips
from ._types import HAS_CHANGED, Alarms, Lengthscales

_MISSED_READINGS = 6  # After so many in a row, an analyser is not slow but dead.


class LearningState(NamedTuple):
    """All that the autopilot has learnt."""

    known: Knowledge
    u: Inputs  # The inputs last applied.
    noise: Outputs  # The variances of the last measurements.
    missed: Outputs  # In how many experiments in a row each output has had no reading.
    alarms: Alarms  # Zero unless the last experiment is suspect.
    surprise: retreat.Surprise
    tests: Count  # How many experiments the monitor has tested.
    units: PyTree = None  # What else is kept on the submodels, if each learns by itself.


class Reading(NamedTuple):
    """An experiment, beside what was predicted of it."""

    mismatch: Mismatch
    residuals: monitor.Residuals
    limits: retreat.HardLimits
    details: PyTree = None  # What else a network's units need of it.


class Learning(Core[LearningState]):
    """The logic of `Autopilot`, whose arguments explain the settings."""

    start: Inputs
    variances: Outputs  # Of the GPs' priors, as first given.
    lengthscales: Lengthscales  # As first given, with a last column for time if the plant drifts.
    hard: Mask
    acceptable_loss: Scalar
    small_step: Inputs
    has_start: Flag  # Whether the user gave `start`, and so knows that it is safe.
    validates: Flag
    capacity: int = eqx.field(static=True)
    refits: bool = eqx.field(static=True)
    remembers: ClassVar[bool] = True

    @property
    def drifts(self) -> bool:
        x_size = self.start.size + self.problem.disturbances.size
        return self.lengthscales.shape[1] > x_size

    def blank(self) -> LearningState:
        return LearningState(
            known=self._blank_knowledge(),
            u=self.start,
            noise=self.variances,
            missed=0 * self.variances,
            alarms=0 * self.variances,
            surprise=retreat.no_surprise(self.start, self.variances),
            tests=jnp.int32(0),
        )

    def adopt(self, state: LearningState) -> LearningState:
        return state

    def size(self, state: LearningState) -> Count:
        return state.known.database.used.max()

    def judge(self, state: LearningState, experiment: Experiment, is_suspect: Flag) -> Judgement:
        reading = mismatch, residuals, limits, _ = self._reading(state, experiment)
        threshold = monitor.alarm_threshold(state.tests, mismatch.value.size, mismatch.value.dtype)
        is_repeated = state.alarms * residuals.scores > threshold
        is_believed = limits.worsened_by(residuals.values).any(axis=0) | is_repeated
        scores = self._scores(state, reading, threshold, is_believed)
        is_alarming = retreat.is_alarming(limits, state.surprise, residuals, mismatch.variance)
        is_alarming &= state.known.accepted > 0
        scores = jnp.where(is_alarming, jnp.sign(residuals.values) * jnp.inf, scores)

        alarms = monitor.alarms_for(scores, threshold, is_suspect)
        is_confirmed = (alarms * state.alarms > 0) | retreat.confirms(
            state.surprise, residuals, alarms
        )
        has_changed = self._changing_with(is_confirmed & ~is_suspect)
        return monitor.judgement(alarms, state.alarms, has_changed, is_explained=is_repeated.any())

    def absorb(
        self, state: LearningState, experiment: Experiment, judgement: Judgement
    ) -> LearningState:
        reading = mismatch, residuals, limits, _ = self._reading(state, experiment)
        is_marked = judgement.alarms == HAS_CHANGED
        has_changed = self._changing_with(is_marked) | (judgement.verdict == MonitorVerdict.CHANGED)
        alarms = jnp.where(has_changed, 0, judgement.alarms)
        u = experiment.x[: self.start.size]
        is_worse = (limits.values[:, None] > 0) & limits.worsened_by(alarms)
        surprise = retreat.after_experiment(
            state.surprise,
            u,
            shift=jnp.where(is_worse.any(axis=0), residuals.values, 0),
            is_measured=mismatch.is_measured,
            small_step=self.small_step,
            has_changed=has_changed,
        )
        state = self._learnt(state, experiment, reading, alarms != 0, has_changed)
        return state._replace(
            u=u,
            noise=jnp.where(mismatch.is_measured, mismatch.variance, state.noise),
            missed=jnp.where(mismatch.is_measured, 0, state.missed + 1),
            # An alarm stands until its output is measured again.
            alarms=jnp.where(mismatch.is_measured | has_changed, alarms, state.alarms),
            surprise=surprise,
            tests=state.tests + 1,
        )

    # How the outputs learn: here all together, as functions of `x`.

    def _learner(self) -> Learner:
        ranges = self._bounded_ranges()
        n_others = self.lengthscales.shape[1] - ranges.size
        ranges = jnp.pad(ranges, (0, n_others), constant_values=jnp.inf)
        return Learner(
            self.variances, self.lengthscales, ranges, self.capacity, self.refits, self.drifts
        )

    def _bounded_ranges(self) -> Inputs:
        ranges = self.problem.upper - self.problem.lower
        return jnp.where(ranges == self.scale, ranges, jnp.inf)

    def _blank_knowledge(self) -> Knowledge:
        return self._learner().blank()

    def _changing_with(self, outputs: Mask) -> Mask:
        """The outputs whose data expire if these have changed."""
        return jnp.full_like(outputs, outputs.any())

    def _reading(self, state: LearningState, experiment: Experiment) -> Reading:
        u, disturbances = jnp.split(experiment.x, [self.start.size])
        model = self._corrected_model(state, disturbances, experiment.time)
        kernels = state.known.hyperparameters.fitted
        mismatch = measured_mismatch(self.problem, experiment, model.gp_points(u), kernels)
        residuals = monitor.residuals_of(model.processes, mismatch)
        predicted = self.problem.model(experiment.x) - residuals.values
        y = jnp.where(mismatch.is_measured, experiment.y, predicted)
        values, slopes = value_and_jacobian(lambda y: criteria(model.problem, u, y), y)
        return Reading(mismatch, residuals, retreat.hard_limits(values, slopes, self.hard))

    def _scores(
        self, state: LearningState, reading: Reading, threshold: Scalar, is_believed: Mask
    ) -> Outputs:
        mismatch, residuals, _, _ = reading
        return self._learner().scores(state.known, mismatch, residuals, threshold, is_believed)

    def _learnt(
        self,
        state: LearningState,
        experiment: Experiment,
        reading: Reading,
        is_suspect: Mask,
        has_changed: Mask,
    ) -> LearningState:
        def learn(known: Knowledge) -> Knowledge:
            return self._learner().learn(
                known,
                reading.mismatch,
                scores=reading.residuals.scores,
                is_guarded=reading.limits.reads,
                has_changed=has_changed.any(),
            )

        is_usable = ~is_suspect.any() & reading.mismatch.is_measured.any()
        return state._replace(known=update_if(is_usable, learn, state.known))

    # Predicting and deciding.

    def _time_entries(self, time: Scalar) -> Vector:
        """What follows `x` in the GPs' inputs."""
        count = 1 if self.drifts else 0
        return time[None][:count]

    def _corrected_model(
        self, state: LearningState, disturbances: Disturbances, time: Scalar
    ) -> CorrectedModel:
        return CorrectedModel(
            problem=replaced(self.problem, disturbances=disturbances),
            processes=state.known.processes,
            time=self._time_entries(time),
            noise=state.noise,
            doubts=state.known.doubts,
            shift=state.surprise.shift,
            shift_variance=state.surprise.shift_variance(state.noise),
        )

    def predict(self, state: LearningState, x: Point, time: Scalar) -> tuple[Outputs, Outputs]:
        n_inputs = self.start.size
        model = self._corrected_model(state, x[n_inputs:], time)
        mean, variance = model.outputs(x[:n_inputs])
        return mean, jnp.sqrt(variance)

    def ranges(self) -> Point:
        """A disturbance has no bounds, so its length scale stands in for its range."""
        columns = slice(self.start.size, self.start.size + self.problem.disturbances.size)
        return jnp.append(self.scale, self.lengthscales[:, columns].max(axis=0))

    def first_applied(self) -> Inputs:
        return jnp.where(self.has_start, self.start, jnp.nan)

    def decide(
        self,
        state: LearningState,
        disturbances: Disturbances,
        time: Scalar,
        applied: Inputs,
        trips: Trips | None,
    ) -> Advice:
        box = Box(self.problem.lower, self.problem.upper, self.scale)
        model = self._corrected_model(state, disturbances, time)
        rules = self.rules(state.u, disturbances, applied, trips)
        return advise(model, box, self._progress(state), self._policy(state), rules)

    def _progress(self, state: LearningState) -> Progress:
        has_readings = jnp.any(state.known.database.clusters.weight > 0, axis=1)
        return Progress(
            applied=state.u,
            no_data=state.tests == 0,
            has_alarm=jnp.any(state.alarms != 0),
            is_unmeasured=~has_readings | (state.missed >= _MISSED_READINGS),
        )

    def _policy(self, state: LearningState) -> Policy:
        return Policy(
            hard=self.hard,
            acceptable_loss=self.acceptable_loss,
            small_step=self.small_step,
            has_start=self.has_start,
            validates=self.validates,
        )
