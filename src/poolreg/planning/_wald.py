"""What `pr.prevalence(cluster=)` may report: Wald limits on the logit of the mean, with a t.

Its standard error rises with the estimated sd, and so does the estimate, so neither is normal. Both
are therefore described at each of a range of estimated sds.
"""

from typing import NamedTuple

import numpy as np
from scipy import interpolate, special

from poolreg._typing import Floats
from poolreg.fitting.random._averages import widening
from poolreg.planning._outcomes import TINY
from poolreg.planning._study import LEAST_SD, MAX_SD, Study

_QUANTILES = (np.arange(100) + 0.5) / 100  # of the estimated sd, each standing for an equal share
_SD_NODES = 4  # the standard error is costly, so it is interpolated between this many sds
_NORMAL_NODES = 7  # of the Gauss–Hermite rule over the estimate, in which the width is smooth
# These caps on a logit and on its standard error keep the table of errors finite.
_LARGEST_LOGIT, _LARGEST_ERROR = 20, 50


class Fits(NamedTuple):
    """How the estimated logit of the mean behaves, at each of some equally likely estimated sds."""

    centre: Floats  # the estimate is normal about this,
    spread: float  # with this standard deviation
    error: Floats  # the standard error that is reported at the centre
    growth: Floats  # of its logarithm, as the estimate rises by `spread`


def fits(study: Study, n: int, prevalence: float) -> Fits | None:
    """The fits that `n` people may give, or None if they cannot tell the mean from the sd."""
    sd = max(study.sd, LEAST_SD)
    clusters = study.clusters
    scale = np.array([1 / (prevalence * (1 - prevalence)), 2 * sd])  # to the logit, and to sd²
    covariance = study.covariance(n, prevalence, sd)
    if not np.isfinite(covariance).all():
        return None
    (logit_variance, cross), (_, square_variance) = covariance * np.outer(scale, scale)
    # As in an analysis of variance, the estimate of sd² is a scaled chi-square, less the noise
    # within clusters.
    total = np.sqrt(clusters * square_variance / 2)
    squares = sd**2 + total * (special.chdtri(clusters - 1, _QUANTILES) / clusters - 1)
    squares = squares.clip(0, (MAX_SD + 1) ** 2)
    spread = float(np.sqrt(max(logit_variance - cross**2 / square_variance, TINY)))

    def centre(square: Floats) -> Floats:
        return np.asarray(special.logit(prevalence) + cross / square_variance * (square - sd**2))

    def log_error(logit: float, square: float) -> float:
        p = special.expit(np.clip(logit, -_LARGEST_LOGIT, _LARGEST_LOGIT))
        error = study.covariance(n, p, square**0.5)[0, 0] ** 0.5 / p / (1 - p)
        return float(np.log(min(error, _LARGEST_ERROR)))

    nodes = np.linspace(squares.min() ** 0.5, squares.max() ** 0.5 + LEAST_SD, _SD_NODES) ** 2
    table = [
        [log_error(logit + step, square) for step in (-spread, spread)]
        for logit, square in zip(centre(nodes), nodes, strict=True)
    ]
    below, above = interpolate.PchipInterpolator(nodes**0.5, table)(squares**0.5).T
    return Fits(centre(squares), spread, np.exp((above + below) / 2), (above - below) / 2)


def half_width(study: Study, n: int, z: float) -> float:
    """Half the width of the interval for the prevalence, on average over studies."""
    if (possible := fits(study, n, study.prevalence)) is None:
        return np.inf
    steps, weight = np.polynomial.hermite_e.hermegauss(_NORMAL_NODES)
    logit = possible.centre + possible.spread * steps[:, None]
    logit_half_width = (
        _multiple(z, study.clusters, 1) * possible.error * np.exp(possible.growth * steps[:, None])
    )
    widths = special.expit(logit + logit_half_width) - special.expit(logit - logit_half_width)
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
    first_slope = t * (first.error**2 * first.growth)[:, None] / error
    other_slope = t * other.error**2 * other.growth / error
    chance = 0.0
    for side in 1, -1:
        spread = np.hypot(side * first.spread - first_slope, side * other.spread + other_slope)
        chance += special.ndtr((side * difference - t * error) / spread).mean()
    return float(chance)


def _known(prevalence: float) -> Fits:
    """A fixed prevalence, as a group that is estimated without error."""
    return Fits(special.logit([prevalence]), 0.0, np.zeros(1), np.zeros(1))


def _multiple(z: float, clusters: int, groups: int) -> float:
    """The multiple of a standard error that gives a limit, for groups of so many clusters each."""
    t = -special.stdtrit((clusters - 1) * groups, special.ndtr(-z))
    return float(t * widening(clusters, clusters - 1))
