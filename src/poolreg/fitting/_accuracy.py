"""Whether an accuracy that was estimated can be believed."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from poolreg._errors import listing, warn
from poolreg._typing import Bools, Floats
from poolreg.data._accuracy import CEILING
from poolreg.data._evidence import Evidence
from poolreg.fitting._convergence import AtFault
from poolreg.fitting._solver import Objective, Solution, invert, maximise
from poolreg.kernels import _evidence
from poolreg.kernels._config import settings

FAR = 0.4  # a likelihood that cannot reject an accuracy this far from its estimate is flat
CLUMPED = 2.8  # a z; in small studies its tail is heavier than the normal's
CONFLICT = 10.83  # a deviance on one degree of freedom, at p = 0.001
EXPLAINED = 0.5  # of a risk, beyond which limits on the link's scale do not reach low enough
_STEP = 1e-5
_NUMBERS = "Give the accuracy as numbers, from a validation study."


def check_studies(evidence: Evidence, values: Floats) -> list[str]:
    """Warns if the tests have drawn an accuracy far from what its validation study found."""
    right, wrong, notes = evidence.right, evidence.wrong, []
    total, values = right + wrong, np.minimum(values, CEILING)
    falls = special.rel_entr(right, total * values) + special.rel_entr(wrong, total * (1 - values))
    for k in np.flatnonzero(2 * falls > CONFLICT).tolist():
        message = (
            f"The tests disagree with the validation study: {evidence.parameter_labels[k]} is "
            f"fitted at {values[k]:.3g}, and the study found {right[k]:.0f} of {total[k]:.0f}. "
            "Either the assay behaves otherwise in these pools, or the fit mistakes a fault of the "
            "model, such as pool-mates who share a site, for its errors. Compare with a fit that "
            "has the accuracy as a number."
        )
        notes.append(warn(message))
    return notes


def check_false_positives(
    evidence: Evidence,
    solution: Solution,
    covariance: Floats,
    risks: Callable[[Floats], Floats],
    at_fault: AtFault | None,
) -> list[str]:
    """Warns if a specificity at its lower limit would take away much of some group's risk.

    That error is subtracted from the risk, and may leave none, where Wald's limits only divide it.
    `risks` takes parameters, and gives those by infection and position. See also `diagnose`.
    """
    own = [k for k, p in enumerate(evidence.parameters) if p.study and not p.truth]
    if not own or solution.status != "converged":
        return []
    fitted, first = risks(solution.parameters), len(covariance) - len(evidence.parameters)
    squares = np.zeros_like(fitted)
    for k in own:
        if (variance := covariance[first + k, first + k]) > 0:
            # A count of errors is skewed. With none, the variance is already that of the limit.
            reach = 1.96 * (1 + (0.5 / np.sqrt(evidence.wrong[k]) if evidence.wrong[k] else 0))
            step = _STEP * covariance[first + k] / np.sqrt(variance)
            gained = (risks(solution.parameters + step) - fitted) / _STEP
            squares += (reach * gained.clip(0)) ** 2
    excess = np.sqrt(squares) - EXPLAINED * fitted
    if not (excess > 0).any():
        return []
    people = evidence.tests.individuals[evidence.plan.order[: evidence.plan.n_tested]]
    overall = (excess.reshape(-1, len(people)) @ people > 0).any()
    levels = at_fault(excess > 0) if at_fault and not overall else []
    if not (overall or levels):
        return []
    message = (
        "Within the validation study's error, false positives could be half or more of the "
        f"positives{f' in {listing(levels)}' * bool(levels)}. The fit's limits, and a bootstrap's, "
        "then do not reach low enough: the prevalence may be 0. Take limits from pr.prevalence, "
        'with by= for groups, or from a glm\'s conf_int(method="profile").'
    )
    return [warn(message)]


def check_accuracy(
    evidence: Evidence, log_weight: Floats, values: Floats, flat: Bools
) -> list[str]:
    """The warnings issued. `values` and `flat` are by `evidence.parameters`.

    `log_weight` (unit, status) is the fitted model's.
    """
    names, notes = evidence.parameter_labels, []
    shown = " and ".join(f"{name} {value:.3g}" for name, value in zip(names, values, strict=True))
    totals = evidence.accuracy(values).sum(axis=2)
    if any(totals[p.assay, p.infection] <= 1 + 1e-6 for p in evidence.parameters):
        notes.append(
            f"The fit ended with an assay no better than chance: {shown}. Sensitivity + "
            f"specificity must exceed 1, so the estimates mean nothing. {_NUMBERS}"
        )
    if flat.any():
        notes.append(
            f"The likelihood is nearly flat in {listing(np.array(names)[flat])}: the retests "
            f"cannot identify the accuracy ({shown}), and very different risks may fit about as "
            f"well. {_NUMBERS}"
        )
    if (z := clumping(evidence, log_weight, values)) > CLUMPED:
        notes.append(
            f"Positives clump within pools more than independence allows (z = {z:.1f}), as when "
            "pool-mates share a household or a site. The fit mistakes that for errors of the assay "
            f"({shown}), and its risks may be far off. {_NUMBERS} Or, with pr.glm, add covariates "
            "for what pool-mates share."
        )
    return [warn(note) for note in notes]


def flat_accuracy(
    objective: Objective, solution: Solution, lower: Floats, upper: Floats, count: int
) -> Bools:
    """For each of the last `count` parameters: is it on a ridge, or could it be FAR away?"""
    # Only a loose estimate is worth a refit. At a bound, the slope says how loose it is.
    _, score, information = solution.point
    slope = np.abs(score - information @ invert(information, solution.free) @ score)
    loose = solution.free | (slope < 1e-5)  # a ridge may end at a bound
    errors = np.sqrt(np.diagonal(invert(information, loose)))
    flat, errors = errors > 1, np.where(loose, errors, 1 / np.maximum(slope, 1e-5))
    for k in range(len(lower) - count, len(lower)):
        held = np.arange(len(lower)) == k
        for value in solution.parameters[k] + np.array([-FAR, FAR]):
            if errors[k] > FAR / 20 and lower[k] <= value <= upper[k] and not flat[k]:
                bounds = np.where(held, value, lower), np.where(held, value, upper)
                found = maximise(
                    objective, solution.parameters, *bounds, tolerance=1e-3, max_steps=40
                )
                flat[k] = solution.point.value - found.point.value < 1.92
    return flat[len(lower) - count :]


def clumping(evidence: Evidence, log_weight: Floats, accuracy: Floats) -> float:
    """The score test of a random shift in log odds that a block's members share; a z.

    Each block adds its squared score for a shift, less its information. The part of that which
    follows the scores of the fitted parameters is taken out, as in Neyman's C(α) test. With several
    infections it is the largest z, less an allowance for looking at each.
    """
    block, accuracy = evidence.plan.blocks(), np.minimum(accuracy, CEILING)
    log_weight = log_weight - special.logsumexp(log_weight, axis=1, keepdims=True)
    infections = evidence.tests.result.shape[1]
    has = np.arange(1 << infections)[:, None] >> np.arange(infections) & 1

    def by_block(weights: Floats, rates: Floats) -> tuple[Floats, Floats]:
        """Log-likelihoods, and each unit's score for a shift in each infection."""
        terms, posterior = _evidence.weigh_blocks(
            evidence.plan, evidence.outcomes(rates), weights, settings()
        )
        return np.bincount(block, terms).astype(float), ((posterior - np.exp(weights)) @ has).T

    value, scores = by_block(log_weight, accuracy)
    risks = (np.exp(log_weight) @ has).T
    fitted: list[Any] = [np.bincount(block, each) for each in (*scores, *(scores * risks))]
    for k in np.flatnonzero(accuracy < 1 - 1e-4).tolist():  # one at its limit is as good as known
        moved = accuracy + _STEP * (np.arange(len(accuracy)) == k)
        fitted.append((by_block(log_weight, moved)[0] - value) / _STEP)
    nuisance, found = np.transpose(fitted), []
    for k in range(infections):
        shifted = log_weight + _STEP * has[:, k] - np.log1p(risks[k] * np.expm1(_STEP))[:, None]
        bend = np.bincount(block, by_block(shifted, accuracy)[1][k] - scores[k]) / _STEP
        excess = fitted[k] ** 2 + bend
        if not (np.isfinite(nuisance).all() and np.isfinite(excess).all()):
            return 0.0
        rest = excess - nuisance @ np.linalg.lstsq(nuisance, excess, rcond=1e-8)[0]
        # Where the parameters leave nothing to test, what remains is the error of the differences.
        found.append(rest.sum() / np.sqrt(rest @ rest + 1e-4 * (excess @ excess) + 1e-300))
    z = float(max(found))
    return z - float(np.log(infections)) / max(z, 1)  # Bonferroni's, for a normal tail
