"""The compressor: experiments that lie close together become one value and a few slopes.

A GP's cost grows with the cube of its data, and a campaign may last for years. But over a small
share of a length scale the GP is nearly affine, so a cluster of experiments that narrow says no
more than their mean and their least-squares slopes do (chapter 6 of Papasavvas's thesis). With
each experiment weighted by its precision w = 1 / variance, a cluster keeps

    weight   W = Σ w
    means    x̄ = Σ w x / W,  ȳ = Σ w y / W
    scatter  S = Σ w (x − x̄)(x − x̄)ᵀ
    trend    t = Σ w (x − x̄)(y − ȳ)

and its slopes are S⁻¹t. These are moments of the data, not a posterior, so the prior is never
counted twice and two clusters merge exactly. What an affine summary cannot hold, the curvature, is
added to its noise.

Distances here are in length scales.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jrto._problem._types import Inputs, Outputs
from jrto.kernels._gp._kernel import SEARD
from jrto.kernels._gp._regression import Observations
from jrto.kernels._linalg._small import divide, dot, matvec, max_norm, outer, total
from jrto.kernels._linalg._spectral import eigh
from jrto.kernels._tolerance import Tolerance
from jrto.kernels._trees import choose, update_if
from jrto.kernels._types import Count, Matrix, Scalar, Vector

from ._types import GpPoint, GpPoints

_WIDTH = 1 / 6  # The widest cluster: over it a GP's sample is affine to about 6 %.
_MOST_BEND = 0.25  # A bend of so many standard deviations of the noise is lost in it.
# A slope is dropped once the prior's variance is less than this share of the slope's noise.
_LEAST_SLOPE_INFORMATION = 0.01
# Most clusters are one experiment, which has no slope. Room for all slopes would make the GP of a
# plant with eight inputs 27 times as dear.
_SLOPES_PER_SLOT = 2
# Among clusters that have aged out altogether, the narrowest pair is still the one to merge.
_LEAST_RELEVANCE = Tolerance(1.0)

# The length scales, with an axis that broadcasts over the slots.
_SlotLengthscales: TypeAlias = Float[Array, "outputs 1 gp_inputs"]


class Cluster(NamedTuple):
    """The moments of some data on one output, and the corners of the box around those data."""

    weight: Scalar
    readings: Scalar  # How many.
    x: GpPoint
    y: Scalar
    scatter: Matrix
    trend: GpPoint
    low: GpPoint
    high: GpPoint


class Database(NamedTuple):
    """Clusters, stacked by output and then by slot."""

    clusters: Cluster
    used: Count  # So many of the first slots are in use.
    squeezed: Count  # How often it was full, and had to merge two clusters to make room.


def cluster_widths(lengthscales: Inputs) -> Inputs:
    """How wide a cluster may be along each input, in that input's units."""
    return _WIDTH * lengthscales


def single(x: GpPoint | GpPoints, y: Outputs, variance: Outputs) -> Cluster:
    """One experiment, as a cluster for each output. An infinite variance stands for no reading."""
    n_entries = x.shape[-1]
    points = jnp.broadcast_to(x, (y.size, n_entries))
    return Cluster(
        weight=1 / variance,
        readings=jnp.isfinite(variance).astype(y.dtype),
        x=points,
        y=y,
        scatter=jnp.zeros((*points.shape, n_entries), x.dtype),
        trend=0 * points,
        low=points,
        high=points,
    )


def empty(capacity: int, n_outputs: int, x: GpPoint) -> Database:
    """A database without data, for points of the size and type of `x`."""
    n_slots = capacity + 1  # One is spare, for a newcomer to a full database.

    def zero_slots(field: Array) -> Array:
        return jnp.zeros((n_outputs, n_slots, *field.shape[1:]), x.dtype)

    ones = jnp.ones(n_outputs, x.dtype)
    clusters = jax.tree.map(zero_slots, single(x, ones, ones))
    return Database(clusters=clusters, used=jnp.int32(0), squeezed=jnp.int32(0))


