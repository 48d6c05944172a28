"""Strata in which nobody was in two tests: counts of pools by size and assay, for the core."""

from collections.abc import Callable
from copy import copy

import numpy as np
from scipy import special

from poolreg._errors import DataError, warn
from poolreg._typing import Bools, Floats, Ints
from poolreg.data._keys import describe
from poolreg.data._pooled import PooledData, evidence_of, records_of
from poolreg.kernels import _prevalence
from poolreg.kernels._config import settings
from poolreg.likelihood.prevalence._segments import Separate
from poolreg.likelihood.prevalence._strata import Strata

# Both are in the core's order.
METHODS = ("firth", "mle", "mir")
INTERVALS = ("skew-score", "score", "lrt", "wald")
IMPLAUSIBLE = 0.01  # the chance of a false alarm about the assay, over all strata


def z_without_positives(z: float) -> float:
    """The root of the deviance at which a stratum with no positive reaches its exact limit.

    Its likelihood is the chance of no positive, so the exact test rejects where that has fallen to
    α/2: at a deviance of −2 log(α/2), which is about twice z².
    """
    return float(np.sqrt(-2 * special.log_ndtr(-z)))


class Cells(Separate):
    """The likelihood of master pools.

    A cell is the pools of one size and assay in one stratum. Its row holds the size, the number of
    pools, the number positive, the sensitivity and the specificity.
    """

    def __init__(
        self,
        data: PooledData,
        strata: Strata,
        kind: Ints,
        accuracy: Floats,
        used: Bools | slice = slice(None),
    ) -> None:
        """`kind` is each test's row of `accuracy`, which holds specificity and sensitivity.

        Only the `used` tests count.
        """
        tests = records_of(data).tests
        self._strata = strata
        self.warnings: list[str] = []
        self._cells, self._starts = _prevalence.gather(
            strata.of_unit[tests.a_member[used]], len(strata), tests.size[used],
            tests.frequency[used], tests.result[used, 0] == 1, kind[used], accuracy, settings(),
        )  # fmt: skip

    @classmethod
    def copies(cls, data: PooledData, strata: Strata) -> Callable[[Floats], "Cells"]:
        """A function that repeats the strata for each row of values of the estimated accuracy."""
        evidence = evidence_of(data)
        count = len(evidence.tests.assays)
        # Cells are gathered by their rates, so a specificity stands in for each assay's label.
        labels = np.c_[np.arange(1, count + 1) / count, np.ones(count)]
        template = cls(data, strata, evidence.tests.assay, labels)
        assay = np.rint(template._cells[:, 4] * count).astype(np.int64) - 1

        def at_accuracies(accuracies: Floats) -> "Cells":
            repeated = copy(template)
            cells = np.tile(template._cells, (len(accuracies), 1, 1))
            cells[:, :, 3:] = evidence.accuracy(accuracies)[:, assay, 0, ::-1]
            starts = template._starts[1:] + len(assay) * np.arange(len(accuracies))[:, None]
            repeated._cells, repeated._starts = cells.reshape(-1, 5), np.append(0, starts)
            return repeated

        return at_accuracies

    def estimate(self, method: str, interval: str, z: float) -> Floats:
        """Rows of estimates, lower limits and upper limits."""
        if interval == "exact":
            return self._exact(self.estimate(method, "wald", z), z)
        choices = METHODS.index(method), INTERVALS.index(interval)
        return _prevalence.estimate(self._cells, self._starts, *choices, z, settings()).T

    def estimate_by_default(self, method: str, interval: str, z: float) -> Floats:
        """`estimate`, where an estimate of 0 has at least the exact limit for no positive pool."""
        estimates = self.estimate(method, interval, z)
        if (at_zero := estimates[0] == 0).any():
            n_cells = np.diff(self._starts)
            negative = copy(self)  # those strata, with no pool positive
            negative._cells = self._cells[np.repeat(at_zero, n_cells)] * [1, 1, 0, 1, 1]
            negative._starts = np.append(0, np.cumsum(n_cells[at_zero]))
            exact = negative.estimate("mle", "lrt", z_without_positives(z))[2]
            estimates[2, at_zero] = np.maximum(estimates[2, at_zero], exact)
        return estimates

    def moments(self, strata: Ints, logit: Floats) -> Floats:
        """Rows of the log-likelihood, and the score in prevalence, its variance and skewness."""
        return _prevalence.evaluate(self._cells, self._starts, strata, logit, settings()).T

    def at(self, strata: Ints, logit: Floats) -> Floats:
        return self.moments(strata, logit)[:2]

    def peak(self) -> Floats:
        return _prevalence.maximum(self._cells, self._starts, settings()).T

    def _exact(self, estimates: Floats, z: float) -> Floats:
        """Replace the limits in `estimates` by exact ones.

        They are those of the share of positive pools, converted to prevalences. See Clopper and
        Pearson, "The use of confidence or fiducial limits illustrated in the case of the binomial".
        """
        n_cells = np.diff(self._starts)
        if (n_cells > 1).any():
            where = describe(self._strata.keys, int(np.argmax(n_cells > 1)))
            raise DataError(
                f'interval="exact" needs each stratum\'s pools to be of one size and assay, and '
                f'in {where} they are not. Use the default, "skew-score".'
            )
        size, pools, positive, sensitivity, specificity = self._cells.T
        tail = special.ndtr(-z)
        tested = np.flatnonzero(n_cells)
        upper = self._upper_limit(positive, pools, 1 - specificity, tail, "positive", "specificity")
        lower = 1 - self._upper_limit(
            pools - positive, pools, 1 - sensitivity, tail, "negative", "sensitivity"
        )
        infected = (np.stack([lower, upper]) - (1 - specificity)) / (sensitivity + specificity - 1)
        infected[0, positive == 0], infected[1, positive == pools] = 0, 1
        with np.errstate(divide="ignore"):
            estimates[1:, tested] = -np.expm1(np.log1p(-infected.clip(0, 1)) / size)
        return estimates

    def _upper_limit(
        self, count: Floats, pools: Floats, error: Floats, tail: float, result: str, rate: str
    ) -> Floats:
        """The upper limit for the chance of a result, which the assay's `error` alone can give.

        A count too low even for that would leave no interval, so it is raised until there is one.
        """
        chance = special.bdtr(count, pools.astype(np.int64), error)
        if (chance < IMPLAUSIBLE / max(len(chance), 1)).any():
            k = int(chance.argmin())
            where = describe(self._strata.keys, int(np.flatnonzero(np.diff(self._starts))[k]))
            message = (
                f"In {where}, {count[k]:,.0f} of {pools[k]:,.0f} pools are {result}, where the "
                f"assay's errors alone should give {pools[k] * error[k]:,.1f}. Its {rate} is "
                "probably higher than stated, and the limits are then too narrow."
            )
            self.warnings.append(warn(message))
        count = count.copy()
        too_low = chance <= tail
        count[too_low] = np.floor(special.bdtrik(tail, pools[too_low], error[too_low])) + 1
        return np.where(count < pools, special.betainccinv(count + 1, pools - count, tail), 1)
