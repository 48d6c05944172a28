"""What `multiplex_glm` returns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from poolreg._errors import DataError, check_choice, listing
from poolreg._typing import Floats
from poolreg.data._pooled import evidence_of, records_of
from poolreg.data._table import Frame, Table, as_list
from poolreg.fitting._estimates import logit_limits, normal_quantile, variances
from poolreg.fitting._scaling import Scaling
from poolreg.kernels._engine import weigh
from poolreg.results._fit import LikelihoodFit
from poolreg.results._nesting import check_terms_nest
from poolreg.results._rows import interval_frame
from poolreg.results._selection import SelectedFit, select
from poolreg.results._summary import Summary
from poolreg.terms._copula import Copula
from poolreg.terms._formula import Formula
from poolreg.terms._links import Link, log_terms, risk_limits


class Margin(NamedTuple):
    """One infection's regression."""

    infection: str
    formula: Formula
    link: Link
    scaling: Scaling
    span: slice  # of its coefficients among the parameters

    def predictor(self, table: Table, coefficients: Floats) -> tuple[Floats, Floats]:
        """The linear predictor of each row, and its working columns."""
        eta, matrix = self.scaling.predictor(self.formula.encode(table), coefficients[self.span])
        return eta, matrix.dense.T


def log_cells(
    margins: Sequence[Margin], coefficients: Floats, copula: Copula, strength: float, table: Table
) -> Floats:
    """By row: the log probability of each combination of infections."""
    etas = [margin.predictor(table, coefficients)[0] for margin in margins]
    log_risks = [log_terms(margin.link, eta)[1] for margin, eta in zip(margins, etas, strict=True)]
    return copula.log_cells(np.stack(log_risks), strength)[0]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MultiplexFit(LikelihoodFit):
    """A fit of several infections. `predict` and `posterior` have a column for each."""

    _margins: tuple[Margin, ...]
    _copula: Copula
    _strength: float
    _coefficients: Floats  # of the working columns
    _accuracy: Floats  # in the solver's order

    @property
    def infections(self) -> list[str]:
        """Their names, in the order of the columns of `predict` and `posterior`."""
        return [margin.infection for margin in self._margins]

    def summary(self, alpha: float = 0.05) -> Summary:
        table = self._estimates.table(alpha)
        groups = table.groupby(level=0, sort=False)
        tables = {str(name): rows.droplevel(0).rename_axis(None) for name, rows in groups}
        title = "Pooled-testing regression of several infections"
        return Summary(title, self._facts(), tables, self._notes)

    def predict_joint(self, newdata: Frame | None = None) -> pd.DataFrame:
        """The probability of each exact combination of infections.

        Returns
        -------
        DataFrame
            With columns such as "none", "ct", "ng" and "ct+ng", which sum to one.
        """
        names = [
            "+".join(name for k, name in enumerate(self.infections) if status >> k & 1) or "none"
            for status in range(1 << len(self._margins))
        ]
        table = self._table(newdata)
        return pd.DataFrame(np.exp(self._log_cells(table)), table.index, names)

    def predict_coinfection(
        self,
        newdata: Frame | None = None,
        alpha: float = 0.05,
        *,
        infections: Sequence[str] | None = None,
    ) -> pd.DataFrame:
        """The probability of having all the infections, or at least all of `infections`.

        Returns
        -------
        DataFrame
            Columns estimate, lower and upper. The limits are made on the logit scale.
        """
        z = normal_quantile(alpha)
        table = self._table(newdata)
        margins = self._margins if infections is None else self._choose(as_list(infections))
        etas, matrices = zip(
            *(m.predictor(table, self._coefficients) for m in margins), strict=True
        )
        terms = np.stack([log_terms(m.link, eta) for m, eta in zip(margins, etas, strict=True)])
        log_chances, slopes = self._copula.log_cells(terms[:, 1], self._strength)
        covariance = self._estimates.working_covariance
        gradient = np.zeros((len(table), len(covariance)))
        for k, margin in enumerate(margins):
            gradient[:, margin.span] = (slopes[:, k] * terms[k, 3])[:, None] * matrices[k]
        if self._copula.n_parameters:
            gradient[:, len(self._coefficients)] = slopes[:, -1]
        risk = np.exp(log_chances[:, -1])
        # The gradient is that of the log risk.
        half_width = z * risk * np.sqrt(variances(gradient, covariance))
        limits = logit_limits(risk, np.outer([-1, 1], half_width))
        return interval_frame(risk, *limits).set_axis(table.index)

    def select(self, criterion: str = "bic") -> "SelectedMultiplexFit":
        """Choose each infection's terms by the adaptive lasso, with a penalty for each infection.

        Parameters
        ----------
        criterion : "bic", "aic" or "eric"
            What chooses the penalties.

        Returns
        -------
        SelectedFit
            With `params`, in which dropped terms are exactly zero, `kept`, `path` and `predict`.
        """
        groups = {
            margin.infection: range(
                margin.span.start + margin.formula.has_intercept, margin.span.stop
            )
            for margin in self._margins
        }
        return select(SelectedMultiplexFit, self, groups, criterion, self._shifted)

    def _shifted(self, step: Floats) -> Self:
        return replace(self, _coefficients=self._coefficients + step)

    def _choose(self, names: list[str]) -> tuple[Margin, ...]:
        for name in names:
            check_choice("infections", name, self.infections)
        if len(set(names)) < 2:
            raise DataError(f"A co-infection needs at least two of {listing(self.infections)}.")
        return tuple(margin for margin in self._margins if margin.infection in names)

    def _predict(self, table: Table) -> Floats:
        risks = [m.link.inverse(m.predictor(table, self._coefficients)[0]) for m in self._margins]
        return np.stack(risks, axis=1, dtype=float)

    def _predict_interval(self, table: Table, alpha: float) -> pd.DataFrame:
        z = normal_quantile(alpha)
        parts = []
        for margin in self._margins:
            eta, matrix = margin.predictor(table, self._coefficients)
            covariance = self._estimates.working_covariance[margin.span, margin.span]
            parts.append(risk_limits(margin.link, eta, z * np.sqrt(variances(matrix, covariance))))
        return self._interval_frame(*np.stack(parts, axis=-1))

    def _log_cells(self, table: Table) -> Floats:
        return log_cells(self._margins, self._coefficients, self._copula, self._strength, table)

    def _posterior(self) -> Floats:
        evidence = evidence_of(self.data)
        count = len(self._margins)
        log_weights = self._log_cells(records_of(self.data).table)
        by_status = weigh(evidence.plan, evidence.outcomes(self._accuracy), log_weights)[1]
        # A joint status has a bit for each infection.
        has_infection = np.arange(1 << count)[:, None] >> np.arange(count) & 1
        return np.minimum(by_status @ has_infection, 1.0)

    def _check_nests(self, smaller: LikelihoodFit) -> None:
        if not isinstance(smaller, MultiplexFit) or smaller.infections != self.infections:
            raise DataError("lr_test compares two fits from pr.multiplex_glm to the same results.")
        if smaller._copula.family not in (self._copula.family, "independence") or any(
            small.link.name != large.link.name and small.formula.variables
            for small, large in zip(smaller._margins, self._margins, strict=True)
        ):
            raise DataError(
                "Models with different links or copulas are not nested. Compare their aic."
            )
        super()._check_nests(smaller)
        for small, large in zip(smaller._margins, self._margins, strict=True):
            check_terms_nest(large.formula, self.data, small.formula, smaller.data)

    def _facts(self) -> dict[str, str]:
        def by_infection(values: list[str]) -> str:
            pairs = map("{}: {}".format, self.infections, values)
            return "; ".join(pairs) if len(set(values)) > 1 else values[0]

        return {
            "formula": by_infection([margin.formula.text for margin in self._margins]),
            "link": by_infection([margin.link.name for margin in self._margins]),
            "copula": self._copula.family,
        } | super()._facts()


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SelectedMultiplexFit(SelectedFit[MultiplexFit]):
    """What `select` returns for several infections."""

    def predict_joint(self, newdata: Frame | None = None) -> pd.DataFrame:
        """The probability of each exact combination of infections."""
        return self._shrunk.predict_joint(newdata)
