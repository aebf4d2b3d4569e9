"""Workbooks that are zip archives: xlsx and xlsb, which Calamine reads, and ods."""

import io
import zipfile
from collections.abc import Collection, Iterator
from typing import TYPE_CHECKING

from . import _xml_sheets
from ._cells import Merge, as_text, sheet_reading, unmerged
from ._reading import Reading
from ._source import Source, refusing_damage
from ._survey import Errors, check_xml_extent, sheet_paths, survey_binary, with_errors_as_text

if TYPE_CHECKING:
    from python_calamine import CalamineSheet


def is_workbook(members: Collection[str]) -> bool:
    names = {name.replace("\\", "/").lower() for name in members}
    is_excel = not names.isdisjoint({"xl/workbook.xml", "xl/workbook.bin"})
    return is_excel or {"content.xml", "mimetype"} <= names


def zipped(members: dict[str, bytes], chosen: str | None) -> list[Reading]:
    """The sheets of a workbook that is a zip archive. It empties `members`, to save memory."""
    from python_calamine import CalamineWorkbook

    if "content.xml" in members:
        return _xml_sheets.readings(Source(members["content.xml"]))
    with refusing_damage("a workbook"):
        parts = {name.replace("\\", "/"): members.pop(name) for name in list(members)}
        paths = sheet_paths(parts)
        errors: dict[str, Errors] = {}
        names = [chosen] if chosen in paths else list(paths)
        for name in names:
            if paths[name].endswith(".bin"):
                errors[name] = survey_binary(name, parts[paths[name]])
            else:
                check_xml_extent(name, parts[paths[name]])
                parts[paths[name]] = with_errors_as_text(parts[paths[name]])
        repacked = io.BytesIO()
        with zipfile.ZipFile(repacked, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            while parts:
                archive.writestr(*parts.popitem())
        repacked.seek(0)
        with CalamineWorkbook.from_filelike(repacked) as book:
            sheets = [book.get_sheet_by_name(name) for name in names]
        return [_calamine_reading(sheet, errors.get(sheet.name, {})) for sheet in sheets]


def _calamine_reading(sheet: "CalamineSheet", errors: Errors) -> Reading:
    merges = [
        Merge(top, left, bottom - top + 1, min(right + 1, sheet.total_width + 1) - left)
        for (top, left), (bottom, right) in sheet.merged_cell_ranges or []
    ]

    def rows() -> Iterator[list[str]]:
        if not sheet.start:
            return
        # Calamine gives the empty rows above the cells, but not the empty columns before them.
        margin = [""] * sheet.start[1]
        for at, cells in enumerate(as_text(sheet.iter_rows())):
            row = margin + cells
            for column, text in errors.get(at, {}).items():
                row += [""] * (column + 1 - len(row))
                row[column] = text
            yield row

    return sheet_reading(sheet.name, lambda: unmerged(rows(), merges))
