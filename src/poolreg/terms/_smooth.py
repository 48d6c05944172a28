"""One `s(x)` term: its knots, its basis and its penalty."""

import ast
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy import interpolate

from poolreg._errors import DataError
from poolreg._typing import Floats, Ints
from poolreg.kernels._engine import Band
from poolreg.terms._columns import Block, Dense, Penalty, Sparse
from poolreg.terms._syntax import Code
from poolreg.terms._values import Values, one_column

DEFAULT_KNOTS, MAX_KNOTS = 30, 200


class SmoothCall(NamedTuple):
    label: str  # "s(age)"
    covariate: Code
    n_knots: int
    exact: bool  # knots='all'

    @classmethod
    def parse(cls, code: Code) -> "SmoothCall":
        parsed = code.parse()
        call, usage = (
            parsed.tree,
            f"Write s(x), s(x, knots=20) or s(x, knots='all'), not {code.label}.",
        )
        if not isinstance(call, ast.Call) or len(call.args) != 1:
            raise DataError(f"A smooth takes one covariate. {usage}")
        options = {k.arg: getattr(k.value, "value", None) for k in call.keywords}
        knots = options.pop("knots", DEFAULT_KNOTS)
        if options or not (knots == "all" or (isinstance(knots, int) and 3 <= knots <= MAX_KNOTS)):
            raise DataError(f"A smooth's one option is knots, 3 to {MAX_KNOTS} or 'all'. {usage}")
        covariate = parsed.code(call.args[0])
        n_knots = knots if isinstance(knots, int) else DEFAULT_KNOTS
        return cls(f"s({covariate.label})", covariate, n_knots, knots == "all")


@dataclass(frozen=True)
class Basis:
    """The curved part of a natural cubic spline; its straight part is an ordinary linear term.

    Coefficients weigh curves whose values at the knots are orthogonal, with mean square 1, and
    whose penalty is diagonal. Positions are in units of the knots' range, from their median.
    """

    centre: float
    span: float
    knots: Floats
    at_knots: Floats  # (knot, coefficient)
    to_bsplines: Floats  # (B-spline, coefficient)
    roughness: Floats  # of each coefficient's curve: the integral of f''² over positions

    @classmethod
    def place(cls, call: SmoothCall, x: Floats) -> "Basis":
        values = _choose_knots(np.unique(x), call.n_knots)
        if len(values) < 3:
            raise DataError(
                f"{call.label} needs three or more distinct values among those tested, and has "
                f"{len(values)}. Make {call.covariate.label} a linear term."
            )
        centre, span = values[len(values) // 2], values[-1] - values[0]
        knots = (values - centre) / span
        gap, count = np.diff(knots), len(knots)
        # f'' is piecewise linear, with overlap @ f''(inner knots) = differences @ f(knots).
        differences = np.diff(np.diff(np.eye(count), axis=0) / gap[:, None], axis=0)
        overlap = np.diag((gap[:-1] + gap[1:]) / 3) + np.diag(gap[1:-1] / 6, -1)
        root = scipy.linalg.solve_triangular(np.linalg.cholesky(overlap), differences, lower=True)
        # Straight lines are taken out first, or rounding would mix them with the smoothest curves.
        curved = np.linalg.qr(np.c_[np.ones(count), knots], mode="complete")[0][:, 2:]
        _, singular, turn = np.linalg.svd(root @ curved)
        at_knots = np.sqrt(count) * curved @ turn.T
        to_bsplines = interpolate.make_interp_spline(knots, at_knots, bc_type="natural").c
        return cls(centre, span, knots, at_knots, to_bsplines, count * singular**2)

    def position(self, x: Floats) -> Floats:
        return (x - self.centre) / self.span

    def band(self, x: Floats) -> Band:
        """The B-splines at x, continued as straight lines beyond the knots."""
        position, (low, high) = self.position(x), self.knots[[0, -1]]
        sequence = np.r_[[low] * 3, self.knots, [high] * 3]
        if not len(x):
            return Band(len(self.to_bsplines), np.empty(0, np.int64), np.empty((0, 4)))
        rows = interpolate.BSpline.design_matrix(position.clip(low, high), sequence, 3, True)
        values = np.asarray(rows.data, float).reshape(-1, 4)
        below, above = position < low, position > high
        values[below, :2] += np.outer(3 * (position[below] - low) / (self.knots[1] - low), [-1, 1])
        values[above, 2:] += np.outer(
            3 * (position[above] - high) / (high - self.knots[-2]), [-1, 1]
        )
        return Band(len(self.to_bsplines), rows.indices[::4].astype(np.int64), values)


@dataclass(frozen=True)
class SmoothTerm:
    """A straight part, which is not penalised, and then the curved ones."""

    call: SmoothCall
    basis: Basis
    first: int  # the place of its first column

    @property
    def label(self) -> str:
        return self.call.label

    @property
    def names(self) -> list[str]:
        return [self.label] * (1 + len(self.curved))

    @property
    def curved(self) -> Ints:
        return self.first + 1 + np.arange(len(self.basis.roughness))

    @property
    def penalties(self) -> list[Penalty]:
        return [Penalty(self.curved, self.basis.roughness)]

    def blocks(self, values: Values) -> Iterator[Block]:
        x = one_column(values[self.call.covariate], self.call.covariate.label)
        yield Dense(self.first, x)  # whose values are checked before the band is made
        yield Sparse(self.curved, self.basis.band(x), self.basis.to_bsplines)


def _choose_knots(distinct: Floats, count: int) -> Floats:
    """Values of the covariate, spread mostly by rank and a little by distance."""
    if len(distinct) < 3:
        return distinct
    if len(distinct) > count:
        rank = np.linspace(0, 1, len(distinct))
        blend = 0.75 * rank + 0.25 * (distinct - distinct[0]) / (distinct[-1] - distinct[0])
        chosen = np.interp(np.linspace(0, 1, count), blend, np.arange(len(distinct)))
        distinct = distinct[np.unique(chosen.round().astype(int))]
    # Values that differ by rounding alone would make the penalty singular.
    gap = np.diff(distinct)
    apart = gap > min(1e-4 * float(np.median(gap)) + 1e-10 * gap.max(), gap.max() / 2)
    return np.concatenate([distinct[:1], distinct[1:][apart][:-1], distinct[-1:]])
