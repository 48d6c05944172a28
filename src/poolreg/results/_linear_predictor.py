"""A fitted regression's linear predictor, for any rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse

from poolreg._typing import Floats, Ints
from poolreg.data._table import Table
from poolreg.fitting._estimates import variances
from poolreg.fitting._matrix import Matrix
from poolreg.fitting._scaling import Scaling
from poolreg.fitting.random._effects import Effects, EffectsAt
from poolreg.terms._additive import with_effects
from poolreg.terms._formula import Formula
from poolreg.terms._random import RandomTerm
from poolreg.terms._values import Values


class Linearised(NamedTuple):
    """The linear predictor of some rows, and how it moves with what was estimated."""

    eta: Floats
    columns: Matrix  # its derivatives in the coefficients, which lead the working parameters
    extra: Floats | float = 0.0  # variance that the parameters do not account for
    effects: EffectsAt | None = None  # where random effects were integrated over

    def variances(self, covariance: Floats) -> Floats:
        """By row, from the covariance of the working parameters."""
        if self.effects is None:
            return self.columns.variances(covariance) + self.extra
        effects, by_effect = self.effects
        through_parameters = self.joint_variances(covariance, 1.0, by_effect @ effects.drift)
        return through_parameters + effects.variances(by_effect)

    def joint_variances(
        self, covariance: Floats, by_eta: Floats | float, by_parameter: Floats
    ) -> Floats:
        """By row, of a function of the predictor and the parameters, from its derivatives."""
        coefficients = slice(self.columns.n_coefficients)
        cross = sum(
            self.columns.times(covariance[k, coefficients]) * by_parameter[:, k]
            for k in np.flatnonzero(by_parameter.any(axis=0))
        )
        of_coefficients = by_eta**2 * self.columns.variances(covariance)
        total = of_coefficients + 2 * by_eta * cross + variances(by_parameter, covariance)
        return np.asarray(total).clip(0)

    def sums(self, weights: scipy.sparse.csr_array) -> tuple[Floats, Floats]:
        """For each weighted sum of the rows: its gradient, and the variance that this leaves out.

        The rows' `extra` errors are taken to go together, which bounds the variance of their sum.
        """
        gradient = self.columns.sums(weights)
        extra = (abs(weights) @ np.sqrt(np.broadcast_to(self.extra, len(self.eta)))) ** 2
        if self.effects is None:
            return gradient, extra
        effects, by_effect = (
            self.effects.fitted,
            scipy.sparse.csr_array(weights @ self.effects.columns),
        )
        through_effects = by_effect @ effects.drift
        through_effects[:, : gradient.shape[1]] += gradient
        return through_effects, extra + effects.variances(by_effect)

    def drawn(self, steps: Floats, drawn_effects: Floats) -> Floats:
        """By (draw, row), when the coefficients take each row of `steps` from their estimates."""
        eta = self.eta + (self.columns.stored() @ self.columns.to_stored(steps.T)).T
        if self.effects is not None:
            effects, by_effect = self.effects
            eta += (by_effect @ (drawn_effects - effects.values).T).T
        return np.asarray(eta)


@dataclass(frozen=True)
class LinearPredictor:
    """Random effects are either the last coefficients, as in `gam`, or were integrated over."""

    formula: Formula
    scaling: Scaling
    coefficients: Floats  # of the working columns
    penalised_effects: Sequence[RandomTerm] = ()
    integrated_effects: Effects | None = None
    # For each smooth with a knot at every value: what it adds to the curve, and its variance.
    details: Sequence[Callable[[Values], tuple[Floats, Floats]]] = ()

    def at(self, table: Table, codes: Sequence[Ints] | None = None) -> Linearised:
        """`codes` are each random term's clusters by row. With -1, or none, a row has no effect."""
        values = self.formula.values(table)
        columns = self.formula.columns(table, values)
        if self.penalised_effects:
            codes = codes or [np.full(len(table), -1)] * len(self.penalised_effects)
            columns = with_effects(columns, self.penalised_effects, codes, table)
        eta, matrix = self.scaling.predictor(columns, self.coefficients)
        extra: Floats | float = 0.0
        for detail in self.details:
            added, variance = detail(values)
            eta, extra = eta + added, extra + variance
        if not (codes and self.integrated_effects):
            return Linearised(eta, matrix, extra)
        by_effect = self.integrated_effects.rows(table, codes)
        eta = eta + by_effect @ self.integrated_effects.values
        return Linearised(eta, matrix, extra, EffectsAt(self.integrated_effects, by_effect))

    def reported_coefficients(self) -> Floats:
        """Those of the formula's own columns, smooths included."""
        return self.scaling.jacobian() @ self.coefficients
