"""Fits with random effects: those of `glm` and `gam`."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import scipy.sparse

from poolreg._errors import DataError, check_choice, quietly, quote, warn
from poolreg._plotting import COLOURS, literal
from poolreg._typing import Floats, Ints
from poolreg.data._clusters import Clusters, within
from poolreg.data._keys import group_rows, names_in
from poolreg.data._pooled import records_of
from poolreg.data._table import Columns, Frame, Table
from poolreg.fitting._estimates import normal_quantile, variances
from poolreg.fitting._matrix import Matrix
from poolreg.fitting.random._averages import average_risk, logit_limits, widening
from poolreg.results._averages import Averager, Means, Setting, Shares, with_setting
from poolreg.results._checked_fit import CheckedFit
from poolreg.results._fit import LikelihoodFit
from poolreg.results._nesting import MORE_EFFECTS
from poolreg.results._plots import draw
from poolreg.results._predictor import CLUSTERS, Limits, Panel, interval_frame
from poolreg.results._summary import Summary
from poolreg.terms._links import Link
from poolreg.terms._random import RandomTerm
from poolreg.terms._syntax import INTERCEPT

HEAVY_TAIL = 1.25  # times the sampled clusters' mean; that under the normal is seldom so far above
WHERE_KNOWN = "where known"  # a row has its cluster's effect if the fit has one, else the average

# From weights by (sum, row) to those sums of a predictor's derivatives in the working parameters,
# and the variances that the parameters do not account for.
Linearise: TypeAlias = Callable[[scipy.sparse.csr_array], tuple[Floats, Floats]]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ClusterFit(CheckedFit):
    """`params` ends with the random terms'. Plots and the bootstrap average over clusters."""

    _parameters: Floats
    _spans: tuple[slice, ...]  # of the random terms' parameters

    @abstractmethod
    def _fixed(self, table: Table) -> tuple[Floats, Matrix]:
        """The linear predictor with effects of zero, and its working columns."""

    @abstractmethod
    def _conditional(
        self, table: Table, known: bool, variance: bool = False
    ) -> tuple[Floats, Floats]:
        """The predictor, with the clusters' effects if they are `known`; and any variance."""

    @abstractmethod
    def _given(self, table: Table, codes: list[Ints]) -> tuple[Floats, Linearise]:
        """The predictor with the effects of each term's clusters, where a code of -1 has none."""

    @abstractmethod
    def _sd_limits(self, z: float) -> Floats:
        """By (standard deviation, side)."""

    @abstractmethod
    def _cluster_effects(self, k: int, weights: Floats) -> tuple[Floats, Floats]:
        """By cluster of term k: a weighted sum of its working effects, and the variance of that."""

    def _sd_places(self) -> tuple[Ints, pd.MultiIndex]:
        """Where the standard deviations stand in `params`, and their (group, term)."""
        shift = len(self._estimates.names) - self._spans[-1].stop
        pairs = zip(self._terms, self._spans, strict=True)
        places = [shift + span.start + k for term, span in pairs for k in range(len(term.names))]
        labels = [(term.label, name) for term in self._terms for name in term.names]
        return np.array(places), pd.MultiIndex.from_tuples(labels, names=["group", "term"])

    @property
    def variance_components(self) -> pd.DataFrame:
        """By group and term: sd with its 95% profile limits, and icc for intercepts.

        The intraclass correlation is a group's share of the variance on the link's latent scale.
        """
        return self._components(0.05)

    @cached_property
    def _limits(self) -> dict[float, Floats]:
        return {}

    def _components(self, alpha: float) -> pd.DataFrame:
        places, index = self._sd_places()
        z, sd = normal_quantile(alpha), self._estimates.values[places]
        if alpha not in self._limits:
            with quietly():
                unknown = np.full((len(sd), 2), np.nan)
                self._limits[alpha] = self._sd_limits(z) if self.converged else unknown
        shares = np.where(index.get_level_values("term") == INTERCEPT, sd**2, np.nan)
        icc = shares / (np.nansum(shares) + _residual_variance(self.link))
        lower, upper = self._limits[alpha].T
        return pd.DataFrame({"sd": sd, "lower": lower, "upper": upper, "icc": icc}, index)

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """For each group, a row for each cluster: its most likely effects, and standard errors.

        The intercept's columns are estimate and se, and those of a slope x are estimate:x and se:x.
        """
        tables: dict[str, pd.DataFrame] = {}
        for k, term in enumerate(self._terms):
            table = tables.setdefault(term.label, pd.DataFrame(index=term.clusters.labels))
            for name, weights in zip(term.names, term.basis, strict=True):
                values, variance = self._cluster_effects(k, weights)
                suffix = f":{name}" * (name != INTERCEPT)
                table[f"estimate{suffix}"], table[f"se{suffix}"] = values, np.sqrt(variance)
        return tables

    def conf_int(self, alpha: float = 0.05, *, method: str = "wald") -> pd.DataFrame:
        """As without clusters, with Student's t for terms that are constant within clusters.

        Standard deviations have profile limits, and correlations Fisher's.
        """
        limits, estimates = super().conf_int(alpha, method=method), self._estimates
        places = self._sd_places()[0]
        limits.iloc[places] = self._components(alpha)[["lower", "upper"]].to_numpy()
        others = np.setdiff1d(np.arange(places[0], len(limits)), places)
        value, error = estimates.values[others], estimates.standard_errors()[others]
        reach = normal_quantile(alpha) * error / 2
        fisher = 2 * logit_limits((1 + value) / 2, reach).T - 1
        limits.iloc[others] = np.where(np.isnan(error)[:, None], [-1.0, 1.0], fisher)
        return limits

    def _summary(self, title: str, tables: dict[str, pd.DataFrame], alpha: float) -> Summary:
        """With the random effects after these tables."""
        table, count = self._estimates.table(alpha), self._sd_places()[0][0]
        components = self._components(alpha)
        tables = tables | {"Random effects": components}
        if len(table) > count + len(components):
            table.iloc[:, -2:] = self.conf_int(alpha).to_numpy()
            chosen = np.setdiff1d(np.arange(count, len(table)), self._sd_places()[0])
            tables["Correlations"] = table.iloc[chosen].drop(columns=["z", "P>|z|"])
        notes = [
            f"The standard deviation of {term} in {quote(group)} is estimated as zero: those "
            "clusters differ no more than chance would make them. Its upper limit shows how much "
            "they might."
            for group, term in components.index[components["sd"] == 0]
        ]
        return Summary(title, self._facts(), tables, [*self._notes, *notes])

    def _facts(self) -> dict[str, str]:
        counts = dict.fromkeys(f"{len(t.clusters):,} of {t.label}" for t in self._terms)
        return super()._facts() | {"clusters": "; ".join(counts)}

    def predict(self, newdata: Frame | None = None, *, clusters: str = "known") -> Floats:
        """Each individual's prevalence, for `newdata` or the fitted rows.

        Parameters
        ----------
        newdata : data frame, optional
        clusters : "known", "average" or "typical"
            With each cluster's own effect, averaged over all clusters that might be, or with
            effects of zero.
        """
        check_choice("clusters", clusters, CLUSTERS)
        table, place = self._rows_for(newdata, clusters)
        if clusters == "average":
            self._check_normal_tail()
            return place(self._predict(table))  # type: ignore[no-any-return]
        eta = self._conditional(table, clusters == "known")[0]
        return place(np.asarray(self.link.inverse(eta), float))  # type: ignore[no-any-return]

    def predict_interval(
        self, newdata: Frame | None = None, alpha: float = 0.05, *, clusters: str = "known"
    ) -> pd.DataFrame:
        """`predict` with pointwise limits. They allow for a known cluster's uncertain effect."""
        check_choice("clusters", clusters, CLUSTERS)
        table, place = self._rows_for(newdata, clusters)
        if clusters == "average":
            self._check_normal_tail()
            return place(self._predict_interval(table, alpha))  # type: ignore[no-any-return]
        eta, variance = self._conditional(table, clusters == "known", variance=True)
        reach = self._quantile(alpha) * np.sqrt(variance)
        return place(interval_frame(*self.link._interval(eta, reach)))  # type: ignore[no-any-return]

    def _rows_for(self, newdata: Frame | None, clusters: str) -> tuple[Table, Any]:
        if clusters != "known":
            return self._rows(newdata)
        return self._rows(newdata, lambda table: np.min(self._codes(table), axis=0) >= 0)

    def _codes(self, table: Table) -> list[Ints]:
        for name in (name for term in self._terms for name in term.clusters.columns):
            if name not in table.frame:
                raise DataError(
                    f"newdata has no column {quote(name)}. Give each row's cluster, or use "
                    'clusters="average" for a cluster that is not known.'
                )
        return [term.clusters.find(table) for term in self._terms]

    def _known_codes(self, table: Table) -> list[Ints]:
        codes = self._codes(table)
        for term, own in zip(self._terms, codes, strict=True):
            advice = f'The fit had no such cluster of {term.label}. Use clusters="average" for it.'
            table.refuse(term.clusters.columns[-1], own < 0, advice)
        return codes

    def _predictor(self, table: Table, variance: bool = False) -> tuple[Floats, Floats | None]:
        return self._conditional(table, True, variance)

    def _joint_variances(
        self, matrix: Matrix, own: Floats, factor: Floats | float, more: Floats
    ) -> Floats:
        """Of factor * the fixed predictor, whose variance is `own`, plus `more` @ parameters."""
        covariance, count = self._estimates.working_covariance, len(self._scaling.scale)
        used = np.flatnonzero(more.any(axis=0))
        cross = sum(matrix.times(covariance[k, :count]) * more[:, k] for k in used)
        return np.asarray(factor**2 * own + 2 * factor * cross + variances(more, covariance)).clip(
            0
        )

    def _spread(self, table: Table, codes: list[Ints] | None = None) -> tuple[Floats, Floats]:
        """The variance of each row's effects, and its derivatives in the parameters.

        Given each term's `codes`, a row whose cluster is known has none from that term.
        """
        variance, slopes = np.zeros(len(table)), np.zeros((len(table), self._spans[-1].stop))
        for k, (term, span) in enumerate(zip(self._terms, self._spans, strict=True)):
            columns, (row, column) = term.columns(table), np.tril_indices(len(term.names))
            if codes:
                columns = columns * (codes[k] < 0)[:, None]
            loadings = columns @ term.triangle(self._parameters[span])
            variance += (loadings**2).sum(axis=1)
            slopes[:, span] = 2 * columns[:, row] * loadings[:, column]
        return variance, slopes

    def _clusters_for(self, by: Columns | None, clusters: str | None) -> str:
        if clusters is None and self._names_clusters(names_in(by)):
            return WHERE_KNOWN
        if clusters != "known":
            self._check_normal_tail()
        return clusters or "average"

    def _names_clusters(self, names: list[str]) -> bool:
        """Whether these columns tell some term's clusters apart, under whatever labels."""
        table = records_of(self.data).table
        for codes in self._codes(table):
            present = (name for name in names if name in table.frame)
            labels = [name for name in present if within(codes, table.levels(name)[0])]
            if labels and within(group_rows(table, labels).of_row, codes):
                return True
        return False

    def _check_normal_tail(self) -> None:
        """Warns if the mean over all clusters that might be is far above that of those sampled."""
        if self.converged and (ratio := self._normal_over_sampled) > HEAVY_TAIL:
            warn(
                f"The average over all clusters that might be is {ratio:.2g} times that of the "
                "sampled ones. It rests on the tail of the fitted normal distribution, where no "
                "cluster was seen, and is too high if infection gathers at a few of them. For the "
                'sampled clusters give clusters="known" to average or predict, or use '
                "pr.prevalence with cluster=."
            )

    @cached_property
    def _normal_over_sampled(self) -> float:
        """The ratio of the two means, with each cluster counting alike, whatever its size.

        A sampled cluster's risk is averaged over a normal about its effect, and then scaled so
        that all of them account for just the infections that the tests imply.
        """
        table, tests = records_of(self.data).table, records_of(self.data).tests
        row = tests.alike.row if tests.alike else np.arange(tests.n_units)
        tested = np.bincount(row, tests.individuals * (tests.depth > 0), len(table))
        sampled = average_risk(self.link, *self._conditional(table, True, variance=True))[0]
        sampled *= tested @ self._cached_posterior / (tested @ sampled)
        under_normal = self._predict(table)
        shares = [tested / np.bincount(k, tested).clip(1)[k] for k in self._codes(table)]
        # A tail shows under every term's shares, and sizes that go with risk under only some.
        return float(min(each @ under_normal / (each @ sampled) for each in shares))

    def _averager(self, clusters: str) -> Averager:
        return replace(super()._averager(clusters), means=partial(self._means, clusters=clusters))

    def _widening(self) -> float:
        """Of the standard error of a mean over all clusters that might be."""
        count = min(len(term.clusters) for term in self._terms)
        return float(widening(count, count - 1))

    def _means(
        self, table: Table, shares: Shares, setting: Setting, clusters: str = "average"
    ) -> Means:
        table = with_setting(table, setting)
        codes = [np.full(len(table), -1)] * len(self._terms)
        if clusters == "known":
            codes = self._known_codes(table)
        elif clusters == WHERE_KNOWN:
            codes = [
                term.clusters.find(table)
                if set(term.clusters.columns) <= set(table.frame)
                else none
                for term, none in zip(self._terms, codes, strict=True)
            ]
        (eta, linearise), (variance, slopes) = self._given(table, codes), self._spread(table, codes)
        risk, by_eta, by_variance = average_risk(self.link, eta, variance)
        gradient, extra = linearise(scipy.sparse.csr_array(shares * by_eta))
        gradient[:, : slopes.shape[1]] += shares @ (slopes * by_variance[:, None])
        wider = self._widening() if clusters == "average" else 1
        return Means(shares @ risk, wider * gradient, extra)

    def _predict(self, table: Table) -> Floats:
        return np.asarray(average_risk(self.link, self._fixed(table)[0], self._spread(table)[0])[0])

    def _predict_interval(self, table: Table, alpha: float) -> pd.DataFrame:
        (eta, matrix), (variance, slopes) = self._fixed(table), self._spread(table)
        mean, by_eta, by_variance = average_risk(self.link, eta, variance)
        own = matrix.variances(self._estimates.working_covariance)
        error = np.sqrt(self._joint_variances(matrix, own, by_eta, slopes * by_variance[:, None]))
        half_width = self._quantile(alpha) * self._widening() * error
        return interval_frame(mean, *logit_limits(mean, half_width))

    def _check_nests(self, smaller: LikelihoodFit) -> None:
        if isinstance(smaller, ClusterFit):
            table = records_of(smaller.data).table
            if not all(self._has(term, table) for term in smaller._terms):
                raise DataError(MORE_EFFECTS)
        super()._check_nests(smaller)

    def _has(self, term: RandomTerm, table: Table) -> bool:
        """Whether one of our random terms holds this one of that table, under whatever label."""
        theirs = term.clusters.find(table)
        for own in self._terms:
            if set(term.names) <= set(own.names) and set(own.clusters.columns) <= set(table.frame):
                ours = own.clusters.find(table)
                if ours.min() >= 0 and within(ours, theirs) and within(theirs, ours):
                    return True
        return False

    def _resampled_clusters(self, cluster: Columns | None) -> Columns | None:
        table = records_of(self.data).table
        if cluster is None:
            cluster = min(self._terms, key=lambda term: len(term.clusters)).clusters.columns
        outer = Clusters.of(table, cluster)[1]
        for term, codes in zip(self._terms, self._codes(table), strict=True):
            if not within(codes, outer):
                raise DataError(
                    f"The bootstrap resamples whole clusters, and those of {quote(term.label)} cut "
                    "across them. Use the fit's own limits."
                )
        return cluster

    def plot(
        self,
        ax: Any = None,
        *,
        variables: Columns | None = None,
        kind: str | None = None,
        alpha: float = 0.05,
    ) -> Any:
        """As for any fit. ``kind="caterpillar"`` ranks the clusters' effects, with their limits."""
        if kind != "caterpillar" and (kind or variables is not None or self._variables):
            return super().plot(ax, variables=variables, kind=kind, alpha=alpha)
        return draw(self._caterpillars()[: 1 if hasattr(ax, "plot") else None], self, ax, alpha)

    def _caterpillars(self) -> list[Panel]:
        return [
            Panel((), "caterpillar", False, partial(_caterpillar, group, table, name))
            for group, table in self.random_effects.items()
            for name in table.columns[::2]
        ]


def _caterpillar(
    group: str, table: pd.DataFrame, name: str, _: Limits, ax: Any, alpha: float
) -> None:
    table, suffix = table.sort_values(name), name.removeprefix("estimate")
    effect, reach = table[name], normal_quantile(alpha) * table[f"se{suffix}"]
    place, named = np.arange(len(table)), table.index[: len(table) * (len(table) <= 25)]
    ax.axvline(0, color=COLOURS[-1], linewidth=0.8)
    ax.hlines(place, effect - reach, effect + reach, COLOURS[0], linewidth=0.8)
    ax.plot(effect, place, "o", color=COLOURS[0], markersize=3)
    ax.set_yticks(place[: len(named)], map(literal, named), size="x-small")
    ax.set(xlabel=literal(f"effect on {suffix[1:] or 'the intercept'}"), ylabel=literal(group))


def _residual_variance(link: Link) -> float:
    """Of the latent variable whose distribution function is the inverse link."""
    known = {"logit": np.pi**2 / 3, "probit": 1.0, "cloglog": np.pi**2 / 6}
    return np.nan if link._code is None else known[link.name]
