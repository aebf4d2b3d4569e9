"""The filter gain K in u ← u + K·(v − u), as a function of the target v.

A method has converged where the target is the applied input. The adaptive gain of Papasavvas's
thesis (chapter 2) takes the secant step toward that point. With s the last move in scaled inputs,

    σ = 1 − sᵀ(v − v_previous)/sᵀs    and    K = 1/σ.

So σ is 1 less the slope of the target along the last move, and it is affine in v. The gain has a
pole at σ = 0, and would vanish for a large σ. It is therefore made of three *branches*:

    HIGH      σ ≤ edge                 K = high_gain
    INVERSE   edge < σ ≤ 1/min_gain    K = 1/σ
    LOW       1/min_gain < σ           K = min_gain

The variants differ in the first branch:

    adaptive      edge = 0                        high_gain = 1
    limited       edge = 1                        high_gain = 1
    superstable   edge = half the largest σ yet   high_gain = 1/edge

A fixed gain is stable below 2/σ, so the superstable one keeps to that limit for every σ seen.
"""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Int

from jrto._problem._types import Inputs
from jrto.kernels._linalg._small import divide, dot, max_norm
from jrto.kernels._tolerance import Tolerance
from jrto.kernels._trees import choose
from jrto.kernels._types import Scalar

VARIANTS = ("adaptive", "limited", "superstable")

# The branches in the order of σ, so that neighbours differ by one.
HIGH, INVERSE, LOW = 0, 1, 2
BranchIndex: TypeAlias = Int[Array, ""]

# The secant of a shorter move is mostly rounding. It is 1e-10 in float64.
_SHORTEST_MOVE = Tolerance(0.639)
# The branch 1/σ ends this far short of its pole.
_LEAST_SIGMA = Tolerance(0.5)
# This keeps the gain finite and positive at a solver's trial point, which may lie beyond the pole.
_LEAST_INVERSE_GAIN = Tolerance(1.0)


class GainMemory(NamedTuple):
    """The last iteration, as far as the next gain depends on it."""

    u: Inputs
    target: Inputs
    gain: Scalar  # Zero before the first step.
    largest_sigma: Scalar  # Of all steps so far.


class Branch(NamedTuple):
    """One smooth piece of the gain: 1/K = offset − directionᵀ(v − u), for `least` ≤ σ ≤ `most`."""

    offset: Scalar
    direction: Inputs
    least: Scalar
    most: Scalar

    def inverse_gain(self, move: Inputs) -> Scalar:
        """1/K for the move v − u."""
        value = self.offset - dot(self.direction, move)
        floor = _LEAST_INVERSE_GAIN.of(value)
        return jnp.where(value > floor, value, floor)


class GainLaw(NamedTuple):
    """The gain of one iteration for any target, with σ = offset − directionᵀ(v − u).

    K is `high_gain` up to σ = `edge`, then 1/σ, and never below `min_gain` or above `max_gain`.
    The methods' argument `move` is v − u.
    """

    offset: Scalar
    direction: Inputs
    edge: Scalar
    high_gain: Scalar
    min_gain: Scalar
    max_gain: Scalar

    def sigma(self, move: Inputs) -> Scalar:
        return self.offset - dot(self.direction, move)

    def branch_index(self, move: Inputs) -> BranchIndex:
        sigma = self.sigma(move)
        is_high = sigma <= self.edge
        is_low = sigma * self.min_gain > 1
        return jnp.where(is_high, HIGH, jnp.where(is_low, LOW, INVERSE))

    def branch(self, index: BranchIndex) -> Branch:
        constant = jnp.zeros_like(self.direction)
        infinity = jnp.full_like(self.edge, jnp.inf)
        low_edge = 1 / self.min_gain
        high_gain = jnp.minimum(self.high_gain, self.max_gain)
        high = Branch(offset=1 / high_gain, direction=constant, least=-infinity, most=self.edge)
        low = Branch(offset=low_edge, direction=constant, least=low_edge, most=infinity)

        # A cap on the gain shortens the middle branch, and may leave a gap between it and `high`.
        capped_edge = jnp.maximum(self.edge, 1 / self.max_gain)
        inverse = Branch(
            offset=self.offset,
            direction=self.direction,
            least=jnp.maximum(capped_edge, _LEAST_SIGMA.of(self.edge)),
            most=low_edge,
        )
        return choose(index == HIGH, high, choose(index == LOW, low, inverse))

    def gain(self, index: BranchIndex, move: Inputs) -> Scalar:
        """K on that branch."""
        gain = 1 / self.branch(index).inverse_gain(move)
        return jnp.where(gain > self.max_gain, self.max_gain, gain)


def fixed_law(gain: Scalar, u: Inputs) -> GainLaw:
    """The same gain for every target: σ is constant, and well inside the branch 1/σ."""
    gain = gain.astype(u.dtype)
    return GainLaw(
        offset=1 / gain,
        direction=jnp.zeros_like(u),
        edge=0 * gain,
        high_gain=gain,
        min_gain=gain / 2,
        max_gain=jnp.full_like(gain, jnp.inf),
    )


def adaptive_law(
    variant: str,
    min_gain: Scalar,
    max_gain: Scalar,
    memory: GainMemory,
    u: Inputs,
    scale: Inputs,
    tolerance_scale: Inputs,
) -> GainLaw:
    """The thesis's gain at the applied input `u`, for one of the `VARIANTS`.

    The first gain is `min_gain`. After no move, or one that is lost in rounding beside
    `tolerance_scale`, the last gain stands.
    """
    min_gain = min_gain.astype(u.dtype)
    max_gain = max_gain.astype(u.dtype)
    last_move = (u - memory.u) / scale
    has_moved = max_norm((u - memory.u) / tolerance_scale) > _SHORTEST_MOVE.of(u)
    # s/sᵀs, divided once more by the scale so that it applies to unscaled moves.
    direction = divide(last_move / scale, dot(last_move, last_move), has_moved)
    edge, high_gain = _high_branch(variant, min_gain, memory)
    secant_law = GainLaw(
        offset=1 + dot(direction, memory.target - u),
        direction=direction,
        edge=edge,
        high_gain=high_gain,
        min_gain=min_gain,
        max_gain=max_gain,
    )
    last_gain = jnp.where(memory.gain > 0, memory.gain, min_gain)
    return choose(has_moved, secant_law, fixed_law(last_gain, u))


def _high_branch(variant: str, min_gain: Scalar, memory: GainMemory) -> tuple[Scalar, Scalar]:
    """The σ at which a variant's first branch ends, and the gain on that branch."""
    if variant == "superstable":
        edge = jnp.minimum(memory.largest_sigma / 2, 1 / min_gain)
        return edge, jnp.where(edge > 0, divide(1.0, edge), 1)
    one = jnp.ones_like(min_gain)
    edge = one if variant == "limited" else 0 * one
    return edge, one


def initial_gain_memory(u: Inputs) -> GainMemory:
    return GainMemory(
        u=u,
        target=u,
        gain=jnp.zeros((), u.dtype),
        largest_sigma=jnp.zeros((), u.dtype),
    )


def remember_step(
    memory: GainMemory, law: GainLaw, u: Inputs, target: Inputs, gain: Scalar
) -> GainMemory:
    """The memory after a step from `u` toward `target`."""
    is_secant = max_norm(law.direction) > 0  # The σ of a fixed law says nothing of the slope.
    sigma = jnp.where(is_secant, law.sigma(target - u), 0)
    return GainMemory(
        u=u,
        target=target,
        gain=gain,
        largest_sigma=jnp.maximum(memory.largest_sigma, sigma),
    )
