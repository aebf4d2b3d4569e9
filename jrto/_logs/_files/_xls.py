"""The binary workbooks of Excel 2 to 2003. xlrd reads them, and it keeps their error cells."""

import datetime
import io
import re
from typing import TYPE_CHECKING

from ._cells import ERRORS, OTHER_ERROR, Merge, as_text, sheet_reading, unmerged
from ._reading import Reading
from ._source import Source, refusing_damage

if TYPE_CHECKING:
    from xlrd.book import Book
    from xlrd.sheet import Cell, Sheet


def readings(source: Source, chosen: str | None) -> list[Reading]:
    import xlrd

    content = source.read()
    if "EncryptedPackage".encode("utf-16-le") in content:
        raise ValueError("the workbook is encrypted; save it without its password")
    with refusing_damage("a workbook"):
        book = xlrd.open_workbook(
            file_contents=content, logfile=io.StringIO(), formatting_info=True, ragged_rows=True
        )
    names = book.sheet_names()
    return [
        _xls_reading(book, book.sheet_by_name(name))
        for name in ([chosen] if chosen in names else names)
    ]


def _xls_reading(book: "Book", sheet: "Sheet") -> Reading:
    import xlrd

    def value(cell: "Cell") -> object:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return ERRORS.get(int(cell.value), OTHER_ERROR)
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        if cell.ctype != xlrd.XL_CELL_DATE:
            return cell.value
        days = float(cell.value)
        style = book.xf_list[cell.xf_index]
        if re.search(r"\[[hms]+\]", book.format_map[style.format_key].format_str, re.I):
            return datetime.timedelta(seconds=round(days * 86_400, 3))
        try:
            moment = xlrd.xldate_as_datetime(days, book.datemode)
        except (OverflowError, ValueError):
            return days
        if 0 <= days < 1:
            return moment.time()
        return moment.date() if days.is_integer() else moment

    merges = [
        Merge(top, left, bottom - top, min(right, sheet.ncols) - left)
        for top, bottom, left, right in sheet.merged_cells
    ]
    values = lambda: ([value(cell) for cell in row] for row in sheet.get_rows())
    return sheet_reading(sheet.name, lambda: unmerged(as_text(values()), merges))
