"""From an advice to the numbers that are written, and a last check of them against the rules.

An input that is read from one node and written to another may settle a little off its set-point.
The autopilot reasons about the measured input, so that *offset* is taken off what is written.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jrto._autopilot._blocks._core import Core, Experiment

_DEVIATIONS = 4  # Of an input's measured mean. A smaller offset is noise.
_LARGEST_OFFSET = 0.02  # Of its range, or else its small step. With more, the loop is not closed.
_LARGEST_GRID_OFFSET = 0.1  # Of its resolution, since on a grid no offset can be taken off.
_NO_CHANGE = 1e-6  # Of its range. Advice is rounded to the problem's precision.
_OVERSHOOT = 1e-4  # Of `max_move`, which rounding may add to a move.
_FLOAT_ROUNDING = 2 * float(np.finfo(np.float32).eps)  # Gateways show a PLC's Float as a Double.


class Plan(NamedTuple):
    """A move, in the nodes' own data types."""

    set_points: np.ndarray  # All of them, as they will read afterwards.
    writes: dict[int, np.generic]  # Of those that change, by position.


def same(values: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Whether set-points are equal but for a node's rounding."""
    return np.abs(values - others) <= _FLOAT_ROUNDING * np.abs(others)


def as_read(value: np.generic) -> float:
    """A Float of 2.3 is 2.3, and not 2.29999995."""
    return float(str(value)) if isinstance(value, np.float32) else float(value.item())


def offsets(core: Core, experiment: Experiment, set_points: np.ndarray) -> np.ndarray:
    """Those that can be taken off."""
    can_be_taken_off = (_resolution(core) == 0) & ~strays(core, experiment, set_points)
    differences, noise = _differences(experiment, set_points)
    is_real = np.abs(differences) > noise + _NO_CHANGE * np.asarray(core.scale)
    return np.where(can_be_taken_off & is_real, differences, 0)


def strays(core: Core, experiment: Experiment, set_points: np.ndarray) -> np.ndarray:
    """Whether each input was too far from its set-point to be following it."""
    small_step = np.asarray(getattr(core, "small_step", 0))
    allowed = np.maximum(_LARGEST_OFFSET * np.asarray(core.scale), small_step)
    resolution = _resolution(core)
    allowed = np.where(
        resolution > 0, np.minimum(allowed, _LARGEST_GRID_OFFSET * resolution), allowed
    )
    differences, noise = _differences(experiment, set_points)
    return np.abs(differences) > allowed + noise


def planned(
    core: Core,
    u: np.ndarray,
    experiment: Experiment,
    present: np.ndarray,
    types: Sequence[np.dtype],
) -> Plan:
    """The move from the present set-points to the advice `u`, which follows that experiment."""
    lower, upper = np.array([core.problem.lower, core.problem.upper], float)
    # Advice to stay is the measured input, whose noise must not be written back.
    stays = np.abs(u - experiment.x[: u.size]) <= _NO_CHANGE * np.asarray(core.scale)
    wanted = np.clip(u - offsets(core, experiment, present), lower, upper)
    set_points, writes = present.copy(), {}
    for index in np.flatnonzero(~stays).tolist():
        value = _in_type(wanted[index], types[index], lower[index], upper[index])
        if not same(np.array(as_read(value)), present[index]):
            set_points[index], writes[index] = as_read(value), value
    return Plan(set_points, writes)


def broken_rule(core: Core, plan: Plan, present: np.ndarray) -> str | None:
    """The autopilot keeps the rules already, but for a return to the bounds from far outside."""
    names = core.problem.names.inputs
    lower, upper = np.array([core.problem.lower, core.problem.upper], float)
    max_move = np.broadcast_to(np.inf if core.max_move is None else core.max_move, present.shape)
    for index, value in plan.writes.items():
        if not lower[index] <= value.item() <= upper[index]:
            return f"{names[index]} would lie outside its bounds"
        rounding = _FLOAT_ROUNDING * abs(present[index])
        if abs(value.item() - present[index]) > max_move[index] * (1 + _OVERSHOOT) + rounding:
            return f"{names[index]} would move further than max_move"
    return None


def _in_type(value: float, dtype: np.dtype, lower: float, upper: float) -> np.generic:
    if dtype.kind != "f":
        return dtype.type(round(value))
    rounded = dtype.type(value)
    if lower <= rounded.item() <= upper:
        return rounded
    inward = np.inf if rounded.item() < lower else -np.inf
    return np.nextafter(rounded, dtype.type(inward))


def _resolution(core: Core) -> np.ndarray:
    return np.zeros(core.scale.shape) if core.resolution is None else np.asarray(core.resolution)


def _differences(experiment: Experiment, set_points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the measured inputs from their set-points, and how much of that noise may explain."""
    inputs = slice(set_points.size)
    differences = np.asarray(experiment.x)[inputs] - set_points
    return differences, _DEVIATIONS * np.sqrt(np.asarray(experiment.x_variance)[inputs])
