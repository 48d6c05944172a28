"""A knot at every distinct value: Li and Xie's estimator.

Such a spline is a spline on the few knots of its Curve, plus a *detail* that is zero at those
knots. The penalty is then the sum of theirs. Each round takes one EM step with the spline kernel,
which settles the detail, and then Newton steps on the exact likelihood in the few-knot curves,
linear terms and accuracy together. Those are the directions in which EM alone would crawl.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import interpolate, linalg

from poolreg._typing import Floats
from poolreg.fitting._matrix import Matrix
from poolreg.fitting._solver import Solution, invert
from poolreg.fitting.penalties._model import PenalisedModel
from poolreg.kernels import smoothing_spline_details
from poolreg.terms._values import Values, one_column
from poolreg.terms.smooth._curve import Curve
from poolreg.terms.smooth._term import SmoothTerm

MAX_ROUNDS = 500  # a fit that has not settled by then has failed
TOLERANCE = 1e-8  # a change in the details, on the link's scale, that ends the rounds
TIGHTER = 10  # each round's Newton steps settle to this many times less than the details moved
LEAST_SHARE = 1e-6  # of the information that the tests keep, so that the weights stay positive


class Detail(NamedTuple):
    """What a smooth adds to its few-knot curve, at each distinct position.

    The variances and degrees of freedom treat the individuals as independent.
    """

    basis: Curve
    position: Floats
    values: Floats
    slopes: Floats
    variances: Floats
    edf: float

    def __call__(self, x: Floats) -> tuple[Floats, Floats]:
        """Values and variances anywhere."""
        position = self.basis.position(x)
        inside = position.clip(self.position[0], self.position[-1])
        curve = interpolate.CubicHermiteSpline(self.position, self.values, self.slopes)
        beyond = (position - inside) * np.where(position < inside, self.slopes[0], self.slopes[-1])
        return curve(inside) + beyond, np.interp(inside, self.position, self.variances)


class _Curve:
    """One exact smooth, while it is being fitted."""

    def __init__(self, term: SmoothTerm, x: Floats, penalty: float) -> None:
        assert isinstance(term.basis, Curve)
        self.basis = term.basis
        self.block = term.curved[0]
        self.penalty = penalty
        self.position, first, self.of_row = np.unique(
            self.basis.position(x), return_index=True, return_inverse=True
        )
        self.knot = np.searchsorted(self.position, self.basis.knots)
        ones = np.ones(len(first))
        expand = linalg.block_diag(np.eye(2), self.basis.to_bsplines)
        self.rows = Matrix(
            np.array([ones, self.position]), [self.basis.curved([x[first]]).band], expand
        )
        # From values at the knots to intercept, slope and curved coefficients.
        self.split = np.linalg.inv(np.c_[ones[self.knot], self.basis.knots, self.basis.at_knots])
        self.detail = np.zeros(len(first))

    def step(self, parameters: Floats, score: Floats, weight: Floats) -> float:
        """An EM step, of which the detail is kept. Returns how far it moved."""
        self.weight = np.bincount(self.of_row, weight).astype(float)
        curve = self.rows.times(np.r_[0, 0, parameters[self.block]]) + self.detail
        working = curve + np.bincount(self.of_row, score) / self.weight
        self.spline = smoothing_spline_details(self.position, working, self.weight, self.penalty)
        coarse = self.rows.times(self.split @ self.spline.values[self.knot])
        change = self.spline.values - coarse - self.detail
        size = float(np.abs(change).max())
        self.detail = self.detail + change / max(size, 1)  # a long step is shortened to 1
        return size

    def finish(self, share: float) -> Detail:
        """The detail, with its slopes and variances.

        `share` is how much of the information in the true statuses the tests keep.
        """
        weight = share * self.weight
        spline = smoothing_spline_details(self.position, self.detail, weight, self.penalty)
        at_knots = self.spline.values[self.knot]
        coarse = interpolate.CubicSpline(self.basis.knots, at_knots, bc_type="natural")
        slopes = self.spline.slopes - coarse(self.position, 1)
        information = self.rows.products(weight)[1]
        penalty = np.diag(np.r_[0, 0, self.penalty * self.basis.roughness[0]])
        inverse = invert(information + penalty, np.ones(len(penalty), bool))
        from_knots = self.rows.variances(inverse)
        variances = np.maximum(spline.variances - from_knots, 0)
        return Detail(
            self.basis, self.position, self.detail, slopes, variances, float(variances @ weight)
        )


def covariate(term: SmoothTerm, values: Values) -> Floats:
    code = term.call.covariates[0]
    return one_column(values[code], code.label)


def detail_of(term: SmoothTerm, detail: Detail, values: Values) -> tuple[Floats, Floats]:
    """What a detail adds to the predictor of any rows, and the variance of that."""
    return detail(covariate(term, values))


def refine(
    model: PenalisedModel,
    terms: Sequence[SmoothTerm],
    penalties: Floats,
    solution: Solution,
    values: Values,
) -> tuple[Solution, dict[str, Detail]]:
    """Add details to the smooths that ask for them, by label. `values` are the table's."""
    rows = model.regression.evidence.rows.index
    owners = [term for term in terms for _ in term.penalties]
    curves = {
        term.call.label: _Curve(term, covariate(term, values)[rows], penalty)
        for term, penalty in zip(owners, penalties, strict=False)
        if term.call.exact
    }
    offset = model.offset
    coarse = solution
    for _ in range(MAX_ROUNDS):
        moved = 0.0
        for curve in curves.values():
            working = model.working_values(solution.parameters)
            if not np.isfinite(working).all():
                break
            moved = max(moved, curve.step(solution.parameters, *working))
            detail = np.sum([c.detail[c.of_row] for c in curves.values()], axis=0)
            model.offset = detail if offset is None else offset + detail
        solution = model.solve(penalties, solution.parameters, max(moved / TIGHTER, TOLERANCE))
        if not solution.point.usable:  # the details took a user's link outside [0, 1]
            model.offset = offset
            return coarse._replace(status="failed"), {}
        if moved < TOLERANCE or solution.status != "converged":
            break
    else:
        solution = solution._replace(status="failed")
    # The mean squared score is the information about one individual's own predictor.
    score, weight = model.working_values(solution.parameters)
    share = float(np.clip((score**2 / model.frequency).sum() / weight.sum(), LEAST_SHARE, 1))
    return solution, {label: curve.finish(share) for label, curve in curves.items()}
