"""One output of one unit along one signal, with its data: the numbers behind `plot_units`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jrto._autopilot._blocks._learning import LearningState
from jrto.kernels._compiling import compiled
from jrto.kernels._gp._regression import GaussianProcess
from jrto.kernels._types import Count, Scalar, Vector

from ._learning import UnitLearning

_POINTS = 60
_BEYOND_DATA = 0.25  # Of the signal's range.


class UnitCurves(NamedTuple):
    """Before any postprocessing."""

    signal: Vector
    modelled: Vector
    learnt: Vector
    deviations: Vector
    # By cluster, and NaN for an empty one. Each lies as far from the learnt curve as it does from
    # the learnt surface at its own values of the unit's other inputs.
    data_signal: Vector
    data: Vector


@compiled
def unit_curves(
    core: UnitLearning, state: LearningState, time: Scalar, output: Count, column: Count
) -> UnitCurves:
    """Along that input of the output's GP, with the other signals as they last were."""
    present = jnp.concatenate(state.units.anchor)
    signal = jnp.asarray(core.gp_inputs.table(present.size))[output, column]
    process, clusters = jax.tree.map(
        lambda rows: rows[output], (state.known.processes, state.known.database.clusters)
    )

    def at(value: Scalar) -> tuple[Scalar, Scalar, Scalar]:
        signals = present.at[signal].set(value)
        point = core.gp_inputs.points(signals, core._time_entries(time))[output]
        error, variance = process.predict(point)
        modelled = core.graph.modelled(signals)[output]
        return modelled, modelled + error, jnp.sqrt(variance)

    data_signal = jnp.where(clusters.weight > 0, clusters.x[:, column], jnp.nan)
    known = jnp.append(data_signal, present[signal])
    beyond = _BEYOND_DATA * core.signal_ranges[signal]
    n_others = present.size - core.start.size
    lower = jnp.pad(core.problem.lower, (0, n_others), constant_values=-jnp.inf)[signal]
    upper = jnp.pad(core.problem.upper, (0, n_others), constant_values=jnp.inf)[signal]
    lowest = jnp.maximum(jnp.nanmin(known) - beyond, lower)
    highest = jnp.minimum(jnp.nanmax(known) + beyond, upper)
    values = jnp.append(jnp.linspace(lowest, highest, _POINTS), data_signal)
    modelled, learnt, deviations = lax.map(at, values)

    fitted, _ = jax.vmap(GaussianProcess.predict, (None, 0))(process, clusters.x)
    curves = [curve[:_POINTS] for curve in (values, modelled, learnt, deviations)]
    return UnitCurves._make([*curves, data_signal, learnt[_POINTS:] + clusters.y - fitted])
