"""Estimates that include a copula's parameter, which has a range of its own."""

from dataclasses import dataclass

import numpy as np

from poolreg._typing import Floats
from poolreg.fitting._estimates import Estimates
from poolreg.terms._copula import Copula

DELTA = ("copula", "delta")


@dataclass(frozen=True, kw_only=True)
class JointEstimates(Estimates):
    """The profile of a delta on its boundary is in steps of the copula's strength."""

    copula: Copula
    strength: float

    def _delta(self) -> list[int]:
        """The position of delta, in a list that is empty if the copula has no parameter."""
        return [k for k, name in enumerate(self.names) if name == DELTA]

    def straighten(self, values: Floats) -> tuple[Floats, Floats, Floats]:
        steps, slope, curvature = super().straighten(values)
        for k in self._delta():
            strength = self.strength if steps[k] == 0 else self.copula.strength(values[k])
            _, delta_slope, delta_curvature = self.copula.delta(strength)
            unit = self.jacobian[k, k]
            steps[k], slope[k] = unit * (strength - self.strength), unit / delta_slope
            curvature[k] = -unit * delta_curvature / delta_slope**3
        return steps, slope, curvature

    def z_values(self) -> Floats:
        """Only a family with independence inside its range, at zero, has a Wald test of it."""
        z = super().z_values()
        if self.copula.limits[0] == 0:
            z[self._delta()] = np.nan
        return z

    def intervals(self, alpha: float) -> Floats:
        """Delta's interval is made on the strength's scale, and kept within the family's range."""
        limits = super().intervals(alpha)
        for k in self._delta():
            steps = limits[k] - self.values[k]
            if k not in self.boundary:
                steps /= self.jacobian[k, k]
            strengths = np.clip(self.strength + steps, *self.copula.limits)
            limits[k] = np.sort([self.copula.delta(strength)[0] for strength in strengths])
        return limits
