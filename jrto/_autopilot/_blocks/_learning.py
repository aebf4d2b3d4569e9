"""The autopilot of chapter 6 of Papasavvas's thesis, composed of its blocks.

`absorb` takes an experiment through the monitor, the compressor and the combiner. `decide` runs the
selector, the indicators, the designer and the control layer on the corrected model.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from jrto._problem._problem import criteria, replaced
from jrto._problem._types import Criteria, Disturbances, Inputs, Outputs, Point
from jrto.kernels._gp._kernel import SEARD
from jrto.kernels._gp._regression import GaussianProcess
from jrto.kernels._linalg._small import all_finite, project
from jrto.kernels._solvers._box import Box
from jrto.kernels._trees import choose, update_if
from jrto.kernels._types import Count, Flag, Mask, Scalar, Vector

from . import _compressor as compressor
from . import _monitor as monitor
from ._advice import Advice, Forecast, advice_for
from ._combiner import CorrectedModel, Mismatch, combine, measured_mismatch, refit
from ._control import valid_region
from ._core import Core, Experiment, MonitorVerdict
from ._decision import assess_move, choose_reason, keeps_present_input, needs_design
from ._designer import condition_covariance, design, saving_variance
from ._indicators import indicators, local_geometry
from ._selector import select, sensitivity
from ._types import Alarms, GpPoint, Lengthscales, VerdictCode

_FIRST_FIT = 3  # Fewer experiments say nothing of the length scales.
_FIT_INTERVAL_DIVISOR = (
    5  # A fit is costly, so the next waits until the data have grown by a fifth.
)
_MODEL_ERROR_DEVIATIONS = 2  # The model's error is so many standard deviations of the prior.


class LearningState(NamedTuple):
    """All that the autopilot has learnt. Stored sweeps hold the names and order of these fields."""

    database: compressor.Database
    processes: GaussianProcess  # Conditioned on that database.
    u: Inputs  # The inputs last applied.
    noise: Outputs  # The last experiment's variances.
    alarms: Alarms  # Zero unless the last experiment is suspect.
    tests: Count  # How many experiments the monitor has tested.
    accepted: Count  # How many have entered the database since the data last expired.
    next_fit: Count  # At how many of those to refit the length scales.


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
        kernels = jax.vmap(SEARD)(self.variances, self.lengthscales)
        zero = jnp.int32(0)
        return LearningState(
            database=database,
            processes=combine(database, kernels),
            u=self.start,
            noise=self.variances,
            alarms=0 * self.variances,
            tests=zero,
            accepted=zero,
            next_fit=jnp.int32(_FIRST_FIT),
        )

    def adopt(self, state: LearningState) -> LearningState:
        return state

    def size(self, state: LearningState) -> Count:
        return state.database.used

    def absorb(
        self, state: LearningState, experiment: Experiment
    ) -> tuple[LearningState, VerdictCode]:
        point = jnp.append(experiment.x, self._time_entries(experiment.time))
        mismatch = measured_mismatch(self.problem, experiment, point, state.processes.kernel)
        threshold = monitor.alarm_threshold(state.tests, mismatch.value.size, point.dtype)
        alarms = monitor.gp_alarms(
            state.processes, state.database, mismatch, threshold, has_data=state.accepted > 0
        )
        verdict, unconfirmed_alarms = monitor.judge(alarms, state.alarms)
        state = state._replace(
            u=experiment.x[: self.start.size],
            noise=jnp.nan_to_num(mismatch.variance),
            alarms=unconfirmed_alarms,
            tests=state.tests + 1,
        )
        plant_changed = verdict == MonitorVerdict.CHANGED
        is_usable = (verdict != MonitorVerdict.SUSPECT) & all_finite(mismatch.value)
        state = update_if(is_usable, lambda old: self._learn(old, mismatch, plant_changed), state)
        return state, verdict

    def _learn(self, state: LearningState, mismatch: Mismatch, changed: Flag) -> LearningState:
        """The state with one more experiment, or with only that one if the plant has changed."""
        old_kernels = state.processes.kernel
        empty = compressor.empty(self.capacity, mismatch.value.size, mismatch.point)
        database = choose(changed, empty, state.database)
        lengthscales = choose(changed, self.lengthscales, old_kernels.lengthscales)
        accepted = jnp.where(changed, 0, state.accepted) + 1
        next_fit = jnp.where(changed, _FIRST_FIT, state.next_fit)

        # A mismatch beyond the stated error shows that the error is larger.
        variances_shown = mismatch.value**2 / _MODEL_ERROR_DEVIATIONS**2
        variances = jnp.maximum(old_kernels.variance, variances_shown)
        kernels = jax.vmap(SEARD)(variances, lengthscales)

        cluster = compressor.single(mismatch.point, mismatch.value, mismatch.variance)
        relevance = self._relevance(database, mismatch.point)
        database = compressor.add(database, cluster, kernels, relevance)

        fit_is_due = accepted >= next_fit
        if self.refits:
            kernels = update_if(
                fit_is_due, lambda old: refit(database, old, self.lengthscales), kernels
            )
        following_fit = accepted + 1 + accepted // _FIT_INTERVAL_DIVISOR
        return state._replace(
            database=database,
            processes=combine(database, kernels),
            accepted=accepted,
            next_fit=jnp.where(fit_is_due, following_fit, next_fit),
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
        )

    def predict(self, state: LearningState, x: Point, time: Scalar) -> tuple[Outputs, Outputs]:
        n_inputs = self.start.size
        model = self._corrected_model(state, x[n_inputs:], time)
        mean, variance = model.outputs(x[:n_inputs])
        return mean, jnp.sqrt(variance)

    def decide(self, state: LearningState, disturbances: Disturbances, time: Scalar) -> Advice:
        model = self._corrected_model(state, disturbances, time)
        box = Box(self.problem.lower, self.problem.upper, self.scale)
        present = project(state.u, box.lower, box.upper)
        selection = select(model, self.hard, present, box)
        selected = selection.minimum.x

        scaled_small_step = self.small_step / self.scale
        geometry = local_geometry(selection, box, self.acceptable_loss)
        covariance = condition_covariance(model, geometry, selected)
        losses = indicators(geometry, covariance, scaled_small_step)
        move = assess_move(
            selection,
            applied=state.u,
            present=present,
            small_step=self.small_step,
            acceptable_loss=self.acceptable_loss,
        )
        reason = choose_reason(
            selection,
            move,
            losses,
            acceptable_loss=self.acceptable_loss,
            validates=self.validates,
            has_start=self.has_start,
            no_data=state.tests == 0,
            has_alarm=jnp.any(state.alarms != 0),
        )

        def validation_experiment(_: Inputs) -> Inputs:
            return design(
                selection,
                geometry,
                covariance,
                box=box,
                scaled_small_step=scaled_small_step,
                noise_variance=state.noise,
            )

        u = jnp.where(keeps_present_input(reason, move), present, selected)
        u = update_if(needs_design(reason), validation_experiment, u)
        gain = sensitivity(selection, box)
        return advice_for(
            model.problem,
            reason,
            u=u,
            optimum=selected,
            forecast=_forecast(model, u, present),
            gain=gain,
            region=valid_region(selection, geometry, gain, box, self.acceptable_loss),
        )


def _forecast(model: CorrectedModel, u: Inputs, present: Inputs) -> Forecast:
    problem = model.problem

    def predict_at(v: Inputs) -> tuple[Criteria, Criteria, Outputs]:
        values, stds = model.criteria(v)
        mean, _ = model.outputs(v)
        cost_slopes = jax.grad(lambda y: criteria(problem, v, y)[0])(mean)
        return values, stds, cost_slopes

    # Row 0 is at the advised input, and row 1 at the present one.
    values, stds, cost_slopes = jax.vmap(predict_at)(jnp.stack([u, present]))
    cost, present_cost = values[0, 0], values[1, 0]
    constraints = slice(1, 1 + len(problem.names.constraints))
    backoff = 0 if problem.backoff is None else problem.backoff
    return Forecast(
        cost=cost,
        cost_std=stds[0, 0],
        constraints=values[0, constraints] - backoff,
        constraints_std=stds[0, constraints],
        saving=present_cost - cost,
        saving_std=jnp.sqrt(saving_variance(model, u, present, cost_slopes)),
    )
