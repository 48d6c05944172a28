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
    joint = np.exp(ways + count * log_odds + log_none) * np.gradient(count)
    slopes = _slopes(z, weight, sd) @ joint
    return np.asarray(slopes / np.maximum(weight @ joint, 1e-300) @ slopes.T)


def covariance_of_average(information: Floats, mean: float, sd: float) -> tuple[float, float]:
    """Its variance, and its covariance with the sd; infinite if the two cannot be told apart."""
    if np.linalg.det(information) <= 1e-11 * np.prod(np.diag(information)):
        return np.inf, 0.0
    z, weight = normal_nodes(0.1)
    gradient = _slopes(z, weight, sd) @ special.expit(mean + sd * z)
    covariances = np.linalg.solve(information, gradient)
    return float(gradient @ covariances), float(covariances[1])
