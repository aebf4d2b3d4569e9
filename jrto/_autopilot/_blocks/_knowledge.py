"""What some GPs know, and how one more experiment changes that.

The GPs of a `Learner` share the slots of one database, and their data expire together. A plain
model has one learner for all its outputs. A network has one for each.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp

from jrto._problem._types import Outputs
from jrto.kernels._gp._regression import GaussianProcess
from jrto.kernels._trees import choose
from jrto.kernels._types import Count, Flag, Mask, Scalar, Vector

from . import _compressor as compressor
from . import _hyperparameters as hyperparameters
from . import _monitor as monitor
from ._combiner import Mismatch, combine
from ._hyperparameters import Hyperparameters, Prior
from ._margins import Doubts, doubts
from ._types import Lengthscales

# With longer ones a GP is sure of the slopes before it has seen any, and no experiment is made that
# could correct it. Refitting may still lengthen them.
_LONGEST_FIRST_LENGTHSCALE = 1.5  # In ranges of an input.
_NOTABLE_SCORE = 2.5  # Once the data are many, a lower one does not change the widening.


class Knowledge(NamedTuple):
    """The data, and the GPs that are conditioned on them."""

    database: compressor.Database
    hyperparameters: Hyperparameters
    processes: GaussianProcess
    doubts: Doubts
    accepted: Count  # How many experiments have entered the database since the data last expired.


class Learner(eqx.Module):
    """The settings of some GPs, as first given."""

    variances: Outputs
    lengthscales: Lengthscales  # With a last column for time, if the plant drifts.
    ranges: Vector  # Of the GPs' inputs: infinite for one whose bounds say nothing.
    capacity: int = eqx.field(static=True)
    refits: bool = eqx.field(static=True)
    drifts: bool = eqx.field(static=True)

    def prior(self) -> Prior:
        longest = _LONGEST_FIRST_LENGTHSCALE * self.ranges if self.refits else jnp.inf + self.ranges
        n_entries = self.ranges.size
        is_time = (jnp.arange(n_entries) == n_entries - 1) & self.drifts
        return Prior(
            lengthscales=jnp.minimum(self.lengthscales, longest[None]),
            adjustable=~is_time & self.refits,
            refits=self.refits,
        )

    def blank(self) -> Knowledge:
        database = self._empty_database()
        stated = self.prior()._replace(lengthscales=self.lengthscales)
        first = hyperparameters.first_hyperparameters(self.variances, stated)
        processes = combine(database, first.fitted)
        return Knowledge(
            database, first, processes, doubts(processes, database.clusters), jnp.int32(0)
        )

    def scores(
        self,
        known: Knowledge,
        mismatch: Mismatch,
        residuals: monitor.Residuals,
        threshold: Scalar,
        is_believed: Mask,
    ) -> Outputs:
        return monitor.gp_scores(
            residuals,
            mismatch,
            threshold,
            database=known.database,
            kernels=known.hyperparameters.fitted,
            prior=self.prior(),
            is_believed=is_believed,
        )

    def learn(
        self,
        known: Knowledge,
        mismatch: Mismatch,
        *,
        scores: Outputs,
        is_guarded: Mask,
        has_changed: Flag,
    ) -> Knowledge:
        """With one more experiment. Hard limits read the outputs that are guarded."""
        known = choose(has_changed | (known.accepted == 0), self._without_data(known), known)
        prior = self.prior()
        accepted = known.accepted + 1
        tuned = hyperparameters.covering(known.hyperparameters, mismatch)
        cluster = compressor.single(mismatch.points, mismatch.value, mismatch.variance)
        relevance = self._relevance(known.database, now=mismatch.points[0, -1])
        database = compressor.add(known.database, cluster, tuned.kernels(prior), relevance)
        is_notable = jnp.any(jnp.abs(scores) > _NOTABLE_SCORE)
        tuned = hyperparameters.updated(
            tuned,
            prior,
            database,
            n_experiments=accepted,
            is_guarded=is_guarded,
            has_news=is_notable | (accepted <= self.capacity),
        )
        processes = combine(database, tuned.kernels(prior))
        return Knowledge(database, tuned, processes, doubts(processes, database.clusters), accepted)

    def _empty_database(self) -> compressor.Database:
        return compressor.empty(self.capacity, self.variances.size, self.lengthscales[0])

    def _without_data(self, known: Knowledge) -> Knowledge:
        """Only the size of the model's error is kept. The GPs are still to be renewed."""
        variances = known.hyperparameters.fitted.variance
        return known._replace(
            database=self._empty_database(),
            hyperparameters=hyperparameters.first_hyperparameters(variances, self.prior()),
            accepted=jnp.int32(0),
        )

    def _relevance(self, database: compressor.Database, now: Scalar) -> Vector:
        """For each cluster, the correlation in time of its latest data with the present."""
        latest = database.clusters.high[0, :, -1]
        drift_time = self.lengthscales[0, -1]
        # Without drift the last entry is not the time, and nothing ages.
        ages = (now - latest) / drift_time * self.drifts
        return jnp.exp(-(ages**2) / 2)
