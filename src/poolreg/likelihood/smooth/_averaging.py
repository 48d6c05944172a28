"""Intervals that allow for not knowing how smooth a curve is, or on which scale.

The fit takes each curve to be smooth on the link's scale. A risk that dips to zero is not: its
logit plunges, and limits from that scale alone miss the whole dip. So each smooth is also given
the same prior on the scale of the risk, and the limits are averaged by the evidence for each.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from poolreg._typing import Floats
from poolreg.fitting._solver import invert
from poolreg.fitting.penalties._model import PenalisedModel
from poolreg.fitting.penalties._quadratic import Prior, Quadratic, Slice, concave_part
from poolreg.likelihood.smooth._typical import Typical
from poolreg.terms._links import Link
from poolreg.terms._smooth import SmoothTerm

# The scale of the risk is really risk + BLEND * mean slope * predictor, which stays invertible
# where the risk is flat. There it is the link's scale again.
BLEND = 0.01
# A limit keeps this share of the link's limit's distance from 0 and from 1, so it has a logit.
MARGIN = 1e-3


class Posterior(NamedTuple):
    """Of the parameters, as a step from the estimate."""

    step: Floats
    covariance: Floats


class Average(NamedTuple):
    on_link: Posterior
    on_risk: Posterior  # to first order in the predictor
    weight: float  # of on_risk
    flat: float  # the slope of the risk at which the two scales are half merged

    def limits(self, link: Link, eta: Floats, on_link: Floats, on_risk: Floats) -> Floats:
        """Lower and upper limits, from each posterior's step in the predictor and its reach."""
        risk, slope = link.inverse(eta), np.nan_to_num(link._derivatives(eta)[1])
        curved = link._interval(eta + on_link[0], on_link[1])[1:]
        reach = np.outer([-1, 1], np.abs(slope) * on_risk[1])
        straight = np.clip(risk + slope * on_risk[0], 0, 1) + reach
        weight = self.weight * np.abs(slope) / (np.abs(slope) + self.flat)
        lower, upper = curved + weight * (straight - curved)
        lower = np.maximum(lower, MARGIN * curved[0])
        upper = np.minimum(upper, 1 - MARGIN * (1 - curved[1]))
        return np.stack([np.minimum(lower, risk), np.maximum(upper, risk)]).clip(0, 1)


def average(
    model: PenalisedModel,
    curves: Sequence[SmoothTerm],
    typical: Typical,
    at: Quadratic,
    penalties: Floats,
    grids: Sequence[Floats],
) -> Average:
    """Over each smooth's grid of log penalties, and over which one, if any, is on the risk."""
    slices = [Slice(at, model.roughness, penalties, j) for j in range(len(grids))]
    evidence, priors = zip(*map(Slice.averaged, slices, grids), strict=True)
    on_link = _posterior(at, priors)
    log_odds, candidates, slopes = [0.0], [], []
    for j, grid in enumerate(grids):
        if not (found := _on_risk_scale(model, curves[j], typical, at)):
            continue
        there, back, slope = found
        section = Slice(there, model.roughness, penalties, j)
        shift = np.log(section.information.max() / slices[j].information.max())
        own, prior = section.averaged(grid + shift)
        step, covariance = _posterior(there, [*priors[:j], prior, *priors[j + 1 :]])
        candidates.append(Posterior(back @ step, back @ covariance @ back.T))
        log_odds.append(own - evidence[j] - np.log(len(grids)))
        slopes.append(slope)
    if not candidates:
        return Average(on_link, on_link, 0.0, 1.0)
    shares = special.softmax(log_odds[1:])
    on_risk = Posterior(*(np.average(part, 0, shares) for part in zip(*candidates, strict=True)))
    weight = 1 - float(special.softmax(log_odds)[0])
    return Average(on_link, on_risk, weight, BLEND * float(shares @ slopes))


def _posterior(at: Quadratic, priors: Sequence[Prior]) -> Posterior:
    """With the bias of smoothing reduced by a second step on the score that the first one leaves.

    That is Tukey's twicing. Coverage then depends less on how curved the truth is. The covariance
    is the mean squared error of the two steps under the prior.
    """
    covariance = invert(at.information + sum(prior.precision for prior in priors), at.free)
    step = covariance @ (at.score + sum(prior.pull for prior in priors))
    step += covariance @ (at.score - at.information @ step)
    hat = covariance @ at.information
    return Posterior(step, covariance + hat @ (covariance - hat @ covariance))


def _on_risk_scale(
    model: PenalisedModel, curve: SmoothTerm, typical: Typical, at: Quadratic
) -> tuple[Quadratic, Floats, float] | None:
    """The quadratic when a smooth's curved coefficients are those of a typical person's risk.

    Also the matrix that takes a step there back to the model's parameters, and the mean size of the
    risk's slope. None if the risk is flat, or the link has no value, along the curve.
    """
    block, at_knots, rows = curve.curved, curve.basis.at_knots, typical.along(curve)
    rows = np.pad(rows, [(0, 0), (0, len(at.parameters) - rows.shape[1])])
    eta = rows @ at.parameters + typical.offset
    risk, slope, bend = model.regression.link._derivatives(eta)
    mean = float(slope.mean())
    if not (np.isfinite(bend).all() and abs(mean) > 1e-12 and (slope / mean > -BLEND / 2).all()):
        return None
    level, slope, bend = risk / mean + BLEND * eta, slope / mean + BLEND, bend / mean
    to_curved = at_knots.T / len(at_knots)  # from values at the knots
    forth, parameters = np.eye(len(at.score)), at.parameters.copy()
    forth[block], parameters[block] = (to_curved * slope) @ rows, to_curved @ level
    back = np.asarray(np.linalg.inv(forth), float)
    # The score is not zero, so the bend of the scale adds to the curvature.
    by_knot = at.score[block] @ to_curved * bend / slope
    observed = model.likelihood(at.parameters).information + (rows.T * by_knot) @ rows
    information, squares = (back.T @ m @ back for m in (concave_part(observed), at.squared_scores))
    return Quadratic(parameters, at.score @ back, information, squares, at.free), back, abs(mean)
