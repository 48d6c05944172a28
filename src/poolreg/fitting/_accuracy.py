"""Whether an accuracy that was estimated can be believed."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from poolreg._errors import listing, warn
from poolreg._typing import Bools, Floats
from poolreg.data._accuracy import CEILING
from poolreg.data._evidence import Evidence
from poolreg.fitting._convergence import LEVEL_SCORE, AtFault
from poolreg.fitting._estimates import Z_95
from poolreg.fitting._profile import DROP_AT_95, Maximum, Profile
from poolreg.fitting._solver import Effort, Solution, invert
from poolreg.kernels import _evidence
from poolreg.kernels._config import settings

FAR = 0.4  # a likelihood that cannot reject an accuracy this far from its estimate is flat
WORTH_A_REFIT = FAR / 20  # a standard error; with a smaller one, FAR is rejected beyond doubt
REFITS: Effort = {"tolerance": 1e-3, "max_steps": 40}  # ample to tell a drop of about 2
CLUMPED = 2.8  # a z; in small studies its tail is heavier than the normal's
CONFLICT = 10.83  # a deviance on one degree of freedom, at p = 0.001
EXPLAINED = 0.5  # of a risk, beyond which limits on the link's scale do not reach low enough
AS_CHANCE = 1 + 1e-6  # sensitivity + specificity, allowing for rounding
AS_PERFECT = 1 - 1e-4  # an estimated accuracy above this is as good as known
_STEP = 1e-5  # of finite differences
_STEP_ERROR = 1e-4  # an allowance for their error, as a share of a sum of squares
_NUMBERS = "Give the accuracy as numbers, from a validation study."


def check_studies(evidence: Evidence, values: Floats, of_strata: bool = False) -> list[str]:
    """Warns if the tests have drawn an accuracy far from what its validation study found.

    Without retests, strata that have no positive draw specificity above its study's. That is no
    fault, so for a fit `of_strata` only a fall counts then.
    """
    if of_strata and evidence.tests.depth.max() <= 1:
        values = np.minimum(values, evidence.start)
    right, wrong, values = evidence.right, evidence.wrong, np.minimum(values, CEILING)
    total = right + wrong
    drops = special.rel_entr(right, total * values) + special.rel_entr(wrong, total * (1 - values))
    notes = []
    for k in np.flatnonzero(2 * drops > CONFLICT).tolist():
        message = (
            f"The tests disagree with the validation study: {evidence.parameter_labels[k]} is "
            f"fitted at {values[k]:.3g}, and the study found {right[k]:.0f} of {total[k]:.0f}. "
            "Either the assay behaves otherwise in these pools, or the fit mistakes a fault of the "
            "model, such as pool-mates who share a site, for its errors. Compare with a fit that "
            "has the accuracy as a number."
        )
        notes.append(warn(message))
    return notes


def skew_allowance(evidence: Evidence) -> Floats:
    """By accuracy: how much further its lower limit lies than its standard error would put it.

    A study's count of errors is skewed. With none, the variance is already that of the limit.
    """
    return np.asarray(1 + 0.5 * (evidence.wrong > 0) / np.sqrt(evidence.wrong.clip(1)))


def check_false_positives(
    evidence: Evidence,
    solution: Solution,
    covariance: Floats,
    risks: Callable[[Floats], Floats],
    at_fault: AtFault,
) -> list[str]:
    """Warns if a specificity at its lower limit would take away much of some group's risk.

    That error is subtracted from the risk, and may leave none, where Wald's limits only divide it.
    `risks` takes parameters, and gives those by infection and position. See also `diagnose`.
    """
    specificities = [k for k, p in enumerate(evidence.parameters) if p.study and not p.truth]
    if not specificities or solution.status != "converged":
        return []
    fitted, first = risks(solution.parameters), len(covariance) - len(evidence.parameters)
    squares = np.zeros_like(fitted)
    for k in specificities:
        if (variance := covariance[first + k, first + k]) > 0:
            z = Z_95 * skew_allowance(evidence)[k]
            step = _STEP * covariance[first + k] / np.sqrt(variance)
            gained = (risks(solution.parameters + step) - fitted) / _STEP
            squares += (z * gained.clip(0)) ** 2
    excess = np.sqrt(squares) - EXPLAINED * fitted
    if not (excess > 0).any():
        return []
    people = evidence.people()
    overall = (excess.reshape(-1, len(people)) @ people > 0).any()
    levels = at_fault(excess > 0) if not overall else []
    if not (overall or levels):
        return []
    message = (
        "Within the validation study's error, false positives could be half or more of the "
        f"positives{f' in {listing(levels)}' * bool(levels)}. The fit's limits, and a bootstrap's, "
        "then do not reach low enough: the prevalence may be 0. Take limits from pr.prevalence, "
        'with by= for groups, or from a glm\'s conf_int(method="profile").'
    )
    return [warn(message)]


def check_unaided(evidence: Evidence, log_weight: Floats, values: Floats, flat: Bools) -> list[str]:
    """Warns if the retests cannot be trusted to show an accuracy that has no study.

    `values` and `flat` are by `evidence.parameters`. `log_weight` (unit, status) is the fitted
    model's.
    """
    names, notes = evidence.parameter_labels, []
    shown = " and ".join(f"{name} {value:.3g}" for name, value in zip(names, values, strict=True))
    totals = evidence.accuracy(values).sum(axis=2)
    if any(totals[p.assay, p.infection] <= AS_CHANCE for p in evidence.parameters):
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


def flat_accuracy(maximum: Maximum, count: int) -> Bools:
    """For each of the last `count` parameters: is it on a ridge, or could it be FAR away?"""
    _, solution, lower, upper, _ = maximum
    _, score, information = solution.point
    # At a bound there is no standard error, and the profile's slope says how tightly it is held.
    slope = np.abs(score - information @ invert(information, solution.free) @ score)
    loose = solution.free | (slope < LEVEL_SCORE)  # a ridge may end at a bound
    errors = np.sqrt(np.diagonal(invert(information, loose)))
    flat = errors > 1
    errors = np.where(loose, errors, 1 / np.maximum(slope, LEVEL_SCORE))
    first = len(lower) - count
    for k in range(first, len(lower)):
        profile = Profile.of_parameter(maximum, k, **REFITS)
        for distance in -FAR, FAR:
            possible = lower[k] <= solution.parameters[k] + distance <= upper[k]
            if possible and errors[k] > WORTH_A_REFIT and not flat[k]:
                flat[k] = profile.drop(distance) < DROP_AT_95
    return np.asarray(flat[first:])


def clumping(evidence: Evidence, log_weight: Floats, accuracy: Floats) -> float:
    """The score test of a random shift in log odds that a block's members share; a z.

    Each block adds its squared score for a shift, less its information. The part of that which
    follows the scores of the fitted parameters is taken out, as in Neyman's C(α) test. With several
    infections it is the largest z, less an allowance for looking at each.

    See Neyman, "Optimal asymptotic tests of composite statistical hypotheses".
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
    for k in np.flatnonzero(accuracy < AS_PERFECT).tolist():
        moved = accuracy + _STEP * (np.arange(len(accuracy)) == k)
        fitted.append((by_block(log_weight, moved)[0] - value) / _STEP)
    nuisance, by_infection = np.transpose(fitted), []
    for k in range(infections):
        shifted = log_weight + _STEP * has[:, k] - np.log1p(risks[k] * np.expm1(_STEP))[:, None]
        curvature = np.bincount(block, by_block(shifted, accuracy)[1][k] - scores[k]) / _STEP
        excess = fitted[k] ** 2 + curvature
        if not (np.isfinite(nuisance).all() and np.isfinite(excess).all()):
            return 0.0
        rest = excess - nuisance @ np.linalg.lstsq(nuisance, excess, rcond=1e-8)[0]
        # Where the parameters leave nothing to test, what remains is the error of the differences.
        variance = rest @ rest + _STEP_ERROR * (excess @ excess) + np.finfo(float).tiny
        by_infection.append(rest.sum() / np.sqrt(variance))
    z = float(max(by_infection))
    return z - float(np.log(infections)) / max(z, 1)  # Bonferroni's, for a normal tail
