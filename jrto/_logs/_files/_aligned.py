"""Text whose cells are set apart by blanks, as in reports and the output of database consoles.

Blanks cannot show an empty cell, so splitting at them would shift the cells after it. If the header
stands over its columns, cells are therefore found by position. Otherwise they are counted, and a
line with too few or too many is marked as misaligned.
"""

import functools
import re
import statistics
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow

from . import _cut_off, _fixed_width
from ._reading import ROWS, Reading, as_mask, compute, from_batches
from ._text import RULER, Text, without_rulers

_HEADER_LINES = 4  # A header may have so many lines, with its units and descriptions.
_MOST_HEADERS = 8
_GLUE = "\x00"  # Stands for a blank within a cell. Lines never hold it.

_MONTH = r"[^\s\d]{3,10}"
_DATE = (
    rf"\d{{1,4}}[-./](?:\d\d?|{_MONTH})[-./]\d{{1,4}}\.?"
    rf"|\d\d?\.? {_MONTH} \d{{4}}|[A-Z][a-z]{{2,8}} \d\d?,? \d{{4}}"
)
_CLOCK_START = r"\d\d?(?::\d\d|\.\d\d\.\d\d\b)"
_CLOCK = rf"{_CLOCK_START}[\d:.,]*(?: ?[AaPp]\.?[Mm]\.?)?"
_ZONE = r" (?:[+-]\d\d:\d\d|[+-][01]\d[03]0\b|UTC|GMT|[A-Z]{1,3}[SDE]T\b|MES?Z)"
_QUOTED = '"[^"]*"'
_WITH_DATE_AND_CLOCK = re.compile(rf"{_QUOTED}|(?:{_DATE}),? {_CLOCK}(?:{_ZONE})?\S*|\S+")
_WITH_CLOCK_APART = re.compile(rf"{_QUOTED}|(?:{_DATE})(?!\S)|{_CLOCK}(?:{_ZONE})?\S*|\S+")
_BETWEEN_GAPS = re.compile(r"\S+(?: \S+)*")
_NAME_WITH_UNIT = re.compile(rf"{_QUOTED}|\S+(?: [\[(][^\])]*[\])])?")
_CLOCK_HEADER = re.compile(
    "time|clock|zeit|heure|hora|ora|tid|tijd|czas|čas|aika|saat|время|時|时|시|utc|hh", re.I
)


class _Layout(NamedTuple):
    header_row: int
    header: list[str]
    cell: re.Pattern[str]  # Finds the cells, where they are counted.
    spans: list[_fixed_width.Span]  # Where the columns stand. Empty if they have no fixed places.
    has_long_cells: bool = False  # Whether cells hold blanks, other than one before a clock.


def readings(text: Text) -> list[Reading]:
    """One for each line that may be the header. The lowest is first, and titles come last."""
    head = [line.expandtabs() for line in text.head]
    layouts = [_layout(head, row) for row in reversed(_header_rows(head))]
    description = f"{text.encoding} text, aligned by blanks"
    return [
        from_batches(description, " ", functools.partial(_checked_batches, text, layout))
        for layout in layouts
        if layout
    ]


def _is_data(line: str) -> bool:
    words = line.replace('"', "").split()
    numbers = [word for word in words if re.match(r"[+-]?\.?\d", word)]
    has_time = re.search(rf"\d:\d\d|{_DATE}|\d{{9}}", line)
    return len(numbers) >= 2 and bool(has_time or re.fullmatch(r"[\d.,eE+-]+", words[0]))


def _header_rows(head: list[str]) -> list[int]:
    rows: list[int] = []
    since_data: list[int] = []
    for row, line in enumerate(head):
        if _is_data(line):
            rows += since_data[-_HEADER_LINES:]
            since_data = []
        elif len(line.split()) > 1 and not re.match(RULER, line):
            since_data.append(row)
    # A header that is repeated on each page counts once.
    return sorted({head[row]: row for row in reversed(rows)}.values())[:_MOST_HEADERS]


def _layout(head: list[str], row: int) -> _Layout | None:
    header = re.sub(r"^\s*[#%]+", lambda mark: " " * len(mark[0]), head[row])
    body = [line for line in head[row + 1 :] if _is_data(line)]
    # A summary or a page's foot begins with a word where the rows begin with a number.
    numbered = [line for line in body if line.lstrip(' "')[0].isdigit()]
    body = numbered if len(numbered) > len(body) / 2 else body
    counted = _by_counting(header, body)
    ruler = head[row + 1] if re.match(RULER, head[row + 1]) else ""
    spans = _fixed_width.spans(header, ruler, body)
    if not spans and not counted:
        # A message such as "I/O Timeout" may overflow its column, and hide the gutters.
        usual_count = statistics.mode(len(line.split()) for line in body or [header])
        usual_lines = [line for line in body if len(line.split()) == usual_count]
        spans = _fixed_width.spans(header, ruler, usual_lines)
    if spans:
        names = [header[start:stop].strip(' "') for start, stop in _fixed_width.slices(spans)]
        agrees = counted and counted[0] == names
        return _Layout(row, names, counted[1] if counted and agrees else _BETWEEN_GAPS, spans)
    if not counted:
        return None
    names, cell = counted
    cells = [found for line in body for found in _find(cell, line)]
    has_long_cells = any(re.search(f" (?!{_CLOCK_START})", found) for found in cells)
    return _Layout(row, names, cell, [], has_long_cells)


