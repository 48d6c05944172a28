"""A regression's value and gradient, at little more than the cost of the core's pass."""

from collections.abc import Sequence

import numpy as np

from poolreg._typing import Floats
from poolreg.fitting._matrix import Matrix
from poolreg.fitting._regression import Regression
from poolreg.kernels._config import settings
from poolreg.kernels._engine import Band


class Gradient:
    """Of the regression's objective, with more `bands` whose coefficients are random effects."""

    def __init__(self, regression: Regression, bands: Sequence[Band] = ()) -> None:
        self._regression, self._matrix = regression, regression.design.matrix
        self._with_effects = Matrix(self._matrix.dense, [*self._matrix.bands, *bands])
        self._n_stored, self._settings = self._matrix.n_stored, settings()

    def __call__(
        self, parameters: Floats, effects: Floats | None = None
    ) -> tuple[float, Floats, Floats]:
        """The value, and its gradients in the parameters and in the effects."""
        regression, count = self._regression, self._regression.n_coefficients
        stored = self._matrix.to_stored(parameters[:count])
        if effects is not None:
            stored = np.concatenate([stored, effects])
        value, by_stored, by_accuracy = regression.core.gradient(
            self._with_effects, stored, parameters[count:], regression.design.offset, self._settings
        )
        score = self._matrix.rows_from_stored(by_stored[: self._n_stored])
        if len(by_accuracy):
            score = np.concatenate([score, by_accuracy])
        if regression.prior:
            value += regression.prior.add(score, None, parameters)
        return value, score, by_stored[self._n_stored :]
