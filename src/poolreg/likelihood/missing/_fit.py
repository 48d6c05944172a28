"""What `glm_missing` returns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self, cast

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from poolreg._errors import DataError, listing, quietly, quote
from poolreg._typing import Floats
from poolreg.data._dates import DateCall
from poolreg.data._table import Columns, Table, as_list
from poolreg.fitting._estimates import ChiSquareTest
from poolreg.likelihood.missing._covariates import Sample
from poolreg.likelihood.missing._model import JointModel
from poolreg.likelihood.missing._nesting import check_nested
from poolreg.likelihood.missing._risk import RiskWithGaps
from poolreg.results._averages import with_setting
from poolreg.results._fit import LikelihoodFit
from poolreg.results._regression_fit import RegressionFit
from poolreg.results._summary import Summary
from poolreg.terms._formula import Formula


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MissingFit(RegressionFit):
    """What `glm_missing` returns. Predictions average the risk over missing covariates."""

    _joint: JointModel
    _parameters: Floats  # of `_model`, on the working scale
    _ignorable: bool  # whether what people lack is taken to depend only on what they have
    _counts: dict[str, int]  # of people, by pattern
    _status: Floats  # each person's posterior probability of being positive

    @property
    def _model(self) -> JointModel:
        return self._joint.without_missingness()

    @property
    def _risk(self) -> RiskWithGaps:
        return RiskWithGaps(
            self.link,
            self._predictor,
            self._estimates,
            model=self._model,
            parameters=self._parameters,
        )

    @property
    def patterns(self) -> pd.DataFrame:
        """The number and share of people by what they lack."""
        people = pd.Series(self._counts).rename_axis("missing")
        return pd.DataFrame({"people": people, "share": people / people.sum()})

    def summary(self, alpha: float = 0.05) -> Summary:
        table = self._estimates.table(alpha)
        parts = self._parts()
        logged = [p.labels[0] for p in self._model.predictors if p.logged]
        table.loc[logged, ["z", "P>|z|"]] = np.nan  # no one tests a standard deviation against 0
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

    @property
    def _covariate_names(self) -> set[str]:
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

    def _population(self, by: Columns | None) -> Table:
        """The people to average over.

        Where gaps may depend on status, those with and without them are both selected groups.
        Everyone is then averaged over the incomplete covariates, given the complete ones alone.
        """
        table = super()._population(by)
        covariates = self._model.linear.covariates
        incomplete = [c.name for c in covariates if c.incomplete]
        if self._ignorable or not set(incomplete) & set(self._variables):
            return table
        for entry in [] if by is None else as_list(by):
            call = DateCall.parse(entry)
            name = call.column if call and entry not in table.frame else entry
            table.column(name)
            if name in incomplete or name not in self._covariate_names:
                raise DataError(
                    f"{listing(incomplete)} may be missing not at random, so groups must be made "
                    f"of complete covariates of the model, and {quote(name)} is not one. Add it to "
                    "the formula if it is complete, use contrast, or give a population as newdata."
                )
        return with_setting(table, dict.fromkeys(incomplete, np.nan))

    def lr_test(self, smaller: LikelihoodFit) -> ChiSquareTest:
        """As for any fit. The smaller model is first given this one's model of the covariates."""
        if isinstance(smaller, MissingFit) and set(self._variables) <= smaller._covariate_names:
            ours, theirs = (fit._model.linear.labels for fit in (self, smaller))
            if ours != theirs:
                smaller = smaller._with_covariates_of(self._formula)
        return super().lr_test(smaller)

    def _with_covariates_of(self, formula: Formula) -> Self:
        refit: Callable[..., Any] = self._refit
        with quietly():
            return cast(Self, refit(self.data, covariates_of=formula))

    def _check_terms_nest(self, smaller: RegressionFit) -> None:
        if not isinstance(smaller, MissingFit):
            raise DataError("lr_test compares fits of the same kind: two from pr.glm_missing.")
        check_nested(smaller._joint, smaller._sample(), self._joint, self._sample())

    def _sample(self) -> Sample:
        return Sample.read(self._table(None), self._joint.linear.covariates)
