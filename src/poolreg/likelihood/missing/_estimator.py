"""Regression when covariates and specimens are both missing."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg

from poolreg._errors import DataError, listing, warn
from poolreg._typing import Bools, Floats
from poolreg.data._pooled import PooledData, records_of
from poolreg.data._suitability import check_informative
from poolreg.fitting._checks import check_likelihood_data
from poolreg.fitting._convergence import AtFault, diagnose
from poolreg.fitting._estimates import Estimates
from poolreg.fitting._profile import Maximum, Pin
from poolreg.fitting._regression import Regression
from poolreg.fitting._solver import Solution, invert
from poolreg.likelihood.missing._covariates import Sample
from poolreg.likelihood.missing._fit import MissingFit
from poolreg.likelihood.missing._likelihood import integrate
from poolreg.likelihood.missing._model import JointModel
from poolreg.likelihood.missing._nodes import Quadrature
from poolreg.likelihood.missing._patterns import Mechanism, Missingness, Pattern, find_patterns
from poolreg.likelihood.missing._refine import Refined, refine, solve
from poolreg.likelihood.missing._specify import Specification
from poolreg.results._refined import refined
from poolreg.results._surface import Surface
from poolreg.terms._formula import Formula
from poolreg.terms._links import Link, as_link

UNMEASURED = 300.0  # a standard error of log odds, per standard deviation of a column


def glm_missing(
    formula: str | Formula,
    data: PooledData,
    *,
    link: str | Link = "logit",
    mechanism: Mechanism | Missingness = "ignorable",
) -> MissingFit:
    """Regress risk on covariates when some people lack covariates, a specimen, or both.

    Incomplete numbers are modelled as normal given the other covariates, and integrated out: up to
    three for one person. Incomplete factors, and numbers with two values, are summed over.

    Parameters
    ----------
    formula : str
        As in `glm`. Incomplete covariates may be transformed, and may interact.
    data : PooledData
        Any protocol, with a row for each person. A specimen is missing where the `specimen` column
        says so or, without that column, for anyone in no test.
    link : "logit", "probit", "cloglog" or Link
    mechanism : "ignorable", "logistic" or dict
        "ignorable": what a person lacks depends only on their observed covariates. "logistic": the
        log odds of each pattern, against lacking nothing, are linear in the covariates that it
        observes and, if it has a specimen, the true status. A dict gives some patterns their own
        formula, by what they lack: ``{"x": "~ status", ("x", "specimen"): "~ 1"}``. What a pattern
        does not observe may enter only at an assumed size, as in ``"~ status + offset(0.5 * x)"``.

    Returns
    -------
    MissingFit
        `params` has the regression terms, then the models of covariates and of missingness, which
        `llf` includes. Standard errors come from the observed information of all of them.

    References
    ----------
    Delaigle and Tan, "Group testing regression analysis with covariates and specimens subject to
    missingness", Statistics in Medicine.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> people = pd.DataFrame({"x": rng.normal(size=2000)})
    >>> risk = 1 / (1 + np.exp(2.5 - people.x))
    >>> people.loc[:399, "x"] = np.nan
    >>> data = pr.simulate(people, risk, pr.protocols.Dorfman(4), seed=1)
    >>> list(pr.glm_missing("~ x", data).params.index)
    ['Intercept', 'x', 'mean[x]:Intercept', 'sd[x]']
    """
    check_likelihood_data(data, "glm_missing")
    link, records = as_link(link), records_of(data)
    if records.tests.alike:
        raise DataError(
            "glm_missing needs a row for each person, and the data has a row for each pool. Leave "
            "out the rows with a blank covariate, and use pr.glm: leaving out a whole pool does "
            "not affect the others."
        )
    formula = Formula.parse(formula, records.table, records.infections)
    if formula.smooths:
        raise DataError(
            f"{formula.smooths[0].label} is a smooth term. With missing covariates, use a fixed "
            "basis such as poly(x, 3) or cr(x, df=4); otherwise use pr.gam."
        )
    missingness = Missingness.parse(mechanism, records)
    return refined(partial(_estimate, formula, link, missingness, given=formula), data)


def _estimate(
    formula: Formula, link: Link, missingness: Missingness, data: PooledData, *, given: Formula
) -> MissingFit:
    """The covariates' model holds the complete terms of `given`."""
    specified, sample, patterns = _specify(formula, data, link, missingness, given)
    model, formula = specified.model, specified.model.blocks[0].formula
    regression = Regression(data, specified.design, link)
    quadrature = Quadrature(model, sample)
    found = solve(regression, quadrature)
    objective, climb = (
        found.likelihood,
        partial(_climb, regression, quadrature, found.likelihood.nodes.orders),
    )

    def at_fault(marked: Bools) -> list[str]:
        rows = regression.evidence.rows.index
        return model.blocks[0].formula.levels_among(sample.filled(), rows, marked)

    converged, notes = _diagnose(found.solution, model, regression, at_fault)
    estimates, more = _estimates(found, model, regression, at_fault)
    return MissingFit(
        data=data,
        link=link,
        llf=found.solution.point.value,
        converged=converged,
        _refit=partial(_estimate, formula, link, specified.missingness, given=given),
        _surface=Surface(
            Maximum(objective, found.solution, objective.lower, objective.upper, climb), estimates
        ),
        _n_profiled=regression.n_coefficients,
        _variables=formula.variables,
        _notes=(*map(warn, specified.notes), *notes, *found.notes, *more),
        _estimates=estimates,
        _formula=formula,
        _joint=model,
        _parameters=found.solution.parameters[: len(model.without_missingness().labels)],
        _mechanism="ignorable"
        if missingness.ignorable
        else "logistic, not at random" + missingness.assumed,
        _counts={pattern.label: len(pattern.rows) for pattern in patterns},
        _orders=dict(found.likelihood.nodes.orders),
        _shift=found.shift,
        _status=found.likelihood.posterior(found.solution.parameters)[:, 1].copy(),
    )


