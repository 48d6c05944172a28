"""The fit of one infection's risk through one linear predictor: `glm`, `gam` and `glm_missing`.

It is made of parts, and its members are short functions of them.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Protocol, Self, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from poolreg._errors import DataError, check_choice, quietly, quote
from poolreg._typing import Bools, Floats
from poolreg.data._keys import can_group, names_in
from poolreg.data._pooled import PooledData, evidence_of, focused, records_of
from poolreg.data._table import Columns, Frame, Table
from poolreg.fitting._blas import one_blas_thread
from poolreg.fitting._estimates import USUAL_ALPHA, normal_quantile
from poolreg.fitting._finish import Finished
from poolreg.fitting._prepare import Prepared
from poolreg.fitting._profile import Maximum, profile_limits
from poolreg.fitting._regression import posterior
from poolreg.results._averages import Averager, row_weights, values_to_set
from poolreg.results._fit import LikelihoodFit
from poolreg.results._linear_predictor import LinearPredictor
from poolreg.results._nesting import MORE_EFFECTS, check_terms_nest
from poolreg.results._plots import draw
from poolreg.results._random_effects import CLUSTERS, WHERE_KNOWN, RandomEffects
from poolreg.results._resampling_limits import check_few_clusters, check_prior
from poolreg.results._risk import Risk
from poolreg.results._sampled_clusters import SampledClusters, check_spread_is_known
from poolreg.results._summary import Summary
from poolreg.results._training import Training
from poolreg.terms._formula import Formula
from poolreg.terms._links import Link

# From a `Risk` and an alpha to a table of estimate, lower and upper, and perhaps pvalue.
MakeTable = Callable[[Risk, float], pd.DataFrame]


class Limits(Protocol):
    """A way of making limits that takes more than the covariance."""

    def __call__(self, make: MakeTable, alpha: float, of_risks: bool) -> pd.DataFrame: ...


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RegressionFit(LikelihoodFit):
    link: Link  #: The link, as a `Link` even if it was given by name.
    _predictor: LinearPredictor
    _random: RandomEffects | None = None
    _training: Training | None = None  # for checks and draws, where those are offered
    _limits: Limits | None = None
    _profiled: Maximum | None = None  # what was maximised, if the coefficients have profile limits
    _more_facts: tuple[tuple[str, str], ...] = ()

    @property
    def _formula(self) -> Formula:
        return self._predictor.formula

    @property
    def _risk(self) -> Risk:
        return Risk(self.link, self._predictor, self._estimates, self._random)

    def _for_prediction(self) -> Self:
        return replace(
            super()._for_prediction(),
            _predictor=replace(self._predictor, integrated_effects=None),
            _random=self._random and self._random.for_prediction(),
            _training=None,
            _limits=None,
            _profiled=None,
        )

    def predict(self, newdata: Frame | None = None, *, clusters: str = "known") -> Floats:
        """Each individual's prevalence given their covariates, for `newdata` or the fitted rows.

        Parameters
        ----------
        newdata : data frame, optional
        clusters : "known", "average" or "typical"
            For a fit with random effects: with each cluster's own effect, averaged over all
            clusters that might be, or with effects of zero.
        """
        check_choice("clusters", clusters, CLUSTERS)
        rows = self._rows(newdata, clusters)
        self._warn_of_tail(clusters)
        return rows.placed(self._risk.predict(rows.table, clusters))

    def predict_interval(
        self, newdata: Frame | None = None, alpha: float = 0.05, *, clusters: str = "known"
    ) -> pd.DataFrame:
        """`predict` with pointwise limits: columns estimate, lower and upper.

        They allow for a known cluster's uncertain effect.
        """
        check_choice("clusters", clusters, CLUSTERS)
        rows = self._rows(newdata, clusters)
        self._warn_of_tail(clusters)
        self._check_limits(clusters)
        return rows.placed(self._predict_interval(rows.table, alpha, clusters))

    def _predict(self, table: Table) -> Floats:
        """Plots and the bootstrap average over any clusters."""
        return self._risk.predict(table, "average")

    def _predict_interval(
        self, table: Table, alpha: float, clusters: str = "average"
    ) -> pd.DataFrame:
        return self._with_limits(lambda risk, level: risk.interval(table, level, clusters), alpha)

    def _with_limits(self, make: MakeTable, alpha: float, *, of_risks: bool = True) -> pd.DataFrame:
        return self._limits(make, alpha, of_risks) if self._limits else make(self._risk, alpha)

    def _can_predict(self, table: Table, clusters: str) -> Bools:
        if self._random and clusters == "known":
            return np.asarray(np.min(self._random.find(table), axis=0) >= 0)
        return super()._can_predict(table, clusters)

    def _posterior(self) -> Floats:
        eta = self._risk.linearised(records_of(self.data).table, "known").eta
        accuracy = self._estimates.values[self._estimates.proportion]
        return posterior(self.data, self.link, eta, accuracy)

    @one_blas_thread()
    def conf_int(self, alpha: float = 0.05, *, method: str = "wald") -> pd.DataFrame:
        """Lower and upper limits, in columns 0 and 1. Those of proportions stay in [0, 1].

        Terms that are learnt by comparing clusters take Student's t. The standard deviations of
        random effects have profile limits, and their correlations Fisher's.

        Parameters
        ----------
        alpha : float
        method : "wald" or "profile"
            "profile" inverts the likelihood-ratio test of each regression term, by several refits.
            It is for converged fits of `glm` and `glm_missing`, and matters when risk is steep or
            positives are few. A limit that the data does not set is infinite. Other parameters
            keep their usual limits.

        Examples
        --------
        >>> pr.glm("~ age", screening).conf_int(method="profile").shape
        (2, 2)
        """
        check_choice("method", method, ["wald", "profile"])
        limits, estimates = super().conf_int(alpha), self._estimates
        if method == "profile":
            if self._profiled is None or not self.converged:
                raise DataError(
                    'method="profile" needs a maximum of the likelihood: a converged fit of pr.glm '
                    'or pr.glm_missing, without clusters. Use method="wald", or the bootstrap.'
                )
            terms = slice(len(self._predictor.coefficients))
            with quietly():
                offsets = profile_limits(
                    self._profiled, estimates.jacobian[terms], normal_quantile(alpha)
                )
            limits.iloc[terms] = estimates.values[terms, None] + offsets
        if self._random:
            sds, correlations = self._random.places(estimates)
            limits.iloc[sds] = self._components(alpha)[["lower", "upper"]].to_numpy()
            limits.iloc[correlations] = self._random.correlation_limits(estimates, alpha)
        return limits

    def _components(self, alpha: float) -> pd.DataFrame:
        assert self._random
        return self._random.components(self._estimates, self.link, self.converged, alpha)

    def average(
        self,
        newdata: Frame | None = None,
        *,
        by: Columns | None = None,
        weights: str | ArrayLike | None = None,
        alpha: float = 0.05,
        clusters: str | None = None,
    ) -> pd.DataFrame:
        """The mean prevalence over some rows: standardisation.

        Parameters
        ----------
        newdata : data frame, optional
            A standard population. By default, everyone in the data, tested or not.
        by : str or list of str, optional
            Columns, or date functions such as ``"year(date)"``.
        weights : str or array, optional
            A column, or a number for each row; a Series is matched by its index. By default rows
            count equally, except that those of `from_pools` weigh by their individuals.
        alpha : float
        clusters : "known" or "average", optional
            With random effects: use each row's own cluster, or average over all clusters that
            might be. By default they are known if `by` names the clusters, and else averaged over.

        Returns
        -------
        DataFrame
            The `by` columns, estimate, lower and upper. The limits take the rows as given.

        Examples
        --------
        >>> list(pr.glm("~ age + sex", screening).average(by="sex"))
        ['sex', 'estimate', 'lower', 'upper']
        """
        if clusters is not None:
            check_choice("clusters", clusters, ["known", "average"])
        if clusters == "known" and self._cluster:
            raise DataError(
                "cluster= mends the standard errors, but gives no cluster an effect of its own. "
                f'For clusters="known", add (1 | {self._cluster[0]}) to the formula instead.'
            )
        table = self._population(by) if newdata is None else self._table(newdata)
        by_row = row_weights(table, weights, records_of(self.data) if newdata is None else None)
        names, by_default = names_in(by), clusters is None
        if clusters is None:
            named = self._random and self._random.are_named_by(names, records_of(self.data).table)
            clusters = WHERE_KNOWN if named else "average"
        averages = self._average(table, by_row, by, clusters, alpha)
        if names:
            self._check_limits(clusters)
        if not self._warn_of_tail(clusters) and by_default and clusters == "average":
            self._check_groups(names)
        return averages

    def _average(
        self, table: Table, weights: Floats, by: Columns | None, clusters: str, alpha: float
    ) -> pd.DataFrame:
        def make(risk: Risk, level: float) -> pd.DataFrame:
            return self._averager(risk, clusters).average(table, weights, by, level)

        return self._with_limits(make, alpha)

    def contrast(
        self,
        variable: str,
        *,
        values: Iterable[Any] | None = None,
        scale: str = "difference",
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The adjusted risk difference or ratio, from giving everyone one value or another.

        Parameters
        ----------
        variable : str
            A column that the formula reads. Every term that uses it follows.
        values : list, optional
            The reference, and then the values to compare with it. By default the levels of a
            factor, or the two values of a boolean or an indicator.
        scale : "difference" or "ratio"
        alpha : float

        Returns
        -------
        DataFrame
            A row for each value but the reference: the value, estimate, lower, upper and pvalue.

        Examples
        --------
        >>> pr.glm("~ age + sex", screening).contrast("age", values=[20, 30, 40]).age.tolist()
        [30, 40]
        """
        records, table = records_of(self.data), self._population(None)
        values = values_to_set(variable, values, records.table, self._formula, self._variables)
        weights = row_weights(table, None, records)
        if not self._warn_of_tail("average"):
            self._check_groups([variable])

        def make(risk: Risk, level: float) -> pd.DataFrame:
            averager = self._averager(risk, "average")
            return averager.contrast(table, weights, variable, values, scale, level)

        return self._with_limits(make, alpha, of_risks=False)

    def _averager(self, risk: Risk, clusters: str) -> Averager:
        has_likelihood = self._surface is not None and not self._cluster
        shortfall = partial(self._shortfall, risk.predictor) if has_likelihood else None
        means = partial(risk.means, clusters=clusters)
        return Averager(means, risk.estimates, self.converged, shortfall)

    def _shortfall(self, predictor: LinearPredictor) -> tuple[Table, Floats, Floats]:
        """By row: the risk, and the infections that it expects less those that the tests imply.

        Limits may be centred on another predictor than the fitted one."""
        records, centre = records_of(self.data), replace(self, _predictor=predictor)
        people, risk = row_weights(records.all_rows, None, records), centre.predict()
        return records.all_rows, risk, np.nan_to_num(people * (risk - centre.posterior))

    def _population(self, by: Columns | None) -> Table:
        """The data's own rows, as they are to be averaged over in these groups."""
        return records_of(self.data).all_rows

    def _warn_of_tail(self, clusters: str) -> bool:
        """Whether it warned that an average over clusters rests on the normal's tail."""
        applies = self._random and self.converged and clusters == "average"
        return bool(applies) and self._sampled_clusters.warn_of_tail()

    def _check_limits(self, clusters: str) -> None:
        if self._random and self.converged and clusters in ("known", WHERE_KNOWN):
            positives = records_of(self.data).tests.positive_first_pools().sum()
            check_spread_is_known(self._random, float(positives))

    def _check_groups(self, names: list[str]) -> None:
        """For averages over the normal, in groups that the fitted rows have too."""
        records = records_of(self.data)
        if not (names and self._random and self.converged and can_group(records.all_rows, names)):
            return
        table, weights = records.all_rows, row_weights(records.all_rows, None, records)
        self._sampled_clusters.check_groups(
            names, lambda: self._average(table, weights, names, "average", USUAL_ALPHA)
        )

    @cached_property
    def _sampled_clusters(self) -> SampledClusters:
        return SampledClusters.of(self._risk, records_of(self.data), self._cached_posterior)

    def plot(
        self,
        ax: Any = None,
        *,
        variables: Columns | None = None,
        kind: str | None = None,
        alpha: float = 0.05,
    ) -> Any:
        """Draw the fit with matplotlib, and return the axes (an array, if there are several).

        Parameters
        ----------
        ax : Axes or a list of them, optional
            One Axes gets the first curve, unless `variables` says otherwise.
        variables : str or list of str, optional
            The covariates to show. The others are held at their median or most common value.
        kind : "curves", "coefficients", "surface" or "caterpillar"
            Curves have a panel for each variable, with a band and a rug, and average over any
            clusters. A surface needs two continuous variables. A caterpillar ranks random effects.
        alpha : float
        """
        nothing_else = kind is None and variables is None and not self._variables
        if self._random and (kind == "caterpillar" or nothing_else):
            panels = self._random.caterpillars()
            return draw(panels[:1] if hasattr(ax, "plot") else panels, self, ax, alpha)
        return super().plot(ax, variables=variables, kind=kind, alpha=alpha)

    def _resampled_clusters(self, cluster: Columns | None) -> Columns | None:
        if self._random:
            return self._random.to_resample(cluster, records_of(self.data).table)
        return super()._resampled_clusters(cluster)

    def _bootstrap_warnings(self, cluster: Columns | None) -> list[str]:
        if not (self._training and self._surface):
            return []
        table, notes = records_of(self.data).table, []
        if self._prior:
            regression = self._training.regression.under(self._prior)
            notes += check_prior(regression, self._surface.maximum.solution, self._formula, table)
        if cluster is not None:
            notes += check_few_clusters(self._training, self._estimates, table, cluster)
        return notes

    def _check_nests(self, smaller: LikelihoodFit) -> None:
        if not isinstance(smaller, RegressionFit):
            raise DataError("lr_test compares fits of the same kind, such as two from pr.glm.")
        if smaller.link.name != self.link.name and smaller._variables:
            raise DataError("Models with different links are not nested. Compare their aic.")
        super()._check_nests(smaller)
        self._check_terms_nest(smaller)

    def _check_terms_nest(self, smaller: "RegressionFit") -> None:
        if smaller._training is None:
            raise DataError("lr_test compares fits of the same kind, such as two from pr.glm.")
        their_table = records_of(smaller.data).table
        if smaller._random and not (
            self._random and self._random.holds(smaller._random, their_table)
        ):
            raise DataError(MORE_EFFECTS)
        coefficients = smaller._predictor.reported_coefficients()
        check_terms_nest(self._formula, self.data, smaller._formula, smaller.data, coefficients)

    def _facts(self) -> dict[str, str]:
        facts = {"formula": self._formula.text, "link": self.link.name} | super()._facts()
        if self._random:
            facts["clusters"] = self._random.fact
        return facts | dict(self._more_facts)

    def _summary(
        self, title: str, heading: str, alpha: float, more: dict[str, pd.DataFrame] | None = None
    ) -> Summary:
        """The coefficients under this `heading`, any `more` tables, and then the random effects."""
        table = self._estimates.table(alpha)
        if not self._random:
            return Summary(title, self._facts(), {heading: table} | (more or {}), self._notes)
        (sds, correlations), components = (
            self._random.places(self._estimates),
            self._components(alpha),
        )
        tables = {heading: table.iloc[: sds[0]]} | (more or {}) | {"Random effects": components}
        if len(correlations):
            shown = table.iloc[correlations].drop(columns=["z", "P>|z|"])
            shown.iloc[:, -2:] = self._random.correlation_limits(self._estimates, alpha)
            tables["Correlations"] = shown
        notes = [
            f"The standard deviation of {term} in {quote(group)} is estimated as zero: those "
            "clusters differ no more than chance would make them. Its upper limit shows how much "
            "they might."
            for group, term in components.index[components["sd"] == 0]
        ]
        return Summary(title, self._facts(), tables, [*self._notes, *notes])


