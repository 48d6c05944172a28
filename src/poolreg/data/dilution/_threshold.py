"""Thresholds that minimise the variance of the estimated curve."""

import numpy as np

from poolreg._typing import Floats
from poolreg.data._assay import binomial


def candidates(negatives: Floats, positives: Floats, size: int, noise: float) -> Floats:
    """Thresholds from a typical negative pool to an all-positive one, closest at the low end."""
    clear, full = np.median(negatives), np.median(positives)
    one = clear + (full - clear) / size
    top = clear + 4 * np.sqrt(negatives.var() / size + noise**2)
    grids = (
        np.linspace(clear, min(top, full), 17),
        np.linspace(clear, one, 25),
        np.linspace(one, full, 25),
    )
    return np.unique(np.concatenate(grids))


def variance(table: Floats, prevalence: float) -> Floats:
    """Of a pseudo-response, for each row of P(positive result | number of positives).

    Infinite where the test is wrong at least half the time on a clear or an all-positive pool.
    """
    others = binomial(table.shape[1] - 2, prevalence)
    if_negative = table[:, :-1] @ others
    gain = table[:, 1:] @ others - if_negative
    chance = if_negative + prevalence * gain
    usable = (table[:, 0] < 0.5) & (table[:, -1] > 0.5) & (gain > 1e-3)
    return np.where(usable, chance * (1 - chance) / np.where(usable, gain, 1) ** 2, np.inf)
