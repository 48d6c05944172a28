"""Trap-nights and the catch, from a table of effort."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from poolreg._errors import DataError, listing, quietly, quote, suggest, warn
from poolreg._typing import Floats, Ints
from poolreg.data._dates import (
    by_day,
    date_call,
    holds_dates,
    is_date,
    read_dates,
    source_of,
    with_by,
)
from poolreg.data._keys import Keys, describe, group_rows, year_of
from poolreg.data._levels import find_levels, match_levels
from poolreg.data._records import Records
from poolreg.data._table import Frame, Table, as_word
from poolreg.likelihood.prevalence._effort import Effort


def read_effort(
    records: Records, names: list[str], species: str, effort: Frame, whole: Table
) -> Effort:
    """Read a table of effort. It may have periods that the records lack, when nothing was caught.

    `whole` is what the records were selected from, and shows which dates have results.
    """
    table = by_day(records.all_rows, names)
    effort_table = Table.read(effort, "effort")
    effort_table = by_day(effort_table, effort_table.frame.columns)
    n_records = len(table)
    try:
        nights = effort_table.numbers("trap_nights")
        effort_table.refuse("trap_nights", ~(nights >= 0), "It must hold numbers of at least 0.")
        periods = _group_both(table, effort_table, names)
        n_periods = len(periods.frame)
        species_column = _species_column(effort_table, species)
        unit = _same_nights(effort_table, species_column, table, names)
        period_of_unit = np.zeros(unit.max() + 1, np.int64)
        nights_of_unit = np.zeros(unit.max() + 1)
        period_of_unit[unit], nights_of_unit[unit] = periods.of_row[n_records:], nights
        effort_table.refuse(
            "trap_nights",
            nights_of_unit[unit] != nights,
            "Another species has another number there. Give all the nights for each species, "
            "including those on which it was absent.",
        )
        trap_nights = np.bincount(period_of_unit, nights_of_unit, n_periods).astype(float)
        stated = np.full(len(effort_table), np.nan)
        if "caught" in effort_table.frame:
            stated = effort_table.numbers("caught")
            effort_table.refuse("caught", stated < 0, "It must hold numbers of at least 0.")
    except DataError as error:
        raise DataError(f"In effort: {error}") from None
    lacking = (trap_nights == 0) & (
        np.bincount(periods.of_row[:n_records], minlength=n_periods) > 0
    )
    if lacking.any():
        raise DataError(
            f"effort has no trap-nights for {describe(periods.frame, int(lacking.argmax()))}, "
            "which is in the data. Add them, and check that both tables spell it alike."
        )
    periods.warnings.extend(_check_dates(whole, effort_table, names, nights * np.isnan(stated)))
    kinds = group_rows(table, [species])
    if species_column is None:  # the rows hold no catch, so any species serves
        kinds = kinds._replace(of_row=np.pad(kinds.of_row, (0, len(effort_table))))
    else:
        kinds = _group_both(
            table, Table(effort_table.column(species_column).to_frame(species)), [species]
        )
    caught = _with_stated(periods, kinds, records.caught, stated)
    return Effort(periods, trap_nights, kinds, caught)


def _species_column(effort: Table, species: str) -> str | None:
    """The effort table's column of species, if it has one. Misspelt columns are refused."""
    column = next((name for name in (species, "species") if name in effort.frame), None)
    expected = ["caught", species, "species"] if column is None else ["caught"]
    for name in effort.frame.columns:
        for meant in expected:
            if as_word(name) == as_word(meant) and meant not in effort.frame:
                raise DataError(f"Rename the column {quote(name)} to {quote(meant)}.")
    if column is None and "caught" in effort.frame:
        raise DataError(f"It has the column 'caught', so it needs {quote(species)} too.")
    return column


