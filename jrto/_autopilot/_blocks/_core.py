"""What both autopilots have in common: a state that experiments change, and that gives advice.

A `Core` holds the problem and the settings, which never change. All that it has learnt is in a
separate state, which its methods take and return. So a campaign can be compiled as one loop, and a
journal can restore the state by replaying the experiments.

Judging an experiment is apart from absorbing it, so that a replay can keep the verdicts of the day.
"""

import abc
import dataclasses
import enum
from typing import ClassVar, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax.numpy as jnp

from jrto._problem._problem import Problem, point
from jrto._problem._types import Disturbances, Inputs, Outputs, Point
from jrto.kernels._solvers._box import Box
from jrto.kernels._trees import choose, update_if
from jrto.kernels._types import Count, Flag, Mask, Matrix, Scalar

from ._advice import Advice, blank_advice
from ._rules import Rules, rules_for
from ._trips import Trips, all_recorded, blank_trips
from ._types import Alarms, VerdictCode

CoreState = TypeVar("CoreState")


class Experiment(NamedTuple):
    """One steady state: the means of `x` and `y`, the variances of those means, and the time.

    An output that was not measured is NaN. If all are, the plant has tripped.
    """

    x: Point
    y: Outputs
    x_variance: Point
    y_variance: Outputs
    time: Scalar


class MonitorVerdict(enum.IntEnum):
    """What became of an experiment."""

    ACCEPTED = 0
    SUSPECT = 1  # It contradicts the data, and is held back until the next.
    OUTLIER_BEFORE = 2  # It agrees with the data, so the suspect before it was an outlier.
    CHANGED = 3  # It confirms that the plant has changed, and the data before it expire.
    EXPLAINED = 4  # It confirms the suspect before it, but a wider GP explains them.
    UNIT_CHANGED = 5  # It confirms a change in some submodels, and only their data expire.


class Judgement(NamedTuple):
    """All that the monitor has to say on an experiment."""

    verdict: VerdictCode
    alarms: Alarms  # Those that the next experiment has to confirm, and the marks of changed units.


class Core(eqx.Module, Generic[CoreState]):
    """An autopilot's logic.

    Journals store the names of its fields. A new field needs a default, which older journals are
    taken to have had.
    """

    problem: Problem
    scale: Inputs
    max_move: Inputs | None = eqx.field(default=None, kw_only=True)
    resolution: Inputs | None = eqx.field(default=None, kw_only=True)
    remembers: ClassVar[bool] = False  # Whether its state holds for any cost and limits.

    @abc.abstractmethod
    def blank(self) -> CoreState:
        """The state before any experiment."""

    @abc.abstractmethod
    def judge(self, state: CoreState, experiment: Experiment, is_suspect: Flag) -> Judgement:
        """Asks the monitor. If the experiment is known to be suspect, it raises some alarm."""

    @abc.abstractmethod
    def absorb(self, state: CoreState, experiment: Experiment, judgement: Judgement) -> CoreState:
        """The state after an experiment that was judged so."""

    @abc.abstractmethod
    def decide(
        self,
        state: CoreState,
        disturbances: Disturbances,
        time: Scalar,
        applied: Inputs,
        trips: Trips | None,
    ) -> Advice:
        """What to apply next. The plant last ran at `applied`, which is NaN if nobody knows."""

    @abc.abstractmethod
    def ranges(self) -> Point:
        """How much each entry of `x` varies."""

    @abc.abstractmethod
    def first_applied(self) -> Inputs:
        """Where the plant is taken to be before any experiment, or NaN."""

    @abc.abstractmethod
    def predict(self, state: CoreState, x: Point, time: Scalar) -> tuple[Outputs, Outputs]:
        """The mean and the standard deviation of the outputs."""

    @abc.abstractmethod
    def adopt(self, state: CoreState) -> CoreState:
        """Takes over the state of an autopilot with the same model, but another cost or limits."""

    @abc.abstractmethod
    def size(self, state: CoreState) -> Count:
        """How many points its database holds."""

    def take(
        self, state: CoreState, experiment: Experiment, recorded: Judgement, has_verdict: Flag
    ) -> tuple[CoreState, Judgement]:
        """Absorbs an experiment under its recorded judgement, or else under the monitor's.

        One program serves the campaign and its replay, so the two agree to the last digit. The
        recorded alarms are NaN if they are not known.
        """
        is_suspect = has_verdict & (recorded.verdict == MonitorVerdict.SUSPECT)
        lacks_alarms = jnp.isnan(recorded.alarms).any()
        judged = update_if(
            ~has_verdict | (is_suspect & lacks_alarms),
            lambda _: self.judge(state, experiment, is_suspect),
            recorded._replace(alarms=jnp.nan_to_num(recorded.alarms)),
        )
        judgement = judged._replace(verdict=choose(has_verdict, recorded.verdict, judged.verdict))
        return self.absorb(state, experiment, judgement), judgement

    def rules(
        self, measured: Inputs, disturbances: Disturbances, applied: Inputs, trips: Trips | None
    ) -> Rules | None:
        """What restricts the advice that follows an experiment at `measured`."""
        return rules_for(
            Box(self.problem.lower, self.problem.upper, self.scale),
            max_move=self.max_move,
            resolution=self.resolution,
            trips=trips,
            applied=applied,
            measured=measured,
            disturbances=disturbances,
            ranges=self.ranges(),
        )

    def no_trips(self, slots: Mask) -> Trips:
        """The record before any experiment, with as many slots for trips as this array has."""
        start = point(self.problem, self.first_applied())
        return blank_trips(start, self.ranges(), slots.size)

    def with_trips(self, trips: Trips, points: Matrix, have_tripped: Mask) -> Trips:
        return all_recorded(trips, points, have_tripped, self.ranges())

    def blank_advice(self) -> Advice:
        return blank_advice(self.problem)

    def modelled(self, x: Point) -> Outputs:
        """The outputs of the uncorrected model."""
        return jnp.asarray(self.problem.model(x))

    def settings(self) -> dict[str, object]:
        """For the journal, by name."""
        names = [field.name for field in dataclasses.fields(self) if field.name != "problem"]
        values = {name: getattr(self, name) for name in names}
        return values | {"lower": self.problem.lower, "upper": self.problem.upper}

    @property
    def drifts(self) -> bool:
        """Whether advice grows stale with time alone."""
        return False
