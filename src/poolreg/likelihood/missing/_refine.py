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

# What a finer rule may change, for up to USUAL_SIZE people: any estimate, in standard errors, and
# the log-likelihood. Both grow with the sample as the error of a given rule does.
MAX_SHIFT, MAX_CHANGE, USUAL_SIZE = 1e-4, 2e-5, 2500
NOTABLE_SHIFT = 0.02  # warn beyond this, when there is no finer rule
NOTABLE_TAIL = 1e-6  # a smaller probability of values that were left out is not worth a note

ROUGH_TOLERANCE, ROUGH_STEPS = 0.1, 5  # under the coarsest rules, which only give a start
TOLERANCE = 1e-6  # of the later climbs, which is well within MAX_SHIFT
ROUNDS, STEPS_PER_ROUND = 24, 8  # rounds are short so that the rules are checked often

STEEP = 100.0  # an interquartile range of the linear predictor at which risk is a step
QUARTILES = (0.25, 0.75)
RETRY_RUNG = 3  # a climb that runs off to a step starts again with rules at least this far up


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
        objective,
        start,
        *bounds,
        tolerance=ROUGH_TOLERANCE,
        max_steps=ROUGH_STEPS,
        trust_last_step=_defined_everywhere(risk),
    )
    second = {dimension: ladder[1] for dimension, ladder in quadrature.orders.items()}
    return refine(risk, quadrature, rough.parameters, second)


def refine(
    risk: Regression,
    quadrature: Quadrature,
    rough: Floats,
    orders: Mapping[int, int],
    pin: Pin | None = None,
) -> Refined:
    """Climb a few steps, check each dimension's rule against the next, refine, and go on.

    Checks are frequent because a rule that has become too coarse makes maxima of its own. A `pin`
    holds one coefficient, for its profile. A dimension's *ladder* is the orders on offer, and its
    *rung* is the position of the one in use.
    """
    ladders = quadrature.orders

    def likelihood(rungs: dict[int, int], anchor: Floats) -> Likelihood:
        orders = {dimension: ladders[dimension][rung] for dimension, rung in rungs.items()}
        reusable = (check for check in checks if check.nodes.orders == orders)
        return next(reusable, None) or Likelihood(risk.evidence, Nodes(quadrature, orders, anchor))

    def pinned(objective: Objective) -> Objective:
        return pin(objective) if pin else objective

    rungs = {dimension: ladders[dimension].index(order) for dimension, order in orders.items()}
    start = rough
    shift = np.nan
    evaluations = 0
    relative_size = max(len(quadrature.sample.table) / USUAL_SIZE, 1)
    max_shift = MAX_SHIFT * np.sqrt(relative_size)
    max_change = MAX_CHANGE * relative_size
    checks: list[Likelihood] = []  # the last one, which is often the next round's rule
    for _ in range(ROUNDS):
        objective = likelihood(rungs, start)
        checks.clear()
        bounds = objective.lower, objective.upper
        solution = maximise(
            pinned(objective),
            start,
            *bounds,
            tolerance=TOLERANCE,
            max_steps=STEPS_PER_ROUND,
            trust_last_step=_defined_everywhere(risk) and not pin,
        )
        evaluations += solution.evaluations
        stuck = np.array_equal(start, solution.parameters)
        start = solution.parameters
        if not np.isfinite(solution.point.value):
            break
        if _is_a_step(risk, solution):
            finer = {
                d: max(rung, min(RETRY_RUNG, len(ladders[d]) - 2)) for d, rung in rungs.items()
            }
            if finer == rungs:
                break
            start, rungs = rough, finer  # it may be the fault of a coarse rule
            continue
        shift = 0.0
        raised = {}  # the next rung, for each dimension whose rule is too coarse
        for dimension, rung in rungs.items():
            checks = [likelihood(rungs | {dimension: rung + 1}, start)]
            moved, change = _error(solution, pinned(checks[0])(start))
            shift = max(shift, moved)
            enough = moved <= max_shift and change <= max_change
            if not enough and rung + 2 < len(ladders[dimension]):  # the last rule only checks
                raised[dimension] = rung + 1
        if not raised and (solution.status != "failed" or stuck):
            break
        rungs |= raised
    notes = _notes(solution, shift, objective.nodes.undefined)
    return Refined(objective, solution._replace(evaluations=evaluations), shift, notes)


def _notes(solution: Solution, shift: float, undefined: float) -> list[str]:
    """Say where the finest rule was too coarse, or where a tail was left out of the integrals."""
    notes = []
    if solution.status == "converged" and shift > NOTABLE_SHIFT:
        message = (
            "The quadrature fell short: a finer rule than the last would move an estimate by up to "
            f"{shift:.2g} standard errors. Risk jumps or turns sharply in an incomplete covariate. "
            "Use a smoother term, or cut the covariate into levels in a column of its own."
        )
        notes.append(warn(message))
    if undefined > NOTABLE_TAIL:
        notes.append(
            f"The formula has no value for up to {undefined:.1e} of the normal "
            "distribution of a person's missing covariates. That tail was left out."
        )
    return notes


def _defined_everywhere(risk: Regression) -> bool:
    """Whether the likelihood always has a value, so that a last small step need not be tried."""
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
    return bool(np.ptp(np.quantile(risk.predictor(solution.parameters), QUARTILES)) > STEEP)
