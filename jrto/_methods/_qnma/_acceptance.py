"""Decides whether the last move stands, or is undone.

Cost and limits are weighed together in the *merit*

    cost + Σ priceᵢ · violationᵢ

A move that raised the plant's merit is undone: the next target is sought from the *base*, which is
the last input that was accepted. That needs no experiment, since the base's measurement is kept,
and the refused input still teaches its curvature.

Values and gradients may contradict each other, as when the plant changes between two measurements,
or a Jacobian is biased. The base's merit may then be out of reach for good. So over a short move,
a change of value that the change of slope cannot account for is not held against the move.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jrto._loop._step import StepContext
from jrto._problem._types import Criteria, Inputs, LimitMultipliers, Multipliers
from jrto.kernels._linalg._small import all_of, divide, dot, matvec, max_norm
from jrto.kernels._tolerance import Tolerance
from jrto.kernels._trees import choose, frozen
from jrto.kernels._types import Flag, Scalar

from ._readings import Reading, applied_reading, bias_effects

# The merit is least at the optimum only if a violation costs more than its multiplier.
_PRICE_MARGIN = 1.5
# A limit that the subproblem did not reach has no multiplier, yet may be badly broken. So a
# violation as large as its slack and its change together costs this share of the move's gain.
_LEAST_PRICE = 0.3
_NOISE_DEVIATIONS = 2  # A shortfall within so many standard deviations is not the model's fault.
_ROUNDING = Tolerance(0.8)  # Nor is one this small beside the values.
# A convex function leaves its tangent by no more than its slope changes. This leaves room for one
# that is not convex, over a move of up to that share of the range. A longer one may cross a hill.
_MOST_EXCESS_PER_BEND = 4
_SHORT_MOVE = 0.05


class Forecast(NamedTuple):
    """What a move from the base was expected to do."""

    expected: Criteria
    prices: LimitMultipliers  # Of a unit of violation of each limit, in units of the cost.
    is_void: Flag  # Whether the move says nothing about the model, as the model did not choose it.
    can_undo: Flag


def no_forecast(values: Criteria) -> Forecast:
    """Stands in before the first move. Only the shape of `values` counts."""
    zeros = jnp.zeros_like(values)
    return Forecast(
        expected=zeros, prices=zeros[1:], is_void=jnp.array(True), can_undo=jnp.array(False)
    )


def violation_prices(
    multipliers: Multipliers, opposed_pairs: Bool[Array, "limits limits"]
) -> LimitMultipliers:
    """What a unit of each limit's violation costs: its multiplier.

    Of two constraints that face each other only one has a multiplier, so they share it.
    """
    prices = jnp.abs(frozen(multipliers[: len(opposed_pairs)]))
    return prices + matvec(opposed_pairs.astype(prices.dtype), prices)


class Review(NamedTuple):
    """How the last move turned out. The decreases are the merit's."""

    base: Reading  # The end of the move from which the next one starts.
    other: Reading  # Its other end.
    is_undone: Flag
    is_void: Flag  # As in `Forecast`.
    is_contradictory: Flag  # Whether the values and the gradients disagree.
    forecast_decrease: Scalar
    actual_decrease: Scalar
    error: Scalar  # By how much noise, bias and rounding may have falsified one reading's merit.


def review_move(context: StepContext, start: Reading, forecast: Forecast) -> Review:
    """Judges the move from `start` to the applied input."""
    end = applied_reading(context)
    move = (end.u - start.u) / context.box.scale
    prices = jnp.maximum(forecast.prices, frozen(_least_prices(start, forecast, move)))
    weights = jnp.append(1, _PRICE_MARGIN * prices)
    is_equality = jnp.arange(prices.size) >= len(context.problem.names.constraints)

    def merit(criteria: Criteria) -> Scalar:
        cost, limits = criteria[0], criteria[1:]
        violations = jnp.where(is_equality, jnp.abs(limits), jnp.maximum(limits, 0))
        return dot(weights, jnp.append(cost, violations))

    merit_before = merit(start.values)
    forecast_decrease = merit_before - merit(forecast.expected)
    actual_decrease = merit_before - merit(end.values)
    errors = _NOISE_DEVIATIONS * end.value_noise + _ROUNDING.of(move) * jnp.abs(end.values)
    errors += bias_effects(context, start, end)
    error = dot(jnp.append(1, prices), errors)

    excesses = end.values - start.values - matvec(start.gradients, move)
    bends = matvec(end.gradients - start.gradients, move)
    explained = _MOST_EXCESS_PER_BEND * dot(weights, jnp.abs(bends)) + 2 * error
    is_contradictory = (dot(weights, jnp.abs(excesses)) > explained) & (
        max_norm(move) < _SHORT_MOVE
    )

    # If a loss was forecast, only a greater loss counts. Both readings may err.
    is_worse = actual_decrease + 2 * error < jnp.minimum(forecast_decrease, 0)
    can_undo = forecast.can_undo & _still_applies(start, end, context)
    is_undone = is_worse & can_undo & ~is_contradictory
    return Review(
        base=choose(is_undone, start, end),
        other=choose(is_undone, end, start),
        is_undone=is_undone,
        is_void=forecast.is_void,
        is_contradictory=is_contradictory,
        forecast_decrease=forecast_decrease,
        actual_decrease=actual_decrease,
        error=error,
    )


def _least_prices(start: Reading, forecast: Forecast, move: Inputs) -> LimitMultipliers:
    cost_change = jnp.abs(forecast.expected[0] - start.values[0])
    sizes = jnp.abs(start.values[1:]) + matvec(jnp.abs(start.gradients[1:]), jnp.abs(move))
    return _LEAST_PRICE * divide(cost_change, sizes)


def _still_applies(old: Reading, new: Reading, context: StepContext) -> Flag:
    """Whether the old reading is one of the present problem, which may change between steps."""
    box, n_inputs = context.box, old.u.size
    has_same_disturbances = all_of(old.x[n_inputs:] == new.x[n_inputs:])
    return has_same_disturbances & all_of((box.lower <= old.u) & (old.u <= box.upper))
