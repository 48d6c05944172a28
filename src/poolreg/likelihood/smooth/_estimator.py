"""Smooth risk curves for any protocol."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
import scipy.linalg

from poolreg._errors import DataError, check_choice, listing
from poolreg._typing import Bools, Floats
from poolreg.data._pooled import PooledData
from poolreg.data._suitability import MISSING_COVARIATE, check_informative
from poolreg.fitting._blas import one_blas_thread
from poolreg.fitting._checks import check_likelihood_data
from poolreg.fitting._convergence import diagnose
from poolreg.fitting._design import make_design
from poolreg.fitting._regression import Regression
from poolreg.fitting._solver import Solution, invert
from poolreg.fitting.penalties._choice import (
    Smoothness,
    by_cross_validation,
    by_generalised_cross_validation,
    by_restricted_likelihood,
)
from poolreg.fitting.penalties._model import SmoothModel
from poolreg.fitting.penalties._quadratic import concave_part
from poolreg.likelihood.smooth._exact import Detail, refine
from poolreg.likelihood.smooth._fit import GAMFit, Smooth, with_straight_parts
from poolreg.terms._formula import Formula
from poolreg.terms._links import Link, as_link
from poolreg.terms._smooth import Basis, SmoothCall

_CRITERIA = {
    "reml": by_restricted_likelihood,
    "cv": by_cross_validation,
    "gcv": by_generalised_cross_validation,
}


@one_blas_thread()
def gam(
    formula: str | Formula,
    data: PooledData,
    *,
    link: str | Link = "logit",
    penalty: str | float | Sequence[float] | Mapping[str, float] = "reml",
) -> GAMFit:
    """Regress risk on linear terms and smooth curves, by penalised exact likelihood.

    It maximises log-likelihood − Σ (penalty / 2) ∫ f″², with each f in its covariate's own units.

    Parameters
    ----------
    formula : str
        With one or more smooths: ``"~ sex + s(age)"``. ``s(x)`` has 30 knots, ``s(x, knots=n)``
        has n, and ``s(x, knots='all')`` one at every distinct value.
    data : PooledData
        Any protocol that `glm` takes.
    link : "logit", "probit", "cloglog" or Link
    penalty : "reml", "cv", "gcv", a number, or a number for each smooth
        "reml" maximises the Laplace approximation to the restricted likelihood. "cv" maximises the
        likelihood of each block of linked individuals under a fit to the rest. "gcv" is Li and
        Xie's criterion.

    Returns
    -------
    GAMFit
        With `penalty` and `edf`. `params` holds the linear terms.

    References
    ----------
    Li and Xie, "Nonparametric and semiparametric regression analysis of group testing samples".

    Examples
    --------
    >>> fit = pr.gam("~ sex + s(age)", screening)
    >>> fit.predict_interval(pd.DataFrame({"sex": "female", "age": [20, 40]})).shape
    (2, 3)
    """
    check_likelihood_data(data, "gam")
    link, table, rows = as_link(link), data._records.table, data._evidence.rows
    formula = Formula.parse(formula, table, data._records.infections)
    calls = list(formula.smooths)
    if not calls:
        raise DataError(
            "gam needs a smooth term such as s(age). For linear terms alone, use pr.glm."
        )
    formula, linear = formula.fit(table, MISSING_COVARIATE)
    if not formula.has_intercept:
        raise DataError(
            "Smooths are centred, so gam needs the intercept to carry their level. Remove the "
            "'0 +' or '- 1' from the formula."
        )
    check_informative(data._records)
    terms, covariates = with_straight_parts(formula, linear, calls, table, MISSING_COVARIATE)
    covariates = [x[rows.index] for x in covariates]
    bases = [Basis.place(call, x) for call, x in zip(calls, covariates, strict=True)]
    design = make_design(terms, rows)
    bands = [basis.band(x) for basis, x in zip(bases, covariates, strict=True)]
    regression = Regression(data, design, link, bands)
    model = SmoothModel(regression, bases)

    smoothness = _choose(model, penalty, calls)
    solution = model.solve(smoothness.penalties, smoothness.parameters)
    details: dict[int, Detail] = {}
    if exact := {j: covariates[j] for j, call in enumerate(calls) if call.exact}:
        solution, details = refine(model, smoothness.penalties, solution, exact)
    converged, notes = _diagnose(
        model,
        solution,
        terms.names,
        calls,
        smoothness.penalties,
        partial(formula.levels_among, table, rows.index),
    )

    diagonal = smoothness.penalties @ model.roughness
    point = model.likelihood(solution.parameters)
    covariance = invert(concave_part(point.information) + np.diag(diagonal), solution.free)
    shrunk = np.diagonal(covariance) * diagonal  # what the penalty takes of each parameter's df
    smooths = tuple(
        Smooth(
            call,
            basis,
            penalty=float(smoothness.penalties[j] * basis.span**3),
            edf=float(1 + (1 - shrunk[block]).sum() + (details[j].edf if j in details else 0)),
            detail=details.get(j),
        )
        for j, (call, basis, block) in enumerate(zip(calls, bases, model.blocks, strict=True))
    )
    estimates, more = regression.estimates(
        solution,
        linear.names,
        _centred_jacobian(model, len(linear.names)),
        formula.term_columns(),
        lambda: regression.log_weights(
            regression.predictor(model.expand @ solution.parameters, model.offset)
        ),
        model.objective(smoothness.penalties),
        smoothness.average.on_link.covariance if smoothness.average else covariance,
    )
    return GAMFit(
        data=data,
        link=link,
        llf=point.value,
        converged=converged,
        # A resample repeats pools, and a criterion would take their noise for signal.
        _refit=partial(gam, formula, link=link, penalty=[smooth.penalty for smooth in smooths]),
        _variables=formula.variables,
        _notes=(*notes, *more),
        _estimates=estimates,
        _formula=formula,
        _scaling=design.scaling,
        _smooths=smooths,
        _parameters=solution.parameters,
        _average=smoothness.average,
        _expand=model.expand[: regression.n_coefficients],
    )


def _choose(
    model: SmoothModel,
    penalty: str | float | Sequence[float] | Mapping[str, float],
    calls: list[SmoothCall],
) -> Smoothness:
    if isinstance(penalty, str):
        check_choice("penalty", penalty, list(_CRITERIA))
        return _CRITERIA[penalty](model)
    labels = [call.label for call in calls]
    try:
        given = [penalty[label] for label in labels] if hasattr(penalty, "keys") else penalty  # type: ignore[index,call-overload]
        values = np.broadcast_to(np.asarray(given, float), len(calls))
    except (KeyError, TypeError, ValueError):
        values = np.zeros(1)
    if not (values > 0).all():
        raise DataError(
            f'penalty must be "reml", "cv", "gcv", a positive number, or one for each of '
            f"{listing(labels)}; not {penalty!r}."
        )
    spans = np.array([basis.span for basis in model.bases])
    return Smoothness(np.minimum(values / spans**3, 1e30), model.start())


def _diagnose(
    model: SmoothModel,
    solution: Solution,
    names: list[str],
    calls: list[SmoothCall],
    penalties: Floats,
    at_fault: Callable[[Bools], list[str]],
) -> tuple[bool, list[str]]:
    regression = model.regression
    curved = [c.label for c, b in zip(calls, model.bases, strict=True) for _ in b.roughness]
    accuracy = [parameter.name for parameter in regression.evidence.parameters]
    n = regression.evidence.plan.n_tested
    metric = scipy.linalg.block_diag(regression.design.gram, n * np.eye(len(curved + accuracy)))
    return diagnose(
        solution,
        names + curved + accuracy,
        metric + np.diag(penalties @ model.roughness),
        lambda: regression.link.inverse(
            regression.predictor(model.expand @ solution.parameters, model.offset)
        ),
        regression.design.scaling.rotation,
        "Give a larger penalty, merge sparse levels or remove the term",
        evidence=regression.evidence,
        at_fault=at_fault,
    )


def _centred_jacobian(model: SmoothModel, n_reported: int) -> Floats:
    """To the linear terms' coefficients, with each smooth averaging zero over the tested rows."""
    linear = model.regression.design.scaling.jacobian()
    jacobian = np.zeros((n_reported, model.blocks[-1].stop))
    jacobian[:, : model.n_linear] = linear[:n_reported]
    # The intercept is the mean predictor, less what the other reported terms give at their means.
    means = model.column_means[1:n_reported]
    jacobian[0] = model.mean_row[: jacobian.shape[1]] - means @ jacobian[1:]
    return jacobian
