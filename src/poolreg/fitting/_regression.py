"""The likelihood of a binary regression, on whatever protocol the data has."""

from collections.abc import Callable
from copy import copy
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.linalg

from poolreg._typing import Bools, Floats
from poolreg.data._accuracy import CEILING
from poolreg.data._pooled import PooledData, evidence_of
from poolreg.data._posteriors import posteriors
from poolreg.fitting._accuracy import (
    check_accuracy,
    check_false_positives,
    check_studies,
    flat_accuracy,
)
from poolreg.fitting._boundary import boundary_profiles, release, warn_boundary
from poolreg.fitting._convergence import AtFault
from poolreg.fitting._design import Design
from poolreg.fitting._estimates import Estimates
from poolreg.fitting._matrix import Matrix
from poolreg.fitting._prior import Prior
from poolreg.fitting._profile import Maximum
from poolreg.fitting._solver import Objective, Point, Solution, invert, maximise
from poolreg.kernels import _evidence
from poolreg.kernels._config import settings
from poolreg.kernels._engine import Grouping, Outer, Pass
from poolreg.terms._links import Link, as_link

FLOOR = 1e-3  # of an estimated sensitivity or specificity


def bounds(n_coefficients: int, n_accuracy: int) -> tuple[Floats, Floats]:
    counts = [n_coefficients, n_accuracy]
    return np.repeat([-np.inf, FLOOR], counts), np.repeat([np.inf, CEILING], counts)


class Sums(NamedTuple):
    """From one pass; see Regression in regression.hpp."""

    point: Point
    by_position: Floats
    of_outer: Floats
    by_group: Floats


