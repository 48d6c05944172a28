"""The pools that were tested before any result was known, and what a fit expects of them."""

from dataclasses import replace

import numpy as np
import scipy.sparse
from scipy import special

from poolreg._typing import Floats, Ints
from poolreg.data._accuracy import CEILING
from poolreg.data._evidence import Evidence
from poolreg.data._records import Records
from poolreg.kernels import _evidence
from poolreg.kernels._config import settings
from poolreg.results._training import Training

_STEP = 1e-5  # of finite differences
VARIANCE_PER_BIN = 5  # the usual rule for a χ² test asks for five expected events in each
CERTAIN = 1e-12  # keeps a probability from 0 and 1, where it would have no variance
TINY = 1e-300  # stands for a zero that is divided by


class FirstPools:
    """Each individual's largest test, and the earliest of those: disjoint, and chosen blind.

    `chance` is each one's probability of being positive under the fit. `by_eta` and `by_accuracy`
    are its derivatives, in the linear predictor at each position and in any estimated accuracy.
    """

    def __init__(self, records: Records, training: Training) -> None:
        tests, regression = records.tests, training.regression
        first = tests.first_pools()
        chosen, listed = np.flatnonzero(first), first[tests.test]
        test, member = np.searchsorted(chosen, tests.test[listed]), tests.member[listed]
        self.size, self.frequency = tests.size[chosen], tests.frequency[chosen]
        self.positive, self.tests = tests.result[chosen, 0].astype(float), chosen
        self.row = tests.row[tests.a_member[chosen]]  # of the table, for one of its members
        self.of_unit = np.full(tests.n_units, -1)
        self.of_unit[member] = test
        units = regression.evidence.units
        self.of_position = self.of_unit[units]
        # The chance of a positive result is the likelihood of one.
        ones = np.ones((len(chosen), 1), np.int8)
        imagined = replace(
            tests, test=test, member=member, result=ones, assay=tests.assay[chosen], origins=()
        )
        evidence = Evidence(Records(records.table, imagined, records.infections))

        def chance(eta: Floats, accuracy: Floats) -> tuple[Floats, Floats, Floats]:
            log_weight = regression.log_weights(eta)
            terms, posterior = _evidence.weigh_blocks(
                evidence.plan, evidence.outcomes(accuracy), log_weight, settings()
            )
            return np.exp(np.bincount(test, terms[member])), log_weight[units], posterior[units, 1]

        accuracy = np.minimum(training.accuracy, CEILING)
        eta = training.predictor()
        self.chance, log_weight, posterior = chance(eta, accuracy)
        moved = regression.log_weights(eta + _STEP)[units] - log_weight
        slope = self.chance[self.of_position] * np.nan_to_num(
            (posterior - np.exp(log_weight[:, 1])) * (moved[:, 1] - moved[:, 0]) / _STEP
        )
        kept = np.flatnonzero(self.of_position >= 0)
        self.by_eta = scipy.sparse.csr_array(
            (slope[kept], (self.of_position[kept], kept)), (len(chosen), len(units))
        )
        lowered = [chance(eta, accuracy - step)[0] for step in _STEP * np.eye(len(accuracy))]
        self.by_accuracy = (self.chance - np.reshape(lowered, (-1, len(chosen)))).T / _STEP

    def mean(self, by_position: Floats) -> Floats:
        """Over each pool's positions."""
        kept = self.of_position >= 0
        return np.asarray(
            np.bincount(self.of_position[kept], by_position[kept])
            / np.bincount(self.of_position[kept])
        )

    def bins(self, values: np.ndarray, most: int) -> Ints:
        """Runs of pools by `values`, whose counts vary about equally. Ties stay together."""
        distinct, place = np.unique(values, return_inverse=True)
        variance = np.bincount(place, self.frequency * self.chance * (1 - self.chance))
        count = int(np.clip(variance.sum() / VARIANCE_PER_BIN, 2, most))
        if len(distinct) <= count:
            return np.asarray(place, np.int64)
        share_below = (np.cumsum(variance) - variance / 2) / variance.sum()
        of_value = (share_below * count).astype(int).clip(0, count - 1)
        return np.asarray(np.unique(of_value, return_inverse=True)[1][place])


def retest_counts(records: Records, training: Training, pools: FirstPools) -> Floats | None:
    """Observed and expected positive pools with 0, 1, and more positive retests.

    They are of the pools whose members were each retested once; None if there are none.
    """
    tests, evidence = records.tests, training.regression.evidence
    retests = np.flatnonzero((tests.size == 1) & (tests.depth[tests.a_member] == 2))
    in_a_pool = pools.of_unit[tests.a_member[retests]] >= 0
    retests = retests[in_a_pool & ~np.isin(retests, pools.tests)]
    people = tests.a_member[retests]

    def by_pool(values: Floats) -> Floats:
        return np.bincount(pools.of_unit[people], values, len(pools.size)).astype(float)

    resolved = (by_pool(np.ones(len(people))) == pools.size) & (pools.positive == 1)
    if not resolved.any() or evidence.dilutes:
        return None

    def none_and_one(negative: Floats, positive: Floats) -> Floats:
        """By pool: the chances of no positive retest, and of just one."""
        negative = negative.clip(TINY)
        none = np.exp(by_pool(np.log(negative)))
        return np.array([none, none * by_pool(positive / negative)])

    accuracy = evidence.accuracy(training.accuracy)[:, 0].clip(CERTAIN, 1 - CERTAIN)
    specificity, sensitivity = accuracy[tests.assay[retests]].T
    risk = special.softmax(training.regression.log_weights(training.predictor()), axis=1)[people, 1]
    shows = risk * sensitivity + (1 - risk) * (1 - specificity)
    in_any_pool = none_and_one(1 - shows, shows)
    in_clear_pool = none_and_one((1 - risk) * specificity, (1 - risk) * (1 - specificity))
    pool_specificity, pool_sensitivity = accuracy[tests.assay[pools.tests]].T
    youden = pool_sensitivity + pool_specificity - 1
    given_positive = (pool_sensitivity * in_any_pool - youden * in_clear_pool) / pools.chance
    none, one = given_positive[:, resolved].sum(axis=1)
    n_positive = by_pool(tests.result[retests, 0].astype(float))[resolved]
    observed = np.bincount(n_positive.clip(0, 2).astype(int), minlength=3)
    return np.array([observed, [none, one, resolved.sum() - none - one]])
