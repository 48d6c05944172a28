"""Choosing the penalties by restricted likelihood (REML).

The argument `fixed_logs` holds the log penalties that were given, and NaN for those to choose. See
Wood, "Fast stable restricted maximum likelihood and marginal likelihood estimation of
semiparametric generalized linear models".
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from poolreg._typing import Bools, Floats
from poolreg.fitting._profile import Maximum, Profile
from poolreg.fitting._regression import warm_start
from poolreg.fitting._solver import Effort, Point, Solution, invert, maximise
from poolreg.fitting.penalties._model import PenalisedModel
from poolreg.fitting.penalties._quadratic import Quadratic, Slice, concave_part
from poolreg.terms._links import is_built_in

# The span of a log penalty reaches this far beyond the values that halve its roughest and its
# smoothest column. At the upper end, about a thousandth of the smoothest is left.
BELOW_ROUGHEST, ABOVE_SMOOTHEST = 2, 7
WEAKEST_RIDGE = 0.01  # a standard deviation of 10 on the link's scale
MODERATE_RIDGE = 4  # and one of 0.5, from which a random effect's search starts
LEAST_INFORMATION = 1e-3  # of a column, so that the span is finite though the data say nothing
GRID_POINTS = 120  # over the span; each costs only a sum over the term's columns

# Moves of the coefficients: one that leaves the information much as it was, and one that is too
# long for a quadratic approximation to be trusted.
NEAR, FAR = 0.2, 2
QUICK_ROUNDS = 3  # of that approximation for a large model, before the full search takes over

# Added to the criterion's curvature, so that a search stops where it has all but levelled off.
DAMPING = 0.02
SEARCH: Effort = {"tolerance": 0.1, "max_steps": 30, "trust_last_step": True}  # in log penalties
START_TOLERANCE, FIT_TOLERANCE = 1e-3, 1e-4  # of the first fit, and of those within the search
# A finite difference moves the coefficients by this much, or less if their drift is slight.
DIFFERENCE_STEP, SLIGHT_DRIFT = 1e-4, 1e-2
MEASURE_AGAIN = 0.5  # a change in a log penalty after which that difference is out of date

ROUGH_LOG = 0.5  # an error in the other log penalties that hardly moves the profile of one
LIMIT_TOLERANCE = 0.02  # in a log penalty, which is 1% of a standard deviation


class ChosenPenalties(NamedTuple):
    logs: Floats  # of the penalties
    parameters: Floats  # near the penalised maximum
    span: "Span | None" = None  # if some were chosen by restricted likelihood
    restricted: Maximum | None = None  # that criterion, unless the model is large
    failed: bool = False  # if the search failed, these penalties are only moderate ones

    def posterior(
        self, model: PenalisedModel, solution: Solution, information: Floats
    ) -> tuple[Floats, Floats] | None:
        """A centre and covariance for the model's last fit that allow for unknown penalties.

        The centre is the mean of the modes, as each penalty varies in turn. The covariance is
        that at the median penalties, plus that of those modes.
        """
        if not (span := self.span) or not solution.point.usable:
            return None
        at = Quadratic.of(model, self.logs, solution)
        logs = self.logs.copy()
        centre = solution.parameters
        spread = np.zeros_like(information)
        for j in span.chosen:
            logs[j], move, move_covariance = Slice(at, j, span.grid(j)).averaged()
            centre, spread = centre + move, spread + move_covariance
        at_median = invert(information + np.diag(np.exp(logs) @ model.roughness), solution.free)
        return centre.clip(model.lower, model.upper), at_median + spread

    def limit(self, j: int, z: float) -> float:
        """The log penalty at which the restricted likelihood's signed root is z, or an infinity."""
        if not self.restricted:
            return np.nan
        bound = (self.restricted.upper if z > 0 else self.restricted.lower)[j]
        profile = Profile.of_parameter(
            self.restricted, j, tolerance=ROUGH_LOG, trust_last_step=True
        )
        distance = profile.limit(z, 1, abs(bound - self.logs[j]), LIMIT_TOLERANCE)
        return float(self.logs[j] + distance)


