"""Pilot curves, and bandwidths that minimise the asymptotic error, for one continuous covariate."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from numpy.polynomial.polyutils import mapdomain

from poolreg._typing import Floats, Ints
from poolreg.kernels._engine import products
from poolreg.kernels._moments import Smoother
from poolreg.moments._extent import TAIL, Extent
from poolreg.moments._pseudo import PoolModel
from poolreg.moments.curve._covariates import Points
from poolreg.moments.curve._cross_validation import cross_validate
from poolreg.moments.curve._sample import Sample

# By kernel and odd degree: the equivalent kernel's integrated square, and its first moment that
# is not zero.
_CONSTANTS = {
    ("gaussian", 1): (1 / (2 * math.sqrt(math.pi)), 1.0),
    ("gaussian", 3): (27 / (32 * math.sqrt(math.pi)), -3.0),
    ("epanechnikov", 1): (3 / 5, 1 / 5),
    ("epanechnikov", 3): (5 / 4, -1 / 21),
}
# The pilot only enters an integral, so this many individuals are plenty to choose its bandwidth.
MOST_FOR_PILOT = 10_000
_BLOCK = 32768  # individuals whose powers fit in the cache
_LEAST_PRESENT = 0.05  # a pilot's chance of a specimen is kept above this, as it is divided by
_GRID = (np.arange(200) + 0.5) / 200  # the midpoints of equal cells of the central range
_LOCAL_TAIL = 0.05  # replaces TAIL in the local rule, whose central range is wider
_TINY = 1e-100  # stands for a roughness of zero, which is divided by
# Relative singular values of the normal equations, below which a direction is lost in rounding.
_SPLINE_RCOND, _POLYNOMIAL_RCOND = 1e-13, 1e-14

# A planned study's variance is found at a few bandwidths, and interpolated. At one that leaves the
# curve unknown on too much of the grid, the pilot stands in.
_BANDWIDTHS_TRIED, _LEAST_KNOWN = 4, 0.9
# The window of the local cubics starts at no more than this many central ranges. It is widened, up
# to so many times, until almost no individual lacks a fit.
_WIDEST_START, _WIDEN, _MOST_TRIES, _MOST_UNKNOWN = 2, 1.5, 8, 0.01
# Quartics are fitted in up to so many blocks, each with enough individuals and distinct values.
_MOST_BLOCKS, _PER_BLOCK, _DISTINCT_PER_BLOCK = 5, 20, 10
_PER_QUARTIC = 5  # coefficients


class Pilot(NamedTuple):
    """A rough curve on an even grid over the central range."""

    risk: Floats
    present: Floats  # the chance of a specimen; 1 unless only the count in each pool is known

    @classmethod
    def of(cls, fitted: Floats) -> "Pilot":
        """From the smoothed pseudo-responses."""
        present = fitted[1].clip(_LEAST_PRESENT, 1) if len(fitted) > 1 else np.ones_like(fitted[0])
        return cls((fitted[0] / present).clip(0, 1), present)

    def variances(self, model: PoolModel) -> Floats:
        """By kind of pool, the mean variance over the central range: 1 over the optimal weight."""
        variance = np.abs(model.variance(self.risk, self.present)) * self.present
        # A pilot of 0 throughout, under a perfect test, would give some pools infinite weight.
        return np.asarray(np.maximum(variance.mean(axis=1), 1 / model.people.sum()))


def kernel_pilot(sample: Sample, outcome: Ints, extent: Extent) -> Pilot:
    """Local constant, with a cross-validated bandwidth."""
    sample = replace(sample, weights=None, kernel="gaussian")
    bandwidth = cross_validate(sample, outcome, extent, 0, np.array([np.nan]), MOST_FOR_PILOT)
    low, high = extent.central(TAIL)[0]
    grid = Points.along(low + (high - low) * _GRID)
    fitted = sample.smooth(grid, bandwidth, 0)
    for row, responses in zip(fitted, sample.responses, strict=True):
        known = ~np.isnan(row)  # there may be gaps in the data
        row[:] = np.interp(_GRID, _GRID[known], row[known]) if known.any() else responses.mean()
    return Pilot.of(fitted)


def spline_pilot(sample: Sample, extent: Extent) -> Pilot:
    """Least squares on a quadratic spline with five knots."""
    z, responses, _ = _scaled(sample, extent, _LOCAL_TAIL)

    def basis(z: Floats) -> Floats:
        return np.array([z**0, z, z**2, *((z - k / 6).clip(0) ** 2 for k in range(1, 6))])

    columns = basis(z)
    coefficients = np.linalg.lstsq(columns @ columns.T, columns @ responses.T, rcond=_SPLINE_RCOND)[
        0
    ]
    return Pilot.of(coefficients.T @ basis(_GRID))


@dataclass(frozen=True)
class ErrorModel:
    """The curve's asymptotic squared error over the central range, weighted by the density.

    Lengths are in units of that range, so that no power of them overflows.
    """

    pilot: Pilot
    roughness: float  # the mean square of the derivative that makes the bias
    order: int  # of that derivative
    kernel: str
    low: float  # where the central range starts
    length: float
    widest: float  # the range of the data
    share: float  # of individuals in the central range

    def with_best(self, bandwidth: float, noise: float) -> "ErrorModel":
        """The same model, but with the roughness at which this bandwidth is the best."""
        square, moment = _CONSTANTS[self.kernel, self.order - 1]
        bias = square * noise / (2 * self.order * (bandwidth / self.length) ** (2 * self.order + 1))
        return replace(self, roughness=bias / (moment / math.factorial(self.order)) ** 2)

    def best(self, noise: Floats) -> Floats:
        """The best bandwidth, given the variance of a mean of pseudo-responses."""
        square, moment = _CONSTANTS[self.kernel, self.order - 1]
        bias = max(self.roughness * (moment / math.factorial(self.order)) ** 2, _TINY)
        width = (square * noise / (2 * self.order * bias)) ** (1 / (2 * self.order + 1))
        return np.asarray(np.minimum(width * self.length, self.widest))

    def error(self, bandwidth: Floats, noise: Floats, mates: Floats) -> Floats:
        """The squared bias plus the variance, for pools in which each member has so many `mates`.

        The curve's level is the estimated prevalence, whose variance is only `noise` / (1 +
        `mates`). What that saves is of lower order, but large at any usual bandwidth.
        """
        square, moment = _CONSTANTS[self.kernel, self.order - 1]
        width = bandwidth / self.length
        bias = self.roughness * (moment / math.factorial(self.order) * width**self.order) ** 2
        variance = np.maximum(square / width, self.share) - self.share * mates / (1 + mates)
        return np.asarray(bias + variance * noise)

    def variances(self, sample: Sample, plan: PoolModel, bandwidth: Floats) -> Floats:
        """Like `Pilot.variances`, but for each kind of pool at its own bandwidth.

        A window takes its variance from all the risks in it, by the square of the kernel.
        """
        grid = Points.along(self.low + self.length * _GRID)
        tried = np.geomspace(bandwidth.min(), bandwidth.max(), _BANDWIDTHS_TRIED)
        by_width = []
        for width in tried:
            fitted = sample.smooth(grid, np.array([width / np.sqrt(2)]), 1)
            known = ~np.isnan(fitted[0])
            pilot = Pilot.of(fitted[:, known]) if known.mean() > _LEAST_KNOWN else self.pilot
            by_width.append(pilot.variances(plan))
        by_kind = zip(bandwidth, np.transpose(by_width), strict=True)
        return np.array([np.interp(width, tried, variances) for width, variances in by_kind])


def noise(model: PoolModel, pilot: Pilot, weights: Floats) -> float:
    """The variance of a weighted mean of all the pseudo-responses. `weights` is by kind."""
    total = model.people @ (weights**2 * pilot.variances(model))
    return float(total / (model.people @ weights) ** 2 / (1 - model.missing))


def global_error(
    sample: Sample, extent: Extent, model: PoolModel, pilot: Pilot, degree: int
) -> ErrorModel:
    """Roughness from one polynomial through all the data: a cubic, for a local line."""
    order = (degree | 1) + 1  # an even degree is treated as the odd one above it
    z, responses, _ = _scaled(sample, extent, TAIL)
    curves = [_polynomial(z, response, None, order + 1) for response in responses]
    z = z[np.searchsorted(z, 0) : np.searchsorted(z, 1, "right")]
    roughness = _roughness(model, pilot, z, [_values(curve.deriv(order), z) for curve in curves])
    return _error_model(sample, extent, TAIL, pilot, roughness, order)


def local_error(sample: Sample, extent: Extent, model: PoolModel, weights: Floats) -> ErrorModel:
    """Roughness from local cubics that leave out each individual's own pool."""
    pilot = spline_pilot(sample, extent)
    z, responses, individual_weights = _scaled(sample, extent, _LOCAL_TAIL)
    # The bandwidth that is best for estimating the roughness. See Ruppert, Sheather and Wand, "An
    # effective bandwidth selector for local least squares regression".
    product = _second_times_fourth(z, responses[0], individual_weights) / model.n_specimens
    constant = (3 / 8 if product < 0 else 15 / 16) / math.sqrt(math.pi)
    width = (constant * noise(model, pilot, weights) / max(abs(product), _TINY)) ** (1 / 7)
    width = min(width, _WIDEST_START)

    central = (z >= 0) & (z <= 1)
    pool = np.unique(sample.pool[sample.within(extent.bulk())], return_inverse=True)[1]
    for _ in range(_MOST_TRIES):  # under coarse ties, a cubic may need a wider window
        smoother = Smoother(z[None], np.array([width]), 3, "gaussian", individual_weights, pool)
        second = smoother.fit(responses, z[None, central], pool[central]).coefficients[:, 2]
        second *= 2 / width**2
        if np.isnan(second).mean() < _MOST_UNKNOWN:
            break
        width *= _WIDEN
    roughness = _roughness(model, pilot, z[central], list(np.nan_to_num(second)))
    return _error_model(sample, extent, _LOCAL_TAIL, pilot, roughness, 2)


