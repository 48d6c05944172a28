"""A formula's terms as the covariates of a kernel: continuous, ordered or unordered."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from poolreg._errors import DataError
from poolreg._typing import Floats, Ints
from poolreg.data._records import Records
from poolreg.data._suitability import advice_for_blanks
from poolreg.data._table import Table
from poolreg.kernels._moments import ascending
from poolreg.moments._checks import check_plain_terms
from poolreg.terms._factor import Factor
from poolreg.terms._formula import Formula
from poolreg.terms._syntax import Code
from poolreg.terms._values import Labels, Value

MAX_CONTINUOUS = 3  # the most that the kernel engine smooths jointly


class Points(NamedTuple):
    """The covariates of some individuals."""

    x: Floats  # (continuous covariate, individual)
    codes: Ints  # (discrete covariate, individual)

    @classmethod
    def along(cls, x: Floats) -> "Points":
        """Points at these values, for a curve with one continuous covariate and no others."""
        return cls(x[None], np.empty((0, len(x)), np.int64))

    def take(self, which: Any) -> "Points":
        positions = np.flatnonzero(which) if which.dtype == bool else which
        return Points(self.x.take(positions, axis=1), self.codes.take(positions, axis=1))

    def ascending(self) -> "tuple[Points, Ints]":
        """The points sorted by the first continuous covariate, and the order that sorts them."""
        order, first = ascending(self.x[0])
        x = np.vstack([first, self.x[1:].take(order, axis=1)]) if len(self.x) > 1 else first[None]
        return Points(x, self.codes.take(order, axis=1)), order


@dataclass(frozen=True)
class Covariate:
    code: Code
    factor: Factor | None = None  # None if it is continuous
    ordered: bool = False

    @property
    def name(self) -> str:
        return self.code.label

    @property
    def levels(self) -> "pd.Index[Any] | None":
        return self.factor.levels if self.factor else None


@dataclass(frozen=True)
class Covariates:
    formula: Formula
    continuous: tuple[Covariate, ...]
    discrete: tuple[Covariate, ...]
    written: tuple[str, ...]  # the names in the formula's order

    @classmethod
    def fit(cls, formula: Formula, records: Records) -> "tuple[Covariates, Points]":
        check_plain_terms(formula, "local_polynomial")
        if joint := [term.label for term in formula.written if len(term.factors) > 1]:
            raise DataError(
                f"local_polynomial smooths its covariates jointly, so {joint[0]} is already "
                "allowed for. Join the covariates with '+'."
            )
        table = records.table
        advice = advice_for_blanks(records)
        formula, _ = formula.fit(table, advice)
        clean = formula.covariates(table, advice)
        classified = [
            _classify(term.factors[0], formula, clean) for term in formula.written if term.factors
        ]
        continuous = tuple(covariate for covariate in classified if covariate.levels is None)
        if len(continuous) > MAX_CONTINUOUS:
            raise DataError(
                f"local_polynomial takes up to three continuous covariates, not {len(continuous)}. "
                "Use pr.gam, which adds a curve for each."
            )
        discrete = tuple(covariate for covariate in classified if covariate.levels is not None)
        covariates = cls(formula, continuous, discrete, tuple(each.name for each in classified))
        return covariates, covariates._read(clean)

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
        needed = {
            n for c in continuous + discrete for n in self.formula.expressions[c.code].columns
        }
        variables = tuple(name for name in self.formula.variables if name in needed)
        return Covariates(replace(self.formula, variables=variables), continuous, discrete, written)

    def encode(self, table: Table) -> Points:
        return self._read(self.formula.covariates(table, "Fill it in, or leave it out."))

    def _read(self, clean: Table) -> Points:
        x = np.empty((len(self.continuous), len(clean)))
        for row, covariate in zip(x, self.continuous, strict=True):
            row[:] = self.formula.numbers(covariate.code, clean)
        codes = np.empty((len(self.discrete), len(clean)), np.int64)
        for k, covariate in enumerate(self.discrete):
            assert covariate.factor
            codes[k] = covariate.factor.codes(
                self.formula.expressions[covariate.code](clean), clean
            )
        return Points(x, codes)


def _classify(code: Code, formula: Formula, clean: Table) -> Covariate:
    """Whether this term is continuous, ordered or unordered, by its values."""
    value: Value = formula.expressions[code](clean)
    if not isinstance(value, Labels):
        if value.formats != ("",):
            raise DataError(
                f"{code.label} must give one value for each row. local_polynomial finds the shape "
                "of the curve itself, so name the covariate alone."
            )
        numbers = value.columns[0]
        # A number with only two values is an indicator, with no curve between them.
        if ((numbers > numbers.min()) & (numbers < numbers.max())).any():
            return Covariate(code)
        value = Labels(pd.Series(numbers))
    if value.values.nunique() < 2:
        raise DataError(
            f"{code.label} has the same value for everyone. Leave it out of the formula."
        )
    dtype = value.values.dtype
    if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered:
        return Covariate(code, Factor(code.label, dtype.categories, None, True), ordered=True)
    return Covariate(code, Factor.fit(code.label, Labels(value.values), clean)[0])