class Span(NamedTuple):
    """The range of each log penalty, from next to no shrinkage to total shrinkage.

    `middle` leaves about 4 degrees of freedom. All three are equal for a penalty that is given.
    """

    lower: Floats
    upper: Floats
    middle: Floats

    @classmethod
    def of(cls, model: PenalisedModel, fixed_logs: Floats) -> "Span":
        information = np.abs(np.diagonal(model.likelihood(model.start()).information))
        lower, upper, middle = spans = np.empty((3, len(fixed_logs)))
        for j, weights in enumerate(model.roughness):
            columns = weights > 0
            # The log penalty at which each column is shrunk by half, smoothest first.
            typical = np.fmax(information[columns].mean(), LEAST_INFORMATION)
            halving = np.log(typical / np.sort(weights[columns]))
            upper[j] = halving[0] + ABOVE_SMOOTHEST
            if (weights[columns] == 1).all():  # a random effect's, whose value matters in itself
                lower[j] = np.log(WEAKEST_RIDGE)
                upper[j] = max(upper[j], ABOVE_SMOOTHEST)
                middle[j] = np.log(MODERATE_RIDGE)
            else:
                # With few columns, even the roughest may hold a signal that should hardly be
                # shrunk.
                weakest = np.log(WEAKEST_RIDGE / weights[columns].min())
                lower[j] = min(halving[-1] - BELOW_ROUGHEST, weakest)
                middle[j] = halving[:3].mean()
        return cls(*np.where(np.isnan(fixed_logs), spans, fixed_logs))

    @property
    def chosen(self) -> list[int]:
        return np.flatnonzero(self.lower < self.upper).tolist()

    @property
    def search_order(self) -> list[int]:
        """The chosen penalties. Several are searched twice, since each moves the others' best."""
        return self.chosen * 2 if len(self.chosen) > 1 else self.chosen

    def grid(self, j: int) -> Floats:
        return np.linspace(self.lower[j], self.upper[j], GRID_POINTS)

    def search(self, at: Quadratic) -> Quadratic:
        """Move one penalty at a time to its best value on the grid."""
        for j in self.search_order:
            at = Slice(at, j, self.grid(j)).best()
        return at


class RestrictedLikelihood:
    """The Laplace approximation to the marginal likelihood, in the log penalties."""

    def __init__(self, model: PenalisedModel, parameters: Floats) -> None:
        self.model, self.parameters = model, parameters
        self.at: Floats | None = None  # the log penalties of the last fit
        self.drift = np.zeros(model.roughness.shape)  # d parameters / d log penalties
        # The log determinant's slope along each drift, and the log penalty where that was measured.
        self.determinant_slopes = np.zeros(len(self.drift))
        self.measured_at = np.full(len(self.drift), np.inf)
        self.failures = 0

    def guess(self, logs: Floats) -> Floats:
        """Parameters for these penalties, which follow the last fit."""
        if self.at is None:
            return self.parameters
        guess = self.parameters + np.clip(logs - self.at, -1, 1) @ self.drift
        everywhere = is_built_in(self.model.regression.link)
        return guess if everywhere or self.model.likelihood(guess).usable else self.parameters

    def __call__(self, logs: Floats) -> Point:
        model = self.model
        by_penalty = np.exp(logs)[:, None] * model.roughness
        # Fits fail again and again on the edge of where a link such as the log gives probabilities.
        if self.failures > 1:
            return Point.out_of_reach(len(logs))
        solution = model.solve(np.exp(logs), self.guess(logs), FIT_TOLERANCE)
        evaluated_at, point = model.last_evaluated()
        diagonal = by_penalty.sum(axis=0)
        free = solution.free
        log_det = log_determinant(point, diagonal, free)
        if solution.status == "failed" or not np.isfinite(log_det):
            self.failures += 1
            return Point.out_of_reach(len(logs))
        parameters = solution.parameters
        concave = concave_part(point.information)
        covariance = invert(concave + np.diag(diagonal), free)
        gradients = by_penalty * parameters
        drift = -gradients @ (
            covariance if concave is point.information else invert(solution.point.information, free)
        )
        # The information moves with the estimate. A pass for each penalty measures how, and that
        # holds until the penalty has changed by much.
        for j in np.flatnonzero(np.abs(logs - self.measured_at) > MEASURE_AGAIN).tolist():
            step = DIFFERENCE_STEP / max(np.abs(drift[j]).max(), SLIGHT_DRIFT)
            moved = model.likelihood(
                np.clip(evaluated_at + step * drift[j], model.lower, model.upper)
            )
            change = log_determinant(moved, diagonal, free) - log_det
            self.determinant_slopes[j] = np.nan_to_num(change / step)
            self.measured_at[j] = logs[j]
        penalised = diagonal > 0
        shares = by_penalty[:, penalised] / diagonal[penalised]  # where penalties overlap
        # Twice the score, were the information to stay as it is.
        gap = shares.sum(axis=1) - gradients @ parameters - by_penalty @ np.diagonal(covariance)
        value = solution.point.value + (np.log(diagonal[penalised]).sum() - log_det) / 2
        # Exact for a quadratic log-likelihood, which is all that a Newton step needs.
        information = (
            shares @ shares.T
            - by_penalty @ covariance**2 @ by_penalty.T
            - np.diag(gap - 2 * DAMPING)
        )
        self.parameters, self.at, self.drift = parameters, logs, drift
        score = (gap - self.determinant_slopes) / 2
        return Point(value, score, information / 2 + gradients @ drift.T)