def add(database: Database, new: Cluster, kernels: SEARD, relevance: Vector) -> Database:
    """The database with one more experiment.

    `relevance` is 1 for each slot, or less if its data have aged. A full database gives up detail
    first where the relevance is low.
    """
    clusters = database.clusters
    n_slots = clusters.weight.shape[1]
    is_used = jnp.arange(n_slots) < database.used
    lengthscales = kernels.lengthscales[:, None, :]

    # It joins the nearest cluster, if that stays narrow and its bend is lost in the noise.
    high = jnp.maximum(clusters.high, new.high[:, None])
    low = jnp.minimum(clusters.low, new.low[:, None])
    spans = (high - low) / lengthscales
    # The prior's curvature c has the variance 3σ², and bends a span s by c·s²/8 from its chord.
    curvature_over_noise = jnp.sqrt(3 * kernels.variance * new.weight)
    bend = curvature_over_noise[:, None] * dot(spans, spans) / 8
    stays_affine = (max_norm(spans) <= _WIDTH) & (bend <= _MOST_BEND)
    can_join = is_used & jnp.all(stays_affine, axis=0)
    worst_bend = bend.max(axis=0)
    nearest = jnp.argmin(jnp.where(can_join, worst_bend, jnp.inf))
    first_free = database.used
    slot = jnp.where(can_join.any(), nearest, first_free)

    joined = _merged(_get(clusters, slot), new)
    grown = database._replace(
        clusters=_set(clusters, slot, joined),
        used=database.used + (slot == first_free),
    )

    def make_room(full: Database) -> Database:
        return _squeeze(full, lengthscales, jnp.where(is_used, relevance, 1))

    return update_if(grown.used == n_slots, make_room, grown)


def _squeeze(database: Database, lengthscales: _SlotLengthscales, relevance: Vector) -> Database:
    """Frees the last slot by merging two clusters."""
    clusters = database.clusters
    last = clusters.weight.shape[1] - 1
    first, second = _narrowest_pair(clusters, lengthscales, relevance)
    both = _merged(_get(clusters, first), _get(clusters, second))
    moved = _set(clusters, first, both)
    moved = _set(moved, second, _get(clusters, last))
    weights = moved.weight.at[:, last].set(0)
    readings = moved.readings.at[:, last].set(0)
    return Database(
        clusters=moved._replace(weight=weights, readings=readings),
        used=database.used - 1,
        squeezed=database.squeezed + 1,
    )


def _narrowest_pair(
    clusters: Cluster, lengthscales: _SlotLengthscales, relevance: Vector
) -> tuple[Count, Count]:
    """The two slots, in order, whose joint width is least when weighed by their relevance."""
    n_slots = clusters.weight.shape[1]
    low = clusters.low / lengthscales
    high = clusters.high / lengthscales
    pair_high = jnp.maximum(high[:, :, None], high[:, None, :])
    pair_low = jnp.minimum(low[:, :, None], low[:, None, :])
    spans = pair_high - pair_low
    squared_widths = dot(spans, spans).max(axis=0)
    pair_relevance = jnp.maximum(relevance[:, None], relevance[None, :])
    harm = squared_widths * (pair_relevance + _LEAST_RELEVANCE.of(low))
    is_out_of_order = jnp.tri(n_slots, dtype=bool)
    least_harmful = jnp.argmin(jnp.where(is_out_of_order, jnp.inf, harm))
    return jnp.divmod(least_harmful, n_slots)


@jax.vmap
def _merged(a: Cluster, b: Cluster) -> Cluster:
    """For each output, the cluster of the data of both. Either may have no reading."""
    weight = a.weight + b.weight
    share_of_b = divide(b.weight, weight)
    x_gap = b.x - a.x
    y_gap = b.y - a.y
    gap_weight = a.weight * share_of_b
    both = Cluster(
        weight=weight,
        readings=a.readings + b.readings,
        x=a.x + share_of_b * x_gap,
        y=a.y + share_of_b * y_gap,
        scatter=a.scatter + b.scatter + gap_weight * outer(x_gap, x_gap),
        trend=a.trend + b.trend + gap_weight * x_gap * y_gap,
        low=jnp.minimum(a.low, b.low),
        high=jnp.maximum(a.high, b.high),
    )
    return choose(a.weight > 0, both, b)


def _get(clusters: Cluster, slot: Count | int) -> Cluster:
    return jax.tree.map(lambda field: field[:, slot], clusters)


def _set(clusters: Cluster, slot: Count, cluster: Cluster) -> Cluster:
    return jax.tree.map(lambda field, new: field.at[:, slot].set(new), clusters, cluster)


