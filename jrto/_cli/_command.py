"""What surrounds every command: the compilation cache, and short messages for mistakes."""

import contextlib
import gc
import logging
import sys
from collections.abc import Iterator
from pathlib import Path

import typer

_EXIT_CODE_OF_MISTAKE = 2
# Tracing makes millions of objects that stay alive. With Python's own thresholds, collecting
# garbage among them takes a fifth of its time.
_GARBAGE_THRESHOLDS = 200_000, 50, 50


def _check_plot_file(path: Path) -> None:
    from matplotlib.backend_bases import FigureCanvasBase

    formats = FigureCanvasBase.get_supported_filetypes()
    extension = path.suffix.removeprefix(".").lower()
    if extension not in formats:
        raise ValueError(
            f"--plot needs a file name that ends in one of {', '.join(formats)}, got {str(path)!r}"
        )
    if not path.parent.is_dir():
        raise ValueError(f"--plot cannot write {str(path)!r}: the folder does not exist")


def _log_to_standard_error() -> None:
    log = logging.getLogger("jrto")
    log.addHandler(logging.StreamHandler())
    log.setLevel(logging.INFO)


@contextlib.contextmanager
def command(
    plot: Path | None = None,
    backend: str | None = None,
    verbose: bool = False,
    report: Path | None = None,
) -> Iterator[None]:
    """Ends with exit code 2 on a user's mistake. Files to be written are checked first."""
    gc.set_threshold(*_GARBAGE_THRESHOLDS)
    from jrto import use_backend

    from ._cache import use_compilation_cache
    from ._output import plain

    try:
        use_compilation_cache()
        if plot is not None:
            _check_plot_file(plot)
        if report is not None:
            from jrto._report._page import checked_page_path

            checked_page_path(report)
        if verbose:
            _log_to_standard_error()
        with contextlib.nullcontext() if backend is None else use_backend(backend):
            yield
    except BrokenPipeError:
        raise  # The reader, such as `head`, has had enough. That is no mistake.
    except (ValueError, TypeError, OSError, ModuleNotFoundError) as error:
        print(plain(f"Error: {error}"), file=sys.stderr)
        raise typer.Exit(_EXIT_CODE_OF_MISTAKE) from None
