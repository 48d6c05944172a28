"""`read_table`: finds the header of a text file or workbook, and converts its columns."""

import os
import re
from bisect import bisect_left
from collections.abc import Collection, Sequence
from itertools import zip_longest
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np
import pandas as pd

from poolreg._errors import DataError, check_choice, quote, suggest
from poolreg._typing import Bools, Floats, Ints
from poolreg.data._table import MERGED, Columns, as_list
from poolreg.data.files._text import decode, split
from poolreg.data.files._values import NUMBER, Cells, tidy
from poolreg.data.files._workbook import Sheet, is_workbook, read_workbook

_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|totale|totaal):?", re.IGNORECASE)
# Short rows are padded to the longest. So that one huge line cannot fill the memory, the padded
# table may have at most this multiple of the file's cells, and this many more.
_PADDING_FACTOR, _PADDING_CELLS = 20, 1e7
_HEADER_WITHIN = 50  # filled rows; enough to pass any titles and see what the data looks like

# One column: each row's code into its distinct values, those values as tidied text, and the same
# as numbers, which are NaN unless a workbook holds them as such.
_Encoded: TypeAlias = "tuple[Ints, pd.Index[Any], Floats]"


def read_table(
    source: str | os.PathLike[str] | IO[Any],
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header_line: int | None = None,
    text: Columns = (),
    dates: Columns = (),
    dayfirst: bool | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV or Excel file as a laboratory saved it.

    Encodings, separators, decimal commas, title rows, blank rows, stray spaces and spellings of
    missing are recognised, and merged cells filled. Where a file is ambiguous, the error says which
    option settles it. Nothing in a file is ever evaluated.

    Parameters
    ----------
    source : path or open file
    sheet : str, optional
        Needed if several sheets of a workbook hold data.
    encoding, separator : str, optional
    decimal : "." or ",", optional
    header_line : int, optional
        The line with the column names, counting from 1.
    text : str or list of str
        Columns to keep as text. Those with leading zeros always are.
    dates : str or list of str
        Columns to read as dates, from text, a workbook's dates or Excel's serial numbers.
    dayfirst : bool, optional
        Whether 01/02/2024 is in February. Needed only if no date of the column settles it.

    Examples
    --------
    >>> import io
    >>> pr.read_table(io.StringIO("Week 12\\n\\npool;ct\\n007;31,5\\n7;n/a\\n"))
      pool    ct
    0  007  31.5
    1    7   NaN
    """
    return read_file(
        source, sheet, encoding, separator, decimal, header_line, text, (), dates, dayfirst
    )


def read_file(
    source: str | os.PathLike[str] | IO[Any],
    sheet: str | None,
    encoding: str | None,
    separator: str | None,
    decimal: str | None,
    header_line: int | None,
    text: Columns,
    words: Collection[str] = (),
    dates: Columns = (),
    dayfirst: bool | None = None,
) -> pd.DataFrame:
    """`read_table`. In the `text` columns, `words` stay even if they are spellings of missing."""
    if decimal is not None:
        check_choice("decimal", decimal, list(NUMBER))
    cells, separator = read_cells(source, sheet, encoding, separator)
    columns = _columns(cells, header_line)
    for column in columns:
        column.warn_of_errors()
    names = [cells.name for cells in columns]
    kept_as_text, dated = as_list(text), as_list(dates)
    for name in *kept_as_text, *dated:
        if name not in names:
            raise DataError(f"There is no column {quote(name)}. {suggest(name, names)}")
        if name in kept_as_text and name in dated:
            raise DataError(f"Column {quote(name)} is in both text= and dates=. Choose one.")
    usual = _usual_marks([c for c in columns if c.name not in kept_as_text], separator)

    def convert(cells: Cells) -> "pd.Series[Any]":
        if cells.name in dated:
            return cells.as_dates(dayfirst)
        return cells.as_text(words) if cells.name in kept_as_text else cells.convert(decimal, usual)

    frame = pd.DataFrame({cells.name: convert(cells) for cells in columns})
    merged = {c.name: pair for c in columns if (pair := c.spellings(frame[c.name]))}
    if merged:
        frame.attrs[MERGED] = merged
    return frame


def read_cells(
    source: str | os.PathLike[str] | IO[Any],
    sheet: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
) -> tuple[Sheet, str]:
    """A file's rows as they stand, and its separator."""
    raw = Path(source).read_bytes() if isinstance(source, str | os.PathLike) else source.read()
    if isinstance(raw, bytes) and is_workbook(raw):
        return read_workbook(raw, sheet), ""
    content = raw.lstrip("\ufeff") if isinstance(raw, str) else decode(raw, encoding)
    rows, separator = split(content, separator)
    return Sheet(rows, list(range(1, len(rows) + 1))), separator


def _usual_marks(columns: Collection[Cells], separator: str) -> dict[str, str]:
    """The decimal mark to assume on meeting 1.500, and on meeting 1,500."""
    shown = {mark for cells in columns for mark in cells.decimal_marks}
    if len(shown) == 1:
        return dict.fromkeys(NUMBER, shown.pop())
    return {",": ","} if separator == ";" else {".": "."}


def _columns(sheet: Sheet, header_line: int | None) -> list[Cells]:
    """Finds the header, and returns the columns below it."""
    _fill_merged(sheet, across_below=None)
    rows = sheet.rows
    lines = np.array(sheet.lines, np.int64)
    _check_widths(rows, lines)
    encoded, filled = _encode_rows(rows)
    if not filled.any():
        raise DataError("The file is empty.")

    if header_line is None:
        first_rows = np.flatnonzero(filled.any(axis=1))[:_HEADER_WITHIN]
        header = _find_header(filled, lines, [_row_text(encoded, row) for row in first_rows])
    else:
        header = int(np.searchsorted(lines, header_line))
    line = header_line or int(lines[header])
    body = np.flatnonzero(filled.any(axis=1) & (lines > line))
    if (header_line is not None and header_line < 1) or not len(body):
        raise DataError(f"The file has no rows below its header, on line {header_line or line}.")
    if lines[header] != line:
        raise DataError(f"Line {line} is empty, so it is not the header.")
    if sheet.merged:
        _fill_merged(sheet, across_below=line)
        encoded, filled = _encode_rows(rows)
        # Names that were merged down two lines have left a copy of the header.
        body = body[[rows[k] != rows[header] for k in body]]
        if not len(body):
            raise DataError(f"The file has no rows below its header, on line {line}.")
    _refuse_total(encoded, filled, lines, body)
    return _name_columns(encoded, filled, lines, header, body)


def _check_widths(rows: Sequence[Sequence[object]], lines: Ints) -> None:
    widths = np.fromiter(map(len, rows), int, len(rows))
    if len(rows) * widths.max(initial=0) > _PADDING_FACTOR * widths.sum() + _PADDING_CELLS:
        raise DataError(
            f"Line {lines[widths.argmax()]} has {widths.max():,} cells, far more than the rest."
        )


def _row_text(encoded: list[_Encoded], row: int) -> list[str]:
    return [values[codes[row]] for codes, values, _ in encoded]


def _refuse_total(encoded: list[_Encoded], filled: Bools, lines: Ints, body: Ints) -> None:
    """Refuses a last row that starts with a word such as "Total", which no other row has there."""
    last = body[-1]
    codes, values, _ = encoded[filled[last].argmax()]
    label = values[codes[last]]
    if _TOTAL.fullmatch(label) and (codes[body] == codes[last]).sum() == 1:
        raise DataError(
            f"Line {lines[last]} is labelled {quote(label)}, so it would count the rows above "
            "it twice. Remove it from the file."
        )


def _name_columns(
    encoded: list[_Encoded], filled: Bools, lines: Ints, header: int, body: Ints
) -> list[Cells]:
    """The `body` rows of each column that has a name in the row `header`, or has any value."""
    names = _row_text(encoded, header)
    columns = []
    for k, (name, (codes, values, numbers)) in enumerate(zip(names, encoded, strict=True)):
        has_value = filled[body, k]
        if not name and has_value.any() and not filled[header, k:].any():
            raise DataError(
                f"Line {lines[body[has_value.argmax()]]} has more cells than the header has names. "
                "Name the column, or put quotation marks around text that holds the separator."
            )
        if name and name in names[:k]:
            raise DataError(f"Line {lines[header]} names two columns {quote(name)}. Rename one.")
        if name or has_value.any():
            body_codes, used = pd.factorize(codes[body])
            label = name or f"column {k + 1}"
            columns.append(Cells(label, body_codes, values[used], numbers[used], lines[body]))
    return columns


def _fill_merged(sheet: Sheet, across_below: int | None) -> None:
    """Copies the value of each merged range down its first column, in place.

    Below the line `across_below` it is copied across too. That waits until the header is known,
    since a title that was spread across the table would look like one.
    """
    for top, left, bottom, right in sheet.merged:
        first, end = bisect_left(sheet.lines, top + 1), bisect_left(sheet.lines, bottom + 2)
        if first == end or sheet.lines[first] != top + 1 or left >= len(sheet.rows[first]):
            continue
        stop = left + 1 if across_below is None or top < across_below else right + 1
        for row in sheet.rows[first:end]:
            row[left:stop] = [sheet.rows[first][left]] * len(row[left:stop])


def _encode_rows(
    rows: Sequence[Sequence[object]],
) -> tuple[list[_Encoded], Bools]:
    """The encoded columns, and which cells, by (row, column), are filled."""
    encoded = []
    for column in zip_longest(*rows, fillvalue=""):
        codes, values = pd.factorize(np.array(column, object), use_na_sentinel=False)
        numbers = np.array([v if type(v) in (int, float) else np.nan for v in values], float)
        encoded.append((codes, pd.Index(list(map(tidy, values)), dtype=object), numbers))
    filled = np.array([np.asarray(values != "")[codes] for codes, values, _ in encoded], bool)
    return encoded, filled.T


def _find_header(filled: Bools, lines: Ints, head: list[list[str]]) -> int:
    """The header's row. `head` has the text of the first rows that hold anything.

    It is the first row that is as full as the table. If that row has as many numbers as those below
    it, then it is data, and the header is a row above it that has gaps.
    """
    rows = np.flatnonzero(filled.any(axis=1))[: len(head)]
    n_filled = filled[rows].sum(axis=1)
    n_numbers = [
        sum(any(p.fullmatch(cell) for p in NUMBER.values()) for cell in row) for row in head
    ]
    # Rows may leave cells blank, so the table is as wide as its commonest long row or its header.
    width = np.sort(n_filled)[len(n_filled) * 3 // 4]
    first = int(np.argmax(n_filled >= width))
    numbers_below = int(np.median(n_numbers[first + 1 :] or [0]))
    if n_numbers[first] == 0 or n_numbers[first] < numbers_below:
        return int(rows[first])
    above = [k for k in range(first) if n_numbers[k] == 0 and 2 * n_filled[k] >= width]
    if above:
        return int(rows[above[-1]])
    raise DataError(
        f"No header was found: line {lines[rows[first]]} looks like data. Add a line of column "
        "names, or say which line is the header."
    )
