"""Estimates that lie at a bound, such as a sensitivity of 1, and their one-sided profiles."""

import numpy as np

from poolreg._typing import Bools, Floats
from poolreg.fitting._estimates import Z_95, Edge
from poolreg.fitting._profile import Maximum, Profile
from poolreg.fitting._solver import Effort, Solution, invert

# A profile is traced at growing steps, the first of them short of the guess at its 95% limit.
FIRST_STEP, GROWTH, MAX_STEPS = 0.7, 1.7, 12
LAST_DROP = 6  # that is traced, which serves limits up to 99.9%
CLIFF = 1.5  # a drop that rises by this much more than a smooth profile's would between two steps
NO_VALUE = 1e9  # stands for an infinite drop, so that interpolation stays finite
ROUGH_REFITS: Effort = {"tolerance": 1e-2, "max_steps": 20}  # ample for a drop, at a maximum

# One refit is enough if its drop is near that at the 95% limit, and the profile is somewhere
# between a line (a power of 1) and a parabola (a power of 2).
NEAR_THE_LIMIT, SIMPLE_POWERS = (1.4, 2.8), (0.7, 2.5)
QUICK_REFIT: Effort = {"tolerance": 0.03, "max_steps": 8, "trust_last_step": True}


def boundary_profiles(maximum: Maximum, aided: Bools) -> dict[int, Edge]:
    """The profile of each parameter that is at a bound.

    A quadratic would understate the interval, as the log-likelihood straightens away from a bound.
    `aided` marks, among the last parameters, the accuracies that have a study or a prior.
    """
    solution = maximum.solution
    if solution.free.all():
        return {}
    _, score, information = solution.point
    covariance = invert(information, solution.free)
    is_aided = np.pad(aided, (len(score) - len(aided), 0))
    profiles = {}
    for k in np.flatnonzero(~solution.free).tolist():
        room = maximum.upper[k] - maximum.lower[k]
        inwards = 1 if solution.parameters[k] <= maximum.lower[k] else -1
        slope = abs(score[k])
        curvature = max(information[k, k] - information[k] @ covariance @ information[k], 0)
        # Where a quadratic profile would have dropped by 2, or else the end of the range.
        guess = 4 / (slope + np.sqrt(slope**2 + 4 * curvature) + 4 / room)
        edge = None
        if is_aided[k]:
            edge = _from_one_refit(
                maximum, k, inwards * guess * _following(k, solution, covariance)
            )
        profiles[k] = edge or _traced(maximum, k, inwards, guess, room)
    return profiles


def _following(k: int, solution: Solution, covariance: Floats) -> Floats:
    """How all the parameters move when the k-th leaves its bound by one unit."""
    direction: Floats = -covariance @ solution.point.information[k]
    direction[k] = 1
    return direction


def _traced(maximum: Maximum, k: int, inwards: int, guess: float, room: float) -> Edge:
    profile = Profile.of_parameter(maximum, k, **ROUGH_REFITS)

    def drop_at(step: float) -> float:
        return min(profile.drop(inwards * step), NO_VALUE)

    steps, drops = [0.0], [0.0]
    while drops[-1] < LAST_DROP and steps[-1] < room and len(steps) < MAX_STEPS:
        steps.append(min(max(FIRST_STEP * guess, GROWTH * steps[-1]), room))
        drops.append(drop_at(steps[-1]))
    # A plateau may end in a cliff, which interpolation would misplace. So that step is halved.
    for _ in range(MAX_STEPS):
        before = np.array(drops[:-1])
        jumps = np.where(before > LAST_DROP, 0, np.diff(drops) - 2 * before)
        if jumps.max() < CLIFF:
            break
        after = int(jumps.argmax()) + 1
        steps.insert(after, (steps[after - 1] + steps[after]) / 2)
        drops.insert(after, drop_at(steps[after]))
    return Edge(inwards * np.array(steps), np.maximum.accumulate(drops))


def _from_one_refit(maximum: Maximum, k: int, step: Floats) -> Edge | None:
    """The power law that has the profile's value and slope after `step`, if that will serve.

    A validation study's profile is nearly straight, and its estimate of 1 is an everyday case.
    """
    start = maximum.solution.parameters + step
    point = maximum.holding(k, start[k], start, **QUICK_REFIT).point
    drop = maximum.solution.point.value - point.value
    if not NEAR_THE_LIMIT[0] < drop < NEAR_THE_LIMIT[1]:
        return None
    power = -point.score[k] * step[k] / drop
    if not SIMPLE_POWERS[0] < power < SIMPLE_POWERS[1]:
        return None
    drops = np.linspace(0, 4, 81) ** 2
    return Edge(step[k] * (drops / drop) ** (1 / power), drops)


def allow_for_bounds(
    covariance: Floats, solution: Solution, profiles: dict[int, Edge], aided: Bools
) -> Floats:
    """A covariance that allows for the error of a validated accuracy whose estimate is 1.

    It gets the standard error that would put its 95% limit where its profile does, and the other
    parameters follow it. `aided` is as in `boundary_profiles`.
    """
    is_aided = np.pad(aided, (len(covariance) - len(aided), 0))
    released = covariance
    for k, edge in profiles.items():
        if is_aided[k]:
            error = np.interp(Z_95**2 / 2, edge.drops, edge.steps) / Z_95
            move = error * _following(k, solution, covariance)
            released = released + np.outer(move, move)
    return released
