"""Tables and JSON on standard output, and the resolution of saved figures."""

import json
import math
from collections.abc import Iterable, Sequence

import numpy as np

FIGURE_DPI = 150
DETAILED_FIGURE_DPI = 130  # Figures with more panels are larger, and get fewer dots per inch.
STUDY_FIGURE_DPI = 110

_UNLIMITED_WIDTH = 10_000  # Rich would cut numbers short to fit the terminal.


def plain(text: str) -> str:
    """The text with control characters spelt out, so that a name cannot drive the terminal."""
    return "".join(map(_printable, text))


def _printable(character: str) -> str:
    if character.isprintable() or character == "\n":
        return character
    return repr(character)[1:-1]  # Without the quotes.


def print_text(text: str) -> None:
    print(plain(text))


def print_table(
    headers: Sequence[str], rows: Iterable[Sequence[object]], *, text_columns: int = 0
) -> None:
    """Prints every digit, however narrow the terminal. The first `text_columns` align left."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    # In a `Text`, a unit in brackets is not taken for markup.
    for index, header in enumerate(headers):
        table.add_column(
            Text(_cell(header)),
            justify="left" if index < text_columns else "right",
            no_wrap=True,
        )
    for row in rows:
        cells = [Text(_cell(value)) for value in row]
        table.add_row(*cells)
    Console(width=_UNLIMITED_WIDTH).print(table)


def _cell(value: object) -> str:
    is_float = isinstance(value, float | np.floating)
    text = f"{value:.7g}" if is_float else str(value)
    return plain(text).replace("\n", " ")


def print_json(value: object) -> None:
    """Strict JSON: a number that is not finite becomes null."""
    print(json.dumps(_jsonable(value), indent=2))


def _jsonable(value: object) -> object:
    if isinstance(value, dict):
        return {key: _jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_jsonable(item) for item in value]
    if hasattr(value, "isoformat"):
        is_missing = value != value  # The NaT of pandas.
        return None if is_missing else value.isoformat()
    if hasattr(value, "tolist"):
        return _jsonable(value.tolist())
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value
