"""An experiment as each unit sees it: its outputs, less what its model gives for its inputs.

Those inputs are measured too. Their noise adds to the mismatch's variance, by the unit's slopes s:

    var(mismatch) = var(y) + Σ (s² + var(s)) · var(z)

Noise in z also spreads repeats of one experiment along z, with nothing to show for it in y, and a
regression on many of them would learn that the unit does not respond. So a unit learns at its
*reconciled* inputs: the mean of their measurement and their prediction, weighted by precision. At a
new point that is the measurement. The monitor always takes the measurement, so that a change in
one unit is not blamed on the next.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jrto._autopilot._blocks._combiner import Mismatch, as_mismatch
from jrto._autopilot._blocks._core import Experiment
from jrto._problem._types import Outputs
from jrto.kernels._gp._regression import GaussianProcess
from jrto.kernels._linalg._small import divide

from ._corrected import CorrectedUnits
from ._graph import Signals

_AGREEMENT = 3.0  # In standard deviations. A prediction that is further off is set aside.


class SignalEstimates(NamedTuple):
    """Values of all the signals in one experiment. A prediction stands in for a missing one."""

    measured: Signals
    reconciled: Signals
    variances: Signals


def estimated_signals(
    experiment: Experiment, predicted: Outputs, predicted_variances: Outputs, missed: Outputs
) -> SignalEstimates:
    """`missed` counts the experiments in a row before this one that lacked each output."""
    is_read = jnp.isfinite(experiment.y)
    measured = jnp.where(is_read, experiment.y, predicted)
    # The prediction has the same error each time, so its repeats must not add up to certainty.
    variances = jnp.where(is_read, experiment.y_variance, predicted_variances * (1 + missed) ** 2)

    surprise = measured - predicted
    joint_variances = predicted_variances + variances
    agrees = surprise**2 <= _AGREEMENT**2 * joint_variances
    toward_prediction = jnp.where(agrees, surprise * divide(variances, joint_variances), 0)
    return SignalEstimates(
        measured=jnp.append(experiment.x, measured),
        reconciled=jnp.append(experiment.x, measured - toward_prediction),
        variances=jnp.append(experiment.x_variance, jnp.nan_to_num(variances)),
    )


def mismatch_variances(
    units: CorrectedUnits, experiment: Experiment, signals: SignalEstimates
) -> Outputs:
    slopes = jnp.nan_to_num(jax.jacfwd(units.before_postprocess)(signals.measured))
    points = units.points(signals.measured)
    _, slope_covariances = jax.vmap(GaussianProcess.predict_gradient)(units.processes, points)
    slope_variances = jnp.maximum(jnp.diagonal(slope_covariances, axis1=1, axis2=2), 0)
    point_variances = units.gp_inputs.points(signals.variances, time=0 * units.time)
    through_unknown_slopes = jnp.sum(slope_variances * point_variances, axis=1)
    return experiment.y_variance + slopes**2 @ signals.variances + through_unknown_slopes


def unit_mismatch(
    units: CorrectedUnits, experiment: Experiment, signals: Signals, variances: Outputs
) -> Mismatch:
    values = experiment.y - units.graph.modelled(signals)
    return as_mismatch(units.points(signals), values, variances, units.processes.kernel)
