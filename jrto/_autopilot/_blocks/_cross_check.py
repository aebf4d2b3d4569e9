"""How far the experiments have tested that each unit responds to its own inputs alone.

Suppose that a unit's error also has the slope β in an input that it does not read. Its GP would
take part of that for an effect of its own inputs, and only the rest could give the slope away. If
the input had the values x in the experiments, and K is the covariance of their errors, that rest is

    χ² = β² · xᵀ K⁻¹ x

The slope matters once it costs more than the acceptable loss. So the *doubt* of each pair of a GP
and an input is the chance that such a slope would have gone unnoticed. What a further experiment
takes off it is known beforehand.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jrto._problem._types import Inputs, Outputs
from jrto.kernels._gp._kernel import SEARD
from jrto.kernels._gp._regression import GaussianProcess, Observations, posterior
from jrto.kernels._linalg._small import divide
from jrto.kernels._types import Flag, Mask, Matrix, Scalar, Vector

from ._combiner import Mismatch
from ._indicators import Geometry
from ._types import GpPoints

_HARMFUL_LOSS = 2.0  # In acceptable losses.
_NOTICED = 15.0  # The χ² at which a slope has about two chances in three of raising suspicion.
_ACCEPTABLE_DOUBT = 0.04  # On average over the pairs.

_ByPair = Float[Array, "outputs inputs"]


class PastExperiments(NamedTuple):
    """The latest experiments, as they bear on a cross-check."""

    inputs: Float[Array, "rows inputs"]  # Range-scaled.
    mismatches: Mismatch  # By output, and then by row.
    is_hidden: Bool[Array, "outputs inputs"]  # The pairs that are still worth testing.
    is_suspicious: Mask  # By output. For these, only what is tested from now on counts.


class CrossCheck(NamedTuple):
    """The doubts about the selected input."""

    regressions: GaussianProcess  # Conditioned where each GP has data.
    whitened_inputs: Float[Array, "outputs rows inputs"]
    origin: Inputs  # Range-scaled.
    harmful_slopes: _ByPair  # Squared.
    doubts: _ByPair  # Weighted, so that their sum is what counts.

    @property
    def is_needed(self) -> Flag:
        return self.doubts.sum() > _ACCEPTABLE_DOUBT

    def doubt_removed(self, scaled_u: Inputs, points: GpPoints, noise: Outputs) -> Scalar:
        """By one more experiment, as a share of all that needs to be."""

        def unforeseen(
            process: GaussianProcess, inputs: Matrix, point: Vector
        ) -> tuple[Inputs, Scalar]:
            whitened_cross = process._whiten(process._cross_covariance(point))
            variance = jnp.maximum(process.kernel.variance - whitened_cross @ whitened_cross, 0)
            return scaled_u - self.origin - whitened_cross @ inputs, variance

        surprises, variances = jax.vmap(unforeseen)(self.regressions, self.whitened_inputs, points)
        chi_squared = self.harmful_slopes * surprises**2 / (variances + noise)[:, None]
        removed = -jnp.sum(self.doubts * jnp.expm1(-chi_squared / _NOTICED))
        return jnp.minimum(divide(removed, self.doubts.sum() - _ACCEPTABLE_DOUBT / 2), 1)


def cross_check(
    past: PastExperiments,
    kernels: SEARD,
    geometry: Geometry,
    scaled_u: Inputs,
    acceptable_loss: Scalar,
) -> CrossCheck:
    def regression(kernel: SEARD, mismatches: Mismatch) -> tuple[GaussianProcess, Matrix]:
        n_rows, n_entries = mismatches.points.shape
        value_only = jnp.tile(jnp.eye(1, n_entries + 1, dtype=scaled_u.dtype), (n_rows, 1))
        data = Observations(mismatches.points, value_only, mismatches.value, mismatches.variance)
        process = posterior(kernel, data)
        moves = jnp.where(mismatches.is_measured[:, None], past.inputs - scaled_u[None], 0)
        return process, process._whiten(moves)

    regressions, whitened_inputs = jax.vmap(regression)(kernels, past.mismatches)
    # A slope β in the Lagrangian moves its minimum by β / h, and so costs β² / 2h.
    harmful_in_lagrangian = 2 * _HARMFUL_LOSS * acceptable_loss * jnp.diagonal(geometry.hessian)
    squared_prices = geometry.prices[:, None] ** 2
    harmful_slopes = divide(harmful_in_lagrangian[None], squared_prices)
    chi_squared = harmful_slopes * jnp.sum(whitened_inputs**2, axis=1)

    matters = past.is_hidden & (squared_prices > 0)
    n_pairs = jnp.maximum(matters.sum(), 1).astype(scaled_u.dtype)
    n_own_pairs = jnp.maximum(matters.sum(axis=1, keepdims=True), 1).astype(scaled_u.dtype)
    unnoticed = jnp.exp(-chi_squared / _NOTICED) / n_pairs
    doubts = jnp.where(past.is_suspicious[:, None], 1 / n_own_pairs, unnoticed)
    return CrossCheck(
        regressions, whitened_inputs, scaled_u, harmful_slopes, jnp.where(matters, doubts, 0)
    )
