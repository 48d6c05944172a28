"""Generalised linear models for pooled tests."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from poolreg._errors import DataError, warn
from poolreg._typing import Floats
from poolreg.data._pooled import PooledData, evidence_of, records_of
from poolreg.data._suitability import advice_for_blanks, check_informative
from poolreg.data._table import Columns, Table
from poolreg.fitting._blas import one_blas_thread
from poolreg.fitting._checks import check_likelihood_data
from poolreg.fitting._convergence import diagnose, remedy_under
from poolreg.fitting._design import make_design
from poolreg.fitting._estimates import ChiSquareTest
from poolreg.fitting._profile import Maximum
from poolreg.fitting._regression import Regression
from poolreg.fitting._sandwich import Sandwich
from poolreg.fitting._solver import invert
from poolreg.fitting.priors._read import Given, prior_names, read_prior
from poolreg.fitting.priors._reliance import one_sided
from poolreg.fitting.sampling._posterior import Drawn
from poolreg.kernels._engine import Band
from poolreg.likelihood.glm._diagnoses import DiagnosisRegression, own_posterior
from poolreg.likelihood.glm._mixed import mixed_glm
from poolreg.results._averages import Means, Setting, Shares, with_setting
from poolreg.results._checked_fit import CheckedFit, fitted_regression
from poolreg.results._first_pools import Fitted
from poolreg.results._fit import LikelihoodFit
from poolreg.results._refined import refined
from poolreg.results._sampled_fit import shifted
from poolreg.results._selection import SelectedFit
from poolreg.results._summary import Summary
from poolreg.results._surface import Surface
from poolreg.terms._formula import Formula
from poolreg.terms._links import Link, as_link


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GLMFit(CheckedFit):
    """What `glm` returns."""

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
        self._refuse_prior("select")
        terms = range(self._formula.has_intercept, len(self._coefficients))
        return SelectedFit._of(self, {records_of(self.data).infections[0]: terms}, criterion)

    def _to_sample(self) -> tuple[Regression, Sequence[Band], Sequence[str]]:
        assert self._surface and isinstance(self._surface.maximum.objective, Regression)
        return self._surface.maximum.objective, (), ()

    def _drawn_predictor(self, drawn: Drawn, table: Table, known: bool) -> Floats:
        at = self._scaling.predictor(self._formula.encode(table), self._coefficients)
        return shifted(*at, drawn.coefficients - self._coefficients)

    def _profiled(self, maximum: Maximum) -> Maximum:
        assert isinstance(maximum.objective, Regression)
        return maximum._replace(objective=maximum.objective.under(self._prior))

    def _fitted(self) -> Fitted:
        assert self._surface
        regression, solution = self._surface.maximum[:2]
        assert isinstance(regression, Regression)
        covariance = invert(solution.point.information, solution.free)
        return fitted_regression(regression, solution.parameters, covariance)

    def _means(self, table: Table, shares: Shares, setting: Setting) -> Means:
        terms = self._formula.encode(with_setting(table, setting))
        eta, matrix = self._scaling.predictor(terms, self._coefficients)
        return Means.of(self.link, shares, matrix, eta)

    def _predictor(self, table: Table, variance: bool = False) -> tuple[Floats, Floats | None]:
        eta, matrix = self._scaling.predictor(self._formula.encode(table), self._coefficients)
        return eta, matrix.variances(self._estimates.working_covariance) if variance else None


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


def glm(
    formula: str | Formula,
    data: PooledData,
    *,
    link: str | Link = "logit",
    prior: Given = None,
    cluster: Columns | None = None,
) -> "GLMFit | Any":
    """Regress each individual's risk on their covariates, by maximum likelihood.

    Parameters
    ----------
    formula : str
        Such as ``"~ age + C(site) * sex + offset(log(years))"``. A formula is code. It may have
        random effects: ``(1 | site)``, ``(1 | region/site)``, ``(1 + x | site)``.
    data : PooledData
        Any protocol. Accuracy marked "estimate" is estimated with the coefficients. Diagnoses
        without pool membership have no usable likelihood, and are fitted by least squares.
    link : "logit", "probit", "cloglog" or Link
    prior : "weak" or dict, optional
        The fit is then the posterior mode, which is finite even for a level with no positive.
        "weak" is normal, with a standard deviation of 2.5, on a number's effect per standard
        deviation and on each level's departure from its factor's mean. A dict has frozen SciPy
        distributions by the names in `params`, and leaves the others flat.
    cluster : str, optional
        A column of clusters, for sandwich standard errors. Pools must not mix them.

    Returns
    -------
    GLMFit, or MixedFit with random effects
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
    records = records_of(data)
    exact = records.diagnosis_pool_size is None
    aided = prior_names(prior)  # these need no retests
    if exact or prior:
        check_likelihood_data(data, "glm" if exact else "A prior", aided=aided)
    link = as_link(link)
    formula = Formula.parse(formula, records.table, records.infections, random=True)
    if formula.smooths:
        aside = " That takes no prior=, but its fit's .sample() has the weak one." if prior else ""
        raise DataError(f"{formula.smooths[0].label} is a smooth term. Use pr.gam for it.{aside}")
    if cluster is not None and (formula.random or not exact):
        raise DataError(
            "Give cluster= or random effects, not both."
            if exact
            else "cluster= needs to know who shared a pool. Use .bootstrap(cluster=) on the fit."
        )
    if formula.random:
        effects = [Formula.parse(call.effects, records.table, ()) for call in formula.random]
        return refined(partial(mixed_glm, formula, effects, link, prior), data)
    return refined(partial(_fit, formula, link, prior, cluster), data)


