"""Whether the solver's answer can be trusted, and if not, why."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.linalg

from poolreg._errors import DataError, listing, warn
from poolreg._typing import Bools, Floats
from poolreg.data._evidence import Evidence
from poolreg.fitting._prior import Prior
from poolreg.fitting._solver import Solution

# Names the levels whose tested rows are all among those marked.
AtFault: TypeAlias = Callable[[Bools], list[str]]

# A fitted risk, or a pool's chance of being clear, that no real study could tell from 0. Levels are
# blamed at looser thresholds, since some of their rows lag behind the furthest.
NO_RISK, NO_CHANCE = 1e-9, 1e-6
NEARLY_NO_RISK, NEARLY_NO_CHANCE = 1e-7, 1e-5
LOST_AMONG_ERRORS = 0.01  # true positives for each false one, below which a risk leaves no trace
INVOLVED = 0.05  # of the largest movement, for a parameter to be named
LEVEL_SCORE = 1e-5  # a parameter at a bound with a smaller score is not really held by it
# A flat direction has a standard error above 100, and a millionth of the best one's information.
FLAT_INFORMATION, FLAT_SHARE = 1e-4, 1e-6

MERGE_LEVELS = "Merge sparse levels or remove the term; lr_test is still valid"


class Verdict(NamedTuple):
    converged: bool = True
    notes: tuple[str, ...] = ()  # the warnings that were issued

    @classmethod
    def failure(cls, message: str) -> "Verdict":
        return cls(False, (warn(message),))

    def __and__(self, other: "Verdict") -> "Verdict":
        return Verdict(self.converged and other.converged, self.notes + other.notes)


class Climb(NamedTuple):
    """Where the solver ended, and what it takes to say why."""

    solution: Solution
    names: Sequence[str]  # of its parameters
    # A positive definite matrix, such as X'X, in whose terms a direction that is well measured has
    # information of order one.
    metric: Floats
    risks: Callable[[], Floats]  # as fitted, by position
    mixing: Callable[[], Floats]  # the matrix from the leading working parameters to the named ones
    remedy: str = MERGE_LEVELS  # for separation


def remedy_under(prior: Prior | None) -> str:
    """For separation in a model that takes a prior."""
    if prior:
        return 'Give those a prior too, or use prior="weak"'
    return 'Give prior="weak", merge sparse levels or remove the term; lr_test is still valid'


def diagnose(climb: Climb, evidence: Evidence, at_fault: AtFault) -> Verdict:
    """Warns of a fit that has not converged. Raises if the design cannot identify it."""
    solution = climb.solution
    if not np.isfinite(solution.point.value):
        raise DataError(
            "The results have probability zero where the fit starts. Check that the assay allows "
            "them, and that the link gives probabilities inside (0, 1)."
        )
    flat = flat_direction(solution, climb.metric)
    stopped = solution.status == "converged"
    if stopped and flat is None:
        return Verdict()

    moving = _moving(flat if stopped and flat is not None else solution.step, climb.mixing())
    involved = listing(list(dict.fromkeys(np.array(climb.names, object)[moving])))
    risks = climb.risks()
    # A large pool is all but sure to be positive long before its members' risk reaches 1.
    sizes = np.resize(evidence.tests.smallest_size()[evidence.units], len(risks))
    clear = (1 - risks).clip(0) ** sizes
    if stopped:
        lost = _lost_among_false_positives(risks * sizes, solution, evidence)
        if lost.all() or at_fault(lost):
            risks = np.where(lost, 0, risks)

    n_accuracy = len(evidence.parameters)
    if is_all_or_nothing(risks):
        few = risks.max() < NO_RISK
        message = (
            f"The estimated prevalence is on the boundary, at {0 if few else 1}: there are no more "
            f"{'positive' if few else 'negative'} results than the assay's errors would give. "
            f"Check its {'specificity' if few else 'sensitivity'}. The coefficients and their "
            "standard errors mean nothing; pr.prevalence gives a limit."
        )
    elif risks.min() < NO_RISK or clear.min() < NO_CHANCE:
        # Against a reference level that is at fault, every other level's coefficient runs off.
        levels = at_fault((risks < NEARLY_NO_RISK) | (clear < NEARLY_NO_CHANCE))
        involved = listing(levels, 12) if levels else involved
        message = (
            f"Separation: the fit keeps improving as {involved} run(s) off to infinity, with some "
            "risks fitted at 0, or pools sure to be positive. Those estimates and standard "
            f"errors mean nothing. {climb.remedy}."
        )
    elif n_accuracy and moving[-n_accuracy:].any():
        # Whether the climb along such a ridge stops or runs out is down to rounding.
        message = (
            f"The fit did not settle: the likelihood is nearly flat along {involved}, which the "
            "retests cannot identify. Do not rely on it; give the accuracy as numbers."
        )
    elif solution.status == "failed":
        message = (
            f"The fit did not converge: {involved} had not settled after {solution.evaluations} "
            "passes. Do not rely on it; try fewer terms, or known accuracy."
        )
    else:
        raise DataError(
            f"This design cannot identify {involved}: different values fit equally well. Remove a "
            "term. A covariate needs pools that differ in it, or retests."
        )
    return Verdict.failure(message)


def is_all_or_nothing(risks: Floats) -> bool:
    """Whether everyone's risk has run off to 0, or everyone's to 1."""
    return bool(risks.max() < NO_RISK or risks.min() > 1 - NO_CHANCE)


def _moving(direction: Floats, mixing: Floats) -> Bools:
    """The named parameters that take a real part in a direction of the working ones."""
    sizes = np.abs(np.r_[mixing @ direction[: len(mixing)], direction[len(mixing) :]])
    return np.asarray(sizes >= INVOLVED * sizes.max())


def _lost_among_false_positives(
    infections: Floats, solution: Solution, evidence: Evidence
) -> Bools:
    """Where a pool's expected `infections` are so few that the likelihood is already flat."""
    accuracy = solution.parameters[len(solution.parameters) - len(evidence.parameters) :]
    false_positives = np.nan_to_num(1 - evidence.accuracy(accuracy)[:, :, 0]).min()
    return np.asarray(infections < LOST_AMONG_ERRORS * false_positives)


def flat_direction(solution: Solution, metric: Floats) -> Floats | None:
    """A direction with next to no information, both beside the others and in itself."""
    score, information = solution.point.score, solution.point.information
    loose = solution.free | (np.abs(score) < LEVEL_SCORE)  # a ridge may end at a bound
    if not loose.any() or not np.isfinite(information).all():
        return None
    # A Cholesky factor is the quick way to show that no eigenvalue is below the threshold.
    block = np.ix_(loose, loose)
    lessened = information[block]
    lessened[np.diag_indices_from(lessened)] -= FLAT_INFORMATION
    if not scipy.linalg.lapack.dpotrf(lessened.T, overwrite_a=True)[1]:
        return None
    values, vectors = scipy.linalg.eigh(information[block], metric[block])
    direction = np.zeros(len(metric))
    direction[loose] = vectors[:, 0] / np.abs(vectors[:, 0]).max()
    beside_others = values[0] <= FLAT_SHARE * values[-1]
    in_itself = direction @ information @ direction < FLAT_INFORMATION
    return direction if beside_others and in_itself else None
