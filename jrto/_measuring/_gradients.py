"""How a run obtains the plant's outputs and their Jacobian.

A simulated plant can be differentiated, which `Exact` does. A real one can only be read at one
input after another, so `FiniteDifferences` spends further experiments on its gradients. Each way is
a subclass of `Gradients`, whose `_observe` the loop calls once in each iteration.
"""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from jrto._problem._problem import Model, Problem, point
from jrto._problem._types import Inputs, OutputJacobian, Outputs
from jrto.kernels._arguments import as_floats, known
from jrto.kernels._linalg._small import all_finite
from jrto.kernels._solvers._box import Box
from jrto.kernels._types import Count, Flag, Mask, Matrix, Numbers

from ._measurement import Errors, Measurement, value_and_jacobian
from ._probes import is_unresolved, measurement_from, plan_probes, shortest_step, step_for_noise


class MeasuredPlant(NamedTuple):
    """A plant, and what is known about measuring it."""

    problem: Problem
    plant: Model
    noise: Outputs | None  # The standard deviation of each reading.
    key: PRNGKeyArray | None  # To simulate the noise with.
    is_real: bool  # Whether each call is an experiment, to be made once and in order.

    def outputs_at(self, u: Inputs) -> Outputs:
        return self.plant(point(self.problem, u))


class Observation(NamedTuple):
    """What the experiments at one input gave, and how many they were."""

    outputs: Outputs  # Without any simulated noise.
    measured: Measurement
    experiments: Count
    unresolved: Flag | bool = False  # Whether the probes were too short for the last digit read.


class Gradients(eqx.Module):
    """A way to measure the plant."""

    def _fitted(self, plant: MeasuredPlant, u0: Inputs, box: Box) -> "Gradients":
        """The same with every setting chosen, for a run from `u0`."""
        return self

    @abc.abstractmethod
    def _observe(self, plant: MeasuredPlant, u: Inputs, box: Box) -> Observation:
        """Measures the plant at `u`, with no experiment outside the box."""


class Exact(Gradients):
    """Differentiates a simulated plant.

    Each point counts as the experiments that forward differences would need: one, and one more for
    each input that is not fixed. Noise reaches the outputs, and not their Jacobian.
    """

    def _observe(self, plant: MeasuredPlant, u: Inputs, box: Box) -> Observation:
        y, jacobian = value_and_jacobian(plant.outputs_at, u)
        measured = _with_exact_jacobian(plant, _with_noise(plant, y), jacobian)
        n_free_inputs = jnp.sum(box.lower < box.upper, dtype=jnp.int32)
        return Observation(outputs=y, measured=measured, experiments=1 + n_free_inputs)


class ValuesOnly(Gradients):
    """One experiment, for the methods that use no gradient. The Jacobian is left at zero."""

    def _observe(self, plant: MeasuredPlant, u: Inputs, box: Box) -> Observation:
        made = _run_experiments(plant, u[None], wanted=jnp.ones(1, bool))
        y = made.first_outputs
        jacobian = jnp.zeros((y.size, u.size), u.dtype)
        measured = _with_exact_jacobian(plant, made.readings[0], jacobian)
        return Observation(outputs=y, measured=measured, experiments=made.number)


