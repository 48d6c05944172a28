"""Whether a likelihood estimator can take a data set, and whether its answer can be trusted."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg

from poolreg._errors import DataError, listing, warn
from poolreg._typing import Floats
from poolreg.data._pooled import PooledData, check_data
from poolreg.likelihood._solver import Solution

MISSING_COVARIATE = (
    "Those people were still in their pools, so dropping them would bias the others. Fill the "
    "values in, or use pr.glm_missing, which models them."
)


def check_likelihood_data(data: PooledData, estimator: str, *, several: bool = False) -> None:
    """Refuse data that the evidence engine cannot weigh. `several` admits several infections."""
    records = check_data(data)._records
    if len(records.infections) > 1 and not several:
        raise DataError(
            f"{estimator} fits one infection, and the data has {listing(records.infections)}. "
            f"Build the data with one result column, as in result={records.infections[0]!r}, and "
            "blank the retests of pools negative for it; or fit them together with "
            "pr.multiplex_glm."
        )
    if records.roster and records.roster.hides_members:
        raise DataError(
            f"{estimator} needs to know whose specimens were in each pool, and the data has only "
            "their number. Give specimen= instead of n_specimens=, or use pr.local_polynomial."
        )
    if records.diagnosis_pool_size is not None:
        raise DataError(
            f"{estimator} needs to know who shared a pool. Give pool= to from_diagnoses, or use "
            "pr.glm, which can work from the pool size alone."
        )
    if records.readings_only:
        raise DataError(
            f"{estimator} needs positive and negative results, and the data has readings. Give "
            "from_measurements a pr.BiomarkerAssay, or model the readings with pr.single_index."
        )
    if not len(records.tests):
        raise DataError("No test has a result. Check the result column.")
    if data._evidence.dilutes and data._evidence.plan.width > 1:
        raise DataError(
            "A dilution assay needs pools that do not overlap, with or without individual retests. "
            "For nested pools or arrays, give each pool size its own pr.Assay through "
            "PooledData.from_tests."
        )
    data._evidence.check_identified()


def check_informative(data: PooledData) -> None:
    """With every result alike, the likelihood rises all the way to a prevalence of 0 or 1."""
    records = data._records
    for name, result in zip(records.infections, records.tests.result.T, strict=True):
        which = f" for {name!r}" * (len(records.infections) > 1)
        if not (result == 1).any():
            raise DataError(
                f"No pool is positive{which}, so there is nothing to regress. pr.prevalence gives "
                "an upper limit for the prevalence."
            )
        if not (result == 0).any():
            raise DataError(
                f"All pools are positive{which}, so risk cannot be estimated. pr.prevalence gives "
                "a lower limit; smaller pools or retests would give more."
            )


def diagnose(
    solution: Solution,
    names: Sequence[str],
    metric: Floats,
    prevalences: Callable[[], Floats],
    rotation: Floats | None = None,
) -> tuple[bool, list[str]]:
    """Whether the fit converged, and the warnings issued. Raises if it is not identified.

    `metric` is a positive definite matrix in whose terms a well-measured direction has
    information of order one, such as X'X. `prevalences` gives those fitted for tested rows.
    `rotation` takes the leading working parameters to the named ones, if they differ.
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
    if rotation is not None:
        direction[: len(rotation)] = rotation @ direction[: len(rotation)]
    moving = np.abs(direction) >= 0.05 * np.abs(direction).max()
    involved = listing(list(dict.fromkeys(n for n, m in zip(names, moving, strict=True) if m)))
    fitted = prevalences()
    if fitted.max() < 1e-9 or fitted.min() > 1 - 1e-6:
        few = fitted.max() < 1e-9
        message = (
            f"The estimated prevalence is on the boundary, at {0 if few else 1}: there are no more "
            f"{'positive' if few else 'negative'} results than the assay's errors would give. "
            f"Check its {'specificity' if few else 'sensitivity'}. The coefficients and their "
            "standard errors mean nothing; pr.prevalence gives a limit."
        )
    elif fitted.min() < 1e-9 or fitted.max() > 1 - 1e-6:
        message = (
            f"Separation: the fit keeps improving as {involved} run(s) off to infinity, with some "
            "fitted risks at 0 or 1. Those estimates and standard errors mean nothing. Merge "
            "sparse levels or remove the term; lr_test is still valid."
        )
    elif solution.status == "failed":
        message = (
            f"The fit did not converge: {involved} had not settled after {solution.evaluations} "
            "passes. Do not rely on it; try fewer terms, or known accuracy."
        )
    else:
        raise DataError(
            f"This design cannot identify {involved}: different values fit equally well. Remove a "
            "term or give the accuracy as numbers. A covariate needs pools that differ in it, or "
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
    values, vectors = scipy.linalg.eigh(information[block], metric[block])
    direction = np.zeros(len(metric))
    direction[loose] = vectors[:, 0] / np.abs(vectors[:, 0]).max()
    flat = values[0] <= 1e-6 * values[-1] and direction @ information @ direction < 1e-4
    return direction if flat else None


def warn_boundary(name: str, value: float) -> str:
    return warn(
        f"The estimate of {name} is on the boundary, at {value:g}. It has no standard error, its "
        "interval is one-sided, and the other standard errors treat it as known."
    )
