"""Choosing the penalties: by restricted likelihood, or by generalised cross-validation."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from poolreg._typing import Floats
from poolreg.likelihood._solver import Point, Solution, invert, maximise
from poolreg.likelihood.smooth._model import SmoothModel


class Smoothness(NamedTuple):
    penalties: Floats
    parameters: Floats  # near the penalised maximum
    extra_covariance: Floats | float = 0.0  # of the parameters, since the penalties are estimates


def concave_part(information: Floats) -> Floats:
    """Drop negative curvature.

    Pools make the observed information noisy in the directions that they say little about. Where
    it is negative it could all but cancel the penalty, and a Laplace approximation would explode.
    """
    if not linalg.lapack.dpotrf(information)[1]:
        return information
    scale = np.sqrt(np.maximum(np.abs(np.diagonal(information)), 1e-300))
    values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    vectors *= scale[:, None]
    return np.asarray((vectors * np.maximum(values, 0)) @ vectors.T)


class _Range(NamedTuple):
    """Log penalties, from nearly unpenalised to a straight line, and a fit at about 4 df."""

    lower: Floats
    upper: Floats
    middle: Floats
    solution: Solution
    squared_scores: Floats  # X' diag(score²) X at that fit

    @classmethod
    def of(cls, model: SmoothModel) -> "_Range":
        start = model.start()
        information = np.abs(np.diagonal(model.likelihood(start).information))
        lower, upper, middle = np.empty((3, len(model.blocks)))
        for j, (block, basis) in enumerate(zip(model.blocks, model.bases, strict=True)):
            # The penalty at which each curve of the basis is shrunk by half, smoothest first.
            halving = np.log(max(information[block].mean(), 1e-3) / basis.roughness[::-1])
            lower[j], upper[j], middle[j] = halving[-1] - 2, halving[0] + 7, halving[:3].mean()
        solution = model.solve(np.exp(middle), start, 1e-2)
        score = model.working_values(solution.parameters)[0]
        return cls(lower, upper, middle, solution, model.weighted_gram(score**2 / model.frequency))


class _RestrictedLikelihood:
    """The Laplace approximation to the marginal likelihood, in the log penalties."""

    def __init__(self, model: SmoothModel, solution: Solution) -> None:
        self.model, self.parameters = model, solution.parameters
        self.ranks = np.count_nonzero(model.roughness, axis=1)
        self.at: Floats | None = None
        self.drift = np.zeros(model.roughness.shape)  # d parameters / d log penalties

    def guess(self, logs: Floats) -> Floats:
        """The parameters at these penalties, from the last ones solved."""
        if self.at is None:
            return self.parameters
        return np.asarray(self.parameters + np.clip(logs - self.at, -1, 1) @ self.drift)

    def __call__(self, logs: Floats) -> Point:
        model, penalties = self.model, np.exp(logs)
        solution = model.solve(penalties, self.guess(logs), 1e-4)
        parameters, free = model.last_evaluated(), solution.free
        each = penalties[:, None] * model.roughness
        penalty = np.diag(each.sum(axis=0))

        def curvature(at: Floats) -> Floats:
            return np.asarray(concave_part(model.likelihood(at).information) + penalty)

        def log_determinant(matrix: Floats) -> float:
            return float(np.linalg.slogdet(matrix[np.ix_(free, free)])[1])

        here = curvature(parameters)
        covariance, volume = invert(here, free), log_determinant(here)
        pulls = each * parameters
        drift = -pulls @ invert(solution.point.information, free)
        # The information moves with the estimate; one more pass measures how.
        steps = 1e-4 / np.maximum(np.abs(drift).max(axis=1), 1e-2)
        moved = [
            log_determinant(curvature(np.clip(parameters + step * row, model.lower, model.upper)))
            for step, row in zip(steps, drift, strict=True)
        ]
        spent = pulls @ parameters + each @ np.diagonal(covariance)
        value = solution.point.value + float(solution.point.score @ solution.step) / 2
        value += (self.ranks @ logs - volume) / 2
        score = (self.ranks - spent - (np.array(moved) - volume) / steps) / 2
        # Exact for a quadratic log-likelihood, which is all that a Newton step needs.
        information = np.diag(spent) / 2 + pulls @ drift.T - each @ covariance**2 @ each.T / 2
        if solution.status == "converged":
            self.parameters, self.at, self.drift = parameters, logs, drift
        return Point(value, score, information)


class _Slice:
    """Along one log penalty, what the fit would be if the log-likelihood were quadratic."""

    def __init__(
        self, model: SmoothModel, solution: Solution, logs: Floats, j: int, span: _Range
    ) -> None:
        parameters, point = solution.parameters, model.likelihood(solution.parameters)
        information = concave_part(point.information)
        target = point.score + information @ parameters
        own = model.roughness[j] > 0
        matrix = information + np.diag(np.exp(logs) @ model.roughness * ~own)
        # Integrate the other parameters out, and diagonalise what is left against the penalty.
        absorbed = matrix[own] @ invert(matrix, ~own & solution.free)
        scale = model.roughness[j, own] ** -0.5
        reduced = (matrix[own] - absorbed @ matrix)[:, own] * np.outer(scale, scale)
        values, vectors = np.linalg.eigh(reduced)
        self._vectors = (np.eye(len(own))[:, own] - absorbed.T) @ (scale[:, None] * vectors)
        # A direction with a score but, by chance, no curvature would promise an endless gain.
        # Squared scores estimate the same information, and cannot vanish like that.
        part = self._vectors[: len(span.squared_scores)]
        self._values = np.maximum(values, ((span.squared_scores @ part) * part).sum(axis=0) / 2)
        current = (parameters[own] / scale) @ vectors
        self._signal = target @ self._vectors + (self._values - values) * current
        self.grid = np.linspace(span.lower[j], span.upper[j], 120)
        self._precision = self._values + np.exp(self.grid)[:, None]
        terms = self._signal**2 / self._precision + self.grid[:, None] - np.log(self._precision)
        self.log_evidence = terms.sum(axis=1) / 2

    def extra_covariance(self, chosen: float) -> Floats:
        """What the posterior mean squared error gains when the penalty is averaged over.

        The prior is Jeffreys's. Unlike a correction from derivatives, this does not vanish when
        the estimate happens to be a straight line.
        """
        prior = np.linalg.norm(self._values / self._precision, axis=1) + 1e-300
        weight = prior * np.exp(self.log_evidence - self.log_evidence.max())
        weight /= weight.sum()
        change = 1 / self._precision - 1 / (self._values + np.exp(chosen))
        shift = change * self._signal
        inner = np.diag(np.maximum(weight @ change, 0)) + shift.T @ (weight[:, None] * shift)
        return np.asarray(self._vectors @ inner @ self._vectors.T)


def by_restricted_likelihood(model: SmoothModel) -> Smoothness:
    span = _Range.of(model)
    logs, smooths = span.middle.copy(), range(len(model.blocks))
    for j in list(smooths) * min(len(smooths), 2):  # a start near the highest mode
        found = _Slice(model, span.solution, logs, j, span)
        logs[j] = found.grid[found.log_evidence.argmax()]
    criterion = _RestrictedLikelihood(model, span.solution)
    logs = maximise(
        criterion, logs, span.lower, span.upper, tolerance=0.05, max_steps=30
    ).parameters
    solution = model.solve(np.exp(logs), criterion.guess(logs))
    extra = [_Slice(model, solution, logs, j, span).extra_covariance(logs[j]) for j in smooths]
    return Smoothness(np.exp(logs), solution.parameters, np.sum(extra, axis=0))


def by_cross_validation(model: SmoothModel) -> Smoothness:
    """Li and Xie's criterion, on EM's working responses, minimised one penalty at a time."""
    span = _Range.of(model)
    logs, parameters = span.middle.copy(), span.solution.parameters
    n = model.frequency.sum()

    def criterion(log_penalty: float, j: int) -> float:
        nonlocal parameters
        logs[j] = log_penalty
        solution = model.solve(np.exp(logs), parameters, 1e-5)
        if solution.status != "converged":
            return 1e300
        parameters = solution.parameters
        score, weight = model.working_values(parameters)
        gram = model.weighted_gram(weight)
        penalty = np.diag(np.exp(logs) @ model.roughness[:, : len(gram)])
        used = (invert(gram + penalty, np.ones(len(gram), bool)) * gram).sum()
        return float(n * (score**2 / weight).sum() / (n - used) ** 2)

    for j in list(range(len(logs))) * min(len(logs), 2):
        # Rare results let the criterion fall again as the curve starts to chase single pools, so
        # take the first minimum from the smooth end.
        grid, values = np.arange(span.upper[j] - 3, span.lower[j], -1.5), []
        for log_penalty in grid:
            values.append(criterion(log_penalty, j))
            if len(values) > 4 and values[-1] > values[-2] > min(values):
                break
        best = grid[np.argmin(values)]
        logs[j] = optimize.minimize_scalar(
            criterion, bounds=(best - 1.5, best + 1.5), args=(j,), options={"xatol": 0.05}
        ).x
    return Smoothness(np.exp(logs), parameters)
