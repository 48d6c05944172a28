"""The fit of a curve plus linear terms."""

from dataclasses import dataclass, replace

import numpy as np

from poolreg._typing import Floats
from poolreg.data._table import Table
from poolreg.moments.curve._covariates import Points
from poolreg.moments.curve._fit import LocalPolynomialFit
from poolreg.moments.curve._linear_part import LinearPart
from poolreg.results._fit import ParametricFit
from poolreg.results._summary import Summary


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PartlyLinearFit(LocalPolynomialFit, ParametricFit):
    """What `local_polynomial` returns with `linear`. `params` are differences in risk."""

    _linear: LinearPart

    def summary(self, alpha: float = 0.05) -> Summary:
        summary = super().summary(alpha)
        tables = {"Linear terms": self._estimates.table(alpha), **summary.tables}
        facts = {**summary.facts, "linear": self._linear.formula.text}
        return replace(summary, title="Partly linear prevalence curve", facts=facts, tables=tables)

    def _linear_names(self) -> list[str]:
        return list(self._estimates.terms)

    def _linear_terms(self, table: Table | None, at: Points | None = None) -> tuple[Floats, Floats]:
        part = self._linear
        z = np.zeros((len(part.names), 1)) if table is None else part.encode(table)
        shift = part.coefficients @ z
        if at is None:
            return shift, np.zeros(1)
        return shift, part.variance(z, at, self._sample, self._bandwidth, self.degree)
