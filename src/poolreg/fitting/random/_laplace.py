"""Laplace's approximation, with the observed information: for any random effects."""

from functools import partial

import numpy as np

from poolreg._typing import Bools, Floats
from poolreg.fitting._solver import Point, Solution, maximise
from poolreg.fitting.random._factor import factorise
from poolreg.fitting.random._joint import Joint, State, Tracker

MANY = 40  # beyond so many coefficients, the determinant's slight curvature in them is left out


class Laplace:
    """The height of the mode, less half the log determinant of its precision.

    The determinant's slope in each parameter takes one pass, along the drift of the mode. Its
    curvature would take one for each pair, so a climb makes do with a rougher one.
    """

    name = "Laplace's approximation"

    def __init__(self, joint: Joint) -> None:
        self.joint, self._track = joint, Tracker(joint)
        self._curvature: Floats | None = None  # of half the determinant, near the maximum

    def __call__(self, parameters: Floats) -> Point:
        if not (found := self._parts(parameters)):
            return Point.out_of_reach(len(parameters))
        state, (value, score, information), half, slope = found
        curvature = self._rough_curvature(state) if self._curvature is None else self._curvature
        return Point(value - half, score - slope, information + curvature)

    def exact(self, parameters: Floats) -> Point:
        if not (found := self._parts(parameters)):
            return Point.out_of_reach(len(parameters))
        _, (value, score, information), half, slope = found
        return Point(
            value - half, score - slope, information + self._exact_curvature(parameters, slope)
        )

    def solve(self, start: Floats, lower: Floats, upper: Floats) -> tuple[Solution, list[str]]:
        """Near the top, the curvature's rows for the random terms make the last steps quick."""
        climb = partial(maximise, self, lower=lower, upper=upper, trust_last_step=True)
        best = climb(start, tolerance=0.05, max_steps=10)
        for steps in 6, 60:
            if not (found := self._parts(best.parameters)):
                return best, []
            self._curvature = self._exact_curvature(best.parameters, found[3], whole=steps > 6)
            best = climb(best.parameters, tolerance=1e-5, max_steps=steps)
            if best.status == "converged":
                break
        return best._replace(point=self.exact(best.parameters)), []

    def _steps(self, parameters: Floats, size: float) -> Floats:
        return np.diag(np.where(parameters + size > self.joint.upper, -size, size))

    def _parts(
        self, parameters: Floats, wanted: Bools | None = None
    ) -> tuple[State, Point, float, Floats] | None:
        """The mode and its height, and half the log determinant with any `wanted` of its slopes."""
        if not (found := self._track(parameters)):
            return None
        state, factor, height, drift = found
        slope, steps = np.zeros(len(parameters)), self._steps(parameters, 1e-6)
        for k in range(len(steps)) if wanted is None else np.flatnonzero(wanted):
            step = steps[k]
            if not (moved := self.joint.at(parameters + step, state.u + drift @ step).factor()):
                return None
            slope[k] = (moved.log_determinant - factor.log_determinant) / (2 * step[k])
        return state, height, factor.log_determinant / 2, slope

    def _exact_curvature(self, parameters: Floats, slope: Floats, whole: bool = True) -> Floats:
        """Unless it is `whole`, it leaves out what is between one coefficient and another."""
        count, first = len(parameters), self.joint.spread.start
        curvature, steps = np.zeros((count, count)), self._steps(parameters, 2e-4)
        for k in range(0 if whole and first <= MANY else first, count):
            wanted = np.arange(count) <= k
            if moved := self._parts(parameters + steps[k], wanted):
                curvature[k] = wanted * (moved[3] - slope) / steps[k, k]
        return curvature + np.tril(curvature, -1).T

    def _rough_curvature(self, state: State) -> Floats:
        """In the random terms' parameters alone, as if the tests' information stayed as it is."""

        def half(step: Floats) -> float:
            factor = factorise(state.precision(state.parameters + step))
            return factor.log_determinant / 2 if factor else np.nan

        steps, own = 1e-3 * np.eye(len(state.parameters)), self.joint.spread
        here, curvature = half(0 * steps[0]), np.zeros_like(steps)
        moved = {j: half(steps[j]) for j in range(own.start, own.stop)}
        for j, k in ((j, k) for j in moved for k in moved if k <= j):
            bend = half(steps[j] + steps[k]) - moved[j] - moved[k] + here
            curvature[j, k] = curvature[k, j] = bend / 1e-6
        return np.nan_to_num(curvature)
