"""The distinct values of a column. Spaces around text do not count."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from poolreg._errors import quote
from poolreg._typing import Bools, Ints
from poolreg.kernels import _evidence


def stripped(values: "pd.Index[Any]", *, numbers: bool = True) -> "pd.Index[Any]":
    """Distinct values with their text stripped; the same object if that changes nothing.

    With `numbers`, a number that also occurs as text becomes that text.
    """
    if values.dtype.kind != "O" or values.inferred_type not in ("string", "mixed", "mixed-integer"):
        return values
    new: pd.Index[Any]
    if values.inferred_type == "string":
        new = values.str.strip()
    else:
        items = [v.strip() if isinstance(v, str) else v for v in values]
        text = {v for v in items if numbers and isinstance(v, str)}
        items = [quote(v) if isinstance(v, Real) and quote(v) in text else v for v in items]
        new = pd.Index(items, dtype=object, tupleize_cols=False)
    return values if new.equals(values) else new


def number(labels: Ints) -> tuple[Ints, Ints]:
    """0, 1, ... for the labels as they first appear, and a place where each stands."""
    codes, places = _evidence.number(labels)
    if not len(places):
        codes, values = pd.factorize(labels)
        places = np.empty(len(values), np.int64)
        places[codes] = np.arange(len(codes))
    return codes.astype(np.int64, copy=False), places


def distinct(column: "pd.Series[Any]", *, sort: bool = False) -> "tuple[Ints, pd.Index[Any]]":
    """Codes into the values that occur, and -1 for a missing one."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind == "i":
        codes, firsts = number(column.to_numpy(np.int64))
        values = pd.Index(column.to_numpy()[firsts])
        if sort and not values.is_monotonic_increasing:
            order = values.argsort()
            return np.argsort(order)[codes], values[order]
        return codes, values
    try:
        codes, values = pd.factorize(column, sort=sort)
    except TypeError:  # values that have no order among them
        codes, values = pd.factorize(column)
        order = np.argsort(values.map(str))
        codes, values = np.append(np.argsort(order), -1)[codes], values[order]
    if isinstance(values, pd.CategoricalIndex):
        values = values.categories[values.codes]
    return codes.astype(np.int64, copy=False), values


def blank(column: "pd.Series[Any]") -> Bools:
    """Missing values, and text that is only spaces."""
    if column.dtype.kind != "O":
        return column.isna().to_numpy()
    codes, values = distinct(column)
    return np.asarray(np.append(np.asarray(stripped(values) == "", bool), True)[codes])


def find_levels(column: "pd.Series[Any]") -> "tuple[Ints, pd.Index[Any]]":
    """Codes into the levels, which are sorted or in the order of the categories; -1 for blank."""
    codes, values = distinct(column, sort=True)
    bare = stripped(values)
    if values.dtype.kind != "O" or (bare.is_unique and "" not in bare):
        return codes, values
    in_order = isinstance(column.dtype, pd.CategoricalDtype)
    merged, values = distinct(pd.Series(bare.where(bare != "")), sort=not in_order)
    return np.append(merged, -1)[codes], values


def match_levels(column: "pd.Series[Any]", levels: "pd.Index[Any]") -> Ints:
    """Each value's place among the levels, or -1. True is 1, and 1 is "1" if no level is 1."""

    def text(value: object) -> str:
        return value if isinstance(value, str) else quote(value)

    codes, values = distinct(column)
    place = {level: k for k, level in enumerate(stripped(levels).tolist())}
    wanted = stripped(values).tolist()
    matches = [place.get(value, -1) for value in wanted]
    if -1 in matches:
        by_text = {text(level): k for level, k in place.items()}
        matches = [place.get(value, by_text.get(text(value), -1)) for value in wanted]
    return np.array([*matches, -1], np.int64)[codes]


def without_spaces(column: "pd.Series[Any]") -> "pd.Series[Any]":
    """The column with its text stripped, for code that compares text. It must have no blanks."""
    if column.dtype.kind != "O":
        return column
    codes, values = distinct(column, sort=isinstance(column.dtype, pd.CategoricalDtype))
    if (bare := stripped(values)) is values:
        return column
    text = pd.Series(bare.take(codes), name=column.name)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return text.astype(pd.CategoricalDtype(bare.unique(), column.dtype.ordered))
    return text
