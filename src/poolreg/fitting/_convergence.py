"""Whether the solver's answer can be trusted, and if not, why."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
import scipy.linalg

from poolreg._errors import DataError, listing, warn
from poolreg._typing import Bools, Floats
from poolreg.data._evidence import Evidence
from poolreg.fitting._prior import Prior
from poolreg.fitting._solver import Solution

# Names the levels whose tested rows are all among those marked.
AtFault: TypeAlias = Callable[[Bools], list[str]]


def remedy_under(prior: Prior | None) -> str:
    """For separation in a model that takes a prior."""
    if prior:
        return 'Give those a prior too, or use prior="weak"'
    return 'Give prior="weak", merge sparse levels or remove the term; lr_test is still valid'


def diagnose(
    solution: Solution,
    names: Sequence[str],
    metric: Floats,
    prevalences: Callable[[], Floats],
    mixing: Callable[[], Floats],
    remedy: str = "Merge sparse levels or remove the term; lr_test is still valid",
    *,
    evidence: Evidence,
    at_fault: AtFault | None = None,
) -> tuple[bool, list[str]]:
    """Whether the fit converged, and the warnings issued. Raises if it is not identified.

    `metric` is a positive definite matrix in whose terms a well-measured direction has
    information of order one, such as X'X. `prevalences` gives those fitted for tested rows.
    `mixing` gives the matrix from the leading working parameters to the named ones. `remedy` is
    the advice for separation.
    """
    if not np.isfinite(solution.point.value):
        raise DataError(
            "The results have probability zero where the fit starts. Check that the assay allows "
            "them, and that the link gives probabilities inside (0, 1)."
        )
    flat = flat_direction(solution, metric)
    if solution.status == "converged" and flat is None:
        return True, []
    direction = (solution.step if flat is None or solution.status != "converged" else flat).copy()
    rotation = mixing()
    direction[: len(rotation)] = rotation @ direction[: len(rotation)]
    moving = np.abs(direction) >= 0.05 * np.abs(direction).max()
    involved = listing(list(dict.fromkeys(n for n, m in zip(names, moving, strict=True) if m)))
    fitted, n_accuracy = prevalences(), len(evidence.parameters)
    # A large pool is all but sure to be positive long before its members' risk reaches 1.
    sizes = evidence.tests.smallest_size()[evidence.plan.order[: evidence.plan.n_tested]]
    sizes = np.resize(sizes, len(fitted))
    clear = (1 - fitted).clip(0) ** sizes
    # A risk that is lost among the false positives is flat on the link's scale, short of 0.
    specificity = evidence.accuracy(solution.parameters[len(solution.parameters) - n_accuracy :])[
        :, :, 0
    ]
    lost = fitted * sizes < np.nan_to_num(1 - specificity).min() / 100
    lost &= flat is not None and solution.status == "converged"
    fitted = np.where(lost, 0, fitted) if lost.all() or (at_fault and at_fault(lost)) else fitted
    if fitted.max() < 1e-9 or fitted.min() > 1 - 1e-6:
        few = fitted.max() < 1e-9
        message = (
            f"The estimated prevalence is on the boundary, at {0 if few else 1}: there are no more "
            f"{'positive' if few else 'negative'} results than the assay's errors would give. "
            f"Check its {'specificity' if few else 'sensitivity'}. The coefficients and their "
            "standard errors mean nothing; pr.prevalence gives a limit."
        )
    elif fitted.min() < 1e-9 or clear.min() < 1e-6:
        # Against a reference level that is at fault, every other level's coefficient runs off.
        levels = at_fault((fitted < 1e-7) | (clear < 1e-5)) if at_fault else []
        involved = listing(levels, 12) if levels else involved
        message = (
            f"Separation: the fit keeps improving as {involved} run(s) off to infinity, with some "
            "risks fitted at 0, or pools sure to be positive. Those estimates and standard "
            f"errors mean nothing. {remedy}."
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
            "term. A covariate needs pools that differ in it, or "
            "retests."
        )
    return False, [warn(message)]


def flat_direction(solution: Solution, metric: Floats) -> Floats | None:
    """A direction with next to no information, both beside the others and in itself."""
    score, information = solution.point.score, solution.point.information
    loose = solution.free | (np.abs(score) < 1e-5)  # a ridge may end at a bound
    if not loose.any() or not np.isfinite(information).all():
        return None
    block = np.ix_(loose, loose)
    lessened = information[block]
    lessened[np.diag_indices_from(lessened)] -= 1e-4
    if not scipy.linalg.lapack.dpotrf(lessened.T, overwrite_a=True)[1]:
        return None
    values, vectors = scipy.linalg.eigh(information[block], metric[block])
    direction = np.zeros(len(metric))
    direction[loose] = vectors[:, 0] / np.abs(vectors[:, 0]).max()
    flat = values[0] <= 1e-6 * values[-1] and direction @ information @ direction < 1e-4
    return direction if flat else None
