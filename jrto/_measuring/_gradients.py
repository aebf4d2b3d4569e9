"""How a run obtains the plant's outputs and their Jacobian."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jrto._problem._problem import Model, Problem, point
from jrto.kernels._arguments import as_floats, known
from jrto.kernels._linalg._small import all_finite, divide, max_norm, norm, precision, project
from jrto.kernels._solvers._box import Box

from ._measurement import Errors, Measurement, value_and_jacobian


class MeasuredPlant(NamedTuple):
    """A plant, and what is known about measuring it."""

    problem: Problem
    plant: Model
    noise: Array | None
    key: Array | None  # To simulate the noise with.
    is_real: bool  # Whether each call is an experiment, to be made once and in order.


class Observation(NamedTuple):
    outputs: Array  # Without any simulated noise.
    measured: Measurement
    experiments: Array
    unresolved: Array | bool = (
        False  # Whether the probes were too short for the readings' last digit.
    )


class Gradients(eqx.Module):
    def _fitted(self, bench: MeasuredPlant, u0: Array, box: Box) -> "Gradients":
        """The same with every setting chosen, for a run from `u0`."""
        return self

    @abc.abstractmethod
    def _observe(self, bench: MeasuredPlant, u: Array, box: Box) -> Observation: ...


def _experiments(bench: MeasuredPlant, inputs: Array, wanted: Array) -> tuple[Array, Array, Array]:
    """The plant's outputs at the first of `inputs`, its noisy ones at all, and how many were `wanted` and made."""
    problem, plant = bench.problem, bench.plant

    def in_turn(sound: Array, row: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        made = sound & row[1]
        nothing = jnp.zeros(len(problem.names.outputs), inputs.dtype)
        y = lax.cond(made, lambda: plant(point(problem, row[0])), lambda: nothing)
        return sound & all_finite(y), (y, made)

    if bench.is_real:
        outputs, wanted = lax.scan(in_turn, jnp.array(True), (inputs, wanted))[1]
    else:
        outputs = jax.vmap(lambda u: plant(point(problem, u)))(inputs)
    return outputs[0], _with_noise(bench, outputs), jnp.sum(wanted, dtype=jnp.int32)


def _with_noise(bench: MeasuredPlant, outputs: Array) -> Array:
    if bench.noise is None or bench.key is None:
        return outputs
    return outputs + jnp.broadcast_to(bench.noise, outputs.shape) * jax.random.normal(
        bench.key, outputs.shape, outputs.dtype
    )


def _value_errors(bench: MeasuredPlant, jacobian: Array) -> Errors | None:
    return (
        None
        if bench.noise is None
        else Errors(bench.noise, jnp.zeros_like(jacobian), jnp.zeros((), jacobian.dtype))
    )


class Exact(Gradients):
    """Differentiates a simulated plant. Each point counts as the experiments that forward differences need.

    Noise reaches the outputs, and not their Jacobian.
    """

    def _observe(self, bench: MeasuredPlant, u: Array, box: Box) -> Observation:
        y, jacobian = value_and_jacobian(lambda v: bench.plant(point(bench.problem, v)), u)
        measured = Measurement(_with_noise(bench, y), jacobian, _value_errors(bench, jacobian))
        return Observation(y, measured, 1 + jnp.sum(box.lower < box.upper, dtype=jnp.int32))


class ValuesOnly(Gradients):
    """For the methods that use no gradient."""

    def _observe(self, bench: MeasuredPlant, u: Array, box: Box) -> Observation:
        y, noisy, count = _experiments(bench, u[None], jnp.ones(1, bool))
        jacobian = jnp.zeros((y.size, u.size), u.dtype)
        return Observation(
            y, Measurement(noisy[0], jacobian, _value_errors(bench, jacobian)), count
        )


class FiniteDifferences(Gradients):
    """Probes each free input in turn, and never outside the bounds.

    Args:
        step: The probe's length as a share of each input's range: one number, or one per input. By default
            it balances the noise against the curvature, judged from how much the model's outputs vary.
        central: Whether to probe twice per input, on both sides where the bounds allow. That removes the
            bias of forward differences, which shifts the optimum by about half a step.
    """

    step: Array | None
    central: bool = eqx.field(static=True)
    _assumes_precision: bool = eqx.field(static=True)

    def __init__(self, step: Any = None, central: bool = False) -> None:
        self.step, self.central = None if step is None else as_floats(step, "step"), bool(central)
        self._assumes_precision = False
        share = None if self.step is None else known(self.step)
        if share is not None and not (share.ndim <= 1 and ((share > 0) & (share <= 1)).all()):
            raise ValueError(
                f"step is a share of each input's range, above 0 and at most 1, got {step}"
            )

    def _fitted(self, bench: MeasuredPlant, u0: Array, box: Box) -> "FiniteDifferences":
        if self.step is not None:
            if self.step.shape not in ((), u0.shape):
                raise ValueError(
                    f"step has the wrong shape: expected () or {u0.shape}, got {self.step.shape}"
                )
            return self
        least, most = (precision(u0, 0.28), 0.15) if self.central else (precision(u0, 0.4), 0.08)
        if bench.noise is None:
            tiny = FiniteDifferences(least, self.central)
            object.__setattr__(tiny, "_assumes_precision", bench.is_real)
            return tiny
        moves = (
            jnp.concatenate([jnp.zeros_like(u0)[None], jnp.diag(box.scale), -jnp.diag(box.scale)])
            / 4
        )
        inputs = project(u0[None] + moves, box.lower[None], box.upper[None])
        outputs = jax.vmap(lambda u: bench.problem.model(point(bench.problem, u)))(inputs)
        change = outputs - outputs[:1]
        variation = 4 * max_norm(jnp.where(jnp.isfinite(change), change, 0).T)
        share = max_norm(divide(bench.noise, variation)) + precision(u0, 2)
        return FiniteDifferences(
            jnp.clip(share ** (1 / 3 if self.central else 1 / 2), least, most), self.central
        )

    def _observe(self, bench: MeasuredPlant, u: Array, box: Box) -> Observation:
        assert self.step is not None
        n, free, sides = u.size, box.lower < box.upper, 1 + self.central
        room = jnp.where(jnp.isfinite(box.upper - box.lower), box.upper - box.lower, jnp.inf)
        step = jnp.minimum(self.step.astype(u.dtype) * box.scale, room / (1 + sides))
        above, below = u + step <= box.upper, u - step >= box.lower
        offsets = [jnp.where(above, step, -step)]
        if self.central:
            offsets.append(jnp.where(above & below, -step, 2 * offsets[0]))
        applied = project(u[None] + jnp.stack(offsets), box.lower[None], box.upper[None])
        probes = jnp.where(
            jnp.eye(n, dtype=bool)[None], applied[:, None, :], u[None, None, :]
        ).reshape(-1, n)
        y, noisy, count = _experiments(
            bench, jnp.concatenate([u[None], probes]), jnp.append(True, jnp.tile(free, sides))
        )

        # The weights of the line, or the parabola, through the inputs really applied.
        moves = jnp.where(free[None], applied - u[None], 0)
        weights = (
            divide(moves[::-1], moves * (moves[::-1] - moves))
            if self.central
            else divide(1.0, moves)
        )
        changes = noisy[1:].reshape(sides, n, -1) - noisy[0][None, None, :]
        jacobian = jnp.sum(weights[:, :, None] * changes, axis=0).T
        # A steady-state solver's own tolerance is noise too.
        noise = precision(u, 0.85) * jnp.abs(noisy[0]) + (0 if bench.noise is None else bench.noise)
        amplification = norm(jnp.concatenate([weights, weights.sum(axis=0, keepdims=True)]).T)
        bias = 2 * max_norm(step / box.scale) ** sides
        errors = Errors(noise, noise[:, None] * amplification[None, :], bias)
        unresolved: Array | bool = False
        if self._assumes_precision:
            expected = jax.vmap(lambda v: bench.problem.model(point(bench.problem, v)))(
                jnp.concatenate([u[None], probes])
            )
            responds = max_norm((expected - expected[:1]).T) > precision(u, 0.7) * jnp.abs(
                expected[0]
            )
            unresolved = jnp.any(responds & (max_norm(jacobian) == 0))
        return Observation(y, Measurement(noisy[0], jacobian, errors), count, unresolved)
