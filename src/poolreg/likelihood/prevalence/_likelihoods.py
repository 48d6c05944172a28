"""Each stratum's log-likelihood in the logit of its prevalence, for any design."""

from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from poolreg._errors import DataError
from poolreg._typing import Floats, Ints
from poolreg.data._accuracy import CEILING
from poolreg.data._pooled import PooledData, evidence_of, records_of
from poolreg.fitting._accuracy import flat_accuracy
from poolreg.fitting._convergence import flat_direction
from poolreg.fitting._core import TINY
from poolreg.fitting._design import make_design
from poolreg.fitting._profile import Maximum
from poolreg.fitting._regression import Regression
from poolreg.fitting._solver import Point, maximise
from poolreg.kernels import _evidence
from poolreg.kernels._config import settings
from poolreg.kernels._engine import Band
from poolreg.likelihood.prevalence._cells import Cells
from poolreg.likelihood.prevalence._roots import HIGHEST, LOWEST, nearest_root
from poolreg.likelihood.prevalence._segments import Segments, Separate
from poolreg.likelihood.prevalence._shared import FEW_STRATA, ORDERS, Shared, check_shared
from poolreg.likelihood.prevalence._strata import Strata
from poolreg.terms._columns import Columns
from poolreg.terms._links import as_link

MAX_LINKED_STRATA = 100  # each one's profile refits all the others, so the cost grows steeply
TIE = 1e-11  # a boundary wins if its log-likelihood is no more than this below the mode's
RUN_OFF = 12  # a logit this far from its first guess is on its way to a prevalence of 0 or 1


class Blocks(Separate):
    """Any protocol, with no test shared between strata: one pass of the engine serves them all."""

    def __init__(self, data: PooledData, strata: Strata, accuracy: Floats) -> None:
        self._evidence, self._strata = evidence_of(data), strata
        self._outcomes = evidence_of(data).outcomes(accuracy)
        tests = records_of(data).tests
        self._frequency = (tests.depth > 0) * tests.repeats

    def _pass(self, logit: Floats) -> tuple[Floats, Floats]:
        log_weight = special.log_expit(np.stack([-logit, logit], axis=1))[self._strata.of_unit]
        return _evidence.weigh_blocks(self._evidence.plan, self._outcomes, log_weight, settings())

    def _sums(self, by_unit: Floats) -> Floats:
        strata = self._strata
        return np.bincount(strata.of_unit, by_unit * self._frequency, len(strata)).astype(float)

    def value(self, logit: Floats) -> Floats:
        values = self._sums(self._pass(logit)[0])
        if not np.isfinite(values).all():
            raise DataError(
                "Some results have probability zero under the assay. Check its accuracy."
            )
        return values

    def at(self, strata: Ints, logit: Floats) -> Floats:
        """As for `Separate`. It takes one pass for each time that a stratum repeats."""
        results = np.empty((2, len(strata)))
        occurrence = pd.Series(strata).groupby(strata).cumcount().to_numpy()
        for in_pass in occurrence == np.arange(occurrence.max() + 1)[:, None]:
            full = self._strata.guess.copy()
            full[strata[in_pass]] = logit[in_pass]
            values, posterior = self._pass(full)
            value, negative, positive = map(self._sums, (values, *posterior.T))
            score = positive / special.expit(full) - negative / special.expit(-full)
            results[:, in_pass] = value[strata[in_pass]], score[strata[in_pass]]
        return results

    def slope(self, logit: Floats) -> Floats:
        """The log odds that one EM step gains, which has the score's sign."""
        negative, positive = (self._sums(part) + TINY for part in self._pass(logit)[1].T)
        return np.asarray((np.log(positive / negative) - logit) * self._strata.n_individuals)

    def peak(self) -> Floats:
        """The mode near the guess, unless a boundary is higher."""
        mode = nearest_root(self.slope, self._strata.guess, self._strata.n_tests > 0)
        height = self.value(mode.clip(LOWEST, HIGHEST))
        for edge in LOWEST, HIGHEST:
            at_edge = self.value(np.full(len(mode), edge))
            higher = at_edge >= height - TIE
            mode, height = np.where(higher, edge * np.inf, mode), np.where(higher, at_edge, height)
        return np.stack([mode, height])


