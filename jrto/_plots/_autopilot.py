"""Plots of a campaign and of the corrected model."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jrto._autopilot._base import AutopilotBase
from jrto._autopilot._blocks._advice import KINDS
from jrto._autopilot._journal._history import call
from jrto._autopilot._simulate import Simulation
from jrto._problem._problem import Model
from jrto._sweeps._sweep import sweep

from ._style import BLUE, GREEN, ORANGE, VERMILION, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def count_panels(simulation: Simulation) -> int:
    return (
        len(simulation.names.inputs)
        + len(simulation.names.disturbances)
        + len(simulation.names.constraints)
        + 3
    )


def plot_simulation(simulation: Simulation, ideal: Any = None, ax: Any = None) -> "Figure":
    """Draws each input and disturbance, the cost, each constraint, the decisions and the database's size.

    Args:
        simulation: One campaign.
        ideal: The least possible cost, by period or throughout.
        ax: One Matplotlib axes for each of those; by default a new figure.
    """
    if np.ndim(simulation.time) != 1:
        raise ValueError(
            f"plot_simulation needs one campaign, got a batch of shape {np.shape(simulation.time)[:-1]}"
        )
    names, time, kind = simulation.names, np.asarray(simulation.time), np.asarray(simulation.kind)
    figure, axes = panels(count_panels(simulation), ax)
    labels = [*names.inputs, *names.disturbances, names.cost, *names.constraints]
    series = np.column_stack(
        [simulation.u, simulation.disturbances, simulation.cost, simulation.constraints]
    ).T
    for axis, name, values in zip(axes, labels, series, strict=False):
        axis.step(time, values, color=BLUE, linewidth=1, label="plant")
        axis.set_ylabel(names.label(name))
        if name in names.constraints:
            axis.axhline(0, color=VERMILION, linestyle="--", linewidth=1)
    if ideal is not None:
        axis = axes[len(names.inputs) + len(names.disturbances)]
        axis.step(
            time,
            np.broadcast_to(ideal, time.shape),
            color=ORANGE,
            linestyle="--",
            linewidth=1,
            label="ideal",
        )
        axis.legend(frameon=False)

    decisions, database = axes[-2:]
    for code, colour in enumerate((BLUE, ORANGE, GREEN)):
        decisions.plot(time[kind == code], kind[kind == code], "o", color=colour, markersize=3)
    decisions.set_yticks(range(3), KINDS)
    decisions.set(ylabel="advice", ylim=(-0.5, 2.5))
    database.step(time, simulation.database, color=BLUE)
    for number, moment in enumerate(time[np.asarray(simulation.expired)]):
        database.axvline(
            moment, color=VERMILION, linestyle=":", label=None if number else "data expire"
        )
        database.legend(frameon=False)
    database.set(ylabel="points in the database", ylim=(0, None))
    for axis in axes:
        axis.set_xlabel("time")
    return figure


def plot_model(
    autopilot: AutopilotBase,
    plant: Model | None = None,
    *,
    along: int = 0,
    after: Simulation | None = None,
    ax: Any = None,
) -> "Figure":
    """Draws each output of the corrected model along one input, with a band of two standard deviations.

    Args:
        autopilot: Its last inputs and disturbances fix the rest of `x`.
        plant: A simulated plant to draw beside it.
        along: The input's position.
        after: A simulation by this autopilot, whose knowledge at the end is drawn instead.
        ax: One Matplotlib axes per output; by default a new figure.
    """
    problem, state, time = autopilot.problem, autopilot._state, autopilot._time(None)[0]
    if not 0 <= along < problem.lower.size:
        raise ValueError(
            f"along must be the position of an input, 0 to {problem.lower.size - 1}, got {along}"
        )
    centre = np.append(state.u, autopilot._disturbances())
    if after is not None:
        state, time, centre = (
            after._state,
            float(after.time[-1]),
            np.append(after.u[-1], after.disturbances[-1]),
        )
    reach = float(autopilot._core.scale[along])
    inputs = np.linspace(
        max(problem.lower[along], centre[along] - reach),
        min(problem.upper[along], centre[along] + reach),
        60,
    )
    points = np.where(np.arange(centre.size) == along, inputs[:, None], centre)
    bands = [
        call(autopilot._core, "predict", state, *map(autopilot._array, (x, time))) for x in points
    ]
    mean, deviation = np.array(bands).transpose(1, 2, 0)
    references = [("model", problem.model, ORANGE, "--")] + (
        [] if plant is None else [("plant", plant, "black", ":")]
    )

    figure, axes = panels(len(mean), ax)
    curves = [
        np.asarray(sweep(function, points, progress=False)).reshape(len(points), -1).T
        for _, function, *_ in references
    ]
    for index, (axis, name) in enumerate(zip(axes, problem.names.outputs, strict=True)):
        axis.fill_between(
            inputs,
            *(mean[index] + sign * deviation[index] for sign in (-2, 2)),
            color=BLUE,
            alpha=0.2,
            linewidth=0,
        )
        axis.plot(inputs, mean[index], color=BLUE, label="corrected, ± 2σ")
        for (label, _, colour, style), curve in zip(references, curves, strict=True):
            axis.plot(inputs, curve[index], style, color=colour, label=label)
        axis.set(
            xlabel=problem.names.label(problem.names.inputs[along]),
            ylabel=problem.names.label(name),
        )
    axes[0].legend(frameon=False)
    return figure
