"""The likelihood of a binary regression, on whatever protocol the data has."""

from collections.abc import Callable, Iterable
from copy import copy
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg

from poolreg._typing import Bools, Floats
from poolreg.data._accuracy import CEILING
from poolreg.data._pooled import PooledData, evidence_of
from poolreg.data._posteriors import posteriors_by_row
from poolreg.fitting._core import Core, Sums
from poolreg.fitting._design import Design
from poolreg.fitting._prior import Prior
from poolreg.fitting._solver import Point, Solution, maximise
from poolreg.kernels._engine import Grouping
from poolreg.terms._links import Link, is_built_in, log_terms, predictor_at

FLOOR = 1e-3  # of an estimated sensitivity or specificity
ACCURACY_STEP = 1e-6  # of finite differences in one

# With so many tested units, standard errors are small enough for the last Newton step to be nearly
# exact, so the search may stop sooner.
LARGE, LARGE_TOLERANCE, TOLERANCE = 100_000, 2e-5, 1e-9
UNITS_PER_PARAMETER = 4000  # that leave a sample of the blocks enough to go on
FIRST_SAMPLE, SECOND_THINNING = 40_000, 5  # about so many units, and then one block in so many
SAMPLE_TOLERANCES, SAMPLE_STEPS = (1e-2, 0.2), 12  # the second allows just one step


def bounds(n_coefficients: int, n_accuracy: int) -> tuple[Floats, Floats]:
    counts = [n_coefficients, n_accuracy]
    return np.repeat([-np.inf, FLOOR], counts), np.repeat([np.inf, CEILING], counts)


def warm_start(
    fit_sample: Callable[[int, Floats, float], Solution | None],
    start: Floats,
    stages: Iterable[tuple[int, float]],
) -> Floats:
    """A better start for a large fit: the early, rough steps need only a sample of the blocks.

    Each stage is a thinning (one block in so many) and a tolerance. `fit_sample` takes the
    thinning, a start and the tolerance, and may return None for a fit that should not be followed.
    """
    for thinning, tolerance in stages:
        rough = fit_sample(thinning, start, tolerance)
        if rough is None or rough.status != "converged":
            break
        start = np.where(rough.free, rough.parameters, start)
    return start


