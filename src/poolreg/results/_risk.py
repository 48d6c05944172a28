"""From a linear predictor to risks and their limits, for rows and for means over rows."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd
import scipy.sparse

from poolreg._typing import Floats, Ints
from poolreg.data._table import Table
from poolreg.fitting._blas import one_blas_thread
from poolreg.fitting._clustered import ClusteredEstimates, student_quantile
from poolreg.fitting._estimates import Estimates, logit_limits, normal_quantile
from poolreg.fitting.random._averages import average_risk, over_normal
from poolreg.fitting.sampling._posterior import Drawn
from poolreg.results._averages import Means, Setting, Shares, with_setting
from poolreg.results._linear_predictor import Linearised, LinearPredictor
from poolreg.results._random_effects import RandomEffects
from poolreg.results._rows import interval_frame
from poolreg.terms._links import Link, risk_derivatives, risk_limits


@dataclass(frozen=True)
class Risk:
    """`clusters` says how any random effects are treated: see `RandomEffects.codes`."""

    link: Link
    predictor: LinearPredictor
    estimates: Estimates
    random: RandomEffects | None = None

    def _codes(self, table: Table, clusters: str) -> list[Ints] | None:
        return self.random.codes(table, clusters) if self.random else None

    def linearised(self, table: Table, clusters: str) -> Linearised:
        return self.predictor.at(table, self._codes(table, clusters))

    def predict(self, table: Table, clusters: str) -> Floats:
        eta = self.linearised(table, clusters).eta
        if self.random and clusters == "average":
            return np.asarray(average_risk(self.link, eta, self.random.variance(table)[0])[0])
        return np.asarray(self.link.inverse(eta), float)

    def quantile(self, alpha: float) -> float:
        """That of the coefficient with the fewest degrees of freedom."""
        return float(self.estimates.quantiles(alpha).max(initial=normal_quantile(alpha)))

    def interval(self, table: Table, alpha: float, clusters: str) -> pd.DataFrame:
        """Limits are made on the link's scale, or for an average over clusters on the logit's."""
        quantile: Floats | float = self.quantile(alpha)
        rows, covariance = self.linearised(table, clusters), self.estimates.working_covariance
        if self.random and clusters == "average":
            variance, slopes = self.random.variance(table)
            mean, by_eta, by_variance = average_risk(self.link, rows.eta, variance)
            error = np.sqrt(rows.joint_variances(covariance, by_eta, slopes * by_variance[:, None]))
            half_width = quantile * self.random.widening() * error
            return interval_frame(mean, *logit_limits(mean, np.outer([-1, 1], half_width)))
        if isinstance(self.estimates, ClusteredEstimates) and self.estimates.leverage:
            quantile = student_quantile(alpha, self.estimates.leverage.of_rows(rows.columns))
        half_width = quantile * np.sqrt(rows.variances(covariance))
        return interval_frame(*risk_limits(self.link, rows.eta, half_width))

    def means(self, table: Table, shares: Shares, setting: Setting, clusters: str) -> Means:
        """The mean risk of each group of rows, when all are given the values of `setting`."""
        table = with_setting(table, setting)
        codes = self._codes(table, clusters)
        rows = self.predictor.at(table, codes)
        if not self.random:
            risk, by_eta, _ = risk_derivatives(self.link, rows.eta)
            return Means(shares @ risk, *rows.sums(scipy.sparse.csr_array(shares * by_eta)))
        variance, slopes = self.random.variance(table, codes)
        risk, by_eta, by_variance = average_risk(self.link, rows.eta, variance)
        gradient, extra = rows.sums(scipy.sparse.csr_array(shares * by_eta))
        gradient = np.pad(gradient, [(0, 0), (0, len(self.random.parameters) - gradient.shape[1])])
        gradient[:, : slopes.shape[1]] += shares @ (slopes * by_variance[:, None])
        if clusters == "average":
            gradient *= self.random.widening()
        return Means(shares @ risk, gradient, extra)

    @one_blas_thread()
    def drawn(self, drawn: Drawn, table: Table, clusters: str) -> Floats:
        """By (draw, row), for draws from the posterior."""
        steps = drawn.coefficients - self.predictor.coefficients
        eta = self.linearised(table, clusters).drawn(steps, drawn.effects)

        def inverse(eta: Floats) -> Floats:
            return np.reshape(self.link.inverse(eta.ravel()), eta.shape).astype(float, copy=False)

        if not (self.random and clusters == "average"):
            return inverse(eta)
        variance = np.zeros_like(eta)
        for term, roots in zip(self.random.terms, roots_by_term(self.random, drawn), strict=True):
            columns = term.columns(table)
            row, column = np.tril_indices(len(term.names))
            for k in range(len(term.names)):
                variance += (roots[:, column == k] @ columns[:, row[column == k]].T) ** 2
        return over_normal(inverse, eta, variance)


def roots_by_term(random: RandomEffects, drawn: Drawn) -> list[Floats]:
    """Each random term's parameters, by draw."""
    ends = np.cumsum([0, *(term.n_parameters for term in random.terms)])
    return [drawn.roots[:, start:stop] for start, stop in pairwise(ends)]
