"""What both autopilots have in common: a state that experiments change, and that gives advice.

A `Core` holds the problem and the settings, which never change. All that it has learnt is in a
separate state, which its methods take and return. So a campaign can be compiled as one loop, and a
journal can restore the state by replaying the experiments.
"""

import abc
import dataclasses
import enum
from typing import ClassVar, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax.numpy as jnp

from jrto._problem._problem import Problem
from jrto._problem._types import Disturbances, Inputs, Outputs, Point
from jrto.kernels._types import Count, Flag, Scalar

from ._advice import Advice
from ._types import VerdictCode

CoreState = TypeVar("CoreState")


class Experiment(NamedTuple):
    """One steady state: the means of `x` and `y`, the variances of those means, and the time."""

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


class Core(eqx.Module, Generic[CoreState]):
    """An autopilot's logic. Journals store the names and the order of its fields."""

    problem: Problem
    scale: Inputs
    remembers: ClassVar[bool] = False  # Whether its state holds for any cost and limits.

    @abc.abstractmethod
    def blank(self) -> CoreState:
        """The state before any experiment."""

    @abc.abstractmethod
    def absorb(self, state: CoreState, experiment: Experiment) -> tuple[CoreState, VerdictCode]:
        """The state after an experiment, and the verdict on that experiment."""

    @abc.abstractmethod
    def decide(self, state: CoreState, disturbances: Disturbances, time: Scalar) -> Advice:
        """What to apply next."""

    @abc.abstractmethod
    def predict(self, state: CoreState, x: Point, time: Scalar) -> tuple[Outputs, Outputs]:
        """The mean and the standard deviation of the outputs."""

    @abc.abstractmethod
    def adopt(self, state: CoreState) -> CoreState:
        """Takes over the state of an autopilot with the same model, but another cost or limits."""

    @abc.abstractmethod
    def size(self, state: CoreState) -> Count:
        """How many points its database holds."""

    def is_modelled(self, x: Point) -> Flag:
        return jnp.isfinite(self.problem.model(x)).all()

    def settings(self) -> dict[str, object]:
        """For the journal, as numbers and text."""
        names = [field.name for field in dataclasses.fields(self) if field.name != "problem"]
        values = {name: getattr(self, name) for name in names}
        values |= {"lower": self.problem.lower, "upper": self.problem.upper}
        return {
            name: repr(value) if isinstance(value, eqx.Module) else value
            for name, value in values.items()
        }

    @property
    def drifts(self) -> bool:
        """Whether advice grows stale with time alone."""
        return False
