"""The likelihood of several infections: a regression for each, joined by a copula."""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise

import numpy as np
import scipy.linalg

from poolreg._typing import Floats
from poolreg.data._accuracy import CEILING
from poolreg.data._pooled import PooledData, evidence_of
from poolreg.fitting._convergence import NO_CHANCE, NO_RISK
from poolreg.fitting._design import Design
from poolreg.fitting._regression import FLOOR, LARGE, TOLERANCE, warm_start
from poolreg.fitting._solver import Point, Solution, maximise
from poolreg.kernels import _multiplex
from poolreg.kernels._config import settings
from poolreg.kernels._engine import Pass
from poolreg.terms._copula import Copula
from poolreg.terms._links import Link, core_code, is_built_in, log_terms, predictor_at

# With so many people, the first steps are taken on a sample of about this size, and only roughly.
SAMPLED_FROM, SAMPLE, SAMPLE_TOLERANCE = 60_000, 20_000, 1e-2
SAMPLE_STEPS = 20  # at most, on that sample
MARGINS_TOLERANCE, MARGINS_STEPS = 0.3, 8  # for the coefficients alone, which only give a start
LARGE_TOLERANCE = 1e-6  # in a large sample, where each further step is a costly pass

# The likelihood is rough near perfect dependence, so the limit of the strength is tried apart.
MODERATE = 0.8  # the strength that a climb stays within for as long as it can
DISTANT = 3  # standard errors from the estimate, beyond which the limit is not worth trying
CLOSE_RIVAL = 1  # a drop in log-likelihood at the limit, within which a climb also starts there
LEVEL_DROP = 1e-4  # with a smaller drop there, the likelihood has levelled off and the limit wins


