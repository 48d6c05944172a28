"""From an Excel or OpenDocument workbook to rows of cells."""

import io

from poolreg._errors import DataError, listing, quote, suggest


def is_workbook(raw: bytes) -> bool:
    return raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def read_workbook(raw: bytes, sheet: str | None) -> list[list[object]]:
    try:
        from python_calamine import CalamineError, CalamineWorkbook
    except ImportError:
        raise DataError(
            "Reading Excel needs poolreg's 'excel' extra. Install it, or save as CSV."
        ) from None
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        if sheet is not None and sheet not in book.sheet_names:
            raise DataError(f"There is no sheet {quote(sheet)}. {suggest(sheet, book.sheet_names)}")
        sheets = [book.get_sheet_by_name(name) for name in ([sheet] if sheet else book.sheet_names)]
        filled = [each for each in sheets if each.height > 1]
        if len(filled) > 1:
            names = listing([each.name for each in filled], most=12)
            raise DataError(
                f"The workbook has data in the sheets {names}. Say which sheet to read."
            )
        return [list(row) for row in filled[0].to_python(skip_empty_area=False)] if filled else []
    except CalamineError as error:
        raise DataError(
            f"The workbook cannot be opened ({error}). Save it again, or as CSV."
        ) from None
