"""Before standing by on a grid: could experiments at safe grid points lead to a better one?

Continuous inputs creep toward a limit as its margin shrinks. On a coarse grid the next point may
lie behind its margin until it is measured, and cannot be measured until it is safe. Yet experiments
at its safe neighbours narrow the margin too, by an amount that is known beforehand.

So each promising *target* is valued as if every safe *site* nearby had been measured a few times:

    worth = chance that it then proves safe × saving that is then expected, if there is one

If a target is worth it, the next experiment is at the site that tells most about it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.stats import norm as normal

from jrto._problem._types import Inputs, Outputs
from jrto.kernels._linalg._small import divide, outer
from jrto.kernels._types import Count, Flag, Mask, Matrix, Scalar, Vector

from ._combiner import CorrectedModel
from ._risk import NO_RISK
from ._rounding import Outlook, Ranking, is_safe
from ._rules import Rules, contains
from ._selector import violations

_TARGETS = 8
_SITES = 24
_CONTINUOUS_STEP = 0.04  # Of the range. A continuous input may have to make room for a grid step.
_REPEATS = 4  # At each site. It is about as much as operators will bear for one grid step.
_LEAST_WORTH = 0.5  # Of the acceptable loss, as for any move.
_LEAST_INSIGHT = 0.03  # An experiment must remove this share of the variance that is in the way.
_MOST_DEVIATIONS = 3.0  # The margin once repeats have confirmed the readings.


class _Points(NamedTuple):
    """The point to stand by at, then other sites, then the targets."""

    u: Matrix
    outlooks: Outlook
    is_site: Mask
    is_target: Mask


def opening_experiment(
    u: Inputs, ranking: Ranking, rules: Rules, noise: Outputs
) -> tuple[Inputs, Flag]:
    """The best experiment for leaving the grid point `u`, and whether it is worth making."""
    model = ranking.model
    points = _points_around(u, ranking, rules)
    predicted = jax.vmap(model.prediction)(points.u)
    now = model.covariances(jnp.nan_to_num(predicted.points))
    later = jax.vmap(_after_repeats, (0, 0, None))(now, noise, points.is_site)
    slopes = jnp.nan_to_num(predicted.by_error)
    costs = points.outlooks.values[:, 0]
    site_variances = jnp.diagonal(now, axis1=1, axis2=2) + noise[:, None]

    def assess(target: Count) -> tuple[Scalar, Count]:
        outlook = jax.tree.map(lambda rows: rows[target], points.outlooks)
        # Each quantity is a weighted sum of the GPs at the points. The cost counts from `u`.
        weights = jnp.zeros((*slopes.shape[1:], len(costs)), u.dtype)
        weights = weights.at[:, :, target].set(slopes[target]).at[0, :, 0].add(-slopes[0, 0])
        variances = jnp.einsum("cop,opq,coq->c", weights, now, weights)
        remaining = jnp.maximum(jnp.einsum("cop,opq,coq->c", weights, later, weights), 0)
        learnable = jnp.sqrt(jnp.maximum(variances - remaining, 0))

        deviations = jnp.minimum(divide(outlook.margins, outlook.stds), _MOST_DEVIATIONS)
        chances = _chances(model, outlook.values + deviations * jnp.sqrt(remaining), learnable)
        worth = chances.prod() * _expected_gain(costs[0] - costs[target], learnable[0])

        excesses = violations(model, outlook.values + outlook.margins)
        obstacle = jnp.argmax(jnp.append(0, divide(excesses, outlook.stds[1:])))
        with_sites = jnp.einsum("op,opq->oq", weights[obstacle], now)
        insights = divide(jnp.sum(with_sites**2 / site_variances, axis=0), variances[obstacle])
        is_useful = points.is_site & (insights > _LEAST_INSIGHT)
        extra_costs = jnp.maximum(costs - costs[0], 0)
        merits = jnp.where(is_useful, insights / (worth + extra_costs), -1)
        return jnp.where(is_useful.any() & (worth > 0), worth, 0), jnp.argmax(merits)

    targets = jnp.arange(len(costs))[-_TARGETS:]
    worths, sites = jax.vmap(assess)(targets)
    worths = jnp.where(points.is_target[targets], worths, 0)
    best = jnp.argmax(worths)
    return points.u[sites[best]], worths[best] > _LEAST_WORTH * ranking.acceptable_loss


def _points_around(u: Inputs, ranking: Ranking, rules: Rules) -> _Points:
    neighbours, is_new = ranking.grid.neighbours(u, rules.bounds, _CONTINUOUS_STEP)
    outlooks = jax.vmap(ranking.outlook)(neighbours)
    ranks = jax.vmap(ranking.rank_of)(outlooks)
    is_near = jax.vmap(lambda v: contains(rules.reach, v))(neighbours)
    is_site = is_new & is_near & jax.vmap(is_safe)(ranks) & (outlooks.risk <= NO_RISK)

    def promise(outlook: Outlook) -> Scalar:
        saving = outlooks.values[0, 0] - outlook.values[0]
        saving_std = jnp.hypot(outlooks.stds[0, 0], outlook.stds[0])
        chances = _chances(ranking.model, outlook.values, outlook.stds)
        return chances.prod() * _expected_gain(saving, saving_std)

    order = jnp.arange(len(neighbours))
    is_target = is_new & (order > 0) & (ranks[:, 0] == 0)
    promises = jnp.where(is_target, jnp.nan_to_num(jax.vmap(promise)(outlooks)), -1)
    targets = jnp.argsort(-promises)[:_TARGETS]
    sites = jnp.argsort(jnp.where(is_site | (order == 0), order, len(order)))[:_SITES]
    chosen = jnp.concatenate([sites, targets])
    is_listed_twice = jnp.any(targets[:, None] == sites[None], axis=1)
    is_site = jnp.concatenate([is_site[sites], is_site[targets] & ~is_listed_twice])
    outlooks = jax.tree.map(lambda rows: jnp.nan_to_num(rows[chosen]), outlooks)
    return _Points(neighbours[chosen], outlooks, is_site, is_target[chosen])


def _after_repeats(covariance: Matrix, noise: Scalar, is_site: Mask) -> Matrix:
    def measure(site: Count, old: Matrix) -> Matrix:
        row = old[site]
        variance = jnp.maximum(row[site], 0) + noise / _REPEATS
        return jnp.where(is_site[site], old - outer(row, row) / variance, old)

    return lax.fori_loop(0, len(is_site), measure, covariance)


def _chances(model: CorrectedModel, values: Vector, stds: Vector) -> Vector:
    """For each limit, the probability that it holds."""
    excesses, spreads = violations(model, values), stds[1:]
    return jnp.where(spreads > 0, normal.cdf(-divide(excesses, spreads)), excesses <= 0)


def _expected_gain(saving: Scalar, std: Scalar) -> Scalar:
    """The mean of the positive part of a normal variable."""
    score = divide(saving, std)
    return jnp.where(
        std > 0, saving * normal.cdf(score) + std * normal.pdf(score), jnp.maximum(saving, 0)
    )