class JointRegression:
    """An objective in each infection's coefficients, the copula's strength, and accuracy."""

    def __init__(
        self, data: PooledData, designs: Sequence[Design], links: Sequence[Link], copula: Copula
    ) -> None:
        self.evidence, self.designs, self.links = evidence_of(data), designs, links
        self.copula = copula
        ends = np.cumsum([0, *(len(design.names) for design in designs)]).tolist()
        self.spans = [slice(*pair) for pair in pairwise(ends)]
        self.n_coefficients: int = ends[-1]
        self.accuracy = slice(self.n_coefficients + copula.n_parameters, None)
        counts = [self.n_coefficients, copula.n_parameters, len(self.evidence.parameters)]
        self.evidence.check_size(sum(counts))
        self.lower = np.repeat([-np.inf, copula.limits[0], FLOOR], counts)
        self.upper = np.repeat([np.inf, copula.limits[1], CEILING], counts)

    def __call__(self, parameters: Floats, thinning: int = 1) -> Point:
        margins = []
        for k, (design, link) in enumerate(zip(self.designs, self.links, strict=True)):
            terms = None if is_built_in(link) else log_terms(link, self.predictor(parameters, k))
            coefficients = parameters[self.spans[k]]
            margins.append(
                (design.matrix.dense, coefficients, design.offset, core_code(link) or 0, terms)
            )
        accuracy = parameters[self.accuracy]
        sums = Pass(
            *_multiplex.regress(
                self.evidence.plan,
                self.evidence.outcomes(accuracy, derivatives=True),
                margins,
                self.copula.at(self.strength(parameters)),
                thinning,
                settings(),
            )
        )
        self.evidence.add_accuracy_terms(sums, accuracy)
        studies = self.evidence.add_studies(sums.score, sums.information, accuracy, 1 / thinning)
        return Point(sums.log_likelihood + studies, sums.score, sums.information)

    def strength(self, parameters: Floats) -> float:
        return float(parameters[self.n_coefficients]) if self.copula.n_parameters else 0.0

    def predictor(self, parameters: Floats, infection: int) -> Floats:
        """One infection's linear predictor at each position."""
        return self.designs[infection].predictor(parameters[self.spans[infection]])

    def risks(self, parameters: Floats) -> Floats:
        """The risk at each position, for one infection after another."""
        return np.concatenate(
            [link.inverse(self.predictor(parameters, k)) for k, link in enumerate(self.links)]
        )

    def extreme_risks(self, parameters: Floats) -> Floats:
        """For `diagnose`: the risks of an infection that is at 0 or 1 throughout, or else all."""
        risks = np.split(self.risks(parameters), len(self.links))
        stuck = [risk for risk in risks if risk.max() < NO_RISK or risk.min() > 1 - NO_CHANCE]
        return np.concatenate(stuck[:1] or risks)

    def metric(self) -> Floats:
        """For `diagnose`: the matrix that measures how far a step moves the model."""
        others = np.eye(len(self.lower) - self.n_coefficients) * self.evidence.plan.n_tested
        return np.asarray(scipy.linalg.block_diag(*(d.gram for d in self.designs), others))

    def start(self) -> Floats:
        """Independent infections at constant risks, and a good but imperfect assay."""
        start = np.zeros(len(self.lower))
        start[self.accuracy] = self.evidence.start
        for k, (design, link) in enumerate(zip(self.designs, self.links, strict=True)):
            level = predictor_at(link, self.evidence.rough_prevalence(k))
            start[self.spans[k]] = design.constant(level)
        return start

    def solve(self) -> Solution:
        """Maximise the likelihood.

        Near perfect dependence it is rough, and has maxima of its own. So the climb stays at
        moderate strengths for as long as it can, and the limit is then tried separately.
        """
        n = self.evidence.plan.n_tested
        k = self.n_coefficients  # the position of the strength
        thinning = n // SAMPLE + 2 if n >= SAMPLED_FROM else 1
        start = self._fit_margins(thinning).parameters
        if thinning > 1:
            start = warm_start(self._fit_sample, start, [(thinning, SAMPLE_TOLERANCE)])
        climb = partial(maximise, self, tolerance=TOLERANCE if n < LARGE else LARGE_TOLERANCE)
        solution = climb(start, *self._bounds(-MODERATE, MODERATE))
        if abs(self.strength(solution.parameters)) >= MODERATE:
            solution = climb(solution.parameters, self.lower, self.upper)
        strength = self.strength(solution.parameters)
        if strength == 0:
            return solution
        limit = self.copula.limits[strength > 0]
        distant = (limit - strength) ** 2 * solution.point.information[k, k] > DISTANT**2
        if solution.status == "converged" and distant:
            return solution
        is_strength = np.arange(len(self.lower)) == k
        at_limit = np.where(is_strength, limit, solution.parameters)
        held = climb(at_limit, self.lower, self.upper, held=is_strength)
        rises_inwards = held.point.score[k] * limit < 0
        if rises_inwards and held.point.value > solution.point.value - CLOSE_RIVAL:
            solution = _better(solution, climb(held.parameters, self.lower, self.upper))
        # The likelihood may level off, and steps then stall anywhere short of the limit.
        return _better(solution, held, allowance=LEVEL_DROP)

    def _bounds(self, low: float, high: float) -> tuple[Floats, Floats]:
        """The bounds of all parameters, with the strength kept within a narrower range."""
        lower, upper = self.lower.copy(), self.upper.copy()
        strength = slice(self.n_coefficients, self.accuracy.start)
        lower[strength], upper[strength] = np.clip([low, high], *self.copula.limits)
        return lower, upper

    def _fit_margins(self, thinning: int) -> Solution:
        """Fit the coefficients alone, roughly.

        If the rest moved from the start, dependence and false positives would stand in for the
        covariates that have yet to be fitted.
        """
        on_sample = partial(self, thinning=thinning)
        bounded = np.isfinite(self.upper)
        return maximise(
            on_sample,
            self.start(),
            held=bounded,
            tolerance=MARGINS_TOLERANCE,
            max_steps=MARGINS_STEPS,
        )

    def _fit_sample(self, thinning: int, start: Floats, tolerance: float) -> Solution:
        on_sample = partial(self, thinning=thinning)
        moderate = self._bounds(-MODERATE, MODERATE)
        return maximise(on_sample, start, *moderate, tolerance=tolerance, max_steps=SAMPLE_STEPS)


def _better(first: Solution, second: Solution, allowance: float = 0) -> Solution:
    """The second solution, if it converged and is worse by no more than `allowance`."""
    no_worse = second.point.value >= first.point.value - allowance
    return second if no_worse and second.status == "converged" else first
