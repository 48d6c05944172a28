"""Intervals and bands from refits to resampled data."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd

from poolreg._errors import DataError, check_alpha, quietly, warn
from poolreg._typing import Floats, Ints, Seed
from poolreg.data._clusters import one_column
from poolreg.data._pooled import PooledData
from poolreg.data._resample import count_blocks, resample, whole_clusters
from poolreg.data._table import Columns, Frame, Table
from poolreg.results import _plots
from poolreg.results._predictor import Predictor
from poolreg.results._repeat import repeat
from poolreg.results._summary import Summary

MIN_BLOCKS = 5


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap:
    """What ``fit.bootstrap()`` returns.

    Attributes
    ----------
    n, n_failed : int
        Resamples drawn, and those whose refit failed or did not converge. These are left out.
    failures : dict
        How many failed for each reason.
    """

    fit: Predictor
    failures: dict[str, int]
    _refits: list[Predictor]

    @classmethod
    def _of(
        cls, fit: Predictor, n: int, seed: Seed, n_jobs: int | None, cluster: Columns | None
    ) -> Self:
        if not isinstance(n, Integral) or n < 2:
            raise DataError(f"n must be a whole number of at least 2, not {n!r}.")
        cluster = fit._resampled_clusters(None if cluster is None else one_column(cluster))
        clusters = None if cluster is None else whole_clusters(fit.data, cluster, MIN_BLOCKS)
        if (available := count_blocks(fit.data)) < MIN_BLOCKS:
            raise DataError(
                f"The tests link everyone into {available} block(s), and the bootstrap needs "
                f"{MIN_BLOCKS} or more to resample. Use the fit's own intervals."
            )
        outcomes = repeat(
            _refit, n, fit._refit, fit.data, clusters, seed=seed, n_jobs=n_jobs, label="bootstrap"
        )
        failures = dict(Counter(o for o in outcomes if isinstance(o, str)).most_common())
        refits = [replace(o, data=fit.data) for o in outcomes if not isinstance(o, str)]
        if failures:
            message = (
                f"{n - len(refits)} of {n} refits failed, most often with: {next(iter(failures))}"
            )
            if len(refits) < 2:
                raise DataError(f"{message} Fit a simpler model.")
            warn(
                f"{message} They are left out, which makes the intervals too narrow if they are "
                "many."
            )
        return cls(fit, failures, refits)

    @property
    def n_failed(self) -> int:
        return sum(self.failures.values())

    @property
    def n(self) -> int:
        return len(self._refits) + self.n_failed

    @property
    def samples(self) -> pd.DataFrame:
        """The parameters of each refit, a row each; no columns for a fit without parameters."""
        if not hasattr(self.fit, "params"):
            return pd.DataFrame(index=range(len(self._refits)))
        draws = pd.DataFrame([getattr(refit, "params") for refit in self._refits])  # noqa: B009
        return draws.reindex(columns=self.fit.params.index)

    @property
    def bse(self) -> "pd.Series[float]":
        """Standard errors of the parameters."""
        return self.samples.std()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Percentile limits for the parameters, in columns 0 and 1."""
        check_alpha(alpha)
        return self.samples.quantile([alpha / 2, 1 - alpha / 2]).T.set_axis([0, 1], axis=1)

    def predict_interval(
        self, newdata: Frame | None = None, alpha: float = 0.05, *, simultaneous: bool = False
    ) -> pd.DataFrame:
        """The fit's predictions, with percentile limits.

        A `simultaneous` band is the pointwise one, widened until it holds 1 - alpha of the refitted
        curves at all rows of `newdata` at once. Smoothing bias is in neither.
        """
        table, place = self.fit._rows(newdata)
        return place(self._predict_interval(table, alpha, simultaneous))

    def _predict_interval(
        self, table: Table, alpha: float, simultaneous: bool = False
    ) -> pd.DataFrame:
        check_alpha(alpha)
        estimate = self.fit._predict(table)
        with quietly():
            curves = np.stack([refit._predict(table) for refit in self._refits])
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

    def summary(self, alpha: float = 0.05) -> Summary:
        facts = {"resamples": f"{self.n:,}", "failed refits": f"{self.n_failed:,}"}
        tables = {}
        if hasattr(self.fit, "params"):
            limits = self.conf_int(alpha).set_axis(
                [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"], axis=1
            )
            table = pd.DataFrame({"coef": self.fit.params, "std err": self.bse})
            tables["Percentile intervals"] = pd.concat([table, limits], axis=1)
        notes = [f"{count} failed: {reason}" for reason, count in self.failures.items()]
        return Summary("Bootstrap", facts, tables, notes)

    def __repr__(self) -> str:
        return f"<Bootstrap of {self.n:,} resamples, {self.n_failed:,} failed; see .summary()>"


def percentile_band(curves: Floats, alpha: float, simultaneous: bool) -> Floats:
    levels = [alpha / 2, 0.5, 1 - alpha / 2]
    known = np.isfinite(curves).all(axis=0)  # a refit may have had too little data near a point
    curves = np.where(known, curves, 0)
    lower, middle, upper = np.quantile(curves, levels, axis=0)
    if simultaneous and known.any():
        # A side of no width, as where curves are clipped at 0, borrows from the other.
        least = 0.1 * (upper - lower) + 1e-300
        below, above = np.maximum(middle - lower, least), np.maximum(upper - middle, least)
        excess = np.maximum((middle - curves) / below, (curves - middle) / above) * (upper > lower)
        stretch = max(float(np.quantile(excess.reshape(len(curves), -1).max(axis=1), 1 - alpha)), 1)
        lower, upper = middle - stretch * below, middle + stretch * above
    return np.where(known, [lower, upper], np.nan)


def _refit(
    refit: Callable[[PooledData], Predictor],
    data: PooledData,
    clusters: Ints | None,
    rng: np.random.Generator,
) -> Any:
    """A fit, without its copy of the data; or why there is none."""
    try:
        fit = refit(resample(data, rng, clusters))
    except (DataError, np.linalg.LinAlgError) as error:
        return _reason(str(error))
    if not getattr(fit, "converged", True):
        return _reason(fit._notes[0] if fit._notes else "The fit did not converge")
    return fit._for_prediction()


def _reason(message: str) -> str:
    return message.split(":")[0].split(". ")[0].rstrip(".") + "."
