"""Fits that can be checked against their data: those of `glm` and `gam`."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from poolreg._errors import DataError, listing, warn
from poolreg._typing import Floats, Ints, Seed
from poolreg.data._clusters import Clusters
from poolreg.data._pooled import records_of
from poolreg.data._table import Columns, Table
from poolreg.fitting._blas import one_blas_thread
from poolreg.fitting._clustered import ClusteredEstimates, student_quantile
from poolreg.fitting._regression import Regression
from poolreg.fitting._sandwich import ONE_OR_TWO, find_leverage
from poolreg.fitting._scaling import Scaling
from poolreg.kernels._engine import Grouping
from poolreg.results._check import Check, check
from poolreg.results._first_pools import Fitted
from poolreg.results._fit import LikelihoodFit
from poolreg.results._nesting import MORE_EFFECTS, check_terms_nest
from poolreg.results._sampled_fit import SampledFit

FEW_TO_RESAMPLE = 8  # degrees of freedom, below which percentile limits cover under 90%


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CheckedFit(SampledFit):
    _scaling: Scaling

    @one_blas_thread()
    def check(self, *, cluster: Columns | None = None, seed: Seed = None) -> Check:
        """Does the model fit? Compares observed with expected counts of positive pools.

        They are compared by predicted risk, by pool size, by `cluster` if one is named, and by the
        positives within them if there are retests. `seed` is for the simulated p-values. A fit
        with ``cluster=`` has checks that allow for its clusters.

        Examples
        --------
        >>> list(pr.glm("~ age", screening).check(seed=0).table.index)
        ['risk', 'clumping']
        """
        if self._surface is None or not self.converged:
            raise DataError(
                "check needs a fit that converged, of data that says who shared a pool."
            )
        return check(records_of(self.data), self._fitted(), cluster, seed, self._cluster)

    @abstractmethod
    def _fitted(self) -> Fitted: ...

    def _check_nests(self, smaller: LikelihoodFit) -> None:
        super()._check_nests(smaller)
        if not isinstance(smaller, CheckedFit):
            raise DataError("lr_test compares fits of the same kind, such as two from pr.glm.")
        if smaller._terms and not self._terms:
            raise DataError(MORE_EFFECTS)
        check_terms_nest(
            self._formula, self.data, smaller._formula, smaller.data, smaller._curve_coefficients()
        )

    def _curve_coefficients(self) -> Floats | None:
        """Those of all the formula's columns, if it has smooths."""
        return None

    def _quantiles(self, table: Table, alpha: float) -> Floats | float:
        estimates = self._estimates
        if not (isinstance(estimates, ClusteredEstimates) and estimates.leverage):
            return super()._quantiles(table, alpha)
        rows = self._scaling.apply(self._formula.encode(table))
        return student_quantile(alpha, estimates.leverage.of_rows(rows))

    def _bootstrap_warnings(self, cluster: Columns | None) -> list[str]:
        notes = super()._bootstrap_warnings(cluster)
        if cluster is None or self._surface is None:
            return notes
        fitted, estimates = self._fitted(), self._estimates
        regression, design = fitted.regression, fitted.regression.design
        codes = Clusters.of(records_of(self.data).table, cluster)[1][regression.evidence.rows.index]
        # The linear terms are judged alone, as under an infinite penalty on the others.
        penalty = np.diag(1e9 * design.roughness.any(axis=0) * np.diagonal(design.gram))
        at_offset = np.zeros(regression.n_coefficients)
        leverage = find_leverage(regression, at_offset, codes, penalty, fitted.eta)
        linear = np.flatnonzero(estimates.jacobian[:, : regression.n_coefficients].any(axis=1))
        df = leverage.degrees_of_freedom(estimates.jacobian[linear])
        if (few := df < FEW_TO_RESAMPLE).any():
            count = "one or two" if df[few].max() < ONE_OR_TWO else "a few"
            message = (
                f"{listing(list(estimates.names[linear][few]))} rest(s) on only {count} clusters, "
                "so the bootstrap's limits are too narrow there. Use the limits of a fit with "
                "cluster= or a random effect, which allow for that."
            )
            notes.append(warn(message))
        return notes


def fitted_regression(
    regression: Regression, parameters: Floats, covariance: Floats, offset: Floats | None = None
) -> Fitted:
    def gradient(by_eta: scipy.sparse.csr_array, by_accuracy: Floats) -> Floats:
        return np.asarray(np.c_[regression.design.matrix.sums(by_eta), by_accuracy])

    def spread(by_eta: scipy.sparse.csr_array, by_accuracy: Floats) -> Floats:
        slopes = gradient(by_eta, by_accuracy)
        return np.asarray(slopes @ covariance @ slopes.T)

    def followed(by_eta: scipy.sparse.csr_array, by_accuracy: Floats, codes: Ints) -> Floats:
        grouping = Grouping(int(codes.max()) + 1, codes)
        scores = regression.by_group(parameters, grouping, offset=offset)[1]
        return np.asarray(
            (scores - scores.mean(axis=0)) @ covariance @ gradient(by_eta, by_accuracy).T
        )

    accuracy = parameters[regression.n_coefficients :]
    eta = regression.predictor(parameters, offset)
    return Fitted(regression, eta, accuracy, spread, followed=followed)
