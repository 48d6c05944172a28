"""A fit's random effects: which cluster a row is in, and how much the clusters differ."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from poolreg._errors import DataError, quietly, quote
from poolreg._plotting import COLOURS, Panel, draw_whiskers, literal
from poolreg._typing import Floats, Ints
from poolreg.data._clusters import Clusters, within
from poolreg.data._keys import group_rows
from poolreg.data._table import Columns, Table
from poolreg.fitting._estimates import Estimates, logit_limits, normal_quantile
from poolreg.fitting.random._averages import widening
from poolreg.terms._links import Link, is_built_in
from poolreg.terms._random import RandomTerm
from poolreg.terms._syntax import INTERCEPT

CLUSTERS = ("known", "average", "typical")  # how a prediction may treat them
WHERE_KNOWN = "where known"  # a row has its cluster's effect if the fit has one, else the average
MOST_LABELS = 25  # clusters that a plot has room to name

# Of the latent variable whose distribution function is the inverse link.
RESIDUAL_VARIANCES = {"logit": np.pi**2 / 3, "probit": 1.0, "cloglog": np.pi**2 / 6}


@dataclass(frozen=True)
class RandomEffects:
    """A fit's `params` end with those of these terms.

    In `glm` the working parameters end with any accuracy instead. So `places` is for the first, and
    `spans` for the second."""

    terms: Sequence[RandomTerm]
    parameters: Floats  # all the working ones
    spans: Sequence[slice]  # of each term's parameters among them
    # From a normal quantile to the profile limits, by (standard deviation, side).
    sd_limits: Callable[[float], Floats] | None
    # From a term's number and weights for its working columns, to that weighted sum of each
    # cluster's effects, and its variance.
    by_cluster: Callable[[int, Floats], tuple[Floats, Floats]] | None
    _limits_by_alpha: dict[float, Floats] = field(default_factory=dict)

    def for_prediction(self) -> "RandomEffects":
        """Without anything of the data's size. It can then only average over the clusters."""
        return replace(self, sd_limits=None, by_cluster=None)

    @property
    def fact(self) -> str:
        counts = (f"{len(term.clusters):,} of {term.label}" for term in self.terms)
        return "; ".join(dict.fromkeys(counts))

    def find(self, table: Table) -> list[Ints]:
        """Each term's cluster by row; -1 for one that the fit did not have."""
        for name in (name for term in self.terms for name in term.clusters.columns):
            if name not in table.frame:
                raise DataError(
                    f"newdata has no column {quote(name)}. Give each row's cluster, or use "
                    'clusters="average" for a cluster that is not known.'
                )
        return [term.clusters.find(table) for term in self.terms]

    def codes(self, table: Table, clusters: str) -> list[Ints] | None:
        """The clusters whose effects the rows are to have, for one of CLUSTERS or WHERE_KNOWN."""
        if clusters == WHERE_KNOWN:
            present = [set(term.clusters.columns) <= set(table.frame) for term in self.terms]
            return [
                term.clusters.find(table) if has_columns else np.full(len(table), -1)
                for term, has_columns in zip(self.terms, present, strict=True)
            ]
        if clusters != "known":
            return None
        codes = self.find(table)
        for term, of_row in zip(self.terms, codes, strict=True):
            advice = f'The fit had no such cluster of {term.label}. Use clusters="average" for it.'
            table.refuse(term.clusters.columns[-1], of_row < 0, advice)
        return codes

    def are_named_by(self, names: list[str], table: Table) -> bool:
        """Whether these columns tell some term's clusters apart, under whatever labels."""
        present = [name for name in names if name in table.frame]
        for codes in self.find(table):
            labels = [name for name in present if within(codes, table.levels(name)[0])]
            if labels and within(group_rows(table, labels).of_row, codes):
                return True
        return False

    def variance(self, table: Table, codes: list[Ints] | None = None) -> tuple[Floats, Floats]:
        """Of each row's effects, and its derivatives in the parameters.

        Given each term's `codes`, a row whose cluster is known has none from that term.
        """
        variance, slopes = np.zeros(len(table)), np.zeros((len(table), self.spans[-1].stop))
        for k, (term, span) in enumerate(zip(self.terms, self.spans, strict=True)):
            columns = term.columns(table)
            if codes:
                columns = columns * (codes[k] < 0)[:, None]
            loadings = columns @ term.triangle(self.parameters[span])
            variance += (loadings**2).sum(axis=1)
            row, column = np.tril_indices(len(term.names))
            slopes[:, span] = 2 * columns[:, row] * loadings[:, column]
        return variance, slopes

    def widening(self) -> float:
        """Of the standard error of a mean over all clusters that might be."""
        count = min(len(term.clusters) for term in self.terms)
        return float(widening(count, count - 1))

    def holds(self, other: "RandomEffects", their_table: Table) -> bool:
        """Whether each of the other's terms is part of one of these, under whatever label."""
        return all(self._has(term, their_table) for term in other.terms)

    def _has(self, wanted: RandomTerm, table: Table) -> bool:
        theirs = wanted.clusters.find(table)
        for term in self.terms:
            has_columns = set(term.clusters.columns) <= set(table.frame)
            if has_columns and set(wanted.names) <= set(term.names):
                ours = term.clusters.find(table)
                if ours.min() >= 0 and within(ours, theirs) and within(theirs, ours):
                    return True
        return False

    def to_resample(self, cluster: Columns | None, table: Table) -> Columns:
        """What a bootstrap resamples: by default, the fewest and largest clusters."""
        if cluster is None:
            cluster = min(self.terms, key=lambda term: len(term.clusters)).clusters.columns
        outer = Clusters.of(table, cluster)[1]
        for term, codes in zip(self.terms, self.find(table), strict=True):
            if not within(codes, outer):
                raise DataError(
                    f"The bootstrap resamples whole clusters, and those of {quote(term.label)} cut "
                    "across them. Use the fit's own limits."
                )
        return cluster

    def places(self, estimates: Estimates) -> tuple[Ints, Ints]:
        """Where the standard deviations stand in `params`, and where the correlations."""
        is_sd = [k < len(term.names) for term in self.terms for k in range(term.n_parameters)]
        places = np.arange(len(estimates.names))[-len(is_sd) :]
        return places[is_sd], places[np.logical_not(is_sd)]

    def components(
        self, estimates: Estimates, link: Link, converged: bool, alpha: float
    ) -> pd.DataFrame:
        """By group and term: sd, its profile limits, and an intercept's intraclass correlation."""
        z, sd = normal_quantile(alpha), estimates.values[self.places(estimates)[0]]
        if alpha not in self._limits_by_alpha:
            assert self.sd_limits
            with quietly():
                limits = self.sd_limits(z) if converged else np.full((len(sd), 2), np.nan)
            self._limits_by_alpha[alpha] = limits
        lower, upper = self._limits_by_alpha[alpha].T
        labels = [(term.label, name) for term in self.terms for name in term.names]
        index = pd.MultiIndex.from_tuples(labels, names=["group", "term"])
        variances = np.where(index.get_level_values("term") == INTERCEPT, sd**2, np.nan)
        residual = RESIDUAL_VARIANCES[link.name] if is_built_in(link) else np.nan
        icc = variances / (np.nansum(variances) + residual)
        return pd.DataFrame({"sd": sd, "lower": lower, "upper": upper, "icc": icc}, index)

    def correlation_limits(self, estimates: Estimates, alpha: float) -> Floats:
        """Fisher's: his z is half the logit of (1 + r) / 2."""
        places = self.places(estimates)[1]
        correlation = estimates.values[places, None]
        error = estimates.standard_errors()[places, None]
        offsets = normal_quantile(alpha) * error / 2 * [-1, 1]
        limits = 2 * logit_limits((1 + correlation) / 2, offsets) - 1
        return np.where(np.isnan(error), [-1.0, 1.0], limits)

    def tables(self) -> dict[str, pd.DataFrame]:
        """For each group, a row for each cluster: its most likely effects, and standard errors."""
        assert self.by_cluster
        tables: dict[str, pd.DataFrame] = {}
        for k, term in enumerate(self.terms):
            table = tables.setdefault(term.label, pd.DataFrame(index=term.clusters.labels))
            for name, weights in zip(term.names, term.basis, strict=True):
                values, variance = self.by_cluster(k, weights)
                suffix = "" if name == INTERCEPT else f":{name}"
                table[f"estimate{suffix}"], table[f"se{suffix}"] = values, np.sqrt(variance)
        return tables

    def caterpillars(self) -> list[Panel]:
        """A panel for each effect, which ranks the clusters."""
        return [
            Panel((), "caterpillar", False, partial(_draw_caterpillar, group, table, name))
            for group, table in self.tables().items()
            for name in table.columns[::2]
        ]


def _draw_caterpillar(
    group: str, table: pd.DataFrame, name: str, _: object, ax: Any, alpha: float
) -> None:
    table, suffix = table.sort_values(name), name.removeprefix("estimate")
    effect, half_width = table[name], normal_quantile(alpha) * table[f"se{suffix}"]
    place = np.arange(len(table))
    ax.axvline(0, color=COLOURS[-1], linewidth=0.8)
    limits = effect - half_width, effect + half_width
    draw_whiskers(ax, place, effect, limits, sideways=True, linewidth=0.8, markersize=3)
    labels = list(table.index) if len(table) <= MOST_LABELS else []
    ax.set_yticks(place[: len(labels)], map(literal, labels), size="x-small")
    ax.set(xlabel=literal(f"effect on {suffix[1:] or 'the intercept'}"), ylabel=literal(group))
