"""Laplace's approximation, with the observed information: for any random effects.

The log-likelihood is the height of the joint density's mode, less half the log determinant of its
precision. See Tierney and Kadane, "Accurate approximations for posterior moments and marginal
densities".
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from poolreg._typing import Bools, Floats
from poolreg.fitting._solver import Effort, Point, Solution, maximise
from poolreg.fitting.random._joint import Joint, Mode, ModeTracker, State
from poolreg.fitting.random._sparse import factorise

MANY = 40  # beyond so many coefficients, the determinant's slight curvature in them is left out
# Steps of finite differences. Those for a curvature are larger, since errors are divided twice.
SLOPE_STEP, CURVATURE_STEP, ROUGH_CURVATURE_STEP = 1e-6, 2e-4, 1e-3

# A climb has up to three stages, each with a better curvature of the determinant than the last.
APPROACH: Effort = {"tolerance": 0.05, "max_steps": 10}
FINISH: Effort = {"tolerance": 1e-5, "max_steps": 6}
LAST_RESORT: Effort = {"tolerance": 1e-5, "max_steps": 60}


class _Parts(NamedTuple):
    mode: Mode
    slope: Floats  # of half the log determinant

    def point(self, curvature: Floats) -> Point:
        """Given the curvature of half the log determinant."""
        value, score, information = self.mode.height
        half_log_determinant = self.mode.precision.log_determinant / 2
        return Point(value - half_log_determinant, score - self.slope, information + curvature)


class Laplace:
    """An objective in the parameters of a `Joint`.

    The determinant's slope in each parameter takes one pass, along the drift of the mode. Its
    curvature would take one for each pair, so a climb makes do with a rougher one.
    """

    name = "Laplace's approximation"

    def __init__(self, joint: Joint) -> None:
        self.joint, self._mode_at = joint, ModeTracker(joint)
        self._curvature: Floats | None = None  # of half the log determinant, near the maximum

    def __call__(self, parameters: Floats) -> Point:
        if not (parts := self._parts(parameters)):
            return Point.out_of_reach(len(parameters))
        if self._curvature is None:
            return parts.point(self._rough_curvature(parts.mode.state))
        return parts.point(self._curvature)

    def with_full_information(self, parameters: Floats) -> Point:
        """With the information that standard errors need."""
        if not (parts := self._parts(parameters)):
            return Point.out_of_reach(len(parameters))
        return parts.point(self._measured_curvature(parameters, parts.slope, whole=True))

    def solve(self, start: Floats, lower: Floats, upper: Floats) -> tuple[Solution, list[str]]:
        """Near the top, the curvature's rows for the random terms make the last steps quick."""
        climb = partial(maximise, self, lower=lower, upper=upper, trust_last_step=True)
        best = climb(start, **APPROACH)
        for effort in FINISH, LAST_RESORT:
            if not (parts := self._parts(best.parameters)):
                return best, []
            whole = effort is LAST_RESORT
            self._curvature = self._measured_curvature(best.parameters, parts.slope, whole)
            best = climb(best.parameters, **effort)
            if best.status == "converged":
                break
        return best._replace(point=self.with_full_information(best.parameters)), []

    def _steps(self, parameters: Floats, size: float) -> Floats:
        """A row for each parameter. One that is at its upper bound steps down."""
        return np.diag(np.where(parameters + size > self.joint.upper, -size, size))

    def _parts(self, parameters: Floats, wanted: Bools | None = None) -> _Parts | None:
        """With all the determinant's slopes, or only those that are `wanted`."""
        if not (mode := self._mode_at(parameters)):
            return None
        slope, steps = np.zeros(len(parameters)), self._steps(parameters, SLOPE_STEP)
        for k in range(len(steps)) if wanted is None else np.flatnonzero(wanted):
            state = self.joint.at(parameters + steps[k], mode.state.u + mode.drift @ steps[k])
            if not (precision := state.factorised()):
                return None
            change = precision.log_determinant - mode.precision.log_determinant
            slope[k] = change / (2 * steps[k, k])
        return _Parts(mode, slope)

    def _measured_curvature(self, parameters: Floats, slope: Floats, whole: bool) -> Floats:
        """By differences. Unless it is `whole`, that among the coefficients is left out."""
        count, n_coefficients = len(parameters), self.joint.spread.start
        curvature, steps = np.zeros((count, count)), self._steps(parameters, CURVATURE_STEP)
        for k in range(0 if whole and n_coefficients <= MANY else n_coefficients, count):
            wanted = np.arange(count) <= k
            if moved := self._parts(parameters + steps[k], wanted):
                curvature[k] = wanted * (moved.slope - slope) / steps[k, k]
        return curvature + np.tril(curvature, -1).T

    def _rough_curvature(self, state: State) -> Floats:
        """In the random terms' parameters alone, as if the tests' information stayed as it is.

        That takes no pass through the data.
        """

        def half_log_determinant(step: Floats) -> float:
            precision = factorise(state.precision(state.parameters + step))
            return precision.log_determinant / 2 if precision else np.nan

        count, spread = len(state.parameters), self.joint.spread
        steps, curvature = ROUGH_CURVATURE_STEP * np.eye(count), np.zeros((count, count))
        here = half_log_determinant(np.zeros(count))
        moved = {j: half_log_determinant(steps[j]) for j in range(spread.start, spread.stop)}
        for j, k in ((j, k) for j in moved for k in moved if k <= j):
            second = half_log_determinant(steps[j] + steps[k]) - moved[j] - moved[k] + here
            curvature[j, k] = curvature[k, j] = second / ROUGH_CURVATURE_STEP**2
        return np.nan_to_num(curvature)
