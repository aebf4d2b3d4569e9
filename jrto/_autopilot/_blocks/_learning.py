"""The autopilot of chapter 6, composed of its blocks."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jrto._problem._problem import criteria, replaced
from jrto.kernels._gp._kernel import SEARD
from jrto.kernels._gp._regression import GaussianProcess
from jrto.kernels._linalg._small import all_finite, project
from jrto.kernels._solvers._box import Box
from jrto.kernels._solvers._sqp import is_solved
from jrto.kernels._status import Status, first_status
from jrto.kernels._trees import choose, update_if

from . import _compressor as compressor
from . import _monitor as monitor
from ._advice import Advice, Reason
from ._combiner import Belief, combine, mismatch, refit
from ._control import region
from ._core import Core, Experiment, Verdict
from ._designer import cost_change, covariance_now, design
from ._indicators import doubts, geometry
from ._selector import select, sensitivity


class Knowledge(NamedTuple):
    database: compressor.Database
    processes: GaussianProcess
    u: Array  # The inputs last applied.
    noise: Array  # The last experiment's variances.
    alarms: Array  # Their signs, by output, while the last experiment is suspect.
    tests: Array
    accepted: Array  # Experiments since the data last expired.
    next_fit: Array


class Learning(Core):
    start: Array
    variances: Array
    lengthscales: Array  # By output; with a last column for time if the plant drifts.
    hard: Array
    acceptable_loss: Array
    small_step: Array
    has_start: Array
    validates: Array
    capacity: int = eqx.field(static=True)
    refits: bool = eqx.field(static=True)
    remembers: ClassVar[bool] = True

    @property
    def drifts(self) -> bool:
        return self.lengthscales.shape[1] > self.start.size + self.problem.disturbances.size

    def blank(self) -> Knowledge:
        database = compressor.empty(self.capacity, self.variances.size, self.lengthscales[0])
        processes, none = (
            combine(database, jax.vmap(SEARD)(self.variances, self.lengthscales)),
            jnp.int32(0),
        )
        return Knowledge(
            database,
            processes,
            self.start,
            self.variances,
            0 * self.variances,
            none,
            none,
            jnp.int32(3),
        )

    def adopt(self, state: Knowledge) -> Knowledge:
        return state

    def size(self, state: Knowledge) -> Array:
        return state.database.used

    def _clock(self, time: Array) -> Array:
        return time[None][: int(self.drifts)]

    def absorb(self, state: Knowledge, experiment: Experiment) -> tuple[Knowledge, Array]:
        kernels, x = state.processes.kernel, jnp.append(experiment.x, self._clock(experiment.time))
        residual, variance = mismatch(self.problem, experiment, kernels)
        verdict, alarms = self._monitor(state, x, residual, variance)
        changed, keeps = (
            verdict == Verdict.CHANGED,
            (verdict != Verdict.SUSPECT) & all_finite(residual),
        )

        def learn(old: Knowledge) -> Knowledge:
            fresh = compressor.empty(self.capacity, residual.size, x)
            database, accepted = (
                choose(changed, fresh, old.database),
                jnp.where(changed, 0, old.accepted) + 1,
            )
            # A mismatch beyond the stated error shows that the error is larger.
            prior = jax.vmap(SEARD)(
                jnp.maximum(kernels.variance, residual**2 / 4),
                choose(changed, self.lengthscales, kernels.lengthscales),
            )
            ages = (
                (x[-1] - database.clusters.high[0, :, -1]) / self.lengthscales[0, -1] * self.drifts
            )
            database = compressor.add(
                database, compressor.single(x, residual, variance), prior, jnp.exp(-(ages**2) / 2)
            )
            next_fit = jnp.where(changed, 3, old.next_fit)
            if self.refits:
                prior = update_if(
                    accepted >= next_fit, lambda k: refit(database, k, self.lengthscales), prior
                )
            next_fit = jnp.where(accepted >= next_fit, accepted + 1 + accepted // 5, next_fit)
            return old._replace(
                database=database,
                processes=combine(database, prior),
                accepted=accepted,
                next_fit=next_fit,
            )

        u = experiment.x[: self.start.size]
        state = state._replace(
            u=u, noise=jnp.nan_to_num(variance), alarms=alarms, tests=state.tests + 1
        )
        return update_if(keeps, learn, state), verdict

    def _monitor(
        self, state: Knowledge, x: Array, residual: Array, variance: Array
    ) -> tuple[Array, Array]:
        limit = monitor.threshold(((state.tests + 1) * residual.size).astype(x.dtype))
        scores = jnp.where(
            state.accepted > 0, monitor.surprise(state.processes, x, residual, variance), 0
        )

        def second_opinion(scores: Array) -> Array:
            """Away from the data, a surprise may only mean that the length scales are too long."""
            kernels = state.processes.kernel
            rougher = combine(
                state.database, jax.vmap(SEARD)(kernels.variance, 0.6 * kernels.lengthscales)
            )
            return jnp.sign(scores) * jnp.minimum(
                jnp.abs(scores), jnp.abs(monitor.surprise(rougher, x, residual, variance))
            )

        scores = update_if(jnp.any(jnp.abs(scores) > limit), second_opinion, scores)
        alarms = jnp.where(jnp.abs(scores) > limit, jnp.sign(scores), 0)
        verdict = monitor.judge(alarms, state.alarms)
        return verdict, jnp.where(verdict == Verdict.SUSPECT, alarms, 0)

    def _belief(self, state: Knowledge, disturbances: Array, time: Array) -> Belief:
        return Belief(
            replaced(self.problem, disturbances=disturbances), state.processes, self._clock(time)
        )

    def predict(self, state: Knowledge, x: Array, time: Array) -> tuple[Array, Array]:
        mean, variance = self._belief(state, x[self.start.size :], time).outputs(
            x[: self.start.size]
        )
        return mean, jnp.sqrt(variance)

    def decide(self, state: Knowledge, disturbances: Array, time: Array) -> Advice:
        belief, acceptable = self._belief(state, disturbances, time), self.acceptable_loss
        box, small_step = (
            Box(self.problem.lower, self.problem.upper, self.scale),
            self.small_step / self.scale,
        )
        last = project(state.u, box.lower, box.upper)
        selection = select(belief, self.hard, last, box)
        target, status = selection.minimum.x, selection.minimum.status
        shape = geometry(selection, box, acceptable)
        covariance = covariance_now(belief, shape, target)
        doubt = doubts(shape, covariance, small_step)

        values, spread = belief.criteria(last)
        is_equality = jnp.arange(values.size - 1) >= self.hard.size
        excess = jnp.where(
            is_equality, jnp.abs(values[1:]), (values + selection.program.deviations * spread)[1:]
        )
        # A move too small to matter is not worth disturbing the plant for.
        content = (values[0] - selection.minimum.values[0] <= acceptable / 2) & jnp.all(
            excess <= spread[1:] / 4
        )
        content |= jnp.all(jnp.abs(target - last) <= 0.1 * self.small_step)
        widths = compressor.WIDTH * state.processes.kernel.lengthscales[:, : last.size].min(axis=0)
        near = jnp.all(jnp.abs(target - last) <= widths / 2)
        content &= jnp.all(last == state.u)
        unsure = self.validates & (
            (doubt.slope + doubt.margin > acceptable) | (doubt.limit > acceptable)
        )
        no_data = state.tests == 0
        reason = first_status(
            (no_data & self.has_start, Reason.START),
            (jnp.any(state.alarms != 0), Reason.SURPRISE),
            (~is_solved(status) & jnp.all(target == last), Reason.NO_SOLUTION),
            (no_data, jnp.where(selection.is_safe, Reason.BETTER, Reason.NOTHING_SAFE_YET)),
            (near & unsure & (doubt.limit > acceptable), Reason.DOUBTFUL_LIMIT),
            (
                near & unsure,
                jnp.where(
                    doubt.slope > doubt.margin, Reason.DOUBTFUL_SLOPE, Reason.DOUBTFUL_MARGIN
                ),
            ),
            ((status == Status.INFEASIBLE) & content, Reason.INFEASIBLE),
            (~selection.is_safe, Reason.TOWARD_FEASIBILITY),
            (
                (content | near) & ~unsure,
                jnp.where(self.validates, Reason.OPTIMAL, Reason.UNVALIDATED),
            ),
            otherwise=Reason.BETTER,
        )
        stays = (
            (reason == Reason.START)
            | (reason == Reason.SURPRISE)
            | ((reason >= Reason.OPTIMAL) & content)
        )
        probes = (reason >= Reason.DOUBTFUL_LIMIT) & (reason < Reason.OPTIMAL)
        u = jnp.where(stays, last, target)
        u = update_if(
            probes, lambda _: design(selection, shape, covariance, box, small_step, state.noise), u
        )
        gain = sensitivity(selection, box)
        return self._advice(
            belief, reason, u, target, last, gain, region(selection, shape, gain, box, acceptable)
        )

    def _advice(
        self,
        belief: Belief,
        reason: Array,
        u: Array,
        target: Array,
        last: Array,
        gain: Array,
        reach: Array,
    ) -> Advice:
        problem, rows = belief.problem, slice(1, 1 + self.hard.size)

        def at(v: Array) -> tuple[Array, Array, Array]:
            return *belief.criteria(v), jax.grad(lambda y: criteria(problem, v, y)[0])(
                belief.outputs(v)[0]
            )

        values, spreads, by_output = jax.vmap(at)(jnp.stack([u, last]))
        return Advice(
            u=u,
            optimum=target,
            cost=values[0, 0],
            cost_std=spreads[0, 0],
            constraints=values[0, rows] - (0 if problem.backoff is None else problem.backoff),
            constraints_std=spreads[0, rows],
            saving=values[1, 0] - values[0, 0],
            saving_std=jnp.sqrt(cost_change(belief, u, last, (by_output[0], by_output[1]))),
            gain=gain,
            disturbances=problem.disturbances,
            region=reach,
            _reason=reason,
            _lower=problem.lower,
            _upper=problem.upper,
            _names=problem.names,
        )
