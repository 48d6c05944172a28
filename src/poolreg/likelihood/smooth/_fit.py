"""What `gam` returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse

from poolreg._typing import Floats
from poolreg.data._table import Table
from poolreg.fitting._design import Scaling
from poolreg.fitting._estimates import normal_quantile
from poolreg.fitting.penalties._model import row_variances, sparse_rows
from poolreg.likelihood.smooth._averaging import Average
from poolreg.likelihood.smooth._exact import Detail
from poolreg.results._predictor import interval_frame
from poolreg.results._predictor_fit import PredictorFit
from poolreg.results._summary import Summary
from poolreg.terms._columns import Columns, Dense
from poolreg.terms._formula import Formula
from poolreg.terms._smooth import Basis, SmoothCall


class Smooth(NamedTuple):
    call: SmoothCall
    basis: Basis
    penalty: float
    edf: float
    detail: Detail | None


def with_straight_parts(
    formula: Formula, linear: Columns, calls: Sequence[SmoothCall], table: Table, advice: str = ""
) -> tuple[Columns, list[Floats]]:
    """The unpenalised columns, and each smooth's covariate."""
    clean = formula.covariates(table, advice)
    covariates = [formula.numbers(call.covariate, clean) for call in calls]
    names = linear.names + [call.label for call in calls]
    straight = [Dense(k, x) for k, x in enumerate(covariates, len(linear.names))]
    return linear._replace(names=names, blocks=[*linear.blocks, *straight]), covariates


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GAMFit(PredictorFit):
    """What `gam` returns. Information criteria count effective degrees of freedom."""

    _scaling: Scaling
    _smooths: tuple[Smooth, ...]
    _parameters: Floats
    _expand: Floats  # from them to the coefficients of working columns and B-splines
    _average: Average | None

    @property
    def smooths(self) -> pd.DataFrame:
        """A row for each smooth: edf, penalty and number of knots."""
        rows = {
            s.call.label: (s.edf, s.penalty, len(s.detail.position if s.detail else s.basis.knots))
            for s in self._smooths
        }
        return pd.DataFrame.from_dict(rows, orient="index", columns=["edf", "penalty", "knots"])

    @property
    def penalty(self) -> "float | pd.Series[float]":
        """The penalty used; for several smooths, a Series. `gam` accepts either."""
        return self._smooths[0].penalty if len(self._smooths) == 1 else self.smooths["penalty"]

    @property
    def edf(self) -> float:
        """Effective degrees of freedom of the smooths together; a straight line has 1."""
        return sum(smooth.edf for smooth in self._smooths)

    @property
    def _df(self) -> float:
        in_smooths = sum(1 + len(smooth.basis.roughness) for smooth in self._smooths)
        return len(self._parameters) - in_smooths + self.edf

    def summary(self, alpha: float = 0.05) -> Summary:
        tables = {"Linear terms": self._estimates.table(alpha), "Smooth terms": self.smooths}
        shown = {heading: table for heading, table in tables.items() if len(table)}
        return Summary("Pooled-testing additive model", self._facts(), shown, self._notes)

    def _predictor(self, table: Table, variance: bool = False) -> tuple[Floats, Floats | None]:
        rows, eta, extra = self._evaluate(table)
        covariance = self._estimates.working_covariance
        return eta, self._variances(rows, covariance) + extra if variance else None

    def _predict_interval(self, table: Table, alpha: float) -> pd.DataFrame:
        if self._average is None:
            return super()._predict_interval(table, alpha)
        z, (rows, eta, extra) = normal_quantile(alpha), self._evaluate(table)
        on_link, on_risk = (
            np.array([rows @ (self._expand @ step), z * np.sqrt(self._variances(rows, c) + extra)])
            for step, c in (self._average.on_link, self._average.on_risk)
        )
        lower, upper = self._average.limits(self.link, eta, on_link, on_risk)
        return interval_frame(self.link.inverse(eta), lower, upper)

    def _variances(self, rows: scipy.sparse.csr_array, covariance: Floats) -> Floats:
        return row_variances(rows, self._expand @ covariance @ self._expand.T)

    def _evaluate(self, table: Table) -> tuple[scipy.sparse.csr_array, Floats, Floats | float]:
        """The design, the predictor, and the variance of any details."""
        calls = [smooth.call for smooth in self._smooths]
        terms, covariates = with_straight_parts(
            self._formula, self._formula.encode(table), calls, table
        )
        pairs = list(zip(self._smooths, covariates, strict=True))
        rows = sparse_rows(self._scaling.apply(terms), [s.basis.band(x) for s, x in pairs])
        eta = rows @ (self._expand @ self._parameters)
        if terms.offset is not None:
            eta += terms.offset
        details = [s.detail(s.basis.position(x)) for s, x in pairs if s.detail]
        eta += sum(values for values, _ in details)
        return rows, eta, sum(extra for _, extra in details)
