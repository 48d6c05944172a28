"""What `gam` returns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from poolreg._errors import DataError, check_alpha
from poolreg._typing import Floats
from poolreg.data._table import Table
from poolreg.fitting._blas import one_blas_thread
from poolreg.fitting._estimates import ChiSquareTest
from poolreg.fitting._matrix import Matrix
from poolreg.fitting._regression import Regression
from poolreg.fitting.penalties._model import PenalisedModel
from poolreg.fitting.penalties._walls import narrowed, plateaus
from poolreg.fitting.sampling._posterior import Drawn
from poolreg.kernels._engine import Band
from poolreg.likelihood.smooth._exact import Detail, covariate
from poolreg.likelihood.smooth._panels import TermPanels
from poolreg.results._averages import Means, Setting, Shares, with_setting
from poolreg.results._checked_fit import CheckedFit, fitted_regression
from poolreg.results._cluster_fit import ClusterFit
from poolreg.results._first_pools import Fitted
from poolreg.results._fit import LikelihoodFit, check_same_tests
from poolreg.results._predictor import Panel
from poolreg.results._sampled_fit import shifted
from poolreg.results._summary import Summary
from poolreg.terms._columns import Columns

TITLE = "Pooled-testing additive model"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GAMFit(CheckedFit):
    """What `gam` returns. Information criteria count effective degrees of freedom."""

    _parameters: Floats
    _shift: Floats  # from the parameters to the centre of the limits
    _penalties: Mapping[str, float]  # of the smooths, in their covariates' units
    _kept: Floats  # of each parameter's degree of freedom, what the penalties leave
    _gain: float  # in 2 llf, expected from noise: the trace of 2F - F², where that of F is `_kept`
    _details: Mapping[str, Detail]
    _checked: tuple[PenalisedModel, Floats] | None  # and the covariance at the penalties used

    def _for_prediction(self) -> Self:
        return replace(super()._for_prediction(), _checked=None)

    def _fitted(self) -> Fitted:
        assert self._checked
        model, covariance = self._checked
        parameters = self._parameters[: len(covariance)]
        return fitted_regression(model.regression, parameters, covariance, model.offset)

    def _to_sample(self) -> tuple[Regression, Sequence[Band], Sequence[str]]:
        assert self._checked
        if self._details:
            raise DataError(
                "sample takes no smooth with knots='all'. Give a number of knots, such as 50."
            )
        return self._checked[0].regression, (), list(self._penalties)

    def _drawn_predictor(self, drawn: Drawn, table: Table, known: bool) -> Floats:
        matrix, eta, _ = self._with(table, known)
        return shifted(
            eta, matrix, drawn.coefficients - self._parameters[: len(self._scaling.scale)]
        )

    def _with(self, table: Table, known: bool) -> tuple[Matrix, Floats, Floats | float]:
        """`_evaluate`, with any clusters' effects if they are `known`."""
        return self._evaluate(table)

    @property
    def smooths(self) -> pd.DataFrame:
        """A row for each curve or surface: edf, penalty and number of knots.

        A `te` has two penalties, which `penalty` gives.
        """
        rows = {}
        for term in self._formula.curves:
            names, detail = np.array(term.names), self._details.get(term.call.label)
            kept = self._kept[term.first : term.first + len(names)]
            for label in term.labels:
                edf = float(kept[names == label].sum()) + (detail.edf if detail else 0)
                knots = len(detail.position) if detail else term.basis.n_knots
                rows[label] = edf, self._penalties.get(label, np.nan), knots
        return pd.DataFrame.from_dict(rows, orient="index", columns=["edf", "penalty", "knots"])

    @property
    def penalty(self) -> "float | pd.Series[float]":
        """The penalty used; if the smooths have several, a Series. `gam` accepts either."""
        penalties = pd.Series(self._penalties, name="penalty", dtype=float)
        return float(penalties.iloc[0]) if len(penalties) == 1 else penalties

    @property
    def edf(self) -> float:
        """Effective degrees of freedom of the smooths together; a straight line has 1."""
        return float(self.smooths["edf"].sum())

    @property
    def _df(self) -> float:
        return float(self._kept.sum()) + sum(detail.edf for detail in self._details.values())

    def _tables(self, linear: pd.DataFrame) -> dict[str, pd.DataFrame]:
        return {"Linear terms": linear, "Smooth terms": self.smooths}

    def summary(self, alpha: float = 0.05) -> Summary:
        tables = self._tables(self._estimates.table(alpha))
        return Summary(TITLE, self._facts(), tables, self._notes)

    def _panels(self) -> list[Panel]:
        return TermPanels(self, self._formula).all()

    def lr_test(self, smaller: LikelihoodFit) -> ChiSquareTest:
        """An approximate likelihood-ratio test of a smaller model, on the same tests.

        A fit gains more likelihood from noise than its `edf` suggests, so the degrees of freedom
        are the difference in what each is expected to gain, and at least 1.
        """
        check_same_tests(self, smaller)
        if isinstance(smaller, ClusterFit) and not isinstance(smaller, GAMFit):
            raise DataError(
                "The likelihood of pr.glm integrates over random effects, and that of pr.gam is at "
                "their estimates, so the two cannot be compared. Read the smooths' edf and limits."
            )
        count, gain = smaller._df, smaller._df
        if isinstance(smaller, GAMFit):
            count, gain = len(smaller._kept), smaller._gain
        if count >= len(self._kept) and smaller._df >= self._df:
            return super().lr_test(smaller)  # which refuses
        # The smaller model may fit a little better, since its penalties are its own.
        slack = 2 + max(gain - self._gain, 0)
        self._check_nests(replace(smaller, llf=smaller.llf - slack))
        return ChiSquareTest.of(max(2 * (self.llf - smaller.llf), 0), max(self._gain - gain, 1))

    def _curve_coefficients(self) -> Floats:
        return self._scaling.jacobian() @ self._parameters[: len(self._scaling.scale)]

    def _means(self, table: Table, shares: Shares, setting: Setting) -> Means:
        return Means.of(self.link, shares, *self._evaluate(with_setting(table, setting)))

    def _predict_interval(self, table: Table, alpha: float) -> pd.DataFrame:
        return self._with_limits(lambda fit, level: fit._symmetric(table, level), alpha)

    def _symmetric(self, table: Table, alpha: float) -> pd.DataFrame:
        return super()._predict_interval(table, alpha)

    def _with_limits(
        self, find: Callable[[Self, float], pd.DataFrame], alpha: float, *, risks: bool = True
    ) -> pd.DataFrame:
        """They hold the estimate. Those above 95% are narrowed afresh, but hold the 95% ones."""
        check_alpha(alpha)
        own = find(self, alpha)
        ends = [own["estimate"].to_numpy()]
        for level in sorted({alpha, max(alpha, 0.05)}):
            wide, narrow, (floor, ceiling) = self._for_limits(min(level, 0.05))
            found = find(narrow, level)
            ends += [found["lower"].to_numpy(), found["upper"].to_numpy()]
            if risks and narrow is not wide:
                lower, upper = find(wide, level)[["lower", "upper"]].to_numpy().T
                ends += [np.maximum(lower, np.minimum(ceiling, ends[0]))]
                ends += [np.minimum(upper, np.maximum(floor, ends[0]))]
            if level == alpha and "pvalue" in own:
                own["pvalue"] = found["pvalue"]
        return own.assign(lower=np.fmin.reduce(ends), upper=np.fmax.reduce(ends))

    @cached_property
    def _by_alpha(self) -> dict[float, tuple[Self, Self, Floats]]:
        return {}

    @one_blas_thread()
    def _for_limits(self, alpha: float) -> tuple[Self, Self, Floats]:
        """Fits whose limits are symmetric on the link's scale, before and after they are narrowed;
        and the `plateaus`."""
        if alpha not in self._by_alpha:
            own, z = slice(len(self._shift)), self._quantile(alpha)
            centre, covariance = self._parameters.copy(), self._estimates.working_covariance.copy()
            centre[own] += self._shift
            wide = narrow = replace(self, _parameters=centre)
            levels = np.array([0.0, 1.0])
            if self._checked and self.converged:
                model = self._checked[0]
                covariance[own, own] = narrowed(
                    model, centre[own], covariance[own, own], z, bool(self._cluster)
                )
                if not np.array_equal(covariance, self._estimates.working_covariance):
                    estimates = replace(self._estimates, working_covariance=covariance)
                    narrow = replace(wide, _estimates=estimates)
                    levels = plateaus(model, self._parameters[own], z)
            self._by_alpha[alpha] = wide, narrow, levels
        return self._by_alpha[alpha]

    def _predictor(self, table: Table, variance: bool = False) -> tuple[Floats, Floats | None]:
        rows, eta, extra = self._evaluate(table)
        covariance = self._estimates.working_covariance
        return eta, rows.variances(covariance) + extra if variance else None

    def _evaluate(
        self, table: Table, widen: Callable[[Columns], Columns] | None = None
    ) -> tuple[Matrix, Floats, Floats | float]:
        """The design, the predictor, and the variance of any details. `widen` adds columns."""
        formula, values = self._formula, self._formula.values(table)
        columns = formula.columns(table, values)
        eta, rows = self._scaling.predictor(
            widen(columns) if widen else columns, self._parameters[: len(self._scaling.scale)]
        )
        details = [
            self._details[term.call.label](covariate(term, values))
            for term in formula.curves
            if term.call.label in self._details
        ]
        eta += sum(own for own, _ in details)
        return rows, eta, sum(extra for _, extra in details)
