"""Each stratum's log-likelihood in the logit of its prevalence, for three kinds of design."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd
from scipy import special

from poolreg._errors import DataError
from poolreg._typing import Bools, Floats, Ints
from poolreg.data._pooled import PooledData
from poolreg.fitting._convergence import flat_direction
from poolreg.fitting._design import make_design
from poolreg.fitting._regression import Regression
from poolreg.fitting._solver import Point, Solution, maximise
from poolreg.kernels import _evidence
from poolreg.kernels._config import settings
from poolreg.kernels._engine import Band
from poolreg.likelihood.prevalence._roots import HIGHEST, LOWEST, nearest_root
from poolreg.likelihood.prevalence._strata import Strata
from poolreg.terms._formula import Terms
from poolreg.terms._links import as_link

MAX_LINKED_STRATA = 100
SLAB = 2000


class Likelihood(Protocol):
    def value(self, logit: Floats) -> Floats: ...

    def maximum(self) -> Floats:
        """The best logit; ±infinity on a boundary."""


class Moments(NamedTuple):
    """Sums over pools, with derivatives in the prevalence."""

    score: Floats
    information: Floats  # expected
    bias: Floats  # Firth's adjustment to the score
    skewness: Floats  # of the score


def _best(likelihood: "SinglePools | Blocks", strata: Strata) -> Floats:
    """The mode near the guess, unless a boundary is higher."""
    mode = nearest_root(likelihood.slope, strata.guess, strata.n_tests > 0)
    height = likelihood.value(mode.clip(LOWEST, HIGHEST))
    for edge in LOWEST, HIGHEST:
        at_edge = likelihood.value(np.full(len(mode), edge))
        higher = at_edge >= height - 1e-11
        mode, height = np.where(higher, edge * np.inf, mode), np.where(higher, at_edge, height)
    return mode


@dataclass(frozen=True)
class SinglePools:
    """Everyone was in one test at most, so the pools are independent trials.

    Arrays run over kinds of pool: a stratum, a size and an assay.
    """

    _strata: Strata
    _stratum: Ints
    _size: Floats
    _pools: Floats
    _positive: Floats
    _false: Floats
    _missed: Floats
    _gain: Floats

    @classmethod
    def in_slabs(cls, data: PooledData, strata: Strata) -> "Iterator[tuple[SinglePools, Strata]]":
        """A few thousand strata at a time, which stay in cache through all the iterations."""
        tests = data._records.tests
        stratum = strata.of_unit[tests.a_member]
        kinds, distinct = pd.factorize(tests.size * len(tests.assays) + tests.assay)
        _, test, cell = np.unique(stratum * len(distinct) + kinds, True, True)
        specificity, sensitivity = data._evidence.accuracy(np.empty(0))[tests.assay[test], 0].T
        stratum = stratum[test]
        columns = np.array([
            tests.size[test],
            np.bincount(cell, tests.frequency),
            np.bincount(cell, tests.frequency * tests.result[:, 0]),
            1 - specificity,
            1 - sensitivity,
            sensitivity + specificity - 1,
        ])  # fmt: skip
        for first in range(0, len(strata), SLAB):
            part, cells = (
                strata.part(first, SLAB),
                slice(*np.searchsorted(stratum, [first, first + SLAB])),
            )
            yield cls(part, stratum[cells] - first, *columns[:, cells]), part

    @property
    def perfect(self) -> Bools:
        return np.asarray(self._total(self._gain < 1) == 0)

    def _total(self, values: np.ndarray) -> Floats:
        return np.bincount(self._stratum, values, len(self._strata)).astype(float)

    def _chances(self, logit: Floats) -> tuple[Floats, Floats, Floats]:
        """Of a positive and of a negative pool, and q times the first's derivative."""
        log_none = np.maximum(special.log_expit(-logit)[self._stratum] * self._size, -200)
        clear = self._gain * np.exp(log_none)
        return (
            self._false - self._gain * np.expm1(log_none),
            self._missed + clear,
            self._size * clear,
        )

    def value(self, logit: Floats) -> Floats:
        positive, negative, _ = self._chances(logit)
        return self._total(
            self._positive * np.log(positive) + (self._pools - self._positive) * np.log(negative)
        )

    def _terms(self, logit: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        positive, negative, rise = self._chances(logit)
        ratio = rise / (positive * negative)
        residual = self._positive * negative - (self._pools - self._positive) * positive
        return residual * ratio, self._pools * rise * ratio, ratio, negative - positive

    def slope(self, logit: Floats) -> Floats:
        """The score, standardised."""
        score, information, _, _ = self._terms(logit)
        return self._total(score) / np.sqrt(self._total(information) + 1e-300)

    def moments(self, logit: Floats) -> Moments:
        score, information, ratio, balance = self._terms(logit)
        q, total = special.expit(-logit), self._total(information) + 1e-300
        return Moments(
            self._total(score) / q,
            total / q**2,
            self._total(information * (1 - self._size)) / (2 * total * q),
            self._total(information * ratio * balance) / total / np.sqrt(total),
        )

    def maximum(self) -> Floats:
        return _best(self, self._strata)


class Blocks:
    """Any protocol, with no test shared between strata: one pass of the engine serves them all."""

    def __init__(self, data: PooledData, strata: Strata) -> None:
        self._evidence, self._strata = data._evidence, strata
        self._outcomes = data._evidence.outcomes(np.empty(0))
        tests = data._records.tests
        self._frequency = (tests.depth > 0) * (tests.alike.frequency if tests.alike else 1)

    def _pass(self, logit: Floats) -> tuple[Floats, Floats]:
        log_weight = special.log_expit(np.stack([-logit, logit], axis=1))[self._strata.of_unit]
        return _evidence.weigh_blocks(self._evidence.plan, self._outcomes, log_weight, settings())

    def value(self, logit: Floats) -> Floats:
        values = np.bincount(self._strata.of_unit, self._pass(logit)[0] * self._frequency)
        if not np.isfinite(values).all():
            raise DataError(
                "Some results have probability zero under the assay. Check its accuracy."
            )
        return values.astype(float)

    def slope(self, logit: Floats) -> Floats:
        """The log odds that one EM step gains, which has the score's sign."""
        negative, positive = (
            np.bincount(self._strata.of_unit, posterior * self._frequency) + 1e-300
            for posterior in self._pass(logit)[1].T
        )
        return np.asarray((np.log(positive / negative) - logit) * self._strata.n_individuals)

    def maximum(self) -> Floats:
        return _best(self, self._strata)


class Profiles:
    """Strata that share pools or an estimated accuracy: each profiles out all the others."""

    def __init__(self, data: PooledData, strata: Strata) -> None:
        count, plan = len(strata), data._evidence.plan
        if count > MAX_LINKED_STRATA:
            raise DataError(
                f"These {count:,} strata share pools or an estimated accuracy, and so must be "
                f"fitted together; the limit is {MAX_LINKED_STRATA}. Use fewer, or pr.glm."
            )
        indicator = np.zeros((plan.n_tested, 4))
        indicator[:, 0] = 1
        band = Band(count + 3, strata.of_unit[plan.order[: plan.n_tested]], indicator)
        design = make_design(Terms([], [], None, 0), data._evidence.rows)
        self._model = Regression(data, design, as_link("logit"), [band])
        self._strata, self._tested = strata, np.flatnonzero(strata.n_tests)
        self._kept = np.r_[self._tested, count + 3 : len(self._model.lower)]
        self._lower, self._upper = self._model.lower[self._kept], self._model.upper[self._kept]
        accuracy = self._model.start()[count + 3 :]
        self._start = np.r_[strata.guess[self._tested], accuracy]
        self._solution = self._solve(self._lower, self._upper)
        logits = self._solution.parameters[: len(self._tested)]
        self._interior = np.abs(logits - strata.guess[self._tested]) < 12
        self._check_identified()
        self._start = np.where(
            np.r_[self._interior, accuracy > 0], self._solution.parameters, self._start
        )
        self._known: dict[tuple[int, float], float] = {}

    def _objective(self, parameters: Floats) -> Point:
        full = np.zeros(len(self._model.lower))
        full[self._kept] = parameters
        value, score, information = self._model(full)
        return Point(value, score[self._kept], information[np.ix_(self._kept, self._kept)])

    def _solve(self, lower: Floats, upper: Floats) -> Solution:
        return maximise(self._objective, self._start, lower, upper)

    def _check_identified(self) -> None:
        point, free = self._solution.point, self._solution.free.copy()
        free[: len(self._tested)] &= self._interior
        score = np.where(free | np.isfinite(self._upper), point.score, 1)
        inside = self._solution._replace(free=free, point=point._replace(score=score))
        if (
            self._solution.status == "failed"
            or flat_direction(inside, np.eye(len(free))) is not None
        ):
            raise DataError(
                "This design cannot identify each stratum's prevalence and the accuracy: different "
                "values fit equally well. Merge strata, or give the accuracy as numbers."
            )

    def value(self, logit: Floats) -> Floats:
        values = np.zeros(len(logit))
        for k, stratum in enumerate(self._tested.tolist()):
            key = k, float(logit[stratum])
            if key not in self._known:
                held = np.arange(len(self._kept)) == k
                limits = np.where(held, key[1], self._lower), np.where(held, key[1], self._upper)
                self._known[key] = self._solve(*limits).point.value
            values[stratum] = self._known[key]
        return values

    def maximum(self) -> Floats:
        logits = self._solution.parameters[: len(self._tested)]
        best = np.zeros(len(self._strata))
        best[self._tested] = np.where(self._interior, logits, np.copysign(np.inf, logits))
        return best
