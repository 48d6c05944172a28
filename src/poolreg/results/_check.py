"""Checks of a fitted model. Most compare the first pools' results with what the fit expects.

To add one, write a function from `Inspection` to `Finding`, and name it in CHECKS.
`Inspection.compare` does the rest for any way of putting the first pools in bins.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
from scipy import special

from poolreg._errors import DataError, listing
from poolreg._typing import Floats, Ints, Seed
from poolreg.data._clusters import Clusters, one_column, refuse_mixing
from poolreg.data._pooled import records_of
from poolreg.data._records import Records
from poolreg.data._table import Columns
from poolreg.fitting._accuracy import clumping
from poolreg.fitting._blas import one_blas_thread
from poolreg.results._check_result import Check, Finding, counts_frame
from poolreg.results._first_pools import CERTAIN, FirstPools, retest_counts
from poolreg.results._regression_fit import RegressionFit
from poolreg.results._training import Training

DRAWS = 1999  # with the observed counts, p-values are then multiples of 1 in 2,000
RISK_BANDS, SIZE_BANDS = 6, 3  # at most: enough to show a curve, and small, middling and large
MOST_CLUSTERS = 1000  # beyond, neighbours in the order of their labels are taken together
LEAST_DF = 0.3  # with fewer degrees of freedom, the fit follows the counts and leaves no test
WHOLE = 1e-6  # a number of trials that is this near a whole one is not rounded up
ROUNDING = 1e-9  # relative; statistics that are this near count as tied


@dataclass(frozen=True)
class Inspection:
    """What a check has to go on."""

    records: Records
    training: Training
    pools: FirstPools
    rng: np.random.Generator
    cluster_to_check: Columns | None
    sandwich_clusters: tuple[str, ...]  # the clusters of the fit's sandwich errors, if it has those

    def compare(
        self, bins: Ints, labels: "pd.Index[Any]", advice: str, *, allow_for_clusters: bool = True
    ) -> Finding | None:
        """Observed against expected positive pools, given each first pool's bin.

        Bins are numbered from 0. `labels` has one for each, and its name labels the plot's axis.
        """
        if len(labels) == 1:
            return None
        pvalue, counts = _pearson_test(self, bins)
        if np.isnan(pvalue):
            return None
        if (
            self.sandwich_clusters and allow_for_clusters
        ):  # Pearson's has shown only that there is a test
            pvalue = _sign_flip_test(self, bins)
        return Finding(pvalue, counts_frame(counts, labels), advice)

    def compare_bands(
        self, name: str, values: np.ndarray, most: int, form: str, advice: str
    ) -> Finding | None:
        """The same in at most so many bands of each first pool's value, which `form` formats."""
        bins = self.pools.bins(values, most)
        ranges = pd.Series(values).groupby(bins).agg(["min", "max"]).to_numpy()
        labels = ["–".join(dict.fromkeys(map(form.format, ends))) for ends in ranges]
        return self.compare(bins, pd.Index(labels, name=name), advice)

    @property
    def has_retests(self) -> bool:
        """Whether someone was also in a smaller test than their largest."""
        return not self.records.tests.among_largest().all()


def by_risk(inspection: Inspection) -> Finding | None:
    """Fitted random effects follow the results, so pools are ranked without them."""
    training = inspection.training
    risk = inspection.pools.mean(training.regression.link.inverse(training.typical_predictor()))
    rounded = risk.astype(np.float32)  # so that risks which differ only by rounding stay together
    advice = "Positives do not follow the predicted risk: try pr.gam, another link or more terms."
    return inspection.compare_bands("risk", rounded, RISK_BANDS, "{:.2g}", advice)


def by_pool_size(inspection: Inspection) -> Finding | None:
    advice = (
        "Positives do not follow pool size: large pools may dilute, which pr.BiomarkerAssay "
        "models, or size may go with risk, and then belongs in the formula."
    )
    return inspection.compare_bands("pool size", inspection.pools.size, SIZE_BANDS, "{:d}", advice)


