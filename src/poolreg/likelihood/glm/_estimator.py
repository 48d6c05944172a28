"""Generalised linear models for pooled tests."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from poolreg._errors import DataError
from poolreg._typing import Floats
from poolreg.data._pooled import PooledData, check_data
from poolreg.data._suitability import MISSING_COVARIATE, check_informative
from poolreg.data._table import Table
from poolreg.fitting._checks import check_likelihood_data
from poolreg.fitting._convergence import diagnose
from poolreg.fitting._design import Scaling, make_design
from poolreg.fitting._estimates import ChiSquareTest, variances
from poolreg.fitting._profile import Pin, Profile
from poolreg.fitting._regression import Regression
from poolreg.fitting._solver import Solution, maximise
from poolreg.likelihood.glm._diagnoses import DiagnosisRegression, own_posterior
from poolreg.results._fit import LikelihoodFit
from poolreg.results._predictor_fit import PredictorFit
from poolreg.results._selection import SelectedFit
from poolreg.results._summary import Summary
from poolreg.terms._formula import Formula
from poolreg.terms._links import Link, as_link


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GLMFit(PredictorFit):
    """What `glm` returns."""

    _scaling: Scaling
    _coefficients: Floats  # of the working columns

    def summary(self, alpha: float = 0.05) -> Summary:
        tables = {"Coefficients": self._estimates.table(alpha)}
        return Summary("Pooled-testing regression", self._facts(), tables, self._notes)

    def select(self, criterion: str = "bic") -> "SelectedFit[GLMFit]":
        """Choose terms by the adaptive lasso. The intercept is not penalised.

        Parameters
        ----------
        criterion : "bic", "aic" or "eric"
            What chooses the penalty.

        Returns
        -------
        SelectedFit
            With `params`, in which dropped terms are exactly zero, `kept`, `path` and `predict`.
        """
        terms = range(self._formula.has_intercept, len(self._coefficients))
        return SelectedFit._of(self, {self.data._records.infections[0]: terms}, criterion)

    def _predictor(self, table: Table, variance: bool = False) -> tuple[Floats, Floats | None]:
        eta, matrix = self._scaling.predictor(self._formula.encode(table), self._coefficients)
        return eta, variances(matrix, self._estimates.working_covariance) if variance else None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DiagnosisFit(GLMFit):
    """What `glm` returns for diagnoses without pool membership. `llf`, `aic` and `bic` are NaN."""

    def lr_test(self, smaller: LikelihoodFit) -> ChiSquareTest:
        """Not offered, since there is no likelihood."""
        raise DataError("Without pool membership there is no likelihood. Use wald_test instead.")

    def _posterior(self) -> Floats:
        return own_posterior(self.data, self.predict())

    def _facts(self) -> dict[str, str]:
        facts = {name: text for name, text in super()._facts().items() if name != "log-likelihood"}
        return facts | {"method": "least squares, with sandwich standard errors"}


def glm(formula: str | Formula, data: PooledData, *, link: str | Link = "logit") -> GLMFit:
    """Regress each individual's risk on their covariates, by exact maximum likelihood.

    Parameters
    ----------
    formula : str
        Such as ``"~ age + C(site) * sex + offset(log(years))"``. A formula is code.
    data : PooledData
        Any protocol. Accuracy marked "estimate" is estimated with the coefficients. Diagnoses
        without pool membership have no usable likelihood, and are fitted by least squares.
    link : "logit", "probit", "cloglog" or Link

    Returns
    -------
    GLMFit
        Standard errors come from the observed information.

    References
    ----------
    Vansteelandt, Goetghebeur and Verstraeten, "Regression models for disease prevalence with
    diagnostic tests on pools of serum samples".
    Xie, "Regression analysis of group testing samples".
    Lin, doctoral dissertation, chapter 4.

    Examples
    --------
    >>> fit = pr.glm("~ age + sex", screening)
    >>> list(fit.params.index)
    ['Intercept', 'age', 'sex[T.male]']
    """
    records = check_data(data)._records
    exact = records.diagnosis_pool_size is None
    if exact:
        check_likelihood_data(data, "glm")
    link = as_link(link)
    formula = Formula.parse(formula, records.table, records.infections)
    if formula.smooths:
        raise DataError(f"{formula.smooths[0].label} is a smooth term. Use pr.gam for it.")
    formula, terms = formula.fit(records.table, MISSING_COVARIATE)
    check_informative(records)
    if not formula.variables and terms.names:
        data._evidence.check_one_risk()
    design = make_design(terms, data._evidence.rows)
    model = (Regression if exact else DiagnosisRegression)(data, design, link)
    solution = model.solve()
    converged, notes = diagnose(
        solution,
        terms.names + [parameter.name for parameter in data._evidence.parameters],
        model.metric(),
        lambda: link.inverse(model.predictor(solution.parameters)),
        design.scaling.rotation,
        evidence=data._evidence,
        at_fault=partial(formula.levels_among, records.table, data._evidence.rows.index),
    )
    estimates, more = model.estimates(
        solution, terms.names, design.scaling.jacobian(), formula.term_columns()
    )
    return (GLMFit if exact else DiagnosisFit)(
        data=data,
        link=link,
        llf=solution.point.value if exact else np.nan,
        converged=converged,
        _refit=partial(glm, formula, link=link),
        _profile=partial(_profile, formula, link) if exact else None,
        _variables=formula.variables,
        _notes=(*notes, *more),
        _estimates=estimates,
        _formula=formula,
        _scaling=design.scaling,
        _coefficients=solution.parameters[: len(terms.names)],
    )


def _profile(formula: Formula, link: Link, data: PooledData) -> Profile:
    design = make_design(formula.encode(data._records.table), data._evidence.rows)
    model = Regression(data, design, link)

    def climb(pin: Pin, start: Floats) -> Solution:
        return maximise(pin(model), start, model.lower, model.upper, tolerance=1e-6)

    return Profile(model.solve(), design.scaling.jacobian(), climb)
