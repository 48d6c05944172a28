"""Whether the model of an incomplete covariate suits it, where it is observed.

Each check returns warnings to give. The last of its `columns` (column, row) is the covariate. The
others have `labels`, and those at `numbers` are continuous.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from poolreg._errors import quote
from poolreg._typing import Floats
from poolreg.fitting._core import TINY

# Selection distorts the observed values a little, so only a large departure counts.
MOST_EXPLAINED = 0.1  # of the residual variance, by a square or a product
MOST_DEVIANCE = 0.03  # the same for a level; it is lower as that deviance is mostly chance
MOST_UNEVEN = 0.08  # of the variance of the residuals' sizes, by a covariate
MOST_SKEWED = 1.0

# A departure must also be more than chance would give.
LEVEL = 1e-3  # of each check, shared among the terms that it tries
SKEWNESS_ERRORS = 4  # standard errors, each of which is √(6 / n) for a normal sample
SPARE_ROWS, SPARE_ROWS_OF_LEVEL = 20, 10  # beyond one for each column; fewer show too little
MAX_PRODUCTS = 200  # squares and products that are tried, to bound the time and memory

# Guards against dividing by nothing.
COLLINEAR = 1e-12  # an eigenvalue, relative to the largest, that least squares treats as zero
NO_VARIANCE = 1e-8  # added to a term's mean square, so that rounding error explains nothing
LEAST_CHANCE = 1e-6  # keeps a fitted chance from 0 and 1, where its variance would be zero

# A logistic regression need only be rough, as its deviance is compared with a far larger threshold.
DEVIANCE_TOLERANCE, MAX_STEPS = 0.01, 40


class _Addition(NamedTuple):
    """The square or product that would improve a linear model most."""

    term: str
    values: Floats
    explained: float  # its share of the residual variance
    by_chance: float  # the chi-squared that the best of so many seldom exceeds


def check_normal_model(
    name: str, columns: Floats, numbers: list[int], labels: list[str]
) -> list[str]:
    """For a number: is it normal, with a linear mean and one spread?"""
    regressors = columns[:-1]
    n = columns.shape[1]
    if n < SPARE_ROWS + len(columns):
        return []
    residual = _residuals(regressors, columns[-1:])[0]
    best = _best_addition(regressors, residual, np.ones(n), numbers, labels)
    if best and best.explained > max(MOST_EXPLAINED, best.by_chance / (n - len(labels))):
        return [_not_linear(f"{quote(name)} is", best.term, best.explained)]
    skewness = float(np.mean(residual**3) / (np.mean(residual**2) + TINY) ** 1.5)
    if abs(skewness) > max(MOST_SKEWED, SKEWNESS_ERRORS * np.sqrt(6 / n)):
        message = (
            f"{quote(name)} is skewed ({skewness:.1f}), and its missing values are modelled as "
            "normal, which may bias its coefficient. Use a column of its logarithm, or of levels "
            "cut from it."
        )
        return [message]
    if len(regressors) == 1:
        return []
    centred = _residuals(regressors[:1], np.vstack([np.abs(residual), regressors[1:]]))
    uneven = _explained(centred[0], centred[1:])
    if uneven.max() > max(MOST_UNEVEN, 2 * special.chdtri(1, LEVEL / len(uneven)) / n):
        message = (
            f"The spread of {quote(name)} changes with {labels[1 + int(uneven.argmax())]}, and its "
            "missing values are modelled with one spread, which may bias the coefficients. Use a "
            "column of it on a scale where the spread is even, or of levels cut from it."
        )
        return [message]
    return []


def check_level_model(
    name: str, columns: Floats, numbers: list[int], labels: list[str]
) -> list[str]:
    """For codes of levels: are the log odds of each against the commonest linear?"""
    if not numbers:
        return []
    counts = np.bincount(columns[-1].astype(np.int64), minlength=1)
    common = int(counts.argmax())
    levels = [
        k for k in np.flatnonzero(counts >= SPARE_ROWS_OF_LEVEL + len(columns)) if k != common
    ]
    for level in levels:
        both = columns.compress((columns[-1] == common) | (columns[-1] == level), axis=1)
        regressors = both[:-1]
        y = (both[-1] == level).astype(float)
        chance, deviance = _logistic(regressors, y)
        root_weight = np.sqrt(chance * (1 - chance))
        best = _best_addition(regressors, (y - chance) / root_weight, root_weight, numbers, labels)
        if not best:
            continue
        gain = deviance - _logistic(np.vstack([regressors, best.values]), y)[1]
        if gain > max(MOST_DEVIANCE * deviance, best.by_chance + 2 * np.log(len(levels))):
            return [_not_linear(f"The log odds of {quote(name)} are", best.term, gain / deviance)]
    return []


def _not_linear(subject: str, term: str, explained: float) -> str:
    return (
        f"{subject} not linear in the other covariates: {term} explains {explained:.0%} of what "
        "they leave. Its missing values are then modelled wrongly, which may bias the "
        f"coefficients. Add {term} to the formula, as a column of its own if it has gaps."
    )


def _best_addition(
    regressors: Floats, residual: Floats, root_weight: Floats, numbers: list[int], labels: list[str]
) -> _Addition | None:
    """Try the squares of the continuous regressors, and their products with the others.

    `root_weight` is the square root of each row's weight. `residual` is already multiplied by it.
    """
    pairs = [(j, k) for j in numbers for k in range(1, len(labels)) if k >= j or k not in numbers]
    if not (pairs := pairs[:MAX_PRODUCTS]):
        return None
    trials = np.array([regressors[j] * regressors[k] for j, k in pairs])
    explained = _explained(residual, _residuals(regressors * root_weight, trials * root_weight))
    best = int(explained.argmax())
    j, k = pairs[best]
    term = f"I({labels[j]}**2)" if j == k else f"{labels[j]}:{labels[k].partition('[')[0]}"
    return _Addition(
        term, trials[best], explained[best], float(special.chdtri(1, LEVEL / len(pairs)))
    )


def _residuals(regressors: Floats, rows: Floats) -> Floats:
    """What is left of each of `rows` after least squares on the regressors."""
    slopes = np.linalg.lstsq(regressors @ regressors.T, regressors @ rows.T, rcond=COLLINEAR)[0]
    return np.asarray(rows - slopes.T @ regressors)


def _explained(residual: Floats, trials: Floats) -> Floats:
    """The share of the residual's sum of squares that each trial column explains alone."""
    sizes = np.einsum("ki,ki->k", trials, trials) + NO_VARIANCE * len(residual)
    return np.asarray((trials @ residual) ** 2 / (residual @ residual * sizes + TINY))


def _logistic(regressors: Floats, y: Floats) -> tuple[Floats, float]:
    """Fitted chances and the deviance, by Newton's steps, which are halved if they overshoot."""
    predictor = np.zeros(len(y))
    deviance = np.inf
    step = np.zeros(len(y))
    for _ in range(MAX_STEPS):
        trial_deviance = 2 * float(np.logaddexp(0, (1 - 2 * y) * (predictor + step)).sum())
        if abs(trial_deviance - deviance) < DEVIANCE_TOLERANCE:
            break
        if trial_deviance > deviance:
            step /= 2
            continue
        predictor, deviance = predictor + step, trial_deviance
        chance = special.expit(predictor)
        information = regressors * (chance * (1 - chance)) @ regressors.T
        score = regressors @ (y - chance)
        step = np.linalg.lstsq(information, score, rcond=COLLINEAR)[0] @ regressors
    return special.expit(predictor).clip(LEAST_CHANCE, 1 - LEAST_CHANCE), deviance
