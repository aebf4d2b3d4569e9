"""Plots of a campaign and of the corrected model."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float, PyTree

from jrto._autopilot._base import AutopilotBase
from jrto._autopilot._blocks._advice import KINDS
from jrto._autopilot._journal._history import call
from jrto._autopilot._simulate import Simulation
from jrto._problem._problem import Model
from jrto._sweeps._sweep import sweep
from jrto.kernels._types import Numbers

from ._style import BLUE, GREEN, ORANGE, VERMILION, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_KIND_COLOURS = BLUE, ORANGE, GREEN  # In the order of `KINDS`.
_POINTS_PER_CURVE = 60
_BAND_DEVIATIONS = 2


def count_panels(simulation: Simulation) -> int:
    """How many axes `plot_simulation` draws on."""
    return len(_quantities(simulation)) + 2  # The decisions and the database.


def _quantities(simulation: Simulation) -> list[str]:
    names = simulation.names
    return [*names.inputs, *names.disturbances, names.cost, *names.constraints]


def plot_simulation(
    simulation: Simulation,
    ideal: Numbers | None = None,
    ax: "Sequence[Axes] | np.ndarray | None" = None,
) -> "Figure":
    """Draws a campaign against time.

    There is a panel for each input and disturbance, the cost, each constraint, the decisions and
    the database's size.

    Args:
        simulation: One campaign.
        ideal: The least possible cost, by period or throughout.
        ax: One Matplotlib axes for each panel; by default a new figure.
    """
    if np.ndim(simulation.time) != 1:
        batch_shape = np.shape(simulation.time)[:-1]
        raise ValueError(f"plot_simulation needs one campaign, got a batch of shape {batch_shape}")
    names = simulation.names
    time = np.asarray(simulation.time)
    figure, axes = panels(count_panels(simulation), ax)
    *quantity_axes, decisions_axis, database_axis = axes

    table = np.column_stack(
        [simulation.u, simulation.disturbances, simulation.cost, simulation.constraints]
    )
    for axis, name, values in zip(quantity_axes, _quantities(simulation), table.T, strict=False):
        axis.step(time, values, color=BLUE, linewidth=1, label="plant")
        axis.set_ylabel(names.label(name))
        if name in names.constraints:
            axis.axhline(0, color=VERMILION, linestyle="--", linewidth=1)
    if ideal is not None:
        cost_axis = axes[len(names.inputs) + len(names.disturbances)]
        ideal_costs = np.broadcast_to(np.asarray(ideal), time.shape)
        cost_axis.step(time, ideal_costs, color=ORANGE, linestyle="--", linewidth=1, label="ideal")
        cost_axis.legend(frameon=False)

    has_tripped = np.isnan(simulation.y).all(axis=1)
    if has_tripped.any():
        for axis, values in zip(quantity_axes, np.asarray(simulation.u).T, strict=False):
            axis.plot(time[has_tripped], values[has_tripped], "x", color=VERMILION, label="trip")
            axis.legend(frameon=False)

    _draw_decisions(decisions_axis, simulation)
    _draw_database(database_axis, simulation)
    for axis in axes:
        axis.set_xlabel("time")
    return figure


def _draw_decisions(axis: "Axes", simulation: Simulation) -> None:
    time = np.asarray(simulation.time)
    kinds = np.asarray(simulation.kind)
    for kind, colour in enumerate(_KIND_COLOURS):
        chosen = kinds == kind
        axis.plot(time[chosen], kinds[chosen], "o", color=colour, markersize=3)
    axis.set_yticks(range(len(KINDS)), KINDS)
    axis.set(ylabel="advice", ylim=(-0.5, len(KINDS) - 0.5))


def _draw_database(axis: "Axes", simulation: Simulation) -> None:
    time = np.asarray(simulation.time)
    axis.step(time, simulation.database, color=BLUE)
    expiry_times = time[np.asarray(simulation.expired)]
    for number, expiry_time in enumerate(expiry_times):
        label = "data expire" if number == 0 else None
        axis.axvline(expiry_time, color=VERMILION, linestyle=":", label=label)
        axis.legend(frameon=False)
    axis.set(ylabel="points in the database", ylim=(0, None))


class _Moment(NamedTuple):
    """What an autopilot knew at some time, and where the plant then stood."""

    state: PyTree
    time: float
    x: Float[np.ndarray, " x"]


def plot_model(
    autopilot: AutopilotBase,
    plant: Model | None = None,
    *,
    along: int = 0,
    after: Simulation | None = None,
    ax: "Axes | Sequence[Axes] | np.ndarray | None" = None,
) -> "Figure":
    """Draws each output of the corrected model along one input, with two standard deviations.

    Args:
        autopilot: Its last inputs and disturbances fix the rest of `x`.
        plant: A simulated plant to draw beside it.
        along: The input's position.
        after: A simulation by this autopilot, whose knowledge at the end is drawn instead.
        ax: One Matplotlib axes per output; by default a new figure.
    """
    problem = autopilot.problem
    names = problem.names
    moment = last_moment(autopilot, after)
    points = _points_along(autopilot, moment.x, along)
    inputs = points[:, along]
    means, deviations = _predictions(autopilot, moment, points)

    figure, axes = panels(len(names.outputs), ax)
    model_curves = _curves(problem.model, points)
    plant_curves = None if plant is None else _curves(plant, points)
    input_label = names.label(names.inputs[along])
    for index, (axis, name) in enumerate(zip(axes, names.outputs, strict=True)):
        draw_learnt(axis, inputs, means[index], deviations[index], model_curves[index])
        if plant_curves is not None:
            axis.plot(inputs, plant_curves[index], ":", color="black", label="plant")
        axis.set(xlabel=input_label, ylabel=names.label(name))
    axes[0].legend(frameon=False)
    return figure


def draw_learnt(
    axis: "Axes", inputs: Numbers, mean: Numbers, deviations: Numbers, modelled: Numbers
) -> None:
    """One corrected output with its band, and the model's."""
    inputs, mean = np.asarray(inputs), np.asarray(mean)
    band = _BAND_DEVIATIONS * np.asarray(deviations)
    axis.fill_between(inputs, mean - band, mean + band, color=BLUE, alpha=0.2, linewidth=0)
    axis.plot(inputs, mean, color=BLUE, label=f"corrected, ± {_BAND_DEVIATIONS}σ")
    axis.plot(inputs, np.asarray(modelled), "--", color=ORANGE, label="model")


