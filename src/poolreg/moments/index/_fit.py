"""The fitted single-index model."""

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from poolreg._errors import DataError
from poolreg._plotting import panels
from poolreg._typing import Floats, Seed
from poolreg.data._pooled import facts_of
from poolreg.data._table import Columns, Frame, Table
from poolreg.fitting._estimates import normal_quantile
from poolreg.kernels._moments import Smoother
from poolreg.moments._checks import say_if_thin
from poolreg.moments._whitening import Whitening, slope_columns
from poolreg.results._bootstrap import Bootstrap, resample_fit
from poolreg.results._fit import ParametricFit
from poolreg.results._plots import draw_band
from poolreg.results._replicates import percentile_band
from poolreg.results._rows import interval_frame
from poolreg.results._summary import Summary
from poolreg.terms._formula import Formula

_DRAWN_QUANTILES, _DRAWN_POINTS = (0.005, 0.995), 200  # the default grid of `curve`
# The local variance is noisier than the curve, so it is smoothed over twice the bandwidth, and at
# least this many deviations of the index. It is also kept above this share of the overall variance.
_LEAST_VARIANCE_BANDWIDTH, _LEAST_VARIANCE_SHARE = 0.5, 0.25


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SingleIndexFit(ParametricFit):
    """What `single_index` returns."""

    bandwidth: float  #: In the units of the index, which is the covariates times `params`.
    sigma: float  #: The SD of an individual's level about the curve; NaN for a risk.
    _formula: Formula
    _whitening: Whitening
    _direction: Floats  # in the whitened covariates, as is the smoother's index
    _smoother: Smoother
    _responses: Floats  # the pseudo-response, and then the whitened covariates
    _unit: float  # of the residuals
    _squares: Floats  # the pseudo-responses' squared residuals

    _quantity = "mean level"
    _range = (-np.inf, np.inf)

    def summary(self, alpha: float = 0.05) -> Summary:
        facts = {"formula": self._formula.text} | facts_of(self.data)
        facts["bandwidth"] = f"{self.bandwidth:.4g}"
        if np.isfinite(self.sigma):
            facts["residual deviation"] = f"{self.sigma:.4g} for an individual"
        facts["converged"] = "yes" if self.converged else "no"
        tables = {"Index coefficients": self._estimates.table(alpha)}
        return Summary(f"Single-index regression of {self._quantity}", facts, tables, self._notes)

    def index(self, newdata: Frame | None = None) -> Floats:
        """Each individual's covariates times `params`, for `newdata` or the fitted rows."""
        return self._estimates.values @ slope_columns(self._formula.encode(self._table(newdata)))[1]

    def curve(self, index: ArrayLike | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """The mean level at values of the index: columns index, estimate, lower and upper.

        The default is a grid over the central 99% of individuals. These limits take the
        coefficients as known; those of `predict_interval` allow for their error too.
        """
        origin, unit = self._origin_and_unit()
        if index is None:
            low, high = np.quantile(self._smoother.x[0], _DRAWN_QUANTILES)
            values = origin + unit * np.linspace(low, high, _DRAWN_POINTS)
        else:
            values = _read_index(index)
        frame = self._interval(self._standard_index(values), None, alpha)
        frame.insert(0, "index", values)
        if index is not None:
            say_if_thin(frame["estimate"].to_numpy(), Table(frame))
        return frame

    def bootstrap(
        self,
        n: int = 500,
        seed: Seed = None,
        n_jobs: int | None = None,
        *,
        cluster: Columns | None = None,
    ) -> "IndexBootstrap":
        """As for any fit. The result also has `curve`, which its `plot` draws."""
        return resample_fit(IndexBootstrap, self, n, seed, n_jobs, cluster)

    def _origin_and_unit(self) -> tuple[float, float]:
        """The user's index is this origin, plus this unit times the smoother's index."""
        origin = float(self._estimates.values @ self._whitening.centre)
        return origin, self.bandwidth / float(self._smoother.bandwidth[0])

    def _standard_index(self, index: Floats) -> Floats:
        origin, unit = self._origin_and_unit()
        return (index - origin) / unit

    def _default_plot(self, ax: Any, alpha: float) -> Any:
        return self._draw_curve(ax, self.curve(alpha=alpha))

    def _draw_curve(self, ax: Any, curve: pd.DataFrame) -> Any:
        (ax,) = panels(ax)
        draw_band(ax, curve["index"], curve, self.index())
        ax.set(xlabel="index", ylabel=self._quantity)
        return ax

    def _whitened(self, table: Table) -> Floats:
        return self._whitening.apply(slope_columns(self._formula.encode(table))[1])

    def _predict(self, table: Table) -> Floats:
        return say_if_thin(self._level(self._direction @ self._whitened(table)), table)

    def _level(self, at: Floats) -> Floats:
        level = self._smoother.fit(self._responses[:1], at[None]).coefficients[0, 0]
        return np.asarray(level.clip(*self._range))

    def _predict_interval(self, table: Table, alpha: float) -> pd.DataFrame:
        x = self._whitened(table)
        frame = self._interval(self._direction @ x, x, alpha)
        say_if_thin(frame["estimate"].to_numpy(), table)
        return frame

    def _interval(self, at: Floats, x: Floats | None, alpha: float) -> pd.DataFrame:
        """Limits at values of the smoother's index.

        Given the whitened covariates `x` of those points, they allow for the coefficients' error.
        """
        z = normal_quantile(alpha)
        smoother = self._smoother
        n = self._responses.shape[1]
        assert smoother.pool is not None
        fit = smoother.fit(self._responses, at[None])
        # The overall mean in each pseudo-response is estimated from the same pools, which takes
        # back part of the variance.
        size = np.bincount(smoother.pool)
        factor = smoother.variance_factor(fit, at[None]) - (1 - n / (size @ size)) / n
        width = np.maximum(2 * smoother.bandwidth, _LEAST_VARIANCE_BANDWIDTH)
        wide = replace(smoother, bandwidth=width, degree=0)
        local = wide.fit(self._squares[None], at[None]).coefficients[0, 0]
        variance = factor.clip(0) * np.fmax(local, _LEAST_VARIANCE_SHARE * self._squares.mean())
        if x is not None:
            slope = fit.coefficients[0, 1] / (smoother.bandwidth[0] * self._unit)
            gradient = slope * (x - fit.coefficients[1:, 0])
            variance += ((self._estimates.working_covariance @ gradient) * gradient).sum(axis=0)
        level = fit.coefficients[0, 0].clip(*self._range)
        half_width = z * self._unit * np.sqrt(variance)
        return interval_frame(
            level, *np.clip([level - half_width, level + half_width], *self._range)
        )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RiskIndexFit(SingleIndexFit):
    """What `single_index` returns for positive and negative results. `sigma` is NaN."""

    _quantity = "prevalence"
    _range = (0.0, 1.0)


@dataclass(frozen=True, eq=False, repr=False)
class IndexBootstrap(Bootstrap):
    """What a single-index fit's `bootstrap` returns."""

    def curve(
        self, index: ArrayLike | None = None, alpha: float = 0.05, *, simultaneous: bool = False
    ) -> pd.DataFrame:
        """The fit's `curve`, with percentile limits that allow for the coefficients' error.

        Each refit's index is given the sign, mean and spread of the fit's own.
        """
        fit: Any = self.fit
        frame = fit.curve(index, alpha)
        at = fit._standard_index(frame["index"].to_numpy())
        refits: list[Any] = self._refits
        curves = [
            refit._level(at * np.copysign(1, refit._direction @ fit._direction)) for refit in refits
        ]
        frame["lower"], frame["upper"] = percentile_band(np.array(curves), alpha, simultaneous)
        return cast(pd.DataFrame, frame)

    def _default_plot(self, ax: Any, alpha: float) -> Any:
        return cast(SingleIndexFit, self.fit)._draw_curve(ax, self.curve(alpha=alpha))


def _read_index(index: ArrayLike) -> Floats:
    try:
        values = np.atleast_1d(np.asarray(index, float))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if values.ndim != 1 or not np.isfinite(values).all():
        raise DataError(
            "index must be a list of finite numbers. For covariates, give fit.index(newdata), or "
            "use predict_interval."
        )
    return values
