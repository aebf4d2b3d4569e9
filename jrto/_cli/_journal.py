"""`jrto journal`: lists, exports, backs up or amends an autopilot's journal."""

from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import jrto
from jrto._autopilot._journal._json import encoded

from ._output import print_json, print_table, print_text

if TYPE_CHECKING:
    import pandas

# A table of experiments has the start and the end, the measured values, each output's standard
# deviation, and then the status and the note.
_TIME_COLUMNS = 2
_TEXT_COLUMNS = 2


def amend_journal(
    path: Path, *, exclude: Sequence[int], include: Sequence[int], note: str, accept_model: bool
) -> jrto.Journal:
    """Opens the journal, and makes whatever changes the flags ask for."""
    if note and not (exclude or include):
        raise ValueError("--note needs --exclude or --include")
    journal = jrto.Journal(path)
    for number in exclude:
        journal.exclude(number, note)
    for number in include:
        journal.include(number, note)
    if accept_model:
        journal.accept_model()
    return journal


def show_journal(
    journal: jrto.Journal,
    *,
    events: bool,
    export: Path | None,
    backup: Path | None,
    report: Path | None,
    as_json: bool,
) -> None:
    written = []
    if backup is not None:
        journal.backup(backup)
        written.append(f"Wrote a backup to {backup}.")
    if report is not None:
        jrto.write_report(journal, report)
        written.append(f"Wrote the report to {report}.")
    if written and not as_json:
        print_text("\n".join(written))
    if written and not (events or export or as_json):
        return
    if export is not None:
        journal.export(export, events=events)
    table = journal.events() if events else journal.experiments()
    if as_json:
        print_json(table_records(table))
    elif export is not None:
        print_text(f"Wrote {len(table)} rows to {export}.")
    elif events:
        _print_events(table)
    else:
        print_experiments(table)


def table_records(table: "pandas.DataFrame") -> Sequence[Mapping[Hashable, object]]:
    """The rows for JSON, each with its number."""
    return table.reset_index().to_dict("records")


def _print_events(table: "pandas.DataFrame") -> None:
    lines = []
    for recorded, kind, detail, version in table.to_numpy():
        writer = version if isinstance(version, str) else "-"
        lines.append(f"{recorded}  {writer:6}  {kind:10}  {encoded(detail)}")
    print_text("\n".join(lines))


def print_experiments(table: "pandas.DataFrame") -> None:
    n_outputs = sum(name.endswith(" std") for name in table.columns)
    first_text = -_TEXT_COLUMNS
    first_deviation = first_text - n_outputs
    rows = []
    for row in table.itertuples():
        times = map(_shown_time, row[1 : 1 + _TIME_COLUMNS])
        values = row[0], *times, *row[1 + _TIME_COLUMNS : first_deviation]
        deviations = [f"{std:.1e}" for std in row[first_deviation:first_text]]
        rows.append([*values, *deviations, *row[first_text:]])

    is_dated = table.dtypes.iloc[1].kind == "M"  # NumPy's letter for dates.
    zone = " [UTC]" if is_dated else ""
    time_headers = [name + zone for name in table.columns[:_TIME_COLUMNS]]
    print_table(["experiment", *time_headers, *table.columns[_TIME_COLUMNS:]], rows)


def _shown_time(time: object) -> str:
    is_missing = time != time  # NaN, or the NaT of a missing date.
    if is_missing:
        return ""
    # An epoch needs all its digits to differ from the next.
    return f"{time:%Y-%m-%d %H:%M}" if hasattr(time, "strftime") else f"{time:.13g}"
