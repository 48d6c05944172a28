"""Finds and repairs what calamine, the reader of workbooks, gets wrong.

It reads a cell whose formula failed as a blank, and pads a sheet out to any stray space.
"""

import io
import re
import zipfile
from xml.etree import ElementTree

from poolreg._errors import DataError

MAX_UNPACKED = 2**31  # bytes; it guards against a small archive that would fill the memory
MAX_CELLS = 100_000_000  # calamine refuses a sheet whose values span a larger rectangle

_TAG = rb"(?:\w+:)?"
# Its groups are any namespace prefix, the cell's attributes, and its content.
_CELL = re.compile(rb"<(" + _TAG + rb")c\b([^>]*)(?<!/)>(.*?)</\1c>", re.DOTALL)
_VALUE = re.compile(rb"<" + _TAG + rb"[vt](?:\s[^>]*)?(?<!/)>([^<]*)<")
_FORMULA = re.compile(rb"<" + _TAG + rb"f[\s/>]")
_ATTRIBUTE = re.compile(rb"""\b([rt])=["']([^"']*)""")
_REFERENCE = re.compile(rb"""\br=["']([A-Z]+)(\d+)""")
_STRING = re.compile(rb"<" + _TAG + rb"si\s*/>|<(" + _TAG + rb")si\b.*?</\1si>", re.DOTALL)
_BLANK_INLINE = re.compile(rb"<" + _TAG + rb"t(?:\s[^>]*)?(?:/>|>(?:\s|\xc2\xa0)*</)")
_AS_MISSING = ("#N/A", "#NULL!")  # people and programs write these on purpose


def describe(error: str, row: int, column: int) -> str:
    """The text that stands for a failed cell, whose row and column count from 0."""
    letters = ""
    column += 1
    while column:
        column, letter = divmod(column - 1, 26)
        letters = chr(ord("A") + letter) + letters
    return _describe(error, f"{letters}{row + 1}")


def _describe(error: str, cell: str) -> str:
    if error in _AS_MISSING:
        return ""
    known = re.fullmatch(r"#(REF!|VALUE!|DIV/0!|NAME\?|NUM!|SPILL!|CALC!|UNSAVED!)", error)
    text = error if known else "#ERROR!"
    return f"{text} (cell {cell})" if cell else text


def unpack(raw: bytes) -> dict[str, bytes]:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        if sum(item.file_size for item in archive.infolist()) > MAX_UNPACKED:
            raise DataError("The workbook unpacks to over 2 GB. Save its table as CSV.")
        return {name: archive.read(name) for name in archive.namelist()}


def _sheets(parts: dict[str, bytes]) -> list[str]:
    return [name for name in parts if re.fullmatch(r"xl/worksheets/[^/]+\.xml", name)]


def _text(content: bytes) -> str:
    return b"".join(_VALUE.findall(content)).decode(errors="replace").strip()


def repair_excel(parts: dict[str, bytes]) -> bytes | None:
    """An .xlsx with its failed cells as text and no cells of spaces; None if it has neither."""
    strings = _STRING.finditer(parts.get("xl/sharedStrings.xml", b""))
    spaces = {str(k) for k, string in enumerate(strings) if not _text(string[0])}
    recalculates = b"fullCalcOnLoad" in parts.get("xl/workbook.xml", b"")
    repaired = {}
    for name in _sheets(parts):
        xml = parts[name]
        if (
            spaces
            or _FORMULA.search(xml)
            or re.search(rb"""t=["']e["']""", xml)
            or _BLANK_INLINE.search(xml)
        ):
            repaired[name] = _repair_sheet(xml, spaces, recalculates)
    if all(parts[name] == xml for name, xml in repaired.items()):
        return None
    parts.update(repaired)
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return packed.getvalue()


