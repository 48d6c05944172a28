"""Limits for the mean prevalence over clusters, and where it rests on the model alone.

Arrays are by cluster, or by fitted stratum. `parts` are the clusters' shares of their `stratum`'s
estimate. `information` is that of a cluster's tests on its logit, and `variance` that of the
logits.
"""

import numpy as np
from scipy import special

from poolreg._typing import Bools, Floats, Ints
from poolreg.fitting.random._averages import average_risk, normal_rule
from poolreg.likelihood.prevalence._roots import LOWEST
from poolreg.terms._links import as_link

BISECTIONS = 31  # of the whole range of logits, which leave an error below 1e-7
EXTRAPOLATED = 1.5  # times the estimate for independent individuals
# Of alpha, for the outer bound. Posterior means vary less than the clusters do, so a bound at alpha
# itself would cut into the model's limits where the model is right.
BOUND_SHARE = 0.2
TINY = np.finfo(float).tiny


def bounded_limits(
    by_model: Floats, parts: Floats, stratum: Ints, plain: Floats, alpha: float
) -> Floats:
    """The normal model's lower and upper limits, kept within what the counts themselves allow.

    `parts` are the clusters' shares of their `stratum`'s estimate, which is their sum. `plain` has
    rows of estimates and limits for independent individuals.

    A limit is no nearer the estimate than it is for independent individuals. And where a few
    clusters hold all the infections, the model's limits follow a normal tail that no one saw. So a
    limit is no further than `_as_counts` and the error of the tests together would put it.
    """
    estimate = np.bincount(stratum, parts)
    lowest, highest = _as_counts(parts, stratum, alpha * BOUND_SHARE)
    with np.errstate(divide="ignore", invalid="ignore"):
        below = np.where(plain[0] > 0, np.log(plain[0] / plain[1]), 0)  # as a log ratio
        furthest = estimate * np.exp(-np.hypot(below, np.log(estimate / lowest)))
    lower = by_model[0].clip(furthest, estimate * np.exp(-below))
    above = plain[2] - plain[0]
    upper = by_model[1].clip(estimate + above, estimate + np.hypot(above, highest - estimate))
    return np.stack([lower, upper.clip(max=1)])


def _as_counts(parts: Floats, stratum: Ints, alpha: float) -> Floats:
    """Limits that take each cluster as one Poisson event, weighted by its part.

    They are exact if clusters are all or nothing, and too wide if they are alike. See Fay and
    Feuer, "Confidence intervals for directly standardized rates: a method based on the gamma
    distribution".
    """
    total, squares = np.bincount(stratum, parts), np.bincount(stratum, parts**2)
    largest = np.zeros(len(total))
    np.maximum.at(largest, stratum, parts)
    mean, variance = np.stack([total, total + largest]), np.stack([squares, squares + largest**2])
    tails = np.array([[alpha / 2], [1 - alpha / 2]])
    return np.asarray(special.gammaincinv(mean**2 / variance, tails) * variance / mean)


def upper_without_positives(sizes: Floats, stratum: Ints, upper: Floats, sd: float) -> Floats:
    """The mean at which no infection is as unlikely as it is at the independent `upper` limit.

    `sizes` are the people tested in each cluster, whose logits have this standard deviation.
    """
    with np.errstate(divide="ignore"):
        target = np.bincount(stratum, sizes) * np.log1p(-upper)
    points, weights = normal_rule(sd)
    logit = np.full(len(target), LOWEST)
    for step in -2 * LOWEST * 0.5 ** np.arange(1, BISECTIONS + 1):
        clear = sizes[:, None] * special.log_expit(-(logit + step)[stratum, None] - sd * points)
        logit += step * (np.bincount(stratum, special.logsumexp(clear, axis=1, b=weights)) > target)
    mean: Floats = average_risk(as_link("logit"), logit, np.full(len(logit), sd**2))[0]
    return np.maximum(mean, upper)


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
    """Whether most of an estimate comes from clusters whose pools may all be infected."""
    estimate = np.bincount(stratum, parts)
    mostly = np.bincount(stratum, parts * saturated) > estimate / 2
    return np.asarray(mostly & (estimate > EXTRAPOLATED * plain))