class Regression:
    """An objective in the design's coefficients, and then any estimated accuracy.

    Arrays "by position" have an entry for each tested unit, in the order of the evidence's plan.
    """

    def __init__(self, data: PooledData, design: Design, link: Link) -> None:
        self.evidence, self.design, self.link = evidence_of(data), design, link
        self.n_coefficients = len(design.names)
        n_accuracy = len(self.evidence.parameters)
        self.evidence.check_size(design.matrix.n_stored + n_accuracy)
        self.core = Core(self.evidence, link)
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
        sums = self.run(parameters, offset=offset, thinning=thinning, by_position=by_position)
        value, score, information = sums.point
        point = Point(value, *self.design.matrix.from_stored(score, information))
        return self.complete(point, parameters, 1 / thinning), sums.by_position

    def run(self, parameters: Floats, *, offset: Floats | None = None, **options: Any) -> Sums:
        """Sums over blocks, in the stored columns. The `options` are those of `Core.sums`."""
        matrix, count = self.design.matrix, self.n_coefficients
        offset = self.design.offset if offset is None else offset
        stored = matrix.to_stored(parameters[:count])
        return self.core.sums(matrix, stored, parameters[count:], offset, **options)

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
        """By accuracy parameter: whether a validation study or a prior bears on it."""
        if self.prior is None or self.prior.counts is None:
            return self.evidence.validated
        return np.asarray(self.evidence.validated | self.prior.counts.any(axis=0))

    def log_prior(self, parameters: Floats) -> Point:
        point = Point.zero(len(parameters))
        return point._replace(value=self.prior.add(*point[1:], parameters)) if self.prior else point

    def shares(self) -> Floats:
        """Of the tested individuals, by position."""
        people = self.evidence.people()
        return np.asarray(people / people.sum())

    def by_group(
        self, parameters: Floats, grouping: Grouping, lead: float = 0, offset: Floats | None = None
    ) -> tuple[Floats, Floats, Floats]:
        """Each group's log-likelihood and score, and the weighted information.

        If the grouping has values, `lead` is their coefficient. The core puts its derivatives
        first, and here they come last. The scores in the accuracy are by differences, which are
        precise since the likelihood is a polynomial in it.
        """
        run = partial(self.run, offset=offset, grouping=grouping, lead=lead)
        sums, n_leading = run(parameters), int(grouping.value is not None)
        scores = [sums.by_group[:, 1 + n_leading :].T]
        for step in ACCURACY_STEP * np.eye(len(parameters))[self.n_coefficients :]:
            above, below = np.minimum(parameters + step, self.upper), parameters - step
            change = run(above).by_group[:, :1] - run(below).by_group[:, :1]
            scores.append(change.T / (above - below).sum())
        scores.append(sums.by_group[:, 1 : 1 + n_leading].T)
        information = np.roll(sums.point.information, -n_leading, (0, 1))
        score, information = self.design.matrix.from_stored(np.vstack(scores), information)
        return sums.by_group[:, 0], score.T, information

    def predictor(self, parameters: Floats, offset: Floats | None = None) -> Floats:
        """The linear predictor at each position."""
        offset = self.design.offset if offset is None else offset
        eta = self.design.matrix.times(parameters[: self.n_coefficients])
        return eta if offset is None else eta + offset

    def risks(self, parameters: Floats) -> Floats:
        """At each position."""
        return np.asarray(self.link.inverse(self.predictor(parameters)), float)

    def log_weights(self, eta: Floats) -> Floats:
        """By unit and status, from the predictor at each position. The untested do not count."""
        by_unit = np.full(self.evidence.tests.n_units, eta[0])
        by_unit[self.evidence.units] = eta
        return self.evidence.unit_log_weights(log_terms(self.link, by_unit)[:2].T)

    def metric(self) -> Floats:
        """See `Climb`."""
        n_accuracy = len(self.evidence.parameters)
        if not n_accuracy:
            return self.design.gram
        of_accuracy = np.eye(n_accuracy) * self.evidence.plan.n_tested
        return np.asarray(scipy.linalg.block_diag(self.design.gram, of_accuracy))

    def start(self) -> Floats:
        """The constant model, with a good but imperfect assay."""
        level = predictor_at(self.link, self.evidence.rough_prevalence())
        return np.concatenate([self.design.constant(level), self.evidence.start])

    def thinnings(self) -> tuple[int, ...]:
        """Those of a `warm_start`; none unless the model is large enough to gain by one."""
        n = self.evidence.plan.n_tested
        if n < max(LARGE, UNITS_PER_PARAMETER * len(self.lower)) or not is_built_in(self.link):
            return ()
        return n // FIRST_SAMPLE + SECOND_THINNING + 1, SECOND_THINNING

    def solve(self) -> Solution:
        large = self.evidence.plan.n_tested >= LARGE
        trusted = large and is_built_in(self.link)
        climb = partial(maximise, lower=self.lower, upper=self.upper, trust_last_step=trusted)

        def fit_sample(thinning: int, start: Floats, tolerance: float) -> Solution | None:
            on_sample = partial(self, thinning=thinning)
            rough = climb(on_sample, start, tolerance=tolerance, max_steps=SAMPLE_STEPS)
            at_bound = ~rough.free[self.n_coefficients :]  # the sample had too few errors to show
            return None if (at_bound & ~self.aided).any() else rough

        stages = zip(self.thinnings(), SAMPLE_TOLERANCES, strict=False)
        start = warm_start(fit_sample, self.start(), stages)
        return climb(self, start, tolerance=LARGE_TOLERANCE if large else TOLERANCE)


def posterior(data: PooledData, link: Link, eta: Floats, accuracy: Floats) -> Floats:
    """P(positive given all tests) for each row, from its linear predictor."""
    log_weight = log_terms(link, eta)[:2].T
    return posteriors_by_row(evidence_of(data), log_weight, np.clip(accuracy, FLOOR, CEILING))
