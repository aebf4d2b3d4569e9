"""`jrto advise`"""

from pathlib import Path
from typing import Any

import numpy as np

import jrto
from jrto._autopilot._base import AutopilotBase
from jrto._autopilot._journal._time import as_hours

from ._journal import print_experiments
from ._loading import load_autopilot
from ._output import print_json, print_text

_SHOWN_PERIODS = 10
_WIDEST_SHIFT = 26  # Hours between two zones.


def show_advice(
    name: str,
    path: Path,
    journal: Path | None,
    reading: dict[str, Any],
    as_json: bool,
    plot: Path | None,
) -> None:
    if bad := [pair for pair in reading["columns"] if "=" not in pair]:
        raise ValueError(f"--column needs NAME=TAG, got {bad[0]!r}")
    reading["columns"] = dict(pair.split("=", 1) for pair in reading["columns"])
    with load_autopilot(name) as autopilot:
        log = jrto.read_log(path, autopilot.problem, **reading)
        if journal is not None:
            autopilot._open(journal)
            _keep_zone(autopilot, log, reading["timezone"])
        notes, disturbances = _feed(autopilot, log, plot)
        advice, table, names = (
            autopilot.ask(disturbances),
            autopilot.experiments(),
            autopilot.problem.names,
        )
    if as_json:
        fields = (
            "u",
            "kind",
            "reason",
            "disturbances",
            "optimum",
            "cost",
            "cost_std",
            "saving",
            "saving_std",
        )
        print_json(
            {key: getattr(advice, key) for key in (*fields, "constraints", "constraints_std")}
            | {
                "input_names": names.inputs,
                "constraint_names": names.constraints,
                "units": dict(names.units),
            }
            | {
                "rows": len(log.time),
                "notes": notes,
                "experiments": table.reset_index().to_dict("records"),
            }
        )
        return
    print_text("\n".join(notes) + "\n")
    print_experiments(table.tail(_SHOWN_PERIODS))
    given = ", ".join(
        names.quantity(*pair, 4)
        for pair in zip(names.disturbances, advice.disturbances, strict=True)
    )
    print_text(f"\nFor {given}:" * bool(given) + f"\n{advice}")


def _keep_zone(autopilot: AutopilotBase, log: jrto.Log, zone: str | None) -> None:
    """Overlaps are found by time, so in another zone old rows would pass for new ones, or new ones for old."""
    store, (hours, dated) = autopilot._store, as_hours(log.time[0])
    if store is None or not dated or not store.is_new("zone", {"timezone": zone}):
        return
    ends = [
        float(step.experiment.time)
        for step in store.steps
        if step.experiment and step.start is not None
    ]
    if "zone" in store.latest and ends and hours < ends[-1] + _WIDEST_SHIFT:
        before = store.latest["zone"]["timezone"]
        raise ValueError(
            f"the journal's logs were read {f'with --timezone {before}' if before else 'without --timezone'}. "
            f"Do the same, or begin the log {_WIDEST_SHIFT} hours after the last experiment, or start a new journal"
        )
    autopilot._keep(autopilot._history, zone={"timezone": zone})


def _feed(
    autopilot: AutopilotBase, log: jrto.Log, plot: Path | None
) -> tuple[list[str], np.ndarray | None]:
    """Returns what there is to say of the log, and the present disturbances if no experiment gives them."""
    known, n = autopilot.experiments(), autopilot.problem.lower.size
    detection = autopilot._receive(log.time, log.x, log.y)
    if plot is not None:
        jrto.plot_log(autopilot, log).savefig(plot, dpi=130)
    periods = detection.periods if detection else []
    if not detection or not periods:
        raise ValueError(
            f"the log has no steady period: in none of its {len(log.time):,} usable rows do all signals stay level "
            "for at least 12 rows, and for several times the memory of their noise. --plot FILE shows them"
        )
    idle = sum(
        not autopilot._is_operating(detection.summary(period)[0][: log.x.shape[1]])
        for period in periods
    )
    outside = "far outside the bounds, or where the model has no value"
    if idle == len(periods):
        raise ValueError(f"every steady period lies {outside}; check the columns and their units")
    added, share = (
        len(autopilot.experiments()) - len(known),
        sum(p.stop - p.start for p in periods) / len(log.time),
    )
    notes = [
        *log.notes,
        f"Steady periods: {len(periods)}, with {share:.0%} of the rows. New experiments: {added}.",
    ]
    if idle:
        notes.append(f"Skipped {idle} of the periods, as {outside}.")
    if added + idle < len(periods):
        notes.append(
            "The other periods end no later than the journal's last experiment, or continue it."
        )
    if autopilot._history.steps and autopilot._history.steps[-1].status == "excluded":
        notes.append(
            "The last experiment is excluded, so the advice starts from the last one in use."
        )
    if len(log.time) - periods[-1].stop < 5 or detection.times[-1] < autopilot._time(None)[0]:
        return notes, None
    return [*notes, "The log ends in a transient, which was not learnt from."], np.median(
        log.x[-5:, n:], axis=0
    )
