"""Thresholds that minimise the variance of the estimated curve."""

import numpy as np

from poolreg._typing import Floats
from poolreg.data._assay import binomial

# The candidates are three grids: across the readings of negative pools, up to a typical pool with
# one positive, and on to a pool of positives only.
NEGATIVE_POINTS, POSITIVE_POINTS = 17, 25
NEGATIVE_DEVIATIONS = 4  # above their median, where the readings of negative pools all but end
LEAST_GAIN = 1e-3  # in the chance of a positive result; a smaller one may be numerical error


def candidates(negatives: Floats, positives: Floats, size: int, noise: float) -> Floats:
    """Thresholds from a typical negative pool to an all-positive one, closest at the low end."""
    no_positive, all_positive = np.median(negatives), np.median(positives)
    one_positive = no_positive + (all_positive - no_positive) / size
    top = no_positive + NEGATIVE_DEVIATIONS * np.sqrt(negatives.var() / size + noise**2)
    grids = (
        np.linspace(no_positive, min(top, all_positive), NEGATIVE_POINTS),
        np.linspace(no_positive, one_positive, POSITIVE_POINTS),
        np.linspace(one_positive, all_positive, POSITIVE_POINTS),
    )
    return np.unique(np.concatenate(grids))


def variance(table: Floats, prevalence: float) -> Floats:
    """The variance of a pseudo-response, for each row of P(positive result | number of positives).

    Infinite where the test is wrong at least half the time on a clear or an all-positive pool.
    """
    others = binomial(table.shape[1] - 2, prevalence)
    if_negative = table[:, :-1] @ others
    gain = table[:, 1:] @ others - if_negative
    chance = if_negative + prevalence * gain
    usable = (table[:, 0] < 0.5) & (table[:, -1] > 0.5) & (gain > LEAST_GAIN)
    return np.where(usable, chance * (1 - chance) / np.where(usable, gain, 1) ** 2, np.inf)
