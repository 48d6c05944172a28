"""The rows of a table grouped by `by=`, in the order in which they are reported."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from poolreg._errors import quote, warn
from poolreg._typing import Ints
from poolreg.data._dates import DateCall, with_by
from poolreg.data._levels import distinct
from poolreg.data._table import Columns, Table, as_list

YEAR_OF = {"epiweek": "epiyear", "week": "weekyear", "month": "year", "dayofyear": "year"}


class Keys(NamedTuple):
    frame: pd.DataFrame  # a row for each group; a missing value is a level of its own, and last
    of_row: Ints
    warnings: list[str]


def names_in(by: Columns | None) -> list[str]:
    return [] if by is None else list(dict.fromkeys(as_list(by)))


def year_of(name: str, table: Table) -> str | None:
    """For an entry such as "epiweek(d)", the one for its year."""
    call = None if name in table.frame.columns else DateCall.parse(name)
    if call is None or call.function not in YEAR_OF:
        return None
    return name.replace(call.function, YEAR_OF[call.function], 1).strip()


def group_rows(table: Table, names: list[str]) -> Keys:
    """Weeks and months are in time order, unless a group holds those of several years."""
    years = {name: year for name in names if (year := year_of(name, table))}
    table = with_by(table, [*names, *years.values()])
    found = {name: table.levels(name) for name in {*names, *years.values()}}

    def number(order: list[str]) -> Ints:
        of_row = np.zeros(len(table), np.int64)
        for k, name in enumerate(order):
            codes, levels = found[name]
            codes = np.where(codes < 0, len(levels), codes)
            if k:
                codes = distinct(pd.Series(of_row * (len(levels) + 1) + codes), sort=True)[0]
            of_row = codes
        return of_row

    order, warnings = list(names), []
    of_row = number(order)
    for name, year in years.items():
        place = order.index(name)
        dated = [*order[:place], year, *order[place:]]
        if (in_time := number(dated)).max() == of_row.max():
            order, of_row = dated, in_time
        else:
            message = (
                f"{name} puts dates of different years in one row. To keep the years apart, "
                f'group by "{year}" and "{name}". If you mean to pool them, put the numbers in a '
                "column of their own."
            )
            warnings.append(warn(message))
    example = np.empty(of_row.max() + 1, np.int64)
    example[of_row] = np.arange(len(table))
    keys = table.frame[names].take(example).reset_index(drop=True)
    for name in names:  # text that differs by spaces has one spelling
        codes, levels = found[name]
        if levels.inferred_type == "string" and keys[name].notna().any():
            spelt = pd.Series(levels.array.take(codes[example], allow_fill=True))
            same = (spelt.astype(object).fillna("") == keys[name].astype(object).fillna("")).all()
            keys[name] = keys[name] if same else spelt
    return Keys(keys, of_row, warnings)


def describe(keys: pd.DataFrame, row: int) -> str:
    """For a message."""
    return ", ".join(f"{name}={quote(keys[name].iloc[row])}" for name in keys) or "the data"
