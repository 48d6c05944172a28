"""The rows of a table grouped by `by=`, in the order in which they are reported."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from poolreg._errors import DataError, quietly, quote, warn
from poolreg._typing import Ints
from poolreg.data._dates import date_call, with_by
from poolreg.data._levels import distinct
from poolreg.data._table import Columns, Table, as_list

YEAR_OF = {"epiweek": "epiyear", "week": "weekyear", "month": "year", "dayofyear": "year"}


class Keys(NamedTuple):
    frame: pd.DataFrame  # a row for each group; a missing value is a level of its own, and last
    of_row: Ints
    warnings: list[str]


def names_in(by: Columns | None) -> list[str]:
    """The entries of `by=` as a list, without repeats."""
    return [] if by is None else list(dict.fromkeys(as_list(by)))


def year_of(name: str, table: Table) -> str | None:
    """For an entry such as "epiweek(d)", the one for its year."""
    call = date_call(name, table)
    if call is None or call.function not in YEAR_OF:
        return None
    return name.replace(call.function, YEAR_OF[call.function], 1).strip()


def _other_years(name: str, names: list[str], table: Table) -> list[tuple[str, str]]:
    """Pairs a week or month with each other kind of year that `names` takes from its dates.

    There are no pairs if the right kind of year is among `names` too.
    """
    calls = {other: call for other in names if (call := date_call(other, table))}
    years = {
        call.function: other
        for other, call in calls.items()
        if call.function in YEAR_OF.values() and call.column == calls[name].column
    }
    return [] if YEAR_OF[calls[name].function] in years else [(name, y) for y in years.values()]


def can_group(table: Table, names: list[str]) -> bool:
    """Whether the table has these columns, or the dates that these functions read."""
    try:
        with quietly():
            group_rows(table, names)
    except DataError:
        return False
    return True


def group_rows(table: Table, names: list[str]) -> Keys:
    """Groups the rows by the columns or date functions in `names`.

    Weeks and months are in time order, unless a group holds those of several years.
    """
    years = {name: year for name in names if (year := year_of(name, table))}
    other_years = [pair for name in years for pair in _other_years(name, names, table)]
    table = with_by(table, [*names, *years.values()])
    factors = {name: table.levels(name) for name in {*names, *years.values()}}

    def number(order: list[str]) -> Ints:
        of_row = np.zeros(len(table), np.int64)
        for k, name in enumerate(order):
            codes, levels = factors[name]
            codes = np.where(codes < 0, len(levels), codes)
            if k:
                codes = distinct(pd.Series(of_row * (len(levels) + 1) + codes), sort=True)[0]
            of_row = codes
        return of_row

    order = list(names)
    warnings = []
    of_row = number(order)
    for name, other in other_years:
        if not table.column(other).equals(table.column(years[name])):
            message = (
                f"{other} gives the wrong year for {name} to some dates near 1 January. Use "
                f'"{years[name]}" in its place.'
            )
            warnings.append(warn(message))
    # Sort by the year first, provided that this splits no group.
    for name, year in years.items():
        place = order.index(name)
        dated = [*order[:place], year, *order[place:]]
        if (in_time := number(dated)).max(initial=0) == of_row.max(initial=0):
            order, of_row = dated, in_time
        else:
            message = (
                f"{name} puts dates of different years in one row. To keep them apart, add "
                f'"{year}" to by. If you mean to pool them, put the numbers in a column of their '
                "own."
            )
            warnings.append(warn(message))
    example = np.empty(of_row.max(initial=-1) + 1, np.int64)
    example[of_row] = np.arange(len(table))
    keys = table.frame[names].take(example).reset_index(drop=True)
    for name in names:  # text that differs by spaces has one spelling
        codes, levels = factors[name]
        if levels.inferred_type == "string" and keys[name].notna().any():
            spelt = pd.Series(levels.array.take(codes[example], allow_fill=True))
            same = (spelt.astype(object).fillna("") == keys[name].astype(object).fillna("")).all()
            keys[name] = keys[name] if same else spelt
    return Keys(keys, of_row, warnings)


def describe(keys: pd.DataFrame, row: int) -> str:
    """One group's keys, for a message."""
    return ", ".join(f"{name}={quote(keys[name].iloc[row])}" for name in keys) or "the data"


def labelled(keys: pd.DataFrame, columns: Mapping[str, Any]) -> pd.DataFrame:
    """A result: its keys, and then these columns."""
    for name in keys.columns.intersection(list(columns)):
        raise DataError(f"Rename the column {quote(name)}: the result has one of that name.")
    return pd.concat([keys.reset_index(drop=True), pd.DataFrame(columns)], axis=1)
