"""Do a unit's own inputs explain its error?

Structure B assumes so. If the error also depends on another entry of `x`, the unit is
*inconsistent*, and its GP takes that effect for one of its own inputs. So the latest experiments
are kept as they were, and several explanations of each output's errors are weighed by their
probability. Each is the unit's own GP, plus at most one further effect:

    innocent   none, a rougher function of its own inputs, a drift, or more noise than stated
    guilty     a slope in one other entry of `x`, or a smooth function of all the others

A guilty effect also looks to the monitor like a change in the unit. So each explanation is tried
both with the changes that the monitor saw, at a price for each, and without them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.nn import logsumexp
from jaxtyping import Array, Float, Int

from jrto._autopilot._blocks._combiner import Mismatch
from jrto._problem._types import Outputs, Point
from jrto.kernels._gp._kernel import SEARD
from jrto.kernels._linalg._cholesky import inverse_factor
from jrto.kernels._linalg._small import max_norm
from jrto.kernels._tolerance import Tolerance
from jrto.kernels._trees import choose
from jrto.kernels._types import Count, Mask, Matrix, Scalar, Vector

_ROWS = 24
_SAME_PLACE = 0.02  # Of the range of each entry of `x`.
_MOST_REPEATS = 3  # They tell noise from an effect. More would only push the other rows out.

# The standard deviations that a further effect may have, as shares of the stated one.
_SIZES = 10 ** np.linspace(0, -2, 5)
_ROUGHER = 0.3  # A factor on the length scales.
_HIDDEN_LENGTHSCALE = 0.5  # In ranges.
_LEAST_NOISE = Tolerance(0.6)  # Of the prior's variance. It keeps the covariance invertible.

# The logarithms of the prior odds against no further effect. That of guilt is for the whole plant.
_ODDS_OF_ROUGHER = -1.0
_ODDS_OF_DRIFT = -2.0
_ODDS_OF_NOISE = -4.0
_ODDS_OF_GUILT = -1.5
_ODDS_OF_CHANGE = -4.0


class Record(NamedTuple):
    """The latest experiments, in rows that are reused in turn."""

    x: Float[Array, "rows x"]  # In ranges.
    numbers: Int[Array, " rows"]  # In the order of entry, or −1 for an empty row.
    mismatches: Mismatch  # By output, and then by row.
    changes: Int[Array, "outputs rows"]  # How many the monitor had seen by then.

    @property
    def n_entered(self) -> Count:
        return self.numbers.max() + 1


class Consistency(NamedTuple):
    """What the record says of each output."""

    guilt: Outputs  # The logarithm of the odds that its unit is inconsistent.
    unexplained: Outputs  # The variance of the errors about the unit's own GP.


def empty_record(x: Point, points: Matrix) -> Record:
    n_outputs, n_entries = points.shape
    zeros = jnp.zeros((n_outputs, _ROWS), x.dtype)
    no_points = jnp.zeros((n_outputs, _ROWS, n_entries), x.dtype)
    return Record(
        x=jnp.zeros((_ROWS, x.size), x.dtype),
        numbers=jnp.full(_ROWS, -1, jnp.int32),
        mismatches=Mismatch(points=no_points, value=zeros, variance=zeros + jnp.inf),
        changes=zeros.astype(jnp.int32),
    )


def recorded(record: Record, x: Point, mismatch: Mismatch, has_changed: Mask) -> Record:
    """With one more row, unless it would say nothing new. `x` is in ranges."""
    is_same_place = (record.numbers >= 0) & (max_norm(record.x - x[None]) <= _SAME_PLACE)
    row = record.n_entered % _ROWS
    changes = record.changes.max(axis=1) + has_changed
    new = Record(
        x=record.x.at[row].set(x),
        numbers=record.numbers.at[row].set(record.n_entered),
        mismatches=jax.tree.map(
            lambda rows, entry: rows.at[:, row].set(entry), record.mismatches, mismatch
        ),
        changes=record.changes.at[:, row].set(changes),
    )
    readings_here = jnp.sum(is_same_place[None] & record.mismatches.is_measured, axis=1)
    is_news = has_changed | (mismatch.is_measured & (readings_here < _MOST_REPEATS))
    return choose(is_news.any(), new, record)


def consistency(record: Record, kernels: SEARD, is_hidden: np.ndarray) -> Consistency:
    """`is_hidden` marks, for each output, the entries of `x` that its GP does not read."""
    n_suspects = max(int(is_hidden.any(axis=1).sum()), 1)
    odds_of_guilt = _ODDS_OF_GUILT - float(np.log(n_suspects))

    def of_output(arguments: tuple[Mismatch, Array, SEARD, Mask]) -> Consistency:
        mismatches, changes, kernel, hidden = arguments
        series = _Series(record, mismatches, changes, kernel, hidden)
        found = series.consistency()
        guilt = jnp.where(hidden.any(), found.guilt + odds_of_guilt, -jnp.inf)
        return found._replace(guilt=guilt)

    return lax.map(of_output, (record.mismatches, record.changes, kernels, jnp.asarray(is_hidden)))


class _Fit(NamedTuple):
    """How one explanation fares."""

    evidence: Scalar  # The logarithm of the data's probability under it.
    factor: Matrix  # The inverse Cholesky factor of their covariance.


class _Series(NamedTuple):
    """The record of one output."""

    record: Record
    mismatches: Mismatch
    changes: Int[Array, " rows"]
    kernel: SEARD
    is_hidden: Mask

    def consistency(self) -> Consistency:
        """With even prior odds of guilt."""
        is_used = self.mismatches.is_measured
        first_changes = jnp.where(is_used, self.changes, self.changes.max()).min()
        n_changes = self.changes.max() - first_changes
        same_spell = self.changes[:, None] == self.changes[None, :]
        spells = jnp.stack([same_spell, jnp.ones_like(same_spell)])
        # Without a change the two are one explanation.
        odds_of_spells = jnp.stack([_ODDS_OF_CHANGE * n_changes, jnp.where(n_changes, 0, -jnp.inf)])
        innocent, guilty, by_noise = lax.map(self._weighed, spells)
        odds_of_spells = odds_of_spells.astype(innocent.dtype)
        guilt = logsumexp(guilty + odds_of_spells) - logsumexp(innocent + odds_of_spells)

        likeliest_size = jnp.asarray(_SIZES, guilt.dtype)[jnp.argmax(by_noise[1])]
        return Consistency(guilt=guilt, unexplained=likeliest_size**2 * self.kernel.variance)

    def _weighed(self, same_spell: Array) -> tuple[Scalar, Scalar, Vector]:
        """The evidence for innocence and for guilt, and that of each added noise."""
        points, kernel = self.mismatches.points, self.kernel
        scaled_points = points / kernel.lengthscales[None]
        own = kernel.variance * _correlations(scaled_points) * same_spell
        variances = jnp.asarray(_SIZES**2, points.dtype) * kernel.variance
        hidden_x = jnp.where(self.is_hidden[None], self.record.x, 0)
        hidden_size = jnp.sqrt(jnp.maximum(self.is_hidden.sum(), 1).astype(points.dtype))
        numbers = self.record.numbers
        ages = (numbers.max() - numbers).astype(points.dtype) / _ROWS
        effects = jnp.stack(
            [
                _correlations(scaled_points / _ROUGHER) * same_spell,
                jnp.minimum(ages[:, None], ages[None, :]),  # A random walk.
                jnp.eye(_ROWS, dtype=points.dtype),
                _correlations(hidden_x / (_HIDDEN_LENGTHSCALE * hidden_size)),
            ]
        )
        added = (effects[:, None] * variances[None, :, None, None]).reshape(-1, _ROWS, _ROWS)
        fits = lax.map(self._fit, own[None] + jnp.concatenate([0 * own[None], added]))
        plain = jax.tree.map(lambda rows: rows[0], fits)
        by_size = fits.evidence[1:].reshape(len(effects), -1)
        rougher, drift, noise, smooth = logsumexp(by_size, axis=1) - float(np.log(len(_SIZES)))

        innocent = [
            plain.evidence,
            rougher + _ODDS_OF_ROUGHER,
            drift + _ODDS_OF_DRIFT,
            noise + _ODDS_OF_NOISE,
        ]
        sloped = self._with_one_slope(plain, variances)
        guilty = jnp.logaddexp(smooth, sloped) - float(np.log(2))
        return logsumexp(jnp.stack(innocent)), guilty, by_size[2]

    def _fit(self, covariance: Matrix) -> _Fit:
        is_used = self.mismatches.is_measured
        least_noise = _LEAST_NOISE.of(covariance) * self.kernel.variance
        noise = jnp.where(is_used, jnp.maximum(self.mismatches.variance, least_noise), 1)
        of_used = jnp.where(is_used[:, None] & is_used[None, :], covariance, 0)
        factor = inverse_factor(of_used + jnp.diag(noise))
        whitened = factor @ self.mismatches.value
        return _Fit(jnp.log(jnp.diagonal(factor)).sum() - whitened @ whitened / 2, factor)

    def _with_one_slope(self, plain: _Fit, variances: Vector) -> Scalar:
        """The evidence, averaged over the hidden entries and over the slope's size."""
        is_used = self.mismatches.is_measured
        first_x = self.record.x[jnp.argmax(is_used)]
        moves = jnp.where(is_used[:, None], self.record.x - first_x[None], 0) / _HIDDEN_LENGTHSCALE
        whitened_moves = plain.factor @ moves
        precisions = jnp.sum(whitened_moves**2, axis=0)
        agreements = plain.factor @ self.mismatches.value @ whitened_moves
        spreads = 1 + variances[:, None] * precisions[None]
        gains = (variances[:, None] * agreements[None] ** 2 / spreads - jnp.log(spreads)) / 2
        n_cases = variances.size * jnp.maximum(self.is_hidden.sum(), 1).astype(gains.dtype)
        gains = jnp.where(self.is_hidden[None], gains, -jnp.inf)
        return plain.evidence + logsumexp(gains) - jnp.log(n_cases)


def _correlations(scaled_points: Matrix) -> Matrix:
    gaps = scaled_points[:, None] - scaled_points[None, :]
    return jnp.exp(-jnp.sum(gaps**2, axis=-1) / 2)
