"""The plot of a log."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jrto._autopilot._base import AutopilotBase
from jrto._logs._log import Log

from ._style import BLUE, GREEN, ORANGE, VERMILION, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_NUMBERS = 25


def plot_log(autopilot: AutopilotBase, log: Log, ax: Any = None) -> "Figure":
    """Draws each signal of a log that was fed to `autopilot`, with the steady periods shaded.

    Args:
        autopilot: Its experiments are the periods.
        log: What `read_log` returned.
        ax: One Matplotlib axes for each input, disturbance and output; by default a new figure.
    """
    from matplotlib import dates

    problem, dated = autopilot.problem, log.time.dtype.kind == "M"
    names, number = problem.names, dates.date2num if dated else np.asarray
    labels, table = names.inputs + names.disturbances + names.outputs, autopilot.experiments()
    time, statuses = number(log.time), table.iloc[:, -2].to_numpy()
    starts, ends = (
        number(table.iloc[:, column].to_numpy("datetime64[ms]" if dated else float))
        for column in (0, 1)
    )
    figure, axes = panels(len(labels), ax, columns=1, size=(10, 1.7))
    for index, (axis, name, values) in enumerate(
        zip(axes, labels, np.column_stack([log.x, log.y]).T, strict=True)
    ):
        axis.plot(time, values, color=BLUE, linewidth=0.6)
        for label, colour, chosen in (
            ("steady", GREEN, statuses == "used"),
            ("not in use", ORANGE, statuses != "used"),
        ):
            if spans := list(zip(starts[chosen], (ends - starts)[chosen], strict=True)):
                shade = {"color": colour, "alpha": 0.25, "linewidth": 0, "label": label}
                axis.broken_barh(spans, (0, 1), transform=axis.get_xaxis_transform(), **shade)
        axis.set(ylabel=names.label(name), xlim=(time[0], time[-1]))
        if index < len(names.inputs):
            for bound in filter(np.isfinite, (problem.lower[index], problem.upper[index])):
                axis.axhline(bound, color=VERMILION, linestyle="--", linewidth=1, label="bound")
        if dated:
            axis.xaxis_date()
            axis.xaxis.set_major_formatter(
                dates.ConciseDateFormatter(
                    axis.xaxis.get_major_locator(), show_offset=index == len(labels) - 1
                )
            )
    axes[-1].set_xlabel("time [UTC]" if dated else "time")
    shown = np.flatnonzero((ends >= time[0]) & (starts <= time[-1]))
    shown = shown[:: len(shown) // _MOST_NUMBERS + 1]
    numbers = axes[0].secondary_xaxis("top")
    numbers.set_ticks(
        (np.maximum(starts, time[0]) + np.minimum(ends, time[-1]))[shown] / 2, list(map(str, shown))
    )
    numbers.set_xlabel("experiment")
    handles, entries = axes[0].get_legend_handles_labels()
    if unique := dict(zip(entries, handles, strict=True)):
        axes[0].legend(unique.values(), unique, loc="lower left", ncols=3)
    return figure
