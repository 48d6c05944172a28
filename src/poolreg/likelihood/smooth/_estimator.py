"""Smooth risk curves for any protocol."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from poolreg._errors import DataError, check_choice, listing
from poolreg.data._pooled import PooledData, evidence_of, records_of
from poolreg.data._suitability import MISSING_COVARIATE, check_informative
from poolreg.data._table import Columns
from poolreg.fitting._blas import one_blas_thread
from poolreg.fitting._checks import check_likelihood_data
from poolreg.fitting._clustered import Sandwich
from poolreg.fitting._convergence import diagnose
from poolreg.fitting._design import make_design
from poolreg.fitting._profile import Maximum
from poolreg.fitting._regression import Regression
from poolreg.fitting._solver import invert
from poolreg.fitting.penalties._choice import (
    Smoothness,
    by_cross_validation,
    by_generalised_cross_validation,
    by_restricted_likelihood,
)
from poolreg.fitting.penalties._model import PenalisedModel
from poolreg.fitting.penalties._quadratic import Quadratic, concave_part
from poolreg.likelihood.smooth._averaging import average
from poolreg.likelihood.smooth._exact import Detail, refine
from poolreg.likelihood.smooth._fit import GAMFit, Smooth
from poolreg.likelihood.smooth._typical import Typical
from poolreg.results._surface import Surface
from poolreg.terms._formula import Formula
from poolreg.terms._links import Link, as_link
from poolreg.terms._smooth import SmoothTerm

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
    cluster: Columns | None = None,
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
    cluster : str, optional
        A column of clusters, for sandwich standard errors. Pools must not mix them.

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
    link, table, rows = as_link(link), records_of(data).table, evidence_of(data).rows
    formula = Formula.parse(formula, table, records_of(data).infections)
    if not formula.smooths:
        raise DataError(
            "gam needs a smooth term such as s(age). For linear terms alone, use pr.glm."
        )
    if not formula.has_intercept:
        raise DataError(
            "Smooths are centred, so gam needs the intercept to carry their level. Remove the "
            "'0 +' or '- 1' from the formula."
        )
    check_informative(records_of(data))
    formula, terms = formula.place_knots(table, rows.index, MISSING_COVARIATE)
    curves, design = formula.curves, make_design(terms, rows)
    regression, typical = Regression(data, design, link), Typical(design)
    model = PenalisedModel(regression)
    sandwich = None if cluster is None else Sandwich(regression, table, terms, cluster)

    smoothness, averaged = _choose(model, penalty, curves), None
    if smoothness.about and not sandwich:
        at, grids = Quadratic.of(model, smoothness.about[0]), smoothness.about[1]
        averaged = average(model, curves, typical, at, smoothness.penalties, grids)
    solution = model.solve(smoothness.penalties, smoothness.parameters)
    details: dict[int, Detail] = {}
    if exact := {
        j: formula.numbers(curve.call.covariate, formula.covariates(table))[rows.index]
        for j, curve in enumerate(curves)
        if curve.call.exact
    }:
        solution, details = refine(model, curves, smoothness.penalties, solution, exact)
    converged, notes = diagnose(
        solution,
        terms.names + [parameter.name for parameter in regression.evidence.parameters],
        regression.metric() + np.diag(smoothness.penalties @ model.roughness),
        lambda: link.inverse(model.predictor(solution.parameters)),
        design.scaling.mixing,
        "Give a larger penalty, merge sparse levels or remove the term",
        evidence=regression.evidence,
        at_fault=partial(formula.levels_among, table, rows.index),
    )

    diagonal = smoothness.penalties @ model.roughness
    point = model.likelihood(solution.parameters)
    covariance = invert(concave_part(point.information) + np.diag(diagonal), solution.free)
    shrunk = np.diagonal(covariance) * diagonal  # what the penalty takes of each parameter's df
    smooths = tuple(
        Smooth(
            curve.call,
            curve.basis,
            penalty=float(smoothness.penalties[j] * curve.basis.span**3),
            edf=float(
                1 + (1 - shrunk[curve.curved]).sum() + (details[j].edf if j in details else 0)
            ),
            detail=details.get(j),
        )
        for j, curve in enumerate(curves)
    )
    n_linear = curves[0].first
    jacobian = typical.jacobian(n_linear)
    held = np.pad(jacobian[n_linear:], [(0, 0), (0, len(covariance) - len(jacobian))])
    estimates, more = regression.estimates(
        solution,
        terms.names[:n_linear],
        jacobian[:n_linear],
        formula.term_columns(),
        lambda: regression.log_weights(model.predictor(solution.parameters)),
        model.objective(smoothness.penalties),
        averaged.on_link.covariance if averaged else covariance,
    )
    if sandwich:
        hidden = range(n_linear, len(terms.names))
        estimates = sandwich.apply(estimates, solution.parameters, model.offset, diagonal, hidden)
        more += sandwich.notes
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
        _average=averaged,
        _cluster=sandwich.columns if sandwich else (),
        _more_facts=(("errors", sandwich.fact),) if sandwich else (),
        _checked=(model, covariance),
        _surface=Surface(
            Maximum(model.likelihood, solution, model.lower, model.upper), estimates, held
        ),
    )


def _choose(
    model: PenalisedModel,
    penalty: str | float | Sequence[float] | Mapping[str, float],
    curves: Sequence[SmoothTerm],
) -> Smoothness:
    if isinstance(penalty, str):
        check_choice("penalty", penalty, list(_CRITERIA))
        return _CRITERIA[penalty](model)
    labels = [curve.label for curve in curves]
    try:
        given = [penalty[label] for label in labels] if hasattr(penalty, "keys") else penalty  # type: ignore[index,call-overload]
        values = np.broadcast_to(np.asarray(given, float), len(curves))
    except (KeyError, TypeError, ValueError):
        values = np.zeros(1)
    if not (values > 0).all():
        raise DataError(
            f'penalty must be "reml", "cv", "gcv", a positive number, or one for each of '
            f"{listing(labels)}; not {penalty!r}."
        )
    spans = np.array([curve.basis.span for curve in curves])
    return Smoothness(np.minimum(values / spans**3, 1e30), model.start())
