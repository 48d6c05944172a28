"""From the frames and dtypes of pandas, Polars and Arrow to the few that poolreg reads."""

from decimal import Decimal
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from poolreg._errors import DataError

EXACT_BELOW = 2**53  # a double holds every whole number below this, and only some above it

Frame: TypeAlias = Any  # pandas, Polars or Arrow, or a mapping of columns


def to_pandas(frame: Frame, argument: str = "frame") -> pd.DataFrame:
    if isinstance(frame, pd.DataFrame):
        return frame
    if isinstance(frame, dict):
        if all(np.ndim(value) == 0 for value in frame.values()):
            return pd.DataFrame([frame])
        return pd.DataFrame({name: _whole(value) for name, value in frame.items()})
    import narwhals

    wrapped = narwhals.from_native(frame, eager_only=True, pass_through=True)
    if not isinstance(wrapped, narwhals.DataFrame):
        raise DataError(
            f"{argument} must be a pandas, Polars or Arrow data frame, not {type(frame).__name__}."
        )
    # pandas takes whole numbers beside a null through floats, which merges long identifiers.
    exact = {
        name: pd.Series(_whole(wrapped[name].to_list()))
        for name, dtype in wrapped.schema.items()
        if dtype.is_integer() and (wrapped[name].null_count() or dtype == narwhals.Int128)
    }
    rest = wrapped.drop(list(exact))
    try:
        converted = rest.to_pandas().reset_index(drop=True)
    except ImportError:  # Polars converts through pyarrow, which need not be installed
        converted = pd.DataFrame(rest.to_dict(as_series=False))
    if not getattr(getattr(frame, "schema", None), "pandas_metadata", None):
        for name in converted:
            converted[name] = _by_value(converted[name])
    return pd.DataFrame(
        {
            n: exact[n] if n in exact else converted[n]
            for n in wrapped.columns
            if n in exact or n in converted
        }
    )


def _whole(values: Any) -> Any:
    """The values, as objects if pandas would round long whole numbers by making them floats."""
    if isinstance(values, list) and pd.api.types.infer_dtype(values, skipna=True) in (
        "integer",
        "integer-na",
        "mixed-integer-float",
    ):
        exact = pd.Series(values, dtype=object)
        known = exact.dropna()
        if (
            known.infer_objects().dtype.kind != "f"
            and (np.abs(known.to_numpy(float)) >= EXACT_BELOW).any()
        ):
            return exact.to_numpy()
    return values


def _by_value(column: "pd.Series[Any]") -> "pd.Series[Any]":
    """Sorts unordered categories.

    Arrow lists them as it meets them, so the order of the rows would choose the reference level.
    """
    if isinstance(column.dtype, pd.CategoricalDtype) and not column.dtype.ordered:
        return column.cat.reorder_categories(column.cat.categories.sort_values())
    return column


def plain(column: "pd.Series[Any]") -> "pd.Series[Any]":
    """The column without Arrow's dtypes, sparse storage or decimals."""
    if isinstance(column.dtype, pd.SparseDtype):
        column = pd.Series(np.asarray(column), column.index, name=column.name)
    elif isinstance(column.dtype, pd.ArrowDtype):
        array = column.array.__arrow_array__()
        if column.dtype.kind in "iu" and array.null_count:
            return column.astype("Int64" if column.dtype.kind == "i" else "UInt64")
        column = _by_value(
            array.to_pandas(date_as_object=False).set_axis(column.index).rename(column.name)
        )
    if column.dtype == object and isinstance(_first_value(column), Decimal):
        codes, values = pd.factorize(column)
        if values.inferred_type == "decimal":
            whole = all(value.is_finite() and value == int(value) for value in values)
            numbers = np.array([*map(int if whole else float, values), None], object)
            exact = pd.Series(numbers[codes], column.index, object, column.name)
            return inferred(exact) if whole else exact.astype(float)
    return column


def _first_value(column: "pd.Series[Any]") -> object:
    head = column.iloc[:1] if column.iloc[:1].notna().all() else column.dropna()
    return head.iloc[0] if len(head) else None


def inferred(column: "pd.Series[Any]") -> "pd.Series[Any]":
    """The column with a better dtype than object, unless that would round long whole numbers."""
    better = column.infer_objects()
    return column if better.dtype.kind == "f" and (better.abs() >= EXACT_BELOW).any() else better
