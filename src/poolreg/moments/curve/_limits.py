"""Score limits for a risk whose variance is a quadratic in it."""

from collections.abc import Callable

import numpy as np

from poolreg._typing import Floats


def score_limits(risk: Floats, variance: Callable[[float], Floats], z: float) -> Floats:
    """The risks that lie within z standard errors of the estimate, each by its own variance.

    Unlike estimate ± z standard errors, this does not shrink to a point at an estimate of 0. It is
    the idea of Wilson, "Probable inference, the law of succession, and statistical inference".
    """
    # The variance is a quadratic in the risk, so three values fix it. At a distance d from the
    # estimate, z² times the variance is at_estimate + slope * d + curvature * d².
    at_zero, at_half, at_one = (z**2 * variance(p) for p in (0.0, 0.5, 1.0))
    curvature = 2 * (at_zero + at_one) - 4 * at_half
    slope = at_one - at_zero - curvature + 2 * curvature * risk
    at_estimate = np.maximum(at_zero + (slope - curvature * risk) * risk, 0)
    # The limits are where that equals d². If it grows as fast as d² does, they are 0 and 1.
    leading = np.where(curvature < 1, 1 - curvature, np.nan)
    root = np.sqrt(slope**2 + 4 * leading * at_estimate)
    limits = np.clip([risk + (slope + sign * root) / (2 * leading) for sign in (-1, 1)], 0, 1)
    limits[:, curvature >= 1] = [[0], [1]]
    return np.asarray(limits)
