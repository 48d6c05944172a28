"""What `glm_missing` returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from poolreg._errors import DataError, listing, quietly, quote
from poolreg._typing import Bools, Floats
from poolreg.data._dates import DateCall
from poolreg.data._levels import blank
from poolreg.data._table import Columns, Table, as_list
from poolreg.fitting._estimates import ChiSquareTest, normal_quantile, variances
from poolreg.fitting._matrix import Matrix
from poolreg.likelihood.missing._covariates import Sample
from poolreg.likelihood.missing._likelihood import integrate
from poolreg.likelihood.missing._model import JointModel
from poolreg.likelihood.missing._nesting import check_nested
from poolreg.likelihood.missing._nodes import Nodes, Quadrature
from poolreg.results._averages import Means, Setting, Shares, with_setting
from poolreg.results._fit import LikelihoodFit
from poolreg.results._predictor_fit import PredictorFit
from poolreg.results._summary import Summary


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MissingFit(PredictorFit):
    """What `glm_missing` returns. Predictions average the risk over missing covariates."""

    _joint: JointModel
    _parameters: Floats  # the working ones of `_model`
    _mechanism: str
    _counts: dict[str, int]  # by pattern
    _orders: dict[int, int]  # of the quadrature, by dimension
    _shift: float  # its error, in standard errors
    _status: Floats  # the posterior

    @property
    def _model(self) -> JointModel:
        return self._joint.without_missingness()

    @property
    def patterns(self) -> pd.DataFrame:
        """The number and share of people by what they lack."""
        people = pd.Series(self._counts).rename_axis("missing")
        return pd.DataFrame({"people": people, "share": people / people.sum()})

    def summary(self, alpha: float = 0.05) -> Summary:
        table, parts = self._estimates.table(alpha), self._parts()
        logged = [p.labels[0] for p in self._model.predictors if p.logged]
        table.loc[logged, ["z", "P>|z|"]] = np.nan  # zero is no hypothesis for these
        tables = {
            "Coefficients": table[parts == "risk"],
            "Accuracy": table[parts == "accuracy"],
            "Patterns, by what is missing": self.patterns.rename_axis(None),
            "Covariate model": table[parts == "covariates"],
            "Missingness model: log odds against nothing missing": table[parts == "missingness"],
        }
        shown = {heading: part for heading, part in tables.items() if len(part)}
        title = "Pooled-testing regression with missing data"
        return Summary(title, self._facts(), shown, self._notes)

    def _facts(self) -> dict[str, str]:
        facts = super()._facts() | {"mechanism": self._mechanism}
        if self._orders and np.isfinite(self._shift):
            rules = ", ".join("×".join([str(n)] * d) for d, n in sorted(self._orders.items()))
            facts["quadrature"] = f"order {rules}; error {self._shift:.0e} standard errors"
        return facts

    @property
    def _columns(self) -> set[str]:
        return {covariate.name for covariate in self._model.linear.covariates}

    def _parts(self) -> NDArray[np.str_]:
        """Which model each parameter belongs to."""
        ends = [
            self._model.layout.start[1],
            len(self._parameters),
            (~self._estimates.proportion).sum(),
        ]
        counts = np.diff([0, *ends, len(self._estimates.names)])
        return np.repeat(["risk", "covariates", "missingness", "accuracy"], counts)

    def _posterior(self) -> Floats:
        return self._status

    def _linear(self, table: Table) -> tuple[Floats, Matrix]:
        terms, scaling = self._formula.encode(table), self._model.blocks[0].scaling
        return scaling.predictor(terms, self._parameters[: len(terms.names)])

    def _predictor(self, table: Table, variance: bool = False) -> tuple[Floats, Floats | None]:
        eta, matrix = self._linear(table)
        return eta, matrix.variances(self._estimates.working_covariance) if variance else None

    def _predict(self, table: Table) -> Floats:
        gaps = self._gaps(table)
        if not gaps.any():
            return super()._predict(table)
        risk = np.empty(len(table))
        if not gaps.all():
            risk[~gaps] = super()._predict(table.take(np.flatnonzero(~gaps)))
        risk[gaps] = special.expit(self._average(table.take(np.flatnonzero(gaps)))[0])
        return risk

    def _predict_interval(self, table: Table, alpha: float) -> pd.DataFrame:
        gaps, z = self._gaps(table), normal_quantile(alpha)
        if not gaps.any():
            return super()._predict_interval(table, alpha)
        frame = pd.DataFrame(np.nan, range(len(table)), ["estimate", "lower", "upper"])
        if not gaps.all():
            whole = table.take(np.flatnonzero(~gaps))
            frame.loc[~gaps] = super()._predict_interval(whole, alpha).to_numpy()
        logit, gradient = self._average(table.take(np.flatnonzero(gaps)), gradient=True)
        variance = variances(gradient, self._estimates.working_covariance)
        reach = np.outer(np.sqrt(variance), [0, -z, z])
        frame.loc[gaps] = special.expit(logit[:, None] + reach)
        return frame

    def _population(self, by: Columns | None) -> Table:
        """Where gaps may depend on status, those with and without them are both selected groups.

        Everyone is then averaged over the incomplete covariates, given the complete ones alone.
        """
        table, covariates = super()._population(by), self._model.linear.covariates
        incomplete = [c.name for c in covariates if c.incomplete]
        if self._mechanism == "ignorable" or not set(incomplete) & set(self._variables):
            return table
        for entry in [] if by is None else as_list(by):
            call = DateCall.parse(entry)
            name = call.column if call and entry not in table.frame else entry
            table.column(name)
            if name in incomplete or name not in self._columns:
                raise DataError(
                    f"{listing(incomplete)} may be missing not at random, so groups must be made "
                    f"of complete covariates of the model, and {quote(name)} is not one. Add it to "
                    "the formula if it is complete, use contrast, or give a population as newdata."
                )
        return with_setting(table, dict.fromkeys(incomplete, np.nan))

    def _means(self, table: Table, shares: Shares, setting: Setting) -> Means:
        changed = with_setting(table, setting)
        gaps = self._gaps(changed)
        value, gradient = (
            np.zeros(shares.shape[0]),
            np.zeros((shares.shape[0], len(self._parameters))),
        )
        if len(rows := np.flatnonzero(~gaps)):
            eta, matrix = self._linear(changed.take(rows))
            value, own, _ = Means.of(self.link, shares[:, rows], matrix, eta)
            gradient[:, : own.shape[1]] = own
        if len(rows := np.flatnonzero(gaps)):
            logit, slope = self._average(table.take(rows), gradient=True, setting=setting)
            risk = special.expit(logit)
            value += shares[:, rows] @ risk
            gradient += shares[:, rows] @ (slope * (risk * (1 - risk))[:, None])
        return Means(value, gradient, np.zeros(len(value)))

    def _gaps(self, table: Table) -> Bools:
        """The rows that lack a covariate of the formula for which there is a model."""
        gaps = np.zeros(len(table), bool)
        for covariate in self._model.linear.covariates:
            if covariate.incomplete and covariate.name in self._variables:
                gaps |= blank(table.column(covariate.name))
        return gaps

    def _average(
        self, table: Table, gradient: bool = False, setting: Setting | None = None
    ) -> tuple[Floats, Floats]:
        """The logit of the risk averaged over the gaps, and if asked its gradient.

        A `setting` changes the risk alone: the gaps follow the covariates that people do have.
        """
        sample = Sample.read(table, self._model.linear.covariates)
        quadrature = Quadrature(self._model, sample.given(setting or {}))
        ladders, previous = quadrature.orders, np.full(len(table), np.nan)
        for step in range(1, max(map(len, ladders.values()), default=2)):
            orders = {d: ladder[min(step, len(ladder) - 1)] for d, ladder in ladders.items()}
            nodes = Nodes(quadrature, orders, self._parameters)
            negative, positive = integrate(nodes, self._parameters).log_weight.T
            logit = positive - negative
            if np.allclose(logit, previous, rtol=0, atol=1e-5):
                break
            previous = logit
        posterior = np.zeros((len(table), 2))
        slope = integrate(nodes, self._parameters, posterior).direction if gradient else np.empty(0)
        return logit, slope

    def lr_test(self, smaller: LikelihoodFit) -> ChiSquareTest:
        """As for any fit. The smaller model is first given this one's model of the covariates."""
        if isinstance(smaller, MissingFit) and set(self._variables) <= smaller._columns:
            ours, theirs = (fit._model.linear.labels for fit in (self, smaller))
            if ours != theirs:
                refit: Any = smaller._refit
                with quietly():
                    smaller = refit(smaller.data, given=self._formula)
        return super().lr_test(smaller)

    def _check_nests(self, smaller: LikelihoodFit) -> None:
        if not isinstance(smaller, MissingFit):
            raise DataError("lr_test compares fits of the same kind: two from pr.glm_missing.")
        check_nested(smaller._joint, smaller._sample(), self._joint, self._sample())
        super()._check_nests(smaller)

    def _sample(self) -> Sample:
        return Sample.read(self._table(None), self._joint.linear.covariates)
