"""How far a move may go, judged by how well the last one was forecast.

The target is sought within a *trust region*: a box of some radius around the applied input, as a
share of each input's range. Cost and limits are weighed together in the merit

    cost + Σ priceᵢ · violationᵢ

If the plant's merit fell by much less than was forecast, the radius shrinks. If the forecast came
true, it grows. This is the usual rule of trust-region methods.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jrto._problem._types import Criteria, Inputs, LimitMultipliers, Multipliers
from jrto.kernels._linalg._small import dot, matvec
from jrto.kernels._solvers._box import Box
from jrto.kernels._tolerance import Tolerance
from jrto.kernels._trees import frozen
from jrto.kernels._types import Flag, Scalar

# The merit is least at the optimum only if a violation costs more than its multiplier.
_PRICE_MARGIN = 1.5
_POOR_SHARE = 0.1  # Of the forecast decrease. With less, the radius is half the last move.
_GOOD_SHARE = 0.5  # With more, it is at least twice the last move.
_NOISE_DEVIATIONS = 2  # A shortfall within so many standard deviations is not the model's fault.
_ROUNDING = Tolerance(0.8)  # Nor is one this small beside the values.
# A radius near `tol` would stop the moves short of the optimum.
_SMALLEST_RADIUS = Tolerance(0.3)


class Forecast(NamedTuple):
    """What a move was expected to do."""

    before: Criteria
    expected: Criteria
    prices: LimitMultipliers  # Of a unit of violation of each limit, in units of the cost.
    is_void: Flag  # Whether the move says nothing about the model, as the model did not choose it.


def no_forecast(values: Criteria) -> Forecast:
    """Stands in before the first move. Only the shape of `values` counts."""
    zeros = jnp.zeros_like(values)
    return Forecast(before=zeros, expected=zeros, prices=zeros[1:], is_void=jnp.array(True))


def violation_prices(
    multipliers: Multipliers, opposed_pairs: Bool[Array, "limits limits"]
) -> LimitMultipliers:
    """What a unit of each limit's violation costs: its multiplier.

    Of two constraints that face each other only one has a multiplier, so they share it.
    """
    prices = jnp.abs(frozen(multipliers[: len(opposed_pairs)]))
    return prices + matvec(opposed_pairs.astype(prices.dtype), prices)


def next_radius(
    radius: Scalar,
    forecast: Forecast,
    *,
    values: Criteria,
    noise: Criteria,
    move_length: Scalar,
    n_equalities: int,
) -> Scalar:
    """The radius after a move of that length led the plant to `values`."""
    n_limits = forecast.prices.size
    is_equality = jnp.arange(n_limits) >= n_limits - n_equalities

    def merit(criteria: Criteria) -> Scalar:
        cost, limits = criteria[0], criteria[1:]
        violations = jnp.where(is_equality, jnp.abs(limits), jnp.maximum(limits, 0))
        return cost + _PRICE_MARGIN * dot(forecast.prices, violations)

    merit_before = merit(forecast.before)
    forecast_decrease = merit_before - merit(forecast.expected)
    actual_decrease = merit_before - merit(values)
    errors = _NOISE_DEVIATIONS * noise + _ROUNDING.of(values) * jnp.abs(values)
    merit_error = dot(jnp.append(1, forecast.prices), errors)

    # If a loss was forecast, only a greater loss is poor.
    least_decrease = jnp.minimum(_POOR_SHARE * forecast_decrease, forecast_decrease)
    was_poor = (
        ~forecast.is_void & (move_length > 0) & (actual_decrease + merit_error < least_decrease)
    )
    was_good = ~forecast.is_void & (actual_decrease >= _GOOD_SHARE * forecast_decrease)

    shrunk = jnp.maximum(move_length / 2, _SMALLEST_RADIUS.of(radius))
    grown = jnp.maximum(radius, 2 * move_length)
    return jnp.where(was_poor, shrunk, jnp.where(was_good, grown, radius))


def trust_region(box: Box, u: Inputs, radius: Scalar) -> Box:
    """The part of the bounds that lies within `radius` of `u`."""
    lowest = u - radius * box.scale
    highest = u + radius * box.scale
    # Where the two coincide, `where` gives the whole derivative to the bound; `maximum` would not.
    return Box(
        lower=jnp.where(lowest > box.lower, lowest, box.lower),
        upper=jnp.where(highest < box.upper, highest, box.upper),
        scale=box.scale,
    )
