"""Choosing the penalties: by restricted likelihood, or by cross-validation."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from poolreg._typing import Floats
from poolreg.fitting._solver import Point, Solution, invert, maximise
from poolreg.fitting.penalties._left_out import LeftOutBlocks
from poolreg.fitting.penalties._model import PenalisedModel
from poolreg.fitting.penalties._quadratic import Quadratic, Slice, concave_part

# A search takes a few dozen passes. It goes on far longer only where the fits have no proper
# maximum: under separation, or on the edge of where a link such as the log gives probabilities.
MAX_PASSES = 1000


class Smoothness(NamedTuple):
    penalties: Floats
    parameters: Floats  # near the penalised maximum
    # If the criterion is a likelihood: the fit, and the log penalties that intervals average over.
    about: tuple[Solution, list[Floats]] | None = None


class _Range(NamedTuple):
    """Log penalties, from nearly unpenalised to a straight line, and a fit at about 4 df."""

    lower: Floats
    upper: Floats
    middle: Floats
    solution: Solution

    @classmethod
    def of(cls, model: PenalisedModel) -> "_Range":
        start = model.start()
        information = np.abs(np.diagonal(model.likelihood(start).information))
        lower, upper, middle = np.empty((3, len(model.roughness)))
        for j, weights in enumerate(model.roughness):
            # The penalty at which each column is shrunk by half, smoothest first.
            own = weights > 0
            halving = np.log(max(information[own].mean(), 1e-3) / np.sort(weights[own]))
            lower[j], upper[j], middle[j] = halving[-1] - 2, halving[0] + 7, halving[:3].mean()
        return cls(lower, upper, middle, model.solve(np.exp(middle), start, 1e-2))


class _RestrictedLikelihood:
    """The Laplace approximation to the marginal likelihood, in the log penalties."""

    def __init__(self, model: PenalisedModel, solution: Solution) -> None:
        self.model, self.parameters = model, solution.parameters
        self.ranks = np.count_nonzero(model.roughness, axis=1)
        self.at: Floats | None = None
        self.passes = 0
        self.drift = np.zeros(model.roughness.shape)  # d parameters / d log penalties

    def solve(self, logs: Floats, tolerance: float) -> Solution:
        """The fit at these penalties, from a guess that follows the last one."""
        start = self.parameters
        if self.at is not None:
            guess = start + np.clip(logs - self.at, -1, 1) @ self.drift
            start = guess if self.model.likelihood(guess).usable else start
        return self.model.solve(np.exp(logs), start, tolerance)

    def __call__(self, logs: Floats) -> Point:
        if self.passes > MAX_PASSES:
            return Point.out_of_reach(len(logs))
        model, penalties, solution = self.model, np.exp(logs), self.solve(logs, 1e-4)
        self.passes += solution.evaluations
        if solution.status == "failed":
            return Point.out_of_reach(len(logs))
        parameters, free = model.last_evaluated(), solution.free
        each = penalties[:, None] * model.roughness
        penalty = np.diag(each.sum(axis=0))

        def curvature(at: Floats) -> Floats | None:
            point = model.likelihood(np.clip(at, model.lower, model.upper))
            return concave_part(point.information) + penalty if point.usable else None

        def log_determinant(matrix: Floats | None) -> float:
            return np.nan if matrix is None else np.linalg.slogdet(matrix[np.ix_(free, free)])[1]

        here = curvature(parameters)
        volume = log_determinant(here)
        if here is None or not np.isfinite(volume):
            return Point.out_of_reach(len(logs))
        covariance = invert(here, free)
        pulls = each * parameters
        drift = -pulls @ invert(solution.point.information, free)
        # The information moves with the estimate; one more pass measures how.
        steps = 1e-4 / np.maximum(np.abs(drift).max(axis=1), 1e-2)
        moved = [
            log_determinant(curvature(parameters + step * row))
            for step, row in zip(steps, drift, strict=True)
        ]
        spent = pulls @ parameters + each @ np.diagonal(covariance)
        value = solution.point.value + (self.ranks @ logs - volume) / 2
        score = (self.ranks - spent - np.nan_to_num(np.array(moved) - volume, neginf=0) / steps) / 2
        # Exact for a quadratic log-likelihood, which is all that a Newton step needs.
        information = np.diag(spent) / 2 + pulls @ drift.T - each @ covariance**2 @ each.T / 2
        if solution.status == "converged":
            self.parameters, self.at, self.drift = parameters, logs, drift
        return Point(value, score, information)


def by_restricted_likelihood(model: PenalisedModel) -> Smoothness:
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
    solution = criterion.solve(logs, 1e-8)
    return Smoothness(np.exp(logs), solution.parameters, (solution, grids))


def by_generalised_cross_validation(model: PenalisedModel) -> Smoothness:
    """Li and Xie's criterion, on EM's working responses."""
    n = model.frequency.sum()

    def loss(solution: Solution, penalty: Floats) -> float:
        score, weight = model.working_values(solution.parameters)
        gram = model.weighted_gram(weight)
        used = (invert(gram + penalty, np.isinf(model.upper)) * gram).sum()
        return float(n * (score**2 / weight).sum() / (n - used) ** 2)

    return _minimise(model, loss)


def by_cross_validation(model: PenalisedModel) -> Smoothness:
    return _minimise(model, LeftOutBlocks(model))


def _minimise(model: PenalisedModel, loss: Callable[[Solution, Floats], float]) -> Smoothness:
    """One penalty at a time. `loss` takes a fit and its penalty matrix."""
    span = _Range.of(model)
    logs, parameters = span.middle.copy(), span.solution.parameters

    def criterion(log_penalty: float, j: int) -> float:
        nonlocal parameters
        logs[j] = log_penalty
        solution = model.solve(np.exp(logs), parameters, 1e-5)
        if solution.status != "converged":
            return 1e300
        parameters = solution.parameters
        return loss(solution, np.diag(np.exp(logs) @ model.roughness))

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
