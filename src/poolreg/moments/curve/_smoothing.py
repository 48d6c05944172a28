"""How much a curve is smoothed: the weights of the kinds of pool, and the bandwidths."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from poolreg._typing import Floats, Ints
from poolreg.moments._departures import LEVEL
from poolreg.moments._extent import Extent
from poolreg.moments._pseudo import Pseudo
from poolreg.moments.curve import _plugin
from poolreg.moments.curve._covariates import Points
from poolreg.moments.curve._cross_validation import cross_validate
from poolreg.moments.curve._sample import Sample

MOST_FOR_RESCUE = 100_000  # individuals on whom a bandwidth is then cross-validated


@dataclass(frozen=True)
class Smoothing:
    weights: Floats  # by kind of pool
    individual_weights: Floats | None
    bandwidth: Floats
    rule: str
    error: _plugin.ErrorModel | None  # for a plug-in rule


def choose_smoothing(
    sample: Sample,
    extent: Extent,
    pseudo: Pseudo,
    degree: int,
    rule: str,
    given: Floats,
    optimal_weights: bool,
    *,
    check: bool,
) -> Smoothing:
    """`given` has NaN for the bandwidths to choose. `check` tries a plug-in one on the data."""
    model, pools = pseudo.model, pseudo.pools
    # Pools with the same outcome have the same pseudo-responses.
    outcome = (pools.n_specimens * len(model.size) + pseudo.kind) * 2 + pools.positive
    by_kind, weigh, error = np.ones(len(model.size)), optimal_weights and pseudo.may_weigh, None
    if weigh or rule == "plugin":
        pilot = _pilot(sample, outcome, extent)
    if weigh:
        by_kind = 1 / pilot.variances(model)
        individual = by_kind[pseudo.kind][sample.pool]
        sample = replace(sample, weights=individual / individual.mean())
    if rule == "plugin":
        error = _plugin.global_error(sample, extent, model, pilot, degree)
    elif rule == "local-plugin":
        error = _plugin.local_error(sample, extent, model, by_kind)
    if error is None:
        bandwidth = cross_validate(sample, outcome, extent, degree, given)
        if model.hidden and len(sample.points.codes):
            # The curve is a ratio, so levels may merge only as far as both of its parts allow.
            held = np.where(np.arange(len(given)) < len(sample.points.x), bandwidth, given)
            counts = replace(sample, responses=sample.responses[1:])
            bandwidth = np.minimum(bandwidth, cross_validate(counts, outcome, extent, degree, held))
        return Smoothing(by_kind, sample.weights, bandwidth, rule, None)
    noise = np.array([_plugin.noise(model, error.pilot, by_kind)])
    bandwidth = error.best(noise)
    # An even degree has the bandwidth of the one above, and more bias than that allows for.
    if check and _misses_the_curve(sample, bandwidth, degree | 1):
        narrower = cross_validate(
            sample, outcome, extent, degree, given, MOST_FOR_RESCUE, bandwidth
        )
        bandwidth, rule = narrower, f"cv, as the {rule} bandwidth missed the curve"
        error = error.with_best(float(narrower[0]), float(noise[0]))
    return Smoothing(by_kind, sample.weights, bandwidth, rule, error)


def _pilot(sample: Sample, outcome: Ints, extent: Extent) -> _plugin.Pilot:
    """With several covariates the pilot is flat, which is enough to weigh pool sizes."""
    if len(sample.points.x) != 1 or len(sample.points.codes):
        return _plugin.Pilot.of(sample.responses.mean(axis=1, keepdims=True))
    return _plugin.kernel_pilot(sample, outcome, extent)


def _misses_the_curve(sample: Sample, bandwidth: Floats, degree: int) -> bool:
    """Whether residuals along one covariate, in a few groups or in many, are more than noise.

    The little bias that the best bandwidth leaves is offset by the noise that the curve absorbs.
    """
    x, response = sample.points.x[0], sample.responses[0]
    first = np.unique(np.searchsorted(x, x[np.arange(400) * len(x) // 400]))
    count = np.diff(first, append=len(x))
    middle = Points.along(x[first + count // 2])
    fitted = sample.smooth(middle, bandwidth, degree)[0]
    sums, squares = np.add.reduceat(response, first), np.add.reduceat(response**2, first)
    fitted = np.where(np.isnan(fitted), sums / count, fitted)
    residual, squares = sums - count * fitted, squares - 2 * fitted * sums + count * fitted**2
    residual -= count * residual.sum() / len(x)

    def too_large(n_groups: int) -> bool:
        group = np.unique(n_groups * first // len(x), return_inverse=True)[1]
        n, total, own = (np.bincount(group, each) for each in (count, residual, squares))
        variance = np.maximum(
            own, n * squares.sum() / len(x)
        )  # one with no positive is not precise
        return len(n) > 2 and bool(
            (total**2 / (variance + 1e-300)).sum() > special.chdtri(len(n) - 1, 2 * LEVEL)
        )

    return too_large(8) or too_large(24)
