"""What `pr.prevalence(cluster=)` may report: Wald limits on the logit of the mean, with a t.

Its standard error rises with the estimated sd, and so does the estimate, so neither is normal. Both
are therefore described at each of a range of estimated sds.
"""

from typing import NamedTuple

import numpy as np
from scipy import interpolate, special

from poolreg._typing import Floats
from poolreg.fitting.random._averages import widening
from poolreg.planning._study import MAX_SD, Study

_QUANTILES = (np.arange(100) + 0.5) / 100


class Fits(NamedTuple):
    """On the logit of the mean, at equally likely estimates of the sd."""

    centre: Floats  # the estimate is normal about this,
    spread: float  # with this standard deviation
    error: Floats  # the standard error that is reported at the centre
    growth: Floats  # of its logarithm, as the estimate rises by `spread`


def fits(study: Study, n: int, prevalence: float) -> Fits | None:
    """None if the design cannot tell the mean from the sd."""
    sd, clusters = max(study.sd, 1e-3), study.clusters
    scale = np.array([1 / (prevalence * (1 - prevalence)), 2 * sd])  # to the logit, and to sd²
    covariance = study.covariance(n, prevalence, sd)
    if not np.isfinite(covariance).all():
        return None
    (of_logit, shared), (_, of_square) = covariance * np.outer(scale, scale)
    # As in an analysis of variance: a scaled chi-square, less the noise within clusters.
    total = np.sqrt(clusters * of_square / 2)
    squares = sd**2 + total * (special.chdtri(clusters - 1, _QUANTILES) / clusters - 1)
    squares = squares.clip(0, (MAX_SD + 1) ** 2)
    spread = float(np.sqrt(max(of_logit - shared**2 / of_square, 1e-300)))

    def centre(square: Floats) -> Floats:
        return np.asarray(special.logit(prevalence) + shared / of_square * (square - sd**2))

    def log_error(logit: float, square: float) -> float:
        p = special.expit(np.clip(logit, -20, 20))
        return float(
            np.log(min(study.covariance(n, p, square**0.5)[0, 0] ** 0.5 / p / (1 - p), 50))
        )

    nodes = np.linspace(squares.min() ** 0.5, squares.max() ** 0.5 + 1e-3, 4) ** 2
    table = [
        [log_error(logit + step, square) for step in (-spread, spread)]
        for logit, square in zip(centre(nodes), nodes, strict=True)
    ]
    below, above = interpolate.PchipInterpolator(nodes**0.5, table)(squares**0.5).T
    return Fits(centre(squares), spread, np.exp((above + below) / 2), (above - below) / 2)


def half_width(study: Study, n: int, z: float) -> float:
    """The mean over studies."""
    if (found := fits(study, n, study.prevalence)) is None:
        return np.inf
    steps, weight = np.polynomial.hermite_e.hermegauss(7)
    logit = found.centre + found.spread * steps[:, None]
    reach = _multiple(z, study.clusters, 1) * found.error * np.exp(found.growth * steps[:, None])
    widths = special.expit(logit + reach) - special.expit(logit - reach)
    return float(np.average(widths.mean(axis=1), weights=weight) / 2)


def power(study: Study, n: int, against: float, two_groups: bool, z: float) -> float:
    """Two groups are fitted apart, and the difference of their logits is tested."""
    first = fits(study, n, study.prevalence)
    other = fits(study, n, against) if two_groups else _known(against)
    if first is None or other is None:
        return 0.0
    t = _multiple(z, study.clusters, 1 + two_groups)
    difference = first.centre[:, None] - other.centre
    error = np.hypot(first.error[:, None], other.error)
    # Each limit of the difference is taken to be linear in the two estimates, and so normal.
    first_pull = t * (first.error**2 * first.growth)[:, None] / error
    other_pull = t * other.error**2 * other.growth / error
    chance = 0.0
    for side in 1, -1:
        spread = np.hypot(side * first.spread - first_pull, side * other.spread + other_pull)
        chance += special.ndtr((side * difference - t * error) / spread).mean()
    return float(chance)


def _known(prevalence: float) -> Fits:
    return Fits(special.logit([prevalence]), 0.0, np.zeros(1), np.zeros(1))


def _multiple(z: float, clusters: int, groups: int) -> float:
    """Of a standard error, for groups that each have so many clusters."""
    t = -special.stdtrit((clusters - 1) * groups, special.ndtr(-z))
    return float(t * widening(clusters, clusters - 1))
