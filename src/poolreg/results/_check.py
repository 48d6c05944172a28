"""Checks of a fitted model: observed against expected, with p-values that allow for the fitting."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse
from scipy import special

from poolreg._errors import DataError, listing
from poolreg._plotting import COLOURS, literal, panels
from poolreg._typing import Floats, Ints, Seed
from poolreg.data._clusters import Clusters, one_column, refuse_mixing
from poolreg.data._records import Records
from poolreg.data._table import Columns
from poolreg.fitting._accuracy import clumping
from poolreg.results._first_pools import FirstPools, Fitted, retest_counts
from poolreg.results._summary import Summary

DRAWS = 1999
MOST_CLUSTERS = 1000  # beyond, neighbours in the order of their labels are taken together

PASSED = "This check found no fault."
ADVICE = {
    "risk": "Positives do not follow the predicted risk: try pr.gam, another link or more terms.",
    "pool size": (
        "Positives do not follow pool size: large pools may dilute, which pr.BiomarkerAssay "
        "models, or size may go with risk, and then belongs in the formula."
    ),
    "cluster": "Clusters differ more than the model allows: add (1 | {}) to the formula of pr.glm.",
    "clumping": (
        "Positives clump within pools: add a random effect or a covariate for what pool-mates "
        "share."
    ),
}


class _Part(NamedTuple):
    pvalue: float
    counts: pd.DataFrame  # observed and expected, with the index named for the plot's axis
    advice: str

    @property
    def failed(self) -> bool:
        return self.pvalue < 0.05


@dataclass(frozen=True, eq=False, repr=False)
class Check:
    """What ``fit.check()`` returns. A check that the data cannot make is left out."""

    _parts: dict[str, _Part]
    _notes: tuple[str, ...] = ()

    @property
    def table(self) -> pd.DataFrame:
        """A row for each check: pvalue, and advice, which names a fault only if p is below 0.05."""
        pvalues = np.array([part.pvalue for part in self._parts.values()], float)
        advice = [part.advice if part.failed else PASSED for part in self._parts.values()]
        columns = {"pvalue": pvalues, "advice": advice}
        return pd.DataFrame(columns, pd.Index(list(self._parts), name="check"))

    def summary(self) -> Summary:
        """The counts behind each check, and the advice of those with p below 0.05."""
        facts = {name: f"p = {part.pvalue:.3g}" for name, part in self._parts.items()}
        tables = {
            f"By {name}": part.counts
            for name, part in self._parts.items()
            if 0 < len(part.counts) <= 12
        }
        notes = [part.advice for part in self._parts.values() if part.failed]
        verdict = "No check found a fault." if facts else "The model leaves nothing to check."
        return Summary("Checks of the model", facts, tables, [*(notes or [verdict]), *self._notes])

    def plot(self, ax: Any = None) -> Any:
        """A panel for each check. Returns the axes."""
        if not self._parts:
            raise DataError("The model leaves nothing to check, so there is nothing to plot.")
        axes = panels(ax, len(self._parts))
        for each, (name, (pvalue, counts, _)) in zip(axes, self._parts.items(), strict=True):
            each.set_title(f"{name}: p = {pvalue:.2g}", size="medium")
            if name == "cluster":
                each.axline((0, 0), slope=1, color=COLOURS[-1], linewidth=0.8)
                each.plot(
                    counts["expected"], counts["observed"], "o", color=COLOURS[0], markersize=4
                )
                each.set(xlabel="expected positive pools", ylabel="observed")
                continue
            place = np.arange(len(counts))
            each.bar(place, counts["expected"], color=COLOURS[0], alpha=0.3, label="expected")
            each.plot(place, counts["observed"], "o", color=COLOURS[1], label="observed")
            each.set_xticks(
                place, map(literal, counts.index), size="small", rotation=30 * (len(place) > 4)
            )
            each.set(xlabel=counts.index.name, ylabel="positive pools")
            each.legend(frameon=False, fontsize="small")
        return axes[0] if len(axes) == 1 else np.array(axes)

    def __repr__(self) -> str:
        return str(self.summary())


def check(
    records: Records,
    fitted: Fitted,
    cluster: Columns | None,
    seed: Seed,
    allowed_for: tuple[str, ...],
) -> Check:
    """`cluster` is to be checked. `allowed_for` is that of the fit's sandwich errors, if any."""
    rng, pools, regression = (
        np.random.default_rng(seed),
        FirstPools(records, fitted),
        fitted.regression,
    )
    # Fitted effects follow the results, so pools are ranked without them.
    risk = pools.mean(
        regression.link.inverse(fitted.eta if fitted.typical is None else fitted.typical)
    )
    groups: dict[str, tuple[Ints, Any]] = {}
    for name, values, most in ("risk", risk.astype(np.float32), 6), ("pool size", pools.size, 3):
        bins = pools.bins(values, most)
        ranges = pd.Series(values).groupby(bins).agg(["min", "max"]).to_numpy()
        form = "{:.2g}" if name == "risk" else "{:d}"
        spans = ["–".join(dict.fromkeys(map(form.format, ends))) for ends in ranges]
        groups[name] = bins, pd.Index(spans, name=name)
    if cluster is not None:
        cluster = one_column(cluster)
        clusters, of_row = Clusters.of(records.table, cluster)
        refuse_mixing(regression.evidence, of_row, cluster, "The check by cluster")
        unit, alike = records.tests.a_member[pools.tests], records.tests.alike
        used, codes = np.unique(of_row[alike.row[unit] if alike else unit], return_inverse=True)
        together = -(-len(used) // MOST_CLUSTERS)
        groups["cluster"] = codes // together, clusters.labels[used[::together]]
    parts = {}
    for name, (bins, labels) in groups.items():
        if len(labels) == 1:
            continue
        pvalue, counts = _compare(fitted, pools, bins, rng)
        if allowed_for and name != "cluster" and np.isfinite(pvalue):
            codes = Clusters.of(records.table, allowed_for)[1][regression.evidence.rows.index]
            pvalue = _compare_by_cluster(fitted, pools, bins, codes, rng)
        if np.isfinite(pvalue):
            advice = ADVICE[name].format(cluster)
            parts[name] = _Part(pvalue, _frame(counts, labels), advice)
    tests, notes = records.tests, []
    retested = (tests.size[tests.test] < tests.largest_size()[tests.member]).any()
    if allowed_for:
        notes.append(
            f"The checks by risk and pool size allow for the clusters of {listing(allowed_for)}."
            + " Clumping is not checked, since pool-mates share a cluster." * bool(retested)
        )
    elif retested:
        z = clumping(regression.evidence, regression.log_weights(fitted.eta), fitted.accuracy)
        retests = retest_counts(records, fitted, pools)
        labels = pd.Index(["0", "1", "2 or more"], name="positive retests")
        shown = _frame(np.empty((2, 0)), labels[:0]) if retests is None else _frame(retests, labels)
        parts["clumping"] = _Part(float(special.ndtr(-z)), shown, ADVICE["clumping"])
    return Check(parts, tuple(notes))


def _frame(counts: Floats, labels: Any) -> pd.DataFrame:
    return pd.DataFrame({"observed": counts[0].round().astype(int), "expected": counts[1]}, labels)


def _compare(
    fitted: Fitted, pools: FirstPools, bins: Ints, rng: np.random.Generator
) -> tuple[float, Floats]:
    """Pearson's statistic for positive pools by bin, against its simulated distribution.

    Each draw takes the counts from binomials of the right mean and variance, and subtracts what
    the fit would have followed of them, to first order. NaN if the fit would follow everything.
    """
    sums = scipy.sparse.csr_array((pools.frequency, (bins, np.arange(len(bins)))))
    chance = pools.chance.clip(1e-12, 1 - 1e-12)
    observed, expected, variance = (
        sums @ v for v in (pools.positive, chance, chance * (1 - chance))
    )
    spread = fitted.spread(
        scipy.sparse.csr_array(sums @ pools.by_eta), np.asarray(sums @ pools.by_accuracy)
    )
    sd = np.sqrt(variance)
    followed, turn = np.linalg.eigh(spread / np.outer(sd, sd))
    followed = followed.clip(0, 1)
    # The expected counts at modes are a little off in total, which is no fault of the model.
    overall = sd / np.linalg.norm(sd) * (fitted.typical is not None)
    left = len(sd) - followed.sum() - (overall @ overall - (overall @ turn) ** 2 @ followed)
    counts = np.array([observed, expected])
    if left < 0.3:
        return np.nan, counts
    trials = np.ceil(expected**2 / np.maximum(expected - variance, 1e-9 * expected) - 1e-6).astype(
        np.int64
    )
    share = expected / trials
    drawn = (rng.binomial(trials, share, (DRAWS, len(sd))) - expected) / np.sqrt(
        expected * (1 - share)
    )
    elsewhere = rng.normal(size=drawn.shape) * np.sqrt(followed * (1 - followed))
    drawn -= (drawn @ turn * followed + elsewhere) @ turn.T
    residuals = np.vstack([(observed - expected) / sd, drawn])
    residuals -= np.outer(residuals @ overall, overall)
    statistics = residuals**2 @ (variance / (variance + 1))  # bins with next to nothing count less
    return float((statistics >= statistics[0] * (1 - 1e-9)).mean()), counts


def _compare_by_cluster(
    fitted: Fitted, pools: FirstPools, bins: Ints, codes: Ints, rng: np.random.Generator
) -> float:
    """The same comparison, where only whole clusters are independent. `codes` are by position.

    Each cluster's residuals, less what the fit followed of them, have their signs flipped at
    random. See Hemerik, Goeman and Finos, "Robust testing in generalized linear models by sign
    flipping score contributions".
    """
    assert fitted.followed
    codes, pooled = np.unique(codes, return_inverse=True)[1], pools.of_position >= 0
    cluster = np.empty(len(bins), np.int64)
    cluster[pools.of_position[pooled]] = codes[pooled]
    sums = scipy.sparse.csr_array((pools.frequency, (bins, np.arange(len(bins)))))
    followed = fitted.followed(
        scipy.sparse.csr_array(sums @ pools.by_eta), np.asarray(sums @ pools.by_accuracy), codes
    )
    residuals = np.zeros_like(followed)
    np.add.at(residuals, (cluster, bins), pools.frequency * (pools.positive - pools.chance))
    residuals -= followed
    if len(residuals) > MOST_CLUSTERS:
        starts = np.arange(0, len(residuals), -(-len(residuals) // MOST_CLUSTERS))
        residuals = np.add.reduceat(residuals, starts)
    signs = np.vstack([np.ones(len(residuals)), rng.choice([-1, 1], (DRAWS, len(residuals)))])
    # As in `_compare`, bins with next to nothing count less.
    statistics = (signs @ residuals) ** 2 @ (1 / ((residuals**2).sum(axis=0) + 1))
    return float((statistics >= statistics[0] * (1 - 1e-9)).mean())