def last_moment(autopilot: AutopilotBase, after: Simulation | None) -> _Moment:
    state = autopilot._state
    if after is not None:
        x = np.append(after.u[-1], after.disturbances[-1])
        return _Moment(state=after._state, time=float(after.time[-1]), x=x)
    time, _ = autopilot._time(None)
    x = np.append(state.u, autopilot._disturbances())
    return _Moment(state=state, time=time, x=x)


def _points_along(
    autopilot: AutopilotBase, x: Float[np.ndarray, " x"], along: int
) -> Float[np.ndarray, "points x"]:
    """Copies of `x`, in which one input runs as far as its scale each way, within its bounds."""
    problem = autopilot.problem
    n_inputs = problem.lower.size
    if not 0 <= along < n_inputs:
        raise ValueError(
            f"along must be the position of an input, 0 to {n_inputs - 1}, got {along}"
        )
    reach = float(autopilot._core.scale[along])
    lowest = max(problem.lower[along], x[along] - reach)
    highest = min(problem.upper[along], x[along] + reach)
    inputs = np.linspace(lowest, highest, _POINTS_PER_CURVE)
    is_varied = np.arange(x.size) == along
    return np.where(is_varied, inputs[:, None], x)


def _predictions(
    autopilot: AutopilotBase, moment: _Moment, points: Float[np.ndarray, "points x"]
) -> Float[np.ndarray, "2 outputs points"]:
    """The corrected model's means, and then their standard deviations."""
    core = autopilot._core
    time = autopilot._array(moment.time)
    by_point = [call(core, "predict", moment.state, autopilot._array(x), time) for x in points]
    return np.moveaxis(np.array(by_point), 0, -1)


def _curves(
    function: Model, points: Float[np.ndarray, "points x"]
) -> Float[np.ndarray, "outputs points"]:
    outputs = np.asarray(sweep(function, points, progress=False))
    return outputs.reshape(len(points), -1).T
