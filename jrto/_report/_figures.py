"""The page's charts: the signals, the cost and the margins, and the model against the data."""

from collections.abc import Sequence

import numpy as np

from ._chart import Chart, date_axis, value_axis
from ._facts import Facts, Row

DEVIATIONS = 2  # Of each error bar, to either side.
_MOST_EXPERIMENTS = 400  # In one chart. Of more, the campaign's charts show an even selection.


def signal_charts(facts: Facts) -> list[Chart]:
    """Each signal over time, with the steady periods shaded and their means drawn in."""
    names, trace = facts.names, facts.trace
    signal_names = names.inputs + names.disturbances + names.outputs
    no_samples = np.zeros((0, 1 + len(signal_names)))
    lows, highs = (no_samples, no_samples) if trace is None else (trace.lows, trace.highs)
    rows = [row for row in facts.rows[-_MOST_EXPERIMENTS:] if row.step.dated == facts.is_dated]
    if len(lows):
        rows = [
            row for row in rows if lows[0, 0] <= row.experiment.time and _start(row) <= highs[-1, 0]
        ]
    elif not rows:
        return []
    starts = np.array([_start(row) for row in rows])
    ends = np.array([row.experiment.time for row in rows], float)
    times = (lows[:, 0], highs[:, 0]) if len(lows) else (starts, ends)
    if not len(lows) and not np.ptp(times):  # They were told without times.
        starts = ends = np.array([row.number for row in rows], float)
        time_axis = value_axis(ends, whole=True)
    else:
        time_axis = date_axis(*times) if facts.is_dated else value_axis(*times)

    means = np.reshape([np.append(*row.experiment[:2]) for row in rows], (-1, len(signal_names)))
    is_instant = starts == ends
    # The curve zigzags between each bucket's least and greatest value.
    zigzag = np.stack([lows, highs], axis=1).reshape(-1, lows.shape[1])
    charts = []
    for name, samples, mean in zip(signal_names, zigzag.T[1:], means.T, strict=True):
        chart = Chart(names.label(name), time_axis, value_axis(samples, mean))
        for row, start, end in zip(rows, starts, ends, strict=True):
            chart.add_span("steady" if row.step.status == "used" else "unused", start, end)
        chart.add_line("signal", zigzag[:, 0], samples)
        chart.add_segments("mean", (starts, ends), (mean, mean))
        chart.add_dots("used", ends[is_instant], mean[is_instant])
        charts.append(chart)
    return charts


def campaign_charts(facts: Facts) -> list[Chart]:
    """The measured cost by experiment, and the margin to each limit."""
    names = facts.names
    stride = len(facts.rows) // _MOST_EXPERIMENTS + 1
    rows = [row for row in facts.rows[::-stride][::-1] if "cost" in row.appraisal]
    if not rows:
        return []
    costs, cost_deviations = (_columns(rows, name, 1)[0] for name in ("cost", "cost_std"))
    charts = [_measured_chart(names.label(names.cost), rows, costs, cost_deviations)]
    charts[0].add_line("trend", [row.number for row in rows], costs)

    n_limits = len(names.constraints)
    values = _columns(rows, "constraints", n_limits)
    deviations = _columns(rows, "constraints_std", n_limits)
    for name, value, deviation in zip(names.constraints, values, deviations, strict=True):
        chart = _measured_chart(f"Margin to {names.label(name)}", rows, -value, deviation, [0.0])
        chart.add_line("limit", [chart.x.low, chart.x.high], [0, 0])
        charts.append(chart)
    return charts


def model_charts(facts: Facts) -> list[Chart]:
    """Each output by experiment: as measured, as modelled, and as the corrected model has it."""
    names, rows = facts.names, facts.compared_rows
    if not any("modelled" in row.appraisal for row in rows):
        return []
    numbers = [row.number for row in rows]
    modelled = _columns(rows, "modelled", len(names.outputs))
    measured = np.transpose([row.experiment.y for row in rows])
    deviations = np.sqrt(np.transpose([row.experiment.y_variance for row in rows]))
    charts = []
    for index, name in enumerate(names.outputs):
        curves = {"model": modelled[index]}
        if facts.corrected is not None:
            curves["corrected"] = facts.corrected[:, 0, index]
        shown = np.concatenate(list(curves.values()))
        chart = _measured_chart(names.label(name), rows, measured[index], deviations[index], shown)
        for style, values in curves.items():
            chart.add_line(style, numbers, values)
        chart.add_dots("model", numbers, modelled[index])
        charts.append(chart)
    return charts


def _start(row: Row) -> float:
    return float(row.experiment.time) if row.step.start is None else row.step.start


def _columns(rows: Sequence[Row], name: str, size: int) -> np.ndarray:
    return np.reshape([row.value(name, size) for row in rows], (len(rows), size)).T


def _measured_chart(
    title: str,
    rows: Sequence[Row],
    values: np.ndarray,
    deviations: np.ndarray,
    also_shown: Sequence[float] | np.ndarray = (),
) -> Chart:
    """Values by experiment, with error bars. Those that are not in use are hollow."""
    numbers = np.array([row.number for row in rows])
    bars = values - DEVIATIONS * deviations, values + DEVIATIONS * deviations
    by_number = value_axis(numbers, whole=True)
    chart = Chart(title, by_number, value_axis(values, *bars, also_shown))
    chart.add_segments("bar", (numbers, numbers), bars)
    is_used = np.array([row.step.status == "used" for row in rows])
    chart.add_dots("used", numbers[is_used], values[is_used])
    chart.add_dots("unused", numbers[~is_used], values[~is_used])
    return chart
