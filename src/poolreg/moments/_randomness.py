"""Whether pools look as if they were formed at random, which moment estimators assume."""

from collections.abc import Iterable

import numpy as np

from poolreg._errors import warn
from poolreg._typing import Floats, Ints


def check_random(pool: Ints, traits: Iterable[tuple[str, Floats]], advice: str) -> tuple[str, ...]:
    """Warn if pool-mates are alike in any trait, a named number for each individual."""
    sizes = np.bincount(pool)
    pairs = float(sizes @ (sizes - 1))
    for name, values in traits if pairs else ():
        scores = values - values.mean()
        if not (spread := np.abs(scores).max()):
            continue
        scores /= spread
        totals = np.bincount(pool, scores)
        # The sum of the correlations of an individual with each pool-mate is about the relative
        # bias of the curve. Under random pooling its mean is zero.
        excess = float(totals @ totals / (scores @ scores) - 1)
        # With few pools its distribution is skewed, as a chi-squared one is.
        freedom = min(len(pool) ** 2 / pairs, len(sizes))
        noise = np.sqrt(2 * pairs) / len(pool)
        if excess > max(0.1, noise * (4.5 + 9 / np.sqrt(freedom))):
            message = (
                f"Pool-mates are alike in {name} (correlation "
                f"{min(excess * len(pool) / pairs, 1):.2f}), so the pools were not formed at "
                f"random and the curve is biased. {advice}"
            )
            return (warn(message),)
    return ()
