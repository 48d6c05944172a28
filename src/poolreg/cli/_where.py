"""Selects rows by the conditions of --where COLUMN=VALUE..."""

from typing import TypeAlias

import numpy as np
import pandas as pd

from poolreg._errors import DataError, listing, quote, suggest, warn
from poolreg._typing import Bools
from poolreg.data._dates import DateCall, by_day, is_date, read_dates, with_by
from poolreg.data._levels import match_levels
from poolreg.data._table import Table, as_word

Where: TypeAlias = dict[str, list[str]]  # for each column or date function, the values to keep
_NO_RANGES = 'It has no ranges or exclusions: list the values to keep, as in "month(Date)=8" 9 10.'


def parse_where(conditions: list[str], frame: pd.DataFrame) -> Where:
    """The values to keep, by column. A value without a name belongs to the column before it."""
    where: Where = {}
    name = None
    for condition in conditions:
        # A name or a value may itself hold "=", so split at the first that follows a known name.
        lefts = [condition[:k] for k, sign in enumerate(condition) if sign == "="]
        if lefts:
            known = (left for left in lefts if left.strip() in frame or DateCall.parse(left))
            left = next(known, lefts[0])
            if left.strip() not in frame and left.strip().endswith(("<", ">", "!")):
                raise DataError(f"--where takes COLUMN=VALUE, not {quote(condition)}. {_NO_RANGES}")
            name = left.strip()
            condition = condition[len(left) + 1 :]
        elif name is None:
            raise DataError(f"--where takes COLUMN=VALUE, not {quote(condition)}. {_NO_RANGES}")
        where.setdefault(name, []).append(condition.strip())
    return where


def matching(table: Table, where: Where, *, strict: bool = False) -> Bools:
    """The rows to keep. If `strict`, a value that no row has is taken for a slip.

    A date matches every time of that day.
    """
    table = by_day(with_by(table, list(where)), where)
    selected = np.ones(len(table), bool)
    for name, texts in where.items():
        codes, levels = table.levels(name)
        non_blank = [text for text in texts if text]
        values = pd.Series(non_blank, name=name, dtype=object)
        if non_blank and is_date(table.column(name)):
            values = pd.Series(moments := read_dates(values)[0])
            if (moments != moments.astype("M8[D]")).any():
                raise DataError(f"--where selects whole days. Give {quote(name)} without a time.")
        elif levels.dtype.kind in "iuf":
            values = pd.to_numeric(values, errors="coerce")
        wanted = match_levels(values, levels)
        if strict and (wanted < 0).any():
            text = non_blank[wanted.argmin()]
            choices = levels.astype(str) if is_date(table.column(name)) else levels
            raise DataError(f"No row has {name}={quote(text)}. {suggest(text, choices)}")
        if strict and levels.inferred_type == "string":
            others = levels.delete(wanted)
            if len(alike := others[others.map(as_word).isin(list(map(as_word, non_blank)))]):
                warn(
                    f"--where left out the rows whose {quote(name)} is {listing(list(alike))}, "
                    "which differs only in capitals or spaces. To keep them, give that value too."
                )
        selected &= np.isin(codes, wanted[wanted >= 0]) | ((codes < 0) & ("" in texts))
    return selected
