"""The consistency monitor: does an experiment belong to the plant that the data describe?"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jrto.kernels._gp._regression import GaussianProcess
from jrto.kernels._status import first_status

from ._core import Verdict

_FALSE_ALARMS = 0.05


def threshold(tests: Array) -> Array:
    """In standard deviations. It grows with the number of tests, so that a long campaign is no more jumpy."""
    return jnp.sqrt(2 * jnp.log(tests / _FALSE_ALARMS))


def surprise(processes: GaussianProcess, x: Array, residual: Array, variance: Array) -> Array:
    """By how many standard deviations each output is off."""
    mean, spread = jax.vmap(lambda process: process.predict(x))(processes)
    return (residual - mean) / jnp.sqrt(spread + variance)


def judge(alarms: Array, last_alarms: Array) -> Array:
    """The verdict, from the sign of each output's alarm now and last time. A change is the same alarm twice."""
    return first_status(
        (jnp.any(alarms * last_alarms > 0), Verdict.CHANGED),
        (jnp.any(alarms != 0), Verdict.SUSPECT),
        (jnp.any(last_alarms != 0), Verdict.OUTLIER_BEFORE),
        otherwise=Verdict.ACCEPTED,
    )