def _specify(
    formula: Formula, data: PooledData, link: Link, missingness: Missingness, given: Formula
) -> tuple[Specification, Sample, list[Pattern]]:
    records, names = records_of(data), {*formula.variables, *missingness.variables}
    sample = Sample.learn(
        records.table, [formula, *missingness.formulas.values()], list(names), given
    )
    patterns = find_patterns(sample, records)
    missingness.check(patterns)
    check_informative(records)
    return Specification(formula, data, link, sample, missingness, patterns), sample, patterns


def _climb(
    risk: Regression, quadrature: Quadrature, orders: Mapping[int, int], pin: Pin, start: Floats
) -> Solution:
    """A profile may need finer rules than the estimate did."""
    return refine(risk, quadrature, start, orders, pin).solution


def _diagnose(
    solution: Solution, model: JointModel, risk: Regression, at_fault: AtFault
) -> tuple[bool, list[str]]:
    """As `diagnose`, but runaway odds of a pattern or a level need not spoil the regression."""
    design = risk.design
    accuracy = [parameter.name for parameter in risk.evidence.parameters]
    names = np.array(model.labels + accuracy, object)
    subjects = np.array(
        [p.subject for p in model.predictors for _ in p.labels] + [""] * len(accuracy)
    )
    others = len(names) - len(design.names)
    metric = scipy.linalg.block_diag(design.gram, np.eye(others) * risk.evidence.plan.n_tested)
    value, _, information = solution.point
    lost = np.zeros(len(names), bool)
    if np.isfinite(value + information.sum()):
        lost = np.diagonal(invert(information, solution.free)) > UNMEASURED**2
    notes = []
    if lost.any() and (subjects[lost] != "").all():
        kept, block = ~lost, np.ix_(~lost, ~lost)
        settled = np.abs(solution.step[kept]).max(initial=0) < 1e-4
        solution = solution.only(kept)._replace(status="converged" if settled else solution.status)
        message = (
            f"The odds of {' and of '.join(dict.fromkeys(subjects[lost]))} cannot be fitted in "
            f"full: {listing(names[lost])} run(s) off to infinity, as some kind of person is too "
            "rare there. Those estimates mean nothing, and the others are their limits. Merge "
            "sparse levels, or give the pattern a simpler formula through mechanism."
        )
        notes, names, metric = [warn(message)], names[kept], metric[block]
    converged, more = diagnose(
        solution,
        list(names),
        metric,
        lambda: risk.risks(solution.parameters),
        design.scaling.mixing,
        evidence=risk.evidence,
        at_fault=at_fault,
    )
    return converged and not notes, notes + more


def _estimates(
    found: Refined, model: JointModel, risk: Regression, at_fault: AtFault
) -> tuple[Estimates, list[str]]:
    estimates, notes = risk.estimates(
        found.solution,
        model.labels,
        scipy.linalg.block_diag(*(predictor.jacobian for predictor in model.predictors)),
        model.blocks[0].formula.term_columns(),
        lambda: integrate(found.likelihood.nodes, found.solution.parameters).log_weight,
        found.likelihood,
        at_fault=at_fault,
    )
    values, jacobian = estimates.values.copy(), estimates.jacobian.copy()
    logged = np.zeros(len(values), bool)
    for predictor, first in zip(model.predictors, model.layout.start, strict=False):
        values[first : first + len(predictor.labels)] += predictor.shift
        if predictor.logged:
            values[first] = np.exp(values[first])
            jacobian[first] *= values[first]
            logged[first] = True
    fields: dict[str, Any] = vars(estimates) | {"values": values, "jacobian": jacobian}
    return _WithSpreads(**fields, logged=logged), notes


@dataclass(frozen=True, kw_only=True)
class _WithSpreads(Estimates):
    logged: Bools  # standard deviations, whose logs the solver works in

    def straighten(self, values: Floats) -> tuple[Floats, Floats, Floats]:
        steps, slope, bend = super().straighten(values)
        own, fitted = values[self.logged], self.values[self.logged]
        steps[self.logged] = fitted * np.log(own / fitted)
        slope[self.logged], bend[self.logged] = fitted / own, -fitted / own**2
        return steps, slope, bend
