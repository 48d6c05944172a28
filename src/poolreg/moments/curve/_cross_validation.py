"""Bandwidths by leaving out one pool at a time."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import optimize

from poolreg._typing import Floats, Ints
from poolreg.moments._extent import Extent
from poolreg.moments.curve._sample import Sample

# Sums over two or three continuous covariates cost the square of the number of individuals.
MOST_FOR_SURFACES = 5000


def cross_validate(
    sample: Sample,
    outcome: Ints,
    extent: Extent,
    degree: int,
    given: Floats,
    most: int | None = None,
    too_wide: Floats | None = None,
) -> Floats:
    """Fills in the entries of the bandwidth `given` that are NaN, for the first response.

    Beyond `most` individuals it works on some of the pools, and scales the result to the whole
    sample by the rate at which the best bandwidth shrinks. A bandwidth known to be `too_wide`
    bounds the search, which then scores the tails too, since the fault may lie there.
    """
    n_continuous, free = len(extent.ascending), np.flatnonzero(np.isnan(given))
    if not len(free):
        return given
    part = sample.thinned(MOST_FOR_SURFACES if n_continuous > 1 else most or len(sample), outcome)
    continuous = np.arange(len(given)) < n_continuous
    shrink = (len(part) / len(sample)) ** (np.where(continuous, 1, 2) / (4 + n_continuous))
    score = _criterion(
        replace(part, responses=part.responses[:1]),
        extent,
        degree,
        0.1 if too_wide is None else 0.02,
    )

    # The search runs in logarithms, in units of each covariate's range.
    unit = np.ones(len(given))
    unit[:n_continuous] = np.ptp(extent.bulk(), axis=1)
    unit[:n_continuous] *= sample.stretch
    narrowest = -np.log(max(len(part), 16)) / (1 + max(n_continuous, 1))
    widest = np.log(0.5)
    if too_wide is not None:
        widest = min(widest, float(np.log(too_wide[0] / shrink[0] / unit[0])))
        narrowest = min(narrowest, widest - 2)
    bandwidth = np.where(np.isnan(given), 0.3, given / shrink)

    def search(which: Ints, grid: Floats) -> None:
        def set_to(step: float) -> Floats:
            bandwidth[which] = unit[which] * np.exp(step)
            return bandwidth

        set_to(_minimise(lambda step: score(set_to(step)), grid))

    if len(together := free[continuous[free]]):
        search(together, np.linspace(narrowest, widest, 9))
    for _ in range(1 if len(free) == 1 or n_continuous > 1 else 2):
        for k in free[::-1]:
            if not continuous[k]:
                search(np.array([k]), np.linspace(-np.log(10 * len(part)), 0, 8))
            elif len(free) > 1:
                search(np.array([k]), np.linspace(narrowest, widest, 6))
    return np.where(np.isnan(given), bandwidth * shrink, given)


def _criterion(
    sample: Sample, extent: Extent, degree: int, tail: float
) -> Callable[[Floats], float]:
    """The squared error of predictions from the other pools, over the central individuals."""
    central = sample.within(extent.central(tail))
    central |= not central.any()
    at, left_out = sample.points.take(central), sample.pool[central]
    observed = sample.responses[0, central]
    weights = 1.0 if sample.weights is None else sample.weights[central]
    # Where the window is thin, the prediction is as poor as the overall mean's, and a little more.
    fallback = (observed - np.average(sample.responses[0], weights=sample.weights)) ** 2
    fallback += fallback.mean()

    def score(bandwidth: Floats) -> float:
        squares = (observed - sample.smooth(at, bandwidth, degree, left_out=left_out)[0]) ** 2
        return float((weights * np.where(np.isnan(squares), fallback, squares)).sum())

    return score


def _minimise(function: Callable[[float], float], grid: Floats) -> float:
    """The lowest point of a grid, refined between its neighbours.

    Under ties the criterion is flat for all narrow bandwidths; the widest of those is taken.
    """
    values = np.array([function(step) for step in grid])
    lowest = values.min() * (1 + 1e-10)
    best = int(np.flatnonzero(values <= lowest)[-1])
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    found = optimize.minimize_scalar(
        function, bounds=bounds, method="bounded", options={"xatol": 0.03}
    )
    return float(found.x if found.fun < values.min() * (1 - 1e-10) else grid[best])
