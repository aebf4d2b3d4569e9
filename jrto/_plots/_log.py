"""The plot of a log."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jrto._autopilot._base import AutopilotBase
from jrto._logs._log import Log

from ._style import BLUE, GREEN, ORANGE, VERMILION, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_NUMBERS = 25  # Of experiments, along the top. More would overlap.
_PANEL_SIZE = 10, 1.7  # In inches.
# In the table of experiments. They go by position, since a signal may have the same name.
_START_COLUMN, _END_COLUMN, _STATUS_COLUMN = 0, 1, -2


class _Periods(NamedTuple):
    """The experiments' steady periods, in the units of the time axis."""

    starts: Float[np.ndarray, " experiments"]
    ends: Float[np.ndarray, " experiments"]
    is_used: Bool[np.ndarray, " experiments"]


def plot_log(
    autopilot: AutopilotBase, log: Log, ax: "Sequence[Axes] | np.ndarray | None" = None
) -> "Figure":
    """Draws each signal of a log that was fed to `autopilot`, with the steady periods shaded.

    Args:
        autopilot: Its experiments are the periods.
        log: What `read_log` returned.
        ax: One Matplotlib axes for each input, disturbance and output; by default a new figure.
    """
    problem = autopilot.problem
    names = problem.names
    signal_names = names.inputs + names.disturbances + names.outputs
    signals = np.column_stack([log.x, log.y]).T
    hours, dated = autopilot._as_hours(log.time)
    periods = _periods(autopilot, dated)
    time = _on_time_axis(log.time if dated else hours, dated)
    first_time, last_time = time[0], time[-1]

    figure, axes = panels(len(signal_names), ax, columns=1, size=_PANEL_SIZE)
    for index, (axis, name, values) in enumerate(zip(axes, signal_names, signals, strict=True)):
        axis.plot(time, values, color=BLUE, linewidth=0.6)
        _shade(axis, periods, periods.is_used, colour=GREEN, label="steady")
        _shade(axis, periods, ~periods.is_used, colour=ORANGE, label="not in use")
        axis.set(ylabel=names.label(name), xlim=(first_time, last_time))
        if index < len(names.inputs):
            _draw_bound(axis, float(problem.lower[index]))
            _draw_bound(axis, float(problem.upper[index]))
        if dated:
            _show_dates(axis, is_lowest=index == len(axes) - 1)
    axes[-1].set_xlabel("time [UTC]" if dated else "time")
    _number_periods(axes[0], periods, first_time, last_time)
    _draw_legend(axes[0])
    return figure


def _on_time_axis(times: np.ndarray, dated: bool) -> np.ndarray:
    from matplotlib import dates

    return np.asarray(dates.date2num(times) if dated else times)


def _periods(autopilot: AutopilotBase, dated: bool) -> _Periods:
    table = autopilot.experiments()
    dtype = "datetime64[ms]" if dated else "float64"
    starts = table.iloc[:, _START_COLUMN].to_numpy(dtype)
    ends = table.iloc[:, _END_COLUMN].to_numpy(dtype)
    statuses = table.iloc[:, _STATUS_COLUMN].to_numpy()
    return _Periods(
        starts=_on_time_axis(starts, dated),
        ends=_on_time_axis(ends, dated),
        is_used=statuses == "used",
    )


def _shade(
    axis: "Axes",
    periods: _Periods,
    chosen: Bool[np.ndarray, " experiments"],
    colour: str,
    label: str,
) -> None:
    """Shades the chosen periods over the panel's whole height."""
    durations = periods.ends - periods.starts
    spans = list(zip(periods.starts[chosen], durations[chosen], strict=True))
    if spans:
        axis.broken_barh(
            spans,
            (0, 1),
            transform=axis.get_xaxis_transform(),
            color=colour,
            alpha=0.25,
            linewidth=0,
            label=label,
        )


def _draw_bound(axis: "Axes", bound: float) -> None:
    if np.isfinite(bound):
        axis.axhline(bound, color=VERMILION, linestyle="--", linewidth=1, label="bound")


def _show_dates(axis: "Axes", is_lowest: bool) -> None:
    """What all the dates share, such as the year, is shown only under the lowest panel."""
    from matplotlib import dates

    axis.xaxis_date()
    locator = axis.xaxis.get_major_locator()
    axis.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, show_offset=is_lowest))


def _number_periods(axis: "Axes", periods: _Periods, first_time: float, last_time: float) -> None:
    """Writes the experiments' numbers above the middle of what is visible of their periods."""
    is_visible = (periods.ends >= first_time) & (periods.starts <= last_time)
    visible = np.flatnonzero(is_visible)
    stride = len(visible) // _MOST_NUMBERS + 1
    numbers = visible[::stride]
    visible_starts = np.maximum(periods.starts, first_time)
    visible_ends = np.minimum(periods.ends, last_time)
    middles = (visible_starts + visible_ends) / 2
    top = axis.secondary_xaxis("top")
    top.set_ticks(middles[numbers], [str(number) for number in numbers])
    top.set_xlabel("experiment")


def _draw_legend(axis: "Axes") -> None:
    """With one entry for each label, although both bounds have the same."""
    handles, labels = axis.get_legend_handles_labels()
    by_label = dict(zip(labels, handles, strict=True))
    if by_label:
        axis.legend(by_label.values(), by_label.keys(), loc="lower left", ncols=3)
