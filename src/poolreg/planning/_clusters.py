"""Information on the average prevalence, when each cluster's logit is normal."""

import numpy as np
from scipy import interpolate, optimize, special

from poolreg._typing import Floats
from poolreg.planning._outcomes import TINY

LOGITS = np.linspace(-30, 30, 241)  # where a cluster's information is tabulated

Z_LIMIT = 8  # a normal has about 1e-15 of its mass beyond this many standard deviations
Z_STEP = 0.1  # the widest spacing of nodes here, fine enough for the logistic curve at a large sd
LOGIT_TOLERANCE = 1e-12  # to which the mean logit is found, far below any effect on a plan
SLACK = 1e-4  # relative; without it, the error of an integral could round a count of trials up
ALMOST_ONE = 1 - 1e-16  # the largest chance whose logit is finite
STRIDES = 8  # counts visited for each unit of `scale`, which spaces them a fifth of an sd apart
NEAR_COUNTS = 100  # of those, so that a node has the counts within ten sds on each side
SINGULAR = 1e-11  # the information's determinant, over that of its diagonal, is then rounding


def normal_nodes(step: float) -> tuple[Floats, Floats]:
    """The trapezoid rule for a standard normal. Unlike Gauss's, it resolves narrow likelihoods."""
    z = np.linspace(-Z_LIMIT, Z_LIMIT, 2 * int(np.ceil(Z_LIMIT / step)) + 1)
    return z, special.softmax(-(z**2) / 2)


def centre(prevalence: float, sd: float) -> float:
    """The mean logit at which the clusters' prevalences average `prevalence`."""
    z, weight = normal_nodes(Z_STEP)
    logit = special.logit(prevalence)
    half_width = Z_LIMIT * sd + 1

    def excess(mean: float) -> float:
        return float(weight @ special.expit(mean + sd * z) - prevalence)

    return float(
        optimize.brentq(excess, logit - half_width, logit + half_width, xtol=LOGIT_TOLERANCE)
    )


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
    trials = max(pools, int(np.ceil((length / np.pi) ** 2 * (1 - SLACK))))
    scale = 2 * np.sqrt(trials)
    start = np.clip(np.pi / 2 - length / scale, 0, np.arcsin(np.sqrt(false_positive)))
    z, weight = normal_nodes(min(Z_STEP, 1 / (sd * np.sqrt(within.max()))))
    angle = start + distance((mean + sd * z).clip(LOGITS[0], LOGITS[-1])) / scale
    chance = (np.sin(angle) ** 2).clip(TINY, ALMOST_ONE)

    # Large counts are visited in strides, which are even in the angle.
    angles = np.linspace(0, np.pi / 2, int(STRIDES * scale))
    count = np.unique(np.rint(trials * np.sin(angles) ** 2))
    log_ways = -np.log(trials + 1) - special.betaln(trials - count + 1, count + 1)
    log_odds = special.logit(chance)[:, None]
    log_none = trials * np.log1p(-chance)[:, None]
    # Each node contributes only to the counts near its own mean.
    width = min(len(count), NEAR_COUNTS)
    first = (np.searchsorted(count, trials * chance) - width // 2).clip(0, len(count) - width)
    near = first[:, None] + np.arange(width)
    joint = np.exp(log_ways[near] + count[near] * log_odds + log_none) * np.gradient(count)[near]
    # By count: its chance, and then the derivatives of that in the mean and the sd.
    sums = np.array(
        [
            np.bincount(near.ravel(), (factor[:, None] * joint).ravel())
            for factor in (weight, *_slopes(z, weight, sd))
        ]
    )
    return np.asarray(sums[1:] / np.maximum(sums[0], TINY) @ sums[1:].T)


def covariance_of_average(information: Floats, mean: float, sd: float) -> Floats:
    """The covariance of the estimated average and sd, or infinity if they cannot be told apart."""
    if np.linalg.det(information) <= SINGULAR * np.prod(np.diag(information)):
        return np.full((2, 2), np.inf)
    z, weight = normal_nodes(Z_STEP)
    jacobian = np.array([_slopes(z, weight, sd) @ special.expit(mean + sd * z), [0, 1]])
    return np.asarray(jacobian @ np.linalg.solve(information, jacobian.T))
