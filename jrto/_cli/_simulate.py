"""`jrto simulate`: an autopilot on a simulated plant, with a row for each period."""

import dataclasses
from pathlib import Path

import jax
import numpy as np

import jrto
from jrto import problems
from jrto._autopilot._blocks._advice import KINDS, STAND_BY
from jrto._autopilot._units._learning import UnitLearning
from jrto._plots._autopilot import count_panels
from jrto._plots._style import panels

from ._loading import load_benchmark
from ._output import DETAILED_FIGURE_DPI, print_json, print_table, print_text
from ._rule_options import RuleOptions

_DEFAULT_PERIODS = 25
_SHOWN_PERIODS = 40  # The table has the first so many, and the last.
_HISTORY_FIELDS = "time", "u", "disturbances", "cost", "constraints", "expired", "database"


def show_simulation(
    name: str, *, seed: int, steps: int | None, rules: RuleOptions, as_json: bool, plot: Path | None
) -> None:
    campaign = _run_campaign(name, seed, steps, rules)
    simulation = jax.device_get(campaign.simulation)
    losses = simulation.cost - np.asarray(campaign.ideal)
    summary = _summary(simulation, losses)

    if as_json:
        history = {field: getattr(simulation, field) for field in _HISTORY_FIELDS}
        history["kind"] = [KINDS[kind] for kind in simulation.kind]
        history["loss"] = losses
        print_json({"name": name, "u": simulation.u[-1], "summary": summary, "history": history})
    else:
        _print_periods(simulation, losses)
        _print_summary(summary)
    if plot is not None:
        _save_figure(campaign, simulation, plot)


def _run_campaign(name: str, seed: int, steps: int | None, rules: RuleOptions) -> problems.Campaign:
    """A name that both a campaign and a benchmark have means the benchmark if options are given."""
    is_campaign = name in problems.campaign_names()
    is_benchmark = name in problems.names()
    settings = rules.settings()
    if is_campaign and not (steps or settings):
        return problems.campaign(name, seed)
    if is_benchmark or ":" in name:
        benchmark = load_benchmark(name)
        if benchmark.autopilot is not None:
            benchmark = dataclasses.replace(
                benchmark, autopilot={**benchmark.autopilot, **settings}
            )
        return problems.campaign_on(benchmark, seed, steps or _DEFAULT_PERIODS)

    if is_campaign and settings:
        raise ValueError(
            f"--structure, --max-move and --resolution do not apply to {name}, "
            "whose settings are fixed"
        )
    if is_campaign:
        raise ValueError(f"--steps does not apply to {name}, whose length is fixed")
    campaigns = ", ".join(problems.campaign_names())
    raise ValueError(
        f"unknown name {name!r}: expected a benchmark, file.py:object, or one of {campaigns}"
    )


def _summary(simulation: jrto.Simulation, losses: np.ndarray) -> dict[str, float | None]:
    stand_by_periods = np.flatnonzero(simulation.kind == STAND_BY)
    first_stand_by = int(stand_by_periods[0]) if stand_by_periods.size else None
    is_over_limit = (simulation.constraints > 0).any(axis=1)
    has_tripped = np.isnan(simulation.y).all(axis=1)
    trips = {"trips": int(has_tripped.sum())} if has_tripped.any() else {}
    known_losses = losses[~np.isnan(losses)]
    return {
        "periods": len(simulation.kind),
        "experiments before stand-by": first_stand_by,
        "periods in stand-by": stand_by_periods.size,
        "times the data expired": int(simulation.expired.sum()),
        "periods over a limit": int(is_over_limit.sum()),
        **trips,
        "mean loss": float(known_losses.mean()) if known_losses.size else np.nan,
        "final loss": float(losses[-1]),
    }


def _print_periods(simulation: jrto.Simulation, losses: np.ndarray) -> None:
    names = simulation.names
    quantities = [*names.inputs, *names.disturbances, names.cost]
    headers = ["advice", "time", *map(names.label, quantities), "loss", "database", ""]

    periods = list(range(len(simulation.kind)))
    del periods[_SHOWN_PERIODS:-1]
    rows = [
        [
            KINDS[simulation.kind[period]],
            simulation.time[period],
            *simulation.u[period],
            *simulation.disturbances[period],
            simulation.cost[period],
            f"{losses[period]:.3g}",
            simulation.database[period],
            _remark(simulation, period),
        ]
        for period in periods
    ]
    print_table(headers, rows, text_columns=1)


def _remark(simulation: jrto.Simulation, period: int) -> str:
    if np.isnan(simulation.y[period]).all():
        return "trip"
    return "data expire" if simulation.expired[period] else ""


def _print_summary(summary: dict[str, float | None]) -> None:
    print()
    for label, value in summary.items():
        text = "never" if value is None else f"{value:.4g}"
        print_text(f"{label.capitalize()}: {text}")


def _save_figure(campaign: problems.Campaign, simulation: jrto.Simulation, path: Path) -> None:
    """The course of the campaign, and then the model that was learnt for each output."""
    n_course_panels = count_panels(simulation)
    n_outputs = len(simulation.names.outputs)
    figure, axes = panels(n_course_panels + n_outputs)
    course_axes, model_axes = axes[:n_course_panels], axes[n_course_panels:]
    jrto.plot_simulation(simulation, campaign.ideal, course_axes)
    autopilot, after = campaign.autopilot, campaign.simulation
    if isinstance(autopilot._core, UnitLearning):
        jrto.plot_units(autopilot, after=after, ax=model_axes)
    else:
        jrto.plot_model(autopilot, campaign.plant, after=after, ax=model_axes)
    figure.savefig(path, dpi=DETAILED_FIGURE_DPI)
