"""s(x, z): a thin-plate spline, for coordinates on one scale.

Its roughness is the integral of f_xx² + 2 f_xz² + f_zz². Only the smoothest directions of the full
spline are kept. See Wood, "Thin plate regression splines".
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import spatial

from poolreg._typing import Floats

POINTS_PER_COLUMN = 4  # with more distinct points than that, the spline is built on a sample
LEAST_SAMPLED_FOR = 50  # columns; a smaller basis still gets as large a sample as one of this size
ROUNDING = 1e-12  # relative; a smaller eigenvalue cannot be told from zero
TINY = 1e-300  # added to a squared distance, so that a distance of zero has a logarithm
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
        """The basis of at most `size` functions, counting the constant and the two lines."""
        # As complex numbers, the points can be sorted and matched in one dimension.
        distinct = np.sort(pd.unique(x[0] + 1j * x[1]))
        most = POINTS_PER_COLUMN * max(size, LEAST_SAMPLED_FOR)
        if len(distinct) > most:
            distinct = np.random.default_rng(0).choice(distinct, most, replace=False)
        points = np.c_[distinct.real, distinct.imag]
        centre, span = np.median(points, axis=0), float(np.ptp(points, axis=0).max())
        knots, count = (points - centre) / span, len(points)
        radial, planes = _radial(knots, knots), np.c_[np.ones(count), knots]
        # Planes have no roughness, so they are projected out of the radial functions.
        flat = np.linalg.qr(planes)[0]
        projected = radial - flat @ (flat.T @ radial)
        values, vectors = np.linalg.eigh(projected - (projected @ flat) @ flat.T)
        smoothest = np.flatnonzero(values > ROUNDING * np.abs(radial).max() * count)[::-1][
            : size - 3
        ]
        weights = np.sqrt(count) * vectors[:, smoothest] / values[smoothest]
        weights -= flat @ (flat.T @ weights)
        weights = np.r_[weights, -np.linalg.lstsq(planes, radial @ weights)[0]]
        return cls(centre, span, knots, weights, count / values[smoothest][None])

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
    squares = spatial.distance.cdist(knots, points, "sqeuclidean") + TINY
    return np.asarray(squares * np.log(squares) / (16 * np.pi))
