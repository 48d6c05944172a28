"""Tests of what the moment estimators assume of pools.

They assume that pools were formed at random, and a failure of that is a warning. A failure of what
they assume of the pools' sizes and lost specimens chooses a sturdier estimator.
"""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy import special

from poolreg._errors import warn
from poolreg._typing import Floats, Ints
from poolreg.moments._pools import Pools

ROUNDING = 1e-12  # a trait that varies by less than this share of its size is constant
LEAST_BIAS = 0.1  # relative; a smaller one is not worth a warning, however large the study
# The bias must also be this many standard errors from zero, plus an allowance for skew that shrinks
# as the root of the degrees of freedom. The bar is high, since the worst of the traits is tested.
CRITICAL_BIAS, SKEW_ALLOWANCE = 4.5, 9
CRITICAL_PRESENCE = 3.5  # standard errors; this is high too, since each trait is tested twice
RARE = 0.03  # a tail or a level with a smaller share of individuals would mislead the tests
LEVEL = 0.005  # of each test; it is strict, so that the papers' estimator is seldom left by chance
_POOLS_PER_BAND = 30  # at least, so that a band has enough to estimate its own prevalence


def check_random(
    pool: Ints, traits: Iterable[tuple[str, Floats]], advice: str, strata: Ints | None = None
) -> tuple[str, ...]:
    """Warn if pool-mates are alike in any trait, a named number for each individual.

    With `strata`, by pool, only likeness within those counts.
    """
    sizes = np.bincount(pool)
    pairs = float(sizes @ (sizes - 1))
    if not pairs:
        return ()
    worst_bias = 0.0
    worst_trait = ""
    for name, values in traits:
        scores = values - values.mean()
        if strata is not None:
            stratum = strata[pool]
            scores -= (np.bincount(stratum, scores) / np.bincount(stratum).clip(1))[stratum]
        if not (spread := _largest(scores)) > ROUNDING * _largest(values):
            continue
        scores /= spread
        totals = np.bincount(pool, scores)
        # The sum of the correlations of an individual with each pool-mate is about the relative
        # bias of the curve. Under random pooling its mean is zero.
        bias = float(totals @ totals / (scores @ scores) - 1)
        worst_bias, worst_trait = max((worst_bias, worst_trait), (bias, name))
    if not worst_bias:
        return ()
    # With few pools its distribution is skewed, as a chi-squared one is.
    df = min(len(pool) ** 2 / pairs, len(sizes))
    standard_error = np.sqrt(2 * pairs) / len(pool)
    critical = CRITICAL_BIAS + SKEW_ALLOWANCE / np.sqrt(df)
    if worst_bias <= max(LEAST_BIAS, standard_error * critical):
        return ()
    correlation = min(worst_bias * len(pool) / pairs, 1)
    message = (
        f"Pool-mates are alike in {worst_trait} (correlation {correlation:.2f}), "
        f"so the pools were not formed at random and the estimates are biased. {advice}"
    )
    return (warn(message),)


def _largest(values: Floats) -> float:
    return float(max(values.max(), -values.min()))


def column_traits(names: Iterable[str], columns: Floats) -> Iterator[tuple[str, Floats]]:
    """The columns as traits, clipped so that extreme values and rare levels do not mislead."""
    for name, column in zip(names, columns, strict=True):
        low, high = np.quantile(column, [RARE, 1 - RARE])
        yield name, column.clip(low, high)


def check_presence(
    pools: Pools, pool: Ints, traits: Iterable[tuple[str, Floats]]
) -> tuple[str, ...]:
    """Warn if hidden specimens are missing more often for some values of a trait."""
    if not pools.hidden:
        return ()
    surplus = pools.n_specimens - pools.size * pools.n_specimens.sum() / pools.size.sum()
    for name, values in traits:
        centred = values - values.mean()
        # The first scores find a trend, and the second a difference between the middle and ends.
        for scores in centred, np.abs(centred) - np.abs(centred).mean():
            products = np.bincount(pool, scores, len(surplus)) * surplus
            if products.sum() ** 2 > CRITICAL_PRESENCE**2 * (products @ products) > 0:
                message = (
                    f"Specimens are missing more often for some values of {name}, and it is not "
                    "known whose, so the estimates are biased. Give specimen= instead of "
                    "n_specimens=, or use pr.local_polynomial without linear=."
                )
                return (warn(message),)
    return ()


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
