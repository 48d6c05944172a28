"""Estimates that lie at a bound: their profile likelihoods, and the warning."""

import numpy as np

from poolreg._errors import warn
from poolreg._typing import Floats
from poolreg.fitting._profile import Maximum, Profile
from poolreg.fitting._solver import invert


def warn_boundary(name: str, value: float) -> str:
    return warn(
        f"The estimate of {name} is on the boundary, at {value:g}. It has no standard error, its "
        "interval is one-sided, and the other standard errors treat it as known."
    )


def boundary_profiles(maximum: Maximum) -> dict[int, tuple[Floats, Floats]]:
    """For each parameter at a bound: steps inwards, and how far the profile has fallen at each.

    A quadratic would understate the interval, as the log-likelihood straightens away from a bound.
    """
    _, solution, lower, upper, _ = maximum
    if solution.free.all():
        return {}
    score, information = solution.point.score, solution.point.information
    covariance = invert(information, solution.free)
    profiles = {}
    for k in np.flatnonzero(~solution.free).tolist():
        slope, room = abs(score[k]), upper[k] - lower[k]
        curvature = max(information[k, k] - information[k] @ covariance @ information[k], 0)
        guess = 4 / (slope + np.sqrt(slope**2 + 4 * curvature) + 4 / room)  # a fall of about 2
        inwards = 1 if solution.parameters[k] <= lower[k] else -1
        profile = Profile(maximum, np.eye(1, len(score), k)[0])
        steps, falls = [0.0], [0.0]
        while falls[-1] < 6 and steps[-1] < room and len(steps) < 12:
            steps.append(min(max(0.7 * guess, 1.7 * steps[-1]), room))
            falls.append(min(profile.fall(inwards * steps[-1]), 1e9))
        for _ in range(12):  # a plateau ends in a cliff, which interpolation would misplace
            jumps = np.diff(falls) - 2 * np.array(falls[:-1])
            jumps[np.array(falls[:-1]) > 6] = 0
            after = int(jumps.argmax()) + 1
            if jumps.max() < 1.5:
                break
            steps.insert(after, (steps[after - 1] + steps[after]) / 2)
            falls.insert(after, min(profile.fall(inwards * steps[after]), 1e9))
        profiles[k] = inwards * np.array(steps), np.maximum.accumulate(falls)
    return profiles
