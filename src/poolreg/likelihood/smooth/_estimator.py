"""Smooth risk curves for any protocol."""

from dataclasses import replace
from functools import partial

import numpy as np

from poolreg._errors import DataError, listing, quote, warn
from poolreg._typing import Floats
from poolreg.data._pooled import PooledData
from poolreg.data._table import Columns as Names
from poolreg.fitting._blas import one_blas_thread
from poolreg.fitting._convergence import Verdict
from poolreg.fitting._estimates import Estimates
from poolreg.fitting._finish import finish
from poolreg.fitting._prepare import (
    Model,
    Prepared,
    check_likelihood_data,
    encode,
    prepare,
    read_model,
)
from poolreg.fitting._profile import Maximum
from poolreg.fitting.random._clusters import share_within, survey_clusters
from poolreg.likelihood.smooth._exact import detail_of
from poolreg.likelihood.smooth._fit import GAMFit, MixedGAMFit
from poolreg.likelihood.smooth._limits import SmoothLimits
from poolreg.likelihood.smooth._mixed import levelled, with_spreads
from poolreg.likelihood.smooth._solve import Penalised, PenaltyArgument, solve_penalised
from poolreg.results._linear_predictor import LinearPredictor
from poolreg.results._regression_fit import build, with_focused_sums
from poolreg.results._risk import Risk
from poolreg.results._surface import Surface
from poolreg.results._training import Training
from poolreg.terms._columns import Columns, Dense
from poolreg.terms._formula import Formula
from poolreg.terms._links import Link
from poolreg.terms._values import one_column

CLUSTER_LEVEL = 0.5  # a covariate with less of its variation within clusters can tell them apart
BENDS = 1.0  # effective degrees of freedom beyond a smooth's straight part


