"""The profile likelihood: the objective with one quantity moved, and all else maximised again."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, Unpack

import numpy as np
from scipy import optimize

from poolreg._errors import DataError
from poolreg._typing import Floats
from poolreg.fitting._estimates import standard_errors
from poolreg.fitting._solver import Effort, Objective, Point, Solution, invert, maximise

DROP_AT_95 = 1.92  # of a profile log-likelihood at its 95% limits: half of χ²'s 3.84
LARGEST_DROP = 1e6  # stands for an infinite one, which a root finder could not use
STIFFNESS = 1e6  # a pinned coefficient gives way by a few millionths of its standard error
FURTHEST = 32  # a limit beyond this many times the Wald interval's half-width is infinite
LIMIT_TOLERANCE = 1e-4  # of a coefficient's limits, in standard errors
REFIT_TOLERANCE = 1e-6  # of the fits behind them, which is well within that


class Pin(NamedTuple):
    """Holds row @ parameters at `value` by a stiff penalty, so that they keep their meaning."""

    row: Floats
    value: float

    def __call__(self, objective: Objective) -> Objective:
        def pinned(parameters: Floats) -> Point:
            value, score, information = objective(parameters)
            gap = float(self.row @ parameters - self.value)
            return Point(
                value - STIFFNESS * gap**2 / 2,
                score - STIFFNESS * gap * self.row,
                information + STIFFNESS * np.outer(self.row, self.row),
            )

        return pinned


class Maximum(NamedTuple):
    """An objective within bounds, and where it is highest. It must pickle."""

    objective: Objective
    solution: Solution
    lower: Floats
    upper: Floats
    # Maximises with a pin, from a start, if that takes more than the solver.
    climb: Callable[[Pin, Floats], Solution] | None = None

    def holding(self, k: int, value: float, start: Floats, **effort: Unpack[Effort]) -> Solution:
        """The maximum when parameter k has this value."""
        held = np.arange(len(start)) == k
        start = np.where(held, value, start)
        return maximise(self.objective, start, self.lower, self.upper, held=held, **effort)


# From a distance, and the parameters at the distances already fitted, to the fit at that distance.
Refit = Callable[[float, Mapping[float, Floats]], Solution]


class Profile:
    """Of one quantity, by its distance from its estimate. Each refit starts from the nearest."""

    def __init__(self, best: Solution, refit: Refit) -> None:
        self._top, self._fit_at = best.point.value, refit
        self._path = {0.0: best.parameters}
        self._drops = {0.0: 0.0}

    @classmethod
    def of_parameter(cls, maximum: Maximum, k: int, **effort: Unpack[Effort]) -> "Profile":
        """Of one working parameter. The `effort` is that of each refit."""
        estimate = maximum.solution.parameters[k]

        def refit(distance: float, path: Mapping[float, Floats]) -> Solution:
            start = path[_nearest(path, distance)]
            return maximum.holding(k, estimate + distance, start, **effort)

        return cls(maximum.solution, refit)

    @classmethod
    def of_combination(cls, maximum: Maximum, row: Floats, covariance: Floats) -> "Profile":
        """Of row @ parameters, which is how a coefficient is made from the working ones."""
        objective, best, lower, upper, climb = maximum

        def refit(distance: float, path: Mapping[float, Floats]) -> Solution:
            # The others are expected to move as they did on the way to the nearest fit.
            nearest = _nearest(path, distance)
            slope = (path[nearest] - best.parameters) / nearest if nearest else covariance @ row
            start = best.parameters + distance * slope
            pin = Pin(row, float(row @ best.parameters + distance))
            if climb:
                solution = climb(pin, start)
            else:
                solution = maximise(pin(objective), start, lower, upper, tolerance=REFIT_TOLERANCE)
            if not solution.point.usable:
                raise DataError(
                    "The profile reaches values at which the link gives no probability. Use "
                    'method="wald", or the bootstrap.'
                )
            return solution

        return cls(best, refit)

    def drop(self, distance: float) -> float:
        """How far the profile is below its maximum. Infinite where the objective has no value."""
        if distance not in self._drops:
            solution = self._fit_at(distance, self._path)
            if not solution.point.usable:
                return np.inf
            self._path[distance] = solution.parameters
            self._drops[distance] = max(self._top - solution.point.value, 0)
        return self._drops[distance]

    def limit(self, z: float, first: float, furthest: float, tolerance: float) -> float:
        """The distance at which the likelihood-ratio z reaches `z`, whose sign gives the side.

        Distances double from `first` until they pass it. If `furthest` does not, it is infinite.
        """

        def excess(distance: float) -> float:
            return float(np.sqrt(2 * min(self.drop(distance), LARGEST_DROP))) - abs(z)

        side = np.sign(z)
        inner, outer = 0.0, min(first, furthest)
        while excess(side * outer) < 0:
            if outer == furthest:
                return float(side * np.inf)
            inner, outer = outer, min(2 * outer, furthest)
        return float(optimize.brentq(excess, side * inner, side * outer, xtol=tolerance))


def _nearest(path: Mapping[float, Floats], distance: float) -> float:
    return min(path, key=lambda fitted: abs(fitted - distance))


def profile_limits(maximum: Maximum, rows: Floats, z: float) -> Floats:
    """By (row, side): how far each of `rows` @ parameters lies from its profile limits."""
    covariance = invert(maximum.solution.point.information, maximum.solution.free)
    errors = standard_errors(rows, covariance)
    distances = np.empty((len(rows), 2))
    for k, row in enumerate(rows / errors[:, None]):  # so that distances are in standard errors
        profile = Profile.of_combination(maximum, row, covariance)
        distances[k] = [profile.limit(side, z, FURTHEST * z, LIMIT_TOLERANCE) for side in (-z, z)]
    return np.asarray(distances * errors[:, None])
