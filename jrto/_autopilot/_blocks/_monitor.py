"""The consistency monitor: does an experiment belong to the plant that the data describe?

Each output gets a score z, its distance from the prediction in standard deviations. An alarm is
raised where

    |z| > √(2 ln(N / α))

N counts all the tests so far. A normal variable passes that threshold with a probability below
α / N, so false alarms become rarer as a campaign goes on. The fixed threshold of chapter 6 of
Papasavvas's thesis raises several a year on a plant that never changes.

A high score may only mean that the GP is too sure of itself. So it is scored again by the wider GP
that best explains it together with the earlier data, and pays for how unlikely that GP was. An
outlier could pass in the same way, so the price is higher until a repeat has confirmed the reading.

One alarm only makes the experiment suspect, and asks for a repeat. If that raises the same alarm,
the plant has changed. If it raises none, the suspect was an outlier.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from jrto._problem._types import Outputs
from jrto.kernels._gp._kernel import SEARD
from jrto.kernels._gp._regression import GaussianProcess
from jrto.kernels._status import first_status
from jrto.kernels._trees import update_if
from jrto.kernels._types import Count, Flag, Mask, Scalar

from ._combiner import Mismatch, combine
from ._compressor import Database
from ._core import Judgement, MonitorVerdict
from ._hyperparameters import Prior, evidence_of, widened
from ._types import HAS_CHANGED, Alarms
from ._widening import Evidence

_FALSE_ALARM_RATE = 0.05  # The α above.
_PRICE_OF_UNCONFIRMED = 4.0  # A factor on the wider GP's misfit.


def alarm_threshold(earlier_experiments: Count, n_outputs: int, dtype: DTypeLike) -> Scalar:
    """The score beyond which an output of the next experiment raises an alarm."""
    tests = (earlier_experiments + 1) * n_outputs
    return jnp.sqrt(2 * jnp.log(tests.astype(dtype) / _FALSE_ALARM_RATE))


class Residuals(NamedTuple):
    """An experiment's mismatch minus its prediction."""

    values: Outputs
    variances: Outputs  # Infinite for an output that was not measured.

    @property
    def scores(self) -> Outputs:
        return self.values / jnp.sqrt(self.variances)


def residuals_of(processes: GaussianProcess, mismatch: Mismatch) -> Residuals:
    mean, variance = jax.vmap(GaussianProcess.predict)(processes, mismatch.points)
    return Residuals(values=mismatch.value - mean, variances=variance + mismatch.variance)


def gp_scores(
    residuals: Residuals,
    mismatch: Mismatch,
    threshold: Scalar,
    *,
    database: Database,
    kernels: SEARD,
    prior: Prior,
    is_believed: Mask,
) -> Outputs:
    """The scores against the GPs of that database, whose `kernels` are not yet widened.

    A reading `is_believed` if it repeats the last, or if it is safer to take it for true.
    """

    def with_second_opinion(scores: Outputs) -> Outputs:
        evidence = evidence_of(kernels, prior, database, candidate=mismatch)
        widening, misfit = jax.vmap(Evidence.best_with_last)(evidence)
        wider = combine(database, widened(kernels, widening, prior))
        # A misfit is half a squared score.
        price = 2 * misfit * jnp.where(is_believed, 1, _PRICE_OF_UNCONFIRMED)
        second_scores = jnp.sqrt(residuals_of(wider, mismatch).scores ** 2 + price)
        return jnp.sign(scores) * jnp.fmin(jnp.abs(scores), second_scores)

    has_data = jnp.any(database.clusters.weight > 0, axis=1)
    scores = jnp.where(has_data, residuals.scores, 0)
    any_alarm = jnp.any(jnp.abs(scores) > threshold)
    return update_if(any_alarm, with_second_opinion, scores)


def alarms_for(scores: Outputs, threshold: Scalar, is_suspect: Flag) -> Alarms:
    """If the experiment is known to be suspect, its highest score raises one in any case."""
    sizes = jnp.abs(jnp.nan_to_num(scores))
    is_raised = (sizes > threshold) | (is_suspect & (sizes == sizes.max()))
    directions = jnp.where(scores < 0, -1, jnp.ones_like(scores))
    return jnp.where(is_raised, directions, 0)


def judgement(
    alarms: Alarms, last_alarms: Alarms, has_changed: Mask, is_explained: Flag | bool
) -> Judgement:
    """`is_explained` if the experiment repeats a suspect, and a wider GP allows for both."""
    had_alarm = jnp.any(last_alarms != 0)
    verdict = first_status(
        (has_changed.all(), MonitorVerdict.CHANGED),
        (has_changed.any(), MonitorVerdict.UNIT_CHANGED),
        (jnp.any(alarms != 0), MonitorVerdict.SUSPECT),
        (had_alarm & is_explained, MonitorVerdict.EXPLAINED),
        (had_alarm, MonitorVerdict.OUTLIER_BEFORE),
        otherwise=MonitorVerdict.ACCEPTED,
    )
    marked = jnp.where(has_changed, HAS_CHANGED, alarms)
    return Judgement(verdict, jnp.where(has_changed.all(), 0, marked))


def judge(scores: Outputs, threshold: Scalar, last_alarms: Alarms, is_suspect: Flag) -> Judgement:
    """The judgement on an experiment with these scores, for a plant that changes as a whole."""
    alarms = alarms_for(scores, threshold, is_suspect)
    same_alarm_twice = jnp.any(alarms * last_alarms > 0) & ~is_suspect
    has_changed = jnp.full(alarms.shape, same_alarm_twice)
    return judgement(alarms, last_alarms, has_changed, is_explained=False)
