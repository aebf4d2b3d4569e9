"""The core of an autopilot whose units learn one by one.

Each output has a `Learner` of its own, and so its own database. The monitor holds back, or lets
expire, only the data of the unit that surprises it.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PyTree

from jrto._autopilot._blocks import _monitor as monitor
from jrto._autopilot._blocks import _retreat as retreat
from jrto._autopilot._blocks._advice import Advice, Finding
from jrto._autopilot._blocks._combiner import Mismatch
from jrto._autopilot._blocks._core import Experiment
from jrto._autopilot._blocks._cross_check import PastExperiments
from jrto._autopilot._blocks._decision import Policy, Progress
from jrto._autopilot._blocks._knowledge import Knowledge, Learner
from jrto._autopilot._blocks._learning import Learning, LearningState, Reading
from jrto._autopilot._blocks._trips import Trips
from jrto._problem._problem import criteria, point, replaced
from jrto._problem._types import Disturbances, Inputs, Outputs, Point
from jrto.kernels._gp._kernel import SEARD
from jrto.kernels._gp._regression import GaussianProcess
from jrto.kernels._status import first_status
from jrto.kernels._trees import choose, update_if
from jrto.kernels._types import Count, Flag, Mask, Scalar

from ._consistency import Consistency, Record, consistency, empty_record, recorded
from ._corrected import Anchor, CorrectedNetwork, CorrectedUnits
from ._graph import GpInputs, Signals, UnitGraph
from ._readings import estimated_signals, mismatch_variances, unit_mismatch

_SLOTS_PER_INPUT = 24  # Of a GP. Clusters along one input soon overlap, and more only cost time.
_NEWS_FOR = 6  # For so many experiments, the advice says that a unit has changed.
# Meanwhile it aims at this share of the acceptable loss, most of which the other units have used.
_AIM_AFTER_CHANGE = 0.5

# The logarithms of the odds of guilt from which a unit is checked further, and from which it is
# called inconsistent.
_SUSPICIOUS = -2.0
_INCONSISTENT = 3.0
# Cross-checks end after so many experiments, and two more for each input of a GP.
_MOST_CHECKED = 6
_MOST_CHECKED_IF_SUSPICIOUS = 12


class UnitsState(NamedTuple):
    """What is kept beside the GPs."""

    anchor: Anchor
    record: Record
    consistency: Consistency
    since_change: Int[Array, " outputs"]  # Experiments since its unit last changed.

    @property
    def unexplained(self) -> Outputs:
        """The variance to add to a prediction."""
        return jnp.where(self.consistency.guilt > 0, self.consistency.unexplained, 0)


class UnitLearning(Learning):
    """`Learning` under the structures A and B. Its `lengthscales` are those of `gp_inputs`."""

    graph: UnitGraph
    signal_ranges: Signals
    structure: tuple[str, ...] = eqx.field(static=True)
    gp_inputs: GpInputs = eqx.field(static=True)

    @property
    def drifts(self) -> bool:
        return self.lengthscales.shape[1] > self.gp_inputs.width

    def ranges(self) -> Point:
        return self.signal_ranges[: self.graph.layout.x_size]

    def settings(self) -> dict[str, object]:
        derived = "graph", "gp_inputs", "signal_ranges"
        return {name: value for name, value in super().settings().items() if name not in derived}

    def modelled(self, x: Point) -> Outputs:
        return self.graph.whole_model(self.problem.model, x)

    def blank(self) -> LearningState:
        x = point(self.problem, self.start)
        zeros = 0 * self.variances
        units = UnitsState(
            anchor=Anchor(x, self.graph.whole_model(self.problem.model, x)),
            record=empty_record(x, self.lengthscales),
            consistency=Consistency(guilt=zeros - jnp.inf, unexplained=zeros),
            since_change=jnp.full(zeros.size, _NEWS_FOR, jnp.int32),
        )
        return super().blank()._replace(units=units)

    def decide(
        self,
        state: LearningState,
        disturbances: Disturbances,
        time: Scalar,
        applied: Inputs,
        trips: Trips | None,
    ) -> Advice:
        advice = super().decide(state, disturbances, time, applied, trips)
        return dataclasses.replace(advice, _findings=self._findings(state))

    def blank_advice(self) -> Advice:
        no_findings = jnp.zeros(len(self.structure), jnp.int32)
        return dataclasses.replace(super().blank_advice(), _findings=no_findings)

    def _findings(self, state: LearningState) -> Int[Array, " units"]:
        of_unit = np.equal.outer(np.arange(len(self.structure)), self.graph.layout.unit_of)

        def finding(is_own: Mask) -> Count:
            return first_status(
                (jnp.any(is_own & self._is_inconsistent(state)), Finding.INCONSISTENT),
                (jnp.any(is_own & (state.alarms != 0)), Finding.SUSPECT),
                (jnp.any(is_own & (state.units.since_change < _NEWS_FOR)), Finding.CHANGED),
                otherwise=Finding.NONE,
            )

        return jax.vmap(finding)(jnp.asarray(of_unit))

    def _is_inconsistent(self, state: LearningState) -> Mask:
        """Once the checks have ended, it is enough that guilt is the likelier."""
        may_check = self._is_early(state, _MOST_CHECKED_IF_SUSPICIOUS)
        return state.units.consistency.guilt > jnp.where(may_check, _INCONSISTENT, 0)

    def _is_early(self, state: LearningState, most_checked: int) -> Flag:
        return state.units.record.n_entered < most_checked + 2 * self.gp_inputs.width

    def _is_hidden(self) -> np.ndarray:
        """For each output, the entries of `x` that its GP does not read."""
        entries = np.arange(self.graph.layout.x_size)
        return np.array([~np.isin(entries, read) for read in self.gp_inputs.positions])

    def _progress(self, state: LearningState) -> Progress:
        units: UnitsState = state.units
        progress = super()._progress(state)
        is_inconsistent = self._is_inconsistent(state)
        is_suspicious = (units.consistency.guilt > _SUSPICIOUS) & ~is_inconsistent
        is_suspicious &= self._is_early(state, _MOST_CHECKED_IF_SUSPICIOUS)
        is_checked = is_suspicious | self._is_early(state, _MOST_CHECKED)
        is_checked &= ~progress.is_unmeasured & ~is_inconsistent
        n_inputs = self.start.size
        is_free = self.problem.lower < self.problem.upper
        past = PastExperiments(
            inputs=units.record.x[:, :n_inputs],
            mismatches=units.record.mismatches,
            is_hidden=self._is_hidden()[:, :n_inputs] & is_checked[:, None] & is_free[None],
            is_suspicious=is_suspicious,
        )
        return progress._replace(
            is_inconsistent=is_inconsistent.any(), past=past, experiments=state.tests
        )

    def _policy(self, state: LearningState) -> Policy:
        """No validation can mend a unit that is inconsistent."""
        is_hopeless = self._is_inconsistent(state).any() & ~self._is_early(state, _MOST_CHECKED)
        policy = super()._policy(state)
        is_relearning = jnp.any(state.units.since_change < _NEWS_FOR)
        return policy._replace(
            acceptable_loss=policy.acceptable_loss * jnp.where(is_relearning, _AIM_AFTER_CHANGE, 1),
            validates=policy.validates & ~is_hopeless,
            moves_many=True,
        )

    def _corrected_model(
        self, state: LearningState, disturbances: Disturbances, time: Scalar
    ) -> CorrectedNetwork:
        whole = super()._corrected_model(state, disturbances, time)
        coefficients = jax.vmap(GaussianProcess._coefficients)(whole.processes)
        return CorrectedNetwork(
            problem=replaced(whole.problem, model=None),  # The units take its place.
            processes=whole.processes,
            time=whole.time,
            noise=whole.noise,
            doubts=whole.doubts,
            shift=whole.shift,
            shift_variance=whole.shift_variance + state.units.unexplained,
            units=CorrectedUnits(
                self.graph, whole.processes, coefficients, whole.shift, whole.time, self.gp_inputs
            ),
            anchor=state.units.anchor,
            ranges=self.ranges(),
        )

    # How the outputs learn: each by itself.

    def _learners(self) -> Learner:
        """Stacked by output."""
        n_others = self.signal_ranges.size - self.start.size
        ranges = jnp.pad(self._bounded_ranges(), (0, n_others), constant_values=jnp.inf)
        ranges = self.gp_inputs.of(ranges, padding=jnp.inf)
        return Learner(
            variances=self.variances[:, None],
            lengthscales=self.lengthscales[:, None],
            ranges=jnp.pad(ranges, ((0, 0), (0, int(self.drifts))), constant_values=jnp.inf),
            capacity=min(self.capacity, _SLOTS_PER_INPUT * self.gp_inputs.width),
            refits=self.refits,
            drifts=self.drifts,
        )

    def _blank_knowledge(self) -> Knowledge:
        return _joined(lax.map(Learner.blank, self._learners()))

    def _changing_with(self, outputs: Mask) -> Mask:
        return jnp.any(self.graph.layout.siblings() & outputs[None], axis=1)

    def _reading(self, state: LearningState, experiment: Experiment) -> Reading:
        u, disturbances = jnp.split(experiment.x, [self.start.size])
        unshifted = state._replace(surprise=retreat.no_surprise(u, self.variances))
        model = self._corrected_model(unshifted, disturbances, experiment.time)
        signals = estimated_signals(experiment, *model.outputs(u), state.missed)
        variances = mismatch_variances(model.units, experiment, signals)
        measured = unit_mismatch(model.units, experiment, signals.measured, variances)
        unexplained = jnp.where(self._is_inconsistent(state), state.units.unexplained, 0)
        mismatch = measured._replace(variance=measured.variance + unexplained)
        reconciled = unit_mismatch(model.units, experiment, signals.reconciled, mismatch.variance)

        y = signals.measured[experiment.x.size :]
        by_error = jnp.nan_to_num(model.prediction(u).by_error)
        limits = retreat.hard_limits(criteria(model.problem, u, y), by_error, self.hard)
        residuals = monitor.residuals_of(model.processes, mismatch)
        return Reading(mismatch, residuals, limits, details=_Details(measured, reconciled, y))

    def _scores(
        self, state: LearningState, reading: Reading, threshold: Scalar, is_believed: Mask
    ) -> Outputs:
        def score(arguments: tuple[Learner, Knowledge, PyTree]) -> Outputs:
            learner, known, (mismatch, residuals, believed) = arguments
            return learner.scores(known, mismatch, residuals, threshold, believed)

        by_output = _apart((reading.mismatch, reading.residuals, is_believed))
        return lax.map(score, (self._learners(), _each_alone(state.known), by_output))[:, 0]

    def _learnt(
        self,
        state: LearningState,
        experiment: Experiment,
        reading: Reading,
        is_suspect: Mask,
        has_changed: Mask,
    ) -> LearningState:
        details: _Details = reading.details
        # A false reading of a signal also misleads the units that read it.
        reads_suspect = jnp.any(self.graph.layout.links() & is_suspect[None], axis=1)
        is_held_back = self._changing_with(is_suspect | reads_suspect)

        def kept(mismatch: Mismatch) -> Mismatch:
            is_kept = mismatch.is_measured & ~is_held_back
            return mismatch._replace(
                value=jnp.where(is_kept, mismatch.value, 0),
                variance=jnp.where(is_kept, mismatch.variance, jnp.inf),
            )

        by_output = kept(details.reconciled), reading.residuals.scores, reading.limits.reads
        tasks = self._learners(), _each_alone(state.known), _apart(by_output), has_changed
        known = _joined(lax.map(_learn_one, tasks))

        old: UnitsState = state.units
        record = recorded(
            old.record, experiment.x / self.ranges(), kept(details.measured), has_changed
        )

        def reassess(_: Consistency) -> Consistency:
            first_lengthscales = jax.vmap(Learner.prior)(self._learners()).lengthscales[:, 0]
            kernels = jax.vmap(SEARD)(known.hyperparameters.fitted.variance, first_lengthscales)
            return consistency(record, kernels, self._is_hidden())

        found = update_if(record.n_entered > old.record.n_entered, reassess, old.consistency)
        is_sound = ~is_suspect.any() & jnp.isfinite(details.y).all()
        units = UnitsState(
            anchor=choose(is_sound, Anchor(experiment.x, details.y), old.anchor),
            record=record,
            consistency=found,
            since_change=jnp.where(has_changed, 0, jnp.minimum(old.since_change + 1, _NEWS_FOR)),
        )
        return state._replace(known=known, units=units)


class _Details(NamedTuple):
    """Of a `Reading`."""

    measured: Mismatch  # With no allowance for what is unexplained.
    reconciled: Mismatch
    y: Outputs  # With predictions for those that were not measured.


def _learn_one(task: tuple[Learner, Knowledge, PyTree, Flag]) -> Knowledge:
    learner, known, (mismatch, scores, is_guarded), has_changed = task

    def learn(old: Knowledge) -> Knowledge:
        return learner.learn(
            old, mismatch, scores=scores, is_guarded=is_guarded, has_changed=has_changed
        )

    # An output without a reading must still forget, if its unit has changed.
    return update_if(mismatch.is_measured[0] | has_changed, learn, known)


# The blocks take arrays with an axis of outputs, and counters without one. Here each output is a
# stack of one, with counters of its own.


def _apart(by_output: PyTree) -> PyTree:
    return jax.tree.map(lambda rows: rows[:, None], by_output)


def _each_alone(known: Knowledge) -> Knowledge:
    return jax.tree.map(lambda rows: rows if _is_counter(rows) else rows[:, None], known)


def _joined(known: Knowledge) -> Knowledge:
    return jax.tree.map(lambda rows: rows if _is_counter(rows) else rows[:, 0], known)


def _is_counter(rows: Array) -> bool:
    return jnp.issubdtype(rows.dtype, jnp.integer)
