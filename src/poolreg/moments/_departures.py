"""Tests of what the papers assume of pools. Each one that fails chooses a sturdier estimator."""

import numpy as np
from scipy import special

from poolreg._typing import Floats, Ints

LEVEL = 0.005  # of each test; it is strict, so that the papers' estimator is seldom left by chance
_POOLS_PER_BAND = 30  # at least, so that a band has enough to estimate its own prevalence


def losses_are_linked(size: Ints, n_specimens: Ints) -> bool:
    """Whether the specimens in each pool are more, or less, varied than a binomial count."""
    share = n_specimens.sum() / size.sum()
    spread = share * (1 - share)
    if not spread or size.max() == 1:
        return False
    # A pool's squared residual, less its members' own squares, is twice the sum of the products of
    # their residuals in pairs. If losses are independent, that sum has a mean of zero.
    member_squares = n_specimens * (1 - share) ** 2 + (size - n_specimens) * share**2
    products = ((n_specimens - size * share) ** 2 - member_squares).sum() / 2
    variance = spread**2 * (size * (size - 1) / 2).sum()
    # With few losses the sum counts the pairs that were lost together, and is as skewed as a count.
    # So it is rescaled to a Poisson count of equal mean and variance, and judged by its deviance.
    commoner = max(share, 1 - share)
    mean = variance / commoner**4
    count = max(mean + products / commoner**2, 0)
    deviance = 2 * (special.xlogy(count, count / mean) - count + mean)
    return bool(deviance > special.chdtri(1, LEVEL))


def size_bands(n_pools: Floats) -> Ints:
    """A band for each kind of pool, given the number of pools of each kind in order of size.

    Neighbouring kinds are merged until each band has enough pools.
    """
    band = np.zeros(len(n_pools), np.int64)
    in_band = 0.0  # pools so far
    for kind in range(1, len(n_pools)):
        in_band += n_pools[kind - 1]
        band[kind] = band[kind - 1]
        if min(in_band, n_pools[kind:].sum()) >= _POOLS_PER_BAND:
            band[kind] += 1
            in_band = 0.0
    return band


def bands_that_differ(n_pools: Floats, observed: Floats, expected: Floats) -> Ints | None:
    """A band for each kind of pool, if their positives do not fit one prevalence."""
    band = size_bands(n_pools)

    def differ(group: Ints) -> bool:
        n, positives, fitted = (np.bincount(group, each) for each in (n_pools, observed, expected))
        deviance = (
            2
            * (
                special.rel_entr(positives, fitted) + special.rel_entr(n - positives, n - fitted)
            ).sum()
        )
        return bool(group[-1] and deviance > special.chdtri(group[-1], LEVEL / 2))

    # Among many bands, a steady trend shows better between the smaller and the larger half.
    return band if differ(band) or differ(np.asarray(band > band[-1] // 2, np.int64)) else None