def gam(
    formula: str | Formula,
    data: PooledData,
    *,
    link: str | Link = "logit",
    penalty: PenaltyArgument = "reml",
    cluster: Names | None = None,
) -> GAMFit:
    """Regress risk on linear terms, curves and surfaces, by penalised likelihood.

    It maximises log-likelihood − Σ (penalty / 2) ∫ f″², with each f in its covariate's own units.

    Parameters
    ----------
    formula : str
        With one or more smooths: ``"~ sex + s(age)"``. ``s(x, by=g)`` is a curve for each level of
        a factor, or a number's varying coefficient. ``s(x, period=365.25)`` has ends that join.
        ``s(lon, lat)`` is a surface in coordinates on one scale, and ``te(x, z)`` one in any two
        covariates. ``k=`` or ``knots=`` sets the size of a basis, and ``s(x, knots='all')`` has a
        knot at every distinct value. Random effects are ``(1 | site)`` and ``(1 + x || site)``.
    data : PooledData
        Any protocol that `glm` takes.
    link : "logit", "probit", "cloglog" or Link
    penalty : "reml", "cv", "gcv", a number, or a number for each of the smooths' penalties
        "reml" maximises the Laplace approximation to the restricted likelihood. "cv" maximises the
        likelihood of each block of linked individuals under a fit to the rest. "gcv" is Li and
        Xie's criterion. Random effects always go by "reml".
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
    model = read_model(formula, data, link, random=True, cluster=cluster)
    if not model.formula.smooths:
        raise DataError(
            "gam needs a smooth term such as s(age). For linear terms alone, use pr.glm."
        )
    if not model.formula.has_intercept:
        raise DataError(
            "Smooths are centred, so gam needs the intercept to carry their level. Remove the "
            "'0 +' or '- 1' from the formula."
        )
    return with_focused_sums(partial(_fit, model, penalty), data)


@one_blas_thread()
def _fit(model: Model, penalty: PenaltyArgument, data: PooledData) -> GAMFit:
    prepared = prepare(encode(model, data), data)
    encoded, evidence = prepared.encoded, prepared.regression.evidence
    terms, codes = (
        encoded.random_terms,
        [each[evidence.rows.index] for each in encoded.cluster_codes],
    )
    _, df, of_clusters = survey_clusters(terms, codes, encoded.columns, encoded.table, evidence)
    penalised, solved = solve_penalised(prepared, penalty)
    finished = finish(replace(solved, verdict=solved.verdict & Verdict(notes=tuple(of_clusters))))
    if prepared.sandwich and isinstance(penalty, str):
        notes = _check_smooths_of_clusters(prepared, penalised.edf)
        finished = finished._replace(notes=(*finished.notes, *notes))

    if terms and finished.converged:
        before, penalised = penalised.solution.parameters, levelled(penalised, terms)
        estimates, step = finished.estimates, penalised.solution.parameters - before
        moved = replace(estimates, values=estimates.values + estimates.jacobian @ step)
        finished = finished._replace(estimates=moved)
    surface, random = _surface(penalised, finished.estimates), None
    if terms:
        finished, random = with_spreads(finished, penalised, terms, df[: len(solved.names)])
        surface = replace(surface, idle=list(finished.estimates.names[-len(terms) :]))

    smoothing, parameters = penalised.smoothing(prepared), penalised.solution.parameters
    predictor = LinearPredictor(
        prepared.formula,
        encoded.design.scaling,
        parameters[: prepared.regression.n_coefficients],
        penalised_effects=terms,
        details=[
            partial(detail_of, term, penalised.details[term.call.label])
            for term in prepared.formula.curves
            if term.call.label in penalised.details
        ],
    )
    return build(
        MixedGAMFit if terms else GAMFit,
        prepared,
        finished,
        llf=penalised.llf,
        # A resample repeats pools, and a criterion would take their noise for signal.
        _refit=partial(_fit, encoded.model.for_refits(), smoothing.penalties),
        _surface=surface,
        _predictor=predictor,
        _random=random,
        _training=Training(
            prepared.regression,
            parameters,
            penalised.covariance,
            penalised.model.offset,
            list(smoothing.penalties),
            n_penalised_effects=sum(len(term.clusters) for term in terms),
        ),
        _limits=SmoothLimits(
            Risk(model.link, predictor, finished.estimates, random),
            penalised.model if finished.converged else None,
            parameters,
            penalised.shift,
            sandwich=bool(prepared.sandwich),
        ),
        _smoothing=smoothing,
    )


def _surface(penalised: Penalised, estimates: Estimates) -> Surface:
    """The likelihood in the linear terms and the accuracy, with all else as it was fitted."""
    model, n_linear = penalised.model, int((~estimates.proportion).sum())
    jacobian = model.regression.design.scaling.jacobian()
    held = np.pad(jacobian[n_linear:], [(0, 0), (0, len(model.lower) - len(jacobian))])
    maximum = Maximum(model.likelihood, penalised.solution, model.lower, model.upper)
    return Surface(maximum, estimates, held)


def _check_smooths_of_clusters(prepared: Prepared, edf: Floats) -> list[str]:
    """Warns of a smooth that can follow each cluster, as a map of sites can, and does bend."""
    table, sandwich = prepared.encoded.table, prepared.sandwich
    assert sandwich
    values, rows = prepared.formula.values(table), prepared.regression.evidence.rows.index
    labels = []
    for term in prepared.formula.curves:
        covariates = [one_column(values[code], code.label) for code in term.call.covariates]
        blocks = [Dense(k, covariate) for k, covariate in enumerate(covariates)]
        columns = Columns([""] * len(covariates), blocks, None, len(table))
        between = share_within(columns, rows, sandwich.codes) < CLUSTER_LEVEL
        if between.any() and edf[term.curved].sum() > BENDS:
            labels.append(term.call.label)
    if not labels:
        return []
    message = (
        f"{listing(labels)} varies mostly between the clusters of {quote(sandwich.column)}, and "
        "its smoothness is chosen as if individuals were independent. So it follows the clusters' "
        f"own noise, and its limits are too narrow. Add (1 | {sandwich.column}) to the formula "
        "instead of giving cluster=."
    )
    return [warn(message)]
