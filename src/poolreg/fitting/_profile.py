"""The profile likelihood, and the limits that it gives for regression coefficients."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from poolreg._errors import DataError
from poolreg._typing import Floats
from poolreg.fitting._estimates import standard_errors
from poolreg.fitting._solver import Objective, Point, Solution, invert, maximise

STIFFNESS = 1e6  # a pinned coefficient gives way by a few millionths of its standard error
FURTHEST = 32  # a limit beyond this many times the Wald interval's reach is infinite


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


class Profile:
    """The objective with row @ parameters moved by some distance, and all else maximised again.

    A row that picks out a bounded parameter is held by its bounds, and followed only roughly.
    """

    def __init__(self, maximum: Maximum, row: Floats, slope: Floats | None = None) -> None:
        self._maximum, self._row, self._slope = maximum, row, slope
        self._path = {0.0: maximum.solution.parameters}  # by distance

    def fall(self, distance: float) -> float:
        """Infinite where the objective has no value."""
        objective, best, lower, upper, climb = self._maximum
        near = min(self._path, key=lambda other: abs(other - distance))
        value = float(self._row @ best.parameters + distance)
        if self._slope is None:
            limits = (np.where(self._row != 0, value, bound) for bound in (lower, upper))
            found = maximise(objective, self._path[near], *limits, tolerance=1e-2, max_steps=20)
        else:
            slope = (self._path[near] - best.parameters) / near if near else self._slope
            pin, start = Pin(self._row, value), best.parameters + distance * slope
            found = (
                climb(pin, start)
                if climb
                else maximise(pin(objective), start, lower, upper, tolerance=1e-6)
            )
        if not found.point.usable:
            return np.inf
        self._path[distance] = found.parameters
        return max(best.point.value - found.point.value, 0)

    def signed_root(self, distance: float) -> float:
        """The likelihood-ratio z."""
        if np.isinf(fall := self.fall(distance)):
            raise DataError(
                "The profile reaches values at which the link gives no probability. Use "
                'method="wald", or the bootstrap.'
            )
        return float(np.copysign(np.sqrt(2 * fall), distance))

    def crossing(self, z: float) -> float:
        """The distance at which the signed root is z, for a row in standard errors."""
        known = {0.0: -z}

        def excess(distance: float) -> float:
            if distance not in known:
                known[distance] = self.signed_root(distance) - z
            return known[distance]

        inner, outer = 0.0, z
        while excess(outer) * z < 0:
            if outer / z >= FURTHEST:
                return z * np.inf
            inner, outer = outer, 2 * outer
        return float(optimize.brentq(excess, inner, outer, xtol=1e-4))


def coefficient_profiles(maximum: Maximum, rows: Floats) -> tuple[list[Profile], Floats]:
    """Of `rows` @ parameters, with distances in standard errors; and those standard errors."""
    covariance = invert(maximum.solution.point.information, maximum.solution.free)
    errors = standard_errors(rows, covariance)
    return [Profile(maximum, row, covariance @ row) for row in rows / errors[:, None]], errors
