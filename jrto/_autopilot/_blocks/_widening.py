"""Widens a GP as far as its errors call for, or cannot yet rule out.

The user's `model_error` and length scales may be wrong. So each output's kernel is compared with
rougher ones, whose standard deviation is *amplified* and whose length scales are *shortened*. Each
candidate predicts every cluster's mean from those before it. With the errors e and their predicted
variances v, its misfit is

    ½ Σ (e² / v + ln v) + a penalty for departing from the user's settings,

which is minus the logarithm of its probability. The *likeliest* candidate serves for the cost. An
output that a hard limit reads gets the *roughest plausible* one. At first that is several times as
uncertain as stated, which keeps the first moves short. Each prediction that comes true counts
against the rough candidates, and so lets the moves grow.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jrto.kernels._gp._kernel import SEARD
from jrto.kernels._gp._regression import Observations
from jrto.kernels._tolerance import Tolerance
from jrto.kernels._trees import frozen
from jrto.kernels._types import Count, Flag, Mask, Matrix, Scalar, Vector

# The candidates reach to six times the stated error, and a ninth of the length scales.
_AMPLIFICATIONS = 1.3 ** np.arange(8)
_SHORTENINGS = 0.65 ** np.arange(6)

# The penalty, per logarithm of each factor. Short length scales slow a search down more.
_AMPLIFICATION_PENALTY = 0.75
_SHORTENING_PENALTY = 1.5
_PLAUSIBLE_MISFIT = 1.0  # Above the least. A candidate is then over a third as likely as the best.
_LEAST_VARIANCE = Tolerance(0.72)  # Of the prior's. Below it, rounding decides an error's variance.

_ByCandidate: TypeAlias = Float[Array, " candidates"]


class Widening(NamedTuple):
    """The factors on a kernel's standard deviation and on its length scales."""

    amplification: Scalar
    shortening: Scalar

    def of(self, kernel: SEARD, adjustable: Mask) -> SEARD:
        """The wider kernel, in which only the `adjustable` length scales are shorter."""
        factors = jnp.where(adjustable, self.shortening, 1)
        return SEARD(kernel.variance * self.amplification**2, kernel.lengthscales * factors)


class Evidence(NamedTuple):
    """How each candidate fares on one output."""

    candidates: Widening
    misfits: _ByCandidate  # Above the least.
    last_misfits: _ByCandidate  # Those on the last row of the data, which `misfits` leave out.

    def likeliest(self) -> Widening:
        return self._candidate(jnp.argmin(self.misfits))

    def roughest_plausible(self) -> Widening:
        amplification, shortening = self.candidates
        roughness = amplification / shortening  # The standard deviation of a slope grows so.
        is_plausible = self.misfits <= _PLAUSIBLE_MISFIT
        return self._candidate(jnp.argmax(jnp.where(is_plausible, roughness, 0)))

    def best_with_last(self) -> tuple[Widening, Scalar]:
        """The likeliest if the last row counts too, and its misfit on the others."""
        best = jnp.argmin(self.misfits + self.last_misfits)
        return self._candidate(best), self.misfits[best]

    def _candidate(self, index: Count) -> Widening:
        return jax.tree.map(lambda factors: factors[index], self.candidates)


def weigh(kernel: SEARD, adjustable: Mask, values: Observations, n_rows: Count) -> Evidence:
    """The evidence of the first `n_rows` of these observations, all of which are of values."""
    kernel, values = frozen((kernel, values))
    dtype = values.y.dtype
    amplifications = jnp.asarray(_AMPLIFICATIONS, dtype)
    shortenings = jnp.asarray(_SHORTENINGS, dtype)

    def correlations_at(shortening: Scalar) -> Matrix:
        shorter = Widening(jnp.ones((), dtype), shortening).of(kernel, adjustable)
        return jax.vmap(jax.vmap(shorter, (None, 0)), (0, None))(values.x, values.x)

    covariances = jax.vmap(correlations_at)(shortenings)
    covariances = amplifications[:, None, None, None] ** 2 * covariances[None]
    covariances = covariances.reshape(-1, *covariances.shape[2:])
    misfits, last_misfits = jax.vmap(_misfits, (0, None, None))(covariances, values, n_rows)

    candidates = Widening(
        amplification=jnp.repeat(amplifications, shortenings.size),
        shortening=jnp.tile(shortenings, amplifications.size),
    )
    misfits += _AMPLIFICATION_PENALTY * jnp.log(candidates.amplification)
    misfits -= _SHORTENING_PENALTY * jnp.log(candidates.shortening)
    may_shorten: Flag = adjustable.any()
    is_allowed = (may_shorten | (candidates.shortening == 1)) & jnp.isfinite(misfits)
    misfits = jnp.where(is_allowed, misfits, jnp.inf)
    return Evidence(candidates, misfits - misfits.min(), last_misfits)


def _misfits(covariance: Matrix, values: Observations, n_rows: Count) -> tuple[Scalar, Scalar]:
    """The misfit on the first `n_rows`, and then on the last row. Unused rows add nothing."""
    least_variance = _LEAST_VARIANCE.of(covariance) * covariance[0, 0]
    is_used = jnp.isfinite(values.variance)

    def predict_row(covariance: Matrix, errors: Vector, row: Count | int) -> tuple[Scalar, Scalar]:
        variance = jnp.maximum(covariance[row, row], least_variance) + values.variance[row]
        misfit = (errors[row] ** 2 / variance + jnp.log(variance)) / 2
        return variance, jnp.where(is_used[row], misfit, 0)

    def learn_row(
        row: Count, known: tuple[Matrix, Vector, Scalar]
    ) -> tuple[Matrix, Vector, Scalar]:
        covariance, errors, total = known
        variance, misfit = predict_row(covariance, errors, row)
        gains = covariance[row] / variance
        remaining = covariance - gains[:, None] * covariance[row][None, :]
        return remaining, errors - gains * errors[row], total + misfit

    start = covariance, jnp.where(is_used, values.y, 0), jnp.zeros((), covariance.dtype)
    covariance, errors, total = lax.fori_loop(0, n_rows, learn_row, start)
    _, last_misfit = predict_row(covariance, errors, -1)
    return total, last_misfit
