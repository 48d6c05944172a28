"""Choosing the penalties by cross-validation. `given` has NaN for those to choose."""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from poolreg._typing import Floats
from poolreg.fitting._solver import Solution, invert
from poolreg.fitting.penalties._left_out import LeftOutBlocks
from poolreg.fitting.penalties._model import PenalisedModel
from poolreg.fitting.penalties._restricted import Smoothness, Span


def by_generalised_cross_validation(model: PenalisedModel, given: Floats) -> Smoothness:
    """Li and Xie's criterion, on EM's working responses."""
    n = model.frequency.sum()

    def loss(solution: Solution, penalty: Floats) -> float:
        score, weight = model.working_values(solution.parameters)
        gram = model.weighted_gram(weight)
        used = (invert(gram + penalty, np.isinf(model.upper)) * gram).sum()
        return float(n * (score**2 / weight).sum() / (n - used) ** 2)

    return _minimise(model, given, loss)


def by_cross_validation(model: PenalisedModel, given: Floats) -> Smoothness:
    return _minimise(model, given, LeftOutBlocks(model))


def _minimise(
    model: PenalisedModel, given: Floats, loss: Callable[[Solution, Floats], float]
) -> Smoothness:
    """One penalty at a time. `loss` takes a fit and its penalty matrix."""
    span = Span.of(model, given)
    logs = span.middle.copy()
    parameters = model.solve(np.exp(logs), model.start(), 1e-2).parameters

    def criterion(log_penalty: float, j: int) -> float:
        nonlocal parameters
        logs[j] = log_penalty
        solution = model.solve(np.exp(logs), parameters, 1e-5)
        if solution.status != "converged":
            return 1e300
        parameters = solution.parameters
        return loss(solution, np.diag(np.exp(logs) @ model.roughness))

    for j in span.chosen * min(len(span.chosen), 2):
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
    return Smoothness(logs, parameters)
