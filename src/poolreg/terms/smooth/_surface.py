"""s(x, z): a thin-plate spline, for coordinates on one scale.

Its roughness is the integral of f_xx² + 2 f_xz² + f_zz². Only the smoothest directions of the full
spline are kept.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import spatial

from poolreg._typing import Floats

POINTS_PER_COLUMN = 4  # with more distinct points than that, the spline is built on a sample
CHUNK = 512  # points, so that their distances stay in the cache


@dataclass(frozen=True)
class Surface:
    """Positions are in units of the larger range, from the median."""

    centre: Floats
    span: float
    knots: Floats  # (knot, axis)
    weights: Floats  # (each knot's radial function and then 1, x and z; column)
    roughness: Floats

    straight = ((0,), (1,))

    @classmethod
    def place(cls, x: Sequence[Floats], size: int) -> "Surface":
        distinct, most = np.sort(pd.unique(x[0] + 1j * x[1])), POINTS_PER_COLUMN * max(size, 50)
        if len(distinct) > most:
            distinct = np.random.default_rng(0).choice(distinct, most, replace=False)
        points = np.c_[distinct.real, distinct.imag]
        centre, span = np.median(points, axis=0), float(np.ptp(points, axis=0).max())
        knots, count = (points - centre) / span, len(points)
        radial, planes = _radial(knots, knots), np.c_[np.ones(count), knots]
        flat = np.linalg.qr(planes)[0]
        bent = radial - flat @ (flat.T @ radial)
        values, vectors = np.linalg.eigh(bent - (bent @ flat) @ flat.T)
        kept = np.flatnonzero(values > 1e-12 * np.abs(radial).max() * count)[::-1][: size - 3]
        weights = np.sqrt(count) * vectors[:, kept] / values[kept]
        weights -= flat @ (flat.T @ weights)
        weights = np.r_[weights, -np.linalg.lstsq(planes, radial @ weights)[0]]
        return cls(centre, span, knots, weights, count / values[kept][None])

    @property
    def units(self) -> tuple[float]:
        return (self.span**2,)

    @property
    def n_knots(self) -> int:
        return int(self.weights.shape[1]) + 3

    def curved(self, x: Sequence[Floats]) -> Floats:
        of_row, distinct = pd.factorize(x[0] + 1j * x[1])
        points = (np.c_[distinct.real, distinct.imag] - self.centre) / self.span
        columns = self.weights[-3:].T @ np.c_[np.ones(len(points)), points].T
        for first in range(0, len(points), CHUNK):
            part = slice(first, first + CHUNK)
            columns[:, part] += self.weights[:-3].T @ _radial(self.knots, points[part])
        return np.asarray(columns.take(of_row, axis=1))


def _radial(knots: Floats, points: Floats) -> Floats:
    """r² log(r) / 8π, by (knot, point)."""
    squares = spatial.distance.cdist(knots, points, "sqeuclidean") + 1e-300
    return np.asarray(squares * np.log(squares) / (16 * np.pi))
