"""What `gam` returns."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from poolreg._typing import Floats
from poolreg.data._table import Table
from poolreg.fitting._estimates import normal_quantile
from poolreg.fitting._matrix import Matrix
from poolreg.fitting._scaling import Scaling
from poolreg.fitting.penalties._model import PenalisedModel
from poolreg.likelihood.smooth._averaging import Average
from poolreg.likelihood.smooth._exact import Detail
from poolreg.results._averages import Means, Setting, Shares, with_setting
from poolreg.results._checked_fit import CheckedFit, fitted_regression
from poolreg.results._first_pools import Fitted
from poolreg.results._predictor import interval_frame
from poolreg.results._summary import Summary
from poolreg.terms._smooth import Basis, SmoothCall


class Smooth(NamedTuple):
    call: SmoothCall
    basis: Basis
    penalty: float
    edf: float
    detail: Detail | None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GAMFit(CheckedFit):
    """What `gam` returns. Information criteria count effective degrees of freedom."""

    _scaling: Scaling
    _smooths: tuple[Smooth, ...]
    _parameters: Floats
    _average: Average | None
    _checked: tuple[PenalisedModel, Floats] | None  # and the covariance at the penalties used

    def _for_prediction(self) -> Self:
        return replace(super()._for_prediction(), _checked=None)

    def _fitted(self) -> Fitted:
        assert self._checked
        model, covariance = self._checked
        return fitted_regression(model.regression, self._parameters, covariance, model.offset)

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

    def _means(self, table: Table, shares: Shares, setting: Setting) -> Means:
        return Means.of(self.link, shares, *self._evaluate(with_setting(table, setting)))

    def _predictor(self, table: Table, variance: bool = False) -> tuple[Floats, Floats | None]:
        rows, eta, extra = self._evaluate(table)
        covariance = self._estimates.working_covariance
        return eta, rows.variances(covariance) + extra if variance else None

    def _predict_interval(self, table: Table, alpha: float) -> pd.DataFrame:
        if self._average is None:
            return super()._predict_interval(table, alpha)
        z, (rows, eta, extra) = normal_quantile(alpha), self._evaluate(table)
        on_link, on_risk = (
            np.array([rows.times(step[self._coefficients]), z * np.sqrt(rows.variances(c) + extra)])
            for step, c in (self._average.on_link, self._average.on_risk)
        )
        lower, upper = self._average.limits(self.link, eta, on_link, on_risk)
        return interval_frame(self.link.inverse(eta), lower, upper)

    @property
    def _coefficients(self) -> slice:
        return slice(len(self._scaling.scale))

    def _evaluate(self, table: Table) -> tuple[Matrix, Floats, Floats | float]:
        """The design, the predictor, and the variance of any details."""
        formula = self._formula
        eta, rows = self._scaling.predictor(
            formula.encode(table), self._parameters[self._coefficients]
        )
        details = [
            s.detail(s.basis.position(formula.numbers(s.call.covariate, formula.covariates(table))))
            for s in self._smooths
            if s.detail
        ]
        eta += sum(values for values, _ in details)
        return rows, eta, sum(extra for _, extra in details)
