"""A study of prevalence, fixed but for its number of people."""

from functools import cache

import numpy as np
from scipy import special

from poolreg._errors import DataError, quote, warn
from poolreg._typing import Floats
from poolreg.data._assay import SensitivityBySize, binomial
from poolreg.planning import _arrays, _clusters, _outcomes
from poolreg.planning._evaluate import tallies
from poolreg.planning._inputs import (
    chances,
    known_assay,
    number,
    proportion,
    refuse_dilution,
    whole,
)
from poolreg.simulation._schemes import Grid
from poolreg.simulation.protocols import scheme_of

MAX_PEOPLE, MAX_PER_CLUSTER, MAX_SD = 10**10, 100_000, 5
FEW_POOLS = 5  # positive or negative: below it the normal approximation fails
FEW_CLUSTERS, FEW_POOLS_EACH = 10, 3  # with fewer, the spread between clusters is poorly estimated
LEAST_SD = 1e-3  # derivatives by a smaller one are lost in rounding
# The most people whom a protocol may link, which bounds the work of listing or sampling outcomes.
MAX_ARRAY, MAX_MASTER_POOL, MAX_SPLIT_POOL = 2500, 10_000, 200
# Standard errors from the results if everybody were infected. Within two the upper limit is 1, so
# this end needs more room than the other.
CEILING_CLEARANCE = 4
ROUNDING = 1e-9  # relative; a count this near to the number of pools is all of them
# Nodes over the clusters are at most this far apart, in standard deviations and on the logit scale.
RISK_Z_STEP, RISK_LOGIT_STEP = 0.5, 0.25
WIDE_ERROR = 0.45  # on the logit of the mean over clusters: beyond it, intervals vary wildly
_ARRAY_LOGITS = np.arange(-10.0, 5)  # between which an array's efficiency is interpolated


