"""What a regression was trained on, as its checks and its posterior draws need it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from poolreg._typing import Floats, Ints
from poolreg.fitting._regression import Regression
from poolreg.fitting.random._effects import EffectsAt
from poolreg.kernels._engine import Band, Grouping


@dataclass(frozen=True)
class Training:
    """Everything here is by position, or in the working parameters."""

    regression: Regression  # without any prior
    parameters: Floats  # its own: the coefficients, and then any accuracy
    covariance: Floats  # as the model has it, whatever the fit reports
    offset: Floats | None = None  # if it is not the design's
    smooths: Sequence[str] = ()  # labels for the smooths' penalties
    # Where random effects were integrated over.
    effects: EffectsAt | None = None
    n_penalised_effects: int = (
        0  # random effects that are instead the last coefficients, as in `gam`
    )

    @property
    def has_effects(self) -> bool:
        return bool(self.effects or self.n_penalised_effects)

    @property
    def accuracy(self) -> Floats:
        return self.parameters[self.regression.n_coefficients :]

    @property
    def bands(self) -> Sequence[Band]:
        """The random effects that the regression lacks."""
        return self.effects.fitted.joint.bands if self.effects else ()

    def typical_predictor(self) -> Floats:
        """With all random effects at zero."""
        parameters, end = self.parameters.copy(), self.regression.n_coefficients
        parameters[end - self.n_penalised_effects : end] = 0
        return self.regression.predictor(parameters, self.offset)

    def predictor(self) -> Floats:
        eta = self.regression.predictor(self.parameters, self.offset)
        return eta + self.effects.columns @ self.effects.fitted.values if self.effects else eta

    def _gradient(self, by_eta: scipy.sparse.csr_array, by_accuracy: Floats) -> Floats:
        return np.asarray(np.c_[self.regression.design.matrix.sums(by_eta), by_accuracy])

    def covariance_of(self, by_eta: scipy.sparse.csr_array, by_accuracy: Floats) -> Floats:
        """Of some fitted quantities, from their derivatives in the predictor and the accuracy."""
        gradient = self._gradient(by_eta, by_accuracy)
        if not self.effects:
            return np.asarray(gradient @ self.covariance @ gradient.T)
        effects, by_effect = (
            self.effects.fitted,
            scipy.sparse.csr_array(by_eta @ self.effects.columns),
        )
        total = by_effect @ effects.drift
        total[:, effects.joint.fixed] += gradient
        return np.asarray(total @ self.covariance @ total.T + effects.covariance(by_effect))

    def influences(
        self, by_eta: scipy.sparse.csr_array, by_accuracy: Floats, codes: Ints
    ) -> Floats:
        """By (cluster, quantity): how far each cluster's results moved such quantities."""
        grouping = Grouping(int(codes.max()) + 1, codes)
        scores = self.regression.by_group(self.parameters, grouping, offset=self.offset)[1]
        moves = (scores - scores.mean(axis=0)) @ self.covariance
        return np.asarray(moves @ self._gradient(by_eta, by_accuracy).T)
