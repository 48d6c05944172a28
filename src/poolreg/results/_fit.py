"""What every fit offers, and what fits with parameters and with a likelihood add."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NoReturn, Self, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from poolreg._errors import DataError, quietly
from poolreg._plotting import Panel
from poolreg._typing import Bools, Floats, Seed
from poolreg.data._assay import DilutionAssay, threshold_for
from poolreg.data._pooled import PooledData, evidence_of, facts_of, records_of
from poolreg.data._table import Columns, Frame, Table
from poolreg.fitting._estimates import ChiSquareTest, Estimates
from poolreg.fitting._prior import Prior
from poolreg.fitting._solver import Point
from poolreg.results import _plots
from poolreg.results._bootstrap import Bootstrap, resample_fit
from poolreg.results._nesting import check_assays_nest
from poolreg.results._rows import Rows, interval_frame, rows_with_empty
from poolreg.results._summary import Summary
from poolreg.results._surface import Surface

SOLVER_ERROR = 1e-6  # relative: how far a maximised log-likelihood may fall short


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(ABC):
    """A fitted model. It can be pickled to send it to a worker, but not as a way to store it."""

    data: PooledData  #: The data that was fitted.
    _refit: Callable[[PooledData], "Fit"]  # the same model on other data; it must pickle
    _variables: tuple[str, ...]  # the columns that a prediction reads
    _notes: tuple[str, ...] = ()
    _cluster: tuple[str, ...] = ()  # the columns that its sandwich errors go by

    _quantity: ClassVar[str] = "prevalence"  # what is predicted
    _range: ClassVar[tuple[float, float]] = (0.0, 1.0)

    def predict(self, newdata: Frame | None = None) -> Floats:
        """Each individual's prevalence given their covariates, for `newdata` or the fitted rows."""
        rows = self._rows(newdata)
        return rows.placed(self._predict(rows.table))

    def predict_interval(self, newdata: Frame | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """Predictions with pointwise confidence limits: columns estimate, lower and upper."""
        rows = self._rows(newdata)
        return rows.placed(self._predict_interval(rows.table, alpha))

    @abstractmethod
    def _predict(self, table: Table) -> Floats: ...

    @abstractmethod
    def _predict_interval(self, table: Table, alpha: float) -> pd.DataFrame: ...

    def _table(self, newdata: Frame | None) -> Table:
        return records_of(self.data).table if newdata is None else Table.wrap(newdata, "newdata")

    def _rows(self, newdata: Frame | None, clusters: str = "average") -> Rows:
        """`clusters` is how any random effects are to be treated."""
        records = records_of(self.data)
        if newdata is not None or records.with_empty is None:
            table = self._table(newdata)
            return Rows(table, table.index)
        usable = self._can_predict(records.all_rows, clusters)
        return rows_with_empty(records, self._variables, usable, self._predict)

    def _can_predict(self, table: Table, clusters: str) -> Bools:
        """By row, whatever its covariates."""
        return np.ones(len(table), bool)

    def _interval_frame(self, estimate: Floats, lower: Floats, upper: Floats) -> pd.DataFrame:
        """For predictions of one infection, or of several in columns."""
        if estimate.ndim == 1:
            return interval_frame(estimate, lower, upper)
        parts = map(interval_frame, estimate.T, lower.T, upper.T)
        return pd.concat(dict(zip(records_of(self.data).infections, parts, strict=True)), axis=1)

    def _for_prediction(self) -> Self:
        """Without the data, or anything else of its size."""
        return replace(self, data=None)  # type: ignore[arg-type]

    @abstractmethod
    def summary(self, alpha: float = 0.05) -> Summary:
        """The data, the estimates and any warnings, to print or to show in a notebook."""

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
        kind : "curves", "coefficients" or "surface"
            Curves have a panel for each variable, with a band and a rug. A surface needs two
            continuous variables.
        alpha : float
        """
        if variables is None and kind is None:
            return self._default_plot(ax, alpha)
        return _plots.plot(self, self, ax, variables, kind, alpha)

    def _default_plot(self, ax: Any, alpha: float) -> Any:
        return _plots.plot(self, self, ax, None, None, alpha)

    def _panels(self) -> list[Panel]:
        """For terms that a plain curve in one variable would not show."""
        return []

    def bootstrap(
        self,
        n: int = 500,
        seed: Seed = None,
        n_jobs: int | None = None,
        *,
        cluster: Columns | None = None,
    ) -> Bootstrap:
        """Refit to `n` resamples of whole blocks of linked individuals, and of training readings.

        `n_jobs` is joblib's, and the result for a `seed` does not depend on it. With `cluster`, a
        column, whole clusters are resampled; a fit that has clusters does so by default.

        Examples
        --------
        >>> pr.glm("~ age", screening).bootstrap(20, seed=1).conf_int().shape
        (2, 2)
        """
        return resample_fit(Bootstrap, self, n, seed, n_jobs, cluster)

    def _resampled_clusters(self, cluster: Columns | None) -> Columns | None:
        """What a bootstrap resamples, given its argument."""
        return (self._cluster or None) if cluster is None else cluster

    def _bootstrap_warnings(self, cluster: Columns | None) -> list[str]:
        """Issues any about what resamples of this fit, or of its clusters, cannot show."""
        return []

    @property
    def threshold(self) -> float | dict[int, float] | None:
        """A dilution assay's threshold: a number, or {pool size: number} if they differ."""
        tests = records_of(self.data).tests
        used = {
            size: threshold_for(assay, size)
            for code, assay in enumerate(tests.assays.values())
            if isinstance(assay, DilutionAssay)
            for size in np.unique(tests.size[tests.assay == code]).tolist()
        }
        return used if len(set(used.values())) > 1 else next(iter(used.values()), None)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self.data.n_tests:,} tests; see .summary()>"


