"""Likelihood cross-validation that leaves out one block of linked individuals at a time."""

import numpy as np
import scipy.sparse

from poolreg._errors import DataError
from poolreg._typing import Floats
from poolreg.fitting._solver import Solution, invert
from poolreg.fitting.penalties._model import PenalisedModel
from poolreg.fitting.penalties._quadratic import concave_part
from poolreg.kernels import _evidence
from poolreg.kernels._config import settings

MIN_BLOCKS = 10
LONGEST = 10.0  # times a Newton step


class LeftOutBlocks:
    """Minus the sum of each block's log-likelihood at the fit without it.

    That fit is a Newton step from the full one, against the block's score. The step is then
    stretched for the information that leaves with the block, which a first trial of it measures.
    So all the blocks together cost three passes.
    """

    def __init__(self, model: PenalisedModel) -> None:
        self.model, regression = model, model.regression
        plan = regression.evidence.plan
        self.units = plan.order[: plan.n_tested]
        self.block = plan.blocks()[self.units]
        self.times = np.bincount(self.block, model.frequency) / np.bincount(self.block)
        if self.times.sum() < MIN_BLOCKS:
            raise DataError(
                f"The tests link everyone into {self.times.sum():.0f} block(s), and "
                'penalty="cv" needs '
                f'{MIN_BLOCKS} or more to leave out. Use "reml".'
            )
        self.rows = regression.design.matrix.stored()

    def __call__(self, solution: Solution, penalty: Floats) -> float:
        return -float(self.times @ self.values(solution.parameters, penalty))

    def values(self, parameters: Floats, penalty: Floats) -> Floats:
        """By block. An estimated accuracy stays as it is."""
        model, rows, n = self.model, self.rows, len(self.block)
        information = concave_part(model.likelihood(parameters).information) + penalty
        free, to_stored = np.isinf(model.upper), model.regression.design.matrix.to_stored
        covariance = to_stored(to_stored(invert(information, free)[np.ix_(free, free)]).T)
        score = model.working_values(parameters)[0] / model.frequency
        steps = scipy.sparse.csr_array((score, (self.block, np.arange(n)))) @ rows @ covariance
        own = steps[self.block[:, None], rows.indices.reshape(n, -1)]
        shift = np.einsum("ik,ik->i", own, rows.data.reshape(n, -1))
        eta = model.predictor(parameters)
        accuracy = parameters[np.isfinite(model.upper)]
        fitted, tried = (self._log_likelihoods(at, accuracy) for at in (eta, eta - shift))
        gain = np.bincount(self.block, score * shift) + 1e-12
        curvature = np.clip(2 * (fitted - tried - gain) / gain, -1, 1 - 1 / LONGEST)
        return self._log_likelihoods(eta - shift / (1 - curvature[self.block]), accuracy)

    def _log_likelihoods(self, eta: Floats, accuracy: Floats) -> Floats:
        regression = self.model.regression
        log_weight = np.nan_to_num(regression.log_weights(eta), nan=-700, neginf=-1e9)
        outcomes = regression.evidence.outcomes(accuracy)
        terms = _evidence.weigh_blocks(regression.evidence.plan, outcomes, log_weight, settings())[
            0
        ]
        return np.bincount(self.block, terms[self.units]).astype(float)
