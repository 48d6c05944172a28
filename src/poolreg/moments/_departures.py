"""Tests of what the papers assume of pools. Each one that fails chooses a sturdier estimator."""

import numpy as np
from scipy import special

from poolreg._typing import Floats, Ints

LEVEL = 0.005  # of each test
_POOLS_PER_BAND = 30


def losses_are_linked(size: Ints, n_specimens: Ints) -> bool:
    """Whether the specimens in each pool are more, or less, varied than a binomial count."""
    share = n_specimens.sum() / size.sum()
    spread = share * (1 - share)
    if not spread or size.max() == 1:
        return False
    # A pool's squared residual less its members' own is the sum over their pairs, of mean zero.
    own = n_specimens * (1 - share) ** 2 + (size - n_specimens) * share**2
    pairs = ((n_specimens - size * share) ** 2 - own).sum() / 2
    expected = spread**2 * (size * (size - 1) / 2).sum()  # also the variance of that sum
    # With few losses it counts the pairs that were lost together, and is as skewed as a count.
    unit, mean = max(share, 1 - share) ** 2, expected / max(share, 1 - share) ** 4
    count = max(mean + pairs / unit, 0)
    return bool(2 * (special.xlogy(count, count / mean) - count + mean) > special.chdtri(1, LEVEL))


def size_bands(n_pools: Floats) -> Ints:
    """Kinds come in order of size, and neighbours are merged until each band has enough pools."""
    band, held = np.zeros(len(n_pools), np.int64), 0.0
    for kind in range(1, len(n_pools)):
        held += n_pools[kind - 1]
        starts = min(held, n_pools[kind:].sum()) >= _POOLS_PER_BAND
        band[kind], held = band[kind - 1] + starts, held * (not starts)
    return band


def bands_that_differ(n_pools: Floats, observed: Floats, expected: Floats) -> Ints | None:
    """A band for each kind of pool, if their positives do not fit one prevalence."""
    band = size_bands(n_pools)

    def differ(group: Ints) -> bool:
        n, seen, due = (np.bincount(group, each) for each in (n_pools, observed, expected))
        deviance = 2 * (special.rel_entr(seen, due) + special.rel_entr(n - seen, n - due)).sum()
        return bool(group[-1] and deviance > special.chdtri(group[-1], LEVEL / 2))

    # Among many bands, a steady trend shows better between the smaller and the larger half.
    return band if differ(band) or differ(np.asarray(band > band[-1] // 2, np.int64)) else None
