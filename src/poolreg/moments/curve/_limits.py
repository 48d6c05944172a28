"""Score limits for a risk whose variance is a quadratic in it."""

from collections.abc import Callable

import numpy as np

from poolreg._typing import Floats


def score_limits(risk: Floats, variance: Callable[[float], Floats], z: float) -> Floats:
    """The risks that lie within z standard errors of the estimate, each by its own variance.

    Unlike estimate ± z standard errors, this does not shrink to a point at an estimate of 0.
    """
    none, half, full = (z**2 * variance(p) for p in (0.0, 0.5, 1.0))
    # The variance is a quadratic in the risk, so the limits are the roots of another.
    bend = 2 * (none + full) - 4 * half
    slope = full - none - bend + 2 * bend * risk
    own = np.maximum(none + (slope - bend * risk) * risk, 0)
    lead = np.where(bend < 1, 1 - bend, np.nan)
    root = np.sqrt(slope**2 + 4 * lead * own)
    limits = np.clip([risk + (slope + sign * root) / (2 * lead) for sign in (-1, 1)], 0, 1)
    limits[:, bend >= 1] = [[0], [1]]
    return np.asarray(limits)
