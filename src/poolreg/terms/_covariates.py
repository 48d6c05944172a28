"""The checks that a column passes before a formula may read it."""

from typing import Any

import numpy as np
import pandas as pd

from poolreg._errors import DataError, quote
from poolreg.data._table import Table, blank


def clean_covariate(
    table: Table, name: str, advice: str, *, fitted: bool, numeric: bool, bare: bool
) -> "pd.Series[Any]":
    """The column as numbers, dates or levels.

    `advice` ends the message about a missing value. `numeric` says that it held numbers when the
    formula was `fitted`, and `bare` that it is a term itself and not only inside a call.
    """
    column = table.column(name)
    if column.dtype == np.float64 and np.isfinite(np.add.reduce(column.to_numpy())):
        return column
    missing = blank(column)
    if missing.any():
        raise DataError(f"Column {quote(name)} is missing in {table.where(missing)}. {advice}")
    if column.dtype == object:
        column = column.infer_objects()
    kind = column.dtype.kind
    if kind == "f" or (numeric and kind == "O"):
        return pd.Series(table.numbers(name), name=name)
    if kind in "iu":  # at full width, since age**2 overflows a byte
        return column.astype(np.int64 if kind == "i" or column.max() < 2**63 else np.float64)
    if kind == "b":
        return column.astype(bool)
    if kind in "mM" and bare:
        raise DataError(
            f"Column {quote(name)} holds dates or durations. Turn it into numbers, such as days "
            f"since the first, or write C({name}) for a level each."
        )
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    if kind == "O" and bare and not fitted:
        _refuse_numbers_as_text(table, name)
    return column.astype(object) if kind == "O" else column


def _refuse_numbers_as_text(table: Table, name: str) -> None:
    """One stray word makes a numeric column text, and text would become a level per value."""
    codes, values = pd.factorize(table.column(name))
    text = pd.Series(np.asarray(values, object)).astype(str).str.replace(",", ".")
    is_number = np.isfinite(pd.to_numeric(text, errors="coerce").to_numpy(float))
    as_levels = f"If its values are categories, write C({name})."
    if is_number.all():
        raise DataError(
            f"Column {quote(name)} holds numbers stored as text. Convert it with pd.to_numeric, or "
            f"read the file with pr.read_table. {as_levels}"
        )
    if is_number[codes].mean() > 0.5:
        table.refuse(
            name, ~is_number[codes], f"Its other values are numbers, so correct it. {as_levels}"
        )
