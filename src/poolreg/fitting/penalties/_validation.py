"""Choosing the penalties by cross-validation.

The argument `fixed_logs` holds the log penalties that were given, and NaN for those to choose.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse
from scipy import optimize

from poolreg._errors import DataError
from poolreg._typing import Floats
from poolreg.fitting._solver import Solution, invert
from poolreg.fitting.penalties._model import PenalisedModel
from poolreg.fitting.penalties._quadratic import concave_part
from poolreg.fitting.penalties._restricted import ChosenPenalties, Span
from poolreg.kernels import _evidence
from poolreg.kernels._config import settings

# The search walks down a grid of log penalties, and then refines the best of them.
BELOW_UPPER = 3  # where it starts; the criterion is all but level at the upper end of the span
GRID_STEP = 1.5
LEAST_POINTS = 5  # of the grid that are tried before a rise may end the walk
LOG_TOLERANCE = 0.05  # in a log penalty, which is 5% of the penalty
START_TOLERANCE, FIT_TOLERANCE = 1e-2, 1e-5  # of the first fit, and of those that are compared
NO_FIT = 1e300  # the loss of a fit that failed; it is finite so that the minimiser can use it

# Leaving out blocks.
MIN_BLOCKS = 10  # with fewer, leaving one out says too little
MAX_STRETCH = 10.0  # times a Newton step, for a block that holds nearly all the information
LEAST_GAIN = 1e-12  # added to a block's gain, which is divided by and may be zero
# Finite stand-ins for the log of a probability that a link leaves undefined, and for that of 0.
LOG_UNDEFINED, LOG_ZERO = -700, -1e9


def by_generalised_cross_validation(model: PenalisedModel, fixed_logs: Floats) -> ChosenPenalties:
    """Li and Xie's criterion, on EM's working responses."""
    n = model.frequency.sum()

    def loss(solution: Solution, penalty: Floats) -> float:
        score, weight = model.working_values(solution.parameters)
        gram = model.weighted_gram(weight)
        edf = (invert(gram + penalty, np.isinf(model.upper)) * gram).sum()
        return float(n * (score**2 / weight).sum() / (n - edf) ** 2)

    return _minimise(model, fixed_logs, loss)


def by_cross_validation(model: PenalisedModel, fixed_logs: Floats) -> ChosenPenalties:
    """Likelihood cross-validation, which leaves out one block of linked individuals at a time."""
    return _minimise(model, fixed_logs, LeftOutBlocks(model))


def _minimise(
    model: PenalisedModel, fixed_logs: Floats, loss: Callable[[Solution, Floats], float]
) -> ChosenPenalties:
    """Minimise in one penalty at a time. `loss` takes a fit and its penalty matrix."""
    span = Span.of(model, fixed_logs)
    logs = span.middle.copy()
    parameters = model.solve(np.exp(logs), model.start(), START_TOLERANCE).parameters

    def criterion(log_penalty: float, j: int) -> float:
        nonlocal parameters
        logs[j] = log_penalty
        solution = model.solve(np.exp(logs), parameters, FIT_TOLERANCE)
        if solution.status != "converged":
            return NO_FIT
        parameters = solution.parameters
        return loss(solution, np.diag(np.exp(logs) @ model.roughness))

    for j in span.search_order:
        # Rare results let the criterion fall again as the curve starts to chase single pools, so
        # take the first minimum from the smooth end.
        grid = np.arange(span.upper[j] - BELOW_UPPER, span.lower[j], -GRID_STEP)
        values = []
        for log_penalty in grid:
            values.append(criterion(log_penalty, j))
            if len(values) >= LEAST_POINTS and values[-1] > values[-2] > min(values):
                break
        best = grid[np.argmin(values)]
        logs[j] = optimize.minimize_scalar(
            criterion,
            bounds=(best - GRID_STEP, best + GRID_STEP),
            args=(j,),
            options={"xatol": LOG_TOLERANCE},
        ).x
    return ChosenPenalties(logs, parameters)


class LeftOutBlocks:
    """Minus the sum of each block's log-likelihood at the fit without it.

    That fit is a Newton step from the full one, against the block's score. The step is then
    stretched for the information that leaves with the block, which a first trial of it measures.
    So all the blocks together cost three passes.
    """

    def __init__(self, model: PenalisedModel) -> None:
        self.model = model
        regression = model.regression
        plan = regression.evidence.plan
        self.units = plan.order[: plan.n_tested]
        self.block = plan.blocks()[self.units]
        # How many identical blocks each one stands for.
        self.times = np.bincount(self.block, model.frequency) / np.bincount(self.block)
        if self.times.sum() < MIN_BLOCKS:
            raise DataError(
                f"The tests link everyone into {self.times.sum():.0f} block(s), and "
                f'penalty="cv" needs {MIN_BLOCKS} or more to leave out. Use "reml".'
            )
        self.rows = regression.design.matrix.stored()

    def __call__(self, solution: Solution, penalty: Floats) -> float:
        return -float(self.times @ self.values(solution.parameters, penalty))

    def values(self, parameters: Floats, penalty: Floats) -> Floats:
        """Each block's log-likelihood at the fit without it. The accuracy is not refitted."""
        model, rows = self.model, self.rows
        n = len(self.block)
        information = concave_part(model.likelihood(parameters).information) + penalty
        free = np.isinf(model.upper)
        to_stored = model.regression.design.matrix.to_stored
        covariance = to_stored(to_stored(invert(information, free)[np.ix_(free, free)]).T)
        score = model.working_values(parameters)[0] / model.frequency
        steps = scipy.sparse.csr_array((score, (self.block, np.arange(n)))) @ rows @ covariance
        row_steps = steps[self.block[:, None], rows.indices.reshape(n, -1)]
        shift = np.einsum("ik,ik->i", row_steps, rows.data.reshape(n, -1))
        eta = model.predictor(parameters)
        accuracy = parameters[np.isfinite(model.upper)]
        fitted, tried = (self._log_likelihoods(at, accuracy) for at in (eta, eta - shift))
        gain = np.bincount(self.block, score * shift) + LEAST_GAIN
        curvature = np.clip(2 * (fitted - tried - gain) / gain, -1, 1 - 1 / MAX_STRETCH)
        return self._log_likelihoods(eta - shift / (1 - curvature[self.block]), accuracy)

    def _log_likelihoods(self, eta: Floats, accuracy: Floats) -> Floats:
        regression = self.model.regression
        log_weight = np.nan_to_num(regression.log_weights(eta), nan=LOG_UNDEFINED, neginf=LOG_ZERO)
        outcomes = regression.evidence.outcomes(accuracy)
        plan = regression.evidence.plan
        terms, _ = _evidence.weigh_blocks(plan, outcomes, log_weight, settings())
        return np.bincount(self.block, terms[self.units]).astype(float)
