"""A raw log, and the function that reads one."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from jrto._problem._problem import Problem


@dataclasses.dataclass(frozen=True)
class Log:
    """Raw samples, oldest first, ready for `autopilot.feed(log.time, log.x, log.y)`.

    Attributes:
        time: Dates in UTC, or the file's own numbers.
        x: The inputs and disturbances, one row per time.
        y: The outputs.
        notes: What was read, how, and what was skipped.
    """

    time: np.ndarray
    x: np.ndarray
    y: np.ndarray
    notes: tuple[str, ...]


def read_log(
    path: str | os.PathLike[str],
    problem: Problem,
    *,
    columns: Mapping[str, str] | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    timezone: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Log:
    """Reads a historian's export, as text or as a workbook.

    What the file leaves ambiguous is an error.

    Args:
        path: The file.
        problem: Its names are matched to the columns, ignoring case, spaces and a unit in
            brackets.
        columns: Maps a name, or `"time"`, to a column that is called otherwise.
        date_order: `"dmy"`, `"mdy"` or `"ymd"`.
        decimal: `"."` or `","`.
        timezone: That of times without an offset, such as `"Europe/Zurich"`.
        encoding: Such as `"cp1250"`.
        sheet: The name of a workbook's sheet.
    """
    import pyarrow

    from ._reader import Options, read

    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a jrto.Problem, got {type(problem).__name__}")
    options = Options(
        date_order=date_order, decimal=decimal, timezone=timezone, encoding=encoding, sheet=sheet
    )
    try:
        samples, notes = read(Path(path), problem.names, columns or {}, options)
        return Log(time=samples.time, x=samples.x, y=samples.y, notes=notes)
    except ValueError as error:
        raise ValueError(f"cannot read the log {str(path)!r}: {error}") from error
    finally:
        pyarrow.default_memory_pool().release_unused()  # Or it keeps three times the file's size.
