"""The risk of a trip at an input that has not been tried.

A trip says only that its point lies in some region where the plant cannot be run. So many regions
are weighed against the record: half-spaces, above all those of a single input, and balls of all
sizes. Each is a family with a *depth* f(x), whose edge f = b must lie in the *gap* between the
deepest success and the trip. All places in the gap are equally likely, so a family is weighted by
its gap, and more if it explains the other trips too. With

    z = (f(x) − f(deepest success)) / gap

it puts x in the region with the probability z, clipped to [0, 1]. The *risk* is the weighted mean
of z where that is positive. It is 0 where the plant has run and 1 at a trip. Beyond 1 it still
rises slowly, so that a solver finds its way out, and so it overstates the probability a little.

The only way to find the edge is to risk a trip. That is done while the saving is worth the risk,
at a price that rises with every trip.
"""

import dataclasses
import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jrto._problem._problem import Criterion, Problem, replaced
from jrto._problem._types import Disturbances, Inputs, Outputs, Point
from jrto.kernels._linalg._small import divide, norm
from jrto.kernels._trees import update_if
from jrto.kernels._types import Flag, Matrix, Scalar, Vector

from ._trips import Points, Trips

NO_RISK = 0.01  # What any advice may take. Only a trial, which says so, takes more.
TRIAL_THRESHOLD = 2 * NO_RISK  # With room for a solver that ends on that limit.
# A short trial nears the edge. A bold one may get past a corner, or far along the edge.
TRIAL_RISKS = 0.25, 0.52
_FIRST_PRICE = 0.7  # Of a trip, in acceptable losses.
_PRICE_GROWTH = 3.0  # With each trip.
_RELUCTANCE = 1.5  # A factor once it has stayed, or noise would tip a close call sooner or later.
_MOST_COUNTED = 6  # After so many trips, it grows no more.

# The families. Lengths are in ranges.
_FLAT = 100.0  # A ball whose centre is so far away is a half-space.
_BALL_OFFSETS = 0.03, 0.1, 0.3, 1.0  # From the trip to the centre.
_OBLIQUE_FAMILIES = 768
_AXIS_SHARE, _OBLIQUE_SHARE, _BALL_SHARE, _CENTRED_SHARE = 0.45, 0.35, 0.19, 0.01
_WIDEST_GAP = 0.5
_SAME_CAUSE = 20.0  # The odds that a second trip in the same region has the same cause.
_DRAWS = 96  # So many families are drawn for each trip, by their weights.

# These keep the risk smooth for the solver.
_ROUNDED_CORNER = 0.04  # Of the gap.
_FLATTENING = 0.2  # Far beyond the trip, the risk then grows as the fifth root.
_POWER = 8  # The mean of this power stands in for the largest of the trips' risks.
_TINY_LENGTH = 1e-6

# Where to go when the plant has tripped at the present inputs.
_ESCAPE_LENGTHS = 0.1, 0.2, 0.4
_RISK_PER_DISTANCE = 0.3
_RISK_TO_LEAVE = 0.3  # The present inputs are left only for others that are so much less risky.


class _Regions(NamedTuple):
    """Families of regions around one trip, or with a leading axis, around each."""

    trip: Point
    directions: Float[Array, "families x"]  # From the trip to the centre.
    offsets: Vector
    gaps: Vector

    def depths(self, x: Point) -> Vector:
        """How much nearer the centre `x` lies than the trip, without subtracting large numbers."""
        move = x - self.trip
        gain = 2 * self.offsets * (self.directions @ move) - move @ move
        distance = jnp.sqrt(jnp.maximum(self.offsets**2 - gain, 0) + _TINY_LENGTH**2)
        return gain / (self.offsets + distance)

    def shares_of_gap(self, x: Point) -> Vector:
        return 1 + self.depths(x) / self.gaps


class TripRisk(eqx.Module):
    """The risk as a function of `x`, and what a trip is taken to cost."""

    regions: _Regions
    is_trip: Array
    ranges: Point
    price: Scalar  # Of a trip, in acceptable losses.

    def __call__(self, x: Point) -> Scalar:
        shares = jnp.maximum(self._shares(x), 0)
        corner = jnp.minimum(shares, _ROUNDED_CORNER)
        ramps = corner**2 / (2 * _ROUNDED_CORNER) + (shares - corner)
        ramps *= (2 / (1 + ramps**4)) ** _FLATTENING
        risks = jnp.where(self.is_trip, ramps.mean(axis=1), 0)
        # In units of the largest, or the powers would leave the range of the floats.
        unit = jax.lax.stop_gradient(risks.max()) + _TINY_LENGTH
        powers = jnp.sum((risks / unit) ** _POWER) + (_TINY_LENGTH / unit) ** _POWER
        return unit * powers ** (1 / _POWER)

    def probability(self, x: Point) -> Scalar:
        by_trip = jnp.clip(self._shares(x), 0, 1).mean(axis=1)
        return jnp.where(self.is_trip, by_trip, 0).max()

    def _shares(self, x: Point) -> Matrix:
        return jax.vmap(lambda regions: regions.shares_of_gap(x / self.ranges))(self.regions)