def _roughness(model: PoolModel, pilot: Pilot, z: Floats, derivatives: Sequence[Floats]) -> float:
    """The roughness, from each pseudo-response's derivative at the central individuals."""
    bias = derivatives[0]
    if model.hidden:
        risk, present = (np.interp(z, _GRID, curve) for curve in pilot)
        bias = (bias - risk * derivatives[1]) / np.sqrt(present)
    return float(bias @ bias / model.n_specimens)


def _error_model(
    sample: Sample, extent: Extent, tail: float, pilot: Pilot, roughness: float, order: int
) -> ErrorModel:
    central = extent.central(tail)
    return ErrorModel(
        pilot,
        roughness,
        order,
        sample.kernel,
        low=float(central[0, 0]),
        length=float(np.ptp(central)),
        widest=float(np.ptp(extent.bulk())),
        share=1 - 2 * tail,
    )


def _scaled(sample: Sample, extent: Extent, tail: float) -> tuple[Floats, Floats, Floats | None]:
    """The covariate, the responses and the weights, without far outliers.

    The covariate is scaled so that its central range runs from 0 to 1.
    """
    x = sample.points.x[0]
    low, high = extent.central(tail)[0]
    least, most = extent.bulk()[0]
    bulk = slice(np.searchsorted(x, least), np.searchsorted(x, most, "right"))
    weights = None if sample.weights is None else sample.weights[bulk]
    responses = np.ascontiguousarray(sample.responses[:, bulk])
    z = x[bulk] - low
    z /= high - low
    return z, responses, weights


