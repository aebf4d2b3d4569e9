"""A progress bar on standard error."""

import contextlib
import sys
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def progress_bar(
    description: str, total: int, show: bool | None
) -> Iterator[Callable[[int], None]]:
    """Yields a function that advances the bar. By default the bar shows only on a terminal."""
    if show is None:
        show = sys.stderr.isatty()
    if not show:
        yield lambda amount: None
        return
    # Imported here, so that only those who see a bar wait for rich to load.
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    console = Console(stderr=True)
    with Progress(*columns, console=console, redirect_stdout=False) as bar:
        task = bar.add_task(description, total=total)
        yield lambda amount: bar.advance(task, amount)
