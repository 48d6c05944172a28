"""Risk averaged over clusters."""

import numpy as np
from scipy import special

from poolreg._typing import Floats
from poolreg.terms._links import Link


def normal_rule(sd: float) -> tuple[Floats, Floats]:
    """Points and weights for a standard normal, close enough for a link's curve at this spread."""
    points = np.arange(-8, 8.001, min(0.5, 0.35 / max(min(sd, 30), 1e-3)))
    weights = np.exp(-(points**2) / 2)
    return points, weights / weights.sum()


def average_risk(link: Link, eta: Floats, variance: Floats) -> Floats:
    """Rows of the mean risk when eta has this variance, and its derivatives in the two."""
    sd, totals = np.sqrt(variance), np.zeros((3, len(eta)))
    for point, weight in zip(*normal_rule(float(sd.max(initial=0))), strict=True):
        totals += weight * np.array(link._derivatives(eta + sd * point))
    return np.asarray(totals * [[1], [1], [0.5]])


def widening(n_clusters: int, df: Floats | float) -> Floats:
    """Maximum likelihood divides the clusters' squares by their number, and not by `df`.

    So the standard error of a mean over few clusters needs multiplying by this.
    """
    return np.asarray(np.sqrt(np.maximum(n_clusters / df, 1)))


def logit_limits(mean: Floats, reach: Floats) -> Floats:
    """Lower and upper limits made on the logit scale, from their reach on that of the mean."""
    with np.errstate(divide="ignore", invalid="ignore"):
        reach = np.nan_to_num(reach / (mean * (1 - mean)))
    return np.asarray(special.expit(special.logit(mean) + np.outer([-1, 1], reach)))
