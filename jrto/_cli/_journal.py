"""`jrto journal`"""

import json
from pathlib import Path
from typing import Any

import jrto

from ._output import print_json, print_table, print_text


def print_experiments(table: Any) -> None:
    def cell(value: Any) -> Any:
        if value != value:
            return ""
        return f"{value:%Y-%m-%d %H:%M}" if hasattr(value, "strftime") else value

    n_outputs = sum(name.endswith(" std") for name in table.columns)
    rows = [
        (
            *map(cell, row[: -2 - n_outputs]),
            *(f"{std:.1e}" for std in row[-2 - n_outputs : -2]),
            *row[-2:],
        )
        for row in table.itertuples()
    ]
    zone = " [UTC]" if table.dtypes.iloc[1].kind == "M" else ""
    print_table(
        ["experiment", *(name + zone for name in table.columns[:2]), *table.columns[2:]], rows
    )


def show_journal(journal: jrto.Journal, events: bool, export: Path | None, as_json: bool) -> None:
    if export is not None:
        journal.export(export, events=events)
    table = journal.events() if events else journal.experiments()
    if as_json:
        print_json(table.reset_index().to_dict("records"))
    elif export is not None:
        print_text(f"Wrote {len(table)} rows to {export}.")
    elif events:
        print_text(
            "\n".join(
                f"{when}  {kind:10}  {json.dumps(detail)}"
                for when, kind, detail in table.to_numpy()
            )
        )
    else:
        print_experiments(table)
