"""Spellings of times, and the containers that a table of cells may come in."""

import datetime
import html
import io
import re
import struct
import zipfile

import openpyxl
import pyarrow
import pyarrow.parquet

UNIX_EPOCH, SPREADSHEET_EPOCH = datetime.datetime(1970, 1, 1), datetime.datetime(1899, 12, 30)
DAY, MICROSECOND = datetime.timedelta(days=1), datetime.timedelta(microseconds=1)


def microseconds(time, since=UNIX_EPOCH):
    return (time - since) // MICROSECOND


def serial_days(time):
    return (time - SPREADSHEET_EPOCH) / DAY


# Codes that `strftime` lacks, or lacks on some systems.
_CODES = {
    "%F": lambda time: f"{time:%Y-%m-%d}",
    "%T": lambda time: f"{time:%H:%M:%S}",
    "%-d": lambda time: time.day,
    "%-m": lambda time: time.month,
    "%-H": lambda time: time.hour,
    "%-I": lambda time: time.hour % 12 or 12,
    "%L": lambda time: f"{time.microsecond // 1000:03}",
    "%s": lambda time: microseconds(time) // 10**6,
    "%Q": lambda time: microseconds(time) // 1000,
    "%J": lambda time: f"{serial_days(time):.10f}",
}


def spell(time, pattern, halves=("AM", "PM")):
    """Like `strftime`, with the codes above. `halves` are the words for before and after noon."""

    def expand(match):
        code = match[0]
        if code == "%p":
            return halves[time.hour >= 12]
        return str(_CODES[code](time)) if code in _CODES else time.strftime(code)

    return re.sub(r"%-?[A-Za-z]", expand, pattern)


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def parquet(columns):
    buffer = io.BytesIO()
    pyarrow.parquet.write_table(pyarrow.table(columns), buffer)
    return buffer.getvalue()


def workbook(sheets, epoch=SPREADSHEET_EPOCH):
    """An xlsx file, from the rows of each sheet. A cell such as '#N/A' becomes an error cell."""
    book = openpyxl.Workbook()
    book.epoch = epoch
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append([None if cell == "" else cell for cell in row])
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


def html_table(rows, cell_tag="<td>"):
    lines = [
        "<tr>" + "".join(f"{cell_tag}{html.escape(cell) or '&nbsp;'}</td>" for cell in row) + "</tr>" for row in rows
    ]
    return '<html><head><meta charset="utf-8"></head><body><table>\n' + "\n".join(lines) + "\n</table></body></html>\n"


def aligned(rows, justify=str.ljust, gap="  "):
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "".join(gap.join(map(justify, row, widths)).rstrip() + "\n" for row in rows)


def old_workbook(rows):
    """An Excel 97 file of one sheet, whose cells are words, numbers, times or '#N/A'."""

    def record(kind, body=b""):
        return struct.pack("<HH", kind, len(body)) + body

    def begin(part):
        return record(0x809, struct.pack("<HHHHII", 0x600, part, 0, 1997, 0, 6))

    def cell(row, column, value):
        is_time = isinstance(value, datetime.datetime)
        place = struct.pack("<HHH", row, column, is_time)  # The second style shows a date and a clock.
        if value == "#N/A":
            return record(0x205, place + b"\x2a\x01")
        if isinstance(value, str):
            return record(0x204, place + struct.pack("<HB", len(value), 1) + value.encode("utf-16-le"))
        return record(0x203, place + struct.pack("<d", serial_days(value) if is_time else value))

    def sheet_entry(offset):
        return record(0x85, struct.pack("<IHBB", offset, 0, 4, 0) + b"Data")

    end = record(0x0A)
    styles = b"".join(record(0xE0, struct.pack("<HH16x", 0, number_format)) for number_format in (0, 22))
    head = begin(0x05) + record(0x42, struct.pack("<H", 1200)) + styles
    cells = b"".join(cell(at, column, value) for at, row in enumerate(rows) for column, value in enumerate(row))
    return _compound_file(head + sheet_entry(len(head + sheet_entry(0) + end)) + end + begin(0x10) + cells + end)


def _compound_file(stream):
    """The wrapper of old Office files: a header, a sector that chains the others, a directory, and the stream."""
    free, last, chain_sector = -1, -2, -3
    sectors = max(8, len(stream) // 512 + 1)  # A stream under 4096 bytes would need a second kind of sector.

    def entry(name, kind, child, start, size):
        title = (name + "\0").encode("utf-16-le")
        return struct.pack("<64sHBBiii36xiQ", title, len(title), kind, 1, free, free, child, start, size)

    header = bytes.fromhex("d0cf11e0a1b11ae1") + struct.pack("<16x5H6x", 0x3E, 3, 0xFFFE, 9, 6)
    header += struct.pack("<10i", 0, 1, 1, 0, 4096, last, 0, last, 0, 0)
    chain = struct.pack(f"<{sectors + 2}i", chain_sector, last, *range(3, sectors + 2), last)
    directory = entry("Root Entry", 5, 1, last, 0) + entry("Workbook", 2, free, 2, 512 * sectors)
    parts = header.ljust(512, b"\xff"), chain.ljust(512, b"\xff"), directory.ljust(512, b"\0")
    return b"".join(parts) + stream.ljust(512 * sectors, b"\0")
