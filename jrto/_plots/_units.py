"""A plot of what each unit of a network has learnt."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import PyTree

from jrto._autopilot._base import AutopilotBase
from jrto._autopilot._simulate import Simulation
from jrto._autopilot._units._curves import UnitCurves, unit_curves
from jrto._autopilot._units._learning import UnitLearning
from jrto.kernels._arguments import on_device

from ._autopilot import draw_learnt, last_moment
from ._style import GivenAxes, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FEW_PANELS = 9  # More than these are drawn smaller, and in more columns.


def plot_units(
    autopilot: AutopilotBase,
    submodels: Sequence[str] | None = None,
    *,
    along: Sequence[str] = (),
    after: Simulation | None = None,
    ax: "GivenAxes | None" = None,
) -> "Figure":
    """Draws each submodel's model, data and learnt curve, under the structures A and B.

    There is a panel for each output, along one of the submodel's inputs. Its other inputs stay as
    they last were, and the data are corrected for what was learnt of those. Experiments that lie
    close together are one point.

    Args:
        autopilot: An `Autopilot` whose submodels learn one by one.
        submodels: The names of those to draw; by default all.
        along: The signals to draw along, in order of preference. By default each panel takes the
            input along which its data are most spread.
        after: A simulation by this autopilot, whose knowledge at the end is drawn instead.
        ax: One Matplotlib axes per output; by default a new figure.
    """
    core = autopilot._core
    if not isinstance(core, UnitLearning):
        raise ValueError(
            "plot_units needs an Autopilot with structure 'A' or 'B' on a network of several "
            "submodels; for any other, use plot_model"
        )
    names = core.problem.names
    signal_names = names.inputs + names.disturbances + names.outputs
    chosen = _checked(names.submodels if submodels is None else submodels, names.submodels)
    preferred = [signal_names.index(name) for name in _checked(along, signal_names)]
    owners = [names.submodels[unit] for unit in core.graph.layout.unit_of]
    outputs = [output for output, owner in enumerate(owners) if owner in chosen]
    if not outputs:
        raise ValueError("submodels is empty, so there is nothing to draw")

    state, time, _ = last_moment(autopilot, after)
    is_many = len(outputs) > _FEW_PANELS
    figure, axes = panels(len(outputs), ax, 5, (2.9, 2.3)) if is_many else panels(len(outputs), ax)
    for axis, output in zip(axes, outputs, strict=True):
        axis.set(title=owners[output], ylabel=names.label(names.outputs[output]))
        positions = core.gp_inputs.positions[output]
        if not positions:
            axis.text(0.5, 0.5, "reads no signal", ha="center", transform=axis.transAxes)
            continue
        column = _column(core, state, output, preferred)
        indices = on_device(np.int32(output)), on_device(np.int32(column))
        curves = unit_curves(core, state, on_device(autopilot._array(time)), *indices)
        _draw(axis, jax.device_get(curves))
        axis.set_xlabel(names.label(signal_names[positions[column]]))
    if axes[0].lines:
        axes[0].legend(frameon=False)
    return figure


def _checked(given: Sequence[str], known: tuple[str, ...]) -> list[str]:
    names = [given] if isinstance(given, str) else list(given)
    for name in names:
        if name not in known:
            raise ValueError(f"unknown name {name!r}: expected one of {', '.join(known)}")
    return names


def _column(core: UnitLearning, state: PyTree, output: int, preferred: list[int]) -> int:
    """Which input of the output's GP to draw along."""
    positions = core.gp_inputs.positions[output]
    for position in preferred:
        if position in positions:
            return positions.index(position)
    clusters = state.known.database.clusters
    points = np.asarray(clusters.x)[output, np.asarray(clusters.weight)[output] > 0]
    spreads = np.ptp(points, axis=0)[: len(positions)] if len(points) else np.zeros(len(positions))
    layout = core.graph.layout
    is_own = np.isin(positions, layout.reads[layout.unit_of[output]])
    shares = spreads / np.asarray(core.signal_ranges)[list(positions)]
    return int(np.lexsort((-shares, ~is_own))[0])


def _draw(axis: "Axes", curves: UnitCurves) -> None:
    draw_learnt(axis, curves.signal, curves.learnt, curves.deviations, curves.modelled)
    axis.plot(curves.data_signal, curves.data, "o", color="black", markersize=3.5, label="data")
