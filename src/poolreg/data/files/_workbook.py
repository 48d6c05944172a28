"""From an Excel or OpenDocument workbook to rows of cells."""

import io
import zipfile
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from poolreg._errors import DataError, listing, quote, suggest, warn
from poolreg.data.files import _repair

# The first bytes of an .xls file, and of the zip archive that every other workbook is.
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_ZIP = b"PK\x03\x04"


class Merged(NamedTuple):
    """A range of merged cells, counted from 0. Both ends are included."""

    top: int
    left: int
    bottom: int
    right: int


@dataclass
class Sheet:
    rows: list[list[Any]]
    lines: list[int]  # of each row, counting from 1; empty rows may be left out
    merged: list[Merged] = field(default_factory=list)


def is_workbook(raw: bytes) -> bool:
    return raw.startswith((_ZIP, _OLD_EXCEL))


def read_workbook(raw: bytes, sheet: str | None) -> Sheet:
    """The named sheet, or the only one with data.

    A cell whose formula failed becomes text such as "#REF! (cell C5)".
    """
    try:
        from python_calamine import CalamineError, CalamineWorkbook
    except ImportError:
        raise DataError(
            "Reading Excel needs poolreg's 'excel' extra. Install it, or save as CSV."
        ) from None
    parts: dict[str, bytes] = {}
    try:
        if not raw.startswith(_OLD_EXCEL):
            parts = _repair.unpack(raw)
            raw = _repair.repair_excel(parts) or raw
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        if sheet is not None and sheet not in book.sheet_names:
            raise DataError(f"There is no sheet {quote(sheet)}. {suggest(sheet, book.sheet_names)}")
        sheets = [book.get_sheet_by_name(name) for name in ([sheet] if sheet else book.sheet_names)]
    except (CalamineError, zipfile.BadZipFile, zipfile.zlib.error) as error:  # type: ignore[attr-defined]
        # Calamine has no class of error for a sheet that is too large, so the sheets are measured.
        if _repair.has_oversized_sheet(parts):
            cell = _repair.farthest_cell(parts)
            raise DataError(
                f"The workbook has a stray value far away, in cell {cell}. Delete it."
            ) from None
        raise DataError(
            f"The workbook cannot be opened ({error}). Save it again, or as CSV."
        ) from None
    filled = [each for each in sheets if each.height > 1]
    if len(filled) > 1:
        names = listing([each.name for each in filled], most=12)
        raise DataError(f"The workbook has data in the sheets {names}. Say which sheet to read.")
    return _read_sheet(filled[0], raw, parts) if filled else Sheet([], [])


def _read_sheet(sheet: Any, raw: bytes, parts: dict[str, bytes]) -> Sheet:
    left = sheet.start[1]
    width = sheet.end[1] + 1
    rows = {
        line: [""] * left + row if len(row) < width else row
        for line, row in enumerate(sheet.iter_rows())
        if row.count("") < len(row)
    }
    merged = [Merged(*first, *last) for first, last in sheet.merged_cell_ranges or []]
    failed: dict[tuple[int, int], str] = {}
    if raw.startswith(_OLD_EXCEL):
        failed = _repair.errors_in_old_excel(raw, sheet.name)
    elif "content.xml" in parts:
        failed, ranges = _repair.scan_open_document(parts["content.xml"], sheet.name)
        merged = [Merged(*each) for each in ranges]
    elif "xl/workbook.bin" in parts and any("" in row[left:] for row in list(rows.values())[1:]):
        warn(
            "In an .xlsb workbook, merged cells and errors such as #REF! cannot be told from "
            "blanks, and this one has blanks. If it may hold either, save it as .xlsx."
        )
    for (line, column), text in failed.items():
        if column < width:
            rows.setdefault(line, [""] * width)[column] = _repair.describe(text, line, column)
    lines = sorted(rows)
    return Sheet([rows[line] for line in lines], [line + 1 for line in lines], merged)
