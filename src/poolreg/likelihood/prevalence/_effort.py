"""Trap-nights, and the catch of each species, in each stratum of the vector index."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from poolreg._errors import DataError, quote, suggest
from poolreg._typing import Floats
from poolreg.data._clusters import within
from poolreg.data._dates import DateCall, is_date, read_dates, with_by
from poolreg.data._keys import Keys, describe, group_rows, names_in, year_of
from poolreg.data._levels import find_levels, match_levels
from poolreg.data._records import Records
from poolreg.data._table import Columns, Frame, Table


class Effort(NamedTuple):
    """Rows are those of the records, and then those of any table of effort."""

    periods: Keys  # the strata, whatever the species
    trap_nights: Floats  # by period
    species: Keys
    caught: Floats  # by row


def count_effort(records: Records, names: list[str], species: str, trap_night: Columns) -> Effort:
    """From the records themselves, in which a trap that caught nothing has a row."""
    table, columns = records.all_rows, names_in(trap_night)
    periods, kinds, caught = group_rows(table, names), group_rows(table, [species]), records.caught
    dated = with_by(table, [*columns, *names])
    for name in columns:
        dated.refuse(name, dated.keys(name)[0] < 0, "Every row needs its trap-night.")
    if species in columns:
        raise DataError(
            f"Leave {quote(species)} out of trap_night: a night counts for every species."
        )
    night, some = dated.groups(columns).codes, caught > 0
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
    count = len(periods.frame)
    nights = np.bincount(pd.unique(night * count + periods.of_row) % count, minlength=count).astype(
        float
    )
    return Effort(periods, nights, kinds, caught)


def read_effort(records: Records, names: list[str], species: str, effort: Frame) -> Effort:
    """From a table. It may have periods that the records lack, in which nothing was caught."""
    table, given, n = records.all_rows, Table.read(effort, "effort"), len(records.all_rows)
    try:
        nights = given.numbers("trap_nights")
        given.refuse("trap_nights", ~(nights >= 0), "It must hold numbers of at least 0.")
        periods = _group_both(table, given, names)
        kind = next((name for name in (species, "species") if name in given.frame), None)
        if kind is None and "caught" in given.frame:
            raise DataError(f"It has the column 'caught', so it needs {quote(species)} too.")
        period, count = periods.of_row[n:], len(periods.frame)
        # Rows that differ only in their species, and its catch, are the same nights.
        others = [
            name for name in given.frame.columns if name not in (kind, "caught", "trap_nights")
        ]
        unit = group_rows(given, others).of_row
        cells = group_rows(given, [*others, *filter(None, [kind])]).of_row
        again = pd.Series(cells).duplicated()
        if again.any():
            raise DataError(
                f"Nothing tells {given.where(int(again.argmax()))} from an earlier row. Give "
                "their total, or a column such as the trap that shows them to be different nights."
            )
        of_unit = np.zeros((2, unit.max() + 1))
        of_unit[:, unit] = period, nights
        given.refuse(
            "trap_nights",
            of_unit[1, unit] != nights,
            "Another species has another number there. Give all the nights for each species, "
            "including those on which it was absent.",
        )
        trap_nights = np.bincount(of_unit[0].astype(np.int64), of_unit[1], count).astype(float)
        stated = np.full(len(given), np.nan)
        if "caught" in given.frame:
            stated = given.numbers("caught")
            given.refuse("caught", stated < 0, "It must hold numbers of at least 0.")
    except DataError as error:
        raise DataError(f"In effort: {error}") from None
    lacking = (trap_nights == 0) & (np.bincount(periods.of_row[:n], minlength=count) > 0)
    if lacking.any():
        raise DataError(
            f"effort has no trap-nights for {describe(periods.frame, int(lacking.argmax()))}, "
            "which is in the data. Add them, and check that both tables spell it alike."
        )
    kinds = group_rows(table, [species])
    if kind is None:  # the rows hold no catch, so any species serves
        kinds = kinds._replace(of_row=np.pad(kinds.of_row, (0, len(given))))
    else:
        kinds = _group_both(table, Table(given.column(kind).to_frame(species)), [species])
    caught = _with_stated(periods, kinds, records.caught, stated)
    return Effort(periods, trap_nights, kinds, caught)


def _with_stated(periods: Keys, kinds: Keys, recorded: Floats, stated: Floats) -> Floats:
    """The catch by row. Where effort states one, it replaces what the records hold."""
    n, cell = len(recorded), periods.of_row * len(kinds.frame) + kinds.of_row
    by_row = np.r_[recorded, np.nan_to_num(stated)]
    is_stated = np.isin(cell, cell[n:][~np.isnan(stated)])
    caught = np.where(is_stated & (np.arange(len(cell)) < n), 0, by_row)
    short = np.bincount(cell, caught) < np.bincount(cell[:n], recorded, cell.max() + 1)
    if short.any():
        period, kind = divmod(int(short.argmax()), len(kinds.frame))
        raise DataError(
            f"effort says that fewer were caught than the data holds, for "
            f"{describe(kinds.frame, kind)} in {describe(periods.frame, period)}. 'caught' is the "
            "whole catch, including those tested."
        )
    return caught


def _group_both(table: Table, below: Table, names: list[str]) -> Keys:
    """Group the rows of both tables. `below` has a date function's dates, or its numbers."""
    columns, order, warnings = {}, [], []
    for name in names:
        call = None if name in table.frame else DateCall.parse(name)
        if name in below.frame:
            above = with_by(table, [name]).column(name)
            columns[name] = _append(above, below.column(name))
            if year := year_of(name, table):
                warnings = group_rows(table, names).warnings
                order.append(f"<{year}>")
                years = with_by(table, [year]).column(year)
                last, first = above[years == years.max()].max(), above[years < years.max()].min()
                turn = (first + last) / 2 if pd.notna(first) and last < first else 0
                columns[order[-1]] = pd.to_numeric(columns[name], errors="coerce") <= turn
        elif call and call.column in below.frame:
            dates = [read_dates(t.column(call.column), call.dayfirst, t)[0] for t in (table, below)]
            columns.setdefault(call.column, pd.Series(np.concatenate(dates)))
        else:
            wanted = quote(name) + (f" or {quote(call.column)}" if call else "")
            raise DataError(f"It needs the column {wanted}. {suggest(name, below.frame)}")
        order.append(name)
    keys = group_rows(Table(pd.DataFrame(columns, pd.RangeIndex(len(table) + len(below)))), order)
    return Keys(keys.frame[names], keys.of_row, [*warnings, *keys.warnings])


def _append(above: "pd.Series[Any]", below: "pd.Series[Any]") -> "pd.Series[Any]":
    """One column, in which a level is spelt as it is above."""
    if is_date(above) or is_date(below):
        return pd.Series(np.concatenate([read_dates(above)[0], read_dates(below)[0]]))
    codes, levels = find_levels(above)
    example = np.full(len(levels) + 1, -1)
    example[codes] = np.arange(len(above))
    matched = match_levels(below, levels)
    new = np.flatnonzero(matched < 0)
    source = example[matched]
    source[new] = len(above) + np.arange(len(new))
    both = pd.concat([above, below.iloc[new]], ignore_index=True) if len(new) else above
    return both.take(np.r_[: len(above), source]).reset_index(drop=True)