class Regression:
    """An objective in the design's coefficients, and then any estimated accuracy."""

    def __init__(self, data: PooledData, design: Design, link: Link) -> None:
        self.evidence, self.design, self.link = evidence_of(data), design, link
        self.n_coefficients = len(design.names)
        plan, alike = self.evidence.plan, self.evidence.tests.alike
        self._multiplicity = alike.multiplicity[plan.order[: plan.n_tested]] if alike else None
        self._shift = None
        if self._multiplicity is not None and link is as_link("cloglog"):
            # Under this link, m alike individuals act as one whose predictor is log m higher.
            self._shift, self._multiplicity = np.log(self._multiplicity), None
        n_accuracy = len(self.evidence.parameters)
        self.evidence.check_size(design.matrix.n_stored + n_accuracy)
        self._known = None if n_accuracy else self.evidence.outcomes(np.empty(0))
        self.lower, self.upper = bounds(self.n_coefficients, n_accuracy)
        self.prior: Prior | None = None

    def under(self, prior: Prior | None) -> "Regression":
        """The same model, with this prior in its objective."""
        other = copy(self)
        other.prior = prior
        return other

    def __call__(self, parameters: Floats, thinning: int = 1) -> Point:
        return self.evaluate(parameters, thinning=thinning)[0]

    def evaluate(
        self,
        parameters: Floats,
        *,
        offset: Floats | None = None,
        thinning: int = 1,
        by_position: bool = False,
    ) -> tuple[Point, Floats]:
        """One pass. `offset` replaces the design's.

        With `by_position`, the array has rows of posteriors, and of the score and complete-data
        information in the linear predictor.
        """
        found = self.run(parameters, offset=offset, thinning=thinning, by_position=by_position)
        value, score, information = found.point
        point = Point(value, *self.design.matrix.from_stored(score, information))
        return self.complete(point, parameters, 1 / thinning), found.by_position

    def complete(self, point: Point, parameters: Floats, share: float = 1) -> Point:
        """Adds, in place, a share of what belongs to no block: validation studies and a prior."""
        value, score, information = point
        accuracy = parameters[self.n_coefficients :]
        value += self.evidence.add_studies(score, information, accuracy, share)
        value += self.prior.add(score, information, parameters, share) if self.prior else 0
        return Point(value, score, information)

    def outside(self, parameters: Floats) -> Point:
        """What `complete` adds."""
        return self.complete(Point.zero(len(parameters)), parameters)

    @property
    def aided(self) -> Bools:
        """By accuracy parameter: whether more than the tests bears on it."""
        counts, validated = self.prior.counts if self.prior else None, self.evidence.validated
        return validated if counts is None else np.asarray(validated | counts.any(axis=0))

    def log_prior(self, parameters: Floats) -> Point:
        point = Point.zero(len(parameters))
        return point._replace(value=self.prior.add(*point[1:], parameters)) if self.prior else point

    def run(
        self,
        parameters: Floats,
        *,
        offset: Floats | None = None,
        thinning: int = 1,
        by_position: bool = False,
        outer: Outer | None = None,
        grouping: Grouping | None = None,
        lead: float = 0,
    ) -> Sums:
        """Sums over blocks, in the stored columns. `lead` multiplies the grouping's value."""
        coefficients, accuracy = np.split(parameters, [self.n_coefficients])
        offset = self.shifted(self.design.offset if offset is None else offset)
        matrix, code, terms = self.design.matrix, self.link._code, None
        stored, bands = matrix.to_stored(coefficients), list(matrix.bands)
        if outer:
            stored, bands = np.concatenate([stored, outer.coefficients]), [*bands, *outer.bands]
        if code is None:
            eta = Matrix(matrix.dense, bands).times(stored) + (0 if offset is None else offset)
            if grouping and grouping.value is not None:
                eta += lead * grouping.value[grouping.group]
            terms = self.link._terms(eta)
        sums, *more = _evidence.regress(
            self.evidence.plan,
            self._known or self.evidence.outcomes(accuracy, derivatives=True),
            matrix.dense,
            bands,
            np.append(lead, stored) if grouping and grouping.value is not None else stored,
            offset,
            self._multiplicity,
            code or 0,
            terms,
            by_position,
            thinning,
            settings(),
            (len(outer.bands), outer.starts, outer.columns) if outer else None,
            grouping,
        )
        self.evidence.add_accuracy_terms(Pass(*sums), accuracy)
        return Sums(Point(*sums[:3]), *more)

    def shifted(self, offset: Floats | None) -> Floats | None:
        """The offset that a pass takes."""
        if self._shift is None:
            return offset
        return self._shift if offset is None else offset + self._shift

    def people(self) -> Floats:
        """The tested individuals at each position."""
        plan = self.evidence.plan
        return self.evidence.tests.individuals[plan.order[: plan.n_tested]]

    def shares(self) -> Floats:
        """Of the tested individuals, by position."""
        people = self.people()
        return np.asarray(people / people.sum())

    def by_group(
        self, parameters: Floats, grouping: Grouping, lead: float = 0, offset: Floats | None = None
    ) -> tuple[Floats, Floats, Floats]:
        """Each group's log-likelihood and score, and the weighted information. `lead` comes last.

        The likelihood is a polynomial in the accuracy, and its score there is by differences.
        """
        run = partial(self.run, offset=offset, grouping=grouping, lead=lead)
        found, leading = run(parameters), int(grouping.value is not None)
        scores = [found.by_group[:, 1 + leading :].T]
        for step in 1e-6 * np.eye(len(parameters))[self.n_coefficients :]:
            above, below = np.minimum(parameters + step, self.upper), parameters - step
            change = run(above).by_group[:, :1] - run(below).by_group[:, :1]
            scores.append(change.T / (above - below).sum())
        scores.append(found.by_group[:, 1 : 1 + leading].T)
        information = np.roll(found.point.information, -leading, (0, 1))
        score, information = self.design.matrix.from_stored(np.vstack(scores), information)
        return found.by_group[:, 0], score.T, information

    def predictor(self, parameters: Floats, offset: Floats | None = None) -> Floats:
        """The linear predictor at each position."""
        offset = self.design.offset if offset is None else offset
        eta = self.design.matrix.times(parameters[: self.n_coefficients])
        return eta if offset is None else eta + offset

    def risks(self, parameters: Floats) -> Floats:
        """At each position."""
        return np.asarray(self.link.inverse(self.predictor(parameters)), float)

    def start(self) -> Floats:
        """The constant model, with a good but imperfect assay."""
        level = self.link._predictor(self.evidence.rough_prevalence())
        return np.concatenate([self.design.constant(level), self.evidence.start])

    def solve(self) -> Solution:
        start, n = self.start(), self.evidence.plan.n_tested
        large, built_in = n >= 100_000, self.link._code is not None
        climb = partial(maximise, lower=self.lower, upper=self.upper, everywhere=built_in and large)
        if large and built_in and n >= 4000 * len(start):
            # The early, rough steps need only a sample of the blocks. One step on a larger sample
            # then comes near enough to spare a full pass.
            for thinning, tolerance in (n // 40_000 + 6, 1e-2), (5, 0.2):
                rough = climb(
                    partial(self, thinning=thinning), start, tolerance=tolerance, max_steps=12
                )
                held = ~rough.free[self.n_coefficients :]
                if rough.status != "converged" or (held & ~self.aided).any():
                    break
                start = np.where(rough.free, rough.parameters, start)
        # A large sample has small standard errors, so that the last step is relatively exact.
        return climb(self, start, tolerance=2e-5 if large else 1e-9)

    def metric(self) -> Floats:
        """For `diagnose`."""
        n_accuracy = len(self.evidence.parameters)
        accuracy = np.eye(n_accuracy) * self.evidence.plan.n_tested
        if not n_accuracy:
            return self.design.gram
        return np.asarray(scipy.linalg.block_diag(self.design.gram, accuracy))

    def log_weights(self, eta: Floats) -> Floats:
        """By unit and status, from the predictor at each position. The untested do not count."""
        order, alike = self.evidence.plan.order, self.evidence.tests.alike
        by_unit = np.full(len(order), eta[0])
        by_unit[order[: len(eta)]] = eta
        log_weight = self.link._terms(by_unit)[:2].T
        return _of_alike(log_weight, alike.multiplicity) if alike else log_weight

    def estimates(
        self,
        solution: Solution,
        names: list[str],
        jacobian: Floats,
        terms: dict[str, list[int]],
        log_weights: Callable[[], Floats] | None = None,
        objective: Objective | None = None,
        covariance: Floats | None = None,
        *,
        at_fault: AtFault | None = None,
    ) -> tuple[Estimates, list[str]]:
        """Coefficients `names` = `jacobian` @ working ones, then accuracy; and any warnings.

        A model that is more than this regression gives its fitted `log_weights`, the `objective`
        that it maximised and, if it is penalised, its own `covariance`. `at_fault` is as in
        `diagnose`.
        """
        accuracy = self.evidence.parameters
        full = scipy.linalg.block_diag(jacobian, np.eye(len(accuracy))) if accuracy else jacobian
        labels = names + [parameter.name for parameter in accuracy]
        values = full @ solution.parameters
        if covariance is None:
            covariance = invert(solution.point.information, solution.free)
        lower, upper = bounds(len(covariance) - len(accuracy), len(accuracy))
        shift = full.shape[0] - full.shape[1]
        profiles = boundary_profiles(Maximum(objective or self, solution, lower, upper), self.aided)
        boundary = {k + shift: profile for k, profile in profiles.items()}
        values[list(boundary)] = values[list(boundary)].round()
        aided = np.r_[np.zeros(len(names), bool), self.aided]
        notes = [warn_boundary(labels[k], values[k]) for k in boundary if not aided[k]]
        if self.aided.any():
            covariance = release(covariance, solution, profiles, self.aided)
            notes += check_studies(self.evidence, values[len(names) :])
            notes += check_false_positives(
                self.evidence, solution, covariance, self.risks, at_fault
            )
        if not self.aided.all():
            weights = (
                log_weights()
                if log_weights
                else self.log_weights(self.predictor(solution.parameters))
            )
            flat = flat_accuracy(objective or self, solution, lower, upper, len(accuracy))
            notes += check_accuracy(
                self.evidence, weights, values[len(names) :], flat & ~self.aided
            )
        proportion = np.arange(len(labels)) >= len(names)
        index = pd.Index(labels, dtype=object)
        return Estimates(index, values, full, covariance, proportion, boundary, terms), notes


def posterior(data: PooledData, link: Link, eta: Floats, accuracy: Floats) -> Floats:
    """P(positive given all tests) for each row, from its linear predictor."""
    evidence, alike = evidence_of(data), evidence_of(data).tests.alike
    log_weight = link._terms(eta)[:2].T
    accuracy = np.clip(accuracy, FLOOR, CEILING)
    if not alike:
        return posteriors(evidence, log_weight, accuracy)
    of_pool, log_p = _of_alike(log_weight[alike.row], alike.multiplicity), log_weight[alike.row, 1]
    infected = posteriors(evidence, of_pool, accuracy)
    with np.errstate(invalid="ignore"):
        of_unit = np.where(infected > 0, infected * np.exp(log_p - of_pool[:, 1]), 0)
    total = np.bincount(alike.row, alike.frequency * of_unit)
    return np.asarray(total / np.bincount(alike.row, alike.frequency))


def _of_alike(log_weight: Floats, multiplicity: Floats) -> Floats:
    """From one individual's log weights to those of none, and some, of several being positive."""
    log_q, log_p = log_weight.T
    with np.errstate(divide="ignore", invalid="ignore"):
        rare = np.log(multiplicity) + log_p
        log_some = np.where(log_p < -200, rare, np.log(-np.expm1(multiplicity * log_q)))
    return np.stack([multiplicity * log_q, log_some], axis=1)
