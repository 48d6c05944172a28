"""A regression's value and gradient, at little more than the cost of the core's pass."""

from collections.abc import Sequence

import numpy as np

from poolreg._typing import Floats
from poolreg.fitting._matrix import Matrix
from poolreg.fitting._regression import Regression
from poolreg.kernels import _evidence
from poolreg.kernels._config import settings
from poolreg.kernels._engine import Band, Outcomes


class Gradient:
    """Of the regression's objective, with more `bands` whose coefficients are random effects."""

    def __init__(self, regression: Regression, bands: Sequence[Band] = ()) -> None:
        self._regression, self._own = regression, regression.design.matrix
        self._all = Matrix(self._own.dense, [*self._own.bands, *bands])
        self._n_stored, self._settings = self._own.n_stored, settings()
        self._offset = regression.shifted(regression.design.offset)
        # Each result's probability is linear in the accuracy, and so is a validation specimen's.
        evidence, unit = regression.evidence, np.eye(len(regression.evidence.parameters))
        self._base = np.r_[evidence._base.ravel(), np.zeros(len(unit)), np.ones(len(unit))]
        self._sign = np.r_[evidence._sign.reshape(evidence._base.size, len(unit)), unit, -unit]
        self._counts = np.r_[evidence.right, evidence.wrong]
        self._contrast = np.zeros((len(evidence._base), 1, 1))  # any makes the core count results

    def __call__(
        self, parameters: Floats, effects: Floats | None = None
    ) -> tuple[float, Floats, Floats]:
        """The value, and its gradients in the parameters and in the effects."""
        regression, count = self._regression, self._regression.n_coefficients
        evidence, code, terms = regression.evidence, regression.link._code, None
        stored, accuracy = self._own.to_stored(parameters[:count]), parameters[count:]
        if effects is not None:
            stored = np.concatenate([stored, effects])
        if code is None:
            eta = self._all.times(stored)
            terms = regression.link._terms(eta if self._offset is None else eta + self._offset)
        if not (outcomes := regression._known):
            chances = np.maximum(self._base + self._sign @ accuracy, 1e-300)
            logs, first = np.log(chances), -len(self._counts)
            outcomes = Outcomes(logs[:first].reshape(-1, 1, 2), self._contrast)
        value, sums, expected = _evidence.gradient(
            evidence.plan,
            outcomes,
            self._all.dense,
            self._all.bands,
            stored,
            self._offset,
            regression._multiplicity,
            code or 0,
            terms,
            self._settings,
        )
        score = self._own.rows_from_stored(sums[: self._n_stored])
        if len(accuracy):
            counts = np.concatenate([expected, self._counts])
            score = np.concatenate([score, (counts / chances) @ self._sign])
            value += float(self._counts @ logs[first:])
        if regression.prior:
            value += regression.prior.add(score, None, parameters)
        return value, score, sums[self._n_stored :]