def _repair_sheet(xml: bytes, spaces: set[str], recalculates: bool) -> bytes:
    # Some programs save 0 for every formula, and ask whoever opens the file to calculate them.
    formulas = (cell[3] for cell in _CELL.finditer(xml) if _FORMULA.search(cell[3]))
    never_run = recalculates and all(_text(content) in ("", "0") for content in formulas)

    def repair(cell: re.Match[bytes]) -> bytes:
        prefix = cell[1].decode()
        attributes = dict(_ATTRIBUTE.findall(cell[2]))
        kind = attributes.get(b"t")  # "s" for a shared string, "str" for a formula's, "e" for error
        place = attributes.get(b"r", b"").decode()
        text = _text(cell[3])
        if _FORMULA.search(cell[3]) and (never_run if text else kind != b"str"):
            text = _describe("#UNSAVED!", place)
        elif kind == b"e":
            text = _describe(text, place)
        elif text and not (kind == b"s" and text in spaces):
            return cell[0]
        else:
            text = ""
        value = f' t="str"><{prefix}v>{text}</{prefix}v></{prefix}c>' if text else "/>"
        reference = f' r="{place}"' if place else ""
        return f"<{prefix}c{reference}{value}".encode()

    return _CELL.sub(repair, xml)


def _references(xml: bytes) -> list[tuple[str, int]]:
    """The column's letters and the row's number of each cell of a sheet that has content."""
    matches = (_REFERENCE.search(cell[2]) for cell in _CELL.finditer(xml))
    return [(match[1].decode(), int(match[2])) for match in matches if match]


def _column_number(letters: str) -> int:
    """1 for A, and 27 for AA."""
    number = 0
    for letter in letters:
        number = 26 * number + ord(letter) - ord("A") + 1
    return number


def has_oversized_sheet(parts: dict[str, bytes]) -> bool:
    """Whether the values of some sheet of an .xlsx span more cells than calamine will read."""
    for name in _sheets(parts):
        if references := _references(parts[name]):
            letters, rows = zip(*references, strict=True)
            columns = [_column_number(column) for column in set(letters)]
            if (max(rows) - min(rows) + 1) * (max(columns) - min(columns) + 1) > MAX_CELLS:
                return True
    return False


def farthest_cell(parts: dict[str, bytes]) -> str:
    """The cell, such as "XFD90000", that has roughly the largest area above and left of it."""
    references = (cell for name in _sheets(parts) for cell in _references(parts[name]))
    letters, row = max(references, key=lambda cell: 26 ** len(cell[0]) * cell[1])
    return f"{letters}{row}"


def errors_in_old_excel(raw: bytes, name: str) -> dict[tuple[int, int], str]:
    """The errors in one sheet of an .xls file, by row and column."""
    try:
        import xlrd
    except ImportError:
        raise DataError(
            "Reading .xls needs poolreg's 'excel' extra. Install it, or save as CSV."
        ) from None
    try:
        sheet = xlrd.open_workbook(
            file_contents=raw, logfile=io.StringIO(), ragged_rows=True
        ).sheet_by_name(name)
    except Exception as error:  # a damaged file raises many kinds
        raise DataError(f"The workbook cannot be opened ({error}). Save it as .xlsx.") from None
    return {
        (row, column): xlrd.error_text_from_code.get(sheet.cell_value(row, column), "")
        for row in range(sheet.nrows)
        for column, kind in enumerate(sheet.row_types(row))
        if kind == xlrd.XL_CELL_ERROR
    }


def scan_open_document(
    content: bytes, name: str
) -> tuple[dict[tuple[int, int], str], list[tuple[int, int, int, int]]]:
    """One sheet's failed cells by row and column, and its merged ranges."""
    table, office = (
        f"{{urn:oasis:names:tc:opendocument:xmlns:{n}:1.0}}" for n in ("table", "office")
    )
    failed = {}
    merged = []
    line = 0
    sheets = ElementTree.fromstring(content).iter(table + "table")
    for row in next(s for s in sheets if s.get(table + "name") == name).iter(table + "table-row"):
        column = 0
        for cell in row:
            down, across = (
                int(cell.get(f"{table}number-{way}-spanned", 1)) for way in ("rows", "columns")
            )
            if down * across > 1:
                merged.append((line, column, line + down - 1, column + across - 1))
            text = "".join(cell.itertext()).strip()
            if any(key.endswith("value-type") and value == "error" for key, value in cell.items()):
                failed[line, column] = text
            elif (
                cell.get(table + "formula")
                and not cell.get(office + "value-type")
                and not len(cell)
            ):
                failed[line, column] = "#UNSAVED!"
            column += int(cell.get(table + "number-columns-repeated", 1))
        line += int(row.get(table + "number-rows-repeated", 1))
    return failed, merged