def trip_risk(trips: Trips, ranges: Point) -> TripRisk:
    failures = trips.failures

    def regions_of(slot: tuple[Point, Flag]) -> _Regions:
        trip, is_used = slot
        ones = jnp.ones(_DRAWS, trip.dtype)
        blank = _Regions(trip, jnp.zeros((_DRAWS, trip.size), trip.dtype), ones, ones)
        return update_if(is_used, lambda _: _likely_regions(trip, failures, trips.successes), blank)

    regions = jax.lax.map(regions_of, (failures.x, failures.is_used))
    count = jnp.minimum(trips.n_met, _MOST_COUNTED).astype(ranges.dtype)
    price = _FIRST_PRICE * _PRICE_GROWTH ** (count - 1)
    price = jnp.where(trips.n_repeats > 0, _RELUCTANCE * price, price)
    return TripRisk(regions=regions, is_trip=failures.is_used, ranges=ranges, price=price)


def _likely_regions(trip: Point, failures: Points, successes: Points) -> _Regions:
    directions, offsets, prior = (jnp.asarray(part, trip.dtype) for part in _families(trip.size))
    families = _Regions(trip, directions, offsets, gaps=offsets)
    depths = jax.vmap(families.depths)(successes.x)
    deepest = jnp.where(successes.is_used[:, None], depths, -jnp.inf).max(axis=0)
    gaps = jnp.clip(-deepest, 0, _WIDEST_GAP)
    families = families._replace(gaps=jnp.maximum(gaps, _TINY_LENGTH))

    explained = jnp.clip(jax.vmap(families.shares_of_gap)(failures.x), 0, 1)
    support = jnp.where(failures.is_used[:, None], jnp.log1p(_SAME_CAUSE * explained), 0)
    support = jnp.where(gaps > 0, support.sum(axis=0), 0)
    weights = prior * gaps * jnp.exp(support - support.max())

    cumulative = jnp.cumsum(divide(weights, weights.sum()))
    quantiles = (jnp.arange(_DRAWS, dtype=trip.dtype) + 0.5) / _DRAWS
    drawn = jnp.minimum(jnp.sum(cumulative[None] < quantiles[:, None], axis=1), prior.size - 1)
    return _Regions(trip, directions[drawn], offsets[drawn], families.gaps[drawn])


@functools.cache
def _families(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Their directions, offsets and prior weights. The last is the ball around the trip itself."""
    rng = np.random.default_rng(0)
    count = _OBLIQUE_FAMILIES
    # A plant's trips tend to depend on few of its inputs, so those of two or three are favoured.
    n_involved = rng.choice([2, 3, size], count)
    is_involved = rng.random((count, size)).argsort(axis=1) < n_involved[:, None]
    oblique = rng.standard_normal((count, size)) * is_involved
    oblique /= np.linalg.norm(oblique, axis=1, keepdims=True)
    axes = np.concatenate([np.eye(size), -np.eye(size)])
    groups = [
        (axes, np.full(len(axes), _FLAT), _AXIS_SHARE),
        (oblique, np.full(count, _FLAT), _OBLIQUE_SHARE),
        (oblique, np.resize(_BALL_OFFSETS, count), _BALL_SHARE),
        (axes[:1], np.zeros(1), _CENTRED_SHARE),
    ]
    return (
        np.concatenate([directions for directions, _, _ in groups]),
        np.concatenate([offsets for _, offsets, _ in groups]),
        np.concatenate(
            [np.full(len(offsets), share / len(offsets)) for _, offsets, share in groups]
        ),
    )


def escapes(present: Inputs, trips: Trips, ranges: Point) -> Matrix:
    """Inputs to fall back on: the present ones, those that have run, and others further off."""
    n_inputs = present.size
    scale = ranges[None, :n_inputs]
    axes = jnp.eye(n_inputs, dtype=present.dtype)
    directions = jnp.concatenate([axes, axes.sum(axis=0, keepdims=True) / n_inputs**0.5])
    moves = [sign * length * directions for length in _ESCAPE_LENGTHS for sign in (-1, 1)]
    have_run = trips.successes.x[:, :n_inputs] * scale
    have_run = jnp.where(trips.successes.is_used[:, None], have_run, present[None])
    return jnp.concatenate(
        [present[None], have_run, present[None] + jnp.concatenate(moves) * scale]
    )


def safest(candidates: Matrix, disturbances: Disturbances, risk: TripRisk) -> Inputs:
    """The first candidate, unless another one nearby is much less likely to trip."""
    present = candidates[0]

    def drawback(u: Inputs) -> Scalar:
        distance = norm((u - present) / risk.ranges[: u.size])
        return risk.probability(jnp.append(u, disturbances)) + _RISK_PER_DISTANCE * distance

    drawbacks = jax.vmap(drawback)(candidates)
    # However bad the others are, a point that has tripped is not kept.
    has_tripped = drawbacks[0] >= 1 - NO_RISK
    is_present = jnp.all(candidates == present[None], axis=1)
    bias = jnp.where(has_tripped, jnp.inf, -_RISK_TO_LEAVE)
    return candidates[jnp.argmin(drawbacks + jnp.where(is_present, bias, 0))]


class _WithRisk(eqx.Module):
    """A problem's constraints, followed by one on the risk."""

    constraints: Criterion
    risk: TripRisk
    most: Scalar

    def __call__(self, x: Point, y: Outputs) -> Vector:
        return jnp.append(self.constraints(x, y), self.risk(x) - self.most)


def with_risk_limit(problem: Problem, risk: TripRisk, most: Scalar) -> Problem:
    """The traced problem with one more constraint."""
    assert problem.constraints is not None
    constraint_names = *problem.names.constraints, "risk of a trip"
    return replaced(
        problem,
        constraints=_WithRisk(problem.constraints, risk, most),
        backoff=None if problem.backoff is None else jnp.pad(problem.backoff, (0, 1)),
        names=dataclasses.replace(problem.names, constraints=constraint_names),
    )
