"""How many standard deviations a prediction must stay clear of a hard limit.

Two would let 2.3 % of the experiments pass, if the GP were exactly right. The margin is larger for
two reasons.

*A long move must not miss by much.* Where the prediction is far less certain than a measurement,
passing the limit at all means passing it far. So the margin grows with the ratio of the two.

*No single reading may carry it.* A reading that stands alone may be an outlier which the monitor
could not see. The other data predict it with the residual r and the standard deviation s, so it may
be off by r ± 2s. A prediction is a weighted sum of the readings, so that error times the reading's
weight is what the margin must also cover. Readings that others confirm add nothing.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jrto._problem._types import Criteria
from jrto.kernels._gp._regression import GaussianProcess
from jrto.kernels._linalg._small import divide

from ._compressor import Cluster

LEAST_DEVIATIONS = 2.25  # A little over two, since the selector favours lucky errors.
_DEVIATIONS_OF_LONG_MOVE = 3.0
_LONG_MOVE = 3.0  # Its prediction has so many times the standard deviation of a measurement.

# In standard deviations of the other data's prediction of a reading.
_DOUBTED_DEVIATIONS = 2.0
# In standard deviations of the reading's noise.
_HARMLESS_ERROR = 4.0  # The ordinary margin covers so much.
_LARGEST_HIDDEN_ERROR = 25.0  # Guarding against any size would mean making every experiment twice.

ByReading: TypeAlias = Float[Array, "outputs slots"]


class Doubts(NamedTuple):
    """By how much each cluster's mean may be too low, or too high, through one wrong reading."""

    too_low: ByReading
    too_high: ByReading


@jax.vmap
def doubts(process: GaussianProcess, clusters: Cluster) -> Doubts:
    """For each output. In a cluster of several readings, the monitor has compared them."""
    is_single = clusters.readings[:-1] == 1
    residuals, variances = process._left_out(is_single.size)
    noise = jnp.sqrt(divide(1.0, clusters.weight[:-1], is_single))
    reach = _DOUBTED_DEVIATIONS * jnp.sqrt(variances)

    def harmful_part(error: Array) -> Array:
        hidden = jnp.minimum(error, _LARGEST_HIDDEN_ERROR * noise)
        return jnp.maximum(hidden - _HARMLESS_ERROR * noise, 0)

    return Doubts(too_low=harmful_part(reach - residuals), too_high=harmful_part(reach + residuals))


def safe_deviations(
    stds: Criteria,
    noise_variances: Criteria,
    weights: Float[Array, "criteria outputs slots"],
    possible: Doubts,
) -> Criteria:
    """The margin of each criterion, in its standard deviations `stds`.

    Args:
        stds: Of the predictions.
        noise_variances: Those with which the criteria are measured.
        weights: The predictions' derivatives by the clusters' means.
        possible: The errors that those means may have.
    """
    length_of_move = divide(stds**2, stds**2 + _LONG_MOVE**2 * noise_variances)
    ordinary = LEAST_DEVIATIONS + (_DEVIATIONS_OF_LONG_MOVE - LEAST_DEVIATIONS) * length_of_move

    # A criterion is underestimated if a reading with a positive weight is too low.
    errors = jnp.where(weights > 0, possible.too_low[None], possible.too_high[None])
    effects = weights * errors * divide(1.0, stds)[:, None, None]
    # The fourth powers single out the largest effect, and stay smooth for the solver.
    largest_squared = jnp.sqrt(1 + jnp.sum(effects**4, axis=(1, 2))) - 1
    return jnp.sqrt(ordinary**2 + largest_squared)
