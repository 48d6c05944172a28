"""BiomarkerAssay: a test whose accuracy under dilution is learnt from single readings."""

import copy
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from poolreg._errors import DataError, listing, quote
from poolreg._plotting import COLOURS, panels
from poolreg._typing import Bools, Floats, Ints, Seed
from poolreg.data._assay import DilutionAssay, binomial
from poolreg.data.dilution._error import MeasurementError
from poolreg.data.dilution._known import LEAST_CHANCE, KnownLevels
from poolreg.data.dilution._pooling import exceedance_without_error
from poolreg.data.dilution._replicates import Replicates
from poolreg.data.dilution._simex import simex_cutoff
from poolreg.data.dilution._threshold import candidates, variance
from poolreg.data.dilution._training import check_training

MAX_POOL_SIZE = 100  # a table has an entry for each number of positives, so this bounds its cost
# Unless positive specimens can raise the chance of a positive result this much, a test is useless.
LEAST_CONTRAST = 0.05
TIED_VARIANCE = 1.001  # thresholds whose variance is within this factor of the least count as tied
PREVALENCE_RANGE = (1e-4, 0.99)  # for choosing thresholds; a rough estimate may be outside [0, 1]
# The prevalence behind the readings is the best of a grid, from about 0.0001 to 0.98.
LOG_ODDS_RANGE, GRID_POINTS = (-9, 4), 400
REFINEMENTS = 2  # of that prevalence and the thresholds in turn, which depend little on each other
LOG_FLOOR = 1e-12  # keeps a chance away from 0 and 1, where its log-likelihood is infinite


