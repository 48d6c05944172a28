"""Information on the average prevalence, when each cluster's logit is normal."""

import numpy as np
from scipy import interpolate, optimize, special

from poolreg._typing import Floats

LOGITS = np.linspace(-30, 30, 241)  # where a cluster's information is tabulated


def normal_nodes(step: float) -> tuple[Floats, Floats]:
    """The trapezoid rule for a standard normal. Unlike Gauss's, it resolves narrow likelihoods."""
    z = np.linspace(-8, 8, 2 * int(np.ceil(8 / step)) + 1)
    return z, special.softmax(-(z**2) / 2)


def centre(prevalence: float, sd: float) -> float:
    """The mean logit at which the clusters' prevalences average `prevalence`."""
    z, weight = normal_nodes(0.1)
    logit, reach = special.logit(prevalence), 8 * sd + 1

    def excess(mean: float) -> float:
        return float(weight @ special.expit(mean + sd * z) - prevalence)

    return float(optimize.brentq(excess, logit - reach, logit + reach, xtol=1e-12))


def _slopes(z: Floats, weight: Floats, sd: float) -> Floats:
    """The derivatives of the weights with respect to the mean and the sd."""
    return np.array([z, z**2 - 1]) * weight / sd


def cluster_information(
    within: Floats, pools: int, false_positive: float, mean: float, sd: float
) -> Floats:
    """One cluster's information on (mean, sd), from that on its own logit at each of LOGITS.

    The cluster is replaced by a binomial count that is as informative at every prevalence: the
    arcsine of the root of its proportion grows as the root of the information does. For equal
    master pools that count is the number of positive pools, and nothing is approximated.
    """
    distance = interpolate.CubicSpline(LOGITS, np.sqrt(within)).antiderivative()
    length = float(distance(LOGITS[-1]))
    trials = max(pools, int(np.ceil((length / np.pi) ** 2 * (1 - 1e-4))))
    scale = 2 * np.sqrt(trials)
    start = np.clip(np.pi / 2 - length / scale, 0, np.arcsin(np.sqrt(false_positive)))
    z, weight = normal_nodes(min(0.1, 1 / (sd * np.sqrt(within.max()))))
    angle = start + distance((mean + sd * z).clip(LOGITS[0], LOGITS[-1])) / scale
    chance = (np.sin(angle) ** 2).clip(1e-300, 1 - 1e-16)

    # Large counts are visited in strides of a fifth of their standard deviation.
    count = np.unique(np.rint(trials * np.sin(np.linspace(0, np.pi / 2, int(8 * scale))) ** 2))
    ways = -np.log(trials + 1) - special.betaln(trials - count + 1, count + 1)
    log_odds, log_none = special.logit(chance)[:, None], trials * np.log1p(-chance)[:, None]
    # Each node reaches only the counts within ten standard deviations.
    width = min(len(count), 100)
    first = (np.searchsorted(count, trials * chance) - width // 2).clip(0, len(count) - width)
    near = first[:, None] + np.arange(width)
    joint = np.exp(ways[near] + count[near] * log_odds + log_none) * np.gradient(count)[near]
    sums = np.array(
        [
            np.bincount(near.ravel(), (factor[:, None] * joint).ravel())
            for factor in (weight, *_slopes(z, weight, sd))
        ]
    )
    return np.asarray(sums[1:] / np.maximum(sums[0], 1e-300) @ sums[1:].T)


def covariance_of_average(information: Floats, mean: float, sd: float) -> Floats:
    """Of the estimates of the average and the sd; infinite if the two cannot be told apart."""
    if np.linalg.det(information) <= 1e-11 * np.prod(np.diag(information)):
        return np.full((2, 2), np.inf)
    z, weight = normal_nodes(0.1)
    jacobian = np.array([_slopes(z, weight, sd) @ special.expit(mean + sd * z), [0, 1]])
    return np.asarray(jacobian @ np.linalg.solve(information, jacobian.T))
