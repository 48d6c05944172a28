"""Columns of dates: as days, and as the years, months and weeks of formulas and of `by=`."""

import re
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from poolreg._errors import DataError, quote, suggest
from poolreg._typing import Bools, Floats, Ints
from poolreg.data._frames import plain
from poolreg.data._levels import distinct
from poolreg.data._spellings import Moments, mostly_dates, parse_dates, split_times
from poolreg.data._table import Columns, Table, as_list

_DATE_OBJECTS = ("date", "datetime", "datetime64")


def is_date(column: "pd.Series[Any]") -> bool:
    """Whether it holds dates, with or without times. Text and categories do not."""
    if column.dtype == object:
        return pd.api.types.infer_dtype(column.dropna()) in _DATE_OBJECTS
    return column.dtype.kind == "M"


def like_serials(column: "pd.Series[Any]") -> bool:
    """Whether it holds numbers that Excel would show as dates from 2000 to next year."""
    if column.dtype.kind not in "iuf" or not column.count():
        return False
    today = (pd.Timestamp.now() - pd.Timestamp("1899-12-30")).days
    return bool(column.min() >= 36526 and column.max() <= today + 366)


def holds_dates(column: "pd.Series[Any]") -> bool:
    """In any spelling. Excel's numbers could be postal codes, so the name must say so too."""
    if is_date(column):
        return True
    if column.dtype.kind == "O":
        return mostly_dates(pd.Index([str(value) for value in distinct(column)[1]], dtype=object))
    if column.dtype.kind in "iuf" and _like_digits_of_dates(column):
        return True
    return like_serials(column) and bool(re.search("(?i)date|collect", str(column.name)))


def _like_digits_of_dates(column: "pd.Series[Any]") -> bool:
    """Whether all its numbers are such as 20240707."""
    numbers = column.dropna().to_numpy(float)
    month, day = numbers // 100 % 100, numbers % 100
    in_range = (numbers > 1900_00_00) & (numbers < 2100_00_00) & (numbers % 1 == 0)
    return bool(
        len(numbers) and (in_range & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)).all()
    )


def by_day(table: Table, names: Iterable[str]) -> Table:
    """Without the times of any dates in these columns. The same table if there are none."""
    made: dict[str, Any] = {}
    for name in [name for name in names if name in table.frame.columns]:
        column = table.column(name)
        if is_date(column):
            moments = pd.Series(read_dates(column)[0])
            if not (dates := moments.dt.normalize()).equals(moments):
                made[name] = dates
        elif like_serials(column):
            if (column % 1).any():
                made[name] = column // 1
        elif holds_dates(column):
            codes, values = distinct(column)
            spelt, times = split_times(values.map(str))
            if (times != "").any():
                made[name] = pd.Series(spelt.array.take(codes, allow_fill=True))
    return Table(table.frame.assign(**made), table.source_rows) if made else table


def days(column: "pd.Series[Any]") -> Floats:
    """Dates as days since 1970-01-01 by their local clock, or durations as days. NaN if blank."""
    column = plain(column)
    values = column.to_numpy() if column.dtype.kind == "m" else read_dates(column)[0]
    ticks = np.array(1, "m8[D]").astype(f"m8[{np.datetime_data(values.dtype)[0]}]").view(np.int64)
    whole, rest = np.divmod(values.view(np.int64), ticks)  # so that the unit leaves no trace
    return np.where(np.isnat(values), np.nan, whole + rest / ticks)


def read_dates(
    column: "pd.Series[Any]", dayfirst: bool | None = None, table: Table | None = None
) -> tuple[Moments, bool | None]:
    """Dates, text or Excel's numbers as local times; and the order of day and month, if any.

    With the `table` that the column is from, messages name the row.
    """
    column = plain(column)
    if column.dtype.kind == "M":
        return column.dt.tz_localize(None).to_numpy(), dayfirst
    codes, values = distinct(column)
    texts = pd.Index([v.strip() if isinstance(v, str) else quote(v) for v in values], dtype=object)

    def locate(marked: Bools) -> str:
        row = int(np.append(marked, False)[codes].argmax())
        return quote(values[codes[row]]) + (f" in {table.where(row)}" if table else "")

    subject = "The formula" if column.name is None else f"Column {quote(column.name)}"
    moments, order = parse_dates(texts, dayfirst, subject, locate)
    return np.append(moments, np.datetime64("NaT", "us"))[codes], order


