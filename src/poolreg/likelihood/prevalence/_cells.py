"""Strata in which nobody was in two tests: counts of pools by size and assay, for the core."""

import numpy as np
from scipy import special

from poolreg._errors import DataError
from poolreg._typing import Floats, Ints
from poolreg.data._pooled import PooledData, evidence_of, records_of
from poolreg.kernels import _prevalence
from poolreg.kernels._config import settings
from poolreg.likelihood.prevalence._keys import describe
from poolreg.likelihood.prevalence._segments import Separate
from poolreg.likelihood.prevalence._strata import Strata

METHODS = ("firth", "mle", "mir")  # these two are in the core's order
INTERVALS = ("skew-score", "score", "lrt", "wald")


class Cells(Separate):
    def __init__(self, data: PooledData, strata: Strata, accuracy: Floats) -> None:
        tests, self._strata = records_of(data).tests, strata
        self._cells, self._starts = _prevalence.gather(
            strata.of_unit[tests.a_member], len(strata), tests.size, tests.frequency,
            tests.result[:, 0] == 1, tests.assay, evidence_of(data).accuracy(accuracy)[:, 0],
            settings(),
        )  # fmt: skip

    def estimate(self, method: str, interval: str, z: float) -> Floats:
        """Rows of estimates, lower limits and upper limits."""
        if interval == "exact":
            return self._exact(self.estimate(method, "lrt", z), z)
        choices = METHODS.index(method), INTERVALS.index(interval)
        return _prevalence.estimate(self._cells, self._starts, *choices, z, settings()).T

    def moments(self, strata: Ints, logit: Floats) -> Floats:
        """Rows of the log-likelihood, and the score in prevalence, its variance and skewness."""
        return _prevalence.evaluate(self._cells, self._starts, strata, logit, settings()).T

    def at(self, strata: Ints, logit: Floats) -> Floats:
        return self.moments(strata, logit)[:2]

    def maximum(self) -> Floats:
        return np.asarray(special.logit(self.estimate("mle", "wald", 1)[0]))

    def _exact(self, by_ratio: Floats, z: float) -> Floats:
        """Clopper and Pearson's limits for the share of positive pools, as prevalences."""
        kinds = np.diff(self._starts)
        if (kinds > 1).any():
            where = describe(self._strata.keys, int(np.argmax(kinds > 1)))
            raise DataError(
                f'interval="exact" needs each stratum\'s pools to be of one size and assay, and '
                f'in {where} they are not. Use the default, "skew-score".'
            )
        size, pools, positive, sensitivity, specificity = self._cells.T
        tail, negative = special.ndtr(-z), pools - positive
        least = np.where(positive > 0, special.betaincinv(positive, negative + 1, tail), 0)
        most = np.where(negative > 0, special.betainccinv(positive + 1, negative, tail), 1)
        infected = (np.stack([least, most]) - (1 - specificity)) / (sensitivity + specificity - 1)
        with np.errstate(divide="ignore"):
            lower, upper = -np.expm1(np.log1p(-infected.clip(0, 1)) / size)
        # Results that the assay could hardly give at any prevalence would leave a single point.
        found, tested = by_ratio.copy(), kinds == 1
        found[1, tested] = np.where(lower < 1, lower, by_ratio[1, tested])
        found[2, tested] = np.where(upper > 0, upper, by_ratio[2, tested])
        return found
