"""Checks a structure, and works out what its GPs read and their first length scales.

The range of an inner signal is what the model makes it cover over the range of `x`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jrto._autopilot._blocks._lengthscales import fitted_lengthscales, sample_points
from jrto._autopilot._blocks._types import Lengthscales
from jrto._corrections._structures import checked_structure
from jrto._corrections._submodels import one_per_submodel
from jrto._problem._flowsheet import Flowsheet
from jrto._problem._problem import Problem
from jrto._problem._types import Outputs, Point

from ._graph import GpInputs, Layout, Signals, UnitGraph

_LEAST_SAMPLED_ENTRIES = 2  # The ranges need more samples than a curve in one input does.


def unit_structures(structure: object, problem: Problem) -> tuple[str, ...] | None:
    """A letter for each submodel of a traced problem, or None if that is the same as "I"."""
    if isinstance(structure, str) and structure not in ("I", "A", "B"):
        cause = f"unknown structure {structure!r}"
        if structure == "D":
            cause = "an autopilot learns the errors of the outputs, so its structure cannot be 'D'"
        raise ValueError(
            f"{cause}: expected 'I', 'A', 'B', or a tuple of 'A' and 'B', one per submodel"
        )
    checked = checked_structure(structure)
    if checked == "I":
        return None
    letters = one_per_submodel(checked, problem.names.submodels)
    model = problem.model
    if not isinstance(model, Flowsheet):
        return None
    first, *others = model.wiring.submodels
    is_whole_model = not others and set(first.inputs) == set(model.wiring.inputs)
    return None if is_whole_model else letters


def gp_inputs_for(layout: Layout, letters: tuple[str, ...]) -> GpInputs:
    every_entry = tuple(range(layout.x_size))

    def own_inputs(unit: int) -> tuple[int, ...]:
        # A unit's other inputs fix any output that it reads back. As a GP's input, that output
        # would explain every change of the unit by itself.
        outputs = [layout.x_size + output for output in layout.writes(unit)]
        return tuple(read for read in dict.fromkeys(layout.reads[unit]) if read not in outputs)

    by_unit = [
        every_entry if letter == "A" else own_inputs(unit) for unit, letter in enumerate(letters)
    ]
    return GpInputs(tuple(by_unit[unit] for unit in layout.unit_of))


class UnitScales(NamedTuple):
    signal_ranges: Signals
    lengthscales: Lengthscales


def unit_scales(
    problem: Problem,
    graph: UnitGraph,
    gp_inputs: GpInputs,
    *,
    middle: Point,
    ranges: Point,
    model_error: Outputs,
    given: Array | None,
) -> UnitScales:
    """From the model over `middle ± ranges / 2`, as far as length scales are not given.

    `given` has columns for the first signals, and one row or one for each output. NaN is not given.
    """
    x = sample_points(problem, middle, ranges, max(gp_inputs.width, _LEAST_SAMPLED_ENTRIES))
    y = lax.map(lambda row: graph.whole_model(problem.model, row), x)
    y = jnp.where(jnp.isfinite(y), y, jnp.nan)
    # A signal that is constant in the model may still vary by the model's error.
    y_ranges = jnp.fmax(jnp.nanmax(y, axis=0) - jnp.nanmin(y, axis=0), model_error)
    signal_ranges = jnp.append(ranges, y_ranges)

    signals = jnp.concatenate([x, y], axis=1)
    scaled = (signals - jnp.nanmean(signals, axis=0)[None]) / signal_ranges[None]
    points = jax.vmap(lambda row: gp_inputs.of(row, padding=0), out_axes=1)(scaled)
    in_ranges = lax.map(lambda task: fitted_lengthscales(*task), (points, y.T))
    fitted = in_ranges * gp_inputs.of(signal_ranges, padding=1)
    if given is None:
        return UnitScales(signal_ranges, fitted)

    rows = jnp.broadcast_to(given, (len(fitted), given.shape[-1]))
    n_missing = signal_ranges.size + 1 - rows.shape[1]
    padded = jnp.pad(rows, ((0, 0), (0, n_missing)), constant_values=jnp.nan)
    stated = jnp.take_along_axis(padded, gp_inputs.table(signal_ranges.size), axis=1)
    return UnitScales(signal_ranges, jnp.where(jnp.isnan(stated), fitted, stated))


def by_signal(lengthscales: np.ndarray, gp_inputs: GpInputs, n_signals: int) -> np.ndarray:
    """With a column for each signal, and then any for time. One that is not read is infinite."""
    table = np.full((len(lengthscales), n_signals + 1), np.inf, lengthscales.dtype)
    own, of_time = np.split(lengthscales, [gp_inputs.width], axis=1)
    np.put_along_axis(table, gp_inputs.table(n_signals), own, axis=1)
    return np.concatenate([table[:, :-1], of_time], axis=1)
