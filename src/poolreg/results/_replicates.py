"""Percentile intervals and bands, from a bootstrap's refits or from a posterior's draws."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from poolreg._errors import check_alpha
from poolreg._typing import Floats
from poolreg.data._table import Columns, Frame, Table
from poolreg.results import _plots

if TYPE_CHECKING:
    from poolreg.results._fit import Fit


LEAST_SIDE = 0.1  # of a pointwise band's width, that either side is taken to have


@dataclass(frozen=True, eq=False, repr=False)
class Replicates(ABC):
    fit: Fit  #: The fit that these vary around.

    @property
    @abstractmethod
    def samples(self) -> pd.DataFrame:
        """The parameters of each replicate."""

    @abstractmethod
    def _curves(self, table: Table) -> tuple[Floats, Floats]:
        """The estimate for each row, and the predictions by (replicate, row)."""

    @property
    def bse(self) -> pd.Series[float]:
        """Standard errors of the parameters."""
        return self.samples.std()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Percentile limits for the parameters, in columns 0 and 1."""
        return self._limits(self.samples, alpha).set_axis([0, 1], axis=1)

    @staticmethod
    def _limits(samples: pd.DataFrame, alpha: float) -> pd.DataFrame:
        """With a summary's headings."""
        check_alpha(alpha)
        headings = [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        return samples.quantile([alpha / 2, 1 - alpha / 2]).T.set_axis(headings, axis=1)

    def predict_interval(
        self, newdata: Frame | None = None, alpha: float = 0.05, *, simultaneous: bool = False
    ) -> pd.DataFrame:
        """The fit's predictions, with percentile limits.

        A `simultaneous` band is the pointwise one, widened until it holds 1 - alpha of the refitted
        curves at all rows of `newdata` at once. Smoothing bias is in neither.
        """
        rows = self.fit._rows(newdata)
        return rows.placed(self._predict_interval(rows.table, alpha, simultaneous))

    def _predict_interval(
        self, table: Table, alpha: float, simultaneous: bool = False
    ) -> pd.DataFrame:
        check_alpha(alpha)
        estimate, curves = self._curves(table)
        lower, upper = np.clip(percentile_band(curves, alpha, simultaneous), *self.fit._range)
        return self.fit._interval_frame(estimate, lower, upper)

    def plot(
        self,
        ax: Any = None,
        *,
        variables: Columns | None = None,
        kind: str | None = None,
        alpha: float = 0.05,
    ) -> Any:
        """As the fit's `plot`, with percentile limits."""
        if variables is None and kind is None:
            return self._default_plot(ax, alpha)
        return _plots.plot(self.fit, self, ax, variables, kind, alpha)

    def _default_plot(self, ax: Any, alpha: float) -> Any:
        return _plots.plot(self.fit, self, ax, None, None, alpha)


def percentile_band(curves: Floats, alpha: float, simultaneous: bool) -> Floats:
    levels = [alpha / 2, 0.5, 1 - alpha / 2]
    known = np.isfinite(curves).all(axis=0)  # a refit may have had too little data near a point
    curves = np.where(known, curves, 0)
    lower, middle, upper = np.quantile(curves, levels, axis=0)
    if simultaneous and known.any():
        # A side of no width, as where curves are clipped at 0, borrows from the other.
        least = LEAST_SIDE * (upper - lower) + np.finfo(float).tiny
        below, above = np.maximum(middle - lower, least), np.maximum(upper - middle, least)
        excess = np.maximum((middle - curves) / below, (curves - middle) / above) * (upper > lower)
        stretch = max(float(np.quantile(excess.reshape(len(curves), -1).max(axis=1), 1 - alpha)), 1)
        lower, upper = middle - stretch * below, middle + stretch * above
    return np.where(known, [lower, upper], np.nan)
