"""Estimates that lie at a bound: their profile likelihoods, and the warning."""

import numpy as np

from poolreg._errors import warn
from poolreg._typing import Floats
from poolreg.fitting._solver import Objective, Solution, invert, maximise


def warn_boundary(name: str, value: float) -> str:
    return warn(
        f"The estimate of {name} is on the boundary, at {value:g}. It has no standard error, its "
        "interval is one-sided, and the other standard errors treat it as known."
    )


def boundary_profiles(
    objective: Objective, solution: Solution, lower: Floats, upper: Floats
) -> dict[int, tuple[Floats, Floats]]:
    """For each parameter at a bound: steps inwards, and how far the profile has fallen at each.

    A quadratic would understate the interval, as the log-likelihood straightens away from a bound.
    """
    score, information = solution.point.score, solution.point.information
    covariance = invert(information, solution.free)
    profiles = {}
    for k in np.flatnonzero(~solution.free).tolist():
        slope, room = abs(score[k]), upper[k] - lower[k]
        curvature = max(information[k, k] - information[k] @ covariance @ information[k], 0)
        guess = 4 / (slope + np.sqrt(slope**2 + 4 * curvature) + 4 / room)  # a fall of about 2
        inwards = 1 if solution.parameters[k] <= lower[k] else -1
        profile = _Profile(objective, solution, lower, upper, k)
        steps, falls = [0.0], [0.0]
        while falls[-1] < 6 and steps[-1] < room and len(steps) < 12:
            steps.append(min(max(0.7 * guess, 1.7 * steps[-1]), room))
            falls.append(profile.fall(inwards * steps[-1]))
        for _ in range(12):  # a plateau ends in a cliff, which interpolation would misplace
            jumps = np.diff(falls) - 2 * np.array(falls[:-1])
            jumps[np.array(falls[:-1]) > 6] = 0
            after = int(jumps.argmax()) + 1
            if jumps.max() < 1.5:
                break
            steps.insert(after, (steps[after - 1] + steps[after]) / 2)
            falls.insert(after, profile.fall(inwards * steps[after]))
        profiles[k] = inwards * np.array(steps), np.maximum.accumulate(falls)
    return profiles


class _Profile:
    """The objective with parameter k moved by a step, and the others maximised again."""

    def __init__(
        self, objective: Objective, solution: Solution, lower: Floats, upper: Floats, k: int
    ) -> None:
        self.objective, self.solution, self.k = objective, solution, k
        self.lower, self.upper = lower.copy(), upper.copy()
        self.starts = {0.0: solution.parameters}  # by step

    def fall(self, step: float) -> float:
        self.lower[self.k] = self.upper[self.k] = self.solution.parameters[self.k] + step
        start = self.starts[min(self.starts, key=lambda other: abs(other - step))]
        found = maximise(
            self.objective, start, self.lower, self.upper, tolerance=1e-2, max_steps=20
        )
        self.starts[step] = found.parameters
        best = found.point.value + max(float(found.point.score @ found.step), 0) / 2
        return float(np.clip(self.solution.point.value - np.nan_to_num(best, nan=-1e9), 0, 1e9))
