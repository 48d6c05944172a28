"""Limits for regression coefficients from the profile likelihood."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from poolreg._errors import DataError
from poolreg._typing import Floats
from poolreg.fitting._estimates import standard_errors
from poolreg.fitting._solver import Objective, Point, Solution, invert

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


class Profile:
    """About the `best` fit, for the coefficients `jacobian` @ its leading parameters.

    `climb(pin, start)` maximises the likelihood with one of them held.
    """

    def __init__(
        self, best: Solution, jacobian: Floats, climb: Callable[[Pin, Floats], Solution]
    ) -> None:
        self._best, self._climb = best, climb
        self._covariance = invert(best.point.information, best.free)
        rows = np.pad(jacobian, [(0, 0), (0, len(best.parameters) - jacobian.shape[1])])
        self._errors = standard_errors(rows, self._covariance)[:, None]
        self._rows = rows / self._errors
        # By coefficient, the parameters at each distance tried.
        self._paths = [{0.0: best.parameters} for _ in rows]

    def signed_root(self, k: int, distance: float) -> float:
        """The likelihood-ratio z for coefficient k, at some standard errors from its estimate."""
        path, row, centre = self._paths[k], self._rows[k], self._best.parameters
        near = min(path, key=lambda other: abs(other - distance))
        slope = (path[near] - centre) / near if near else self._covariance @ row
        pin = Pin(row, float(row @ centre + distance))
        found = self._climb(pin, centre + distance * slope)
        if not found.point.usable:
            raise DataError(
                "The profile reaches values at which the link gives no probability. Use "
                'method="wald", or the bootstrap.'
            )
        path[distance] = found.parameters
        fall = max(self._best.point.value - found.point.value, 0)
        return float(np.copysign(np.sqrt(2 * fall), distance))

    def reaches(self, z: float) -> Floats:
        """For each coefficient, the steps from its estimate to the lower and the upper limit."""
        found = [[self._crossing(k, side) for side in (-z, z)] for k in range(len(self._rows))]
        return np.asarray(np.reshape(found, (-1, 2)) * self._errors)

    def _crossing(self, k: int, z: float) -> float:
        known = {0.0: -z}

        def excess(distance: float) -> float:
            if distance not in known:
                known[distance] = self.signed_root(k, distance) - z
            return known[distance]

        inner, outer = 0.0, z
        while excess(outer) * z < 0:
            if outer / z >= FURTHEST:
                return z * np.inf
            inner, outer = outer, 2 * outer
        return float(optimize.brentq(excess, inner, outer, xtol=1e-4))
