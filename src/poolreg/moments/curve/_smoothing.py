"""How much a curve is smoothed: the weights of the kinds of pool, and the bandwidths."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from poolreg._typing import Floats, Ints
from poolreg.moments._extent import Extent
from poolreg.moments._pseudo import Pseudo
from poolreg.moments._randomness import LEVEL
from poolreg.moments.curve import _plugin
from poolreg.moments.curve._covariates import Points
from poolreg.moments.curve._cross_validation import cross_validate
from poolreg.moments.curve._sample import Sample

MOST_FOR_RESCUE = 100_000  # individuals on whom a bandwidth is then cross-validated

# The test of a plug-in bandwidth. Residuals are summed in slices of about equal counts, within
# which the curve is taken as constant. A few groups of slices show a broad miss, and many a narrow.
N_SLICES, FEW_GROUPS, MANY_GROUPS = 400, 8, 24
TINY = 1e-300  # keeps a variance of zero from being divided by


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
    fixed: Floats,
    optimal_weights: bool,
    *,
    check: bool,
) -> Smoothing:
    """The weights, and then the bandwidths that are NaN in `fixed`.

    With `check`, a plug-in bandwidth is tried on the data, and cross-validation takes over if it
    misses the curve.
    """
    model, pools = pseudo.model, pseudo.pools
    # Pools with the same outcome have the same pseudo-responses.
    outcome = (pools.n_specimens * len(model.size) + pseudo.kind) * 2 + pools.positive
    by_kind = np.ones(len(model.size))
    weigh = optimal_weights and pseudo.may_weigh
    if weigh or rule == "plugin":
        pilot = _pilot(sample, outcome, extent)
    if weigh:
        by_kind = 1 / pilot.variances(model)
        individual = by_kind[pseudo.kind][sample.pool]
        sample = replace(sample, weights=individual / individual.mean())
    error = None
    if rule == "plugin":
        error = _plugin.global_error(sample, extent, model, pilot, degree)
    elif rule == "local-plugin":
        error = _plugin.local_error(sample, extent, model, by_kind)
    if error is None:
        bandwidth = cross_validate(sample, outcome, extent, degree, fixed)
        if model.hidden and len(sample.points.codes):
            # The curve is a ratio, so levels may merge only as far as both of its parts allow.
            continuous_fixed = np.where(
                np.arange(len(fixed)) < len(sample.points.x), bandwidth, fixed
            )
            counts = replace(sample, responses=sample.responses[1:])
            bandwidth = np.minimum(
                bandwidth, cross_validate(counts, outcome, extent, degree, continuous_fixed)
            )
        return Smoothing(by_kind, sample.weights, bandwidth, rule, None)
    noise = np.array([_plugin.noise(model, error.pilot, by_kind)])
    bandwidth = error.best(noise)
    # An even degree has the bandwidth of the one above, and more bias than that allows for.
    if check and _misses_the_curve(sample, bandwidth, degree | 1):
        bandwidth = cross_validate(
            sample, outcome, extent, degree, fixed, MOST_FOR_RESCUE, too_wide=bandwidth
        )
        rule = f"cv, as the {rule} bandwidth missed the curve"
        error = error.with_best(float(bandwidth[0]), float(noise[0]))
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
    first = np.unique(np.searchsorted(x, x[np.arange(N_SLICES) * len(x) // N_SLICES]))
    count = np.diff(first, append=len(x))
    middle = Points.along(x[first + count // 2])
    fitted = sample.smooth(middle, bandwidth, degree)[0]
    sums, squares = np.add.reduceat(response, first), np.add.reduceat(response**2, first)
    fitted = np.where(np.isnan(fitted), sums / count, fitted)
    residual = sums - count * fitted
    squares = squares - 2 * fitted * sums + count * fitted**2  # now about the curve
    residual -= count * residual.sum() / len(x)

    def too_large(n_groups: int) -> bool:
        group = np.unique(n_groups * first // len(x), return_inverse=True)[1]
        n, total, group_squares = (np.bincount(group, each) for each in (count, residual, squares))
        # A group with no positive has tiny squares, but is no more precise than the average.
        variance = np.maximum(group_squares, n * squares.sum() / len(x))
        if len(n) <= 2:
            return False
        chi_squared = (total**2 / (variance + TINY)).sum()
        return bool(chi_squared > special.chdtri(len(n) - 1, 2 * LEVEL))

    return too_large(FEW_GROUPS) or too_large(MANY_GROUPS)
