"""What both autopilots are at heart: a pure state, changed by experiments and read for advice."""

import abc
import dataclasses
import enum
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jrto._problem._problem import Problem

from ._advice import Advice


class Experiment(NamedTuple):
    """A steady state: the means of `x` and `y`, the variances of those means, and when it was measured."""

    x: Array
    y: Array
    x_variance: Array
    y_variance: Array
    time: Array


class Verdict(enum.IntEnum):
    """What became of an experiment."""

    ACCEPTED = 0
    SUSPECT = 1  # It contradicts the data, and is held back until the next.
    OUTLIER_BEFORE = 2  # It agrees with the data, so the suspect before it was an outlier.
    CHANGED = 3  # It confirms that the plant has changed, and the data before it expire.


class Core(eqx.Module):
    problem: Problem
    scale: Array  # Of the inputs.
    remembers: ClassVar[bool] = False  # Whether its state holds for any cost and limits.

    @abc.abstractmethod
    def blank(self) -> Any:
        """The state before any experiment."""

    @abc.abstractmethod
    def absorb(self, state: Any, experiment: Experiment) -> tuple[Any, Array]:
        """The state after an experiment, and its `Verdict`."""

    @abc.abstractmethod
    def decide(self, state: Any, disturbances: Array, time: Array) -> Advice: ...

    @abc.abstractmethod
    def predict(self, state: Any, x: Array, time: Array) -> tuple[Array, Array]:
        """The mean and the standard deviation of the outputs."""

    @abc.abstractmethod
    def adopt(self, state: Any) -> Any:
        """This autopilot's state, from that of one with the same model and another cost or other limits."""

    @abc.abstractmethod
    def size(self, state: Any) -> Array:
        """How many points its database holds."""

    def is_modelled(self, x: Array) -> Array:
        return jnp.isfinite(self.problem.model(x)).all()

    def settings(self) -> dict[str, Any]:
        """For the journal, as numbers and text."""
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)[1:]}
        values |= {"lower": self.problem.lower, "upper": self.problem.upper}
        return {
            name: repr(value) if isinstance(value, eqx.Module) else value
            for name, value in values.items()
        }

    @property
    def drifts(self) -> bool:
        """Whether advice grows stale with time alone."""
        return False
