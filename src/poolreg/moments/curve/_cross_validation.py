"""Bandwidths by leaving out one pool at a time."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import optimize

from poolreg._typing import Floats, Ints
from poolreg.moments._extent import TAIL, Extent
from poolreg.moments.curve._sample import Sample

# Sums over two or three continuous covariates cost the square of the number of individuals.
MOST_FOR_SURFACES = 5000

SHORT_TAIL = 0.02  # replaces TAIL where the criterion must cover the tails too

# The search for a continuous covariate's bandwidth, as a share of its range.
WIDEST = 0.5  # with a wider one, the curve is close to one polynomial through all the data
LEAST_SAMPLE = 16  # a smaller sample is searched as one of this size, so that the grid has a length
APART = 10  # at the least discrete bandwidth, all other levels weigh under a tenth of one person
LEAST_LOG_RANGE = 2  # how far the search goes below a bandwidth that is known to be too wide
START = 0.3  # for a bandwidth whose turn has not come: a discrete one then borrows moderately
# The points of each grid. They are few, since each costs a fit and the best is then refined.
JOINT_GRID, DISCRETE_GRID, SINGLE_GRID = 9, 8, 6
LOG_TOLERANCE = 0.03  # a bandwidth is refined to about 3%, which hardly changes the curve
TIED = 1e-10  # relative; criteria that are this near differ only by rounding


def cross_validate(
    sample: Sample,
    outcome: Ints,
    extent: Extent,
    degree: int,
    fixed: Floats,
    most: int | None = None,
    too_wide: Floats | None = None,
) -> Floats:
    """Fills in the entries of the bandwidth `fixed` that are NaN, for the first response.

    Beyond `most` individuals it works on some of the pools, and scales the result to the whole
    sample by the rate at which the best bandwidth shrinks. A bandwidth known to be `too_wide`
    bounds the search, which then scores the tails too, since the fault may lie there.
    """
    n_continuous = len(extent.ascending)
    free = np.flatnonzero(np.isnan(fixed))
    if not len(free):
        return fixed
    thinned = sample.thinned(
        MOST_FOR_SURFACES if n_continuous > 1 else most or len(sample), outcome
    )
    continuous = np.arange(len(fixed)) < n_continuous
    shrink = (len(thinned) / len(sample)) ** (np.where(continuous, 1, 2) / (4 + n_continuous))
    score = _criterion(
        replace(thinned, responses=thinned.responses[:1]),
        extent,
        degree,
        TAIL if too_wide is None else SHORT_TAIL,
    )

    # The search runs in logarithms, in units of each covariate's range.
    unit = np.ones(len(fixed))
    unit[:n_continuous] = np.ptp(extent.bulk(), axis=1)
    unit[:n_continuous] *= sample.stretch
    narrowest = -np.log(max(len(thinned), LEAST_SAMPLE)) / (1 + max(n_continuous, 1))
    widest = np.log(WIDEST)
    if too_wide is not None:
        widest = min(widest, float(np.log(too_wide[0] / shrink[0] / unit[0])))
        narrowest = min(narrowest, widest - LEAST_LOG_RANGE)
    bandwidth = np.where(np.isnan(fixed), START, fixed / shrink)

    def search(which: Ints, grid: Floats) -> None:
        def set_to(log_share: float) -> Floats:
            bandwidth[which] = unit[which] * np.exp(log_share)
            return bandwidth

        set_to(_minimise(lambda log_share: score(set_to(log_share)), grid))

    # The continuous bandwidths move together first, and then each bandwidth moves alone.
    if len(together := free[continuous[free]]):
        search(together, np.linspace(narrowest, widest, JOINT_GRID))
    rounds = 1 if len(free) == 1 or n_continuous > 1 else 2
    for _ in range(rounds):
        for k in free[::-1]:
            if not continuous[k]:
                search(np.array([k]), np.linspace(-np.log(APART * len(thinned)), 0, DISCRETE_GRID))
            elif len(free) > 1:
                search(np.array([k]), np.linspace(narrowest, widest, SINGLE_GRID))
    return np.where(np.isnan(fixed), bandwidth * shrink, fixed)


def _criterion(
    sample: Sample, extent: Extent, degree: int, tail: float
) -> Callable[[Floats], float]:
    """The squared error of predictions from the other pools, over the central individuals."""
    central = sample.within(extent.central(tail))
    if not central.any():
        central[:] = True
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
    lowest = values.min() * (1 + TIED)
    best = int(np.flatnonzero(values <= lowest)[-1])
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    refined = optimize.minimize_scalar(
        function, bounds=bounds, method="bounded", options={"xatol": LOG_TOLERANCE}
    )
    return float(refined.x if refined.fun < values.min() * (1 - TIED) else grid[best])
