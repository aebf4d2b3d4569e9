"""The consistency monitor: does an experiment belong to the plant that the data describe?

Each output gets a score z, its distance from the prediction in standard deviations. An alarm is
raised where

    |z| > √(2 ln(N / α))

N counts all the tests so far. A normal variable passes that threshold with a probability below
α / N, so false alarms become rarer as a campaign goes on. The fixed threshold of chapter 6 of
Papasavvas's thesis raises several a year on a plant that never changes.

One alarm only makes the experiment suspect, and asks for a repeat. If that raises the same alarm,
the plant has changed. If it raises none, the suspect was an outlier.
"""

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from jrto._problem._types import Outputs
from jrto.kernels._gp._kernel import SEARD
from jrto.kernels._gp._regression import GaussianProcess
from jrto.kernels._status import first_status
from jrto.kernels._trees import update_if
from jrto.kernels._types import Count, Flag, Scalar

from ._combiner import Mismatch, combine
from ._compressor import Database
from ._core import MonitorVerdict
from ._types import Alarms, VerdictCode

_FALSE_ALARM_RATE = 0.05  # The α above.
_SHORTER_LENGTHSCALES = 0.6  # An alarm must also hold at this share of the length scales.


def alarm_threshold(earlier_experiments: Count, n_outputs: int, dtype: DTypeLike) -> Scalar:
    """The score beyond which an output of the next experiment raises an alarm."""
    tests = (earlier_experiments + 1) * n_outputs
    return jnp.sqrt(2 * jnp.log(tests.astype(dtype) / _FALSE_ALARM_RATE))


def gp_alarms(
    processes: GaussianProcess,
    database: Database,
    mismatch: Mismatch,
    threshold: Scalar,
    has_data: Flag,
) -> Alarms:
    """The alarms that a measured mismatch raises against the GPs of that database."""

    def with_second_opinion(scores: Outputs) -> Outputs:
        """Away from the data, a high score may only mean that the length scales are too long."""
        kernels = processes.kernel
        shorter = _SHORTER_LENGTHSCALES * kernels.lengthscales
        rougher = combine(database, jax.vmap(SEARD)(kernels.variance, shorter))
        second_scores = _scores(rougher, mismatch)
        milder = jnp.minimum(jnp.abs(scores), jnp.abs(second_scores))
        return jnp.sign(scores) * milder

    scores = jnp.where(has_data, _scores(processes, mismatch), 0)
    any_alarm = jnp.any(jnp.abs(scores) > threshold)
    scores = update_if(any_alarm, with_second_opinion, scores)
    return jnp.where(jnp.abs(scores) > threshold, jnp.sign(scores), 0)


def _scores(processes: GaussianProcess, mismatch: Mismatch) -> Outputs:
    """By how many standard deviations each output is off."""
    mean, variance = jax.vmap(lambda process: process.predict(mismatch.point))(processes)
    return (mismatch.value - mean) / jnp.sqrt(variance + mismatch.variance)


def judge(alarms: Alarms, last_alarms: Alarms) -> tuple[VerdictCode, Alarms]:
    """The verdict on an experiment, and the alarms that the next one has to confirm."""
    same_alarm_twice = jnp.any(alarms * last_alarms > 0)
    verdict = first_status(
        (same_alarm_twice, MonitorVerdict.CHANGED),
        (jnp.any(alarms != 0), MonitorVerdict.SUSPECT),
        (jnp.any(last_alarms != 0), MonitorVerdict.OUTLIER_BEFORE),
        otherwise=MonitorVerdict.ACCEPTED,
    )
    return verdict, jnp.where(verdict == MonitorVerdict.SUSPECT, alarms, 0)
