"""Risk averaged over normal random effects."""

from collections.abc import Callable

import numpy as np

from poolreg._typing import Floats
from poolreg.terms._links import Link, risk_derivatives

# An evenly spaced rule is very precise for a smooth function under the normal, if its points are
# close on both scales: in standard deviations, and on that of the link.
RANGE, WIDEST_GAP, GAP_ON_LINK = 8, 0.5, 0.35
STEEPEST = 30  # a standard deviation beyond which a fit has run off, and no more points are added


def normal_rule(sd: float) -> tuple[Floats, Floats]:
    """Points and weights for a standard normal, close enough for a link's curve at this spread."""
    gap = WIDEST_GAP if sd * WIDEST_GAP <= GAP_ON_LINK else GAP_ON_LINK / min(sd, STEEPEST)
    points = np.arange(-RANGE, RANGE + 1e-3, gap)  # with the end, if a point falls on it
    weights = np.exp(-(points**2) / 2)
    return points, weights / weights.sum()


def over_normal(function: Callable[[Floats], Floats], eta: Floats, variance: Floats) -> Floats:
    """The mean of a function of the linear predictor, when that has this variance about eta."""
    sd = np.sqrt(variance)
    points, weights = normal_rule(float(np.nan_to_num(sd).max(initial=0)))
    return np.asarray(sum(w * function(eta + sd * x) for x, w in zip(points, weights, strict=True)))


def average_risk(link: Link, eta: Floats, variance: Floats) -> Floats:
    """Rows of the mean risk when eta has this variance, and its derivatives in the two."""
    means = over_normal(lambda at: np.array(risk_derivatives(link, at)), eta, variance)
    means[2] /= 2  # by the heat equation, the slope in the variance is half the mean curvature
    return means


def widening(n_clusters: int, df: Floats | float) -> Floats:
    """Maximum likelihood divides the clusters' squares by their number, and not by `df`.

    So the standard error of a mean over few clusters needs multiplying by this.
    """
    return np.asarray(np.sqrt(np.maximum(n_clusters / df, 1)))