class FiniteDifferences(Gradients):
    """Probes each free input in turn, and never outside the bounds.

    Args:
        step: The probe's length as a share of each input's range: one number, or one per input. By
            default it balances the noise against the curvature, judged from how much the model's
            outputs vary.
        central: Whether to probe twice per input, on both sides where the bounds allow. That
            removes the bias of forward differences, which shifts the optimum by about half a step.
    """

    step: Array | None
    central: bool = eqx.field(static=True)
    # Whether the step was chosen on the assumption that a real plant is read to full precision.
    _assumes_precision: bool = eqx.field(static=True)

    def __init__(self, step: Numbers | None = None, central: bool = False) -> None:
        self.step = None if step is None else _checked_step(step)
        self.central = bool(central)
        self._assumes_precision = False

    def _fitted(self, plant: MeasuredPlant, u0: Inputs, box: Box) -> "FiniteDifferences":
        if self.step is not None:
            if self.step.shape not in ((), u0.shape):
                raise ValueError(
                    f"step has the wrong shape: expected () or {u0.shape}, got {self.step.shape}"
                )
            return self
        if plant.noise is not None:
            step = step_for_noise(plant.problem, plant.noise, u0, box, self.central)
            return FiniteDifferences(step, self.central)
        fitted = FiniteDifferences(shortest_step(u0, self.central), self.central)
        # The module is frozen, and this is no argument for users.
        object.__setattr__(fitted, "_assumes_precision", plant.is_real)
        return fitted

    def _observe(self, plant: MeasuredPlant, u: Inputs, box: Box) -> Observation:
        assert self.step is not None
        probes = plan_probes(u, box, self.step, self.central)
        made = _run_experiments(plant, probes.points, probes.wanted)
        measured = measurement_from(probes, made.readings, plant.noise)
        unresolved: Flag | bool = False
        if self._assumes_precision:
            unresolved = is_unresolved(plant.problem, probes, measured.jacobian)
        return Observation(
            outputs=made.first_outputs,
            measured=measured,
            experiments=made.number,
            unresolved=unresolved,
        )


def _checked_step(step: Numbers) -> Array:
    array = as_floats(step, "step")
    shares = known(array)
    if shares is None:  # It is being traced.
        return array
    in_range = (shares > 0) & (shares <= 1)
    if shares.ndim > 1 or not np.all(in_range):
        raise ValueError(
            f"step is a share of each input's range, above 0 and at most 1, got {step}"
        )
    return array


class _Experiments(NamedTuple):
    first_outputs: Outputs  # At the first point, without any simulated noise.
    readings: Matrix  # A row for each point, with the noise.
    number: Count  # How many experiments were made.


def _run_experiments(plant: MeasuredPlant, points: Matrix, wanted: Mask) -> _Experiments:
    """Reads the plant at each row of `points`. Only the rows that are `wanted` count."""
    if plant.is_real:
        outputs, made = _run_in_turn(plant, points, wanted)
    else:
        outputs = jax.vmap(plant.outputs_at)(points)
        made = wanted
    return _Experiments(
        first_outputs=outputs[0],
        readings=_with_noise(plant, outputs),
        number=jnp.sum(made, dtype=jnp.int32),
    )


def _run_in_turn(plant: MeasuredPlant, points: Matrix, wanted: Mask) -> tuple[Matrix, Mask]:
    """The outputs at each point, and which experiments were made. None is made after one fails."""
    n_outputs = len(plant.problem.names.outputs)

    def run_one(none_failed: Flag, row: tuple[Inputs, Flag]) -> tuple[Flag, tuple[Outputs, Flag]]:
        u, is_wanted = row
        is_made = none_failed & is_wanted
        no_outputs = jnp.zeros(n_outputs, points.dtype)
        y = lax.cond(is_made, lambda: plant.outputs_at(u), lambda: no_outputs)
        return none_failed & all_finite(y), (y, is_made)

    _, outputs_and_made = lax.scan(run_one, jnp.array(True), (points, wanted))
    return outputs_and_made


def _with_noise(plant: MeasuredPlant, outputs: Array) -> Array:
    """Adds simulated noise. Without a key, the noise is the plant's own and is there already."""
    if plant.noise is None or plant.key is None:
        return outputs
    deviations = jnp.broadcast_to(plant.noise, outputs.shape)
    draws = jax.random.normal(plant.key, outputs.shape, outputs.dtype)
    return outputs + deviations * draws


def _with_exact_jacobian(plant: MeasuredPlant, y: Outputs, jacobian: OutputJacobian) -> Measurement:
    """A measurement in which only `y` has errors, if the plant is noisy."""
    if plant.noise is None:
        return Measurement(y=y, jacobian=jacobian)
    errors = Errors(
        y=plant.noise,
        jacobian=jnp.zeros_like(jacobian),
        bias=jnp.zeros((), jacobian.dtype),
    )
    return Measurement(y=y, jacobian=jacobian, errors=errors)
