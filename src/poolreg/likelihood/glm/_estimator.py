"""Generalised linear models for pooled tests."""

from functools import partial

import numpy as np

from poolreg._errors import DataError
from poolreg.data._pooled import PooledData, records_of
from poolreg.data._table import Columns
from poolreg.fitting._blas import one_blas_thread
from poolreg.fitting._finish import Solved, finish
from poolreg.fitting._prepare import Model, check_likelihood_data, encode, prepare, read_model
from poolreg.fitting.priors._read import PriorArgument, prior_names
from poolreg.likelihood.glm._diagnoses import solve_diagnoses
from poolreg.likelihood.glm._fit import DiagnosisFit, GLMFit
from poolreg.likelihood.glm._mixed import fit_mixed
from poolreg.results._linear_predictor import LinearPredictor
from poolreg.results._regression_fit import build, with_focused_sums
from poolreg.results._surface import Surface
from poolreg.results._training import Training
from poolreg.terms._formula import Formula
from poolreg.terms._links import Link


def glm(
    formula: str | Formula,
    data: PooledData,
    *,
    link: str | Link = "logit",
    prior: PriorArgument = None,
    cluster: Columns | None = None,
) -> GLMFit:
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
    knows_pools = records_of(data).diagnosis_pool_size is None
    aided = prior_names(prior)  # an accuracy that has a prior needs no retests
    if knows_pools or prior:
        check_likelihood_data(data, "glm" if knows_pools else "A prior", aided=aided)
    model = read_model(formula, data, link, random=True, prior=prior, cluster=cluster)
    if smooths := model.formula.smooths:
        aside = " That takes no prior=, but its fit's .sample() has the weak one." if prior else ""
        raise DataError(f"{smooths[0].label} is a smooth term. Use pr.gam for it.{aside}")
    if model.formula.random:
        check_likelihood_data(data, "A random effect", aided=aided)
        return with_focused_sums(partial(fit_mixed, model), data)
    if knows_pools:
        return with_focused_sums(partial(_fit, model), data)
    if cluster is not None:
        raise DataError(
            "cluster= needs to know who shared a pool. Use .bootstrap(cluster=) on the fit."
        )
    return _fit_diagnoses(model, data)


@one_blas_thread()
def _fit(model: Model, data: PooledData) -> GLMFit:
    prepared = prepare(encode(model, data), data)
    regression = prepared.regression
    solution = regression.solve()
    solved = Solved.of(prepared, solution)
    finished = finish(solved)

    parameters, likelihood = solution.parameters, regression.under(None)
    coefficients = parameters[: regression.n_coefficients]
    log_prior = regression.log_prior(parameters).value if model.prior else 0
    return build(
        GLMFit,
        prepared,
        finished,
        llf=solution.point.value - log_prior,
        _refit=partial(_fit, prepared.encoded.model.for_refits()),
        _surface=Surface(solved.maximum._replace(objective=likelihood), finished.estimates),
        _predictor=LinearPredictor(prepared.formula, regression.design.scaling, coefficients),
        _training=Training(likelihood, parameters, finished.model_covariance),
        _profiled=solved.maximum if coefficients.size and not prepared.sandwich else None,
    )


@one_blas_thread()
def _fit_diagnoses(model: Model, data: PooledData) -> DiagnosisFit:
    prepared = prepare(encode(model, data, dense=True), data)
    solved = solve_diagnoses(prepared)
    coefficients, scaling = solved.maximum.solution.parameters, prepared.encoded.design.scaling
    return build(
        DiagnosisFit,
        prepared,
        finish(solved),
        llf=np.nan,
        _refit=partial(_fit_diagnoses, prepared.encoded.model),
        _surface=None,
        _predictor=LinearPredictor(prepared.formula, scaling, coefficients),
    )
