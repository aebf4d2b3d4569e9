"""A journal as users see it: tables to read and export, and experiments to exclude."""

import contextlib
import csv
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ._backup import write_backup
from ._events import Event
from ._history import Step, expired_outputs, with_exclusion
from ._json import encoded
from ._store import FilePath, Store
from ._time import as_dates

if TYPE_CHECKING:
    import pandas

_OTHER_FORMATS = ".xlsx", ".xls", ".ods", ".parquet", ".json"
# An export of the experiments, or of the events, begins like this.
_EXPORT_HEADERS = '"experiment","start"', '"id","recorded"'
# With a byte-order mark, by which spreadsheets recognise UTF-8.
_EXPORT_ENCODING = "utf-8-sig"

# A spreadsheet may run a cell as a formula if it begins with one of these.
_FORMULA_SIGNS = "=", "+", "-", "@"
_CONTROL_CHARACTERS = "\t", "\r", "\n"


class Journal:
    """An autopilot's journal, opened without its problem.

    While an autopilot has the file open, it can be read and backed up, but not changed.

    Args:
        path: The file that was given to the autopilot as `journal`.
    """

    def __init__(self, path: FilePath) -> None:
        self._path = _read(path).path

    def experiments(self) -> "pandas.DataFrame":
        """The table of `Autopilot.experiments`."""
        store = _read(self._path)
        problem = store.latest["problem"]
        x_names = problem["inputs"] + problem["disturbances"]
        return experiment_table(x_names, problem["outputs"], store.steps)

    def events(self) -> "pandas.DataFrame":
        """Every experiment, advice and change, in order.

        The columns say when each was `recorded`, its `kind`, its `detail`, and which `version` of
        jrto wrote it.
        """
        import pandas

        events = _read(self._path).events
        return pandas.DataFrame(events, columns=list(Event._fields)).set_index("id")

    def export(self, path: FilePath, *, events: bool = False) -> None:
        """Writes the experiments, or the events, as CSV.

        It replaces an earlier export, but no other file. Text that looks like a formula gets a
        leading apostrophe, so that a spreadsheet does not run it.
        """
        _check_export_path(path)
        table = self.events() if events else self.experiments()
        table = table.map(_as_cell).rename(columns=_as_cell)
        with open(
            path, "w", encoding=_EXPORT_ENCODING, errors="backslashreplace", newline=""
        ) as file:
            # Quotes keep text in one cell in spreadsheets that split at semicolons.
            table.to_csv(file, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\r\n")

    def backup(self, path: FilePath) -> None:
        """Copies the journal as of one moment, even while an autopilot is writing to it.

        The copy appears whole or not at all. It replaces an earlier backup of this journal, but no
        other file.
        """
        write_backup(self._path, path)

    def exclude(self, experiment: int, note: str = "") -> None:
        """Takes the experiment of that number out of use. It stays in the journal."""
        self._set_exclusion(experiment, True, note)

    def include(self, experiment: int, note: str = "") -> None:
        """Undoes `exclude`."""
        self._set_exclusion(experiment, False, note)

    def accept_model(self) -> None:
        """Lets the next autopilot open the journal with a new model of the same plant."""
        with contextlib.closing(Store(self._path, write=True)) as store:
            without_model = store.latest["problem"] | {"model": None}
            store.save(store.steps, problem=without_model)

    def _set_exclusion(self, experiment: int, excluded: bool, note: str) -> None:
        with contextlib.closing(Store(self._path, write=True)) as store:
            store.save(with_exclusion(store.steps, experiment, excluded, note))


def experiment_table(
    x_names: Sequence[str], y_names: Sequence[str], steps: Sequence[Step]
) -> "pandas.DataFrame":
    """A row for each experiment among the steps."""
    import pandas

    times, dated, rows = [], [], []
    for step, expired in zip(steps, expired_outputs(steps), strict=True):
        experiment = step.experiment
        if step.kind == "experiment" and experiment is not None:
            times.append((step.start, experiment.time))
            dated.append(step.dated)
            y_std = np.sqrt(experiment.y_variance)
            expired_names = ", ".join(y_names[output] for output in expired)
            remark = f"expired for {expired_names}" if expired else ""
            note = "; ".join(filter(None, [step.note, remark]))
            rows.append((*experiment.x, *experiment.y, *y_std, step.status, note))

    # An experiment that was told has no start, and gets NaN.
    starts, ends = np.array(times, float).reshape(-1, 2).T
    if any(dated):
        starts = as_dates(np.where(dated, starts, np.nan))
        ends = as_dates(np.where(dated, ends, np.nan))
    timed_rows = [(start, end, *row) for start, end, row in zip(starts, ends, rows, strict=True)]

    std_names = [f"{name} std" for name in y_names]
    columns = ["start", "time", *x_names, *y_names, *std_names, "status", "note"]
    return pandas.DataFrame(timed_rows, columns=columns).rename_axis("experiment")


def _read(path: FilePath) -> Store:
    return Store(path, write=False)


def _check_export_path(path: FilePath) -> None:
    name = repr(str(path))
    if Path(path).suffix.lower() in _OTHER_FORMATS:
        raise ValueError(f"the export is CSV, so {name} would mislead; end its name with .csv")
    if not Path(path).is_file():
        return
    longest_header = max(map(len, _EXPORT_HEADERS))
    with open(path, encoding=_EXPORT_ENCODING, errors="replace") as file:
        beginning = file.read(longest_header)
    if beginning and not beginning.startswith(_EXPORT_HEADERS):
        raise ValueError(f"the export would overwrite {name}, which is no earlier export")


def _as_cell(value: object) -> object:
    """The value as it is exported: a detail as JSON, and text so that it cannot run."""
    if isinstance(value, dict):
        return encoded(value)
    if not isinstance(value, str):
        return value
    is_formula = value.lstrip().startswith(_FORMULA_SIGNS) or value.startswith(_CONTROL_CHARACTERS)
    return f"'{value}" if is_formula else value
