"""The fitted single-index model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from poolreg._errors import DataError, listing
from poolreg._plotting import panels
from poolreg._typing import Floats
from poolreg.data._table import Columns, Frame, Table
from poolreg.fitting._estimates import normal_quantile
from poolreg.kernels._moments import Smoother
from poolreg.moments._curve_fit import say_if_thin
from poolreg.results._fit import ParametricFit, interval_frame
from poolreg.results._plots import draw_band
from poolreg.results._summary import Summary
from poolreg.terms import _columns
from poolreg.terms._formula import Formula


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
        values, vectors = np.linalg.eigh(unit @ unit.T / x.shape[1])
        if values[0] < 1e-11:
            tied = [name for name, v in zip(names, vectors[:, 0], strict=True) if abs(v) > 1e-4]
            raise DataError(
                f"{listing(tied)} are collinear, with each other or with a constant. Leave one out."
            )
        return cls(centre, spread * deviation, vectors / np.sqrt(values) @ vectors.T)

    def apply(self, x: Floats) -> Floats:
        return self.rotation @ ((x - self.centre[:, None]) / self.scale[:, None])

    @property
    def to_coefficients(self) -> Floats:
        return self.rotation / self.scale[:, None]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SingleIndexFit(ParametricFit):
    """What `single_index` returns.

    Attributes
    ----------
    bandwidth : float
        In the units of the index, which is the covariates times `params`.
    sigma : float
        The standard deviation of an individual's level about the curve.
    """

    bandwidth: float
    sigma: float
    _formula: Formula
    _whitening: Whitening
    _direction: Floats  # in the whitened covariates, as is the smoother's index
    _smoother: Smoother
    _responses: Floats  # the pseudo-response, and then the whitened covariates
    _spread: float  # the standard deviation of the pseudo-responses about the curve

    _quantity = "mean level"
    _range = (-np.inf, np.inf)

    def summary(self, alpha: float = 0.05) -> Summary:
        facts = {"formula": self._formula.text} | self.data._facts()
        facts |= {
            "bandwidth": f"{self.bandwidth:.4g}",
            "residual deviation": f"{self.sigma:.4g} for an individual",
            "converged": "yes" if self.converged else "no",
        }
        tables = {"Index coefficients": self._estimates.table(alpha)}
        return Summary("Single-index regression of pooled readings", facts, tables, self._notes)

    def index(self, newdata: Frame | None = None) -> Floats:
        """Each individual's covariates times `params`, for `newdata` or the fitted rows."""
        return self._estimates.values @ index_columns(self._formula.encode(self._table(newdata)))[1]

    def curve(self, index: ArrayLike | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """The mean level at values of the index: columns index, estimate, lower and upper.

        The default is a grid over the central 99% of individuals. These limits take the
        coefficients as known; those of `predict_interval` allow for their error too.
        """
        whitening, coefficients = self._whitening, self._estimates.values
        origin = coefficients @ whitening.centre
        unit = self.bandwidth / self._smoother.bandwidth[0]
        if index is None:
            low, high = np.quantile(self._smoother.x[0], [0.005, 0.995])
            values = origin + unit * np.linspace(low, high, 200)
        else:
            values = np.atleast_1d(np.asarray(index, float))
            if values.ndim != 1 or not np.isfinite(values).all():
                raise DataError("index must be a list of finite numbers.")
        frame = self._interval((values - origin) / unit, None, alpha)
        frame.insert(0, "index", values)
        if index is not None:
            say_if_thin(frame["estimate"].to_numpy(), Table(frame))
        return frame

    def _plot(self, ax: Any, variables: Columns | None, kind: str | None, alpha: float) -> Any:
        if variables is not None or kind is not None:
            return super()._plot(ax, variables, kind, alpha)
        (ax,), curve = panels(ax), self.curve(alpha=alpha)
        draw_band(ax, curve["index"], curve, self.index())
        ax.set(xlabel="index", ylabel=self._quantity)
        return ax

    def _whitened(self, table: Table) -> Floats:
        return self._whitening.apply(index_columns(self._formula.encode(table))[1])

    def _predict(self, table: Table) -> Floats:
        at = self._direction @ self._whitened(table)
        level = self._smoother.fit(self._responses[:1], at[None]).coefficients[0, 0]
        return say_if_thin(level.copy(), table)

    def _predict_interval(self, table: Table, alpha: float) -> pd.DataFrame:
        x = self._whitened(table)
        frame = self._interval(self._direction @ x, x, alpha)
        say_if_thin(frame["estimate"].to_numpy(), table)
        return frame

    def _interval(self, at: Floats, x: Floats | None, alpha: float) -> pd.DataFrame:
        z, smoother, n = normal_quantile(alpha), self._smoother, self._responses.shape[1]
        fit = smoother.fit(self._responses, at[None])
        # The overall mean in each pseudo-response is estimated from the same pools, which takes
        # back part of the variance.
        factor = smoother.variance_factor(fit, at[None]) - (1 - self.data.n_tests / n) / n
        variance = factor.clip(0)
        if x is not None:
            slope = fit.coefficients[0, 1] / (smoother.bandwidth[0] * self._spread)
            lever = slope * (x - fit.coefficients[1:, 0])
            variance += ((self._estimates.working_covariance @ lever) * lever).sum(axis=0)
        level, reach = fit.coefficients[0, 0], z * self._spread * np.sqrt(variance)
        return interval_frame(level, level - reach, level + reach)


def index_columns(terms: _columns.Columns) -> tuple[list[str], Floats]:
    """Names, and a row for each, without the intercept."""
    first = int(terms.has_intercept)
    return terms.names[first:], np.array(terms.dense()[first:], float)
