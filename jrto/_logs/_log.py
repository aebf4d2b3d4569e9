"""A raw log, and the function that reads one."""

import dataclasses
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Literal

import numpy as np

from jrto._problem._problem import Problem


@dataclasses.dataclass(frozen=True)
class Log:
    """Raw samples, oldest first, ready for `autopilot.feed(log.time, log.x, log.y)`.

    Attributes:
        time: Dates in UTC, or the file's own numbers.
        x: The inputs and disturbances, one row per time.
        y: The outputs. Only with `partial` are any NaN.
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
    numeric_time: str | None = None,
    ignore_columns: str | Iterable[str] = (),
    good_quality: str | int | Iterable[str | int] = (),
    sentinels: float | Iterable[float | str] | None = None,
    partial: bool | Literal["lasting"] = False,
) -> Log:
    """Reads a historian's export, as text or as a workbook.

    What the file leaves ambiguous is an error.

    Args:
        path: The file.
        problem: Its names are matched to the columns, ignoring case, spaces and a unit in
            brackets.
        columns: Maps a name to a column or tag that is called otherwise. The keys `"time"`,
            `"quality"`, `"tag"` and `"value"` say which column holds those, and `"NAME.time"` and
            `"NAME.quality"` do so for one signal. `"#3"` stands for the third column.
        date_order: `"dmy"`, `"mdy"` or `"ymd"`.
        decimal: `"."` or `","`.
        timezone: That of times without an offset, such as `"Europe/Zurich"`.
        encoding: Such as `"cp1250"`.
        sheet: The name of a workbook's sheet.
        numeric_time: What a time that is a number means, such as `"unix-ms"`, `"excel"` or
            `"plain"`. Unless it is given, `settling_time` and `drift_time` are in the unit of
            those numbers, even where they become dates.
        ignore_columns: Columns that do not matter, although they seem to.
        good_quality: The flags or codes that mark a good value.
        sentinels: The numbers that stand for a missing value. By default they are the usual ones,
            such as -9999, where they lie far from the signal's other values. `[]` is for none.
        partial: Whether to keep the rows that lack only some outputs, with NaN for those. Give
            `feed` `partial=True` too. `"lasting"` does so only for the outputs of a dead or slow
            instrument, and still skips isolated bad rows.
    """
    from ._memory import release_memory
    from ._reader import Options, read
    from ._times import TimeOptions

    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a jrto.Problem, got {type(problem).__name__}")
    if partial not in (False, True, "lasting"):
        raise ValueError(f"partial must be False, True or 'lasting', got {partial!r}")
    options = Options(
        columns=columns or {},
        ignore_columns=_as_texts(ignore_columns),
        good_quality=_as_texts(good_quality),
        sentinels=None if sentinels is None else _as_sentinels(sentinels),
        times=TimeOptions(date_order, decimal, timezone, numeric_time),
        encoding=encoding,
        sheet=sheet,
        gaps="lasting" if partial == "lasting" else "any" if partial else "none",
    )
    try:
        samples, notes = read(Path(path), problem.names, options)
        return Log(samples.time, samples.x, samples.y, notes)
    except ValueError as error:
        raise ValueError(f"cannot read the log {str(path)!r}: {error}") from error
    finally:
        release_memory()


def _as_texts(given: object) -> list[str]:
    """One item, or several."""
    if isinstance(given, Iterable) and not isinstance(given, str):
        return [str(item) for item in given]
    return [str(given)]


def _as_sentinels(given: object) -> list[float]:
    try:
        return [float(text) for text in _as_texts(given) if text.casefold() != "none"]
    except ValueError:
        raise ValueError(f"--sentinel must be a number, or none, got {given!r}") from None
