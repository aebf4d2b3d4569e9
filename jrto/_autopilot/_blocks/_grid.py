"""The grid of set-points that a `resolution` leaves, and a search among its points.

An input with a resolution can only be set to whole multiples of it. One whose resolution is zero is
continuous, and everything here leaves it as it is.

Points are compared by *ranks*: a few numbers, of which a later one counts only if the earlier ones
are equal. So safety can come before cost without any weight between the two.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jrto._problem._types import Inputs
from jrto.kernels._solvers._box import Box
from jrto.kernels._tolerance import machine_epsilon
from jrto.kernels._types import Count, Flag, Mask, Matrix, Vector

ROUNDING = 4  # In machine epsilons: by so much a quotient may miss the whole number that is meant.
_MOST_DECIMALS = 12  # Of a resolution that counts as a decimal fraction.
_MEASURING_ERROR = 0.1  # In steps. A measured input this near a grid point was set to that point.
_MOST_NEIGHBOURS = 150  # Each costs a prediction. Pairs of steps are tried even if there are more.
_FURTHEST_NEIGHBOUR = 4  # In steps.
_MOST_ROUNDS = 8  # Of a search. It starts near its end.


class Grid(NamedTuple):
    """Its methods take one input, or one in each row."""

    resolution: Inputs

    @property
    def is_stepped(self) -> Mask:
        return self.resolution > 0

    def nearest(self, u: Array) -> Array:
        return self._rounded(u, lambda steps, _: jnp.round(steps))

    def below(self, u: Array) -> Array:
        return self._rounded(u, lambda steps, error: jnp.floor(steps + error))

    def above(self, u: Array) -> Array:
        return self._rounded(u, lambda steps, error: jnp.ceil(steps - error))

    def as_set(self, measured: Inputs) -> Inputs:
        """The measured inputs, of which those that are nearly on the grid are put on it."""
        nearest = self.nearest(measured)
        is_near = jnp.abs(measured - nearest) <= _MEASURING_ERROR * self.resolution
        return jnp.where(is_near, nearest, measured)

    def within(self, box: Box) -> Box:
        """The box from its lowest grid point to its highest."""
        return box._replace(lower=self.above(box.lower), upper=self.below(box.upper))

    def cell(self, u: Inputs, box: Box) -> Box:
        """The grid points next to `u`, in a box whose corners are grid points."""
        lower = jnp.clip(self.below(u), box.lower, box.upper)
        upper = jnp.clip(self.above(u), box.lower, box.upper)
        return box._replace(lower=lower, upper=upper)

    def around(self, u: Inputs, box: Box) -> Box:
        """Like `cell`, but all those within a step of `u`."""
        lower = jnp.clip(self.above(u - self.resolution), box.lower, box.upper)
        upper = jnp.clip(self.below(u + self.resolution), box.lower, box.upper)
        return box._replace(lower=lower, upper=upper)

    def is_adjacent(self, u: Inputs, other: Inputs) -> Flag:
        """Whether no input with a resolution differs by more than one step."""
        is_near = jnp.abs(u - other) <= (1 + _MEASURING_ERROR) * self.resolution
        return jnp.all(is_near | ~self.is_stepped)

    def neighbours(self, u: Inputs, box: Box, share: float = 0) -> tuple[Matrix, Mask]:
        """The points around `u` in the box, from `u` outward, and which are no mere repeats.

        Continuous inputs take steps of that share of their scale.
        """
        steps = jnp.where(self.is_stepped, self.resolution, share * box.scale)
        offsets = jnp.asarray(_offsets(u.size), u.dtype)
        wanted = self.nearest(u[None] + offsets * steps[None])
        points = jnp.clip(wanted, box.lower[None], box.upper[None])
        is_new = (points == wanted) & ((offsets == 0) | (steps[None] > 0))
        return points, is_new.all(axis=1)

    def _rounded(self, u: Array, to_whole: Callable[[Array, Array], Array]) -> Array:
        resolution = jnp.where(self.is_stepped, self.resolution, 1)
        numerator, denominator = _as_fraction(resolution)
        spread = functools.partial(jnp.broadcast_to, shape=u.shape)
        steps = u / spread(resolution)
        error = ROUNDING * machine_epsilon(u) * (1 + jnp.abs(steps))
        # Three steps of 0.1 are 3 / 10. The product 3 * 0.1 is another number.
        multiple = to_whole(steps, error) * spread(numerator) / spread(denominator)
        multiple = jnp.where(multiple == 0, 0, multiple)  # Not −0.
        return jnp.where(spread(self.is_stepped) & jnp.isfinite(u), multiple, u)


def _as_fraction(resolution: Inputs) -> tuple[Inputs, Inputs]:
    """A whole number over a power of ten if there is such a fraction, and else itself over 1."""
    powers = jnp.asarray(10.0 ** np.arange(_MOST_DECIMALS + 1), resolution.dtype)
    shifted = powers[:, None] * resolution[None]
    error = jnp.abs(shifted - jnp.round(shifted))
    is_whole = error <= ROUNDING * machine_epsilon(resolution) * shifted
    denominator = powers[jnp.argmax(is_whole, axis=0)]
    numerator = jnp.where(is_whole.any(axis=0), jnp.round(resolution * denominator), resolution)
    return numerator, denominator


@functools.cache
def _offsets(n_inputs: int) -> np.ndarray:
    """All moves of up to a few steps in total, the shortest first."""
    single_steps = np.concatenate([np.eye(n_inputs, dtype=int), -np.eye(n_inputs, dtype=int)])
    moves = {(0,) * n_inputs}
    for n_steps in range(1, _FURTHEST_NEIGHBOUR + 1):
        pairs = itertools.product(moves, single_steps)
        longer = moves | {tuple((move + step).tolist()) for move, step in pairs}
        if n_steps > 2 and len(longer) > _MOST_NEIGHBOURS:
            break
        moves = longer
        if n_steps >= 2 and len(moves) > _MOST_NEIGHBOURS / 2:
            break  # The next would be too many, and slow to list.
    return np.array(sorted(moves, key=lambda move: (np.dot(move, move), move)))


def first_ranked(ranks: Matrix) -> Count:
    """The first of the best rows. NaN comes last."""
    is_best = jnp.ones(len(ranks), bool)
    for column in jnp.where(jnp.isnan(ranks), jnp.inf, ranks).T:
        is_best &= column <= jnp.where(is_best, column, jnp.inf).min()
    return jnp.argmax(is_best).astype(jnp.int32)


def search(rank: Callable[[Inputs], Vector], starts: Matrix, grid: Grid, box: Box) -> Inputs:
    """The best point that moves to better neighbours lead to, from any of the starts.

    The corners of `box` must be grid points.
    """

    def improve(carry: tuple[Inputs, Vector, Flag, Count]) -> tuple[Inputs, Vector, Flag, Count]:
        u, _, _, rounds = carry
        points, _ = grid.neighbours(u, box)
        ranks = jax.vmap(rank)(points)
        best = first_ranked(ranks)
        return points[best], ranks[best], best > 0, rounds + 1

    def goes_on(carry: tuple[Inputs, Vector, Flag, Count]) -> Flag:
        _, _, has_moved, rounds = carry
        return has_moved & (rounds < _MOST_ROUNDS)

    def search_from(start: Inputs) -> tuple[Inputs, Vector]:
        u = jnp.clip(grid.nearest(start), box.lower, box.upper)
        no_rank = jnp.zeros(jax.eval_shape(rank, u).shape, u.dtype)
        carry = u, no_rank, jnp.array(True), jnp.int32(0)
        u, its_rank, _, _ = lax.while_loop(goes_on, improve, carry)
        return u, its_rank

    ends, ranks = lax.map(search_from, starts)
    return ends[first_ranked(ranks)]