def _same_nights(effort: Table, species_column: str | None, table: Table, names: list[str]) -> Ints:
    """Number each row's set of nights. Rows that differ only in species and catch share a set.

    A column that separates species' rows, though no species needs it to tell its own rows apart,
    may describe the catch. It is trusted only if it is a stratum, or a label that the records have.
    """
    species_key = [species_column] if species_column else []
    others = [
        name
        for name in effort.frame.columns
        if name not in (species_column, "caught", "trap_nights")
    ]

    def group_of_row(columns: list[str]) -> Ints:
        return group_rows(effort, columns).of_row

    if (repeated := pd.Series(group_of_row([*others, *species_key])).duplicated()).any():
        raise DataError(
            f"Nothing tells {effort.where(int(repeated.argmax()))} from an earlier row. Give "
            "their total, or a column such as the trap that shows them to be different nights."
        )
    unit = group_of_row(others)
    strata = {*names, *(source_of(name, table) for name in names)}
    doubtful = [
        name
        for name in others
        if species_column
        and name not in strata
        and not (name in table.frame and holds_dates(effort.column(name)))
        if name not in table.frame or effort.column(name).dtype.kind in "iuf"
    ]
    spare = []
    for name in sorted(doubtful, key=lambda n: (n in table.frame, -effort.column(n).nunique())):
        rest = [other for other in others if other != name and other not in spare]
        if group_of_row([*rest, *species_key]).max() + 1 == len(effort):
            spare.append(name)
    needed = [name for name in others if name not in spare]
    if (fewer := group_of_row(needed).max()) < unit.max():
        culprits = [name for name in spare if group_of_row([*needed, name]).max() > fewer]
        raise DataError(
            f"The rows of different species differ in {listing(culprits)}, so they would count as "
            f"different nights: {unit.max() + 1:,} sets in place of {fewer + 1:,}. Remove any "
            "column that does not identify a night. If all do, give each species a row for every "
            "night."
        )
    return unit


def _check_dates(table: Table, effort: Table, names: list[str], nights: Floats) -> list[str]:
    """Warns of `nights` before the first record or after the last, whose results may be to come."""
    times = [name for name in names if name in effort.frame and date_call(name, table)]
    sources = {source_of(name, table) for name in names if date_call(name, table)}
    for name in effort.frame.columns.intersection(table.frame.columns):
        if name in sources or holds_dates(effort.column(name)):
            times.insert(0, name)
    for name in times:
        if date_call(name, table):
            with quietly():
                keys = _group_both(table, effort, [name])
            both = pd.Series(keys.of_row).where(keys.frame[name].notna().to_numpy()[keys.of_row])
        else:
            both = _days_of_both(table.column(name), effort.column(name))
        seen, listed = both[: len(table)], both[len(table) :]
        outside = ((listed < seen.min()) | (listed > seen.max())).to_numpy() & (nights > 0)
        if outside.any():
            message = (
                f"By {quote(name)}, effort has trap-nights before the first record or after the "
                f"last, in {effort.where(outside)}. They count as having caught nothing, which "
                "lowers the index. If their results are still to come, leave them out of effort. "
                "If the traps were empty, give a row of size 0 in the data, or a 'caught' of 0."
            )
            return [warn(message)]
    return []


def _days_of_both(above: "pd.Series[Any]", below: "pd.Series[Any]") -> "pd.Series[Any]":
    """The days of one column and then the other, or blanks if they cannot be read.

    Either may settle the other's order of day and month.
    """
    for parts in [above, below], [pd.concat([above.astype(object), below.astype(object)])]:
        with suppress(DataError):
            moments = np.concatenate([read_dates(part)[0] for part in parts])
            return pd.Series(moments.astype("M8[D]"))
    return pd.Series(np.full(len(above) + len(below), np.nan))


def _with_stated(periods: Keys, kinds: Keys, recorded: Floats, stated: Floats) -> Floats:
    """The catch by row. Where effort states one, it replaces what the records hold."""
    n = len(recorded)
    cell = periods.of_row * len(kinds.frame) + kinds.of_row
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
    columns = {}
    order, warnings = [], []
    for name in names:
        call = date_call(name, table)
        if name in below.frame:
            above = with_by(table, [name]).column(name)
            columns[name] = _append(above, below.column(name))
            if year := year_of(name, table):
                # Weeks or months that run over a new year are put in time order, by a first key
                # that says whether each comes after the new year.
                warnings = group_rows(table, names).warnings
                order.append(f"<{year}>")
                years = with_by(table, [year]).column(year)
                last, first = above[years == years.max()].max(), above[years < years.max()].min()
                new_year = (first + last) / 2 if pd.notna(first) and last < first else 0
                columns[order[-1]] = pd.to_numeric(columns[name], errors="coerce") <= new_year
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
