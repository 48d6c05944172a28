"""s(x, period=): a cubic spline whose ends join, on evenly spaced knots."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from poolreg._typing import Floats
from poolreg.kernels._smoothing import b_splines
from poolreg.terms.smooth._basis import Splines


@dataclass(frozen=True)
class Cycle:
    """Its columns are the splines through sines and cosines, whose penalty is diagonal."""

    period: float
    n_knots: int
    to_bsplines: Floats  # (B-spline, column); the last three rows repeat the first
    roughness: Floats

    straight = ()

    @classmethod
    def place(cls, period: float, size: int) -> "Cycle":
        column = np.arange(size - 1)
        angle = 2 * np.pi * (column // 2 + 1) / size  # from one knot to the next
        waves = np.cos(np.outer(np.arange(-1, size + 2), angle) - np.pi / 2 * (column % 2))
        waves /= np.sqrt(np.mean(waves[:size] ** 2, axis=0))
        overlap = (2 + np.cos(angle)) / 3  # of a B-spline with such a wave
        roughness = size**4 * (2 - 2 * np.cos(angle)) ** 2 / overlap
        return cls(period, size, waves / overlap, roughness[None])

    @property
    def units(self) -> tuple[float]:
        return (self.period**3,)

    def flat(self, x: Floats) -> Floats:
        """The constant."""
        return np.ones((1, len(x)))

    def curved(self, x: Sequence[Floats]) -> Splines:
        sequence = np.arange(-3, self.n_knots + 4) / self.n_knots
        return Splines(b_splines(sequence, x[0] / self.period % 1), self.to_bsplines)
