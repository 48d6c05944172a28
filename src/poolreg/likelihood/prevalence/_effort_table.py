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
    """From a table. It may have periods that the records lack, in which nothing was caught.

    `whole` is what the records were selected from, and shows which dates have results.
    """
    table, given = by_day(records.all_rows, names), Table.read(effort, "effort")
    given, n = by_day(given, given.frame.columns), len(table)
    try:
        nights = given.numbers("trap_nights")
        given.refuse("trap_nights", ~(nights >= 0), "It must hold numbers of at least 0.")
        periods = _group_both(table, given, names)
        kind = next((name for name in (species, "species") if name in given.frame), None)
        for name in given.frame.columns:
            for meant in ["caught"] + [species, "species"] * (kind is None):
                if as_word(name) == as_word(meant) and meant not in given.frame:
                    raise DataError(f"Rename the column {quote(name)} to {quote(meant)}.")
        if kind is None and "caught" in given.frame:
            raise DataError(f"It has the column 'caught', so it needs {quote(species)} too.")
        period, count = periods.of_row[n:], len(periods.frame)
        unit = _same_nights(given, kind, table, names)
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
    periods.warnings.extend(_check_dates(whole, given, names, nights * np.isnan(stated)))
    kinds = group_rows(table, [species])
    if kind is None:  # the rows hold no catch, so any species serves
        kinds = kinds._replace(of_row=np.pad(kinds.of_row, (0, len(given))))
    else:
        kinds = _group_both(table, Table(given.column(kind).to_frame(species)), [species])
    caught = _with_stated(periods, kinds, records.caught, stated)
    return Effort(periods, trap_nights, kinds, caught)


def _same_nights(given: Table, kind: str | None, table: Table, names: list[str]) -> Ints:
    """Rows that differ only in their species, and its catch, are the same nights.

    A column that separates species' rows, though no species needs it to tell its own rows apart,
    may describe the catch. It is trusted only if it is a stratum, or a label that the records have.
    """
    own = [kind] if kind else []
    others = [name for name in given.frame.columns if name not in (kind, "caught", "trap_nights")]

    def number(columns: list[str]) -> Ints:
        return group_rows(given, columns).of_row

    if (again := pd.Series(number([*others, *own])).duplicated()).any():
        raise DataError(
            f"Nothing tells {given.where(int(again.argmax()))} from an earlier row. Give "
            "their total, or a column such as the trap that shows them to be different nights."
        )
    unit, strata = number(others), {*names, *(source_of(name, table) for name in names)}
    doubtful = [
        name
        for name in others
        if kind
        and name not in strata
        and not (name in table.frame and holds_dates(given.column(name)))
        if name not in table.frame or given.column(name).dtype.kind in "iuf"
    ]
    spare = []
    for name in sorted(doubtful, key=lambda n: (n in table.frame, -given.column(n).nunique())):
        rest = [other for other in others if other != name and other not in spare]
        if number([*rest, *own]).max() + 1 == len(given):
            spare.append(name)
    needed = [name for name in others if name not in spare]
    if (fewer := number(needed).max()) < unit.max():
        culprits = [name for name in spare if number([*needed, name]).max() > fewer]
        raise DataError(
            f"The rows of different species differ in {listing(culprits)}, so they would count as "
            f"different nights: {unit.max() + 1:,} sets in place of {fewer + 1:,}. Remove any "
            "column that does not identify a night. If all do, give each species a row for every "
            "night."
        )
    return unit


def _check_dates(table: Table, given: Table, names: list[str], nights: Floats) -> list[str]:
    """Warns of `nights` before the first record or after the last, whose results may be to come."""
    times = [name for name in names if name in given.frame and date_call(name, table)]
    sources = {source_of(name, table) for name in names if date_call(name, table)}
    for name in given.frame.columns.intersection(table.frame.columns):
        if name in sources or holds_dates(given.column(name)):
            times.insert(0, name)
    for name in times:
        if date_call(name, table):
            with quietly():
                keys = _group_both(table, given, [name])
            both = pd.Series(keys.of_row).where(keys.frame[name].notna().to_numpy()[keys.of_row])
        else:
            both = _days_of_both(table.column(name), given.column(name))
        seen, listed = both[: len(table)], both[len(table) :]
        outside = ((listed < seen.min()) | (listed > seen.max())).to_numpy() & (nights > 0)
        if outside.any():
            message = (
                f"By {quote(name)}, effort has trap-nights before the first record or after the "
                f"last, in {given.where(outside)}. They count as having caught nothing, which "
                "lowers the index. If their results are still to come, leave them out of effort. "
                "If the traps were empty, give a row of size 0 in the data, or a 'caught' of 0."
            )
            return [warn(message)]
    return []


def _days_of_both(above: "pd.Series[Any]", below: "pd.Series[Any]") -> "pd.Series[Any]":
    """Either may settle the other's order of day and month. Blank if they cannot be read."""
    for parts in [above, below], [pd.concat([above.astype(object), below.astype(object)])]:
        with suppress(DataError):
            moments = np.concatenate([read_dates(part)[0] for part in parts])
            return pd.Series(moments.astype("M8[D]"))
    return pd.Series(np.full(len(above) + len(below), np.nan))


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
        call = date_call(name, table)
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
