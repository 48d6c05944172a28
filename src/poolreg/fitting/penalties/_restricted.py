"""Choosing the penalties by restricted likelihood (REML)."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from poolreg._typing import Bools, Floats
from poolreg.fitting._profile import Maximum, Profile
from poolreg.fitting._regression import warm_start
from poolreg.fitting._solver import Point, Solution, invert, maximise
from poolreg.fitting.penalties._model import PenalisedModel
from poolreg.fitting.penalties._quadratic import Quadratic, Slice, concave_part
from poolreg.terms._links import is_built_in

# Added to the criterion's curvature, so that a search stops where it has all but levelled off.
DAMPING = 0.02
NEAR = 0.2  # a move of the coefficients that leaves the information much as it was
WEAKEST_RIDGE = 0.01  # a standard deviation of 10 on the link's scale
ROUGH_LOG = 0.5  # an error in the other log penalties that hardly moves the profile of one
LIMIT_TOLERANCE = 0.02  # in a log penalty, which is 1% of a standard deviation


class Smoothness(NamedTuple):
    logs: Floats  # of the penalties
    parameters: Floats  # near the penalised maximum
    span: "Span | None" = None  # if some were chosen by restricted likelihood
    restricted: Maximum | None = None  # that criterion, unless the model is large
    failed: bool = False  # the search did, and these penalties are only moderate ones

    def posterior(
        self, model: PenalisedModel, solution: Solution, information: Floats
    ) -> tuple[Floats, Floats] | None:
        """A centre and covariance for the model's last fit that allow for unknown penalties.

        The centre is the mean of the modes, as each penalty varies in turn. The covariance is
        that at the median penalties, plus that of those modes.
        """
        if not (span := self.span) or not solution.point.usable:
            return None
        at, logs = Quadratic.of(model, self.logs, solution), self.logs.copy()
        centre, spread = solution.parameters, np.zeros_like(information)
        for j in span.chosen:
            logs[j], move, more = Slice(at, j, span.grid(j)).averaged()
            centre, spread = centre + move, spread + more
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
    """Log penalties, from next to none to one that leaves nothing; and one for about 4 df."""

    lower: Floats
    upper: Floats
    middle: Floats

    @classmethod
    def of(cls, model: PenalisedModel, given: Floats) -> "Span":
        """`given` has NaN for the log penalties that are to be chosen."""
        information = np.abs(np.diagonal(model.likelihood(model.start()).information))
        found = np.empty((3, len(given)))
        for j, weights in enumerate(model.roughness):
            # The penalty at which each column is shrunk by half, smoothest first.
            own = weights > 0
            halving = np.log(np.fmax(information[own].mean(), 1e-3) / np.sort(weights[own]))
            # With few columns, even the roughest may hold a signal that should hardly be shrunk.
            least = min(halving[-1] - 2, np.log(WEAKEST_RIDGE / weights[own].min()))
            found[:, j] = least, halving[0] + 7, halving[:3].mean()
            if (weights[own] == 1).all():  # a random effect's, whose value matters in itself
                found[:, j] = np.log(WEAKEST_RIDGE), max(found[1, j], 7), np.log(4)
        return cls(*np.where(np.isnan(given), found, given))

    @property
    def chosen(self) -> list[int]:
        return np.flatnonzero(self.lower < self.upper).tolist()

    def grid(self, j: int) -> Floats:
        return np.linspace(self.lower[j], self.upper[j], 120)

    def search(self, at: Quadratic) -> Quadratic:
        """One penalty at a time."""
        for j in self.chosen * min(len(self.chosen), 2):
            at = Slice(at, j, self.grid(j)).best()
        return at


class RestrictedLikelihood:
    """The Laplace approximation to the marginal likelihood, in the log penalties."""

    def __init__(self, model: PenalisedModel, parameters: Floats) -> None:
        self.model, self.parameters = model, parameters
        self.at: Floats | None = None
        self.drift = np.zeros(model.roughness.shape)  # d parameters / d log penalties
        self.moving, self.measured = np.zeros(len(self.drift)), np.full(len(self.drift), np.inf)
        self.failures = 0

    def guess(self, logs: Floats) -> Floats:
        """Parameters for these penalties, which follow the last fit."""
        if self.at is None:
            return self.parameters
        guess = self.parameters + np.clip(logs - self.at, -1, 1) @ self.drift
        everywhere = is_built_in(self.model.regression.link)
        return guess if everywhere or self.model.likelihood(guess).usable else self.parameters

    def __call__(self, logs: Floats) -> Point:
        model, each = self.model, np.exp(logs)[:, None] * self.model.roughness
        # Fits fail again and again on the edge of where a link such as the log gives probabilities.
        if self.failures > 1:
            return Point.out_of_reach(len(logs))
        solution = model.solve(np.exp(logs), self.guess(logs), 1e-4)
        (near, point), diagonal, free = model.last_evaluated(), each.sum(axis=0), solution.free
        volume = log_determinant(point, diagonal, free)
        if solution.status == "failed" or not np.isfinite(volume):
            self.failures += 1
            return Point.out_of_reach(len(logs))
        parameters, concave = solution.parameters, concave_part(point.information)
        covariance = invert(concave + np.diag(diagonal), free)
        pulls = each * parameters
        drift = -pulls @ (
            covariance if concave is point.information else invert(solution.point.information, free)
        )
        # The information moves with the estimate. A pass for each penalty measures how, and that
        # holds until the penalty has changed by much.
        for j in np.flatnonzero(np.abs(logs - self.measured) > 0.5).tolist():
            step = 1e-4 / max(np.abs(drift[j]).max(), 1e-2)
            moved = model.likelihood(np.clip(near + step * drift[j], model.lower, model.upper))
            self.moving[j] = np.nan_to_num((log_determinant(moved, diagonal, free) - volume) / step)
            self.measured[j] = logs[j]
        penalised = diagonal > 0
        shares = each[:, penalised] / diagonal[penalised]  # where penalties overlap
        gap = shares.sum(axis=1) - pulls @ parameters - each @ np.diagonal(covariance)
        value = solution.point.value + (np.log(diagonal[penalised]).sum() - volume) / 2
        # Exact for a quadratic log-likelihood, which is all that a Newton step needs.
        information = shares @ shares.T - each @ covariance**2 @ each.T - np.diag(gap - 2 * DAMPING)
        self.parameters, self.at, self.drift = parameters, logs, drift
        return Point(value, (gap - self.moving) / 2, information / 2 + pulls @ drift.T)


def log_determinant(likelihood: Point, diagonal: Floats, free: Bools) -> float:
    """Of the penalised information among the `free` parameters; NaN if it has none."""
    if not likelihood.usable:
        return np.nan
    matrix = concave_part(likelihood.information) + np.diag(diagonal)
    matrix = matrix if free.all() else matrix[np.ix_(free, free)]
    factor, failed = linalg.lapack.dpotrf(matrix.T, overwrite_a=True, clean=False)
    return np.nan if failed else 2 * float(np.log(np.diagonal(factor)).sum())


def by_restricted_likelihood(model: PenalisedModel, given: Floats) -> Smoothness:
    """A grid search on a quadratic approximation finds the highest mode, and Newton's method its
    top. `given` has NaN for the log penalties that are to be chosen."""
    if model.large and (quick := _on_samples(model, given)):
        return quick
    model.large = False
    search = model.for_search()
    span = Span.of(search, given)
    solution = search.solve(np.exp(span.middle), model.start(), 1e-3)
    if solution.status == "failed":
        return Smoothness(span.middle, solution.parameters, failed=True)
    at = span.search(Quadratic.of(search, span.middle, solution))
    near = np.abs(at.mode - solution.parameters).max() < 2 and is_built_in(model.regression.link)
    criterion = RestrictedLikelihood(search, at.mode if near else solution.parameters)
    best = maximise(
        criterion,
        at.logs,
        span.lower,
        span.upper,
        tolerance=0.1,
        max_steps=30,
        trust_last_step=True,
    )
    if not best.point.usable:
        return Smoothness(span.middle, solution.parameters, failed=True)
    found = Maximum(criterion, best, span.lower, span.upper)
    return Smoothness(best.parameters, criterion.guess(best.parameters), span, found)


def _on_samples(model: PenalisedModel, given: Floats) -> Smoothness | None:
    """For a large model the quadratic approximation is enough, if the fit stays near it.

    The first steps are on samples of the blocks, with light penalties.
    """
    thinnings = model.regression.thinnings()
    span = Span.of(model.for_search(thinnings[0]), given)
    logs = (span.lower + span.middle) / 2

    def fit_sample(thinning: int, start: Floats, tolerance: float) -> Solution:
        return model.for_search(thinning).solve(thinning * np.exp(logs), start, tolerance)

    start = warm_start(fit_sample, model.start(), [(thinning, NEAR) for thinning in thinnings])
    whole = model.for_search()
    for _ in range(3):
        solution = whole.solve(np.exp(logs), start, NEAR)
        if solution.status != "converged":
            break
        at = span.search(Quadratic.of(whole, logs, solution))
        if (moved := np.abs(at.mode - solution.parameters).max()) < NEAR:
            return Smoothness(at.logs, at.mode, span)
        if moved > 2:
            break
        logs, start = at.logs, at.mode
    return None
