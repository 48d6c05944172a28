"""The checks that a column passes before a formula may read it."""

from typing import Any

import numpy as np
import pandas as pd

from poolreg._errors import DataError, listing, quote
from poolreg.data._dates import is_date, read_dates
from poolreg.data._levels import blank, find_levels, match_levels
from poolreg.data._table import Table


def clean_covariate(table: Table, name: str, advice: str, *, bare: bool) -> "pd.Series[Any]":
    """The column as floats, whole numbers, booleans, dates, categories or text.

    `advice` ends the message about a missing value. `bare` says that the column is a term itself,
    and not only inside a call.
    """
    column = table.column(name)
    # The usual case needs one pass, since a finite sum shows that every value is finite.
    if column.dtype == np.float64 and np.isfinite(np.add.reduce(column.to_numpy())):
        return column
    missing = table.levels(name)[0] < 0 if column.dtype.kind == "O" else blank(column)
    if missing.any():
        raise DataError(f"Column {quote(name)} is missing in {table.where(missing)}. {advice}")
    if column.dtype == object:
        column = column.infer_objects()
    if column.dtype == object and is_date(column):  # without times, or in several time zones
        column = pd.Series(read_dates(column)[0], name=name)
    kind = column.dtype.kind
    if kind in "mM" and column.dt.unit in ("s", "ms"):  # a mean or a ratio is cut to the unit
        column = column.dt.as_unit("us")
    if kind == "f":
        return pd.Series(table.numbers(name), name=name)
    if kind in "iu":  # at full width, since age**2 overflows a byte
        return column.astype(np.int64 if kind == "i" or column.max() < 2**63 else np.float64)
    if kind == "b":
        return column.astype(bool)
    if kind == "O" and bare and not isinstance(column.dtype, pd.CategoricalDtype):
        _refuse_numbers_as_text(table, name)
    return column


def conform_covariate(table: Table, name: str, advice: str, dtype: Any) -> "pd.Series[Any]":
    """The column as the kind of thing that it was in the fit, which had this `dtype`."""
    column = clean_covariate(table, name, advice, bare=False)
    if isinstance(dtype, pd.CategoricalDtype):
        return _as_categories(column, dtype, table)
    if column.dtype == dtype:
        return column
    if dtype.kind == "O":
        return (
            column.astype(object) if column.dtype.kind == "O" else column.map(quote).astype(object)
        )
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object).infer_objects()
    if dtype.kind in "mM" or column.dtype.kind in "mM":
        return _as_times(column, dtype, table)
    if column.dtype.kind == "O":
        column = pd.Series(
            table.flags(name) if dtype.kind == "b" else table.numbers(name), name=name
        )
    with np.errstate(invalid="ignore"):
        same_kind = column.astype(dtype)
    return same_kind if (same_kind == column).all() else column.astype(np.float64)


def _as_categories(
    column: "pd.Series[Any]", dtype: pd.CategoricalDtype, table: Table
) -> "pd.Series[Any]":
    """With the fit's categories, and after them any new ones, unless they are ordered."""
    levels = dtype.categories
    codes = match_levels(column, levels)
    if (new := codes < 0).any():
        if dtype.ordered:
            table.refuse(
                str(column.name), new, f"The fit's levels are {listing(list(levels), 12)}."
            )
        new_codes, new_levels = find_levels(column[new])
        codes[new] = len(levels) + new_codes
        levels = levels.astype(object).append(new_levels.astype(object))
    return pd.Series(
        pd.Categorical.from_codes(codes, levels, bool(dtype.ordered)), name=column.name
    )


def _as_times(column: "pd.Series[Any]", dtype: Any, table: Table) -> "pd.Series[Any]":
    """As dates in the fit's time zone, or as durations. Another kind than the fit's is refused."""
    name = str(column.name)
    zone = getattr(dtype, "tz", None)
    if dtype.kind == "M" and column.dtype.kind == "O":
        column = _from_text(column, zone, table)
    if column.dtype.kind != dtype.kind:
        had = {"M": "dates", "m": "durations"}.get(dtype.kind, "numbers")
        table.refuse(name, np.ones(len(column), bool), f"The fit had {had} there.")
    if dtype.kind == "M":
        if zone is not None and column.dt.tz is not None:
            column = column.dt.tz_convert(zone)
        else:  # a clock may show a time twice, or skip it
            summer = np.ones(len(column), bool)
            column = column.dt.tz_localize(zone, ambiguous=summer, nonexistent="shift_forward")
    return column


def _from_text(column: "pd.Series[Any]", zone: Any, table: Table) -> "pd.Series[Any]":
    """Dates from text. If the fit had a time zone, ISO times with offsets from UTC keep them."""
    if zone and column.astype(str).str.fullmatch(r"\d{4}-.*:.*(?:Z|[-+]\d\d:?\d\d)").all():
        moments = pd.to_datetime(column, format="ISO8601", errors="coerce", utc=True)
        if moments.notna().all():
            return moments
    try:
        return pd.Series(read_dates(column, None, table)[0], name=column.name)
    except DataError as error:
        raise DataError(f"The fit had dates, so new data is best given as dates. {error}") from None


def _refuse_numbers_as_text(table: Table, name: str) -> None:
    """One stray word makes a numeric column text, and text would become a level per value."""
    codes, values = table.levels(name)
    text = pd.Series(np.asarray(values, object)).astype(str).str.replace(",", ".")
    is_number = np.isfinite(pd.to_numeric(text, errors="coerce").to_numpy(float))
    as_levels = f"If its values are categories, write C({name})."
    if is_number.all():
        raise DataError(
            f"Column {quote(name)} holds numbers stored as text. Convert it with pd.to_numeric, or "
            f"read the file with pr.read_table. {as_levels}"
        )
    if is_number.any() and is_number[codes].mean() > 0.5:
        table.refuse(
            name, ~is_number[codes], f"Its other values are numbers, so correct it. {as_levels}"
        )
