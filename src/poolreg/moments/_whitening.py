"""A formula's columns without the intercept, made uncorrelated so that units do not matter."""

from dataclasses import dataclass

import numpy as np

from poolreg._errors import DataError, listing
from poolreg._typing import Floats
from poolreg.terms._columns import Columns
from poolreg.terms._formula import Formula
from poolreg.terms._rank import dependence_in_gram


@dataclass(frozen=True)
class Whitening:
    """From covariates to uncorrelated ones of unit variance."""

    centre: Floats
    scale: Floats
    rotation: Floats

    @classmethod
    def of(cls, x: Floats, names: list[str]) -> "Whitening":
        centre, spread = x.mean(axis=1), np.ptp(x, axis=1)
        if not spread.all():
            name = names[int(spread.argmin())]
            raise DataError(f"{name} is the same for everyone measured. Leave it out.")
        unit = (x - centre[:, None]) / spread[:, None]
        deviation = unit.std(axis=1)
        unit /= deviation[:, None]
        correlations = unit @ unit.T / x.shape[1]
        if dependence := dependence_in_gram(correlations):
            tied = [names[k] for k in (*dependence.on, dependence.column)]
            raise DataError(
                f"{listing(tied)} are collinear, with each other or with a constant. Leave one out."
            )
        values, vectors = np.linalg.eigh(correlations)
        return cls(centre, spread * deviation, vectors / np.sqrt(values) @ vectors.T)

    def apply(self, x: Floats) -> Floats:
        return self.rotation @ ((x - self.centre[:, None]) / self.scale[:, None])

    def restore(self, whitened: Floats) -> Floats:
        """The covariates again, standardised."""
        return np.asarray(np.linalg.solve(self.rotation, whitened))

    @property
    def to_coefficients(self) -> Floats:
        """The matrix that takes coefficients of the whitened covariates to the original ones'."""
        return self.rotation / self.scale[:, None]


def slope_columns(terms: Columns) -> tuple[list[str], Floats]:
    """The names of the columns other than the intercept, and their values by (column, row)."""
    first = int(terms.has_intercept)
    if len(terms.names) == first:
        raise DataError("The formula's factors have one level each, so it has no columns.")
    return terms.names[first:], np.array(terms.dense()[first:], float)


def columns_by_term(formula: Formula) -> dict[str, list[int]]:
    """Where each term's columns are among the `slope_columns`."""
    first = int(formula.has_intercept)
    terms = list(formula.term_columns().items())[first:]
    return {term: [k - first for k in columns] for term, columns in terms}
