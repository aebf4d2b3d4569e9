"""A journal as users see it: tables to read and export, and experiments to exclude."""

import contextlib
import json
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ._history import Step, with_status
from ._store import Store
from ._time import as_dates

if TYPE_CHECKING:
    import pandas


def experiment_table(
    causes: Sequence[str], outputs: Sequence[str], steps: Sequence[Step]
) -> "pandas.DataFrame":
    import pandas

    told = [
        (step, step.experiment) for step in steps if step.kind == "experiment" and step.experiment
    ]
    columns = [
        "start",
        "time",
        *causes,
        *outputs,
        *(f"{name} std" for name in outputs),
        "status",
        "note",
    ]
    times: Any = np.array([(step.start, e.time) for step, e in told], float).reshape(-1, 2).T
    if any(step.dated for step, _ in told):
        times = [
            as_dates(np.where([step.dated for step, _ in told], column, np.nan)) for column in times
        ]
    rows = [
        (start, end, *e.x, *e.y, *np.sqrt(e.y_variance), step.status, step.note)
        for start, end, (step, e) in zip(*times, told, strict=True)
    ]
    return pandas.DataFrame(rows, columns=columns).rename_axis("experiment")


def _as_text(cell: Any) -> Any:
    """A spreadsheet would run text that begins like a formula."""
    is_formula = isinstance(cell, str) and (
        cell.lstrip()[:1] in tuple("=+-@") or cell[:1] in tuple("\t\r\n")
    )
    return f"'{cell}" if is_formula else cell


class Journal:
    """An autopilot's journal, without its problem. It can be read while the autopilot runs, but not changed."""

    def __init__(self, path: Any) -> None:
        self._path = self._read(path).path

    @staticmethod
    def _read(path: Any) -> Store:
        with contextlib.closing(Store(path, write=False)) as store:
            return store

    def experiments(self) -> "pandas.DataFrame":
        """The table of `Autopilot.experiments`."""
        store = self._read(self._path)
        problem = store.latest["problem"]
        return experiment_table(
            problem["inputs"] + problem["disturbances"], problem["outputs"], store.steps
        )

    def events(self) -> "pandas.DataFrame":
        """Every experiment, advice and change in order: when it was `recorded`, its `kind`, and its `detail`."""
        import pandas

        return pandas.DataFrame(self._read(self._path).events).set_index("id")

    def export(self, path: Any, *, events: bool = False) -> None:
        """Writes the experiments, or the events, as CSV. Text that looks like a formula gets a leading apostrophe.

        It replaces an earlier export, but no other file.
        """
        if Path(path).suffix.lower() in (".xlsx", ".xls", ".ods", ".parquet", ".json"):
            raise ValueError(
                f"the export is CSV, so {str(path)!r} would mislead; end its name with .csv"
            )
        if Path(path).is_file():
            with open(path, encoding="utf-8-sig", errors="replace") as earlier:
                if (head := earlier.read(30)) and not head.startswith(
                    ('"experiment","start"', '"id","recorded"')
                ):
                    raise ValueError(
                        f"the export would overwrite {str(path)!r}, which is no earlier export"
                    )
        table = self.events() if events else self.experiments()
        table = table.map(
            lambda cell: json.dumps(cell) if isinstance(cell, dict) else _as_text(cell)
        )
        with open(path, "w", encoding="utf-8-sig", errors="backslashreplace", newline="") as file:
            # Quotes keep text in one cell in spreadsheets that split at semicolons.
            table.rename(columns=_as_text).to_csv(file, quoting=2, lineterminator="\r\n")

    def exclude(self, experiment: int, note: str = "") -> None:
        """Keeps the experiment of that number, but out of use."""
        with contextlib.closing(Store(self._path, write=True)) as store:
            store.save(with_status(store.steps, experiment, "excluded", note))

    def include(self, experiment: int, note: str = "") -> None:
        """Undoes `exclude`."""
        with contextlib.closing(Store(self._path, write=True)) as store:
            store.save(with_status(store.steps, experiment, "used", note))

    def accept_model(self) -> None:
        """Lets the next autopilot open the journal with a new model of the same plant."""
        with contextlib.closing(Store(self._path, write=True)) as store:
            store.save(store.steps, problem=store.latest["problem"] | {"model": None})
