"""The cut-off of the Fourier integral, by simulation-extrapolation (SIMEX).

See Delaigle and Hall, "Using SIMEX for smoothing-parameter choice in errors-in-variables problems".
"""

import numpy as np

from poolreg._typing import Floats
from poolreg.data.dilution._error import MeasurementError
from poolreg.data.dilution._pooling import resampled_pools, share_above

REPEATS = 5  # simulations, whose errors are summed to steady the choice
POOLS = 4000  # in each; a share of them then has a standard error below 0.01
# Judging at thresholds across these quantiles gives a cut-off that serves whichever is chosen.
QUANTILES = (0.02, 0.1, 0.3, 0.5, 0.7, 0.9)
# The cut-offs that are tried. A higher one costs more to integrate, so they end at the lesser of
# these multiples of 1 / the error's scale and of 1 / the spread of the pools' readings.
N_CUTOFFS = 25
HIGHEST_BY_ERROR, HIGHEST_BY_SPREAD = 30, 50
NEAR_BEST = 1.5  # cut-offs whose error is within this factor of the least count as equally good


def simex_cutoff(
    negatives: Floats,
    positives: Floats,
    size: int,
    count: int,
    error: MeasurementError,
    rng: np.random.Generator,
) -> float:
    """The cut-off for pools with `count` positives.

    Treat the readings as exact and add an error to them: the right answer is then known, and so is
    the best cut-off. Do the same with one more error added, and extrapolate back from the two.
    """

    def noisy(readings: Floats) -> Floats:
        return readings + error.draw(len(readings), rng)

    def pool_readings(low: Floats, high: Floats) -> Floats:
        return noisy(resampled_pools(low, high, size, count, POOLS, rng))

    thresholds = np.quantile(pool_readings(negatives, positives), QUANTILES)
    spread = thresholds[3] - thresholds[1]  # from the 10% quantile to the median
    highest = min(HIGHEST_BY_ERROR / error.scale, HIGHEST_BY_SPREAD / spread)
    cutoffs = np.geomspace(1 / spread, highest, N_CUTOFFS)
    errors = np.zeros((2, len(cutoffs)))
    for _ in range(REPEATS):
        low, high = negatives, positives
        for level in range(2):
            truth = share_above(pool_readings(low, high), thresholds)
            low, high = noisy(low), noisy(high)
            table = error.exceedance(low, high if count else low[:1], size, thresholds, cutoffs)
            errors[level] += np.abs(table[:, :, count] - truth).mean(axis=1)
    once, twice = (_middle_of_best(cutoffs, row) for row in errors)
    # Extrapolate on the log scale, but by no more than a factor of two.
    return float(np.clip(once**2 / twice, once / 2, min(2 * once, cutoffs[-1])))


def _middle_of_best(cutoffs: Floats, errors: Floats) -> float:
    """The geometric middle of the good cut-offs.

    The error is flat over a wide range, within which the place of its exact minimum is noise.
    """
    good = cutoffs[errors <= NEAR_BEST * np.nanmin(errors)]
    return float(np.sqrt(good[0]) * np.sqrt(good[-1]))