def has_random_effects(fit: LikelihoodFit) -> bool:
    return isinstance(fit, RegressionFit) and fit._random is not None


def variance_components(fit: RegressionFit) -> pd.DataFrame:
    """By group and term: sd with its 95% profile limits, and icc for intercepts.

    The intraclass correlation is a group's share of the variance on the link's latent scale.
    """
    return fit._components(USUAL_ALPHA)


def random_effects(fit: RegressionFit) -> dict[str, pd.DataFrame]:
    """For each group, a row for each cluster: its most likely effects, and standard errors.

    The intercept's columns are estimate and se, and those of a slope x are estimate:x and se:x.
    """
    assert fit._random
    return fit._random.tables()


Leaf = TypeVar("Leaf", bound=RegressionFit)


def build(kind: type[Leaf], prepared: Prepared, finished: Finished, **parts: Any) -> Leaf:
    """A fit of this kind. `parts` are the fields that the pipeline does not know."""
    model, sandwich = prepared.encoded.model, prepared.sandwich
    if sandwich:
        parts |= {"_cluster": (sandwich.column,), "_more_facts": (("errors", sandwich.fact),)}
    return kind(
        data=prepared.data,
        link=model.link,
        converged=finished.converged,
        _variables=model.variables,
        _notes=finished.notes,
        _estimates=finished.estimates,
        _prior=prepared.regression.prior,
        **parts,
    )


def with_focused_sums(estimator: Callable[[PooledData], Leaf], data: PooledData) -> Leaf:
    """The estimator's fit. Its refits are made in the same way.

    A design that is too wide for exact sums is fitted twice: roughly, and then on sums that are
    focused on the rough fit.
    """
    if not data.exact:
        with quietly():
            rough = estimator(data)
        accuracy = rough.params[evidence_of(data).parameter_labels].to_numpy(float)
        data = focused(data, rough.predict(), np.asarray(accuracy, float))
    fit = estimator(data)
    unrefined: Any = fit._refit
    return replace(fit, _refit=partial(_refit, unrefined))


def _refit(estimator: Callable[..., Leaf], data: PooledData, **options: Any) -> Leaf:
    """A refit to another fit's own data shares its sample of states, so their errors cancel."""
    if evidence_of(data).focus:
        return estimator(data, **options)
    return with_focused_sums(partial(estimator, **options), data)
