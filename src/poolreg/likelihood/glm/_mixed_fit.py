"""What `glm` returns for a formula with random effects."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NoReturn, Self

import numpy as np
import pandas as pd
import scipy.sparse
from scipy import special, stats

from poolreg._errors import DataError, check_choice, quietly, quote
from poolreg._plotting import COLOURS, literal, panels
from poolreg._typing import Floats, Ints
from poolreg.data._clusters import Clusters, within
from poolreg.data._pooled import records_of
from poolreg.data._table import Columns, Frame, Table
from poolreg.fitting._blas import one_blas_thread
from poolreg.fitting._estimates import ChiSquareTest, normal_quantile, variances
from poolreg.fitting._matrix import Matrix
from poolreg.fitting._regression import posterior
from poolreg.fitting._scaling import Scaling
from poolreg.fitting.random._averages import average_risk, logit_limits
from poolreg.fitting.random._laplace import Laplace
from poolreg.fitting.random._marginal import Marginal
from poolreg.fitting.random._quadrature import Quadrature
from poolreg.likelihood.glm._components import component_limits, residual_variance, sd_places
from poolreg.likelihood.glm._effects import Effects
from poolreg.results._checked_fit import CheckedFit
from poolreg.results._first_pools import Fitted
from poolreg.results._fit import LikelihoodFit, check_same_tests
from poolreg.results._predictor import interval_frame
from poolreg.results._summary import Summary
from poolreg.terms._random import RandomTerm
from poolreg.terms._syntax import INTERCEPT

CLUSTERS = ("known", "average", "typical")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MixedFit(CheckedFit):
    """What `glm` returns for random effects. Its plots and its bootstrap average over clusters."""

    _scaling: Scaling
    _parameters: Floats
    _terms: tuple[RandomTerm, ...]
    _spans: tuple[slice, ...]  # of their parameters
    _found: Marginal
    _effects: Effects

    def _for_prediction(self) -> Self:
        return replace(super()._for_prediction(), _found=None, _effects=None)  # type: ignore[arg-type]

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
        places, index = sd_places(self._found)
        z, sd = normal_quantile(alpha), self._estimates.values[places]
        if alpha not in self._limits:
            with quietly():
                unknown = np.full((len(sd), 2), np.nan)
                self._limits[alpha] = (
                    component_limits(self._found, z) if self.converged else unknown
                )
        shares = np.where(index.get_level_values("term") == INTERCEPT, sd**2, np.nan)
        icc = shares / (np.nansum(shares) + residual_variance(self.link))
        lower, upper = self._limits[alpha].T
        return pd.DataFrame({"sd": sd, "lower": lower, "upper": upper, "icc": icc}, index)

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """For each group, a row for each cluster: its most likely effects, and standard errors.

        The intercept's columns are estimate and se, and those of a slope x are estimate:x and se:x.
        """
        tables: dict[str, pd.DataFrame] = {}
        for term, start in zip(self._terms, self._found.joint.starts, strict=False):
            table = tables.setdefault(term.label, pd.DataFrame(index=term.clusters.labels))
            every = scipy.sparse.identity(self._found.joint.size, format="csr")
            own = every[start : start + len(term.names) * len(table)]
            for name, weights in zip(term.names, term.basis, strict=True):
                mix = scipy.sparse.kron(weights[None], scipy.sparse.identity(len(table)))
                rows, suffix = scipy.sparse.csr_array(mix @ own), f":{name}" * (name != INTERCEPT)
                table[f"estimate{suffix}"] = rows @ self._effects.values
                table[f"se{suffix}"] = np.sqrt(self._effects.variances(rows))
        return tables

    def conf_int(self, alpha: float = 0.05, *, method: str = "wald") -> pd.DataFrame:
        """As for any `glm`, with Student's t for terms that are constant within clusters.

        Standard deviations have profile limits, and correlations Fisher's.
        """
        limits, estimates = super().conf_int(alpha, method=method), self._estimates
        places = sd_places(self._found)[0]
        limits.iloc[places] = self._components(alpha)[["lower", "upper"]].to_numpy()
        others = np.setdiff1d(np.arange(len(self._found.joint.fixed), len(limits)), places)
        value, error = estimates.values[others], estimates.standard_errors()[others]
        reach = normal_quantile(alpha) * error / 2
        fisher = 2 * logit_limits((1 + value) / 2, reach).T - 1
        limits.iloc[others] = np.where(np.isnan(error)[:, None], [-1.0, 1.0], fisher)
        return limits

    def summary(self, alpha: float = 0.05) -> Summary:
        table, count = self._estimates.table(alpha), len(self._found.joint.fixed)
        components = self._components(alpha)
        tables = {"Coefficients": table.iloc[:count], "Random effects": components}
        if len(table) > count + len(components):
            table.iloc[:, -2:] = self.conf_int(alpha).to_numpy()
            chosen = np.setdiff1d(np.arange(count, len(table)), sd_places(self._found)[0])
            tables["Correlations"] = table.iloc[chosen].drop(columns=["z", "P>|z|"])
        notes = [
            f"The standard deviation of {term} in {quote(group)} is estimated as zero: those "
            "clusters differ no more than chance would make them. Its upper limit shows how much "
            "they might."
            for group, term in components.index[components["sd"] == 0]
        ]
        return Summary("Pooled-testing mixed model", self._facts(), tables, [*self._notes, *notes])

    def _facts(self) -> dict[str, str]:
        counts = dict.fromkeys(f"{len(t.clusters):,} of {t.label}" for t in self._terms)
        return super()._facts() | {
            "clusters": "; ".join(counts),
            "method": self._found.integral.name,
        }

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

    def _fixed(self, table: Table) -> tuple[Floats, Matrix]:
        coefficients = self._parameters[: self._spans[0].start]
        return self._scaling.predictor(self._formula.encode(table), coefficients)

    def _effect_rows(self, table: Table) -> scipy.sparse.csr_array:
        codes = self._codes(table)
        for term, own in zip(self._terms, codes, strict=True):
            advice = f'The fit had no such cluster of {term.label}. Use clusters="average" for it.'
            table.refuse(term.clusters.columns[-1], own < 0, advice)
        return self._effects.rows(table, codes)

    def _predictor(self, table: Table, variance: bool = False) -> tuple[Floats, Floats | None]:
        return self._conditional(table, True, variance)

    def _conditional(
        self, table: Table, known: bool, variance: bool = False
    ) -> tuple[Floats, Floats]:
        (eta, matrix), covariance = self._fixed(table), self._estimates.working_covariance
        total = matrix.variances(covariance) if variance else np.empty(0)
        if not known:
            return eta, total
        rows = self._effect_rows(table)
        if variance:
            total = self._joint_variances(matrix, total, 1.0, rows @ self._effects.drift)
            total += self._effects.variances(rows)
        return eta + rows @ self._effects.values, total

    def _joint_variances(
        self, matrix: Matrix, own: Floats, factor: Floats | float, more: Floats
    ) -> Floats:
        """Of factor * the fixed predictor, whose variance is `own`, plus `more` @ parameters."""
        covariance, count = self._estimates.working_covariance, self._spans[0].start
        used = np.flatnonzero(more.any(axis=0))
        cross = sum(matrix.times(covariance[k, :count]) * more[:, k] for k in used)
        return np.asarray(factor**2 * own + 2 * factor * cross + variances(more, covariance)).clip(
            0
        )

    def _spread(self, table: Table) -> tuple[Floats, Floats]:
        """The variance of each row's effects, and its derivatives in the parameters."""
        variance, slopes = np.zeros(len(table)), np.zeros((len(table), self._spans[-1].stop))
        for term, span in zip(self._terms, self._spans, strict=True):
            columns, (row, column) = term.columns(table), np.tril_indices(len(term.names))
            loadings = columns @ term.triangle(self._parameters[span])
            variance += (loadings**2).sum(axis=1)
            slopes[:, span] = 2 * columns[:, row] * loadings[:, column]
        return variance, slopes

    def _predict(self, table: Table) -> Floats:
        return np.asarray(average_risk(self.link, self._fixed(table)[0], self._spread(table)[0])[0])

    def _predict_interval(self, table: Table, alpha: float) -> pd.DataFrame:
        (eta, matrix), (variance, slopes) = self._fixed(table), self._spread(table)
        mean, by_eta, by_variance = average_risk(self.link, eta, variance)
        own = matrix.variances(self._estimates.working_covariance)
        error = np.sqrt(self._joint_variances(matrix, own, by_eta, slopes * by_variance[:, None]))
        return interval_frame(mean, *logit_limits(mean, self._quantile(alpha) * error))

    def _posterior(self) -> Floats:
        integral, table = self._found.integral, records_of(self.data).table
        if not isinstance(integral, Quadrature):
            return super()._posterior()
        eta, (codes,) = self._fixed(table)[0], self._codes(table)
        sd, accuracy = self._parameters[self._spans[0]], self._parameters[self._spans[0].stop :]
        parts = (
            weights[codes] * posterior(self.data, self.link, eta + sd * nodes[codes], accuracy)
            for nodes, weights in zip(*integral.posterior(self._parameters), strict=True)
        )
        return np.asarray(sum(parts))

    def lr_test(self, smaller: LikelihoodFit) -> ChiSquareTest:
        """The likelihood-ratio test of a smaller model, which may lack random effects.

        A variance of zero is on a boundary, so the p-value is from a mixture of chi-squares.
        """
        check_same_tests(self, smaller)
        extra, llf = sum(len(term.names) for term in self._terms), smaller.llf
        if isinstance(smaller, MixedFit):
            if not all(
                self._has(term, name, smaller) for term in smaller._terms for name in term.names
            ):
                raise DataError(
                    "The smaller model has random effects that this one lacks. Compare their aic."
                )
            extra -= sum(len(term.names) for term in smaller._terms)
            joint, integral = smaller._found[:2]
            if isinstance(integral, Quadrature) and not isinstance(
                self._found.integral, Quadrature
            ):
                with one_blas_thread():  # like is compared with like
                    llf = (
                        Laplace(joint)
                        .solve(smaller._parameters, joint.lower, joint.upper)[0]
                        .point.value
                    )
        level = 0 < llf - self.llf < 1e-3  # within the error of an integral
        statistic, _, df = super().lr_test(replace(smaller, llf=self.llf if level else llf))
        extra = min(extra, int(df))
        free = df - np.arange(extra + 1)
        tails = np.where(free > 0, special.chdtrc(free.clip(1), statistic), 0)
        pvalue = float(stats.binom.pmf(np.arange(extra + 1), extra, 0.5) @ tails)
        return ChiSquareTest(statistic, pvalue if statistic > 1e-4 else 1.0, df)

    def _has(self, term: RandomTerm, name: str, other: "MixedFit") -> bool:
        """Whether one of our effects is the other fit's, under whatever label."""
        table = records_of(other.data).table
        theirs = term.clusters.find(table)
        for own in self._terms:
            if name in own.names and set(own.clusters.columns) <= set(table.frame):
                ours = own.clusters.find(table)
                if ours.min() >= 0 and within(ours, theirs) and within(theirs, ours):
                    return True
        return False

    def select(self, criterion: str = "bic") -> NoReturn:
        """Not offered with random effects."""
        raise DataError("select takes no random effects. Compare models with lr_test instead.")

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

    def _fitted(self) -> Fitted:
        joint, table = self._found.joint, records_of(self.data).table
        regression, covariance = joint.regression, self._estimates.working_covariance
        rows = self._effect_rows(table)[regression.evidence.rows.index]
        typical = regression.predictor(self._parameters)

        def spread(by_eta: scipy.sparse.csr_array, by_accuracy: Floats) -> Floats:
            by_effect = scipy.sparse.csr_array(by_eta @ rows)
            slopes = by_effect @ self._effects.drift
            slopes[:, joint.fixed] += np.c_[regression.design.matrix.sums(by_eta), by_accuracy]
            return np.asarray(slopes @ covariance @ slopes.T + self._effects.covariance(by_effect))

        accuracy = self._parameters[joint.spread.stop :]
        return Fitted(regression, typical + rows @ self._effects.values, accuracy, spread, typical)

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
        shown = [
            (group, name.removeprefix("estimate"), table.sort_values(name))
            for group, table in self.random_effects.items()
            for name in table.columns[::2]
        ]
        axes, z = panels(ax, 1 if hasattr(ax, "plot") else len(shown)), normal_quantile(alpha)
        for each, (group, suffix, table) in zip(axes, shown, strict=False):
            effect, error = table[f"estimate{suffix}"], table[f"se{suffix}"]
            place, labels = (
                np.arange(len(table)),
                table.index[:: 1 if len(table) <= 40 else len(table)],
            )
            each.axvline(0, color=COLOURS[-1], linewidth=0.8)
            each.hlines(place, effect - z * error, effect + z * error, COLOURS[0], linewidth=0.8)
            each.plot(effect, place, "o", color=COLOURS[0], markersize=3)
            named = len(labels) == len(table)
            each.set_yticks(
                place if named else [], map(literal, labels) if named else [], size="x-small"
            )
            each.set(
                xlabel=literal(f"effect on {suffix[1:] or 'the intercept'}"), ylabel=literal(group)
            )
        return axes[0] if len(axes) == 1 else np.array(axes)