def _find(cell: re.Pattern[str], line: str) -> list[str]:
    return [found.strip('"') for found in cell.findall(line)]


def _by_counting(header: str, body: list[str]) -> tuple[list[str], re.Pattern[str]] | None:
    """The header's cells, and the way to split lines that most often gives as many."""
    best, most_fits = None, 0
    for cell in (_BETWEEN_GAPS, _WITH_DATE_AND_CLOCK, _WITH_CLOCK_APART):
        rows = [_find(cell, line) for line in body]
        is_numbered = len(rows) > 1 and _counts_up([row[0] for row in rows])
        for names in (_find(_BETWEEN_GAPS, header), _find(_NAME_WITH_UNIT, header)):
            if is_numbered and max(map(len, rows)) == len(names) + 1:
                names = ["", *names]  # R and pandas give their row numbers no header.
            fitting = [row for row in rows if len(row) == len(names) > 1]
            # If most lines had more cells, those that fit would be the ones that lack some.
            longer = sum(len(row) > len(names) for row in rows)
            if len(fitting) > max(most_fits, longer) and _clocks_are_named(names, fitting[0]):
                best, most_fits = (names, cell), len(fitting)
    return best


def _counts_up(cells: list[str]) -> bool:
    return cells in ([str(first + at) for at in range(len(cells))] for first in (0, 1))


def _clocks_are_named(names: list[str], row: list[str]) -> bool:
    """Guards against a count that fits only because a name or a cell has two words."""
    for name, before, cell in zip(names[1:], row, row[1:], strict=False):
        is_clock = re.search(_CLOCK, cell)
        if (
            re.fullmatch(_DATE, before)
            and re.match(_CLOCK, cell)
            and not _CLOCK_HEADER.search(name)
        ):
            return False
        if re.match(_DATE, before) and _CLOCK_HEADER.fullmatch(name) and not is_clock:
            return False
    return True


def _checked_batches(text: Text, layout: _Layout) -> Iterator[pyarrow.ListArray]:
    return _cut_off.checked(_batches(text, layout))


def _batches(text: Text, layout: _Layout) -> Iterator[tuple[pyarrow.ListArray, bool]]:
    titles = [[line] for line in text.head[: layout.header_row]]
    yield pyarrow.array([*titles, layout.header], ROWS), False
    skipped = layout.header_row + 1
    for chunk in text.chunks():
        lines = without_rulers(chunk.lines[skipped:])
        skipped = max(skipped - len(chunk.lines), 0)
        if len(lines):
            yield _rows(lines, layout), chunk.is_unfinished


def _rows(lines: pyarrow.StringArray, layout: _Layout) -> pyarrow.ListArray:
    """Splits the regular lines all at once, and the others one by one."""
    if layout.spans:
        rows, is_regular = _fixed_width.split(lines, layout.spans)
    else:
        rows, is_regular = _split_at_blanks(lines, layout)
    is_regular = is_regular & ~as_mask(compute.match_substring(lines, '"'))
    if is_regular.all():
        return rows
    others = [_row(line.expandtabs(), layout) for line in lines.filter(~is_regular).to_pylist()]
    order = np.arange(len(lines))
    order[~is_regular] = len(lines) + np.arange(len(others))
    return pyarrow.concat_arrays([rows, pyarrow.array(others, ROWS)]).take(order)


def _split_at_blanks(
    lines: pyarrow.StringArray, layout: _Layout
) -> tuple[pyarrow.ListArray, np.ndarray]:
    lines = compute.utf8_trim_whitespace(lines)
    if layout.cell is _BETWEEN_GAPS:
        rows = compute.split_pattern_regex(lines, r"\s\s+|\t")
        return rows, compute.list_value_length(rows).to_numpy() == len(layout.header)
    if layout.cell is _WITH_DATE_AND_CLOCK:
        lines = compute.replace_substring_regex(lines, f" ({_CLOCK_START})", rf"{_GLUE}\1")
    words = compute.utf8_split_whitespace(lines)
    cells = compute.replace_substring(words.values, _GLUE, " ")
    rows = pyarrow.ListArray.from_arrays(words.offsets, cells)
    # A word after a clock may belong to it, and so make up for a missing cell.
    has_suffix = compute.match_substring_regex(lines, rf":\d\d[\d.,]*( [AaPp]\.?[Mm]|{_ZONE})")
    is_complete = compute.list_value_length(rows).to_numpy() == len(layout.header)
    return rows, is_complete & ~as_mask(has_suffix) & (not layout.has_long_cells)


def _row(line: str, layout: _Layout) -> list[str]:
    if layout.spans and (cells := _fixed_width.place(line, layout.spans)):
        return [cell.strip('"') for cell in cells]
    cells = _find(layout.cell, line)
    if not cells or len(cells) == len(layout.header):
        return cells
    return cells[:1] + [_cut_off.MISALIGNED] * (len(layout.header) - 1)
