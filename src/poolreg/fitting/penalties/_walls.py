"""A normal approximation, narrowed where the likelihood plainly rejects its limits.

Over a stretch with no positives a curve plunges, and the likelihood is flat there. So its
curvature gives limits that reach far above what the negative pools allow.
"""

import numpy as np
from scipy import optimize, special

from poolreg._typing import Floats
from poolreg.fitting.penalties._model import PenalisedModel
from poolreg.terms._links import risk_derivatives

# A limit is tried if its risk is this many times as far away as the link's slope implies, or if its
# half-width on the link's scale is so large that the risk has saturated.
NONLINEAR, WIDE = 3.0, 10
TIE_BREAK = 1e-9  # the weight of a half-width beside a risk, so that it only decides ties
MAX_CUTS, PATIENCE = 200, 12  # the search also ends when so many limits in a row stand
# A row is as good as tried if its squared correlation with one that was tried is above these. After
# a cut the bar is high, since its neighbours may need cuts of their own.
ALIKE_IF_STOOD, ALIKE_IF_CUT = 0.9, 0.999999

# For the root finder.
LARGEST_DROP = 1e3  # stands for any larger one, which may be infinite
CUT_TOLERANCE, CUT_RELATIVE_TOLERANCE = 1e-6, 1e-4  # of a limit's distance, in standard errors
PLATEAU_TOLERANCE = 1e-3  # on the link's scale, or as a share of the predictor's range if less


def narrowed(
    model: PenalisedModel, centre: Floats, covariance: Floats, z: float, sandwich: bool
) -> Floats:
    """The covariance for limits at z standard errors.

    The tested rows are tried from the highest limit down. The coefficients are moved as the
    covariance says they would to give a row its limit. If the exact posterior is then too low, the
    row's variance is cut to suit, and those of its neighbours follow. With a `sandwich` covariance,
    the likelihood's drop is divided by the design effect, since it takes no account of clusters.
    """
    regression = model.regression
    here = model.likelihood(centre)
    matrix, link = regression.design.matrix, regression.link
    eta = model.predictor(centre)
    if not here.usable:
        return covariance
    risk, slope, _ = risk_derivatives(link, eta)
    variance = matrix.variances(covariance)
    settled = np.zeros(len(eta), bool)

    def excess(distance: float, direction: Floats) -> float:
        """How far the posterior has fallen, beyond what an exact limit for a count of 0 allows."""
        step = (centre + distance * direction).clip(model.lower, model.upper) - centre
        quadratic = here.value + here.score @ step - step @ here.information @ step / 2
        beyond = np.nan_to_num(quadratic - model.likelihood(centre + step).value, nan=np.inf)
        if sandwich:
            beyond /= max(direction @ here.information @ direction, 1)
        return float(min(beyond, LARGEST_DROP) + distance**2 / 2 + special.log_ndtr(-z))

    cuts = stood = 0
    while cuts < MAX_CUTS and stood < PATIENCE:
        # Each half-width is signed to point towards a risk of one half.
        half_width = z * np.sqrt(variance) * np.sign(slope) * np.sign(0.5 - risk)
        with np.errstate(all="ignore"):
            moved = np.abs(link.inverse(eta + half_width) - risk)
            nonlinear = moved > NONLINEAR * np.abs(slope * half_width)
            doubtful = ~settled & (nonlinear | (np.abs(half_width) > WIDE))
        if not doubtful.any():
            break
        # Where limits have saturated, the one that reaches furthest comes first.
        k = np.where(doubtful, moved + TIE_BREAK * np.abs(half_width), -1).argmax()
        row = np.pad(matrix.row(int(k)), (0, len(centre) - regression.n_coefficients))
        direction = covariance @ row / np.sqrt(variance[k]) * np.sign(half_width[k])
        along = matrix.times(direction[: regression.n_coefficients])
        rejected = excess(z, direction) > 0
        # Rows that move with it are as good as tried.
        settled |= along**2 > (ALIKE_IF_CUT if rejected else ALIKE_IF_STOOD) * variance
        if rejected:
            accepted = optimize.brentq(
                excess, 0, z, (direction,), xtol=CUT_TOLERANCE, rtol=CUT_RELATIVE_TOLERANCE
            )
            cut = 1 - (accepted / z) ** 2
            covariance = covariance - cut * np.outer(direction, direction)
            variance = (variance - cut * along**2).clip(0)
            cuts += 1
            stood = 0
        else:
            stood += 1
    return covariance


def plateaus(model: PenalisedModel, centre: Floats, z: float) -> Floats:
    """The highest floor, and the lowest ceiling, that the likelihood accepts for all fitted risks.

    Each cut narrows its neighbours, and many of them could leave a limit beyond these.
    """
    regression = model.regression
    eta = model.predictor(centre)
    best = model.likelihood(centre).value
    risk = regression.link.inverse(eta)
    ends = eta[[risk.argmin(), risk.argmax()]]

    def excess(level: float, side: int) -> float:
        beyond = side * (regression.link.inverse(np.array([level])) - risk) > 0
        offset = (level - eta) * beyond + (0 if model.offset is None else model.offset)
        drop = best - regression.evaluate(centre, offset=offset)[0].value
        return float(min(np.nan_to_num(drop, nan=np.inf), LARGEST_DROP) - z**2 / 2)

    tolerance = PLATEAU_TOLERANCE * min(np.ptp(ends), 1)
    levels = [
        optimize.brentq(excess, ends[0], ends[1], (side,), xtol=tolerance)
        if excess(far, side) > 0
        else far
        for side, far in ((1, ends[1]), (-1, ends[0]))
    ]
    return np.asarray(regression.link.inverse(np.array(levels)))
