"""Text whose cells stand between separators, such as commas.

A quote may protect separators and line breaks, but exports also have stray quotes, which must not
swallow the rows below. So lines are split one by one, and joined only if that makes a well-formed
row. A joined row is followed by empty ones, so that rows and lines keep the same numbers.
"""

import csv
import functools
import re
from collections.abc import Iterator

import numpy as np
import pyarrow

from . import _cut_off
from ._reading import Reading, as_mask, compute, from_batches
from ._text import Text, without_rulers

_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}
_DRAWN_BARS = "[│┃║┆]"
_DECLARATION = re.compile(r'"?sep=([^\w"])"?[,;\t]*', re.ASCII | re.IGNORECASE)
_LINE_IN_QUOTES = '^"((?:[^"]|"")*)"$'
_MOST_LINES_IN_ROW = 50
_BOUNDARY = "\x00"  # Marks the separators that count. Lines never hold it.


def readings(text: Text) -> list[Reading]:
    head = re.sub(_DRAWN_BARS, "|", "\n".join(text.head))
    separators = [separator for separator in _SEPARATORS if separator in head]
    if (declared := _DECLARATION.fullmatch(text.head[0])) and declared[1].isascii():
        separators.insert(0, declared[1])
    if _is_padded_with_tabs(text.head):
        separators.remove("\t")  # It is aligned text.
    return [
        from_batches(
            f"{text.encoding} text, separated by {_SEPARATORS.get(separator, repr(separator))}",
            separator,
            functools.partial(_checked_batches, text, separator),
        )
        for separator in dict.fromkeys(separators or [","])
    ]


def _is_padded_with_tabs(head: list[str]) -> bool:
    """Whether runs of tabs only line the cells up, so that they stand for no empty cells."""
    lines = [line for line in head if "\t" in line.strip()]
    first_row = next((at for at, line in enumerate(lines) if line[0].isdigit()), 0)
    headers = [line for line in lines[:first_row] if line[0] != "\t"]
    if not headers or "\t\t" not in headers[-1].strip():
        return False
    header, rows = headers[-1], lines[first_row:]
    filled_cells = lambda line: len(re.split(r"\t+", line.strip()))
    # In a true table, a header with an empty cell has rows that reach as far as it does.
    is_reached = all(row.count("\t") >= header.strip().count("\t") for row in rows)
    return not is_reached and max(map(filled_cells, rows)) == filled_cells(header)


def _checked_batches(text: Text, separator: str) -> Iterator[pyarrow.ListArray]:
    return _cut_off.checked(_batches(text, separator))


def _batches(text: Text, separator: str) -> Iterator[tuple[pyarrow.ListArray, bool]]:
    is_drawn = separator == "|" and any(re.search(_DRAWN_BARS, line) for line in text.head)
    is_wrapped = _has_lines_in_quotes(text.head, separator)
    waiting = pyarrow.array([], pyarrow.string())
    for chunk in text.chunks():
        lines = without_rulers(chunk.lines) if separator == "|" else chunk.lines
        if is_wrapped:
            lines = _unwrapped(lines)
        if is_drawn:
            lines = compute.replace_substring_regex(lines, _DRAWN_BARS, "|")
        lines = pyarrow.concat_arrays([waiting, lines])
        # A row that begins in the last lines may end in the next chunk.
        count = len(lines) if chunk.is_last else max(len(lines) - _MOST_LINES_IN_ROW, 0)
        if (_bytes_of(lines) == ord('"')).any():
            rows = _split_quoted(lines, count, separator)
        else:
            rows = compute.split_pattern(lines[:count], separator)
        waiting = lines[len(rows) :]
        yield rows, chunk.is_unfinished


def _has_lines_in_quotes(head: list[str], separator: str) -> bool:
    """As a spreadsheet saves a file that it has opened with each line in one cell."""
    lines = [line for line in head if separator in line]
    return 2 * sum(bool(re.match(_LINE_IN_QUOTES, line)) for line in lines) > len(lines)


def _unwrapped(lines: pyarrow.StringArray) -> pyarrow.StringArray:
    inner = compute.replace_substring_regex(lines, _LINE_IN_QUOTES, r"\1")
    is_wrapped = compute.not_equal(inner, lines)
    return compute.if_else(is_wrapped, compute.replace_substring(inner, '""', '"'), lines)


