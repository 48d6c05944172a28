"""Smooth risk curves for any protocol."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TypeAlias

import numpy as np

from poolreg._errors import DataError, check_choice, listing, quote, warn
from poolreg._typing import Floats, Ints
from poolreg.data._evidence import Evidence
from poolreg.data._pooled import PooledData, evidence_of, records_of
from poolreg.data._suitability import advice_for_blanks, check_informative
from poolreg.data._table import Columns as Names
from poolreg.data._table import Table
from poolreg.fitting._blas import one_blas_thread
from poolreg.fitting._checks import check_likelihood_data
from poolreg.fitting._convergence import diagnose
from poolreg.fitting._design import make_design
from poolreg.fitting._profile import Maximum
from poolreg.fitting._regression import Regression
from poolreg.fitting._sandwich import Sandwich
from poolreg.fitting._solver import invert
from poolreg.fitting.penalties._model import PenalisedModel
from poolreg.fitting.penalties._quadratic import concave_part
from poolreg.fitting.penalties._restricted import Smoothness, by_restricted_likelihood
from poolreg.fitting.penalties._validation import (
    by_cross_validation,
    by_generalised_cross_validation,
)
from poolreg.fitting.random._clusters import share_within, survey_clusters
from poolreg.likelihood.smooth._exact import Detail, refine
from poolreg.likelihood.smooth._fit import GAMFit
from poolreg.likelihood.smooth._mixed import MixedGAMFit
from poolreg.results._refined import refined
from poolreg.results._surface import Surface
from poolreg.terms._additive import fit_additive, with_effects
from poolreg.terms._columns import Columns, Dense, Penalty
from poolreg.terms._formula import Formula
from poolreg.terms._links import Link, as_link
from poolreg.terms._random import random_terms
from poolreg.terms._values import one_column

Penalties: TypeAlias = str | float | Sequence[float] | Mapping[str, float]

CLUSTER_LEVEL = 0.5  # a covariate with less of its variation within clusters can tell them apart
BENDS = 1.0  # effective degrees of freedom beyond a smooth's straight part

_CRITERIA = {
    "reml": by_restricted_likelihood,
    "cv": by_cross_validation,
    "gcv": by_generalised_cross_validation,
}


def gam(
    formula: str | Formula,
    data: PooledData,
    *,
    link: str | Link = "logit",
    penalty: Penalties = "reml",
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
    table = records_of(data).table
    formula = Formula.parse(formula, table, records_of(data).infections, random=True)
    if not formula.smooths:
        raise DataError(
            "gam needs a smooth term such as s(age). For linear terms alone, use pr.glm."
        )
    if not formula.has_intercept:
        raise DataError(
            "Smooths are centred, so gam needs the intercept to carry their level. Remove the "
            "'0 +' or '- 1' from the formula."
        )
    if formula.random and cluster is not None:
        raise DataError("Give cluster= or random effects, which allow for clusters already.")
    effects = [Formula.parse(call.effects, table, ()) for call in formula.random]
    return refined(partial(_fit, formula, effects, as_link(link), penalty, cluster), data)


@one_blas_thread()
def _fit(
    formula: Formula,
    effects: Sequence[Formula],
    link: Link,
    penalty: Penalties,
    cluster: Names | None,
    data: PooledData,
) -> GAMFit:
    """`effects` are the formulas on the left of the bars."""
    table, evidence = records_of(data).table, evidence_of(data)
    check_informative(records_of(data))
    rows = evidence.rows.index
    advice = advice_for_blanks(records_of(data))
    formula, fixed, notes = fit_additive(formula, table, rows, _pools_at(evidence), advice)
    effects = [each.fit(table, advice)[0] for each in effects]
    terms, codes = random_terms(formula.random, effects, table, rows)
    columns = with_effects(fixed, terms, codes, table)
    _, df, more = survey_clusters(terms, [own[rows] for own in codes], fixed, table, evidence)
    design = make_design(columns, evidence.rows)
    regression = Regression(data, design, link)
    model = PenalisedModel(regression, clustered=bool(terms))
    sandwich = None if cluster is None else Sandwich(regression, table, columns, cluster)

    smoothness = _choose(model, penalty, fixed.penalties)
    penalties, tolerance = np.exp(smoothness.logs), 1e-2 if model.large else 1e-8
    solution = model.solve(penalties, smoothness.parameters, tolerance)
    information = concave_part(model.last_evaluated()[1].information)
    posterior = None if sandwich else smoothness.posterior(model, solution, information)
    shift = posterior[0] - solution.parameters if posterior else np.zeros(len(information))
    details: dict[str, Detail] = {}
    if any(call.exact for call in formula.smooths):
        solution, details = refine(
            model, formula.curves, penalties, solution, formula.values(table)
        )
        information = concave_part(model.likelihood(solution.parameters).information)
    diagonal, at_fault = penalties @ model.roughness, partial(formula.levels_among, table, rows)
    converged, last = diagnose(
        solution,
        columns.names + evidence.parameter_labels,
        regression.metric() + np.diag(diagonal),
        lambda: link.inverse(model.predictor(solution.parameters)),
        design.scaling.mixing,
        "For a level with no positive, make its factor a random effect, merge levels, or use "
        ".sample() on this fit. For a smooth, give a larger penalty",
        evidence=evidence,
        at_fault=at_fault,
    )
    if converged and smoothness.failed:
        message = (
            "The search for the penalties met fits that have no maximum, so moderate ones were "
            "used, and the curves may be too smooth. Give penalty=, or use the logit link."
        )
        converged, last = False, [warn(message)]
    notes += more + last

    covariance = invert(information + np.diag(diagonal), solution.free)
    kept = 1 - np.diagonal(covariance) * diagonal
    n_linear, jacobian = formula.curves[0].first, design.scaling.jacobian()
    estimates, more = regression.estimates(
        solution,
        columns.names[:n_linear],
        jacobian[:n_linear],
        formula.term_columns(),
        lambda: regression.log_weights(model.predictor(solution.parameters)),
        model.objective(penalties),
        posterior[1] if posterior else covariance,
        at_fault=at_fault,
    )
    if sandwich:
        estimates = sandwich.apply(estimates, solution.parameters, model.offset, diagonal)
        more += sandwich.notes
        if isinstance(penalty, str):
            more += _check_smooths_of_clusters(formula, table, rows, sandwich, kept)
    used = {
        own.label: float(own.unit * p) for own, p in zip(fixed.penalties, penalties, strict=False)
    }
    gain = len(diagonal) - float(diagonal @ covariance**2 @ diagonal)
    held = np.pad(jacobian[n_linear:], [(0, 0), (0, len(covariance) - len(jacobian))])
    fit = GAMFit(
        data=data,
        link=link,
        llf=solution.point.value + float(diagonal @ solution.parameters**2) / 2,
        converged=converged,
        # A resample repeats pools, and a criterion would take their noise for signal.
        _refit=partial(_fit, formula, effects, link, used, None),
        _variables=tuple(dict.fromkeys(name for f in (formula, *effects) for name in f.variables)),
        _notes=(*notes, *more),
        _estimates=estimates,
        _formula=formula,
        _scaling=design.scaling,
        _parameters=solution.parameters,
        _shift=shift,
        _penalties=used,
        _kept=kept,
        _gain=gain + sum(detail.edf for detail in details.values()),
        _details=details,
        _cluster=sandwich.columns if sandwich else (),
        _more_facts=(("errors", sandwich.fact),) if sandwich else (),
        _checked=(model, covariance),
        _surface=Surface(
            Maximum(model.likelihood, solution, model.lower, model.upper), estimates, held
        ),
    )
    return MixedGAMFit.of(fit, terms, smoothness, df[:n_linear]) if terms else fit


def _pools_at(evidence: Evidence) -> Floats | None:
    """For records of pools, how many each position stands for. Smooths are centred over those."""
    tests = evidence.tests
    if not tests.alike:
        return None
    pools = np.zeros(tests.n_units)
    pools[tests.member] = tests.individuals[tests.member] / tests.size[tests.test]
    return pools[evidence.plan.order[: evidence.plan.n_tested]]


def _check_smooths_of_clusters(
    formula: Formula, table: Table, rows: Ints, sandwich: Sandwich, kept: Floats
) -> list[str]:
    """Warns of a smooth that can follow each cluster, as a map of sites can, and does bend.

    `kept` is each coefficient's effective degrees of freedom.
    """
    values, labels = formula.values(table), []
    for term in formula.curves:
        covariates = [one_column(values[code], code.label) for code in term.call.covariates]
        blocks = [Dense(k, covariate) for k, covariate in enumerate(covariates)]
        columns = Columns([""] * len(covariates), blocks, None, len(table))
        between = share_within(columns, rows, sandwich.codes) < CLUSTER_LEVEL
        if between.any() and kept[term.curved].sum() > BENDS:
            labels.append(term.call.label)
    if not labels:
        return []
    (cluster,) = sandwich.columns
    message = (
        f"{listing(labels)} varies mostly between the clusters of {quote(cluster)}, and its "
        "smoothness is chosen as if individuals were independent. So it follows the clusters' own "
        f"noise, and its limits are too narrow. Add (1 | {cluster}) to the formula instead of "
        "giving cluster=."
    )
    return [warn(message)]


def _choose(model: PenalisedModel, penalty: Penalties, smooth: Sequence[Penalty]) -> Smoothness:
    """`smooth` are the smooths' penalties. Any later ones are those of random effects."""
    logs, count = np.full(len(model.roughness), np.nan), len(smooth)
    if isinstance(penalty, str):
        check_choice("penalty", penalty, list(_CRITERIA))
        if penalty == "reml":
            return by_restricted_likelihood(model, logs)
        if count < len(logs):
            logs[count:] = by_restricted_likelihood(model, logs).logs[count:]
        logs[:count], logs[count:] = _CRITERIA[penalty](model, logs).logs[:count], np.nan
    else:
        logs[:count] = _given(penalty, smooth)
    if count < len(logs):
        return by_restricted_likelihood(model, logs)
    return Smoothness(logs, model.start())


def _given(penalty: Penalties, smooth: Sequence[Penalty]) -> Floats:
    labels = [own.label for own in smooth]
    try:
        given = [penalty[label] for label in labels] if hasattr(penalty, "keys") else penalty  # type: ignore[index,call-overload]
        values = np.broadcast_to(np.asarray(given, float), len(labels))
    except (KeyError, TypeError, ValueError):
        values = np.zeros(1)
    if not (values > 0).all():
        raise DataError(
            f'penalty must be "reml", "cv", "gcv", a positive number, or one for each of '
            f"{listing(labels)}; not {penalty!r}."
        )
    return np.asarray(np.log(np.minimum(values / [own.unit for own in smooth], 1e30)))
