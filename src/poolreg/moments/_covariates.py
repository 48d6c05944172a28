"""A formula's terms as the covariates of a kernel: continuous, ordered or unordered."""

import ast
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from poolreg._errors import DataError, listing, quote
from poolreg._typing import Floats, Ints
from poolreg.data._suitability import MISSING_COVARIATE
from poolreg.data._table import Table
from poolreg.kernels._moments import ascending
from poolreg.terms._formula import Formula
from poolreg.terms._syntax import names_in, parse_code


class Points(NamedTuple):
    """The covariates of some individuals."""

    x: Floats  # (continuous covariate, individual)
    codes: Ints  # (discrete covariate, individual)

    def take(self, which: Any) -> "Points":
        positions = np.flatnonzero(which) if which.dtype == bool else which
        return Points(self.x.take(positions, axis=1), self.codes.take(positions, axis=1))

    def ascending(self) -> "tuple[Points, Ints]":
        """Sorted by the first continuous covariate; and the order."""
        order, first = ascending(self.x[0])
        x = np.vstack([first, self.x[1:].take(order, axis=1)]) if len(self.x) > 1 else first[None]
        return Points(x, self.codes.take(order, axis=1)), order


@dataclass(frozen=True)
class Covariate:
    name: str
    column: str | None  # if it is a column as it stands, and not the value of an expression
    levels: "pd.Index[Any] | None" = None  # None if it is continuous
    ordered: bool = False


@dataclass(frozen=True)
class Covariates:
    formula: Formula
    continuous: tuple[Covariate, ...]
    discrete: tuple[Covariate, ...]
    written: tuple[str, ...]  # the names in the formula's order

    @classmethod
    def fit(cls, formula: Formula, table: Table) -> "tuple[Covariates, Points]":
        check_plain_terms(formula, "local_polynomial")
        if joint := [str(term) for term in formula.terms if len(term.factors) > 1]:
            raise DataError(
                f"local_polynomial smooths its covariates jointly, so {joint[0]} is already "
                "allowed for. Join the covariates with '+'."
            )
        formula, _ = formula.fit(table, MISSING_COVARIATE)
        frame = formula.covariates(table, MISSING_COVARIATE)
        names = [term.factors[0].expr for term in formula.terms if str(term) != "1"]
        found = [_classify(name, formula, table, frame) for name in names]
        continuous = tuple(covariate for covariate in found if covariate.levels is None)
        if len(continuous) > 3:
            raise DataError(
                f"local_polynomial takes up to three continuous covariates, not {len(continuous)}. "
                "Use pr.gam, which adds a curve for each."
            )
        discrete = tuple(covariate for covariate in found if covariate.levels is not None)
        covariates = cls(formula, continuous, discrete, tuple(names))
        return covariates, covariates._read(table, frame)

    @property
    def names(self) -> list[str]:
        """In the order of the bandwidths: the continuous covariates first."""
        return [covariate.name for covariate in self.continuous + self.discrete]

    def without(self, names: Collection[str]) -> "Covariates":
        """The other covariates, which read only the columns that they need."""
        continuous, discrete = (
            tuple(covariate for covariate in group if covariate.name not in names)
            for group in (self.continuous, self.discrete)
        )
        written = tuple(name for name in self.written if name not in names)
        factors = [term.factors[0] for term in self.formula.terms]
        needed = {name for f in factors if f.expr in written for name in names_in(f)[0]}
        variables = tuple(name for name in self.formula.variables if name in needed)
        return Covariates(replace(self.formula, variables=variables), continuous, discrete, written)

    def encode(self, table: Table) -> Points:
        return self._read(table, self.formula.covariates(table, "Fill it in, or leave it out."))

    def _read(self, table: Table, frame: pd.DataFrame) -> Points:
        x = np.empty((len(self.continuous), len(table)))
        for row, covariate in zip(x, self.continuous, strict=True):
            if covariate.column is None:
                row[:] = self.formula.evaluate(covariate.name, table, frame)
            else:
                row[:] = frame[covariate.column]
        codes = np.empty((len(self.discrete), len(table)), np.int64)
        for k, covariate in enumerate(self.discrete):
            assert covariate.levels is not None
            values = _values(covariate, self.formula, frame)
            codes[k] = covariate.levels.get_indexer(pd.Index(np.asarray(values)))
            if (unseen := codes[k] < 0).any():
                raise DataError(
                    f"{covariate.name} has the level {quote(values[unseen].iloc[0])} in "
                    f"{table.where(unseen)}, which the fit did not have. Its levels are "
                    f"{listing(list(covariate.levels), most=12)}."
                )
        return Points(x, codes)


def check_plain_terms(formula: Formula, estimator: str) -> None:
    if special := formula.smooths + formula.offsets:
        raise DataError(
            f"{estimator} cannot use {special[0]}. Name the covariates alone, as in '~ age', or "
            "use pr.gam."
        )
    if all(str(term) == "1" for term in formula.terms):
        raise DataError(f"{estimator} needs a covariate, as in '~ age'.")


def _values(covariate: Covariate, formula: Formula, frame: pd.DataFrame) -> "pd.Series[Any]":
    if covariate.column is not None:
        return frame[covariate.column]
    values = formula._evaluate(covariate.name, frame, formula.state)
    values = getattr(values, "__wrapped__", values)  # formulaic's transforms wrap their results
    if np.shape(values) != (len(frame),):
        raise DataError(
            f"{covariate.name} must give one value for each row. local_polynomial finds the shape "
            "of the curve itself, so name the covariate alone."
        )
    return pd.Series(values)


def _classify(name: str, formula: Formula, table: Table, frame: pd.DataFrame) -> Covariate:
    column, marked = (name if name in frame else None), False
    if column is None:
        tree, quoted = parse_code(name)
        if isinstance(tree, ast.Call) and ast.unparse(tree.func) == "C" and tree.args:
            marked, inner = True, ast.unparse(tree.args[0])
            column = quoted.get(inner, inner) if quoted.get(inner, inner) in frame else None
    values = _values(Covariate(name, column), formula, frame)
    if values.dtype.kind in "iuf" and not marked:
        numbers = values.to_numpy()
        # A number with only two values is an indicator, with no curve between them.
        if ((numbers > numbers.min()) & (numbers < numbers.max())).any():
            return Covariate(name, column)
    dtype = values.dtype if column is None else table.column(column).dtype
    if values.nunique() < 2:
        raise DataError(f"{name} has the same value for everyone. Leave it out of the formula.")
    if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered:
        return Covariate(name, column, dtype.categories, ordered=True)
    return Covariate(name, column, pd.Categorical(np.asarray(values)).categories)
