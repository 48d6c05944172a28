"""A factor of a formula, fitted so that a row's value never depends on the other rows."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from poolreg._errors import DataError
from poolreg._typing import Ints
from poolreg.data._table import Table
from poolreg.terms._evaluation import Run
from poolreg.terms._names import Names, names_in
from poolreg.terms._syntax import Code
from poolreg.terms._values import Value, as_value


class _Fitted(NamedTuple):
    """The rows that an expression was fitted on, and its value there."""

    rows: Ints
    frame: pd.DataFrame
    value: Value


@dataclass(frozen=True)
class Expression:
    """Its tables hold clean columns; see `_covariates`."""

    code: Code
    names: Names
    columns: tuple[str, ...]  # that it reads
    power: bool = True  # what ^ means
    kept: dict[int, Any] = field(default_factory=dict)
    unproven: bool = False  # it runs code that could mix rows, though it was not seen to
    only_for: _Fitted | None = None  # if it mixes rows in a way that cannot be kept

    @classmethod
    def of(cls, code: Code, names: Names) -> "Expression":
        used = (name for name, called in names_in(code) if not called and name in names.columns)
        return cls(code, names, tuple(dict.fromkeys(used)))

    def fit(self, table: Table) -> "tuple[Expression, Value]":
        if "^" in self.code.source:
            with suppress(DataError):  # unless every ^ stands between two booleans
                return replace(self, power=False, kept={})._learn(table)
        return replace(self, kept={})._learn(table)

    def _learn(self, table: Table) -> "tuple[Expression, Value]":
        value, row_by_row = self._run(table.frame, learning=True)
        frame = table.frame[list(self.columns)] if not row_by_row else table.frame
        if row_by_row or self._agrees_on_parts(frame, value):
            return replace(self, unproven=not row_by_row), value
        return replace(self, only_for=_Fitted(table.rows, frame, value)), value

    def __call__(self, table: Table) -> Value:
        if self.only_for is None:
            value = self._run(table.frame, learning=False)[0]
            doubted = self.unproven and len(table) > 1
            if doubted and not self._agrees_on_parts(table.frame[list(self.columns)], value):
                raise self._refusal()
            return value
        rows, frame, value = self.only_for
        at = np.searchsorted(rows, table.rows).clip(max=len(rows) - 1)
        whole = table.source_rows is not None or len(table) == len(rows)
        if whole and all(
            np.array_equal(table.frame[name], frame[name].take(at)) for name in self.columns
        ):
            return value.take(at)
        raise self._refusal()

    def _refusal(self) -> DataError:
        return DataError(
            f"{self.code.label} gives each row a value that depends on the other rows, so it is "
            "known only for the fitted ones. Make it a column, in the data and in new data."
        )

    def _run(self, frame: pd.DataFrame, *, learning: bool) -> tuple[Value, bool]:
        label = self.code.label
        if not self.code.source:
            return as_value(frame[label], label, len(frame)), True
        run = Run(frame, self.names, self.kept, learning=learning)
        try:
            result = run(self.code, self.columns, power=self.power)
            return as_value(result, label, len(frame)), run.row_by_row
        except (DataError, MemoryError):
            raise
        except Exception as error:  # the code is the user's own
            raise DataError(f"Cannot evaluate {label}: {error}") from error

    def _agrees_on_parts(self, frame: pd.DataFrame, value: Value) -> bool:
        """Whether extreme rows alone, and some rows in another order, keep their values."""
        n = len(frame)
        ranks = [
            *value.ranks(),
            *(frame[name].to_numpy() for name in frame if frame[name].dtype.kind != "O"),
        ]
        ends = sorted({int(find(each)) for each in ranks for find in (np.argmin, np.argmax)})
        some = np.random.default_rng(0).permutation(n)[: min(n // 2 + 1, 2000)]
        for rows in some, np.r_[ends, some[:20]], *(np.array([end, end]) for end in ends):
            try:
                part = self._run(frame.take(rows).reset_index(drop=True), learning=False)[0]
            except DataError:
                return False
            if not value.take(rows).matches(part):
                return False
        return True