def log_determinant(likelihood: Point, diagonal: Floats, free: Bools) -> float:
    """The log determinant of the penalised information among the `free` parameters, or NaN."""
    if not likelihood.usable:
        return np.nan
    matrix = concave_part(likelihood.information) + np.diag(diagonal)
    matrix = matrix if free.all() else matrix[np.ix_(free, free)]
    factor, failed = linalg.lapack.dpotrf(matrix.T, overwrite_a=True, clean=False)
    return np.nan if failed else 2 * float(np.log(np.diagonal(factor)).sum())


def by_restricted_likelihood(model: PenalisedModel, fixed_logs: Floats) -> ChosenPenalties:
    """Choose the penalties that maximise the restricted likelihood.

    A grid search on a quadratic approximation finds the highest mode, and Newton's method its top.
    """
    if model.large and (quick := _on_samples(model, fixed_logs)):
        return quick
    model.large = False
    search = model.for_search()
    span = Span.of(search, fixed_logs)
    solution = search.solve(np.exp(span.middle), model.start(), START_TOLERANCE)
    if solution.status == "failed":
        return ChosenPenalties(span.middle, solution.parameters, failed=True)
    at = span.search(Quadratic.of(search, span.middle, solution))
    near = np.abs(at.mode - solution.parameters).max() < FAR and is_built_in(model.regression.link)
    criterion = RestrictedLikelihood(search, at.mode if near else solution.parameters)
    best = maximise(criterion, at.logs, span.lower, span.upper, **SEARCH)
    if not best.point.usable:
        return ChosenPenalties(span.middle, solution.parameters, failed=True)
    maximum = Maximum(criterion, best, span.lower, span.upper)
    return ChosenPenalties(best.parameters, criterion.guess(best.parameters), span, maximum)


def _on_samples(model: PenalisedModel, fixed_logs: Floats) -> ChosenPenalties | None:
    """For a large model the quadratic approximation is enough, if the fit stays near it.

    The first steps are on samples of the blocks, with light penalties.
    """
    thinnings = model.regression.thinnings()
    span = Span.of(model.for_search(thinnings[0]), fixed_logs)
    logs = (span.lower + span.middle) / 2

    def fit_sample(thinning: int, start: Floats, tolerance: float) -> Solution:
        return model.for_search(thinning).solve(thinning * np.exp(logs), start, tolerance)

    start = warm_start(fit_sample, model.start(), [(thinning, NEAR) for thinning in thinnings])
    whole = model.for_search()
    for _ in range(QUICK_ROUNDS):
        solution = whole.solve(np.exp(logs), start, NEAR)
        if solution.status != "converged":
            break
        at = span.search(Quadratic.of(whole, logs, solution))
        if (moved := np.abs(at.mode - solution.parameters).max()) < NEAR:
            return ChosenPenalties(at.logs, at.mode, span)
        if moved > FAR:
            break
        logs, start = at.logs, at.mode
    return None
