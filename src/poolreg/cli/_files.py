"""Writing the command's results to files."""

from __future__ import annotations

import json
import os
import re
import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd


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


def as_csv(table: pd.DataFrame, separator: str) -> str:
    """Text that a spreadsheet would run as a formula gets an apostrophe before it.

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

    cells = table.astype(object).where(table.notna(), None)
    lines: list[Any] = [table.columns, *cells.itertuples(index=False)]
    return "".join(
        separator.join(written(cell, k == 0) for k, cell in enumerate(line)) + "\n"
        for line in lines
    )


def as_records(table: pd.DataFrame) -> list[dict[Any, Any]]:
    """For JSON, which has no NaN or infinity."""
    known = table.notna() & ~table.isin([float("inf"), -float("inf")])
    return table.astype(object).where(known, None).to_dict("records")


def as_json(content: Mapping[str, Any]) -> str:
    return json.dumps(content, indent=2, allow_nan=False, default=str) + "\n"