class Copies(Separate):
    """One copy of `Blocks` for each row of values of the estimated accuracy."""

    def __init__(self, data: PooledData, strata: Strata, accuracies: Floats) -> None:
        self._copies = [Blocks(data, strata, row) for row in accuracies]
        self._count = len(strata)

    def at(self, strata: Ints, logit: Floats) -> Floats:
        results = np.empty((2, len(strata)))
        copy, stratum = np.divmod(strata, self._count)
        for k, rows in enumerate(np.split(copy.argsort(), np.bincount(copy).cumsum()[:-1])):
            if len(rows):
                results[:, rows] = self._copies[k].at(stratum[rows], logit[rows])
        return results

    def peak(self) -> Floats:
        return np.hstack([blocks.peak() for blocks in self._copies])


class Profiles:
    """Strata that share pools or an estimated accuracy: each profiles out all the others."""

    def __init__(self, data: PooledData, strata: Strata) -> None:
        count = len(strata)
        if count > MAX_LINKED_STRATA:
            raise DataError(
                f"These {count:,} strata share pools or many estimated accuracies, and so must be "
                f"fitted together; the limit is {MAX_LINKED_STRATA}. Use fewer, or pr.glm."
            )
        # Strata are not checked for collinearity here: those with no tests are left out below.
        band = Band(count, strata.of_unit[evidence_of(data).units])
        empty = make_design(Columns([], [], None, 0), evidence_of(data).rows)
        design = replace(empty, names=[""] * count, matrix=empty.matrix._replace(bands=[band]))
        self._model = Regression(data, design, as_link("logit"))
        self._strata = strata
        self._tested = np.flatnonzero(strata.n_tests)
        # The parameters that are fitted: the tested strata's logits, and any accuracy.
        self._fitted = np.r_[self._tested, count : len(self._model.lower)]
        self._lower, self._upper = self._model.lower[self._fitted], self._model.upper[self._fitted]
        accuracy = evidence_of(data).start
        self._start = np.r_[strata.guess[self._tested], accuracy]
        self._solution = maximise(self._objective, self._start, self._lower, self._upper)
        self._maximum = Maximum(self._objective, self._solution, self._lower, self._upper)
        logits = self._solution.parameters[: len(self._tested)]
        self._interior = np.abs(logits - strata.guess[self._tested]) < RUN_OFF
        self._evidence = evidence_of(data)
        self._start = np.where(
            np.r_[self._interior, self._solution.free[len(logits) :]],
            self._solution.parameters,
            self._start,
        )
        self._cache: dict[tuple[int, float], float] = {}

    def _objective(self, parameters: Floats) -> Point:
        full = np.zeros(len(self._model.lower))
        full[self._fitted] = parameters
        value, score, information = self._model(full)
        return Point(value, score[self._fitted], information[np.ix_(self._fitted, self._fitted)])

    def accuracy(self) -> tuple[Floats, list[str]]:
        """The estimates of any accuracy, and warnings. Raises if the strata are not identified."""
        solution = self._solution
        count = len(self._tested)
        values = solution.parameters[count:]
        if not len(values):
            inside = solution._replace(
                free=self._interior, point=solution.point._replace(score=np.ones(count))
            )
            if solution.status == "failed" or flat_direction(inside, np.eye(count)) is not None:
                raise DataError(
                    "This design cannot identify each stratum's prevalence: they share pools in "
                    "such a way that different values fit equally well. Merge strata."
                )
            return values, []
        logit = np.zeros(len(self._strata))
        logit[self._tested] = solution.parameters[:count]
        flat = np.zeros(len(values), bool)
        if self._evidence.unaided():
            flat = flat_accuracy(self._maximum, len(values))
        notes = check_shared(self._evidence, logit[self._strata.of_unit], values, flat)
        return np.where(values >= CEILING, 1.0, values), notes

    def value(self, logit: Floats) -> Floats:
        """Each stratum's profile log-likelihood at its logit."""
        values = np.zeros(len(logit))
        for k, stratum in enumerate(self._tested.tolist()):
            key = k, float(logit[stratum])
            if key not in self._cache:
                self._cache[key] = self._maximum.holding(*key, self._start).point.value
            values[stratum] = self._cache[key]
        return values

    def maximum(self) -> Floats:
        logits = self._solution.parameters[: len(self._tested)]
        best = np.zeros(len(self._strata))
        best[self._tested] = np.where(self._interior, logits, np.copysign(np.inf, logits))
        return best

    def held(self, segments: Segments, start: Floats) -> tuple[Floats, Floats]:
        """As for `Separate`, with every other stratum and any accuracy free."""
        maxima = [self._held(segments.take(np.array([k])), t) for k, t in enumerate(start)]
        values, places = np.transpose(maxima)
        return values, segments.logits(places)

    def _held(self, segment: Segments, start: float) -> tuple[float, float]:
        """The highest log-likelihood on one segment, and the t there.

        The pair's first place in the parameters holds t, and its second is idle.
        """
        pair = np.searchsorted(self._tested, segment.strata[:, 0])

        def objective(parameters: Floats) -> Point:
            t = parameters[pair[:1]]
            full = parameters.copy()
            full[pair] = logits = segment.logits(t)[:, 0]
            value, score, information = self._objective(full)
            # The chain rule, with the first two derivatives of the logits in t.
            prevalence_slope = segment.span[:, 0] * special.expit(t) * special.expit(-t)
            slope = prevalence_slope / (special.expit(logits) * special.expit(-logits))
            curvature = slope**2 * np.tanh(logits / 2) - slope * np.tanh(t / 2)
            jacobian = np.eye(len(full))
            jacobian[np.ix_(pair, pair)] = np.c_[slope, np.zeros(2)]
            information = jacobian.T @ information @ jacobian
            information[pair[0], pair[0]] -= score[pair] @ curvature
            return Point(value, score @ jacobian, information)

        initial, lower, upper = self._start.copy(), self._lower.copy(), self._upper.copy()
        initial[pair] = start, 0
        lower[pair], upper[pair] = LOWEST, HIGHEST
        idle = np.arange(len(initial)) == pair[1]
        solution = maximise(objective, initial, lower, upper, held=idle)
        return solution.point.value, solution.parameters[pair[0]]


