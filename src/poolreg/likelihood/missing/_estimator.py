"""Regression when covariates and specimens are both missing."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.linalg

from poolreg._errors import DataError, listing, warn
from poolreg._typing import Bools, Floats
from poolreg.data._pooled import PooledData, records_of
from poolreg.fitting._convergence import MERGE_LEVELS, Climb, Verdict
from poolreg.fitting._estimates import Estimates
from poolreg.fitting._finish import Solved, finish
from poolreg.fitting._prepare import (
    Encoded,
    Model,
    Prepared,
    check_likelihood_data,
    prepare,
    read_model,
)
from poolreg.fitting._profile import Maximum, Pin
from poolreg.fitting._regression import Regression
from poolreg.fitting._solver import SHORT_STEP, Solution, invert
from poolreg.likelihood.missing._covariates import Sample
from poolreg.likelihood.missing._fit import MissingFit
from poolreg.likelihood.missing._likelihood import integrate
from poolreg.likelihood.missing._model import JointModel
from poolreg.likelihood.missing._nodes import Quadrature
from poolreg.likelihood.missing._patterns import Mechanism, Missingness, Pattern, find_patterns
from poolreg.likelihood.missing._refine import Refined, refine, solve
from poolreg.likelihood.missing._specify import Specification
from poolreg.results._linear_predictor import LinearPredictor
from poolreg.results._regression_fit import build, with_focused_sums
from poolreg.results._surface import Surface
from poolreg.terms._formula import Formula
from poolreg.terms._links import Link

# Log odds have run off to infinity if their standard error, per standard deviation of a column, is
# above this. No finite estimate is nearly so uncertain.
RUNAWAY_ERROR = 300.0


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
    records = records_of(data)
    if records.tests.are_counted:
        raise DataError(
            "glm_missing needs a row for each person, and the data has a row for each pool. Leave "
            "out the rows with a blank covariate, and use pr.glm: leaving out a whole pool does "
            "not affect the others."
        )
    model = read_model(formula, data, link)
    if smooths := model.formula.smooths:
        raise DataError(
            f"{smooths[0].label} is a smooth term. With missing covariates, use a fixed "
            "basis such as poly(x, 3) or cr(x, df=4); otherwise use pr.gam."
        )
    missingness = Missingness.parse(mechanism, records)
    return with_focused_sums(partial(_fit, model, missingness, covariates_of=model.formula), data)


def _fit(
    model: Model, missingness: Missingness, data: PooledData, *, covariates_of: Formula
) -> MissingFit:
    """Fit the joint model.

    The models of the incomplete covariates include those terms of the formula `covariates_of` that
    use only complete covariates.
    """
    specified, sample, patterns = _specify(model, data, missingness, covariates_of)
    joint = specified.model
    risk_block = joint.blocks[0]
    model = model._replace(formula=risk_block.formula)
    encoded = Encoded(model, sample.filled(), specified.columns, specified.design)
    prepared = prepare(encoded, data)
    refinement, solved = _solve(prepared, Quadrature(joint, sample))
    covariate_verdict = Verdict(notes=tuple(map(warn, specified.notes)))
    finished = finish(replace(solved, verdict=covariate_verdict & solved.verdict))

    parameters = refinement.solution.parameters
    coefficients = parameters[: prepared.regression.n_coefficients]
    return build(
        MissingFit,
        prepared,
        finished,
        llf=refinement.solution.point.value,
        _refit=partial(_fit, model, specified.missingness, covariates_of=covariates_of),
        _surface=Surface(solved.maximum, finished.estimates),
        _predictor=LinearPredictor(risk_block.formula, risk_block.scaling, coefficients),
        _profiled=solved.maximum,
        _more_facts=tuple(_facts(missingness, refinement).items()),
        _joint=joint,
        _parameters=parameters[: len(joint.without_missingness().labels)],
        _ignorable=missingness.ignorable,
        _counts={pattern.label: len(pattern.rows) for pattern in patterns},
        _status=refinement.likelihood.posterior(parameters)[:, 1].copy(),
    )


def _facts(missingness: Missingness, refinement: Refined) -> dict[str, str]:
    """The lines that a summary adds, on the mechanism and the quadrature."""
    mechanism = "logistic, not at random" + missingness.assumed
    facts = {"mechanism": "ignorable" if missingness.ignorable else mechanism}
    orders = refinement.likelihood.nodes.orders
    if orders and np.isfinite(refinement.shift):
        rules = ", ".join("×".join([str(n)] * d) for d, n in sorted(orders.items()))
        facts["quadrature"] = f"order {rules}; error {refinement.shift:.0e} standard errors"
    return facts


def _specify(
    model: Model, data: PooledData, missingness: Missingness, covariates_of: Formula
) -> tuple[Specification, Sample, list[Pattern]]:
    records = records_of(data)
    formula = model.formula
    names = {*formula.variables, *missingness.variables}
    formulas = missingness.formulas.values()
    sample = Sample.learn(records.table, [formula, *formulas], list(names), covariates_of)
    patterns = find_patterns(sample, records)
    missingness.check(patterns)
    return Specification(formula, data, model.link, sample, missingness, patterns), sample, patterns


def _solve(prepared: Prepared, quadrature: Quadrature) -> tuple[Refined, Solved]:
    regression = prepared.regression
    joint = quadrature.model
    refinement = solve(regression, quadrature)
    objective, solution = refinement.likelihood, refinement.solution
    plain = Solved.of(prepared, solution)
    assert plain.climb
    names = joint.labels + regression.evidence.parameter_labels
    n_others = len(solution.parameters) - regression.n_coefficients
    others_metric = np.eye(n_others) * regression.evidence.plan.n_tested
    metric = scipy.linalg.block_diag(regression.design.gram, others_metric)
    climb, odds_verdict = _without_runaway_odds(
        plain.climb._replace(names=names, metric=metric, remedy=MERGE_LEVELS), joint
    )
    with_pin = partial(_climb, regression, quadrature, objective.nodes.orders)
    return refinement, replace(
        plain,
        maximum=Maximum(objective, solution, objective.lower, objective.upper, with_pin),
        verdict=plain.verdict & Verdict(notes=tuple(refinement.notes)) & odds_verdict,
        climb=climb,
        names=joint.labels,
        jacobian=scipy.linalg.block_diag(*(predictor.jacobian for predictor in joint.predictors)),
        adjustments=[partial(_in_own_units, joint)],
        log_weights=lambda: integrate(objective.nodes, solution.parameters).log_weight,
    )


def _climb(
    risk: Regression, quadrature: Quadrature, orders: Mapping[int, int], pin: Pin, start: Floats
) -> Solution:
    """Maximise with one coefficient pinned. A profile may need finer rules than the estimate."""
    return refine(risk, quadrature, start, orders, pin).solution


def _without_runaway_odds(climb: Climb, model: JointModel) -> tuple[Climb, Verdict]:
    """Take out of the climb any odds of a pattern or a level that run off to infinity.

    They get a verdict of their own, since they need not spoil the regression.
    """
    solution = climb.solution
    names = np.array(climb.names, object)
    value, _, information = solution.point
    if not np.isfinite(value + information.sum()):
        return climb, Verdict()
    subjects = [predictor.subject for predictor in model.predictors for _ in predictor.labels]
    subjects += [""] * (len(names) - len(subjects))  # an accuracy is not the odds of anything
    runaway = np.diagonal(invert(information, solution.free)) > RUNAWAY_ERROR**2
    affected = dict.fromkeys(np.array(subjects)[runaway])
    if not affected or "" in affected:
        return climb, Verdict()
    settled = np.abs(solution.step[~runaway]).max(initial=0) < SHORT_STEP
    rest = solution.only(~runaway)._replace(status="converged" if settled else solution.status)
    metric = climb.metric[np.ix_(~runaway, ~runaway)]
    verdict = Verdict.failure(
        f"The odds of {' and of '.join(affected)} cannot be fitted in full: "
        f"{listing(names[runaway])} run(s) off to infinity, as some kind of person is too rare "
        "there. Those estimates mean nothing, and the others are their limits. Merge sparse "
        "levels, or give the pattern a simpler formula through mechanism."
    )
    return climb._replace(solution=rest, names=list(names[~runaway]), metric=metric), verdict


def _in_own_units(model: JointModel, working: Estimates) -> tuple[Estimates, list[str]]:
    """Convert the covariates' models from centred values and log standard deviations."""
    values, jacobian = working.values.copy(), working.jacobian.copy()
    logged = np.zeros(len(values), bool)
    for predictor, first in zip(model.predictors, model.layout.start, strict=False):
        values[first : first + len(predictor.labels)] += predictor.shift
        if predictor.logged:
            values[first] = np.exp(values[first])
            jacobian[first] *= values[first]
            logged[first] = True
    return _WithSpreads.extending(working, values=values, jacobian=jacobian, logged=logged), []


@dataclass(frozen=True, kw_only=True)
class _WithSpreads(Estimates):
    logged: Bools  # standard deviations, whose logs the solver works in

    def straighten(self, values: Floats) -> tuple[Floats, Floats, Floats]:
        steps, slope, curvature = super().straighten(values)
        spreads, fitted = values[self.logged], self.values[self.logged]
        steps[self.logged] = fitted * np.log(spreads / fitted)
        slope[self.logged], curvature[self.logged] = fitted / spreads, -fitted / spreads**2
        return steps, slope, curvature
