"""Writing the command's results to files."""

import json
import os
import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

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
    """Text that a spreadsheet would run as a formula gets an apostrophe before it."""

    def inert(cell: object) -> object:
        risky = isinstance(cell, str) and cell.lstrip(" ").startswith(tuple("=+-@\t\r"))
        return f"'{cell}" if risky else cell

    safe = table.astype(object).map(inert).set_axis([inert(name) for name in table], axis=1)
    return safe.to_csv(index=False, sep=separator, lineterminator="\n")


def as_records(table: pd.DataFrame) -> list[dict[Any, Any]]:
    """For JSON, which has no NaN or infinity."""
    known = table.notna() & ~table.isin([float("inf"), -float("inf")])
    return table.astype(object).where(known, None).to_dict("records")


def as_json(content: Mapping[str, Any]) -> str:
    return json.dumps(content, indent=2, allow_nan=False, default=str) + "\n"
