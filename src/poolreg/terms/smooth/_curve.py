"""s(x): a natural cubic spline, with the integral of f''² for its roughness.

See Green and Silverman, "Nonparametric Regression and Generalized Linear Models".
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy import interpolate

from poolreg._typing import Floats
from poolreg.kernels._smoothing import b_splines
from poolreg.terms.smooth._basis import Splines

# Knots are spread mostly by rank, to follow the data, and partly by distance, to reach its tails.
BY_RANK, BY_DISTANCE = 0.75, 0.25
# Two knots count as one if their gap is below these shares of the median gap and the widest, added.
OF_MEDIAN_GAP, OF_WIDEST_GAP = 1e-4, 1e-10


@dataclass(frozen=True)
class Curve:
    """Its curved columns are orthogonal at the knots, to each other and to straight lines.

    Positions are in units of the knots' range, from their median.
    """

    centre: float
    span: float
    knots: Floats
    at_knots: Floats  # (knot, column)
    to_bsplines: Floats  # (B-spline, column)
    roughness: Floats

    straight = ((0,),)

    @classmethod
    def place(cls, x: Floats, size: int) -> "Curve":
        """The basis with at most `size` knots among these values."""
        values = choose_knots(np.unique(x), size)
        centre, span = values[len(values) // 2], values[-1] - values[0]
        knots = (values - centre) / span
        gap, count = np.diff(knots), len(knots)
        # f'' is piecewise linear, with overlap @ f''(inner knots) = differences @ f(knots).
        differences = np.diff(np.diff(np.eye(count), axis=0) / gap[:, None], axis=0)
        overlap = np.diag((gap[:-1] + gap[1:]) / 3) + np.diag(gap[1:-1] / 6, -1)
        root = scipy.linalg.solve_triangular(np.linalg.cholesky(overlap), differences, lower=True)
        # Straight lines are taken out first, or rounding would mix them with the smoothest curves.
        curved = np.linalg.qr(np.c_[np.ones(count), knots], mode="complete")[0][:, 2:]
        _, singular, rotation = np.linalg.svd(root @ curved)
        at_knots = np.sqrt(count) * curved @ rotation.T
        to_bsplines = interpolate.make_interp_spline(knots, at_knots, bc_type="natural").c
        return cls(centre, span, knots, at_knots, to_bsplines, count * singular[None] ** 2)

    @property
    def units(self) -> tuple[float]:
        return (self.span**3,)

    @property
    def n_knots(self) -> int:
        return len(self.knots)

    def position(self, x: Floats) -> Floats:
        return (x - self.centre) / self.span

    def flat(self, x: Floats) -> Floats:
        """A constant and a line, orthonormal at the knots like the curved columns."""
        line = (self.position(x) - self.knots.mean()) / self.knots.std()
        return np.array([np.ones(len(x)), line])

    def curved(self, x: Sequence[Floats]) -> Splines:
        sequence = np.pad(self.knots, 3, "edge")
        return Splines(b_splines(sequence, self.position(x[0])), self.to_bsplines)


def choose_knots(distinct: Floats, count: int) -> Floats:
    """Values of the covariate, spread mostly by rank and a little by distance."""
    if len(distinct) < 3:
        return distinct
    if len(distinct) > count:
        share = (distinct - distinct[0]) / (distinct[-1] - distinct[0])
        blend = np.linspace(0, BY_RANK, len(distinct)) + BY_DISTANCE * share
        chosen = np.interp(np.linspace(0, 1, count), blend, np.arange(len(distinct), dtype=float))
        distinct = distinct[np.unique(chosen.round().astype(int))]
    # Values that differ by rounding alone would make the penalty singular.
    gap = np.diff(distinct)
    negligible = OF_MEDIAN_GAP * float(np.median(gap)) + OF_WIDEST_GAP * gap.max()
    apart = gap > min(negligible, gap.max() / 2)
    return np.concatenate([distinct[:1], distinct[1:][apart][:-1], distinct[-1:]])
