"""The network workload in closed form, for any kind of array. The peers share it."""

from typing import Any


def cost(u: Any, y: Any) -> Any:
    return 1.5 * u * u + 0.05 * u * y + 0.005 * y * y


def corrected_cost(v: Any, u: Any, first: Any, second: Any) -> tuple[Any, Any, Any]:
    """The cost at `v` under structure B at `u`, with its slope and curvature.

    After that correction only each submodel's own curvature, `first` and `second`, is left of the model.
    """
    move, middle = v - u, 2 - 2 * u + 2 * u * u
    shift, shift_slope = (4 * u - 2 + first * move) * move, 4 * u - 2 + 2 * first * move
    y = 2 - 2 * middle + 2 * middle * middle + (4 * middle - 2 + second * shift) * shift
    by_shift = 4 * middle - 2 + 2 * second * shift
    slope, curvature = by_shift * shift_slope, 2 * second * shift_slope * shift_slope + 2 * first * by_shift
    by_y = 0.05 * v + 0.01 * y
    return cost(v, y), 3 * v + 0.05 * y + by_y * slope, 3 + 0.1 * slope + 0.01 * slope * slope + by_y * curvature


def adaptive_gain(xp: Any, move: Any, target_change: Any, last_gain: Any) -> Any:
    resolved = abs(move) > 2e-10
    slope = target_change / xp.where(resolved, move, 1)
    return xp.where(resolved, xp.where(slope < 1, xp.maximum(0.1, 1 / xp.where(slope < 1, 1 - slope, 1)), 1), last_gain)
