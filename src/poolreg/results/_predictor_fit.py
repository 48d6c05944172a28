"""Fits in which prevalence is the inverse link of one predictor: those of `glm` and `gam`."""

from abc import abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from poolreg._errors import DataError, check_choice, quietly
from poolreg._typing import Floats
from poolreg.data._pooled import records_of
from poolreg.data._table import Columns, Frame, Table
from poolreg.fitting._blas import one_blas_thread
from poolreg.fitting._estimates import normal_quantile
from poolreg.fitting._profile import Maximum, coefficient_profiles
from poolreg.fitting._regression import posterior
from poolreg.results._averages import Averager, Means, Setting, Shares, row_weights, values_to_set
from poolreg.results._fit import LikelihoodFit
from poolreg.results._predictor import interval_frame
from poolreg.terms._formula import Formula
from poolreg.terms._links import Link


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PredictorFit(LikelihoodFit):
    link: Link  #: The link, as a `Link` even if it was given by name.
    _formula: Formula
    _more_facts: tuple[tuple[str, str], ...] = ()
    _n_profiled: int = 0  # leading parameters that have profile limits

    @one_blas_thread()
    def conf_int(self, alpha: float = 0.05, *, method: str = "wald") -> pd.DataFrame:
        """Lower and upper limits, in columns 0 and 1. Those of proportions stay in [0, 1].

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
        limits = super().conf_int(alpha)
        if method == "wald":
            return limits
        if self._surface is None or not self._n_profiled or not self.converged:
            raise DataError(
                'method="profile" needs a maximum of the likelihood: a converged fit of pr.glm or '
                'pr.glm_missing, without clusters. Use method="wald", or the bootstrap.'
            )
        z, own = normal_quantile(alpha), slice(self._n_profiled)
        with quietly():
            profiles, errors = coefficient_profiles(
                self._profiled(self._surface.maximum), self._estimates.jacobian[own]
            )
            reaches = np.array(
                [[profile.crossing(-z), profile.crossing(z)] for profile in profiles]
            )
        limits.iloc[own] = self._estimates.values[own, None] + reaches * errors[:, None]
        return limits

    def _profiled(self, maximum: Maximum) -> Maximum:
        """From the likelihood's to what the fit maximised."""
        return maximum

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
        table = self._population(by) if newdata is None else self._table(newdata)
        each = row_weights(table, weights, records_of(self.data) if newdata is None else None)
        clusters = self._clusters_for(by, clusters)
        return self._with_limits(
            lambda fit, a: fit._averager(clusters).average(table, each, by, a), alpha
        )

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
        clusters = self._clusters_for(None, "average")
        return self._with_limits(
            lambda fit, a: fit._averager(clusters).contrast(
                table, weights, variable, values, scale, a
            ),
            alpha,
            risks=False,
        )

    def _with_limits(
        self, find: Callable[[Self, float], pd.DataFrame], alpha: float, *, risks: bool = True
    ) -> pd.DataFrame:
        """The table of estimate, lower and upper that `find` makes from a fit's covariance.

        A fit whose limits take more than that has its say here. `risks` is what they are of.
        """
        return find(self, alpha)

    def _clusters_for(self, by: Columns | None, clusters: str | None) -> str:
        """How a mean in these groups treats any random effects, given what the user asked for."""
        return "average"

    def _averager(self, clusters: str) -> Averager:
        sandwich = bool(self._cluster) or self._surface is None
        shortfall = None if sandwich else self._shortfall
        return Averager(self._means, self._estimates, self.converged, shortfall)

    def _shortfall(self) -> tuple[Table, Floats, Floats]:
        records, risk = records_of(self.data), self.predict()
        people = row_weights(records.all_rows, None, records)
        return records.all_rows, risk, np.nan_to_num(people * (risk - self.posterior))

    def _population(self, by: Columns | None) -> Table:
        """The data's own rows, as they are to be averaged over in these groups."""
        return records_of(self.data).all_rows

    @abstractmethod
    def _means(self, table: Table, shares: Shares, setting: Setting) -> Means:
        """The mean risk of each group of rows, when all are given the values of `setting`."""

    @abstractmethod
    def _predictor(self, table: Table, variance: bool = False) -> tuple[Floats, Floats | None]:
        """The linear predictor of each row and, if asked, its variance."""

    def _quantile(self, alpha: float) -> float:
        """That of the coefficient with the fewest degrees of freedom."""
        return float(self._estimates.quantiles(alpha).max(initial=normal_quantile(alpha)))

    def _quantiles(self, table: Table, alpha: float) -> Floats | float:
        """The multiple of its standard error that gives each row's limits."""
        return self._quantile(alpha)

    def _predict(self, table: Table) -> Floats:
        return np.asarray(self.link.inverse(self._predictor(table)[0]), float)

    def _predict_interval(self, table: Table, alpha: float) -> pd.DataFrame:
        z = self._quantiles(table, alpha)
        eta, variance = self._predictor(table, variance=True)
        assert variance is not None
        return interval_frame(*self.link._interval(eta, z * np.sqrt(variance)))

    def _posterior(self) -> Floats:
        eta = self._predictor(records_of(self.data).table)[0]
        accuracy = self._estimates.values[self._estimates.proportion]
        return posterior(self.data, self.link, eta, accuracy)

    def _check_nests(self, smaller: LikelihoodFit) -> None:
        if not isinstance(smaller, PredictorFit):
            raise DataError("lr_test compares fits of the same kind, such as two from pr.glm.")
        if smaller.link.name != self.link.name and smaller._variables:
            raise DataError("Models with different links are not nested. Compare their aic.")
        super()._check_nests(smaller)

    def _facts(self) -> dict[str, str]:
        return (
            {"formula": self._formula.text, "link": self.link.name}
            | super()._facts()
            | dict(self._more_facts)
        )
