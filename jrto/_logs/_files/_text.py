"""From bytes to lines of text: the encoding, and the padding that PLCs leave in their logs."""

import codecs
import io
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import pyarrow

from ._reading import HEAD_ROWS, compute
from ._source import NoTable, Source

# Lines of bars, dashes and the like, which are drawn around a table's header.
RULER = r"^[\s|+:=_\-─-╿]*[=_\-─━═]{3}[\s|+:=_\-─-╿]*$"

_SAMPLE_BYTES = 200_000  # The encoding is guessed from so many.
_FIRST_CHARACTERS = 1 << 15  # Often only the head is wanted, so the chunks start small.
_CHUNK_CHARACTERS = 1 << 22
_LONGEST_LINE = 2_000_000  # A hundred bytes for each of a spreadsheet's columns.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A code page matters only to the columns' names, so the right one is that under which they match.
_CODE_PAGES = (
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp1257",
    "cp850",
    "mac-roman",
    "cp932",
    "gbk",
    "cp949",
)
_PADDING = "\x00\x1a"  # NUL, and the Ctrl-Z that ends a file of DOS.
# Within a number, padding stands for lost text. The two halves must not join.
_HOLE = re.compile(rf"[{_PADDING}](?<=[\d.][{_PADDING}])[{_PADDING}]*(?=[\d.])")


class Chunk(NamedTuple):
    """Whole lines, without their ends."""

    lines: pyarrow.StringArray
    is_last: bool
    is_unfinished: bool  # Whether its last line ends the file, and no line end follows.


class Text(NamedTuple):
    """A file under one encoding."""

    source: Source
    encoding: str
    head: list[str]  # The first lines.

    def chunks(self) -> Iterator[Chunk]:
        return _chunks(self.source, self.encoding)


def encodings(source: Source, chosen: str | None) -> Sequence[str]:
    """The encodings that the file may have, the likeliest first."""
    if chosen:
        try:
            b"text".decode(chosen, "replace")
        except (LookupError, UnicodeError):
            raise ValueError(f"unknown encoding {chosen!r}") from None
        return (chosen,)
    with source.open() as file:
        sample = file.read(_SAMPLE_BYTES)
        for mark, name in _BYTE_ORDER_MARKS:
            if sample.startswith(mark):
                return (name,)
        # In UTF-16 the high byte of each Latin letter is zero, whereas padding fills both bytes.
        excess_zeros = sample[1::2].count(0) - sample[::2].count(0)
        if abs(excess_zeros) > max(len(sample.rstrip(b"\0")) / 4, 1):
            return ("utf-16-le" if excess_zeros > 0 else "utf-16-be",)
        # The first letters beyond ASCII decide, however late they come.
        while sample and sample.isascii():
            sample = file.read(_SAMPLE_BYTES)
    try:
        codecs.getincrementaldecoder("utf-8")().decode(sample)
    except UnicodeDecodeError:
        return (*_CODE_PAGES, "utf-8")  # The last is for UTF-8 with a damaged byte.
    return ("utf-8",)


def distinct_texts(source: Source, names: Sequence[str]) -> list[Text]:
    """The file under each encoding that gives its head another look. None if it is empty."""
    texts: list[Text] = []
    for name in names:
        head: list[str] = []
        for chunk in _chunks(source, name):
            head += chunk.lines[: HEAD_ROWS - len(head)].to_pylist()
            if len(head) == HEAD_ROWS:
                break
        if any(map(str.strip, head)) and all(head != text.head for text in texts):
            texts.append(Text(source, name, head))
    return texts


def pieces(source: Source, encoding: str) -> Iterator[str]:
    """The text in pieces of whole lines, with every kind of line end as a line feed."""
    size = _FIRST_CHARACTERS
    with io.TextIOWrapper(source.open(), encoding, errors="replace") as file:
        try:
            while piece := file.read(size):
                yield piece + file.readline()
                size = min(2 * size, _CHUNK_CHARACTERS)
        except UnicodeError as error:
            raise ValueError(f"it is not {encoding} text ({error}); check --encoding") from error


def _chunks(source: Source, encoding: str) -> Iterator[Chunk]:
    stream = pieces(source, encoding)
    piece = next(stream, None)
    while piece is not None:
        following = next(stream, None)
        if any(mark in piece for mark in _PADDING):
            piece = _HOLE.sub("\ufffd", piece).replace("\x00", "").replace("\x1a", "")
        whole = pyarrow.array([piece.removesuffix("\n")], pyarrow.string())
        lines = compute.split_pattern(whole, "\n").flatten()
        if compute.max(compute.binary_length(lines)).as_py() > _LONGEST_LINE:
            raise NoTable(f"it is no table: a line has over {_LONGEST_LINE / 1e6:.0f} MB")
        is_last = following is None
        yield Chunk(lines, is_last, is_unfinished=is_last and not piece.endswith("\n"))
        piece = following


def without_rulers(lines: pyarrow.StringArray) -> pyarrow.StringArray:
    return compute.if_else(compute.match_substring_regex(lines, RULER), "", lines)
