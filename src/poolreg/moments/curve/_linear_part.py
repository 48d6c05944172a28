"""The linear part of a partly linear model, by a regression of residual on residual.

See Robinson, "Root-N-consistent semiparametric regression".
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from poolreg._errors import DataError, listing
from poolreg._typing import Floats, Ints
from poolreg.data._records import Records
from poolreg.data._suitability import advice_for_blanks
from poolreg.data._table import Table
from poolreg.fitting._estimates import Estimates, variances
from poolreg.moments._checks import check_plain_terms
from poolreg.moments._pseudo import Pseudo
from poolreg.moments._whitening import Whitening, columns_by_term, slope_columns
from poolreg.moments.curve._covariates import Covariates, Points
from poolreg.moments.curve._sample import Sample
from poolreg.terms._formula import Formula

# The curve all but determines a combination of the columns if it leaves less of its variance.
LEAST_VARIANCE_LEFT = 1e-3
LEAST_LOADING = 0.2  # as a share of the largest, for a column to be named as part of that one


@dataclass(frozen=True)
class LinearPart:
    """Its columns are centred and whitened, and in the order of the sample."""

    formula: Formula
    names: list[str]
    whitening: Whitening
    columns: Floats
    coefficients: Floats
    covariance: Floats

    @classmethod
    def of(cls, formula: Formula, smooth: Covariates, records: Records, rows: Ints) -> "LinearPart":
        check_plain_terms(formula, "linear=")
        if not formula.has_intercept:
            raise DataError(
                "The curve carries the level, so remove the '0 +' or '- 1' from linear=."
            )
        for term in formula.written:
            reads = {name for code in term.factors for name in formula.expressions[code].columns}
            if reads and reads <= set(smooth.formula.variables):
                raise DataError(
                    f"The curve already allows for {term.label}, so its coefficient cannot be "
                    "estimated. Leave it out of linear=."
                )
        formula, terms = formula.fit(records.table, advice_for_blanks(records))
        names, z = slope_columns(terms)
        z = z.take(rows, axis=1)
        whitening = Whitening.of(z, names)
        return cls(formula, names, whitening, whitening.apply(z), np.zeros(len(z)), np.eye(len(z)))

    def fitted(
        self, sample: Sample, pseudo: Pseudo, bandwidth: Floats, degree: int
    ) -> "LinearPart":
        """With its coefficients and their sandwich covariance, at this bandwidth.

        `sample` holds the pseudo-responses themselves, with no linear terms removed.
        """
        both = replace(sample, responses=np.vstack([sample.responses, self.columns]))
        residuals = both.responses - both.smooth(
            sample.points, bandwidth, degree, left_out=sample.pool
        )
        known = ~np.isnan(residuals[0])
        if known.mean() < 0.5:
            raise DataError(
                "Most windows hold too little data for a curve. Give a wider bandwidth."
            )
        response, z = np.split(np.where(known, residuals, 0), [1])
        weighted = z if sample.weights is None else z * sample.weights
        values, vectors = np.linalg.eigh(weighted @ z.T / known.sum())
        if values[0] < LEAST_VARIANCE_LEFT:
            loadings = np.abs(self.whitening.rotation @ vectors[:, 0])
            tied = [
                name
                for name, loading in zip(self.names, loadings, strict=True)
                if loading > LEAST_LOADING * loadings.max()
            ]
            raise DataError(
                f"The curve's covariates all but determine {listing(tied)}, so the two cannot be "
                "told apart. Leave it out of linear=."
            )
        inverse = (vectors / values) @ vectors.T / known.sum()
        coefficients = inverse @ weighted @ response[0]
        errors = response[0] - coefficients @ z

        def by_pool(rows: Floats) -> Floats:
            return np.array([np.bincount(sample.pool, row, len(pseudo.kind)) for row in rows])

        influence = inverse @ (by_pool(weighted * errors) + pseudo.through_q(by_pool(weighted)))
        n_pools = len(pseudo.kind)
        covariance = influence @ influence.T * n_pools / max(n_pools - len(z), 1)
        return replace(self, coefficients=coefficients, covariance=covariance)

    def removed_from(self, sample: Sample) -> Sample:
        return replace(sample, responses=sample.responses - self.coefficients @ self.columns)

    def encode(self, table: Table) -> Floats:
        return self.whitening.apply(slope_columns(self.formula.encode(table))[1])

    def variance(
        self, z: Floats, at: Points, sample: Sample, bandwidth: Floats, degree: int
    ) -> Floats:
        """What the coefficients' error adds to the variance of a prediction at columns `z`.

        The curve absorbs that error at the columns' local mean, so only the distance from there
        counts.
        """
        local_mean = replace(sample, responses=self.columns).smooth(at, bandwidth, degree)
        return variances((z - local_mean).T, self.covariance)

    def estimates(self) -> Estimates:
        jacobian = self.whitening.to_coefficients
        values = jacobian @ self.coefficients
        proportion = np.zeros(len(self.names), bool)
        terms = columns_by_term(self.formula)
        return Estimates(
            pd.Index(self.names), values, jacobian, self.covariance, proportion, terms=terms
        )