def _polynomial(z: Floats, response: Floats, weights: Floats | None, degree: int) -> Polynomial:
    """Least squares, for ascending z. Its degree is lower if there are too few distinct values."""
    if z[0] == z[-1]:
        return Polynomial([np.average(response, weights=weights)])
    domain = z[0], z[-1]
    degree = min(degree, int(np.count_nonzero(z[1:] != z[:-1])))
    # Rows are the powers and then the response, so one product gives both sides of the equations.
    buffer = np.ones((degree + 2, min(len(z), _BLOCK)))
    total = np.zeros((degree + 2, degree + 2))
    for first in range(0, len(z), _BLOCK):
        block = slice(first, first + _BLOCK)
        powers = buffer[:, : len(z[block])]
        powers[1] = mapdomain(z[block], domain, (-1, 1))
        powers[-1] = response[block]
        for k in range(2, degree + 1):
            np.multiply(powers[k - 1], powers[1], powers[k])
        total += products(powers, [], powers[0] if weights is None else weights[block])[1]
    return Polynomial(
        np.linalg.lstsq(total[:-1, :-1], total[:-1, -1], rcond=_POLYNOMIAL_RCOND)[0], domain
    )


def _values(curve: Polynomial, z: Floats) -> Floats:
    """As curve(z), but by Horner's rule in place."""
    coefficients = curve.coef[::-1]
    shift, scale = curve.mapparms()
    values = np.full(len(z), coefficients[0])
    mapped = z * scale
    mapped += shift
    for coefficient in coefficients[1:]:
        values *= mapped
        values += coefficient
    return values


def _second_times_fourth(z: Floats, response: Floats, weights: Floats | None) -> float:
    """The product of the curve's second and fourth derivatives, summed over the central range.

    The derivatives come from quartics, fitted in as many blocks as Mallows' Cp picks.
    """
    distinct = np.append(0, np.cumsum(z[1:] != z[:-1]))
    most = max(
        min(len(z) // _PER_BLOCK, (distinct[-1] + 1) // _DISTINCT_PER_BLOCK, _MOST_BLOCKS), 1
    )
    errors, sums = np.zeros((2, most))
    for k in range(most):
        edges = np.searchsorted(z, z[np.arange(k + 1) * len(z) // (k + 1)])
        for first, end in pairwise(np.unique(np.append(edges, len(z)))):
            part = z[first:end]
            weight = None if weights is None else weights[first:end]
            quartic = _polynomial(part, response[first:end], weight, 4)
            squares = (response[first:end] - _values(quartic, part)) ** 2
            errors[k] += squares.sum() if weight is None else squares @ weight
            part = part[(part >= 0) & (part <= 1)]
            sums[k] += _values(quartic.deriv(2), part) @ _values(quartic.deriv(4), part)
    variance = errors[-1] / max(len(z) - _PER_QUARTIC * most, 1)
    return float(sums[np.argmin(errors + 2 * _PER_QUARTIC * np.arange(most) * variance)])
