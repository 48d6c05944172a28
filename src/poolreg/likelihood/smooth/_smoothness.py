"""Choosing the penalties: by restricted likelihood, or by generalised cross-validation."""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from poolreg._typing import Floats
from poolreg.likelihood._solver import Point, Solution, invert, maximise
from poolreg.likelihood.smooth._averaging import Average, average
from poolreg.likelihood.smooth._model import SmoothModel
from poolreg.likelihood.smooth._quadratic import Quadratic, Slice, concave_part


class Smoothness(NamedTuple):
    penalties: Floats
    parameters: Floats  # near the penalised maximum
    average: Average | None = None  # for intervals


class _Range(NamedTuple):
    """Log penalties, from nearly unpenalised to a straight line, and a fit at about 4 df."""

    lower: Floats
    upper: Floats
    middle: Floats
    solution: Solution

    @classmethod
    def of(cls, model: SmoothModel) -> "_Range":
        start = model.start()
        information = np.abs(np.diagonal(model.likelihood(start).information))
        lower, upper, middle = np.empty((3, len(model.blocks)))
        for j, (block, basis) in enumerate(zip(model.blocks, model.bases, strict=True)):
            # The penalty at which each curve of the basis is shrunk by half, smoothest first.
            halving = np.log(max(information[block].mean(), 1e-3) / basis.roughness[::-1])
            lower[j], upper[j], middle[j] = halving[-1] - 2, halving[0] + 7, halving[:3].mean()
        return cls(lower, upper, middle, model.solve(np.exp(middle), start, 1e-2))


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


def by_restricted_likelihood(model: SmoothModel) -> Smoothness:
    span = _Range.of(model)
    logs, grids = span.middle.copy(), list(np.linspace(span.lower, span.upper, 120, axis=1))
    rough = Quadratic.of(model, span.solution)
    for j in list(range(len(logs))) * min(len(logs), 2):  # a start near the highest mode
        evidence = Slice(rough, model.roughness, np.exp(logs), j).log_evidence(grids[j])
        logs[j] = grids[j][evidence.argmax()]
    criterion = _RestrictedLikelihood(model, span.solution)
    logs = maximise(
        criterion, logs, span.lower, span.upper, tolerance=0.05, max_steps=30
    ).parameters
    solution = model.solve(np.exp(logs), criterion.guess(logs))
    at = Quadratic.of(model, solution)
    return Smoothness(np.exp(logs), solution.parameters, average(model, at, np.exp(logs), grids))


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
        penalty = np.diag(np.exp(logs) @ model.roughness)
        used = (invert(gram + penalty, np.isinf(model.upper)) * gram).sum()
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
