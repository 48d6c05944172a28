"""The cut-off of the Fourier integral, by simulation-extrapolation."""

import numpy as np

from poolreg._typing import Floats
from poolreg.data.dilution._error import MeasurementError
from poolreg.data.dilution._pooling import resampled_pools, share_above

REPEATS = 5


def simex_cutoff(
    negatives: Floats,
    positives: Floats,
    size: int,
    count: int,
    error: MeasurementError,
    rng: np.random.Generator,
) -> float:
    """For pools with `count` positives.

    Treat the readings as exact and add an error to them: the right answer is then known, and so is
    the best cut-off. Do the same with one more error added, and extrapolate back from the two.
    """

    def noisy(readings: Floats) -> Floats:
        return readings + error.draw(len(readings), rng)

    def pool_readings(low: Floats, high: Floats) -> Floats:
        return noisy(resampled_pools(low, high, size, count, 4000, rng))

    # Judging at several thresholds gives a cut-off that serves whichever is chosen.
    thresholds = np.quantile(pool_readings(negatives, positives), [0.02, 0.1, 0.3, 0.5, 0.7, 0.9])
    spread = thresholds[3] - thresholds[1]
    cutoffs = np.geomspace(1 / spread, min(30 / error.scale, 50 / spread), 25)
    miss = np.zeros((2, len(cutoffs)))
    for _ in range(REPEATS):
        low, high = negatives, positives
        for level in range(2):
            right = share_above(pool_readings(low, high), thresholds)
            low, high = noisy(low), noisy(high)
            table = error.exceedance(low, high if count else low[:1], size, thresholds, cutoffs)
            miss[level] += np.abs(table[:, :, count] - right).mean(axis=1)
    once, twice = (_middle_of_best(cutoffs, row) for row in miss)
    return float(np.clip(once**2 / twice, once / 2, min(2 * once, cutoffs[-1])))


def _middle_of_best(cutoffs: Floats, miss: Floats) -> float:
    """The error is flat over a wide range, within which its exact minimum is noise."""
    good = cutoffs[miss <= 1.5 * np.nanmin(miss)]
    return float(np.sqrt(good[0]) * np.sqrt(good[-1]))
