"""The filter gain K in u ← u + K(v − u), as a function of the target v.

With s the last move, the adaptive gain is 1/σ, where σ = 1 − sᵀ(v − v_previous)/sᵀs is affine in v.
Every variant is made of three branches in σ: a constant, then 1/σ, then the least gain.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jrto.kernels._linalg._small import divide, dot, max_norm, precision
from jrto.kernels._trees import choose

VARIANTS = ("adaptive", "limited", "superstable")
HIGH, INVERSE, LOW = 0, 1, 2


class GainMemory(NamedTuple):
    """The last iteration, as far as the next gain depends on it."""

    u: Array
    target: Array
    gain: Array
    steepest: Array  # The largest σ so far.


class Branch(NamedTuple):
    """1/K = offset − directionᵀ(v − u), for `least` ≤ σ ≤ `most`."""

    offset: Array
    direction: Array
    least: Array
    most: Array

    def inverse_gain(self, move: Array) -> Array:
        value = self.offset - dot(self.direction, move)
        # Only a solver's trial point can lie beyond the pole.
        return jnp.where(value > precision(value), value, precision(value))


class GainLaw(NamedTuple):
    """K is `high_gain` up to σ = `edge`, then 1/σ, and never below `min_gain` or above `max_gain`."""

    offset: Array
    direction: Array
    edge: Array
    high_gain: Array
    min_gain: Array
    max_gain: Array

    def sigma(self, move: Array) -> Array:
        return self.offset - dot(self.direction, move)

    def branch_index(self, move: Array) -> Array:
        sigma = self.sigma(move)
        return jnp.where(
            sigma <= self.edge, HIGH, jnp.where(sigma * self.min_gain > 1, LOW, INVERSE)
        )

    def branch(self, index: Array) -> Branch:
        none, far, floor_edge = (
            jnp.zeros_like(self.direction),
            jnp.full_like(self.edge, jnp.inf),
            1 / self.min_gain,
        )
        high = Branch(1 / jnp.minimum(self.high_gain, self.max_gain), none, -far, self.edge)
        low = Branch(floor_edge, none, floor_edge, far)
        least = jnp.maximum(jnp.maximum(self.edge, 1 / self.max_gain), precision(far, 0.5))
        inverse = Branch(self.offset, self.direction, least, floor_edge)
        return choose(index == HIGH, high, choose(index == LOW, low, inverse))

    def gain(self, index: Array, move: Array) -> Array:
        gain = 1 / self.branch(index).inverse_gain(move)
        return jnp.where(gain > self.max_gain, self.max_gain, gain)


def fixed_law(gain: Array, u: Array) -> GainLaw:
    gain = gain.astype(u.dtype)
    return GainLaw(
        1 / gain, jnp.zeros_like(u), 0 * gain, gain, gain / 2, jnp.full_like(gain, jnp.inf)
    )


def adaptive_law(
    variant: str,
    min_gain: Array,
    max_gain: Array,
    memory: GainMemory,
    u: Array,
    scale: Array,
    lengths: Array,
) -> GainLaw:
    """The thesis's gain. After no move, or one lost in rounding beside `lengths`, the last gain stands."""
    min_gain, max_gain = min_gain.astype(u.dtype), max_gain.astype(u.dtype)
    last_move = (u - memory.u) / scale
    resolved = max_norm((u - memory.u) / lengths) > precision(u, 0.639)
    direction = divide(last_move / scale, dot(last_move, last_move), resolved)
    one = jnp.ones_like(min_gain)
    edge, high_gain = (one if variant == "limited" else 0 * one), one
    if variant == "superstable":
        edge = jnp.minimum(memory.steepest / 2, 1 / min_gain)
        high_gain = jnp.where(edge > 0, divide(1.0, edge), 1)
    law = GainLaw(
        1 + dot(direction, memory.target - u), direction, edge, high_gain, min_gain, max_gain
    )
    return choose(resolved, law, fixed_law(jnp.where(memory.gain > 0, memory.gain, min_gain), u))


def initial_gain_memory(u: Array) -> GainMemory:
    return GainMemory(u, u, jnp.zeros((), u.dtype), jnp.zeros((), u.dtype))


def remember_step(
    memory: GainMemory, law: GainLaw, u: Array, target: Array, gain: Array
) -> GainMemory:
    sigma = jnp.where(max_norm(law.direction) > 0, law.sigma(target - u), 0)
    return GainMemory(u, target, gain, jnp.maximum(memory.steepest, sigma))