def observations(clusters: Cluster, kernel: SEARD) -> Observations:
    """One output's clusters, as rows of data for its GP: each slot's mean, and then the slopes."""
    without_spare = jax.tree.map(lambda field: field[:-1], clusters)
    by_cluster = jax.vmap(lambda cluster: _summary(cluster, kernel))(without_spare)
    values = jax.tree.map(lambda rows: rows[:, 0], by_cluster)
    slopes = jax.tree.map(lambda rows: rows[:, 1:].reshape(-1, *rows.shape[2:]), by_cluster)
    slopes = _most_precise(slopes, _SLOPES_PER_SLOT * len(values.y))
    return jax.tree.map(lambda *rows: jnp.concatenate(rows), values, slopes)


def means(clusters: Cluster, kernel: SEARD) -> Observations:
    """A row for the mean of each slot, the spare one too."""

    def mean_of(cluster: Cluster) -> Observations:
        return Observations(
            x=cluster.x,
            weights=jnp.eye(1, cluster.x.size + 1, dtype=cluster.x.dtype)[0],
            y=cluster.y,
            variance=_noise(cluster) + _mean_bias(cluster, kernel),
        )

    return jax.vmap(mean_of)(clusters)


def _most_precise(slopes: Observations, count: int) -> Observations:
    """At most so many of the rows."""
    variances = slopes.variance
    if variances.size <= count:
        return slopes
    rows = jnp.arange(variances.size)
    is_better = variances[None, :] < variances[:, None]
    is_equal_and_earlier = (variances[None, :] == variances[:, None]) & (rows[None] < rows[:, None])
    ranks = jnp.sum(is_better | is_equal_and_earlier, axis=1)
    chosen = jnp.argmax(ranks[None, :] == jnp.arange(count)[:, None], axis=1)
    return jax.tree.map(lambda field: field[chosen], slopes)


def _noise(cluster: Cluster) -> Scalar:
    """The variance of its mean."""
    return jnp.where(cluster.weight > 0, divide(1.0, cluster.weight), jnp.inf)


def _point_covariance(cluster: Cluster, kernel: SEARD) -> Matrix:
    scaled_scatter = cluster.scatter / outer(kernel.lengthscales, kernel.lengthscales)
    return divide(scaled_scatter, cluster.weight)


def _mean_bias(cluster: Cluster, kernel: SEARD) -> Scalar:
    """The prior's variance of the shift by curvature, which is ½·tr(Hessian·spread).

    It is taken four times over, since neighbouring clusters share the error.
    """
    spread = _point_covariance(cluster, kernel)
    return kernel.variance * (2 * jnp.sum(spread**2) + jnp.trace(spread) ** 2)


def _summary(cluster: Cluster, kernel: SEARD) -> Observations:
    """A cluster's mean, and its slope along each principal direction of its points.

    A row that says nothing gets an infinite variance, which makes the GP ignore it.
    """
    n = cluster.x.size
    lengthscales = kernel.lengthscales
    noise = _noise(cluster)
    # The spreads are the variances of the points along the principal directions.
    spreads, directions = eigh(_point_covariance(cluster, kernel))
    total_spread = total(spreads)

    # Curvature moves a point at the distance d by a variance of ¾σ²d⁴, which bounds a slope's bias.
    farthest = jnp.maximum(cluster.high - cluster.x, cluster.x - cluster.low)
    radius = farthest / lengthscales
    slope_bias = 0.75 * kernel.variance * dot(radius, radius) * total_spread

    rise_noise = noise + slope_bias
    is_informative = spreads * kernel.variance > _LEAST_SLOPE_INFORMATION * rise_noise
    trends = matvec(directions.T, cluster.trend / lengthscales)
    slopes = divide(trends, cluster.weight * spreads, is_informative)
    finite_rise_noise = jnp.where(is_informative, rise_noise, 0)
    slope_noise = divide(finite_rise_noise, spreads, is_informative)
    slope_noise = jnp.where(is_informative, slope_noise, jnp.inf)

    unscaled_directions = directions.T * lengthscales[None, :]
    identity = jnp.eye(n + 1, dtype=lengthscales.dtype)
    return Observations(
        x=jnp.tile(cluster.x, (n + 1, 1)),
        weights=identity.at[1:, 1:].set(unscaled_directions),
        y=jnp.append(cluster.y, slopes),
        variance=jnp.append(noise + _mean_bias(cluster, kernel), slope_noise),
    )
