"""Pools made up from the training readings, which is all it takes when there is no error."""

import math
from itertools import combinations

import numpy as np

from poolreg._typing import Floats

N_POOLS = 100_000  # a probability is then known to 0.002 at worst


def exceedance_without_error(
    negatives: Floats, positives: Floats, size: int, thresholds: Floats, rng: np.random.Generator
) -> Floats:
    """The share of pools of distinct readings above a threshold, by (threshold, positives).

    Every such pool is listed where there are few enough. Otherwise they are a random sample.
    """
    table = np.empty((len(thresholds), size + 1))
    sampled: tuple[Floats, Floats] | None = None
    for count in range(size + 1):
        n_ways = math.comb(len(negatives), size - count) * math.comb(len(positives), count)
        if size == 1 or 0 < n_ways <= N_POOLS:
            totals = np.add.outer(_all_sums(negatives, size - count), _all_sums(positives, count))
        else:
            sampled = sampled or (
                _running_sums(negatives, size, rng),
                _running_sums(positives, size, rng),
            )
            totals = sampled[0][size - count] + sampled[1][count]
        table[:, count] = share_above(totals.ravel() / size, thresholds)
    return table


def share_above(readings: Floats, thresholds: Floats) -> Floats:
    return 1 - np.searchsorted(np.sort(readings), thresholds, side="right") / len(readings)


def resampled_pools(
    negatives: Floats, positives: Floats, size: int, count: int, n: int, rng: np.random.Generator
) -> Floats:
    """The mean readings of n pools with `count` positives, drawn with replacement."""
    parts = (negatives, size - count), (positives, count)
    return np.asarray(sum(rng.choice(values, (k, n)).sum(axis=0) for values, k in parts) / size)


def _all_sums(readings: Floats, count: int) -> Floats:
    if count == 1:
        return readings
    subsets = combinations(readings.tolist(), count)
    return np.fromiter(map(sum, subsets), float)


def _running_sums(readings: Floats, size: int, rng: np.random.Generator) -> Floats:
    """Totals of 0 to `size` random readings, by (count, pool). Each is used equally often."""
    if len(readings) < size:  # too few to fill a pool without repeats
        drawn = rng.choice(readings, (N_POOLS, size))
    else:
        per_shuffle = len(readings) // size
        shuffles = rng.permuted(np.tile(readings, (-(-N_POOLS // per_shuffle), 1)), axis=1)
        drawn = shuffles[:, : per_shuffle * size].reshape(-1, size)[:N_POOLS]
    return np.vstack([np.zeros(N_POOLS), np.cumsum(drawn.T, axis=0)])