def _bytes_of(lines: pyarrow.StringArray) -> np.ndarray:
    """The text of an array that is no slice of another."""
    _, offsets, characters = lines.buffers()
    size = np.frombuffer(offsets, np.int32, len(lines) + 1)[-1]
    return np.frombuffer(characters or b"", np.uint8, size)


def _row_pattern(separator: str, quoted: str, bare: str) -> str:
    mark = re.escape(separator) if separator != "\t" else r"\t"
    padding = " *" if separator != " " else ""
    cell = f'(?:{padding}=?"{quoted}"{padding}|{bare.replace("SEPARATOR", mark)})'
    return f"^{cell}(?:{mark}{cell})*$"


def _split_quoted(lines: pyarrow.StringArray, count: int, separator: str) -> pyarrow.ListArray:
    """The rows of the first `count` lines, and of any more that the last of these rows takes."""
    pattern = _row_pattern(separator, quoted='[^"]*', bare='[^"SEPARATOR]*')
    is_plain = as_mask(compute.match_substring_regex(lines, pattern))
    marked = _mark_boundaries(compute.if_else(is_plain, lines, ""), separator)
    if not is_plain.all():
        texts, replaced = lines.to_pylist(), marked.to_pylist()
        end = 0
        for at in np.flatnonzero(~is_plain[:count]).tolist():
            if at >= end:
                taken = _lines_of_row(texts[at : at + _MOST_LINES_IN_ROW], separator)
                end = at + len(taken)
                row = _BOUNDARY.join(_cells(" ".join(taken), separator))
                replaced[at:end] = [row] + [""] * (len(taken) - 1)
        count = max(count, end)
        marked = pyarrow.array(replaced, pyarrow.string())
    return compute.split_pattern(marked[:count], _BOUNDARY)


def _mark_boundaries(lines: pyarrow.StringArray, separator: str) -> pyarrow.StringArray:
    """For lines whose quotes come in pairs. The quotes become blanks, to be stripped later."""
    characters = _bytes_of(lines).copy()
    is_quote = characters == ord('"')
    is_outside = ~np.logical_xor.accumulate(is_quote)
    # ="007" is how a program keeps Excel from changing a cell.
    is_formula = (characters == ord("=")) & is_outside & np.roll(is_quote, -1)
    offsets = np.frombuffer(lines.buffers()[1], np.int32, len(lines) + 1)
    is_formula[offsets[offsets > 0] - 1] = False  # There the quote opens the next line.
    characters[(characters == ord(separator)) & is_outside] = ord(_BOUNDARY)
    characters[is_quote | is_formula] = ord(" ")
    buffers = pyarrow.py_buffer(offsets), pyarrow.py_buffer(characters)
    return pyarrow.StringArray.from_buffers(len(lines), *buffers)


@functools.cache
def _well_formed(separator: str) -> re.Pattern[str]:
    bare = '(?! *=?")[^SEPARATOR]*+'
    return re.compile(_row_pattern(separator, quoted='(?:[^"]|"")*+', bare=bare))


def _lines_of_row(lines: list[str], separator: str) -> list[str]:
    """The lines that make up the row which begins with the first of them."""
    for count, line in enumerate(lines, start=1):
        if '"' in line and _well_formed(separator).match(" ".join(lines[:count])):
            taken = lines[:count]
            return lines[:1] if count > 1 and _are_rows(taken, separator) else taken
    return lines[:1]


def _are_rows(lines: list[str], separator: str) -> bool:
    """Whether lines between two quotes are rows in their own right, and the quotes stray ones."""
    first, *others = [line.split(separator) for line in lines]
    width = len(_cells(" ".join(lines), separator))
    if width > 1 and len(first) >= width and any(len(row) >= width for row in others):
        return True
    shape = lambda row: (len(row), re.sub(r"\d+", "0", row[0].strip('"')))
    return first[0].strip('"')[:1].isdigit() and shape(first) in map(shape, others)


def _cells(line: str, separator: str) -> list[str]:
    if len(line) >= csv.field_size_limit():
        return line.split(separator)
    mark = re.escape(separator)
    line = re.sub(f'(^|{mark})=(?=")', r"\1", line)
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=separator != " "))
    if separator in cells[-1] and not _well_formed(separator).match(line) and line.count('"') % 2:
        # A quote that never closes has swallowed the rest of the line, which is not blank.
        cells[-1:] = cells[-1].split(separator)
    return cells
