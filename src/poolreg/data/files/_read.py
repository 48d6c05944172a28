"""read_table."""

import os
import re
from bisect import bisect_left
from collections.abc import Collection, Sequence
from itertools import zip_longest
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from poolreg._errors import DataError, check_choice, quote, suggest
from poolreg._typing import Bools, Floats, Ints
from poolreg.data._table import MERGED, Columns, as_list
from poolreg.data.files._text import decode, split
from poolreg.data.files._values import NUMBER, Cells, tidy
from poolreg.data.files._workbook import Sheet, is_workbook, read_workbook

_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|totale|totaal):?", re.IGNORECASE)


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
    names, kept_as_text, dated = [cells.name for cells in columns], as_list(text), as_list(dates)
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
    _fill_merged(sheet, across_below=None)
    rows, lines = sheet.rows, np.array(sheet.lines, np.int64)
    widths = np.fromiter(map(len, rows), int, len(rows))
    if len(rows) * widths.max(initial=0) > 20 * widths.sum() + 1e7:
        raise DataError(
            f"Line {lines[widths.argmax()]} has {widths.max():,} cells, far more than the rest."
        )
    encoded, filled = _encode_rows(rows)
    if not filled.any():
        raise DataError("The file is empty.")

    def cells_of(row: int) -> list[str]:
        return [values[codes[row]] for codes, values, _ in encoded]

    header = (
        _find_header(
            filled, lines, [cells_of(row) for row in np.flatnonzero(filled.any(axis=1))[:50]]
        )
        if header_line is None
        else int(np.searchsorted(lines, header_line))
    )
    line = header_line or int(lines[header])
    body = np.flatnonzero(filled.any(axis=1) & (lines > line))
    if (header_line is not None and header_line < 1) or not len(body):
        raise DataError(f"The file has no rows below its header, on line {header_line or line}.")
    if lines[header] != line:
        raise DataError(f"Line {line} is empty, so it is not the header.")
    if sheet.merged:
        _fill_merged(sheet, across_below=line)
        encoded, filled = _encode_rows(rows)
        body = body[[rows[k] != rows[header] for k in body]]  # names merged down two lines
        if not len(body):
            raise DataError(f"The file has no rows below its header, on line {line}.")
    codes, values, _ = encoded[filled[body[-1]].argmax()]
    label = values[codes[body[-1]]]
    if _TOTAL.fullmatch(label) and (codes[body] == codes[body[-1]]).sum() == 1:
        raise DataError(
            f"Line {lines[body[-1]]} is labelled {quote(label)}, so it would count the rows above "
            "it twice. Remove it from the file."
        )
    names, columns = cells_of(header), []
    for k, (name, (codes, values, numbers)) in enumerate(zip(names, encoded, strict=True)):
        holds = filled[body, k]
        if not name and holds.any() and not filled[header, k:].any():
            raise DataError(
                f"Line {lines[body[holds.argmax()]]} has more cells than the header has names. "
                "Name the column, or put quotation marks around text that holds the separator."
            )
        if name and name in names[:k]:
            raise DataError(f"Line {line} names two columns {quote(name)}. Rename one.")
        if name or holds.any():
            used, distinct = pd.factorize(codes[body])
            columns.append(
                Cells(
                    name or f"column {k + 1}",
                    used,
                    values[distinct],
                    numbers[distinct],
                    lines[body],
                )
            )
    return columns


def _fill_merged(sheet: Sheet, across_below: int | None) -> None:
    """Down each range and, below some line, across it. A title spread across is no header."""
    for top, left, bottom, right in sheet.merged:
        first, end = bisect_left(sheet.lines, top + 1), bisect_left(sheet.lines, bottom + 2)
        if first == end or sheet.lines[first] != top + 1 or left >= len(sheet.rows[first]):
            continue
        stop = left + 1 if across_below is None or top < across_below else right + 1
        for row in sheet.rows[first:end]:
            row[left:stop] = [sheet.rows[first][left]] * len(row[left:stop])


def _encode_rows(
    rows: Sequence[Sequence[object]],
) -> "tuple[list[tuple[Ints, pd.Index[Any], Floats]], Bools]":
    """By column: codes into tidied text and a workbook's numbers. And which cells are filled."""
    encoded = []
    for column in zip_longest(*rows, fillvalue=""):
        codes, values = pd.factorize(np.array(column, object), use_na_sentinel=False)
        numbers = np.array([v if type(v) in (int, float) else np.nan for v in values], float)
        encoded.append((codes, pd.Index(list(map(tidy, values)), dtype=object), numbers))
    return encoded, np.array(
        [np.asarray(values != "")[codes] for codes, values, _ in encoded], bool
    ).T


def _find_header(filled: Bools, numbered: Ints, head: list[list[str]]) -> int:
    """The first row that is as full as the table, unless it is data under a header with gaps."""
    lines = np.flatnonzero(filled.any(axis=1))[: len(head)]
    counts = filled[lines].sum(axis=1)
    numbers = [sum(any(p.fullmatch(cell) for p in NUMBER.values()) for cell in row) for row in head]
    # Rows may leave cells blank, so the table is as wide as its commonest long row or its header.
    width = np.sort(counts)[len(counts) * 3 // 4]
    first = int(np.argmax(counts >= width))
    below = int(np.median(numbers[first + 1 :] or [0]))
    if numbers[first] == 0 or numbers[first] < below:
        return int(lines[first])
    above = [k for k in range(first) if numbers[k] == 0 and 2 * counts[k] >= width]
    if above:
        return int(lines[above[-1]])
    raise DataError(
        f"No header was found: line {numbered[lines[first]]} looks like data. Add a line of column "
        "names, or say which line is the header."
    )
