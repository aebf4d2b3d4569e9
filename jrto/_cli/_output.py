"""Tables and JSON on standard output."""

import json
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np


def plain(text: str) -> str:
    """The text with control characters spelt out, so that a name cannot drive the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def print_text(text: str) -> None:
    print(plain(text))


def print_table(
    headers: Sequence[str], rows: Iterable[Sequence[Any]], *, text_columns: int = 0
) -> None:
    """Prints every digit, however narrow the terminal. The first `text_columns` are aligned left."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for index, header in enumerate(headers):
        table.add_column(
            Text(plain(header).replace("\n", " ")),
            justify="left" if index < text_columns else "right",
            no_wrap=True,
        )
    for row in rows:
        table.add_row(*(Text(plain(_cell(value)).replace("\n", " ")) for value in row))
    Console(width=10_000).print(table)


def _cell(value: Any) -> str:
    return f"{value:.7g}" if isinstance(value, float | np.floating) else str(value)


def _jsonable(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_jsonable(item) for item in value]
    if hasattr(value, "isoformat"):
        return value.isoformat() if value == value else None
    if hasattr(value, "tolist"):
        return _jsonable(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(value: Any) -> None:
    """Strict JSON: a number that is not finite becomes null."""
    print(json.dumps(_jsonable(value), indent=2))
