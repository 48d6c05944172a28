"""Estimates that lie at a bound: their profile likelihoods, and the warning."""

import numpy as np

from poolreg._errors import warn
from poolreg._typing import Bools, Floats
from poolreg.fitting._profile import Maximum, Profile
from poolreg.fitting._solver import Solution, invert, maximise


def warn_boundary(name: str, value: float) -> str:
    return warn(
        f"The estimate of {name} is on the boundary, at {value:g}. It has no standard error, its "
        "interval is one-sided, and the other standard errors treat it as known."
    )


def release(
    covariance: Floats, solution: Solution, profiles: dict[int, tuple[Floats, Floats]], aided: Bools
) -> Floats:
    """A covariance that allows for the error of a validated accuracy whose estimate is 1.

    It gets the standard error that would put its 95% limit where its profile does, and the other
    parameters follow it. `aided` marks those that have a study or a prior, among the last.
    """
    first, given = len(covariance) - len(aided), covariance
    for k, (steps, falls) in profiles.items():
        if k >= first and aided[k - first]:
            follow = -given @ solution.point.information[k]
            follow[k] = 1
            follow *= np.interp(1.96**2 / 2, falls, steps) / 1.96
            covariance = covariance + np.outer(follow, follow)
    return covariance


def boundary_profiles(maximum: Maximum, aided: Bools) -> dict[int, tuple[Floats, Floats]]:
    """For each parameter at a bound: steps inwards, and how far the profile has fallen at each.

    A quadratic would understate the interval, as the log-likelihood straightens away from a bound.
    `aided` is as in `release`.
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
        if k >= len(score) - len(aided) and aided[k - len(score)]:
            follow = np.eye(1, len(score), k)[0] - covariance @ information[k]
            if found := _from_one_refit(maximum, k, inwards * guess * follow):
                profiles[k] = found
                continue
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


def _from_one_refit(maximum: Maximum, k: int, step: Floats) -> tuple[Floats, Floats] | None:
    """The power law with the profile's value and slope after `step`, if that is near the limit.

    A validation study's profile is nearly straight, and its estimate of 1 is an everyday case.
    """
    objective, solution, lower, upper, _ = maximum
    start, held = solution.parameters + step, np.arange(len(step)) == k
    limits = (np.where(held, start, bound) for bound in (lower, upper))
    point = maximise(objective, start, *limits, tolerance=0.03, max_steps=8, everywhere=True).point
    fall, rate = solution.point.value - point.value, -point.score[k] * step[k]
    if not (1.4 < fall < 2.8 and 0.7 < rate / fall < 2.5):
        return None
    falls = np.linspace(0, 4, 81) ** 2
    return step[k] * (falls / fall) ** (fall / rate), falls
