"""read_table."""

import os
import re
from collections.abc import Collection, Sequence
from itertools import zip_longest
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from poolreg._errors import DataError, check_choice, quote, suggest
from poolreg._typing import Bools
from poolreg.data._table import Columns, as_list
from poolreg.data.files._text import decode, split
from poolreg.data.files._values import NUMBER, Cells, tidy
from poolreg.data.files._workbook import is_workbook, read_workbook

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
) -> pd.DataFrame:
    """Read a CSV, TSV or Excel file as a laboratory saved it.

    Encodings, separators, decimal commas, title rows, blank rows, stray spaces and spellings of
    missing are recognised. Where a file is ambiguous, the error says which option settles it.
    Nothing in a file is ever evaluated.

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

    Examples
    --------
    >>> import io
    >>> pr.read_table(io.StringIO("Week 12\\n\\npool;ct\\n007;31,5\\n7;n/a\\n"))
      pool    ct
    0  007  31.5
    1    7   NaN
    """
    if decimal is not None:
        check_choice("decimal", decimal, list(NUMBER))
    raw = Path(source).read_bytes() if isinstance(source, str | os.PathLike) else source.read()
    rows: Sequence[Sequence[object]]
    if isinstance(raw, bytes) and is_workbook(raw):
        rows, separator = read_workbook(raw, sheet), ""
    else:
        content = raw.lstrip("\ufeff") if isinstance(raw, str) else decode(raw, encoding)
        rows, separator = split(content, separator)
    columns = _columns(rows, header_line)
    names, kept_as_text = [cells.name for cells in columns], as_list(text)
    for name in kept_as_text:
        if name not in names:
            raise DataError(f"There is no column {quote(name)}. {suggest(name, names)}")
    usual = _usual_marks([c for c in columns if c.name not in kept_as_text], separator)
    return pd.DataFrame(
        {
            c.name: c.as_text() if c.name in kept_as_text else c.convert(decimal, usual)
            for c in columns
        }
    )


def _usual_marks(columns: Collection[Cells], separator: str) -> dict[str, str]:
    """The decimal mark to assume on meeting 1.500, and on meeting 1,500."""
    shown = {mark for cells in columns for mark in cells.decimal_marks}
    if len(shown) == 1:
        return dict.fromkeys(NUMBER, shown.pop())
    return {",": ","} if separator == ";" else {".": "."}


def _columns(rows: Sequence[Sequence[object]], header_line: int | None) -> list[Cells]:
    widths = np.fromiter(map(len, rows), int, len(rows))
    if len(rows) * widths.max(initial=0) > 20 * widths.sum() + 1e7:
        raise DataError(
            f"Line {widths.argmax() + 1} has {widths.max():,} cells, far more than the rest."
        )
    encoded = [_encode(column) for column in zip_longest(*rows, fillvalue="")]
    filled = np.array([np.asarray(values != "")[codes] for codes, values in encoded], bool).T
    if not filled.any():
        raise DataError("The file is empty.")

    def cells_of(row: int) -> list[str]:
        return [values[codes[row]] for codes, values in encoded]

    header = (
        _find_header(filled, [cells_of(row) for row in np.flatnonzero(filled.any(axis=1))[:50]])
        if header_line is None
        else header_line - 1
    )
    body = np.flatnonzero(filled.any(axis=1) & (np.arange(len(rows)) > header))
    if header < 0 or not len(body):
        raise DataError(f"The file has no rows below its header, on line {header + 1}.")
    codes, values = encoded[filled[body[-1]].argmax()]
    label = values[codes[body[-1]]]
    if _TOTAL.fullmatch(label) and (codes[body] == codes[body[-1]]).sum() == 1:
        raise DataError(
            f"Line {body[-1] + 1} is labelled {quote(label)}, so it would count the rows above it "
            "twice. Remove it from the file."
        )
    names, columns = cells_of(header), []
    for k, (name, (codes, values)) in enumerate(zip(names, encoded, strict=True)):
        holds = filled[body, k]
        if not name and holds.any() and not filled[header, k:].any():
            raise DataError(
                f"Line {body[holds.argmax()] + 1} has more cells than the header has names. Name "
                "the column, or put quotation marks around text that holds the separator."
            )
        if name and name in names[:k]:
            raise DataError(f"Line {header + 1} names two columns {quote(name)}. Rename one.")
        if name or holds.any():
            used, distinct = pd.factorize(codes[body])
            columns.append(Cells(name or f"column {k + 1}", used, values[distinct], body + 1))
    return columns


def _encode(column: Sequence[object]) -> "tuple[Any, pd.Index[Any]]":
    """Codes into tidied text."""
    codes, values = pd.factorize(np.array(column, object), use_na_sentinel=False)
    return codes, pd.Index(list(map(tidy, values)), dtype=object)


def _find_header(filled: Bools, head: list[list[str]]) -> int:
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
        f"No header was found: line {lines[first] + 1} looks like data. Add a line of column "
        "names, or say which line is the header."
    )
