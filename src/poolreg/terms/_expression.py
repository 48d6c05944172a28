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

# To see whether code mixes rows, it is run again on about half of them, but on no more than this.
MOST_RECHECKED = 2000
BESIDE_EXTREMES = 20  # ordinary rows that join the extreme ones in another such run


class _Fitted(NamedTuple):
    """The rows that an expression was fitted on, and its value there."""

    rows: Ints
    frame: pd.DataFrame
    value: Value


@dataclass(frozen=True)
class Expression:
    """Code, and what it learnt in the fit. Its tables must be clean; see `_covariates`."""

    code: Code
    names: Names
    columns: tuple[str, ...]  # that it reads
    power: bool = True  # whether ^ is a power, and not an exclusive or
    learnt: dict[int, Any] = field(default_factory=dict)  # see `Run`
    unproven: bool = False  # it runs code that could mix rows, though it was not seen to
    only_for: _Fitted | None = None  # if it mixes rows in a way that cannot be learnt

    @classmethod
    def of(cls, code: Code, names: Names) -> "Expression":
        used = (name for name, called in names_in(code) if not called and name in names.columns)
        return cls(code, names, tuple(dict.fromkeys(used)))

    def fit(self, table: Table) -> "tuple[Expression, Value]":
        """The fitted expression, and its value on the table."""
        if "^" in self.code.source:
            with suppress(DataError):  # this fails unless every ^ stands between two booleans
                return replace(self, power=False, learnt={})._learn(table)
        return replace(self, learnt={})._learn(table)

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
        positions = np.searchsorted(rows, table.rows).clip(max=len(rows) - 1)
        may_be_fitted_rows = table.source_rows is not None or len(table) == len(rows)
        if may_be_fitted_rows and all(
            np.array_equal(table.frame[name], frame[name].take(positions)) for name in self.columns
        ):
            return value.take(positions)
        raise self._refusal()

    def _refusal(self) -> DataError:
        return DataError(
            f"{self.code.label} gives each row a value that depends on the other rows, so it is "
            "known only for the fitted ones. Make it a column, in the data and in new data."
        )

    def _run(self, frame: pd.DataFrame, *, learning: bool) -> tuple[Value, bool]:
        """The value, and whether all the code that ran is known to keep rows apart."""
        label = self.code.label
        if not self.code.source:
            return as_value(frame[label], label, len(frame)), True
        run = Run(frame, self.names, self.learnt, learning=learning)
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
        extremes = sorted({int(find(each)) for each in ranks for find in (np.argmin, np.argmax)})
        shuffled = np.random.default_rng(0).permutation(n)[: min(n // 2 + 1, MOST_RECHECKED)]
        subsets = [shuffled, np.r_[extremes, shuffled[:BESIDE_EXTREMES]]]
        subsets += [np.array([row, row]) for row in extremes]
        for rows in subsets:
            try:
                part = self._run(frame.take(rows).reset_index(drop=True), learning=False)[0]
            except DataError:
                return False
            if not value.take(rows).matches(part):
                return False
        return True
