"""Fits that can be checked against their data: those of `glm` and `gam`."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from poolreg._errors import DataError
from poolreg._typing import Floats, Seed
from poolreg.data._pooled import records_of
from poolreg.data._table import Columns
from poolreg.fitting._blas import one_blas_thread
from poolreg.fitting._regression import Regression
from poolreg.results._check import Check, check
from poolreg.results._first_pools import Fitted
from poolreg.results._sampled_fit import SampledFit


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CheckedFit(SampledFit):
    @one_blas_thread()
    def check(self, *, cluster: Columns | None = None, seed: Seed = None) -> Check:
        """Does the model fit? Compares observed with expected counts of positive pools.

        They are compared by predicted risk, by pool size, by `cluster` if one is named, and by the
        positives within them if there are retests. `seed` is for the simulated p-values.

        Examples
        --------
        >>> list(pr.glm("~ age", screening).check(seed=0).table.index)
        ['risk', 'clumping']
        """
        if self._surface is None or not self.converged:
            raise DataError(
                "check needs a fit that converged, of data that says who shared a pool."
            )
        note = "These p-values take individuals to be independent, whatever cluster= the fit had."
        return check(
            records_of(self.data), self._fitted(), cluster, seed, (note,) * bool(self._cluster)
        )

    @abstractmethod
    def _fitted(self) -> Fitted: ...


def fitted_regression(
    regression: Regression, parameters: Floats, covariance: Floats, offset: Floats | None = None
) -> Fitted:
    def spread(by_eta: scipy.sparse.csr_array, by_accuracy: Floats) -> Floats:
        slopes = np.c_[regression.design.matrix.sums(by_eta), by_accuracy]
        return np.asarray(slopes @ covariance @ slopes.T)

    accuracy = parameters[regression.n_coefficients :]
    return Fitted(regression, regression.predictor(parameters, offset), accuracy, spread)