class Study:
    """People are spread evenly over the clusters, and pooled within them."""

    def __init__(
        self, prevalence: object, protocol: object, assay: object, clusters: object, sd: object
    ) -> None:
        self.prevalence = proportion("prevalence", prevalence)
        self.scheme = scheme = scheme_of(protocol)
        self.assay = known_assay(assay, "assay", self.prevalence)
        self.confirm = None
        self.clusters = 1 if clusters is None else whole("clusters", clusters, MAX_PEOPLE)
        if not 0 <= number(sd) <= MAX_SD:
            raise DataError(f"sd, on the logit scale, must be from 0 to {MAX_SD}, not {quote(sd)}.")
        self.sd = number(sd)
        if self.sd and self.clusters < 2:
            raise DataError("sd is between clusters. Give their number, at least 2, as clusters=.")
        self.most_people = self.clusters * MAX_PER_CLUSTER if self.sd else MAX_PEOPLE
        if isinstance(scheme, Grid):
            refuse_dilution(self.assay, "An Array")
            self.pool_size = scheme.columns
            most = MAX_ARRAY
        else:
            self.pool_size = scheme.block
            most = MAX_MASTER_POOL if len(scheme.sizes) == 1 else MAX_SPLIT_POOL
            if scheme.confirm is not None:
                self.confirm = known_assay(
                    scheme.confirm, "the confirmatory assay", self.prevalence
                )
        if scheme.block > most:
            raise DataError(
                f"{protocol} links {scheme.block:,} people, and the limit for planning its "
                f"precision is {most:,}. Use smaller pools."
            )
        if isinstance(scheme, Grid) and isinstance(self.assay, SensitivityBySize):
            warn(
                "The results of an Array cannot be fitted with a sensitivity by pool size, so no "
                "analysis will match this plan. Give one sensitivity, or plan a Dorfman or "
                "Hierarchical protocol."
            )
        self._outcomes = _outcomes.Outcomes(self.assay, self.confirm, self.prevalence)
        self._efficiency = cache(self._efficiency_at)
        self._within = cache(self._within_of)

    def people(self, n: object) -> int:
        """The user's `n`, checked."""
        count = whole("n", n, self.most_people)
        if count < self.clusters:
            raise DataError(
                f"n counts the people in all clusters, so {count:,} is too few for "
                f"{self.clusters:,} clusters."
            )
        return count

    @property
    def has_master_pools(self) -> bool:
        """Whether the results are binomial counts, for which calculations can be exact."""
        return self.scheme.stages == 1 and not self.sd

    @property
    def splits_pools(self) -> bool:
        """Whether retests resolve positive pools."""
        return self.scheme.stages > 1 and self.confirm is None

    def groups(self, n: int, size: int) -> dict[int, int]:
        """How many groups there are of each size, when clusters are cut into groups of `size`."""
        by_size: dict[int, int] = {}
        for people, clusters in self._cluster_sizes(n).items():
            for part, count in _cut(people, size).items():
                by_size[part] = by_size.get(part, 0) + clusters * count
        return by_size

    def positive_chance(self, size: int, prevalence: Floats | float) -> Floats:
        """The chance that a first pool is positive, and confirmed if the protocol confirms."""
        chance = chances(self.assay, size)
        if self.confirm is not None:
            chance = chance * chances(self.confirm, size)
        return np.asarray(binomial(size, prevalence) @ chance).clip(0, 1)

    def rarer_results(self, n: int, prevalence: float) -> float:
        """The expected number of positive first pools, or of negative ones if they are fewer."""
        positive = self._positive_pools(n, *self._risks(prevalence))
        if self.splits_pools:
            return min(positive, n * (1 - prevalence))
        return min(positive, sum(self.groups(n, self.pool_size).values()) - positive)

    def clearances(self, n: int, prevalence: float) -> tuple[float, float]:
        """How far the expected results are from those if nobody, and if everybody, were infected.


        Both are in standard errors. False results say nothing of the prevalence, however many they
        are. At an end that has none `rarer_results` is the measure, and the clearance is infinite.
        """
        pools = sum(self.groups(n, self.pool_size).values())
        floor, ceiling = (self._positive_pools(n, np.array([p]), np.ones(1)) for p in (0.0, 1.0))
        if self.splits_pools:
            error = self._variance_unclustered(n, prevalence) ** 0.5
            return prevalence / error if floor else np.inf, np.inf
        positive = self._positive_pools(n, *self._risks(prevalence))
        error = max(positive * (1 - positive / pools), _outcomes.TINY) ** 0.5
        return (
            (positive - floor) / error if floor else np.inf,
            (ceiling - positive) / error if ceiling < pools * (1 - ROUNDING) else np.inf,
        )

    def detection(self, n: int, prevalence: float) -> float:
        """The chance of any positive first pool."""
        risks, weight = self._risks(prevalence) if prevalence else (np.zeros(1), np.ones(1))
        log_none = 0.0
        for people, clusters in self._cluster_sizes(n).items():
            none = sum(
                special.xlog1py(count, -self.positive_chance(size, risks))
                for size, count in _cut(people, self.pool_size).items()
            )
            log_none += float(special.xlog1py(clusters, max(float(weight @ np.expm1(none)), -1.0)))
        return float(-np.expm1(log_none))

    def tests(self, n: int) -> float:
        """The expected number of tests."""
        blocks = self.groups(n, self.scheme.block)
        schemes = [self.scheme] * len(blocks)
        people = np.array(list(blocks))
        assays = [self.assay, self.assay, *([self.confirm] if self.confirm else [])]
        risks, weight = self._risks(self.prevalence)
        by_risk = [tallies(schemes, np.full(people.max(), p), people, assays)[:, 0] for p in risks]
        return float(np.average(by_risk, 0, weight) @ np.array(list(blocks.values())))

    def variance(self, n: int, prevalence: float) -> float:
        """The variance of the estimated average prevalence, from the expected information."""
        if not self.sd:
            return self._variance_unclustered(n, prevalence)
        return float(self.covariance(n, prevalence, self.sd)[0, 0])

    def covariance(self, n: int, prevalence: float, sd: float) -> Floats:
        """The covariance of the estimated average and the estimated sd, at this true `sd`."""
        sd = max(sd, LEAST_SD)
        mean = _clusters.centre(prevalence, sd)
        information = np.zeros((2, 2))
        for people, clusters in self._cluster_sizes(n).items():
            within = self._within(people)
            pools = -(-people // self.pool_size)
            false_positive = float(self.positive_chance(min(people, self.pool_size), 0.0))
            per_cluster = _clusters.cluster_information(within, pools, false_positive, mean, sd)
            information += clusters * per_cluster
        return _clusters.covariance_of_average(information, mean, sd)

    def check_approximation(self, n: int, *prevalences: float) -> None:
        """Say where an answer from `variance` is not to be trusted."""
        if not np.isfinite(self.variance(n, self.prevalence)):
            raise DataError(
                "This design cannot estimate the prevalence: every pool will be positive, or a "
                "cluster has too few tests to show how clusters differ. Use more and smaller pools."
            )
        rarer = min(self.rarer_results(n, prevalence) for prevalence in prevalences)
        if rarer < FEW_POOLS:
            warn(
                f"Only {rarer:.2g} pools are expected to give the rarer result, so the normal "
                "approximation is rough. Check the plan with pr.simulate. Only a MasterPool "
                "without clusters or a BiomarkerAssay is calculated exactly."
            )
        else:
            self._check_clearances(n, prevalences)
        if self.sd:
            self._check_clusters(n)

    def _check_clearances(self, n: int, prevalences: tuple[float, ...]) -> None:
        floor, ceiling = np.min([self.clearances(n, p) for p in prevalences], axis=0)
        if ceiling < CEILING_CLEARANCE:
            warn(
                "Nearly every pool will hold an infection, and most negative results may be false, "
                "so the normal approximation is rough and the upper limit may be 1. Use smaller "
                "pools."
            )
        elif floor < FEW_POOLS**0.5:
            warn(
                "False positives could explain the expected results, so the normal approximation "
                "is rough. Test more people, confirm positives, or check the plan with pr.simulate."
            )

    def _check_clusters(self, n: int) -> None:
        error = self.variance(n, self.prevalence) ** 0.5 / (self.prevalence * (1 - self.prevalence))
        if self.clusters < FEW_CLUSTERS:
            warn(
                f"With only {self.clusters} clusters their spread is poorly estimated, so the "
                f"normal approximation is rough. Use at least {FEW_CLUSTERS}."
            )
        elif not self.splits_pools and n < FEW_POOLS_EACH * self.pool_size * self.clusters:
            warn(
                f"With fewer than {FEW_POOLS_EACH} full pools in a cluster, the spread between "
                "clusters is poorly estimated, so the plan is rough. Use more and smaller pools."
            )
        elif error > WIDE_ERROR:
            warn(
                f"The logit of the prevalence will have a standard error of {error:.2g}, so the "
                "interval's width will vary greatly between studies, and the plan is rough. Add "
                "clusters, or check the plan with pr.simulate."
            )

    def _positive_pools(self, n: int, risks: Floats, weight: Floats) -> float:
        pools = self.groups(n, self.pool_size).items()
        return float(sum(k * weight @ self.positive_chance(size, risks) for size, k in pools))

    def _variance_unclustered(self, n: int, prevalence: float) -> float:
        total = self._information(self.groups(n, self.scheme.block), special.logit([prevalence]))[0]
        return float((prevalence * (1 - prevalence)) ** 2 / total) if total > 0 else np.inf

    def _within_of(self, people: int) -> Floats:
        """A cluster's information on its own logit."""
        return self._information(_cut(people, self.scheme.block), _clusters.LOGITS)

    def _cluster_sizes(self, n: int) -> dict[int, int]:
        """How many clusters there are of each size."""
        smaller, n_larger = divmod(n, self.clusters)
        sizes = {smaller: self.clusters - n_larger, smaller + 1: n_larger}
        return {people: clusters for people, clusters in sizes.items() if people and clusters}

    def _risks(self, prevalence: float) -> tuple[Floats, Floats]:
        """The clusters' prevalences, and their weights."""
        if not self.sd:
            return np.array([prevalence]), np.ones(1)
        z, weight = _clusters.normal_nodes(min(RISK_Z_STEP, RISK_LOGIT_STEP / self.sd))
        return special.expit(_clusters.centre(prevalence, self.sd) + self.sd * z), weight

    def _information(self, blocks: dict[int, int], logit: Floats) -> Floats:
        """The information on the logit of a prevalence that these blocks share."""
        if isinstance(self.scheme, Grid):  # an unfinished grid counts in proportion to its people
            nodes = _ARRAY_LOGITS if self.sd else logit
            efficiency = np.interp(
                logit, nodes, [self._efficiency(node) for node in nodes.tolist()]
            )
            people = sum(size * count for size, count in blocks.items())
            return np.asarray(people * efficiency * special.expit(logit) * special.expit(-logit))
        parts = [k * _outcomes.information(self._table(size), logit) for size, k in blocks.items()]
        return np.asarray(np.sum(parts, axis=0))

    def _table(self, size: int) -> Floats:
        assert not isinstance(self.scheme, Grid)
        return self._outcomes.table(size, self.scheme.sizes[1:])

    def _efficiency_at(self, logit: float) -> float:
        assert isinstance(self.scheme, Grid)
        return _arrays.efficiency(self.scheme, self.assay, logit)


def _cut(people: int, size: int) -> dict[int, int]:
    """How many groups there are of each size, when so many people are cut into groups of `size`."""
    full, rest = divmod(people, size)
    return {part: count for part, count in [(size, full), (rest, 1)] if part and count}