@one_blas_thread()
def _fit(
    formula: Formula, link: Link, prior: Given, cluster: Columns | None, data: PooledData
) -> GLMFit:
    records, aided = records_of(data), prior_names(prior)
    exact = records.diagnosis_pool_size is None
    formula, terms = formula.fit(records.table, advice_for_blanks(records))
    if not prior:
        check_informative(records)
    if not formula.variables and terms.names:
        evidence_of(data).check_one_risk(aided)
    design = make_design(terms, evidence_of(data).rows, dense=not exact, any_rank=bool(prior))
    model = (Regression if exact else DiagnosisRegression)(data, design, link)
    sandwich = penalty = None
    if isinstance(model, Regression):
        penalty = read_prior(prior, model, formula, records.table)
        model = model.under(penalty)
        sandwich = None if cluster is None else Sandwich(model, records.table, terms, cluster)
    solution = model.solve()
    at_fault = partial(formula.levels_among, records.table, evidence_of(data).rows.index)
    converged, notes = diagnose(
        solution,
        terms.names + [parameter.name for parameter in evidence_of(data).parameters],
        model.metric(),
        lambda: link.inverse(model.predictor(solution.parameters)),
        design.scaling.mixing,
        remedy_under(penalty) if exact else "Merge sparse levels or remove the term",
        evidence=evidence_of(data),
        at_fault=at_fault,
    )
    reported = solution, terms.names, design.scaling.jacobian(), formula.term_columns()
    estimates, more = (
        model.estimates(*reported, at_fault=at_fault)
        if isinstance(model, Regression)
        else model.estimates(*reported)
    )
    if sandwich:
        estimates, more = sandwich.apply(estimates, solution.parameters), more + sandwich.notes
        if penalty and (levels := one_sided(evidence_of(data), formula, records.table)):
            message = (
                f"The results are all alike for {levels}, so clusters show no spread there, and "
                "the errors by cluster are far too small. Use the random effect "
                f"(1 | {sandwich.columns[0]}) instead of cluster=, and then .sample()."
            )
            more.append(warn(message))
    llf, surface = np.nan, None
    if isinstance(model, Regression):
        llf = solution.point.value - (model.log_prior(solution.parameters).value if prior else 0)
        surface = Surface(Maximum(model.under(None), solution, model.lower, model.upper), estimates)
    return (GLMFit if exact else DiagnosisFit)(
        data=data,
        link=link,
        llf=llf,
        converged=converged,
        _refit=partial(_fit, formula, link, prior, None),
        _surface=surface,
        _prior=penalty,
        _n_profiled=0 if sandwich else len(terms.names),
        _cluster=sandwich.columns if sandwich else (),
        _more_facts=(("errors", sandwich.fact),) if sandwich else (),
        _variables=formula.variables,
        _notes=(*notes, *more),
        _estimates=estimates,
        _formula=formula,
        _scaling=design.scaling,
        _coefficients=solution.parameters[: len(terms.names)],
    )
