"""The autopilot of chapter 6 of Papasavvas's thesis, composed of its blocks.

`judge` takes an experiment to the monitor, and `absorb` through the compressor and the combiner.
`decide` runs the selector, the indicators, the designer and the control layer on the corrected
model.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp

from jrto._measuring._measurement import value_and_jacobian
from jrto._problem._problem import criteria, replaced
from jrto._problem._types import Disturbances, Inputs, Outputs, Point
from jrto.kernels._gp._regression import GaussianProcess
from jrto.kernels._solvers._box import Box
from jrto.kernels._status import first_status
from jrto.kernels._trees import choose, update_if
from jrto.kernels._types import Count, Flag, Mask, Scalar, Vector

from . import _compressor as compressor
from . import _hyperparameters as hyperparameters
from . import _monitor as monitor
from . import _retreat as retreat
from ._advice import Advice
from ._advising import advise
from ._combiner import CorrectedModel, Mismatch, combine, measured_mismatch
from ._core import Core, Experiment, Judgement, MonitorVerdict
from ._decision import Policy, Progress
from ._hyperparameters import Hyperparameters, Prior
from ._margins import Doubts, doubts
from ._trips import Trips
from ._types import Alarms, GpPoint, Lengthscales

# With longer ones a GP is sure of the slopes before it has seen any, and no experiment is made that
# could correct it. Refitting may still lengthen them.
_LONGEST_FIRST_LENGTHSCALE = 1.5  # In ranges of an input.
_MISSED_READINGS = 6  # After so many in a row, an analyser is not slow but dead.
_NOTABLE_SCORE = 2.5  # Once the data are many, a lower one does not change the widening.


class LearningState(NamedTuple):
    """All that the autopilot has learnt."""

    database: compressor.Database
    hyperparameters: Hyperparameters
    processes: GaussianProcess  # Conditioned on that database.
    doubts: Doubts
    accepted: Count  # How many experiments have entered the database since the data last expired.
    u: Inputs  # The inputs last applied.
    noise: Outputs  # The variances of the last measurements.
    missed: Outputs  # In how many experiments in a row each output has had no reading.
    alarms: Alarms  # Zero unless the last experiment is suspect.
    surprise: retreat.Surprise
    tests: Count  # How many experiments the monitor has tested.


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
        database = compressor.empty(self.capacity, self.variances.size, self.lengthscales[0])
        stated = self._prior()._replace(lengthscales=self.lengthscales)
        first = hyperparameters.first_hyperparameters(self.variances, stated)
        processes = combine(database, first.fitted)
        zero = jnp.int32(0)
        return LearningState(
            database=database,
            hyperparameters=first,
            processes=processes,
            doubts=doubts(processes, database.clusters),
            accepted=zero,
            u=self.start,
            noise=self.variances,
            missed=0 * self.variances,
            alarms=0 * self.variances,
            surprise=retreat.no_surprise(self.start, self.variances),
            tests=zero,
        )

    def adopt(self, state: LearningState) -> LearningState:
        return state

    def size(self, state: LearningState) -> Count:
        return state.database.used

    def judge(self, state: LearningState, experiment: Experiment, is_suspect: Flag) -> Judgement:
        mismatch = self._mismatch(state, experiment)
        residuals = monitor.residuals_of(state.processes, mismatch)
        threshold = monitor.alarm_threshold(state.tests, mismatch.value.size, mismatch.point.dtype)
        limits = self._hard_limits(experiment, mismatch, residuals)
        is_alarming = retreat.is_alarming(limits, state.surprise, residuals, mismatch.variance)
        is_repeated = state.alarms * residuals.scores > threshold
        scores = monitor.gp_scores(
            residuals,
            mismatch,
            threshold,
            database=state.database,
            kernels=state.hyperparameters.fitted,
            prior=self._prior(),
            is_believed=limits.worsened_by(residuals.values).any(axis=0) | is_repeated,
        )
        is_alarming &= state.accepted > 0
        scores = jnp.where(is_alarming, jnp.sign(residuals.values) * jnp.inf, scores)
        judgement = monitor.judge(scores, threshold, state.alarms, is_suspect)
        is_confirmed = retreat.confirms(state.surprise, residuals, judgement.alarms) & ~is_suspect
        is_explained = is_repeated.any() & (judgement.verdict == MonitorVerdict.OUTLIER_BEFORE)
        verdict = first_status(
            (is_confirmed, MonitorVerdict.CHANGED),
            (is_explained, MonitorVerdict.EXPLAINED),
            otherwise=judgement.verdict,
        )
        return Judgement(verdict, jnp.where(is_confirmed, 0, judgement.alarms))

    def absorb(
        self, state: LearningState, experiment: Experiment, judgement: Judgement
    ) -> LearningState:
        mismatch = self._mismatch(state, experiment)
        residuals = monitor.residuals_of(state.processes, mismatch)
        verdict, alarms = judgement
        plant_changed = verdict == MonitorVerdict.CHANGED
        u = experiment.x[: self.start.size]
        limits = self._hard_limits(experiment, mismatch, residuals)
        is_worse = (limits.values[:, None] > 0) & limits.worsened_by(alarms)
        surprise = retreat.after_experiment(
            state.surprise,
            u,
            shift=jnp.where(is_worse.any(axis=0), residuals.values, 0),
            is_measured=mismatch.is_measured,
            small_step=self.small_step,
            plant_changed=plant_changed,
        )
        state = state._replace(
            u=u,
            noise=jnp.where(mismatch.is_measured, mismatch.variance, state.noise),
            missed=jnp.where(mismatch.is_measured, 0, state.missed + 1),
            # An alarm stands until its output is measured again.
            alarms=jnp.where(mismatch.is_measured | plant_changed, alarms, state.alarms),
            surprise=surprise,
            tests=state.tests + 1,
        )

        def learn(old: LearningState) -> LearningState:
            starts_afresh = plant_changed | (old.accepted == 0)
            old = choose(starts_afresh, self._without_data(old), old)
            is_notable = jnp.any(jnp.abs(residuals.scores) > _NOTABLE_SCORE)
            return self._learn(old, mismatch, jnp.any(limits.slopes != 0, axis=0), is_notable)

        is_usable = (verdict != MonitorVerdict.SUSPECT) & mismatch.is_measured.any()
        return update_if(is_usable, learn, state)

    def _mismatch(self, state: LearningState, experiment: Experiment) -> Mismatch:
        point = jnp.append(experiment.x, self._time_entries(experiment.time))
        return measured_mismatch(self.problem, experiment, point, state.hyperparameters.fitted)

    def _hard_limits(
        self, experiment: Experiment, mismatch: Mismatch, residuals: monitor.Residuals
    ) -> retreat.HardLimits:
        u, disturbances = jnp.split(experiment.x, [self.start.size])
        problem = replaced(self.problem, disturbances=disturbances)
        predicted = problem.model(experiment.x) - residuals.values
        y = jnp.where(mismatch.is_measured, experiment.y, predicted)
        values, slopes = value_and_jacobian(lambda y: criteria(problem, u, y), y)
        rows = slice(1, 1 + self.hard.size)
        return retreat.HardLimits(
            values=jnp.where(self.hard, values[rows], 0),
            slopes=jnp.where(self.hard[:, None], slopes[rows], 0),
        )

    def _prior(self) -> Prior:
        n_entries = self.lengthscales.shape[1]
        ranges = self.problem.upper - self.problem.lower
        is_capped = (ranges == self.scale) & self.refits
        longest = jnp.where(is_capped, _LONGEST_FIRST_LENGTHSCALE * ranges, jnp.inf)
        longest = jnp.pad(longest, (0, n_entries - ranges.size), constant_values=jnp.inf)
        is_time = jnp.arange(n_entries) >= ranges.size + self.problem.disturbances.size
        return Prior(
            lengthscales=jnp.minimum(self.lengthscales, longest[None]),
            adjustable=~is_time & self.refits,
            refits=self.refits,
        )

    def _without_data(self, state: LearningState) -> LearningState:
        """Only the size of the model's error is kept. `_learn` must follow, to renew the GPs."""
        variances = state.hyperparameters.fitted.variance
        return state._replace(
            database=compressor.empty(self.capacity, variances.size, self.lengthscales[0]),
            hyperparameters=hyperparameters.first_hyperparameters(variances, self._prior()),
            accepted=jnp.int32(0),
        )

    def _learn(
        self, state: LearningState, mismatch: Mismatch, is_guarded: Mask, is_notable: Flag
    ) -> LearningState:
        """The state with one more experiment. Hard limits read the outputs that are guarded."""
        prior = self._prior()
        accepted = state.accepted + 1
        tuned = hyperparameters.covering(state.hyperparameters, mismatch)
        cluster = compressor.single(mismatch.point, mismatch.value, mismatch.variance)
        relevance = self._relevance(state.database, mismatch.point)
        database = compressor.add(state.database, cluster, tuned.kernels(prior), relevance)
        tuned = hyperparameters.updated(
            tuned,
            prior,
            database,
            n_experiments=accepted,
            is_guarded=is_guarded,
            has_news=is_notable | (accepted <= self.capacity),
        )
        processes = combine(database, tuned.kernels(prior))
        return state._replace(
            database=database,
            hyperparameters=tuned,
            processes=processes,
            doubts=doubts(processes, database.clusters),
            accepted=accepted,
        )

    def _relevance(self, database: compressor.Database, point: GpPoint) -> Vector:
        """For each cluster, the correlation in time of its latest data with the present."""
        now = point[-1]
        latest = database.clusters.high[0, :, -1]
        drift_time = self.lengthscales[0, -1]
        # Without drift the last entry is not the time, and nothing ages.
        ages = (now - latest) / drift_time * self.drifts
        return jnp.exp(-(ages**2) / 2)

    def _time_entries(self, time: Scalar) -> Vector:
        """What follows `x` in the GPs' inputs."""
        count = 1 if self.drifts else 0
        return time[None][:count]

    def _corrected_model(
        self, state: LearningState, disturbances: Disturbances, time: Scalar
    ) -> CorrectedModel:
        return CorrectedModel(
            problem=replaced(self.problem, disturbances=disturbances),
            processes=state.processes,
            time=self._time_entries(time),
            noise=state.noise,
            doubts=state.doubts,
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
        has_readings = jnp.any(state.database.clusters.weight > 0, axis=1)
        progress = Progress(
            applied=state.u,
            no_data=state.tests == 0,
            has_alarm=jnp.any(state.alarms != 0),
            is_unmeasured=~has_readings | (state.missed >= _MISSED_READINGS),
        )
        policy = Policy(
            hard=self.hard,
            acceptable_loss=self.acceptable_loss,
            small_step=self.small_step,
            has_start=self.has_start,
            validates=self.validates,
        )
        box = Box(self.problem.lower, self.problem.upper, self.scale)
        model = self._corrected_model(state, disturbances, time)
        return advise(
            model, box, progress, policy, self.rules(state.u, disturbances, applied, trips)
        )
