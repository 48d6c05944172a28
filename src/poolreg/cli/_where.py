"""--where COLUMN=VALUE..."""

from typing import TypeAlias

import numpy as np
import pandas as pd

from poolreg._errors import DataError, quote, suggest
from poolreg._typing import Bools
from poolreg.data._dates import DateCall, is_date, read_dates, with_by
from poolreg.data._levels import match_levels
from poolreg.data._table import Table

Where: TypeAlias = dict[str, list[str]]  # for each column or date function, the values to keep


def parse_where(conditions: list[str], frame: pd.DataFrame) -> Where:
    """A bare value is another for the column before it."""
    where: Where = {}
    name = None
    for condition in conditions:
        lefts = [condition[:k] for k, sign in enumerate(condition) if sign == "="]
        if lefts:
            known = (left for left in lefts if left.strip() in frame or DateCall.parse(left))
            left = next(known, lefts[0])
            name, condition = left.strip(), condition[len(left) + 1 :]
        elif name is None:
            raise DataError(f"--where takes COLUMN=VALUE, not {quote(condition)}.")
        where.setdefault(name, []).append(condition.strip())
    return where


def matching(table: Table, where: Where, *, strict: bool = False) -> Bools:
    """The rows to keep. If `strict`, a value that no row has is taken for a slip."""
    table, kept = with_by(table, list(where)), np.ones(len(table), bool)
    for name, texts in where.items():
        codes, levels = table.levels(name)
        given = [text for text in texts if text]
        values = pd.Series(given, name=name, dtype=object)
        if given and is_date(table.column(name)):
            values = pd.Series(read_dates(values)[0])
        elif levels.dtype.kind in "iuf":
            values = pd.to_numeric(values, errors="coerce")
        wanted = match_levels(values, levels)
        if strict and (wanted < 0).any():
            text = given[wanted.argmin()]
            raise DataError(f"No row has {name}={quote(text)}. {suggest(text, levels)}")
        kept &= np.isin(codes, wanted[wanted >= 0]) | ((codes < 0) & ("" in texts))
    return kept
