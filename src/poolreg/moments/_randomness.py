"""Whether pools look as if they were formed at random, which moment estimators assume."""

from collections.abc import Iterable, Iterator

import numpy as np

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
