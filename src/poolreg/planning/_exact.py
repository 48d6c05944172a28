"""Master pools without the normal approximation: every likely count of positive pools is listed."""

from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import special

from poolreg._typing import Floats
from poolreg.kernels import _prevalence
from poolreg.kernels._config import settings
from poolreg.likelihood.prevalence._cells import INTERVALS, METHODS
from poolreg.planning._inputs import chances, dilutes
from poolreg.planning._study import Study

_CLEARANCES = 4, 5  # standard errors: nearer than these, some intervals reach 0 or 1
_MOST_RARER = 2000  # expected pools with the rarer result, beyond which the lists grow too long
_NEGLIGIBLE = 1e-14  # an outcome with a smaller chance is left off the list
# Counts are listed within so many sds of their mean, plus a margin for a small count's long tail.
_SDS_LISTED, _MARGIN = 8, 15


class Reports(NamedTuple):
    """What `pr.prevalence` may report, and how likely each report is."""

    chance: Floats
    estimate: Floats
    lower: Floats
    upper: Floats


def is_exact(study: Study, n: int, threshold: float, *prevalences: float) -> bool:
    """Whether the exact calculation is both possible and needed."""
    if not study.has_master_pools or dilutes(study.assay):
        return False
    rarer = [study.rarer_results(n, prevalence) for prevalence in prevalences]
    clearances = np.array([study.clearances(n, prevalence) for prevalence in prevalences])
    needed = min(rarer) < threshold or bool((clearances < _CLEARANCES).any())
    return needed and max(rarer) < _MOST_RARER


def reports(study: Study, n: int, z: float) -> Reports:
    """The estimate and limits for each likely outcome, by `pr.prevalence`'s default methods."""
    pools = study.groups(n, study.pool_size)
    counts, chance = _counts(study, pools, study.prevalence)
    # The core takes five numbers a cell: size, pools, positive pools, sensitivity and specificity.
    cells = np.empty((*counts.shape, 5))
    for k, (size, number) in enumerate(pools.items()):
        false_positive, sensitivity = chances(study.assay, size)[:2]
        cells[:, k] = size, number, 0, sensitivity, 1 - false_positive
    cells[:, :, 2] = counts
    starts = np.arange(len(counts) + 1) * len(pools)
    choices = METHODS.index("firth"), INTERVALS.index("skew-score")
    estimates = _prevalence.estimate(cells.reshape(-1, 5), starts, *choices, z, settings())
    return Reports(chance, *estimates.T)


def power_between(study: Study, n: int, other: float, z: float) -> float:
    """The power of Pearson's test on two groups' shares of positive pools of the usual size."""
    size, pools = max(study.groups(n, study.pool_size).items(), key=lambda kind: kind[0] * kind[1])
    first, first_chance = _counts(study, {size: pools}, study.prevalence)
    second, second_chance = _counts(study, {size: pools}, other)
    total = first + second.T
    rejects = (first - second.T) ** 2 > z**2 * total * (1 - total / (2 * pools))
    return float(first_chance @ rejects @ second_chance)


def _counts(study: Study, pools: dict[int, int], prevalence: float) -> tuple[Floats, Floats]:
    """Likely numbers of positive pools by (outcome, size), and each outcome's chance."""
    binomials = [
        _binomial(number, float(study.positive_chance(size, prevalence)))
        for size, number in pools.items()
    ]
    counts, chances_by_size = zip(*binomials, strict=True)
    chance = reduce(np.multiply.outer, chances_by_size).ravel()
    table = np.stack(np.meshgrid(*counts, indexing="ij"), axis=-1).reshape(len(chance), -1)
    likely = chance > _NEGLIGIBLE
    return table[likely], chance[likely] / chance[likely].sum()


def _binomial(trials: int, chance: float) -> tuple[Floats, Floats]:
    """The likely values of a binomial count, and their chances."""
    mean = trials * chance
    half_width = _SDS_LISTED * np.sqrt(mean * (1 - chance)) + _MARGIN
    count = np.arange(
        np.floor(max(mean - half_width, 0)), np.ceil(min(mean + half_width, trials)) + 1
    )
    log_ways = -special.betaln(trials - count + 1, count + 1)
    log_chance = log_ways + special.xlogy(count, chance) + special.xlog1py(trials - count, -chance)
    return count, special.softmax(log_chance)
