"""Whether pools look as if they were formed at random, which moment estimators assume."""

from collections.abc import Iterable, Iterator

import numpy as np

from poolreg._errors import warn
from poolreg._typing import Floats, Ints
from poolreg.moments._pools import Pools


def check_random(
    pool: Ints, traits: Iterable[tuple[str, Floats]], advice: str, strata: Ints | None = None
) -> tuple[str, ...]:
    """Warn if pool-mates are alike in any trait, a named number for each individual.

    With `strata`, by pool, only likeness within those counts.
    """
    sizes = np.bincount(pool)
    pairs = float(sizes @ (sizes - 1))
    worst, culprit = 0.0, ""
    for name, values in traits if pairs else ():
        scores = values - values.mean()
        if strata is not None:
            own = strata[pool]
            scores -= (np.bincount(own, scores) / np.bincount(own).clip(1))[own]
        if not (spread := _largest(scores)) > 1e-12 * _largest(values):
            continue
        scores /= spread
        totals = np.bincount(pool, scores)
        # The sum of the correlations of an individual with each pool-mate is about the relative
        # bias of the curve. Under random pooling its mean is zero.
        worst, culprit = max(
            (worst, culprit), (float(totals @ totals / (scores @ scores) - 1), name)
        )
    if not worst:
        return ()
    # With few pools its distribution is skewed, as a chi-squared one is.
    freedom, noise = min(len(pool) ** 2 / pairs, len(sizes)), np.sqrt(2 * pairs) / len(pool)
    if worst <= max(0.1, noise * (4.5 + 9 / np.sqrt(freedom))):
        return ()
    message = (
        f"Pool-mates are alike in {culprit} (correlation {min(worst * len(pool) / pairs, 1):.2f}), "
        f"so the pools were not formed at random and the estimates are biased. {advice}"
    )
    return (warn(message),)


def _largest(values: Floats) -> float:
    return float(max(values.max(), -values.min()))


def column_traits(names: Iterable[str], columns: Floats) -> Iterator[tuple[str, Floats]]:
    """Extreme values and rare levels would mislead the test."""
    for name, column in zip(names, columns, strict=True):
        low, high = np.quantile(column, [0.03, 0.97])
        yield name, column.clip(low, high)


def check_presence(
    pools: Pools, pool: Ints, traits: Iterable[tuple[str, Floats]]
) -> tuple[str, ...]:
    """Warn if hidden specimens are missing more often for some values of a trait."""
    lost = pools.n_specimens - pools.size * pools.n_specimens.sum() / pools.size.sum()
    for name, values in traits if pools.hidden else ():
        centred = values - values.mean()
        for scores in centred, np.abs(centred) - np.abs(centred).mean():
            products = np.bincount(pool, scores, len(lost)) * lost
            if products.sum() ** 2 > 3.5**2 * (products @ products) > 0:
                message = (
                    f"Specimens are missing more often for some values of {name}, and it is not "
                    "known whose, so the estimates are biased. Give specimen= instead of "
                    "n_specimens=, or use pr.local_polynomial without linear=."
                )
                return (warn(message),)
    return ()