def by_cluster(inspection: Inspection) -> Finding | None:
    if inspection.cluster_to_check is None:
        return None
    column = one_column(inspection.cluster_to_check)
    clusters, of_row = Clusters.of(inspection.records.table, column)
    refuse_mixing(inspection.training.regression.evidence, of_row, column, "The check by cluster")
    tested, codes = np.unique(of_row[inspection.pools.row], return_inverse=True)
    together = _run_length(len(tested))
    advice = (
        f"Clusters differ more than the model allows: add (1 | {column}) to the formula of pr.glm."
    )
    labels = clusters.labels[tested[::together]]
    return inspection.compare(codes // together, labels, advice, allow_for_clusters=False)


def within_pools(inspection: Inspection) -> Finding | None:
    """Whether positives clump, by a score test. Its counts of positive retests are only shown."""
    if inspection.sandwich_clusters or not inspection.has_retests:
        return None
    training, regression = inspection.training, inspection.training.regression
    log_weights = regression.log_weights(training.predictor())
    z = clumping(regression.evidence, log_weights, training.accuracy)
    labels = pd.Index(["0", "1", "2 or more"], name="positive retests")
    counts = retest_counts(inspection.records, training, inspection.pools)
    if counts is None:
        counts, labels = np.empty((2, 0)), labels[:0]
    advice = (
        "Positives clump within pools: add a random effect or a covariate for what pool-mates "
        "share."
    )
    return Finding(float(special.ndtr(-z)), counts_frame(counts, labels), advice)


# A check returns None if the data cannot make it.
CHECKS: dict[str, Callable[[Inspection], Finding | None]] = {
    "risk": by_risk,
    "pool size": by_pool_size,
    "cluster": by_cluster,
    "clumping": within_pools,
}


@one_blas_thread()
def check(fit: RegressionFit, *, cluster: Columns | None = None, seed: Seed = None) -> Check:
    """Does the model fit? Compares observed with expected counts of positive pools.

    They are compared by predicted risk, by pool size, by `cluster` if one is named, and by the
    positives within them if there are retests. `seed` is for the simulated p-values. A fit with
    ``cluster=`` has checks that allow for its clusters.

    Examples
    --------
    >>> list(pr.glm("~ age", screening).check(seed=0).table.index)
    ['risk', 'clumping']
    """
    if fit._training is None or not fit.converged:
        raise DataError("check needs a fit that converged, of data that says who shared a pool.")
    records, rng = records_of(fit.data), np.random.default_rng(seed)
    pools = FirstPools(records, fit._training)
    inspection = Inspection(records, fit._training, pools, rng, cluster, fit._cluster)
    findings = {name: finding for name, run in CHECKS.items() if (finding := run(inspection))}
    if not fit._cluster:
        return Check(findings)
    note = f"The checks allow for the clusters of {listing(fit._cluster)}, except any by cluster."
    if inspection.has_retests:
        note += " Clumping is not checked, since pool-mates share a cluster."
    return Check(findings, (note,))


def _run_length(n_clusters: int) -> int:
    """How many neighbours are taken together, to leave at most MOST_CLUSTERS."""
    return -(-n_clusters // MOST_CLUSTERS)


def _totals_by_bin(pools: FirstPools, bins: Ints) -> scipy.sparse.csr_array:
    """The matrix that adds up a value for each first pool."""
    return scipy.sparse.csr_array((pools.frequency, (bins, np.arange(len(bins)))))


def _derivatives(
    pools: FirstPools, totals: scipy.sparse.csr_array
) -> tuple[scipy.sparse.csr_array, Floats]:
    """Of the expected counts, in the linear predictor and in the accuracy."""
    return scipy.sparse.csr_array(totals @ pools.by_eta), np.asarray(totals @ pools.by_accuracy)


def _pvalue(statistics: Floats) -> float:
    """The observed statistic is the first."""
    return float((statistics >= statistics[0] * (1 - ROUNDING)).mean())


def _pearson_test(inspection: Inspection, bins: Ints) -> tuple[float, Floats]:
    """The p-value of Pearson's statistic, by simulation; and the observed and expected counts.

    Bins of predicted risk are as in Hosmer and Lemeshow, "Goodness of fit tests for the multiple
    logistic regression model". The statistic is not χ², since counts are small and the fit has
    followed them in part (Chernoff and Lehmann, "The use of maximum likelihood estimates in χ²
    tests for goodness of fit"). So counts are drawn, and lose what a fit would have followed of
    them, to first order. The p-value is NaN if it would follow everything.
    """
    pools, training, rng = inspection.pools, inspection.training, inspection.rng
    totals, chance = _totals_by_bin(pools, bins), pools.chance.clip(CERTAIN, 1 - CERTAIN)
    observed, expected = totals @ pools.positive, totals @ chance
    variance = totals @ (chance * (1 - chance))
    counts, sd = np.array([observed, expected]), np.sqrt(variance)

    # The covariance of the standardised expected counts is their hat matrix, H. Residuals have the
    # covariance I - H: along each of its directions the fit follows a share of them, the leverage.
    of_expected = training.covariance_of(*_derivatives(pools, totals))
    leverage, directions = np.linalg.eigh(of_expected / np.outer(sd, sd))
    leverage = leverage.clip(0, 1)
    # At the modes of random effects the expected total is a little off, which is no fault of the
    # model. So that direction is ignored.
    ignored = sd / np.linalg.norm(sd) if training.has_effects else np.zeros(len(sd))
    lost_by_ignoring = ignored @ ignored - (ignored @ directions) ** 2 @ leverage
    if len(sd) - leverage.sum() - lost_by_ignoring < LEAST_DF:
        return np.nan, counts

    drawn = _draw_residuals(expected, variance, rng)
    # The fit also moves with results that these counts leave out, such as retests.
    from_elsewhere = rng.normal(size=drawn.shape) * np.sqrt(leverage * (1 - leverage))
    drawn -= (drawn @ directions * leverage + from_elsewhere) @ directions.T
    residuals = np.vstack([(observed - expected) / sd, drawn])
    residuals -= np.outer(residuals @ ignored, ignored)
    weights = variance / (variance + 1)  # bins that expect next to nothing count less
    return _pvalue(residuals**2 @ weights), counts


def _draw_residuals(expected: Floats, variance: Floats, rng: np.random.Generator) -> Floats:
    """Standardised counts by (draw, bin), from binomials of about this mean and variance."""
    # A binomial's trials are its mean² / (mean - variance).
    exact_trials = expected**2 / np.maximum(expected - variance, ROUNDING * expected)
    trials = np.ceil(exact_trials - WHOLE).astype(np.int64)
    chance = expected / trials
    counts = rng.binomial(trials, chance, (DRAWS, len(expected)))
    return np.asarray((counts - expected) / np.sqrt(expected * (1 - chance)))


def _sign_flip_test(inspection: Inspection, bins: Ints) -> float:
    """The same comparison, where only whole clusters are independent.

    Each cluster's residuals, less what the fit followed of them, have their signs flipped at
    random. See Hemerik, Goeman and Finos, "Robust testing in generalized linear models by sign
    flipping score contributions".
    """
    pools, training = inspection.pools, inspection.training
    of_row = Clusters.of(inspection.records.table, inspection.sandwich_clusters)[1]
    codes = np.unique(of_row[training.regression.evidence.rows.index], return_inverse=True)[1]
    pooled, of_pool = pools.of_position >= 0, np.empty(len(bins), np.int64)
    of_pool[pools.of_position[pooled]] = codes[pooled]

    residuals = -training.influences(*_derivatives(pools, _totals_by_bin(pools, bins)), codes)
    np.add.at(residuals, (of_pool, bins), pools.frequency * (pools.positive - pools.chance))
    starts = np.arange(0, len(residuals), _run_length(len(residuals)))
    residuals = np.add.reduceat(residuals, starts)

    flips = inspection.rng.choice([-1, 1], (DRAWS, len(residuals)))
    signs = np.vstack([np.ones(len(residuals)), flips])
    weights = 1 / ((residuals**2).sum(axis=0) + 1)  # bins that expect next to nothing count less
    return _pvalue((signs @ residuals) ** 2 @ weights)
