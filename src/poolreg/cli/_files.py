"""Writing the command's results and messages."""

from __future__ import annotations

import datetime
import io
import json
import math
import os
import re
import secrets
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd


def say(kind: str, message: object) -> None:
    """Prints a message of some kind, such as "note", as one line on standard error."""
    print(f"poolreg: {kind}:", *str(message).split(), file=sys.stderr)


def plain_dates(table: pd.DataFrame) -> pd.DataFrame:
    """Columns of dates without their times, where those are all midnight."""
    columns = {name: table[name] for name in table.columns if table[name].dtype.kind == "M"}
    whole = {n: c.dt.date for n, c in columns.items() if c.equals(c.dt.normalize())}
    return table.assign(**whole)


@contextmanager
def whole_file(path: Path) -> Iterator[Path]:
    """A name to write to, which becomes `path` only if the block finishes."""
    target = path.resolve()
    if target.exists() and not target.is_file():
        raise OSError(f"{path} is not a regular file")
    partial = target.with_name(f".{target.stem}-{secrets.token_hex(4)}{target.suffix}")
    try:
        try:
            partial.touch(exist_ok=False)
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(path)) from None
        if target.exists():
            partial.chmod(target.stat().st_mode)
        yield partial
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def _lines(table: pd.DataFrame) -> list[Any]:
    """The header and the rows, with None for a blank."""
    cells = table.astype(object).where(table.notna(), None)
    return [table.columns, *cells.itertuples(index=False)]


def as_csv(table: pd.DataFrame, separator: str) -> str:
    """The table as CSV, with an apostrophe before text that a spreadsheet would run as a formula.

    The spreadsheet may split at another separator than ours, so text that holds any is quoted.
    Quotes then hold only at the start of a line, and later cells need the apostrophe inside too.
    """

    def written(cell: Any, first: bool) -> str:
        if not isinstance(cell, str):
            text = "" if cell is None else str(cell)
        else:
            starts = "^" if first else r"^|(?<=[,;|\t\r\n])"
            text = re.sub(rf'(?:{starts})(?=[ "]*[-=+@\t\r])', "'", cell)
        return '"' + text.replace('"', '""') + '"' if re.search(r'[,;|"\t\r\n]', text) else text

    return "".join(
        separator.join(written(cell, k == 0) for k, cell in enumerate(line)) + "\n"
        for line in _lines(table)
    )


def write_workbook(table: pd.DataFrame, notes: Sequence[str], path: Path) -> None:
    """Writes an .xlsx file. Each cell has its own type, so no text becomes a formula or a link."""
    try:
        import xlsxwriter
    except ImportError:
        raise ImportError(
            "Writing .xlsx needs XlsxWriter: install poolreg's 'excel' extra."
        ) from None

    def write(row: int, column: int, cell: Any) -> object:
        if isinstance(cell, bool):
            return sheet.write_boolean(row, column, cell)
        if isinstance(cell, datetime.date):
            timed = isinstance(cell, datetime.datetime)
            return sheet.write_datetime(row, column, cell, moment if timed else day)
        if isinstance(cell, int | float) and math.isfinite(cell):
            return sheet.write_number(row, column, cell)
        if (text := str(cell)).startswith("<r>"):  # some versions take it for their own markup
            return sheet.write_rich_string(row, column, text[0], text[1], text[2:])
        return sheet.write_string(row, column, text)

    content = io.BytesIO()
    with xlsxwriter.Workbook(content, {"in_memory": True}) as book:
        sheet = book.add_worksheet()
        day, moment = (book.add_format({"num_format": f"yyyy-mm-dd{t}"}) for t in ("", " hh:mm"))
        sheet.set_row(0, None, book.add_format({"bold": True}))
        sheet.freeze_panes(1, 0)
        for row, line in enumerate(_lines(table)):
            # XlsxWriter returns a code other than 0 for a cell that it could not hold.
            if any(cell is not None and write(row, k, cell) for k, cell in enumerate(line)):
                raise ValueError(f"Row {row + 1:,} does not fit in a workbook. Write a .csv file.")
        sheet.autofit()
        if notes:
            sheet = book.add_worksheet("Notes")
            sheet.set_column(0, 0, 100, book.add_format({"text_wrap": True}))
            for row, note in enumerate(notes):
                write(row, 0, note)
    path.write_bytes(content.getvalue())


def as_records(table: pd.DataFrame) -> list[dict[Any, Any]]:
    """The rows for JSON, with None for NaN and infinity, which JSON lacks."""
    known = table.notna() & ~table.isin([float("inf"), -float("inf")])
    return table.astype(object).where(known, None).to_dict("records")


def as_json(content: Mapping[str, Any]) -> str:
    return json.dumps(content, indent=2, allow_nan=False, default=str) + "\n"
