"""Whether answers that rest on normal random effects describe the clusters that were sampled."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from poolreg._errors import quote, warn
from poolreg._typing import Floats, Ints
from poolreg.data._clusters import mostly_within
from poolreg.data._keys import describe, group_rows
from poolreg.data._records import Records
from poolreg.fitting.random._averages import average_risk
from poolreg.results._random_effects import RandomEffects
from poolreg.results._risk import Risk

NOTABLE = 1.25  # a ratio of means; with normal effects, the two below are seldom so far apart
# With G clusters that have k positive pools each, the variance of their effects has a standard
# error of at least √(2 / G) / k. Above this, with few positives each, limits for one cluster cover
# under 90%.
VAGUE_VARIANCE, FEW_POSITIVES = 0.1, 2


@dataclass(frozen=True)
class SampledClusters:
    """Two risks for each fitted row: averaged over the normal, and in its own cluster."""

    records: Records
    codes: list[Ints]  # each random term's cluster
    tested: Floats  # individuals
    under_normal: Floats
    sampled: Floats

    @classmethod
    def of(cls, risk: Risk, records: Records, posterior: Floats) -> "SampledClusters":
        """A cluster's own risk is averaged over a normal about its effect.

        That is too high where it has few positives. So all are scaled to account for just the
        infections in the `posterior`.
        """
        assert risk.random
        table, tests = records.table, records.tests
        tested = np.bincount(tests.row, tests.individuals * (tests.depth > 0), len(table))
        rows = risk.linearised(table, "known")
        variance = rows.variances(risk.estimates.working_covariance)
        sampled = average_risk(risk.link, rows.eta, variance)[0]
        sampled *= tested @ posterior / (tested @ sampled)
        under_normal = risk.predict(table, "average")
        return cls(records, risk.random.find(table), tested.astype(float), under_normal, sampled)

    def _ratios(self, codes: Ints, group: Ints, n_groups: int) -> Floats:
        """By group: the mean under the normal over the sampled one. Each cluster counts alike."""
        shares = self.tested / np.bincount(codes, self.tested).clip(1)[codes]
        under_normal = np.bincount(group, shares * self.under_normal, n_groups)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.asarray(under_normal / np.bincount(group, shares * self.sampled, n_groups))

    def warn_of_tail(self) -> bool:
        """Warns if the mean over all clusters that might be is far above that of those sampled."""
        everyone = np.zeros(len(self.tested), np.int64)
        # A tail shows under every term's clusters, and sizes that go with risk under only some.
        ratio = min(self._ratios(codes, everyone, 1).item() for codes in self.codes)
        if ratio > NOTABLE:
            warn(
                f"The average over all clusters that might be is {ratio:.2g} times that of the "
                "sampled ones. It rests on the tail of the fitted normal distribution, where no "
                "cluster was seen, and is too high if infection gathers at a few of them. For the "
                'sampled clusters give clusters="known" to average or predict, or use '
                "pr.prevalence with cluster=."
            )
        return ratio > NOTABLE

    def check_groups(self, names: list[str], average: Callable[[], pd.DataFrame]) -> None:
        """Warns if a group of whole clusters has its own mean outside its `average`'s limits."""
        keys, of_row, _ = group_rows(self.records.all_rows, names)
        group = of_row[self.records.places]
        codes = next((codes for codes in self.codes if mostly_within(codes, group)), None)
        if codes is None or len(keys) == 1:
            return
        ratio = self._ratios(codes, group, len(keys))
        estimate, lower, upper = average()[["estimate", "lower", "upper"]].to_numpy().T
        with np.errstate(divide="ignore", invalid="ignore"):
            own_mean, gap = estimate / ratio, np.abs(np.log(ratio))
        misdescribed = ((own_mean < lower) | (own_mean > upper)) & (gap > np.log(NOTABLE))
        if misdescribed.any():
            k = int(np.where(misdescribed, gap, 0).argmax())
            warn(
                f"For {describe(keys, k)}, the average over all clusters that might be is "
                f"{estimate[k]:.2g}, but its own clusters have about {own_mean[k]:.2g}. The model "
                "takes the clusters of every group to vary alike, and the groups to differ only by "
                "its terms. To describe or compare the groups' own clusters, use average with by= "
                'and clusters="known", or pr.prevalence with by= and cluster=.'
            )


def check_spread_is_known(random: RandomEffects, n_positive: float) -> None:
    """Limits for a single cluster allow for little error in the spread between clusters."""
    for term in random.terms:
        count = len(term.clusters)
        positives = n_positive / count
        if positives < FEW_POSITIVES and np.sqrt(2 / count) > VAGUE_VARIANCE * positives:
            warn(
                f"The clusters of {quote(term.label)} have only {positives:.2g} positive pools "
                "each, so their spread is poorly known, and limits for a single cluster may be too "
                'narrow. Those of .sample() allow for that, with clusters="known".'
            )
            return
