"""`jrto advise`: feeds a historian's log to an autopilot, and prints where to move next."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

import jrto
from jrto._autopilot._base import AutopilotBase
from jrto._autopilot._feed import NOT_OPERATING
from jrto._autopilot._signals._detector import Detection
from jrto._problem._names import Names
from jrto._report._page import write_page
from jrto._report._writing import autopilot_facts

from ._journal import print_experiments, table_records
from ._loading import load_autopilot
from ._output import DETAILED_FIGURE_DPI, print_json, print_text
from ._rule_options import RuleOptions

if TYPE_CHECKING:
    import pandas

_SHOWN_EXPERIMENTS = 10
_DISTURBANCE_DIGITS = 4
_WIDEST_ZONE_SHIFT = 26  # Hours between two zones.
# Fewer rows after the last steady period are no transient. So many give the present disturbances.
_TRANSIENT_ROWS = 5
_ADVICE_FIELDS = (
    "u",
    "kind",
    "reason",
    "disturbances",
    "optimum",
    "cost",
    "cost_std",
    "saving",
    "saving_std",
    "constraints",
    "constraints_std",
    "changed",
    "inconsistent",
)


class LogOptions(NamedTuple):
    """How to read the log: see `jrto.read_log`."""

    columns: Sequence[str]  # Each is NAME=TAG.
    date_order: str | None
    decimal: str | None
    timezone: str | None
    encoding: str | None
    sheet: str | None
    numeric_time: str | None
    ignore_columns: Sequence[str]
    good_quality: Sequence[str]
    sentinels: Sequence[str] | None


def show_advice(
    name: str,
    path: Path,
    options: LogOptions,
    *,
    rules: RuleOptions,
    journal: Path | None,
    as_json: bool,
    plot: Path | None,
    report: Path | None,
) -> None:
    with load_autopilot(name) as autopilot:
        autopilot._amend(rules.settings())
        log = _read(path, autopilot.problem, options)
        if journal is not None:
            autopilot._open(journal)
            _check_and_record_zone(autopilot, log, options.timezone)
        notes, disturbances = _feed(autopilot, log, plot, report)
        advice = autopilot.ask(disturbances)
        if report is not None:
            write_page(autopilot_facts(autopilot, advice, log, notes), report)
        experiments = autopilot.experiments()
        names = autopilot.problem.names

    if as_json:
        fields = {field: getattr(advice, field) for field in _ADVICE_FIELDS}
        fields |= {
            "input_names": names.inputs,
            "constraint_names": names.constraints,
            "units": dict(names.units),
            "rows": len(log.time),
            "notes": notes,
            "experiments": table_records(experiments),
        }
        print_json(fields)
    else:
        _print_advice(advice, names, notes, experiments)


def _read(path: Path, problem: jrto.Problem, options: LogOptions) -> jrto.Log:
    arguments = options._asdict()
    arguments["columns"] = _parse_columns(options.columns)
    return jrto.read_log(path, problem, partial="lasting", **arguments)


def _parse_columns(pairs: Sequence[str]) -> dict[str, str]:
    columns = {}
    for pair in pairs:
        name, equals, tag = pair.partition("=")
        if not equals:
            raise ValueError(f"--column needs NAME=TAG, got {pair!r}")
        columns[name] = tag
    return columns


def _print_advice(
    advice: jrto.Advice, names: Names, notes: Sequence[str], experiments: "pandas.DataFrame"
) -> None:
    print_text("\n".join(notes) + "\n")
    print_experiments(experiments.tail(_SHOWN_EXPERIMENTS))
    disturbances = [
        names.quantity(name, value, _DISTURBANCE_DIGITS)
        for name, value in zip(names.disturbances, advice.disturbances, strict=True)
    ]
    heading = f"\nFor {', '.join(disturbances)}:" if disturbances else ""
    print_text(f"{heading}\n{advice}")


def _check_and_record_zone(autopilot: AutopilotBase, log: jrto.Log, zone: str | None) -> None:
    """Refuses a change of time zone while the log may overlap the journal's experiments.

    Overlaps are found by time, so in another zone old rows would pass for new ones, or new ones
    for old.
    """
    store = autopilot._store
    log_start, is_dated = autopilot._time(log.time[0])
    record = {"timezone": zone}
    if store is None or not is_dated or not store.is_new("zone", record):
        return

    period_ends = [
        float(step.experiment.time)
        for step in store.steps
        if step.experiment and step.start is not None
    ]
    may_overlap = period_ends and log_start < period_ends[-1] + _WIDEST_ZONE_SHIFT
    if may_overlap and "zone" in store.latest:
        earlier_zone = store.latest["zone"]["timezone"]
        how = f"with --timezone {earlier_zone}" if earlier_zone else "without --timezone"
        raise ValueError(
            f"the journal's logs were read {how}. Do the same, or begin the log "
            f"{_WIDEST_ZONE_SHIFT} hours after the last experiment, or start a new journal"
        )
    autopilot._commit(autopilot._history, zone=record)


def _feed(
    autopilot: AutopilotBase, log: jrto.Log, plot: Path | None, report: Path | None
) -> tuple[list[str], np.ndarray | None]:
    """Returns the notes on the log, and the present disturbances if no experiment gives them."""
    n_rows = len(log.time)
    n_known = len(autopilot.experiments())
    detection = autopilot._feed_and_detect(log.time, log.x, log.y, partial=True, is_export=True)
    if plot is not None:
        jrto.plot_log(autopilot, log).savefig(plot, dpi=DETAILED_FIGURE_DPI)
    if detection is None or not detection.periods:
        if report is not None:  # Or an earlier page would go on showing its advice.
            write_page(autopilot_facts(autopilot, None, log, log.notes), report)
        raise ValueError(
            f"the log has no steady period in its {n_rows:,} usable rows. "
            f"{autopilot.waiting_for} --plot FILE shows the signals"
        )
    notes = [
        *log.notes,
        *_notes_on_time_unit(autopilot, log),
        *_notes_on_periods(autopilot, log, detection, n_known),
    ]

    rows_after_last_period = n_rows - detection.periods[-1].stop
    last_experiment_time, _ = autopilot._time(None)
    journal_is_newer = detection.times[-1] < last_experiment_time
    if rows_after_last_period < _TRANSIENT_ROWS or journal_is_newer:
        return notes, None
    notes.append(f"The log ends in a transient, which was not learnt from. {autopilot.waiting_for}")
    n_inputs = autopilot.problem.lower.size
    last_disturbances = log.x[-_TRANSIENT_ROWS:, n_inputs:]
    return notes, np.median(last_disturbances, axis=0)


def _notes_on_time_unit(autopilot: AutopilotBase, log: jrto.Log) -> list[str]:
    _, counts_in_hours = autopilot._time(log.time[0])
    if counts_in_hours or not isinstance(log.time[0], np.datetime64):
        return []
    return [
        "This campaign counts time in the log's own numbers, as do its settling_time and "
        "drift_time. For dates and hours, give --numeric-time when a campaign begins."
    ]


def _notes_on_periods(
    autopilot: AutopilotBase, log: jrto.Log, detection: Detection, n_known: int
) -> list[str]:
    """What became of the steady periods. The autopilot had `n_known` experiments before them."""
    n_periods = len(detection.periods)
    n_skipped = _count_shutdowns(autopilot, log, detection)
    if n_skipped == n_periods:
        raise ValueError(
            f"every steady period lies {NOT_OPERATING}; check the columns and their units"
        )
    n_added = len(autopilot.experiments()) - n_known
    steady_rows = sum(period.stop - period.start for period in detection.periods)
    steady_share = steady_rows / len(log.time)

    notes = [
        f"Steady periods: {n_periods}, with {steady_share:.0%} of the rows. "
        f"New experiments: {n_added}."
    ]
    if n_skipped:
        notes.append(f"Skipped {n_skipped} of the periods, as {NOT_OPERATING}.")
    if n_added + n_skipped < n_periods:
        notes.append(
            "The other periods end no later than the journal's last experiment, or continue it."
        )
    steps = autopilot._history.steps
    if steps and steps[-1].status == "excluded":
        notes.append(
            "The last experiment is excluded, so the advice starts from the last one in use."
        )
    return notes


def _count_shutdowns(autopilot: AutopilotBase, log: jrto.Log, detection: Detection) -> int:
    """In how many of the steady periods the plant was not operating."""
    x_size = log.x.shape[1]
    count = 0
    for period in detection.periods:
        means = detection.summary(period)[0]
        if not autopilot._is_operating(means[:x_size]):
            count += 1
    return count