class BiomarkerAssay(DilutionAssay):
    """A test that is positive when a pool's mean level of a biomarker exceeds a threshold.

    Its accuracy for each pool size and number of positives is learnt from readings of single
    specimens, with no model for their distribution. Fits treat it as known; `bootstrap` does not.

    Parameters
    ----------
    negatives, positives : arrays, or frozen scipy.stats distributions
        At least 10 readings each, from specimens of known status; or the known distributions of
        their true levels, before any error.
    error : frozen scipy.stats.norm or laplace, (function, sampler), "replicates", or None
        The measurement error of one reading. `function(u)` is its characteristic function, and
        `sampler(size, rng)` draws from it. "replicates" learns a symmetric error from readings
        with a row for each specimen and a column for each time that it was read.
    threshold : float, {pool size: float} or "optimal"
        "optimal" minimises the variance of the curve. It needs the pools' readings, through
        `PooledData.from_measurements`, or `simulate`.
    bandwidth : "simex" or float
        In the readings' units; the Fourier integral is cut off at its reciprocal.
    seed : int
        For the simulations that choose the bandwidth or, with no error, sample pools.

    References
    ----------
    Delaigle and Hall, "Nonparametric methods for group testing data, taking dilution into account".

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> assay = pr.BiomarkerAssay(rng.normal(0.1, 0.02, 99), rng.normal(1, 0.2, 99), threshold=0.2)
    >>> assay.positive_probability(5, 1) > 0.9, assay.positive_probability(15, 1) < 0.1
    (True, True)
    """

    def __init__(
        self,
        negatives: Any,
        positives: Any,
        *,
        error: Any = None,
        threshold: float | Mapping[int, float] | str = "optimal",
        bandwidth: float | str = "simex",
        seed: Seed = 0,
    ) -> None:
        self._known = KnownLevels.of(negatives, positives)
        self._replicates = None
        if isinstance(error, str) and error == "replicates":
            self._replicates = Replicates.of(negatives, positives)
            negatives, positives = self._replicates.readings()
            error = self._replicates.error()
        self._error = error if error is None or self._replicates else MeasurementError.of(error)
        self._noise = self._error.deviation if self._error else 0.0
        if self._known:  # typical levels stand in for readings when thresholds are proposed
            self._negatives, self._positives = check_training(*self._known.quantiles(), 0)
        else:
            self._negatives, self._positives = check_training(negatives, positives, self._noise)
        self._thresholds: dict[int, float] = {}  # by pool size: given, or chosen so far
        self._common: float | None = None  # the threshold, if one was given for every size
        self._optimal = isinstance(threshold, str) and threshold == "optimal"
        if isinstance(threshold, Mapping) and threshold:
            self._thresholds = {_size(k): self._checked(value) for k, value in threshold.items()}
        elif not self._optimal:
            self._common = self._checked(threshold)
        if not (
            bandwidth == "simex" or (isinstance(bandwidth, Real) and 0 < float(bandwidth) < np.inf)
        ):
            raise DataError(
                f'bandwidth must be "simex" or a positive number, not {quote(bandwidth)}.'
            )
        self._bandwidth = bandwidth
        self._entropy = int(np.random.default_rng(seed).integers(2**63))
        self._prevalence: float | None = None  # that optimal thresholds are chosen for
        # Filled on demand by pool size, with values that do not depend on the order of asking.
        self._cutoffs: dict[int, Floats] = {}
        self._candidates: dict[int, tuple[Floats, Floats]] = {}
        self._tables: dict[tuple[int, float], Floats] = {}

    def positive_probability(
        self, pool_size: int, n_positive: int, threshold: float | None = None
    ) -> float:
        """The chance of a positive result: 1 − specificity for no positives, else a sensitivity."""
        table = self._table(pool_size, threshold)
        if not (isinstance(n_positive, Integral) and 0 <= n_positive <= pool_size):
            raise DataError(
                f"n_positive must be a whole number from 0 to {pool_size}, not {n_positive}."
            )
        return float(table[n_positive])

    def accuracy_table(
        self, pool_sizes: Iterable[int] = (1, 2, 5, 10, 15, 20), threshold: float | None = None
    ) -> pd.DataFrame:
        """By pool size: threshold, specificity, and sensitivity to 1, 2 and 3 positives."""
        rows = {}
        for size in pool_sizes:
            table = np.r_[self._table(size, threshold), np.nan, np.nan]
            used = self._threshold(size) if threshold is None else threshold
            rows[size] = used, 1 - table[0], *table[1:4]
        names = ["threshold", "specificity", "sensitivity_1", "sensitivity_2", "sensitivity_3"]
        return pd.DataFrame.from_dict(rows, "index", columns=names).rename_axis("pool_size")

    def plot(
        self,
        ax: Any = None,
        *,
        pool_sizes: Iterable[int] = range(1, 21),
        threshold: float | None = None,
    ) -> Any:
        """Draw `accuracy_table` against pool size, and return the axes."""
        return _plot_accuracy(self.accuracy_table(pool_sizes, threshold), ax)

    def positive_probabilities(self, pool_size: int) -> Floats:
        table = self._table(pool_size, None)
        if table.max() - table[0] < LEAST_CONTRAST:
            raise DataError(
                f"At a threshold of {self._threshold(pool_size):g} the test tells nothing about "
                f"pools of {pool_size}: it is positive {table[0]:.0%} of the time with no positive "
                f"specimen, and {table[-1]:.0%} with all. {self._where_to_put_it()}"
            )
        return table.copy()

    def __repr__(self) -> str:
        chosen = ", ".join(
            f"{size}: {value:.4g}" for size, value in sorted(self._thresholds.items())
        )
        if chosen:
            threshold = f"{{{chosen}}}"
        else:
            threshold = "'optimal'" if self._optimal else str(self._common)
        readings = f"{len(self._negatives)} + {len(self._positives)} readings"
        readings = "known distributions" if self._known else readings
        if self._replicates:
            readings += f", estimated error {self._noise:.3g}"
        return f"BiomarkerAssay({readings}, threshold={threshold})"

    def _where_to_put_it(self) -> str:
        low, high = np.median(self._negatives), np.median(self._positives)
        return f"Choose one between the typical readings, {low:.3g} and {high:.3g}."

    def _checked(self, threshold: object) -> float:
        if not (isinstance(threshold, Real) and np.isfinite(float(threshold))):
            raise DataError(
                f'threshold must be a number, {{pool size: number}} or "optimal", not '
                f"{quote(threshold)}."
            )
        if not self._negatives.min() < float(threshold) < self._positives.max():
            raise DataError(
                f"At a threshold of {threshold} the test tells nothing: all training readings lie "
                f"on one side of it. {self._where_to_put_it()}"
            )
        return float(threshold)

    def _threshold(self, pool_size: int) -> float:
        if self._common is not None:
            return self._common
        if pool_size in self._thresholds:
            return self._thresholds[pool_size]
        if not self._optimal:
            raise DataError(
                f"There is no threshold for pools of {pool_size}, only for "
                f"{listing(sorted(self._thresholds))}. Add one to threshold=."
            )
        if self._prevalence is None:
            raise DataError(
                'An "optimal" threshold is chosen from the pools\' readings, which '
                "PooledData.from_measurements takes. Otherwise give the laboratory's, as "
                "threshold=."
            )
        thresholds, table = self._search(pool_size)
        variances = variance(table, self._prevalence)
        if not np.isfinite(variances).any():
            raise DataError(
                f"No threshold tells anything about pools of {pool_size}. Use smaller pools."
            )
        # Where the two groups do not overlap many thresholds tie, and the middle is safest.
        best = thresholds[variances <= TIED_VARIANCE * variances.min()]
        self._thresholds[pool_size] = float(best[np.abs(best - (best[0] + best[-1]) / 2).argmin()])
        return self._thresholds[pool_size]

    def _search(self, size: int) -> tuple[Floats, Floats]:
        """The candidate thresholds for a pool size, and `_exceedance` at each."""
        if size not in self._candidates:
            thresholds = candidates(self._negatives, self._positives, _size(size), self._noise)
            self._candidates[size] = thresholds, self._exceedance(size, thresholds)
        return self._candidates[size]

    def _table(self, pool_size: int, threshold: float | None) -> Floats:
        """The chance of a positive result, for each number of positives in the pool."""
        size = _size(pool_size)
        key = size, self._threshold(size) if threshold is None else float(threshold)
        if not np.isfinite(key[1]):
            raise DataError(f"threshold must be a finite number, not {threshold}.")
        if key not in self._tables:
            self._tables[key] = self._exceedance(size, np.array(key[1:]))[0]
        return self._tables[key]

    def _exceedance(self, size: int, thresholds: Floats) -> Floats:
        """The chance that a pool's reading is above a threshold, by (threshold, positives)."""
        if self._known:
            return self._known.exceedance(size, thresholds, self._error)
        readings = self._negatives, self._positives
        rng = np.random.default_rng([self._entropy, size])
        if self._error is None or size == 1:
            return exceedance_without_error(*readings, size, thresholds, rng)
        if size not in self._cutoffs:
            self._cutoffs[size] = np.array(
                [simex_cutoff(*readings, size, count, self._error, rng) for count in (0, 1)]
                if isinstance(self._bandwidth, str)
                else [1 / self._bandwidth] * 2
            )
        clear, table = self._error.exceedance(*readings, size, thresholds, self._cutoffs[size])
        table[:, 0] = clear[:, 0]
        # With a measurement error no result is impossible, though the integral may reach 0 or 1.
        return np.asarray(table.clip(LEAST_CHANCE, 1 - LEAST_CHANCE))

    def _for_prevalence(self, prevalence: float) -> "BiomarkerAssay":
        if not self._optimal or self._prevalence is not None:
            return self
        settled = copy.copy(self)
        settled._prevalence = float(np.clip(prevalence, *PREVALENCE_RANGE))
        settled._thresholds = {}
        return settled

    def _classify(self, pool_size: Ints, readings: Floats) -> "tuple[BiomarkerAssay, Bools]":
        sizes, of_pool = np.unique(pool_size, return_inverse=True)

        def results(assay: BiomarkerAssay) -> Bools:
            return readings > np.array([assay._threshold(size) for size in sizes.tolist()])[of_pool]

        # Thresholds depend on the prevalence, and its estimate a little on them. Mean levels mix
        # linearly, which gives a start; maximum likelihood refines it.
        low, high = self._negatives.mean(), self._positives.mean()
        assay = self._for_prevalence((np.average(readings, weights=pool_size) - low) / (high - low))
        grid = special.expit(np.linspace(*LOG_ODDS_RANGE, GRID_POINTS))
        for _ in range(0 if assay is self else REFINEMENTS):
            positive, total = np.bincount(of_pool, results(assay)), np.bincount(of_pool)
            chance = np.array([binomial(n, grid) @ assay._table(n, None) for n in sizes.tolist()])
            chance = chance.clip(LOG_FLOOR, 1 - LOG_FLOOR)
            log_likelihood = positive @ np.log(chance) + (total - positive) @ np.log1p(-chance)
            assay = self._for_prevalence(grid[log_likelihood.argmax()])
        return assay, results(assay)

    def _resample(self, rng: np.random.Generator) -> "BiomarkerAssay":
        """The assay with its training readings resampled. Thresholds and cut-offs are kept."""
        if self._known:
            return self
        other = copy.copy(self)
        if self._replicates:
            drawn = self._replicates.resample(rng)
            other._negatives, other._positives = drawn.readings()
            other._error = drawn.error()
        else:
            other._negatives = rng.choice(self._negatives, len(self._negatives))
            other._positives = rng.choice(self._positives, len(self._positives))
        other._thresholds, other._cutoffs = dict(self._thresholds), dict(self._cutoffs)
        other._candidates, other._tables = {}, {}
        return other


def _plot_accuracy(table: pd.DataFrame, ax: Any) -> Any:
    (ax,) = panels(ax)
    ax.plot(table.index, table["specificity"], "--", color=COLOURS[-1], label="specificity")
    for count, colour in zip((1, 2, 3), COLOURS, strict=False):
        label = f"sensitivity, {count} {'positives' if count > 1 else 'positive'}"
        ax.plot(table.index, table[f"sensitivity_{count}"], ".-", color=colour, label=label)
    ax.set(xlabel="pool size", ylabel="probability of a right result", ylim=(-0.02, 1.02))
    ax.locator_params(axis="x", integer=True)
    ax.legend(frameon=False)
    return ax


def _size(pool_size: object) -> int:
    if not (isinstance(pool_size, Integral) and 1 <= int(pool_size) <= MAX_POOL_SIZE):
        raise DataError(
            f"A BiomarkerAssay takes whole pool sizes from 1 to {MAX_POOL_SIZE}, not "
            f"{quote(pool_size)}."
        )
    return int(pool_size)
