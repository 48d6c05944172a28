"""Whether the model of an incomplete covariate suits it, where it is observed.

Each check returns warnings to give. The last of its `columns` (column, row) is the covariate. The
others have `labels`, and those at `numbers` are continuous.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from poolreg._errors import quote
from poolreg._typing import Floats

# Selection distorts the observed values a little, so only a large departure counts.
MOST_EXPLAINED = 0.1  # of the residual variance, by a square or a product
MOST_DEVIANCE = 0.03  # the same for a level, whose deviance is mostly chance
MOST_UNEVEN = 0.08  # of the variance of the residuals' sizes, by a covariate
MOST_SKEWED = 1.0
LEVEL = 1e-3


class _Addition(NamedTuple):
    """The square or product that would improve a linear model most."""

    term: str
    values: Floats
    explained: float
    by_chance: float  # the chi-squared that the best of so many seldom exceeds


def check_normal_model(
    name: str, columns: Floats, numbers: list[int], labels: list[str]
) -> list[str]:
    """For a number: is it normal, with a linear mean and one spread?"""
    given, n = columns[:-1], columns.shape[1]
    if n < 20 + len(columns):
        return []
    residual = _residuals(given, columns[-1:])[0]
    best = _best_addition(given, residual, np.ones(n), numbers, labels)
    if best and best.explained > max(MOST_EXPLAINED, best.by_chance / (n - len(labels))):
        return [_not_linear(f"{quote(name)} is", best.term, best.explained)]
    skewness = float(np.mean(residual**3) / (np.mean(residual**2) + 1e-300) ** 1.5)
    if abs(skewness) > max(MOST_SKEWED, 4 * np.sqrt(6 / n)):
        message = (
            f"{quote(name)} is skewed ({skewness:.1f}), and its missing values are modelled as "
            "normal, which may bias its coefficient. Use a column of its logarithm, or of levels "
            "cut from it."
        )
        return [message]
    if len(given) == 1:
        return []
    centred = _residuals(given[:1], np.vstack([np.abs(residual), given[1:]]))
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
    counts = np.bincount(columns[-1].astype(np.int64), minlength=1)
    common = int(counts.argmax())
    levels = [k for k in np.flatnonzero(counts >= 10 + len(columns)) if k != common]
    for level in levels if numbers else ():
        both = columns.compress((columns[-1] == common) | (columns[-1] == level), axis=1)
        given, y = both[:-1], (both[-1] == level).astype(float)
        chance, deviance = _logistic(given, y)
        root = np.sqrt(chance * (1 - chance))
        best = _best_addition(given, (y - chance) / root, root, numbers, labels)
        if not best:
            continue
        gain = deviance - _logistic(np.vstack([given, best.values]), y)[1]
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
    given: Floats, residual: Floats, root: Floats, numbers: list[int], labels: list[str]
) -> _Addition | None:
    """`root` is the square root of each row's weight, by which `residual` is already multiplied."""
    pairs = [(j, k) for j in numbers for k in range(1, len(labels)) if k >= j or k not in numbers]
    if not (pairs := pairs[:200]):
        return None
    trials = np.array([given[j] * given[k] for j, k in pairs])
    explained = _explained(residual, _residuals(given * root, trials * root))
    best = int(explained.argmax())
    j, k = pairs[best]
    term = f"I({labels[j]}**2)" if j == k else f"{labels[j]}:{labels[k].partition('[')[0]}"
    return _Addition(
        term, trials[best], explained[best], float(special.chdtri(1, LEVEL / len(pairs)))
    )


def _residuals(given: Floats, rows: Floats) -> Floats:
    slopes = np.linalg.lstsq(given @ given.T, given @ rows.T, rcond=1e-12)[0]
    return np.asarray(rows - slopes.T @ given)


def _explained(residual: Floats, trials: Floats) -> Floats:
    sizes = np.einsum("ki,ki->k", trials, trials) + 1e-8 * len(residual)
    return np.asarray((trials @ residual) ** 2 / (residual @ residual * sizes + 1e-300))


def _logistic(given: Floats, y: Floats) -> tuple[Floats, float]:
    """Fitted chances and the deviance, by Newton's steps, which are halved if they overshoot."""
    predictor, deviance = np.zeros(len(y)), np.inf
    step = np.zeros(len(y))
    for _ in range(40):
        tried = 2 * float(np.logaddexp(0, (1 - 2 * y) * (predictor + step)).sum())
        if abs(tried - deviance) < 0.01:
            break
        if tried > deviance:
            step /= 2
            continue
        predictor, deviance = predictor + step, tried
        chance = special.expit(predictor)
        information = given * (chance * (1 - chance)) @ given.T
        step = np.linalg.lstsq(information, given @ (y - chance), rcond=1e-12)[0] @ given
    return special.expit(predictor).clip(1e-6, 1 - 1e-6), deviance
