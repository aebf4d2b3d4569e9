"""Tells a file's format by its first bytes, and unpacks archives until a table appears."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import IO

from .._notes import quoted
from . import _aligned, _columnar, _delimited, _html, _text, _workbooks, _xls, _xml_sheets
from ._reading import Reading
from ._source import Allowance, NoTable, Source, check_size, refusing_damage

_SNIFFED_BYTES = 8192
_MOST_LAYERS = 3  # As many as in a .tar.gz that was sent in a zip.
_MOST_MEMBERS = 1000  # Each is searched for a header.
_COMPRESSIONS: dict[bytes, tuple[str, Callable[[IO[bytes]], io.BufferedIOBase]]] = {
    rb"\x1f\x8b": ("gzip", gzip.open),
    rb"BZh[1-9](1AY&SY|\x17rE8P)": ("bzip2", bz2.open),
    rb"\xfd7zXZ\x00": ("xz", lzma.open),
}
_ZIP = b"PK\x03\x04", b"PK\x05\x06"  # The second begins an empty archive.
_TAR = rb"(?s).{257}ustar[\x00 ]"
# A compound document, or the bare records of Excel 2 to 5, which some loggers still write.
_XLS = rb"\xd0\xcf\x11\xe0|\x09[\x00\x02\x04\x08][\x04-\x10]\x00"
_FOREIGN = {
    b"%PDF-": "a PDF document",
    b"7z\xbc\xaf": "a 7z archive",
    b"Rar!\x1a": "a RAR archive",
    b"\x28\xb5\x2f\xfd": "a Zstandard archive",
    b"SQLite format 3": "an SQLite database",
    b"\x89HDF": "an HDF5 file",
    b"\x89PNG": "a picture",
    b"\xff\xd8\xff": "a picture",
}


def readings(path: Path, encoding: str | None, sheet: str | None) -> list[Reading]:
    """The plausible ways to read the file, the likeliest first."""
    if not path.is_file():
        raise ValueError("there is no such file")
    check_size(path.stat().st_size, "it has")
    try:
        found = _Search(encoding, sheet).readings(Source(path), layers=0)
    except OSError as error:
        raise ValueError(f"it cannot be opened: {error.strerror or error}") from error
    parts = list(dict.fromkeys(reading.part for reading in found))
    if sheet is not None and any(parts):
        names = [sheet] if sheet in parts else [part for part in parts if _is_named(part, sheet)]
        if not names:
            raise ValueError(f"there is no sheet {sheet!r}; the sheets are {parts}")
        found = [reading for reading in found if reading.part in names]
    if not any(any(row) for reading in found for row in reading.head):
        raise ValueError("the file is empty, or its first rows are")
    return found


def _is_named(part: str, name: str) -> bool:
    """A part such as 'march/log.xlsx/Data' may be chosen by any stretch of its path."""
    return f"/{name}/" in f"/{part}/"


class _Search:
    """The search for tables in one file."""

    def __init__(self, encoding: str | None, sheet: str | None) -> None:
        self._encoding = encoding
        self._sheet = sheet
        self._allowance = Allowance()

    def readings(self, source: Source, layers: int) -> list[Reading]:
        if layers > _MOST_LAYERS:
            raise ValueError("it holds archives within archives; unpack it first")
        start = source.read(_SNIFFED_BYTES)
        for signature, (name, open_packed) in _COMPRESSIONS.items():
            if re.match(signature, start):
                self._release(source)
                with refusing_damage(f"a {name} file"), source.open() as file:
                    content = self._allowance.unpack(open_packed(file))
                return _unpacked(self.readings(Source(content), layers + 1), name)
        if start.startswith(_ZIP):
            return self._zip(source, layers)
        if re.match(_TAR, start):
            return self._tar(source, layers)
        if re.match(_XLS, start):
            return _xls.readings(source, self._sheet)
        if start.startswith((_columnar.PARQUET, _columnar.FEATHER)):
            self._release(source)
            return [_columnar.reading(source, self._allowance)]
        for signature, name in _FOREIGN.items():
            if start.startswith(signature):
                raise NoTable(f"it is {name}; export the log as text, a workbook or Parquet")
        return self._text(source, start)

    def _release(self, source: Source) -> None:
        if isinstance(source.content, bytes):
            self._allowance.refund(len(source.content))

    def _text(self, source: Source, start: bytes) -> list[Reading]:
        encodings = _text.encodings(source, self._encoding)
        opening = start.decode(encodings[0], "replace").lstrip("\ufeff \t\r\n")
        if _xml_sheets.is_workbook(opening):
            return _xml_sheets.readings(source)
        if _html.is_page(opening):
            return _html.readings(source, opening, encodings, is_chosen=bool(self._encoding))
        found = []
        for text in _text.distinct_texts(source, encodings):
            found += _delimited.readings(text) + _aligned.readings(text)
        if not found:
            raise NoTable("the file is empty")
        return found

    def _zip(self, source: Source, layers: int) -> list[Reading]:
        self._release(source)
        with (
            refusing_damage("a workbook or zip archive"),
            source.open() as file,
            zipfile.ZipFile(file) as archive,
        ):
            entries = {entry.filename: entry for entry in archive.infolist() if not entry.is_dir()}
            is_workbook = _workbooks.is_workbook(entries)
            names = list(entries) if is_workbook else self._wanted(list(entries))
            if any(entries[name].flag_bits & 1 for name in names):
                raise ValueError("the archive is encrypted; unpack it with its password first")
            # The stated sizes refuse an honest archive at once. The real ones are counted too.
            check_size(sum(entries[name].file_size for name in names), "it unpacks to")
            members = {}
            for name in names:
                with archive.open(name) as member:
                    members[name] = self._allowance.unpack(member)
        if is_workbook:
            return _workbooks.zipped(members, self._sheet)
        return list(self._members(members, "zip", layers))

    def _tar(self, source: Source, layers: int) -> list[Reading]:
        self._release(source)
        members = {}
        with (
            refusing_damage("a tar archive"),
            source.open() as file,
            tarfile.open(fileobj=file, mode="r:") as archive,
        ):
            for name in self._wanted([entry.name for entry in archive if entry.isfile()]):
                if member := archive.extractfile(name):
                    members[name] = self._allowance.unpack(member)
        return list(self._members(members, "tar", layers))

    def _wanted(self, names: list[str]) -> list[str]:
        """The chosen members; or else all, but for those that macOS and Office leave behind."""
        names = [
            name
            for name in names
            if "__MACOSX" not in name and not PurePosixPath(name).name.startswith((".", "~$"))
        ]
        if self._sheet in names:
            return [self._sheet]
        if len(names) > _MOST_MEMBERS:
            raise ValueError(
                f"the archive has {len(names):,} files; "
                f"choose one with --sheet: {quoted(names, _MOST_MEMBERS)}"
            )
        return names

    def _members(self, members: dict[str, bytes], kind: str, layers: int) -> Iterator[Reading]:
        causes = []
        for name, content in members.items():
            try:
                found = self.readings(Source(content), layers + 1)
            except NoTable as error:
                causes.append(f"; {name!r}: {error}")
                continue
            except ValueError as error:
                remedy = ". Another file can be chosen with --sheet" * (len(members) > 1)
                raise ValueError(f"{name!r} in the archive: {error}{remedy}") from error
            for reading in _unpacked(found, f"{name!r} in a {kind} archive"):
                yield reading._replace(part=f"{name}/{reading.part}" if reading.part else name)
        if len(causes) == len(members):
            raise NoTable("the archive holds no table" + "".join(causes))


def _unpacked(found: list[Reading], origin: str) -> list[Reading]:
    return [
        reading._replace(description=f"{reading.description}, unpacked from {origin}")
        for reading in found
    ]
