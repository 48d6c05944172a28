"""Where the sampled clusters' mean rests on the model, and not on their own tests.

Arrays are by cluster, or by fitted stratum. `parts` are the clusters' shares of their `stratum`'s
estimate. `information` is that of a cluster's tests on its logit, and `variance` that of the
logits.
"""

import numpy as np

from poolreg._typing import Bools, Floats, Ints

EXTRAPOLATED = 1.5  # times the estimate for independent individuals
TINY = np.finfo(float).tiny


def borrowed(information: Floats, variance: float) -> Floats:
    """The share of each cluster's estimate that comes from the other clusters."""
    return np.asarray(1 / (1 + variance * information.clip(0)))


def robust_errors(parts: Floats, stratum: Ints, information: Floats, variance: float) -> Floats:
    """The standard error of each stratum's logit, from the scatter of its own clusters alone.

    Strata share one variance, which is too small for a stratum whose infections gather at a few
    clusters. Posterior means are shrunk together, so their scatter is scaled up again.
    """
    count, estimate = np.bincount(stratum), np.bincount(stratum, parts)
    squares = np.bincount(stratum, (parts - (estimate / count)[stratum]) ** 2)
    scatter = np.sqrt(squares * count / (count - 1).clip(1)) / (estimate * (1 - estimate))
    reliability = np.bincount(stratum, 1 - borrowed(information, variance)) / count
    return np.asarray(scatter / np.where(reliability > 0, reliability, np.inf))


def size_correction(
    parts: Floats, stratum: Ints, sizes: Floats, score: Floats, information: Floats, variance: float
) -> tuple[Floats, float]:
    """What each estimate would be multiplied by, were log size a covariate; and that term's z.

    A small cluster's posterior mean is drawn towards those of the large ones, which is right only
    if size says nothing of risk. This is one Newton step, and the score test, from that model.
    """
    from_others = borrowed(information, variance)
    weights, log_size = (information * from_others).clip(TINY), np.log(sizes)
    centre = np.bincount(stratum, weights * log_size) / np.bincount(stratum, weights)
    centred = (log_size - centre[stratum]).round(12)  # so that equal sizes leave exactly nothing
    total, precision = centred @ score, weights @ centred**2
    if not precision > 0:
        return np.ones(len(centre)), 0.0
    corrected = np.bincount(stratum, parts * np.exp(total / precision * centred * from_others))
    return corrected / np.bincount(stratum, parts), float(total / np.sqrt(precision))


def rests_on_saturated(parts: Floats, stratum: Ints, saturated: Bools, plain: Floats) -> Bools:
    """Whether most of an estimate comes from clusters that had no negative test."""
    estimate = np.bincount(stratum, parts)
    mostly = np.bincount(stratum, parts * saturated) > estimate / 2
    return np.asarray(mostly & (estimate > EXTRAPOLATED * plain))
