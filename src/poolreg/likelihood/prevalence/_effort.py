"""Trap-nights, and the catch of each species, in each stratum of the vector index."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from poolreg._errors import DataError, quietly, quote, warn
from poolreg._typing import Bools, Floats, Ints
from poolreg.data._clusters import within
from poolreg.data._dates import by_day, holds_dates, read_dates, with_by
from poolreg.data._keys import Keys, group_rows, names_in
from poolreg.data._levels import distinct
from poolreg.data._records import Records
from poolreg.data._table import Columns, Table, holds_scalars

MOST_TESTING_DAYS = 14  # between the tests of one night's pools; a longer span is that of a season
# Only its name shows that a column tells traps apart, where a pool's label would not.
TRAP_COLUMN = re.compile(r"(trap|site|station|location)[ _.]?(id|name|code|no|number|type)?", re.I)


class Effort(NamedTuple):
    """Rows are those of the records, and then those of any table of effort."""

    periods: Keys  # the strata, whatever the species
    trap_nights: Floats  # by period
    species: Keys
    caught: Floats  # by row


def count_effort(records: Records, names: list[str], species: str, trap_night: Columns) -> Effort:
    """From the records themselves, in which a trap that caught nothing has a row."""
    table, caught = records.all_rows, records.caught
    periods, night = find_nights(table, names, species, names_in(trap_night), caught > 0)
    first = np.unique(night, return_index=True)[1]
    nights = np.bincount(periods.of_row[first]).astype(float)
    return Effort(periods, nights, group_rows(table, [species]), caught)


def find_nights(
    table: Table, names: list[str], species: str, columns: list[str], some: Bools
) -> tuple[Keys, Ints]:
    """The periods, and each row's trap-night. `some` marks the rows that hold a catch."""
    daily = by_day(table, [*columns, *names])
    periods, kinds = group_rows(daily, names), group_rows(table, [species])
    dated = with_by(daily, [*columns, *names])
    for name in columns:
        dated.refuse(name, dated.keys(name)[0] < 0, "Every row needs its trap-night.")
    if species in columns:
        raise DataError(
            f"Leave {quote(species)} out of trap_night: a night counts for every species."
        )
    night = dated.groups(columns).codes
    for name in names:
        # A trap alone may identify a night within a week, so only what cannot be a time is refused.
        codes, levels = dated.levels(name)
        label = len(columns) > 1 and levels.inferred_type in ("string", "boolean")
        of_catch = label or within(kinds.of_row[some], codes[some])
        if of_catch and not within(night[some], codes[some]):
            raise DataError(
                f"{quote(name)} divides the catch of one trap-night, so the nights on which a "
                f"level was absent cannot be counted. Give effort or, if its levels are different "
                "nights, add it to trap_night."
            )
    night = pd.factorize(night * len(periods.frame) + periods.of_row)[0]
    if daily is not table:
        with quietly():
            timed = len(group_rows(table, names_in([*columns, *names])).frame)
        if timed > night.max() + 1:
            message = (
                f"Times of day were ignored, which leaves {night.max() + 1:,} trap-nights of "
                f"{timed:,}. If a trap ran more than once a day, add a column that tells the runs "
                "apart to trap_night. Otherwise give the dates without times."
            )
            periods.warnings.append(warn(message))
    periods.warnings.extend(check_one_date(table, [*columns, *names], night))
    periods.warnings.extend(check_one_trap(table, [*columns, *names, species], night))
    return periods, night


def check_one_trap(table: Table, named: list[str], night: Ints) -> list[str]:
    """Warns if a trap-night holds several traps, as when it is named by the date alone."""
    for name in table.frame.columns:
        if name in named or not TRAP_COLUMN.fullmatch(str(name)):
            continue
        traps_of_night = table.frame[name].groupby(night).nunique()
        if traps_of_night.max() > 1:
            message = (
                f"One trap-night holds up to {traps_of_night.max():,} values of {quote(name)}. If "
                f"those are different traps, the index is too high: add {quote(name)} to the "
                "columns that identify a trap-night. Otherwise leave that column out of the data."
            )
            return [warn(message)]
    return []


def check_one_date(table: Table, named: list[str], night: Ints) -> list[str]:
    """Warns if a trap-night holds several dates, as when it is named by the trap alone.

    Where a date is among the `named` columns, another, such as that of testing, may vary a little.
    """
    simple = [name for name in table.frame.columns if holds_scalars(table.frame[name])]
    dated = [name for name in simple if holds_dates(table.column(name))]
    most = MOST_TESTING_DAYS if set(dated) & set(named) else 0
    daily, spans = by_day(table, dated), {}
    for name in (name for name in dated if name not in named):
        day = distinct(daily.column(name))[0]
        days_of_night = pd.Series(day[day >= 0]).groupby(night[day >= 0]).nunique()
        if days_of_night.max() > 1 and (
            not most or _longest_span(daily.column(name), night) > most
        ):
            spans[name] = int(days_of_night.max())
    if not spans:
        return []
    name = next(iter(spans))
    message = (
        f"One trap-night holds up to {spans[name]:,} different dates in {quote(name)}. If those "
        f"are different nights, the index is too high: add {quote(name)} to the columns that "
        "identify a trap-night. If they are dates of testing, leave that column out of the data."
    )
    return [warn(message)]


def _longest_span(dates: "pd.Series[Any]", night: Ints) -> float:
    """In days, within one night; 0 if the dates cannot be read without knowing their order."""
    try:
        moments = pd.Series(read_dates(dates)[0]).groupby(night)
    except DataError:
        return 0
    return float((moments.max() - moments.min()).dt.days.max())