def quantity_of(fit: Fit) -> str:
    """What it predicts, in words."""
    return fit._quantity


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ParametricFit(Fit):
    """A fit with labelled parameters: regression terms first, then any others."""

    converged: bool  #: Whether the search reached a proper optimum.
    _estimates: Estimates

    def _labelled(self, values: Floats) -> "pd.Series[float]":
        return pd.Series(values, index=self._estimates.names, copy=True)

    @property
    def params(self) -> "pd.Series[float]":
        """The estimates."""
        return self._labelled(self._estimates.values)

    @property
    def bse(self) -> "pd.Series[float]":
        """Their standard errors; NaN for an estimate on a boundary."""
        return self._labelled(self._estimates.standard_errors())

    @property
    def pvalues(self) -> "pd.Series[float]":
        """Two-sided Wald tests against zero; NaN for proportions such as sensitivity."""
        return self._labelled(self._estimates.p_values())

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the estimates."""
        names = self._estimates.names
        return pd.DataFrame(self._estimates.covariance(), index=names, columns=names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Lower and upper limits, in columns 0 and 1. Those of proportions stay in [0, 1]."""
        return pd.DataFrame(self._estimates.intervals(alpha), index=self._estimates.names)

    def wald_test(self, hypothesis: Any) -> ChiSquareTest:
        """Test linear constraints on the parameters.

        Parameters
        ----------
        hypothesis : str, list of str, matrix or (matrix, vector)
            Names of terms or parameters, all zero under the hypothesis; equations such as
            ``"x1 = 0, x2 = 2 * x3"``; or R, or (R, q), in R @ params = q.

        Returns
        -------
        A named tuple of statistic, pvalue and df.
        """
        return self._estimates.wald_test(hypothesis)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LikelihoodFit(ParametricFit):
    """A fit that maximised a likelihood."""

    llf: float  #: The log-likelihood, without any prior.
    _surface: Surface | None
    _prior: Prior | None = None

    def loglike(self, params: ArrayLike) -> float:
        """The log-likelihood at any values of `params`. A `gam`'s smooths stay as fitted.

        Examples
        --------
        >>> fit = pr.glm("~ age", screening)
        >>> fit.loglike(fit.params + 0.01) < fit.llf
        True
        """
        return float(self._at(params).value)

    def score(self, params: ArrayLike) -> Floats:
        """The gradient of `loglike`."""
        return self._at(params).score

    def hessian(self, params: ArrayLike) -> Floats:
        """The second derivatives of `loglike`."""
        return -self._at(params).information

    def _at(self, params: ArrayLike) -> Point:
        if self._surface is None:
            raise DataError(
                "Without pool membership there is no likelihood. Use wald_test instead."
            )
        return self._surface(params)

    def _for_prediction(self) -> Self:
        return replace(super()._for_prediction(), _surface=None)

    @property
    def _df(self) -> float:
        """Parameters, as information criteria count them."""
        return len(self._estimates.working_covariance)

    def _refuse_prior(self, member: str) -> None:
        if self._prior:
            raise DataError(
                f"{member} has no meaning under a prior, since it needs the maximum of the "
                "likelihood. Fit without prior= for it, or read the limits from .sample()."
            )

    @cached_property
    def nobs(self) -> int:
        """Individuals who were in at least one test."""
        return records_of(self.data).tests.n_tested

    @property
    def aic(self) -> float:
        """-2 llf + 2 parameters."""
        self._refuse_prior("aic")
        return -2 * self.llf + 2 * self._df

    @property
    def bic(self) -> float:
        """-2 llf + log(nobs) parameters."""
        self._refuse_prior("bic")
        return -2 * self.llf + float(np.log(self.nobs)) * self._df

    @property
    def posterior(self) -> Floats:
        """P(positive given all tests), in the order of the input rows."""
        records = records_of(self.data)
        if records.with_empty is None:
            return self._cached_posterior.copy()
        posterior = self.predict()
        posterior[records.places] = self._cached_posterior
        return posterior

    @cached_property
    def _cached_posterior(self) -> Floats:
        return self._posterior()

    @abstractmethod
    def _posterior(self) -> Floats: ...

    def lr_test(self, smaller: "LikelihoodFit") -> ChiSquareTest:
        """The likelihood-ratio test of a smaller model, nested in this one, on the same tests.

        Returns
        -------
        A named tuple of statistic, pvalue and df.
        """
        smaller = self._comparable(smaller)
        return ChiSquareTest.of(self._deviance_from(smaller.llf), self._df - smaller._df)

    def _comparable(self, smaller: "LikelihoodFit") -> "LikelihoodFit":
        """The smaller fit, once it is known to be nested in this one, on the very same sums."""
        check_same_tests(self, smaller)
        if smaller._df >= self._df:
            self._refuse_as_smaller(smaller)
        if not self.data.exact:  # two samples of the states would each add their own error
            with quietly():
                smaller = cast(LikelihoodFit, smaller._refit(self.data))
        self._check_nests(smaller)
        return smaller

    def _refuse_as_smaller(self, other: "LikelihoodFit") -> NoReturn:
        raise DataError(
            f"lr_test needs a smaller model, but it has {other._df:g} parameters against "
            f"{self._df:g}. Call larger.lr_test(smaller)."
        )

    def _check_nests(self, smaller: "LikelihoodFit") -> None:
        check_assays_nest(self.data, smaller.data)

    def _deviance_from(self, smaller_llf: float, slack: float = 0) -> float:
        """The likelihood-ratio statistic. A nested model can fit better only by some `slack`."""
        if smaller_llf - slack > self.llf + SOLVER_ERROR * (1 + abs(self.llf)):
            raise DataError(
                "The smaller model fits better, so it is not nested in this one, or its smooths "
                "are less penalised. Compare their aic."
            )
        return max(2 * (self.llf - smaller_llf), 0)

    def _facts(self) -> dict[str, str]:
        prior = {"prior": self._prior.text} if self._prior else {}
        aside = "at the posterior mode" if prior else f"AIC {self.aic:.1f}, BIC {self.bic:.1f}"
        return (
            facts_of(self.data)
            | prior
            | {
                "log-likelihood": f"{self.llf:.3f}  ({aside})",
                "converged": "yes" if self.converged else "no",
            }
        )


def count_parameters(fit: LikelihoodFit) -> float:
    """As its information criteria count them."""
    return fit._df


def check_same_tests(larger: LikelihoodFit, smaller: LikelihoodFit) -> None:
    if not isinstance(smaller, LikelihoodFit) or not _same_tests(larger.data, smaller.data):
        raise DataError("lr_test compares two likelihood fits to the same tests.")
    for fit in larger, smaller:
        fit._refuse_prior("lr_test")
    studies = (
        [p.study for p in evidence_of(f.data).parameters if p.study] for f in (larger, smaller)
    )
    if next(studies) != next(studies):
        raise DataError(
            "The two likelihoods hold different validation studies, so lr_test cannot compare "
            "them. Fit both with the same assay."
        )
    if larger._cluster or smaller._cluster:
        raise DataError(
            "A likelihood ratio takes individuals to be independent, and so ignores cluster=. Use "
            "wald_test, or random effects."
        )


def _same_tests(first: PooledData, second: PooledData) -> bool:
    a, b = records_of(first).tests, records_of(second).tests
    return a is b or all(
        np.array_equal(np.sort(getattr(a, name), axis=0), np.sort(getattr(b, name), axis=0))
        for name in ("size", "result", "frequency")
    )
