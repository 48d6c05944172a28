"""The average tested individual, about whom each smooth is centred."""

import numpy as np

from poolreg._typing import Floats
from poolreg.fitting._design import Design
from poolreg.terms._smooth import SmoothTerm


class Typical:
    def __init__(self, design: Design) -> None:
        n = design.matrix.dense.shape[1]
        self._row = design.matrix.products(np.full(n, 1 / n))[0]  # of working columns
        self._means, self._jacobian = design.scaling.unscale(self._row), design.scaling.jacobian()
        self.offset = 0.0 if design.offset is None else float(design.offset.mean())

    def along(self, curve: SmoothTerm) -> Floats:
        """Working columns at a smooth's knots, with all else at its mean."""
        basis = curve.basis
        from_mean = basis.centre - self._means[curve.first] + basis.span * basis.knots
        rows: Floats = self._row + np.outer(from_mean, self._jacobian[curve.first])
        rows[:, curve.curved] = basis.at_knots
        return rows

    def jacobian(self, n_linear: int) -> Floats:
        """To the user's coefficients, with each smooth averaging zero over the tested rows."""
        jacobian = self._jacobian.copy()
        # The intercept is the mean predictor, less what the other linear terms give at their means.
        jacobian[0] = self._row - self._means[1:n_linear] @ jacobian[1:n_linear]
        return jacobian
