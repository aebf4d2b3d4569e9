"""A look over the sheets of an xlsx or xlsb workbook, before Calamine reads them.

Calamine gives an error cell as a blank. It also allocates a sheet's whole rectangle, which ends the
process if a stray cell lies far away.
"""

import io
import posixpath
import re
import string
import struct
from collections.abc import Iterator
from xml.etree import ElementTree

from ._cells import ERRORS, NO_VALUE, OTHER_ERROR, check_extent

# In a sheet's XML. Tags may have a prefix, and attributes either kind of quote.
_FILLED_CELL = re.compile(rb"""r(?<=\sr)=["']([A-Za-z]+\d+)["'](?=[^<>]*+(?<!/)>)""")
_ERROR_TYPE = re.compile(rb"""t=["']e["']""")
_ERROR_OR_FORMULA = re.compile(
    rb"""<(?P<prefix>(?:\w+:)?)c(?=[\s>])"""
    rb"""(?=[^<>]*?t=["']e["']|[^<>]*+>\s*+<(?P=prefix)f)"""
    rb"""(?P<attributes>[^<>]*+)(?<!/)>\s*+"""
    rb"""(?P<formula><(?P=prefix)f\b[^<>]*+(?:(?<=/)>|>[^<]*+</(?P=prefix)f>))?\s*+"""
    rb"""(?:<(?P=prefix)v\b[^<>]*+(?:(?<=/)>|>(?P<value>[^<]*+)</(?P=prefix)v>))?\s*+"""
    rb"""</(?P=prefix)c>"""
)
_CELL_TYPE = re.compile(rb"""\st=["'](\w+)["']""")
_SCANNED_BYTES = 1 << 22

# The kinds of record in an xlsb sheet.
_ROW_RECORD = 0
_VALUE_RECORDS = range(2, 12)
_ERROR_RECORDS = 3, 11  # Of a constant and of a formula.

Errors = dict[int, dict[int, str]]  # By row and column.


def sheet_paths(parts: dict[str, bytes]) -> dict[str, str]:
    """Where each sheet lies in the archive, by its name."""
    spelled = {path.lower(): path for path in parts}
    book = "workbook.bin" if "xl/workbook.bin" in spelled else "workbook.xml"
    links = ElementTree.fromstring(parts[spelled[f"xl/_rels/{book}.rels"]])
    targets = {link.get("Id"): link.get("Target", "") for link in links}
    content = parts[spelled[f"xl/{book}"]]
    if book.endswith(".bin"):
        identifiers = dict(_binary_sheets(content))
    else:
        identifiers = {
            sheet.attrib["name"]: value
            for sheet in ElementTree.fromstring(content).iterfind(".//{*}sheet")
            for key, value in sheet.items()
            if key.endswith("}id")
        }
    paths = {}
    for name, identifier in identifiers.items():
        if target := targets.get(identifier):
            folder = "/" if target.startswith("xl/") else "/xl"
            paths[name] = spelled[posixpath.normpath(posixpath.join(folder, target))[1:].lower()]
    return paths


def check_xml_extent(name: str, xml: bytes) -> None:
    height = width = start = 0
    while start < len(xml):
        stop = xml.find(b">", start + _SCANNED_BYTES) + 1 or len(xml)
        if references := b" ".join(_FILLED_CELL.findall(xml, start, stop)).upper():
            columns = set(references.translate(None, string.digits.encode()).split())
            rows = set(references.translate(None, string.ascii_uppercase.encode()).split())
            height = max(height, *map(int, rows))
            width = max(width, *map(_column_number, columns))
        start = stop
    check_extent(name, height, width)


def _column_number(letters: bytes) -> int:
    digits = reversed(letters)
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(digits))


def with_errors_as_text(xml: bytes) -> bytes:
    """Turns error cells, and formulas that were never calculated, into cells of text."""

    def replace(cell: re.Match[bytes]) -> bytes:
        found = _CELL_TYPE.search(cell["attributes"])
        kind = found[1] if found else b"n"
        is_empty_text = kind == b"str" and cell["value"] is not None
        if kind == b"e":
            text = cell["value"] or OTHER_ERROR.encode()
        elif cell["formula"] and not cell["value"] and not is_empty_text:
            text = NO_VALUE.encode()
        else:
            return cell[0]
        prefix, attributes = cell["prefix"], _CELL_TYPE.sub(b"", cell["attributes"])
        value = b"<%bv>%b</%bv>" % (prefix, text, prefix)
        return b'<%bc%b t="str">%b</%bc>' % (prefix, attributes, value, prefix)

    if not _ERROR_TYPE.search(xml) and not re.search(rb"[<:]f[\s/>]", xml):
        return xml
    changed, start = io.BytesIO(), 0
    while start < len(xml):
        stop = xml.find(b"row>", start + _SCANNED_BYTES) + 1 or len(xml)
        changed.write(_ERROR_OR_FORMULA.sub(replace, xml[start:stop]))
        start = stop
    return changed.getvalue()


def _records(content: bytes) -> Iterator[tuple[int, int]]:
    """The kind of each xlsb record, and where its data start."""

    at = 0

    def read_integer() -> int:
        nonlocal at
        value = 0
        for shift in (0, 7, 14, 21):  # Seven bits to a byte; the eighth says that more follow.
            byte = content[at]
            at += 1
            value |= (byte & 0x7F) << shift
            if byte < 0x80:
                break
        return value

    while at < len(content):
        kind, size = read_integer(), read_integer()
        yield kind, at
        at += size


def _binary_sheets(content: bytes) -> Iterator[tuple[str, str]]:
    """The name of each sheet of an xlsb workbook, and the identifier of its link."""
    sheet_record, fixed_bytes = 156, 8
    for kind, at in _records(content):
        if kind == sheet_record:
            at += fixed_bytes
            texts = []
            for _ in range(2):
                size = 2 * max(struct.unpack_from("<i", content, at)[0], 0)
                texts.append(content[at + 4 : at + 4 + size].decode("utf-16-le"))
                at += 4 + size
            yield texts[1], texts[0]


def survey_binary(name: str, content: bytes) -> Errors:
    """Checks the extent of an xlsb sheet, and finds its errors."""
    errors: Errors = {}
    row = height = width = 0
    for kind, at in _records(content):
        if kind == _ROW_RECORD:
            (row,) = struct.unpack_from("<I", content, at)
        elif kind in _VALUE_RECORDS:
            column, _style, code = struct.unpack_from("<IIB", content, at)
            height, width = max(height, row + 1), max(width, column + 1)
            if kind in _ERROR_RECORDS:
                errors.setdefault(row, {})[column] = ERRORS.get(code, OTHER_ERROR)
    check_extent(name, height, width)
    return errors
