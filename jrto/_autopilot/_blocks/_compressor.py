"""The compressor: experiments that lie close together become one value and a few slopes.

A cluster holds weighted moments of its data, not a posterior, so that the prior is never counted twice and two
clusters merge exactly. What an affine summary cannot hold, the curvature, is added to its noise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jrto.kernels._gp._kernel import SEARD
from jrto.kernels._gp._regression import Observations
from jrto.kernels._linalg._small import divide, dot, matvec, max_norm, outer, precision, total
from jrto.kernels._linalg._spectral import eigh
from jrto.kernels._trees import choose, update_if

WIDTH = 1 / 6  # Of a length scale: over it a GP's sample is affine to about 6 %.


class Cluster(NamedTuple):
    """Data on one output, weighted by precision. `scatter` and `trend` are central moments, x with x and with y."""

    weight: Array
    x: Array
    y: Array
    scatter: Array
    trend: Array
    low: Array
    high: Array


class Database(NamedTuple):
    """Clusters by output and then by slot. The first `used` slots are in use."""

    clusters: Cluster
    used: Array
    squeezed: Array  # How often a full database has merged two clusters that it would rather have kept apart.


def single(x: Array, y: Array, variance: Array) -> Cluster:
    """One experiment, as a cluster for each output."""
    point = jnp.tile(x, (y.size, 1))
    return Cluster(
        1 / variance, point, y, jnp.zeros((*point.shape, x.size), x.dtype), 0 * point, point, point
    )


def empty(capacity: int, n_outputs: int, x: Array) -> Database:
    ones = jnp.ones(n_outputs, x.dtype)
    # One slot is spare, for a newcomer to a full database.
    slots = jax.tree.map(
        lambda a: jnp.zeros((n_outputs, capacity + 1, *a.shape[1:]), x.dtype), single(x, ones, ones)
    )
    return Database(slots, jnp.int32(0), jnp.int32(0))


@jax.vmap
def _merged(a: Cluster, b: Cluster) -> Cluster:
    share, gap, rise = divide(b.weight, a.weight + b.weight), b.x - a.x, b.y - a.y
    cross = a.weight * share
    scatter, trend = (
        a.scatter + b.scatter + cross * outer(gap, gap),
        a.trend + b.trend + cross * gap * rise,
    )
    both = Cluster(
        a.weight + b.weight,
        a.x + share * gap,
        a.y + share * rise,
        scatter,
        trend,
        jnp.minimum(a.low, b.low),
        jnp.maximum(a.high, b.high),
    )
    return choose(a.weight > 0, both, b)


def _get(clusters: Cluster, slot: Array | int) -> Cluster:
    return jax.tree.map(lambda a: a[:, slot], clusters)


def _set(clusters: Cluster, slot: Array, cluster: Cluster) -> Cluster:
    return jax.tree.map(lambda a, new: a.at[:, slot].set(new), clusters, cluster)


def add(database: Database, new: Cluster, kernels: SEARD, relevance: Array) -> Database:
    """The database with one more experiment. `relevance` is 1 for each slot, or less if its data have aged."""
    clusters, count, squeezed = database
    used, lengths = jnp.arange(clusters.weight.shape[1]) < count, kernels.lengthscales[:, None, :]
    spans = (
        jnp.maximum(clusters.high, new.high[:, None]) - jnp.minimum(clusters.low, new.low[:, None])
    ) / lengths
    # It joins the nearest cluster, if that stays narrow and the curvature across it is lost in the noise.
    bend = jnp.sqrt(3 * kernels.variance * new.weight)[:, None] * dot(spans, spans) / 8
    fits = used & jnp.all((max_norm(spans) <= WIDTH) & (bend <= 0.25), axis=0)
    slot = jnp.where(fits.any(), jnp.argmin(jnp.where(fits, bend.max(axis=0), jnp.inf)), count)
    grown = Database(
        _set(clusters, slot, _merged(_get(clusters, slot), new)), count + (slot == count), squeezed
    )
    return update_if(
        grown.used == used.size,
        lambda full: _squeeze(full, lengths, jnp.where(used, relevance, 1)),
        grown,
    )


def _squeeze(database: Database, lengths: Array, relevance: Array) -> Database:
    """Frees the last slot by merging the two clusters that together are the narrowest."""
    clusters, last = database.clusters, database.clusters.weight.shape[1] - 1
    low, high = clusters.low / lengths, clusters.high / lengths
    spans = jnp.maximum(high[:, :, None], high[:, None, :]) - jnp.minimum(
        low[:, :, None], low[:, None, :]
    )
    harm = dot(spans, spans).max(axis=0) * (
        jnp.maximum(relevance[:, None], relevance[None, :]) + precision(low)
    )
    first, second = jnp.divmod(
        jnp.argmin(jnp.where(jnp.tri(last + 1, dtype=bool), jnp.inf, harm)), last + 1
    )
    moved = _set(
        _set(clusters, first, _merged(_get(clusters, first), _get(clusters, second))),
        second,
        _get(clusters, last),
    )
    moved = moved._replace(weight=moved.weight.at[:, last].set(0))
    return Database(moved, database.used - 1, database.squeezed + 1)


def observations(clusters: Cluster, kernel: SEARD) -> Observations:
    """One output's clusters as rows for the GP: the mean of each, and its slope along each principal direction."""

    def rows(cluster: Cluster) -> Observations:
        n, lengths = cluster.x.size, kernel.lengthscales
        noise = jnp.where(cluster.weight > 0, divide(1.0, cluster.weight), jnp.inf)
        spreads, directions = eigh(
            divide(cluster.scatter / outer(lengths, lengths), cluster.weight)
        )
        reach = jnp.maximum(cluster.high - cluster.x, cluster.x - cluster.low) / lengths
        # The prior's variance of ½·tr(Hessian·spread), four times over since neighbours share that error; then a
        # bound on the variance of the bias in each slope.
        bias = kernel.variance * (2 * dot(spreads, spreads) + total(spreads) ** 2)
        slope_bias = 0.75 * kernel.variance * dot(reach, reach) * total(spreads)
        informative = spreads * kernel.variance > 0.01 * (noise + slope_bias)
        slopes = divide(
            matvec(directions.T, cluster.trend / lengths), cluster.weight * spreads, informative
        )
        slope_noise = jnp.where(
            informative,
            divide(jnp.where(informative, noise + slope_bias, 0), spreads, informative),
            jnp.inf,
        )
        weights = (
            jnp.eye(n + 1, dtype=lengths.dtype).at[1:, 1:].set(directions.T * lengths[None, :])
        )
        return Observations(
            jnp.tile(cluster.x, (n + 1, 1)),
            weights,
            jnp.append(cluster.y, slopes),
            jnp.append(noise + bias, slope_noise),
        )

    stacked = jax.vmap(rows)(jax.tree.map(lambda a: a[:-1], clusters))
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), stacked)
