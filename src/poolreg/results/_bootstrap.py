"""Intervals and bands from refits to resampled data."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Integral
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from poolreg._errors import DataError, quietly, warn
from poolreg._typing import Floats, Ints, Seed
from poolreg.data._clusters import one_column
from poolreg.data._pooled import PooledData
from poolreg.data._resample import count_blocks, resample, whole_clusters
from poolreg.data._table import Columns, Table
from poolreg.results._repeat import repeat
from poolreg.results._replicates import Replicates
from poolreg.results._summary import Summary

if TYPE_CHECKING:
    from poolreg.results._fit import Fit

MIN_BLOCKS = 5


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap(Replicates):
    """What ``fit.bootstrap()`` returns."""

    failures: dict[str, int]  #: How many refits failed for each reason.
    _refits: list[Fit]
    _notes: tuple[str, ...] = ()

    @property
    def n_failed(self) -> int:
        """Resamples whose refit failed or did not converge. These are left out."""
        return sum(self.failures.values())

    @property
    def n(self) -> int:
        """Resamples drawn, including those that failed."""
        return len(self._refits) + self.n_failed

    @property
    def samples(self) -> pd.DataFrame:
        """The parameters of each refit, a row each; no columns for a fit without parameters."""
        if not hasattr(self.fit, "params"):
            return pd.DataFrame(index=range(len(self._refits)))
        draws = pd.DataFrame([getattr(refit, "params") for refit in self._refits])  # noqa: B009
        return draws.reindex(columns=self.fit.params.index)

    def _curves(self, table: Table) -> tuple[Floats, Floats]:
        with quietly():
            curves = np.stack([refit._predict(table) for refit in self._refits])
        return self.fit._predict(table), curves

    def summary(self, alpha: float = 0.05) -> Summary:
        """The estimates with the bootstrap's limits, and how many refits failed."""
        facts = {"resamples": f"{self.n:,}", "failed refits": f"{self.n_failed:,}"}
        tables = {}
        if hasattr(self.fit, "params"):
            limits = self._limits(self.samples, alpha)
            table = pd.DataFrame({"coef": self.fit.params, "std err": self.bse})
            tables["Percentile intervals"] = pd.concat([table, limits], axis=1)
        notes = [f"{count} failed: {reason}" for reason, count in self.failures.items()]
        return Summary("Bootstrap", facts, tables, [*self._notes, *notes])

    def __repr__(self) -> str:
        return f"<Bootstrap of {self.n:,} resamples, {self.n_failed:,} failed; see .summary()>"


Kind = TypeVar("Kind", bound=Bootstrap)


def resample_fit(
    kind: type[Kind], fit: Fit, n: int, seed: Seed, n_jobs: int | None, cluster: Columns | None
) -> Kind:
    if not isinstance(n, Integral) or n < 2:
        raise DataError(f"n must be a whole number of at least 2, not {n!r}.")
    cluster = fit._resampled_clusters(None if cluster is None else one_column(cluster))
    clusters = None if cluster is None else whole_clusters(fit.data, cluster, MIN_BLOCKS)
    if (available := count_blocks(fit.data)) < MIN_BLOCKS:
        raise DataError(
            f"The tests link everyone into {available} block(s), and the bootstrap needs "
            f"{MIN_BLOCKS} or more to resample. Use the fit's own intervals."
        )
    notes = tuple(fit._bootstrap_warnings(cluster))
    outcomes = repeat(
        _refit, n, fit._refit, fit.data, clusters, seed=seed, n_jobs=n_jobs, label="bootstrap"
    )
    failures = dict(Counter(o for o in outcomes if isinstance(o, str)).most_common())
    refits = [replace(o, data=fit.data) for o in outcomes if not isinstance(o, str)]
    if failures:
        message = f"{n - len(refits)} of {n} refits failed, most often with: {next(iter(failures))}"
        if len(refits) < 2:
            raise DataError(f"{message} Fit a simpler model.")
        warn(f"{message} They are left out, which makes the intervals too narrow if they are many.")
    return kind(fit, failures, refits, notes)


def _refit(
    refit: Callable[[PooledData], Fit],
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
    """Its first clause, under which failures of one kind are counted together."""
    return message.split(":")[0].split(". ")[0].rstrip(".") + "."
