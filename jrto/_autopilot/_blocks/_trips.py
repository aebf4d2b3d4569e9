"""The record of where the plant has tripped, and where it has run.

Both are points `x`, with the disturbances, in units of their ranges. Where the two contradict each
other, the later one counts.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jrto._problem._types import Point
from jrto.kernels._linalg._small import max_norm
from jrto.kernels._trees import choose
from jrto.kernels._types import Count, Flag, Mask, Matrix, Vector

TRIP_SLOTS = 16  # At least so many trips are kept.
_SUCCESS_SLOTS = 64
# In ranges.
_SAME_POINT = 2e-3
_CHANGED_NEARBY = 0.05  # If it trips where it has run, the runs this near prove nothing any more.
# A longer row of trips, further from where the plant has run, is a list that the operators have
# entered. It must not make the autopilot timid.
_COUNTED_IN_A_ROW = 2
_COUNTED_NEARBY = 0.2


class Points(NamedTuple):
    """A set of points, in a fixed number of slots."""

    x: Matrix
    is_used: Mask

    def distances(self, x: Point) -> Vector:
        return jnp.where(self.is_used, max_norm(self.x - x[None]), jnp.inf)

    def without(self, x: Point, radius: Array | float) -> "Points":
        return self._replace(is_used=self.is_used & (self.distances(x) > radius))

    def adding(self, x: Point) -> "Points":
        """It takes the slot of the same point, or else a free one, or else that of the nearest."""
        distances = self.distances(x)
        slot = jnp.argmin(jnp.where(self.is_used, distances, _SAME_POINT))
        return Points(self.x.at[slot].set(x), self.is_used.at[slot].set(True))


class Trips(NamedTuple):
    """What is known about where the plant can be run."""

    failures: Points
    successes: Points
    last: Point  # Where it has just tripped, in the plant's units. NaN if it has run since.
    n_met: Count  # The trips that were met in the course of the campaign.
    may_count: Count  # So many more in a row would be counted.
    n_repeats: Count  # The last experiments in a row at points where it had run before.


def blank_trips(safe: Point, ranges: Point, slots: int) -> Trips:
    """`safe` is the start, or NaN if there is none."""

    def empty(count: int) -> Points:
        return Points(jnp.zeros((count, safe.size), safe.dtype), jnp.zeros(count, bool))

    none = empty(_SUCCESS_SLOTS)
    successes = choose(jnp.isnan(safe).any(), none, none.adding(safe / ranges))
    zero = jnp.int32(0)
    return Trips(
        empty(slots), successes, last=jnp.nan * safe, n_met=zero, may_count=zero, n_repeats=zero
    )


def recorded(trips: Trips, x: Point, has_tripped: Flag, ranges: Point) -> Trips:
    """The record after one more experiment."""
    scaled = x / ranges
    distance = trips.successes.distances(scaled).min()
    ran_there = distance <= _SAME_POINT
    is_met = (trips.may_count > 0) | ((trips.n_met > 0) & (distance < _COUNTED_NEARBY))
    after_trip = Trips(
        failures=trips.failures.adding(scaled),
        successes=trips.successes.without(scaled, jnp.where(ran_there, _CHANGED_NEARBY, 0)),
        last=x,
        n_met=trips.n_met + is_met.astype(jnp.int32),
        may_count=jnp.maximum(trips.may_count - 1, 0),
        n_repeats=0 * trips.n_repeats,
    )
    after_success = Trips(
        failures=trips.failures.without(scaled, _SAME_POINT),
        successes=trips.successes.adding(scaled),
        last=jnp.nan * x,
        n_met=trips.n_met,
        may_count=jnp.int32(_COUNTED_IN_A_ROW),
        n_repeats=jnp.where(ran_there, trips.n_repeats + 1, 0),
    )
    return choose(has_tripped, after_trip, after_success)


def all_recorded(
    trips: Trips, points: Matrix, have_tripped: Bool[Array, " points"], ranges: Point
) -> Trips:
    """The record after these experiments. Rows of NaN are skipped."""

    def record(old: Trips, experiment: tuple[Point, Flag]) -> tuple[Trips, None]:
        x, has_tripped = experiment
        return choose(jnp.isnan(x).any(), old, recorded(old, x, has_tripped, ranges)), None

    return lax.scan(record, trips, (points, have_tripped))[0]
