"""Maximises the likelihood under quadrature rules that are fine enough at the estimate."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from poolreg._errors import warn
from poolreg._typing import Floats
from poolreg.fitting._profile import Pin
from poolreg.fitting._regression import Regression
from poolreg.fitting._solver import Objective, Point, Solution, invert, maximise
from poolreg.likelihood.missing._likelihood import Likelihood
from poolreg.likelihood.missing._nodes import Nodes, Quadrature
from poolreg.terms._links import is_built_in

# What a finer rule may change, for up to 2,500 people: any estimate, in standard errors, and the
# log-likelihood. Both grow with the sample as the error of a given rule does.
MAX_SHIFT, MAX_CHANGE = 1e-4, 2e-5
NOTABLE_SHIFT = 0.02  # warn beyond this, when there is no finer rule
STEEP = 100.0  # an interquartile range of the linear predictor at which risk is a step
ROUNDS, STEPS_PER_ROUND = 24, 8


class Refined(NamedTuple):
    likelihood: Likelihood
    solution: Solution
    shift: float  # the most that a finer rule moves an estimate, in standard errors
    notes: list[str]


def solve(risk: Regression, quadrature: Quadrature) -> Refined:
    """A few steps under the coarsest rules, and then `refine`."""
    starts = [predictor.start for predictor in quadrature.model.predictors]
    start = np.concatenate([*starts, risk.start()[risk.n_coefficients :]])
    coarsest = {dimension: ladder[0] for dimension, ladder in quadrature.orders.items()}
    objective = Likelihood(risk.evidence, Nodes(quadrature, coarsest, start))
    bounds = objective.lower, objective.upper
    if not coarsest:
        return Refined(objective, maximise(objective, start, *bounds), 0.0, [])
    rough = maximise(
        objective, start, *bounds, tolerance=0.1, max_steps=5, trust_last_step=_everywhere(risk)
    )
    return refine(
        risk, quadrature, rough.parameters, {d: rules[1] for d, rules in quadrature.orders.items()}
    )


def refine(
    risk: Regression,
    quadrature: Quadrature,
    rough: Floats,
    orders: Mapping[int, int],
    pin: Pin | None = None,
) -> Refined:
    """Climb a few steps, check each dimension's rule against the next, refine, and go on.

    Checks are frequent because a rule that has become too coarse makes maxima of its own. A `pin`
    holds one coefficient, for its profile.
    """
    ladders = quadrature.orders

    def likelihood(rungs: dict[int, int], anchor: Floats) -> Likelihood:
        orders = {dimension: ladders[dimension][rung] for dimension, rung in rungs.items()}
        known = (check for check in checks if check.nodes.orders == orders)
        return next(known, None) or Likelihood(risk.evidence, Nodes(quadrature, orders, anchor))

    def held(objective: Objective) -> Objective:
        return pin(objective) if pin else objective

    rungs = {dimension: ladders[dimension].index(order) for dimension, order in orders.items()}
    start, shift, evaluations = rough, np.nan, 0
    size = max(len(quadrature.sample.table) / 2500, 1)
    checks: list[Likelihood] = []  # the last one, which is often the next round's rule
    for _ in range(ROUNDS):
        objective = likelihood(rungs, start)
        checks.clear()
        bounds = objective.lower, objective.upper
        solution = maximise(
            held(objective),
            start,
            *bounds,
            tolerance=1e-6,
            max_steps=STEPS_PER_ROUND,
            trust_last_step=_everywhere(risk) and not pin,
        )
        evaluations += solution.evaluations
        stuck, start = np.array_equal(start, solution.parameters), solution.parameters
        if not np.isfinite(solution.point.value):
            break
        if _is_a_step(risk, solution):
            finer = {d: max(rung, min(3, len(ladders[d]) - 2)) for d, rung in rungs.items()}
            if finer == rungs:
                break
            start, rungs = rough, finer  # it may be the fault of a coarse rule
            continue
        shift, short = 0.0, {}
        for dimension, rung in rungs.items():
            checks = [likelihood(rungs | {dimension: rung + 1}, start)]
            moved, change = _error(solution, held(checks[0])(start))
            shift = max(shift, moved)
            enough = moved <= MAX_SHIFT * np.sqrt(size) and change <= MAX_CHANGE * size
            if not enough and rung + 2 < len(ladders[dimension]):  # the last rule only checks
                short[dimension] = rung + 1
        if not short and (solution.status != "failed" or stuck):
            break
        rungs |= short
    notes = []
    if solution.status == "converged" and shift > NOTABLE_SHIFT:
        message = (
            "The quadrature fell short: a finer rule than the last would move an estimate by up to "
            f"{shift:.2g} standard errors. Risk jumps or turns sharply in an incomplete covariate. "
            "Use a smoother term, or cut the covariate into levels in a column of its own."
        )
        notes.append(warn(message))
    if objective.nodes.undefined > 1e-6:
        notes.append(
            f"The formula has no value for up to {objective.nodes.undefined:.1e} of the normal "
            "distribution of a person's missing covariates. That tail was left out."
        )
    return Refined(objective, solution._replace(evaluations=evaluations), shift, notes)


def _everywhere(risk: Regression) -> bool:
    """Whether all parameters have a value, so that a last small step need not be tried."""
    return is_built_in(risk.link) and not risk.evidence.parameters


def _error(solution: Solution, finer: Point) -> tuple[float, float]:
    """How far a finer rule would move the estimate, in standard errors, and the value."""
    gap = finer.score if solution.status == "converged" else finer.score - solution.point.score
    shift = np.sqrt(abs(gap @ invert(solution.point.information, solution.free) @ gap))
    return float(shift), abs(finer.value - solution.point.value)


def _is_a_step(risk: Regression, solution: Solution) -> bool:
    """Whether the risk is running off to a step, which no rule would be fine enough for."""
    if solution.status == "converged":
        return False
    return bool(np.ptp(np.quantile(risk.predictor(solution.parameters), [0.25, 0.75])) > STEEP)
