"""The cells of sheets and typed tables as text, without loss, and what merged cells cover."""

import datetime
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import pyarrow

from ._reading import HEAD_ROWS, Reading, from_batches, in_batches
from ._source import refusing_damage

# Excel's error cells, by their code in the binary formats.
ERRORS = {
    0x00: "#NULL!",
    0x07: "#DIV/0!",
    0x0F: "#VALUE!",
    0x17: "#REF!",
    0x1D: "#NAME?",
    0x24: "#NUM!",
    0x2A: "#N/A",
}
OTHER_ERROR = "#ERROR"
NO_VALUE = "#NO VALUE"  # Of a formula that was never calculated.
_MOST_CELLS = 30_000_000  # A sheet takes 32 bytes for each cell of its rectangle, filled or not.
_MERGED = "#MERGED"
_LARGEST_EXACT_INTEGER = 2**53
# Times are stored as fractions of a day. With eight decimals, and drift from adding up steps, a
# whole second comes back as 59.999.
_ROUNDING_MICROSECONDS = 2000


class Merge(NamedTuple):
    """A merged cell. Rows and columns count from 0."""

    row: int
    column: int
    height: int
    width: int


def check_extent(name: str, height: int, width: int) -> None:
    if height * width > _MOST_CELLS:
        raise ValueError(
            f"sheet {name!r} spans {height:,} rows and {width:,} columns, over the limit of "
            f"{_MOST_CELLS:,} cells. Delete any stray cells far from the table, save it as CSV, "
            "or choose another sheet with --sheet"
        )


def number_text(value: float) -> str:
    if value.is_integer() and abs(value) <= _LARGEST_EXACT_INTEGER:
        return str(int(value))
    # With an exponent, a true number cannot be mistaken for text with a thousands mark.
    return "NaN" if math.isnan(value) else f"{value:.17e}"


def duration_text(duration: datetime.timedelta) -> str:
    sign = "-" if duration < datetime.timedelta(0) else ""
    hours, rest = divmod(abs(duration), datetime.timedelta(hours=1))
    clock = (datetime.datetime.min + rest).time().isoformat()
    return f"{sign}{hours:02}{clock[2:]}"


def as_text(rows: Iterable[Sequence[object]]) -> Iterator[list[str]]:
    """The rows of a sheet. Its head shows which columns have clocks, and which have fractions."""
    rows = iter(rows)
    head = list(itertools.islice(rows, HEAD_ROWS))
    cells = [(at, value) for row in head for at, value in enumerate(row)]
    with_clock = {at for at, value in cells if isinstance(value, datetime.datetime)}
    with_fraction = {
        at
        for at, value in cells
        if isinstance(value, datetime.datetime | datetime.time) and not _is_nearly_whole(value)
    }

    def text(at: int, value: object) -> str:
        if isinstance(value, float):
            return number_text(value)
        if isinstance(value, datetime.datetime | datetime.time):
            return str(value if at in with_fraction else _rounded(value))
        if isinstance(value, datetime.date) and at in with_clock:
            return f"{value} 00:00:00"
        return duration_text(value) if isinstance(value, datetime.timedelta) else str(value)

    for row in itertools.chain(head, rows):
        yield [text(at, value) for at, value in enumerate(row)]


def _is_nearly_whole(time: datetime.datetime | datetime.time) -> bool:
    return min(time.microsecond, 1_000_000 - time.microsecond) <= _ROUNDING_MICROSECONDS


def _rounded(time: datetime.datetime | datetime.time) -> datetime.datetime | datetime.time:
    if not time.microsecond or not _is_nearly_whole(time):
        return time
    is_clock = isinstance(time, datetime.time)
    moment = (
        datetime.datetime.combine(datetime.date.min, time)
        if isinstance(time, datetime.time)
        else time
    )
    if moment.year == datetime.MAXYEAR:
        return time
    rounded = (moment + datetime.timedelta(seconds=0.5)).replace(microsecond=0)
    if is_clock:
        # A clock stays within its day, since its date is in another cell.
        return rounded.time() if rounded.date() == moment.date() else time
    return rounded


def unmerged(rows: Iterable[list[str]], merges: Iterable[Merge]) -> Iterator[list[str]]:
    """A merged cell holds for all its rows. In a row of values, what it covers is not blank."""
    waiting = sorted(merges, reverse=True)
    active: list[tuple[Merge, str]] = []
    for at, row in enumerate(rows):
        while waiting and waiting[-1].row <= at:
            merge = waiting.pop()
            if merge.column < len(row) and row[merge.column].strip():
                active.append((merge, row[merge.column]))
        if active:
            active = [(merge, text) for merge, text in active if at < merge.row + merge.height]
            has_values = any(cell[:1].isdigit() for cell in row)
            for merge, text in active:
                covered = [text] + [_MERGED] * (merge.width - 1) * has_values
                row += [""] * (merge.column + len(covered) - len(row))
                for column, cell in enumerate(covered, start=merge.column):
                    row[column] = row[column] or cell
        yield row


def sheet_reading(name: str, rows: Callable[[], Iterator[list[str]]]) -> Reading:
    def guarded_rows() -> Iterator[list[str]]:
        with refusing_damage("a workbook"):
            yield from rows()

    return from_batches(f"sheet {name!r}", "", lambda: in_batches(guarded_rows()), name)


def stored_reading(
    description: str, batches: list[pyarrow.ListArray], merges: list[Merge], part: str
) -> Reading:
    """A reading of a table that had to be parsed in full before its head was known."""

    def unmerged_batches() -> Iterator[pyarrow.ListArray]:
        rows = (row for batch in batches for row in batch.to_pylist())
        return in_batches(unmerged(rows, merges))

    return from_batches(description, "", unmerged_batches if merges else lambda: batches, part)
