"""Risks for rows that may lack covariates, averaged over what those might be."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from poolreg._typing import Bools, Floats
from poolreg.data._levels import blank
from poolreg.data._table import Table
from poolreg.fitting._estimates import normal_quantile, variances
from poolreg.likelihood.missing._covariates import Sample
from poolreg.likelihood.missing._likelihood import integrate
from poolreg.likelihood.missing._model import JointModel
from poolreg.likelihood.missing._nodes import Nodes, Quadrature
from poolreg.results._averages import Means, Setting, Shares, with_setting
from poolreg.results._risk import Risk

SETTLED = 1e-5  # a change in a logit, from one quadrature rule to the next, that ends the refining


@dataclass(frozen=True, kw_only=True)
class RiskWithGaps(Risk):
    """Complete rows are predicted as in any regression."""

    model: JointModel  # of the risk and the covariates
    parameters: Floats  # of that model, on the working scale

    def predict(self, table: Table, clusters: str) -> Floats:
        gaps = self._gaps(table)
        if not gaps.any():
            return super().predict(table, clusters)
        risk = np.empty(len(table))
        if not gaps.all():
            risk[~gaps] = super().predict(table.take(np.flatnonzero(~gaps)), clusters)
        risk[gaps] = special.expit(self._average(table.take(np.flatnonzero(gaps)))[0])
        return risk

    def interval(self, table: Table, alpha: float, clusters: str) -> pd.DataFrame:
        gaps = self._gaps(table)
        z = normal_quantile(alpha)
        if not gaps.any():
            return super().interval(table, alpha, clusters)
        frame = pd.DataFrame(np.nan, range(len(table)), ["estimate", "lower", "upper"])
        if not gaps.all():
            complete = table.take(np.flatnonzero(~gaps))
            frame.loc[~gaps] = super().interval(complete, alpha, clusters).to_numpy()
        logit, gradient = self._average(table.take(np.flatnonzero(gaps)), gradient=True)
        error = np.sqrt(variances(gradient, self.estimates.working_covariance))
        frame.loc[gaps] = special.expit(logit[:, None] + np.outer(error, [0, -z, z]))
        return frame

    def means(self, table: Table, shares: Shares, setting: Setting, clusters: str) -> Means:
        changed = with_setting(table, setting)
        n_groups = shares.shape[0]
        gaps = self._gaps(changed)
        value, gradient = np.zeros(n_groups), np.zeros((n_groups, len(self.parameters)))
        if len(rows := np.flatnonzero(~gaps)):
            value, by_coefficient, _ = super().means(
                changed.take(rows), shares[:, rows], {}, clusters
            )
            gradient[:, : by_coefficient.shape[1]] = by_coefficient
        if len(rows := np.flatnonzero(gaps)):
            logit, slope = self._average(table.take(rows), gradient=True, setting=setting)
            risk = special.expit(logit)
            value += shares[:, rows] @ risk
            gradient += shares[:, rows] @ (slope * (risk * (1 - risk))[:, None])
        return Means(value, gradient, np.zeros(n_groups))

    def _gaps(self, table: Table) -> Bools:
        """The rows that lack a covariate of the formula for which there is a model."""
        gaps = np.zeros(len(table), bool)
        for covariate in self.model.linear.covariates:
            if covariate.incomplete and covariate.name in self.predictor.formula.variables:
                gaps |= blank(table.column(covariate.name))
        return gaps

    def _average(
        self, table: Table, gradient: bool = False, setting: Setting | None = None
    ) -> tuple[Floats, Floats]:
        """The logit of the risk averaged over the gaps, and if asked its gradient.

        A `setting` changes the risk alone: the gaps follow the covariates that people do have.
        """
        sample = Sample.read(table, self.model.linear.covariates)
        quadrature = Quadrature(self.model, sample.with_setting(setting or {}))
        ladders = quadrature.orders
        previous = np.full(len(table), np.nan)
        for rung in range(1, max(map(len, ladders.values()), default=2)):
            orders = {d: ladder[min(rung, len(ladder) - 1)] for d, ladder in ladders.items()}
            nodes = Nodes(quadrature, orders, self.parameters)
            negative, positive = integrate(nodes, self.parameters).log_weight.T
            logit = positive - negative
            if np.allclose(logit, previous, rtol=0, atol=SETTLED):
                break
            previous = logit
        posterior = np.zeros((len(table), 2))
        slope = integrate(nodes, self.parameters, posterior).direction if gradient else np.empty(0)
        return logit, slope
