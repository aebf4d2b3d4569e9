"""`jrto simulate`"""

from pathlib import Path

import jax
import numpy as np

import jrto
from jrto import problems
from jrto._autopilot._blocks._advice import KINDS
from jrto._plots._autopilot import count_panels
from jrto._plots._style import panels

from ._loading import load_benchmark
from ._output import print_json, print_table, print_text

_SHOWN_PERIODS = 40


def _campaign(name: str, seed: int, steps: int | None) -> problems.Campaign:
    if name in problems.campaign_names() and not (steps and name in problems.names()):
        if steps:
            raise ValueError(f"--steps does not apply to {name}, whose length is fixed")
        return problems.campaign(name, seed)
    if name not in problems.names() and ":" not in name:
        campaigns = ", ".join(problems.campaign_names())
        raise ValueError(
            f"unknown name {name!r}: expected a benchmark, file.py:object, or one of {campaigns}"
        )
    return problems.campaign_on(load_benchmark(name), seed, steps or 25)


def show_simulation(
    name: str, seed: int, steps: int | None, as_json: bool, plot: Path | None
) -> None:
    campaign = _campaign(name, seed, steps)
    run = jax.device_get(campaign.simulation)
    names, losses, kinds = (
        run.names,
        run.cost - np.asarray(campaign.ideal),
        [KINDS[kind] for kind in run.kind],
    )
    standing = np.flatnonzero(run.kind == 2)
    summary = {
        "periods": len(kinds),
        "experiments before stand-by": int(standing[0]) if standing.size else None,
        "periods in stand-by": standing.size,
        "times the data expired": int(run.expired.sum()),
        "periods over a limit": int((run.constraints > 0).any(axis=1).sum()),
        "mean loss": float(losses.mean()),
        "final loss": float(losses[-1]),
    }
    if as_json:
        rows = {
            key: getattr(run, key)
            for key in ("time", "u", "disturbances", "cost", "constraints", "expired", "database")
        }
        print_json(
            {
                "name": name,
                "u": run.u[-1],
                "summary": summary,
                "history": rows | {"kind": kinds, "loss": losses},
            }
        )
    else:
        shown = sorted({*range(min(len(kinds), _SHOWN_PERIODS)), len(kinds) - 1})
        headers = [
            "advice",
            "time",
            *map(names.label, (*names.inputs, *names.disturbances, names.cost)),
            "loss",
            "database",
            "",
        ]
        print_table(
            headers,
            [
                (
                    kinds[k],
                    run.time[k],
                    *run.u[k],
                    *run.disturbances[k],
                    run.cost[k],
                    f"{losses[k]:.3g}",
                    run.database[k],
                    "data expire" * bool(run.expired[k]),
                )
                for k in shown
            ],
            text_columns=1,
        )
        print_text(
            "".join(
                f"\n{key.capitalize()}: {'never' if value is None else f'{value:.4g}'}"
                for key, value in summary.items()
            )
        )
    if plot is not None:
        figure, axes = panels(count_panels(run) + len(names.outputs))
        jrto.plot_simulation(run, campaign.ideal, axes[: count_panels(run)])
        jrto.plot_model(
            campaign.autopilot,
            campaign.plant,
            after=campaign.simulation,
            ax=axes[count_panels(run) :],
        )
        figure.savefig(plot, dpi=130)
