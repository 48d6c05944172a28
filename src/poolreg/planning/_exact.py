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
    return needed and max(rarer) < 2000  # beyond that the lists grow too long


def reports(study: Study, n: int, z: float) -> Reports:
    pools = study.groups(n, study.pool_size)
    counts, chance = _counts(study, pools, study.prevalence)
    cells = np.empty((*counts.shape, 5))
    for k, (size, number) in enumerate(pools.items()):
        false_positive, sensitivity = chances(study.assay, size)[:2]
        cells[:, k] = size, number, 0, sensitivity, 1 - false_positive
    cells[:, :, 2] = counts
    starts = np.arange(len(counts) + 1) * len(pools)
    choices = METHODS.index("firth"), INTERVALS.index("skew-score")
    found = _prevalence.estimate(cells.reshape(-1, 5), starts, *choices, z, settings())
    return Reports(chance, *found.T)


def power_between(study: Study, n: int, other: float, z: float) -> float:
    """Of Pearson's test on the two groups' shares of positive pools of the usual size."""
    size, pools = max(study.groups(n, study.pool_size).items(), key=lambda kind: kind[0] * kind[1])
    first, first_chance = _counts(study, {size: pools}, study.prevalence)
    second, second_chance = _counts(study, {size: pools}, other)
    total = first + second.T
    rejects = (first - second.T) ** 2 > z**2 * total * (1 - total / (2 * pools))
    return float(first_chance @ rejects @ second_chance)


def _counts(study: Study, pools: dict[int, int], prevalence: float) -> tuple[Floats, Floats]:
    """Likely numbers of positive pools by (outcome, size), and each outcome's chance."""
    counts, each = zip(
        *(
            _binomial(k, float(study.positive_chance(size, prevalence)))
            for size, k in pools.items()
        ),
        strict=True,
    )
    chance = reduce(np.multiply.outer, each).ravel()
    table = np.stack(np.meshgrid(*counts, indexing="ij"), axis=-1).reshape(len(chance), -1)
    likely = chance > 1e-14
    return table[likely], chance[likely] / chance[likely].sum()


def _binomial(trials: int, chance: float) -> tuple[Floats, Floats]:
    mean, reach = trials * chance, 8 * np.sqrt(trials * chance * (1 - chance)) + 15
    count = np.arange(np.floor(max(mean - reach, 0)), np.ceil(min(mean + reach, trials)) + 1)
    ways = -special.betaln(trials - count + 1, count + 1)
    log_chance = ways + special.xlogy(count, chance) + special.xlog1py(trials - count, -chance)
    return count, special.softmax(log_chance)
