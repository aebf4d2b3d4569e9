"""The gradients that a run has measured so far, in a record of a fixed size.

When the record is full, two neighbouring entries are replaced by their mean. Where the gradient is
linear in the inputs, the mean of two gradients is the gradient at the mean of their inputs. So a
run of any length goes on averaging its noise, and keeps the long moves that show the curvature.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jrto._problem._types import CriteriaJacobian, Inputs
from jrto.kernels._linalg._small import divide, mark_largest, max_norm, pick
from jrto.kernels._types import Count

# A gradient and its slope need one entry more than there are inputs. The rest show how they fit.
_SPARE_ENTRIES = 6


class Readings(NamedTuple):
    """Means of measurements, from the oldest to the newest."""

    counts: Float[Array, " entries"]  # How many each is the mean of. Zero marks an empty entry.
    u: Float[Array, "entries inputs"]
    gradients: Float[Array, "entries 1+limits inputs"]
    errors: Float[Array, "entries inputs"]  # Of the Lagrangian's gradient, in one measurement.


class NoiseEvidence(NamedTuple):
    """What earlier measurements add to the check of this one."""

    readings: Readings
    steps_within_noise: Count  # For how many steps the conditions have held to within the noise.


def no_evidence(u: Inputs, n_limits: int) -> NoiseEvidence:
    n_entries = u.size + _SPARE_ENTRIES
    zeros = jnp.zeros((n_entries, u.size), u.dtype)
    readings = Readings(
        counts=jnp.zeros(n_entries, u.dtype),
        u=zeros,
        gradients=jnp.zeros((n_entries, 1 + n_limits, u.size), u.dtype),
        errors=zeros,
    )
    return NoiseEvidence(readings=readings, steps_within_noise=jnp.int32(0))


def with_reading(
    readings: Readings, u: Inputs, gradients: CriteriaJacobian, errors: Inputs, scale: Inputs
) -> Readings:
    """The record with one more measurement, which becomes its last entry."""
    counts = readings.counts
    distances = max_norm((readings.u - u[None]) / scale[None])
    gaps = max_norm((readings.u[1:] - readings.u[:-1]) / scale[None])
    # The pair to merge is the one that looks most like a single point from `u`.
    apparent_gaps = divide(gaps, distances[1:] + distances[:-1])
    is_merged = mark_largest(jnp.where(counts[:-1] == 0, 1, -apparent_gaps))

    pair_counts = counts[:-1] + counts[1:]
    positions = jnp.arange(is_merged.size)
    is_later = positions > pick(is_merged, positions)
    # Each new entry is a blend of the old one in its place and the next.
    later_shares = jnp.where(is_merged, divide(counts[1:], pair_counts), is_later)

    def updated(entries: Array, newest: Array) -> Array:
        shares = later_shares.reshape(-1, *(1,) * newest.ndim)
        blends = (1 - shares) * entries[:-1] + shares * entries[1:]
        return jnp.concatenate([blends, newest[None]])

    newest = Readings(counts=jnp.ones_like(counts[0]), u=u, gradients=gradients, errors=errors)
    blended: Readings = jax.tree.map(updated, readings, newest)
    kept_counts = jnp.where(is_merged, pair_counts, blended.counts[:-1])
    return blended._replace(counts=jnp.append(kept_counts, 1))
