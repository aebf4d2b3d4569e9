"""What the history and the raw samples say about the running of the plant.

`max_move` counts from where the plant really is, and the risk of a trip follows from where it has
run. Neither is part of what a core learns, so both are worked out here when advice is asked for.
"""

import math
from collections.abc import Sequence

import numpy as np

from jrto._problem._problem import x_shape

from ._blocks._core import Core
from ._blocks._trips import TRIP_SLOTS, Trips
from ._journal._history import Step, call

_STEPS_PER_BLOCK = 256  # Steps are recorded in blocks of one size, which share one compilation.
_DEVIATIONS = 4  # A measured input that lies so near a value was set to it.
_MEDIAN_CHANGE = 0.954  # Between two independent samples, in their standard deviations.
_FEWEST_SAMPLES = 10  # From fewer, moves cannot be told from noise.


def trips_in(core: Core, steps: Sequence[Step]) -> Trips | None:
    """The record since the last `expire`, or None if no trip counts."""
    return record_of(core, steps) if any(step.status == "failed" for step in steps) else None


def record_of(core: Core, steps: Sequence[Step]) -> Trips:
    """Where the plant has run and tripped since the last `expire`."""
    expiries = [position for position, step in enumerate(steps) if step.kind == "expire"]
    counted = [
        (step.experiment.x, step.is_failure)
        for step in steps[max(expiries, default=0) :]
        if step.kind == "experiment" and step.experiment and not step.is_excluded
    ]
    x = x_shape(core.problem)
    n_trips = sum(has_tripped for _, has_tripped in counted)
    slots = max(math.ceil(n_trips / TRIP_SLOTS), 1) * TRIP_SLOTS
    trips = call(core, "no_trips", np.zeros(slots, bool))
    for first in range(0, len(counted), _STEPS_PER_BLOCK):
        points = np.full((_STEPS_PER_BLOCK, x.size), np.nan, x.dtype)
        have_tripped = np.zeros(_STEPS_PER_BLOCK, bool)
        for row, experiment in enumerate(counted[first : first + _STEPS_PER_BLOCK]):
            points[row], have_tripped[row] = experiment
        trips = call(core, "with_trips", trips, points, have_tripped)
    return trips


def last_run(core: Core, steps: Sequence[Step], samples: np.ndarray) -> np.ndarray:
    """The inputs at which the plant last ran, by the steps or the samples.

    Excluding an experiment does not move the plant back, so that counts too.

    Args:
        core: The autopilot's core.
        steps: Its history.
        samples: The last rows of raw inputs, if they are later than all the steps, or else none.
    """
    n_inputs = core.scale.size
    runs = (step.experiment for step in reversed(steps) if not step.is_failure)
    last = next(filter(None, runs), None)
    if last is None:
        u, deviations = np.full(n_inputs, np.nan), np.zeros(n_inputs)
    else:
        u, deviations = np.asarray(last.x[:n_inputs]), np.sqrt(last.x_variance[:n_inputs])
    if len(samples):
        noise = _noise_of(samples)
        has_moved = ~(np.abs(samples[-1] - u) <= _DEVIATIONS * noise)
        u, deviations = np.where(has_moved, samples[-1], u), np.where(has_moved, noise, deviations)
    if core.resolution is None:
        return u
    # Or noise would put the next grid point just beyond a `max_move` of one step.
    resolution = np.asarray(core.resolution)
    nearest = resolution * np.round(u / np.where(resolution > 0, resolution, 1))
    is_on_grid = (resolution > 0) & (np.abs(u - nearest) <= _DEVIATIONS * deviations)
    return np.where(is_on_grid, nearest, u)


def _noise_of(samples: np.ndarray) -> np.ndarray:

    if len(samples) < _FEWEST_SAMPLES:
        return np.zeros(samples.shape[1])
    # A ramp is no noise, and leaves no second differences. These are √3 times as large.
    bends = np.abs(np.diff(samples, n=2, axis=0))
    return np.median(bends, axis=0) / (_MEDIAN_CHANGE * math.sqrt(3))
