"""Keeps each GP's kernel in step with its data.

The kernel starts as the user states it. Its length scales are refitted one by one, ever more rarely
as the data grow. On top of that it is widened as a whole (`_widening.py`), which is cheap enough to
do whenever an experiment may have changed the evidence.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jrto._problem._types import Outputs
from jrto.kernels._gp._kernel import SEARD
from jrto.kernels._trees import choose, update_if
from jrto.kernels._types import Count, Flag, Mask

from ._combiner import Mismatch, refit
from ._compressor import Database, means
from ._types import Lengthscales
from ._widening import Evidence, Widening, weigh

_FIRST_FIT = 3  # Fewer experiments say nothing of the length scales.
# A fit is costly, so the next waits until the data have grown by one part in so many.
_FIT_INTERVAL_DIVISOR = 5
_MODEL_ERROR_DEVIATIONS = 2  # The model's error is so many standard deviations of the prior.


class Prior(NamedTuple):
    """What is assumed of the length scales."""

    lengthscales: Lengthscales
    adjustable: Mask  # Those that widening may shorten. The others are refitted, or kept.
    refits: bool


class Hyperparameters(NamedTuple):
    """The kernels, with one entry for each output."""

    fitted: SEARD  # Before any widening.
    likeliest: Widening
    applied: Widening
    next_fit: Count  # At how many experiments to refit the length scales.

    def kernels(self, prior: Prior) -> SEARD:
        return widened(self.fitted, self.applied, prior)


def first_hyperparameters(variances: Outputs, prior: Prior) -> Hyperparameters:
    ones = jnp.ones_like(variances)
    return Hyperparameters(
        fitted=jax.vmap(SEARD)(variances, prior.lengthscales),
        likeliest=Widening(ones, ones),
        applied=Widening(ones, ones),
        next_fit=jnp.int32(_FIRST_FIT),
    )


def widened(kernels: SEARD, widening: Widening, prior: Prior) -> SEARD:
    return jax.vmap(Widening.of, (0, 0, None))(widening, kernels, prior.adjustable)


def covering(old: Hyperparameters, mismatch: Mismatch) -> Hyperparameters:
    """A mismatch beyond the stated error shows that the error is larger."""
    variances_shown = mismatch.value**2 / _MODEL_ERROR_DEVIATIONS**2
    variances = jnp.maximum(old.fitted.variance, variances_shown)
    return old._replace(fitted=jax.vmap(SEARD)(variances, old.fitted.lengthscales))


def updated(
    old: Hyperparameters,
    prior: Prior,
    database: Database,
    *,
    n_experiments: Count,
    is_guarded: Mask,
    has_news: Flag,
) -> Hyperparameters:
    """After one more experiment. `is_guarded` marks the outputs that a hard limit reads."""

    def with_refit(old: Hyperparameters) -> Hyperparameters:
        likeliest = widened(old.fitted, old.likeliest, prior)
        factors = likeliest.lengthscales / old.fitted.lengthscales
        lengthscales = refit(database, likeliest, factors * prior.lengthscales).lengthscales
        return old._replace(fitted=jax.vmap(SEARD)(old.fitted.variance, lengthscales / factors))

    def with_new_widening(old: Hyperparameters) -> Hyperparameters:
        evidence = evidence_of(old.fitted, prior, database)
        likeliest = jax.vmap(Evidence.likeliest)(evidence)
        cautious = jax.vmap(Evidence.roughest_plausible)(evidence)
        return old._replace(likeliest=likeliest, applied=choose(is_guarded, cautious, likeliest))

    fit_is_due = n_experiments >= old.next_fit
    new = update_if(fit_is_due, with_refit, old) if prior.refits else old
    new = update_if(fit_is_due | has_news, with_new_widening, new)
    following_fit = n_experiments + 1 + n_experiments // _FIT_INTERVAL_DIVISOR
    return new._replace(next_fit=jnp.where(fit_is_due, following_fit, old.next_fit))


def evidence_of(
    kernels: SEARD, prior: Prior, database: Database, candidate: Mismatch | None = None
) -> Evidence:
    """For each output. A `candidate` for the database is weighed as the last row."""
    values = jax.vmap(means)(database.clusters, kernels)
    if candidate is not None:
        values = values._replace(
            x=values.x.at[:, -1].set(candidate.points),
            y=values.y.at[:, -1].set(candidate.value),
            variance=values.variance.at[:, -1].set(candidate.variance),
        )
    return jax.vmap(weigh, (0, None, 0, None))(kernels, prior.adjustable, values, database.used)