Likelihood: TypeAlias = Cells | Blocks | Profiles | Shared


def likelihood_of(data: PooledData, strata: Strata) -> Likelihood:
    """The simplest likelihood that the design allows."""
    evidence = evidence_of(data)
    if len(strata) == 1:
        evidence.check_one_risk()
    if not strata.mixed and not evidence.parameters:
        return separate(data, strata, np.empty(0))
    few = len(strata) <= FEW_STRATA
    gridded = len(evidence.parameters) in ORDERS  # few enough accuracies to put on a grid
    tested_once = not strata.mixed and evidence.tests.depth.max() <= 1
    if tested_once and (few or gridded):
        return Shared(evidence, strata, Cells.copies(data, strata))
    max_profiled = MAX_LINKED_STRATA if evidence.unaided() else FEW_STRATA
    if strata.mixed or len(strata) <= max_profiled or not gridded:
        return Profiles(data, strata)
    return Shared(evidence, strata, partial(Copies, data, strata))


def separate(data: PooledData, strata: Strata, accuracy: Floats) -> Cells | Blocks:
    """The likelihood of strata that share no pool, at these values of any estimated accuracy."""
    evidence = evidence_of(data)
    rates = evidence.by_test(accuracy) if evidence.tests.depth.max() <= 1 else None
    return Blocks(data, strata, accuracy) if rates is None else Cells(data, strata, *rates)