def _count(dates: Moments, unit: str) -> Ints:
    """Whole days, months or years since 1970 began."""
    return dates.astype(f"M8[{unit}]").astype(np.int64)


def _year(dates: Moments) -> Ints:
    return _count(dates, "Y") + 1970


def _day_of_year(dates: Moments) -> Ints:
    return _count(dates, "D") - _count(dates.astype("M8[Y]"), "D") + 1


def _midweek(dates: Moments, *, from_sunday: bool) -> Moments:
    """The fourth day of each date's week, whose year the week belongs to."""
    day = _count(dates, "D")  # day 0 was a Thursday
    return (day - (day + 3 + from_sunday) % 7 + 3).astype("M8[D]")


DATE_FUNCTIONS: dict[str, Callable[[Moments], Ints]] = {
    "year": _year,
    "month": lambda dates: _count(dates, "M") % 12 + 1,
    "dayofyear": _day_of_year,
    "week": lambda dates: (_day_of_year(_midweek(dates, from_sunday=False)) + 6) // 7,
    "weekyear": lambda dates: _year(_midweek(dates, from_sunday=False)),
    "epiweek": lambda dates: (_day_of_year(_midweek(dates, from_sunday=True)) + 6) // 7,
    "epiyear": lambda dates: _year(_midweek(dates, from_sunday=True)),
}


def date_part(function: str, dates: Moments) -> "pd.Series[Any]":
    """One of `DATE_FUNCTIONS`: int64, or Int64 if some dates are blank."""
    gaps = np.isnat(dates)
    part = pd.Series(DATE_FUNCTIONS[function](np.where(gaps, np.datetime64(0, "D"), dates)))
    return part.astype("Int64").mask(gaps) if gaps.any() else part


class DateCall(NamedTuple):
    """Text such as "epiweek(Collected)" or "month(`Date set`, dayfirst=True)"."""

    function: str
    column: str
    dayfirst: bool | None

    @classmethod
    def parse(cls, entry: object) -> "DateCall | None":
        """None unless it is a call. The function may be unknown."""
        pattern = r"\s*(\w+)\(\s*([`'\"]?)(.+?)\2\s*(?:,\s*dayfirst\s*=\s*(True|False)\s*)?\)\s*"
        match = re.fullmatch(pattern, entry) if isinstance(entry, str) else None
        return cls(match[1], match[3], match[4] == "True" if match[4] else None) if match else None


def date_call(name: object, table: Table) -> DateCall | None:
    """None unless it is a call. A column of that very name comes first."""
    call = DateCall.parse(name)
    return None if call is None or name in table.frame.columns else call


def source_of(name: str, table: Table) -> str:
    """The column that an entry of `by=` is made from."""
    return call.column if (call := date_call(name, table)) else name


def with_by(table: Table, by: Columns | None, dayfirst: bool | None = None) -> Table:
    """The table, with a column for each entry of `by=`, named just as the entry is written.

    Call ``table = with_by(table, by, dayfirst)``, and then use the entries as names of columns:
    ``table.levels("epiweek(Collected)")``. An entry that names a column already is left alone. A
    date function gives whole numbers, and a blank for a blank date. `dayfirst` is for text, and an
    entry's own, as in "week(Date, dayfirst=True)", comes first.
    """
    made, dates = {}, {}
    for entry in [] if by is None else as_list(by):
        if (call := date_call(entry, table)) is None:
            table.column(entry)
            continue
        if call.function not in DATE_FUNCTIONS:
            choices = DATE_FUNCTIONS if call.column in table.frame.columns else table.frame
            raise DataError(
                f"{quote(entry)} is not a column, and {call.function} is not a date function. "
                f"{suggest(call.function if choices is DATE_FUNCTIONS else entry, choices)}"
            )
        key = call.column, dayfirst if call.dayfirst is None else call.dayfirst
        if key not in dates:
            dates[key] = read_dates(table.column(call.column), key[1], table)[0]
        made[entry] = date_part(call.function, dates[key])
    return Table(table.frame.assign(**made), table.source_rows) if made else table
