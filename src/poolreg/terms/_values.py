"""What a column or an expression comes to: a label for each row, or some numbers."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from poolreg._errors import DataError
from poolreg._typing import Floats, Ints
from poolreg.data._dates import days, is_date
from poolreg.terms._syntax import Code

# Two evaluations of an expression match if they differ by no more than rounding. The absolute
# tolerance serves values near zero, and is a share of the largest value.
RELATIVE_TOLERANCE, ABSOLUTE_TOLERANCE = 1e-10, 1e-13


def _unwrapped(value: Any) -> Any:
    """formulaic's transforms return proxies, which pandas would read out of bounds."""
    return value.__wrapped__ if hasattr(value, "__formulaic_metadata__") else value


def _series(value: Any) -> "pd.Series[Any]":
    """The value as a Series whose index counts from 0."""
    value = _unwrapped(value)
    if isinstance(value, pd.Series):
        return (
            value if value.index.equals(pd.RangeIndex(len(value))) else value.reset_index(drop=True)
        )
    return pd.Series(value)


@dataclass(frozen=True)
class Labels:
    """A label for each row, with the options that C() was given."""

    values: "pd.Series[Any]"
    contrasts: Any = None
    levels: list[Any] | None = None
    spans_intercept: bool = True

    @classmethod
    def of(cls, values: Any, contrasts: Any, levels: Any, spans_intercept: bool) -> "Labels":
        values = values.values if isinstance(values, Labels) else _series(values)
        return cls(values, contrasts, None if levels is None else list(levels), spans_intercept)

    def __len__(self) -> int:
        return len(self.values)

    def take(self, rows: Ints) -> "Labels":
        return replace(self, values=_series(self.values.take(rows)))

    def ranks(self) -> list[NDArray[Any]]:
        """Numbers by which to pick out extreme rows."""
        return [pd.factorize(self.values)[0]]

    def matches(self, other: "Value") -> bool:
        if not isinstance(other, Labels) or len(other) != len(self):
            return False
        ours, theirs = (each.values.astype(object) for each in (self, other))
        return bool(((ours == theirs) | (ours.isna() & theirs.isna())).all())


@dataclass(frozen=True)
class Numbers:
    """One column, or the several of a basis."""

    columns: list[NDArray[Any]]
    formats: tuple[str, ...] = ("",)  # what follows the label in each column's name
    redundant: int | None = None  # if the columns hold a constant: the one to drop beside another

    def __len__(self) -> int:
        return len(self.columns[0])

    def take(self, rows: Ints) -> "Numbers":
        return replace(self, columns=[column[rows] for column in self.columns])

    def ranks(self) -> list[NDArray[Any]]:
        """Numbers by which to pick out extreme rows."""
        return self.columns[:1]

    def matches(self, other: "Value") -> bool:
        if not isinstance(other, Numbers) or np.shape(other.columns) != np.shape(self.columns):
            return False
        ours, theirs = np.array(self.columns, float), np.array(other.columns, float)
        largest = np.abs(ours[np.isfinite(ours)]).max(initial=0)
        return bool(
            np.allclose(
                ours, theirs, RELATIVE_TOLERANCE, ABSOLUTE_TOLERANCE * largest, equal_nan=True
            )
        )


Value: TypeAlias = Labels | Numbers


def as_value(result: Any, label: str, n_rows: int) -> Value:
    """Whatever the expression `label` returned, as labels or numbers for each row."""
    value = result if isinstance(result, Labels) else _convert(result, label, n_rows)
    lengths = {len(value)} if isinstance(value, Labels) else set(map(len, value.columns))
    if lengths != {n_rows}:
        raise DataError(f"{label} must give one value for each row.")
    return value


def _convert(result: Any, label: str, n_rows: int) -> Value:
    metadata = getattr(result, "__formulaic_metadata__", None)
    result = _unwrapped(result)
    if metadata and metadata.kind.value == "categorical":
        return Labels(_series(result))
    if not isinstance(result, Mapping | pd.DataFrame) and np.ndim(result) == 2:
        columns = np.asarray(result).T
        fields = (metadata and metadata.column_names) or range(len(columns))
        result = dict(zip(fields, columns, strict=True))
    if isinstance(result, Mapping | pd.DataFrame):
        redundant = None
        if metadata and metadata.spans_intercept:
            redundant = list(result).index(metadata.drop_field)
        numbers = [_numbers(_series(result[field]), label) for field in result]
        return Numbers(numbers, tuple(f"[{field}]" for field in result), redundant)
    column = _series([result] * n_rows if np.ndim(result) == 0 else result)
    column = column.infer_objects() if column.dtype == object else column
    if column.dtype.kind == "O" and not is_date(column):
        return Labels(column)
    return Numbers([_numbers(column, label)])


def _numbers(column: "pd.Series[Any]", label: str) -> NDArray[Any]:
    if column.dtype.kind == "m" or is_date(column):
        return days(column)
    if column.dtype.kind not in "biuf":
        raise DataError(f"{label} must give real numbers.")
    if isinstance(column.dtype, np.dtype):
        return column.to_numpy()
    return column.to_numpy(np.float64, na_value=np.nan)


Values: TypeAlias = Mapping[Code, Numbers | Ints]  # a factor's are the codes of its levels


def one_column(value: Value | Ints, label: str) -> Floats:
    """The value as floats. Labels are refused, and so are several columns."""
    if isinstance(value, Numbers) and len(value.columns) == 1:
        return np.asarray(value.columns[0], float)
    message = f"{label} must give one number for each row."
    if not isinstance(value, Numbers):
        message += " If it is dates as text, convert it, as pr.read_table(dates=) does."
    raise DataError(message)
