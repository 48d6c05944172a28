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
from poolreg.moments._extent import Extent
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
_LEAST_PRESENT = 0.05
_GRID = (np.arange(200) + 0.5) / 200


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
    low, high = extent.central(0.1)[0]
    grid = Points.along(low + (high - low) * _GRID)
    fitted = sample.smooth(grid, bandwidth, 0)
    for row, responses in zip(fitted, sample.responses, strict=True):
        known = ~np.isnan(row)  # there may be gaps in the data
        row[:] = np.interp(_GRID, _GRID[known], row[known]) if known.any() else responses.mean()
    return Pilot.of(fitted)


def spline_pilot(sample: Sample, extent: Extent) -> Pilot:
    """Least squares on a quadratic spline with five knots."""
    z, responses, _ = _scaled(sample, extent, 0.05)

    def basis(z: Floats) -> Floats:
        return np.array([z**0, z, z**2, *((z - k / 6).clip(0) ** 2 for k in range(1, 6))])

    columns = basis(z)
    coefficients = np.linalg.lstsq(columns @ columns.T, columns @ responses.T, rcond=1e-13)[0]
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
        """With the roughness at which this bandwidth is the best."""
        square, moment = _CONSTANTS[self.kernel, self.order - 1]
        bias = square * noise / (2 * self.order * (bandwidth / self.length) ** (2 * self.order + 1))
        return replace(self, roughness=bias / (moment / math.factorial(self.order)) ** 2)

    def best(self, noise: Floats) -> Floats:
        """The best bandwidth, given the variance of a mean of pseudo-responses."""
        square, moment = _CONSTANTS[self.kernel, self.order - 1]
        bias = max(self.roughness * (moment / math.factorial(self.order)) ** 2, 1e-100)
        width = (square * noise / (2 * self.order * bias)) ** (1 / (2 * self.order + 1))
        return np.asarray(np.minimum(width * self.length, self.widest))

    def error(self, bandwidth: Floats, noise: Floats, mates: Floats) -> Floats:
        """The curve's level is the estimated prevalence, whose variance is `noise` / (1 + `mates`).

        What that saves is of lower order, but large at any usual bandwidth.
        """
        (square, moment), width = _CONSTANTS[self.kernel, self.order - 1], bandwidth / self.length
        bias = self.roughness * (moment / math.factorial(self.order) * width**self.order) ** 2
        variance = np.maximum(square / width, self.share) - self.share * mates / (1 + mates)
        return np.asarray(bias + variance * noise)

    def variances(self, sample: Sample, plan: PoolModel, bandwidth: Floats) -> Floats:
        """As the pilot's, for each kind at its own bandwidth.

        A window takes its variance from all the risks in it, by the square of the kernel.
        """
        grid = Points.along(self.low + self.length * _GRID)
        tried, found = np.geomspace(bandwidth.min(), bandwidth.max(), 4), []
        for width in tried:
            fitted = sample.smooth(grid, np.array([width / np.sqrt(2)]), 1)
            known = ~np.isnan(fitted[0])
            found.append(
                (Pilot.of(fitted[:, known]) if known.mean() > 0.9 else self.pilot).variances(plan)
            )
        return np.array(
            [
                np.interp(h, tried, own)
                for h, own in zip(bandwidth, np.transpose(found), strict=True)
            ]
        )


def noise(model: PoolModel, pilot: Pilot, weights: Floats) -> float:
    """The variance of a weighted mean of all the pseudo-responses. `weights` is by kind."""
    total = model.people @ (weights**2 * pilot.variances(model))
    return float(total / (model.people @ weights) ** 2 / (1 - model.missing))


def global_error(
    sample: Sample, extent: Extent, model: PoolModel, pilot: Pilot, degree: int
) -> ErrorModel:
    """Roughness from one polynomial through all the data: a cubic, for a local line."""
    order = (degree | 1) + 1
    z, responses, _ = _scaled(sample, extent, 0.1)
    curves = [_polynomial(z, response, None, order + 1) for response in responses]
    z = z[np.searchsorted(z, 0) : np.searchsorted(z, 1, "right")]
    roughness = _roughness(model, pilot, z, [_values(curve.deriv(order), z) for curve in curves])
    return _error_model(sample, extent, 0.1, pilot, roughness, order)


def local_error(sample: Sample, extent: Extent, model: PoolModel, weights: Floats) -> ErrorModel:
    """Roughness from local cubics that leave out each individual's own pool."""
    pilot = spline_pilot(sample, extent)
    z, responses, individual = _scaled(sample, extent, 0.05)
    # The bandwidth that is best for estimating the roughness (Ruppert, Sheather and Wand).
    product = _second_times_fourth(z, responses[0], individual) / model.n_specimens
    constant = (3 / 8 if product < 0 else 15 / 16) / math.sqrt(math.pi)
    width = min((constant * noise(model, pilot, weights) / max(abs(product), 1e-100)) ** (1 / 7), 2)

    central = (z >= 0) & (z <= 1)
    pool = np.unique(sample.pool[sample.within(extent.bulk())], return_inverse=True)[1]
    for _ in range(8):  # under coarse ties, a cubic may need a wider window
        smoother = Smoother(z[None], np.array([width]), 3, "gaussian", individual, pool)
        second = smoother.fit(responses, z[None, central], pool[central]).coefficients[:, 2]
        second *= 2 / width**2
        if np.isnan(second).mean() < 0.01:
            break
        width *= 1.5
    roughness = _roughness(model, pilot, z[central], list(np.nan_to_num(second)))
    return _error_model(sample, extent, 0.05, pilot, roughness, 2)


def _roughness(model: PoolModel, pilot: Pilot, z: Floats, derivatives: Sequence[Floats]) -> float:
    """From each pseudo-response's derivative at the central individuals."""
    bias = derivatives[0]
    if model.hidden:
        risk, present = (np.interp(z, _GRID, curve) for curve in pilot)
        bias = (bias - risk * derivatives[1]) / np.sqrt(present)
    return float(bias @ bias / model.n_specimens)


def _error_model(
    sample: Sample, extent: Extent, tail: float, pilot: Pilot, roughness: float, order: int
) -> ErrorModel:
    length, widest = float(np.ptp(extent.central(tail))), float(np.ptp(extent.bulk()))
    return ErrorModel(
        pilot,
        roughness,
        order,
        sample.kernel,
        float(extent.central(tail)[0, 0]),
        length,
        widest,
        1 - 2 * tail,
    )


def _scaled(sample: Sample, extent: Extent, tail: float) -> tuple[Floats, Floats, Floats | None]:
    """The covariate with its central range as 0 to 1, responses and weights; less far outliers."""
    x, (low, high), (least, most) = sample.points.x[0], extent.central(tail)[0], extent.bulk()[0]
    kept = slice(np.searchsorted(x, least), np.searchsorted(x, most, "right"))
    weights = None if sample.weights is None else sample.weights[kept]
    responses = np.ascontiguousarray(sample.responses[:, kept])
    z = x[kept] - low
    z /= high - low
    return z, responses, weights


def _polynomial(z: Floats, response: Floats, weights: Floats | None, degree: int) -> Polynomial:
    """Least squares, for ascending z. Its degree is lower if there are too few distinct values."""
    if z[0] == z[-1]:
        return Polynomial([np.average(response, weights=weights)])
    domain = z[0], z[-1]
    degree = min(degree, int(np.count_nonzero(z[1:] != z[:-1])))
    # Rows are the powers and then the response, so one product gives both sides of the equations.
    rows, total = np.ones((degree + 2, min(len(z), _BLOCK))), np.zeros((degree + 2, degree + 2))
    for first in range(0, len(z), _BLOCK):
        block = slice(first, first + _BLOCK)
        own = rows[:, : len(z[block])]
        own[1], own[-1] = mapdomain(z[block], domain, (-1, 1)), response[block]
        for k in range(2, degree + 1):
            np.multiply(own[k - 1], own[1], own[k])
        total += products(own, [], own[0] if weights is None else weights[block])[1]
    return Polynomial(np.linalg.lstsq(total[:-1, :-1], total[:-1, -1], rcond=1e-14)[0], domain)


def _values(curve: Polynomial, z: Floats) -> Floats:
    """As curve(z), but by Horner's rule in place."""
    coefficients, (shift, scale) = curve.coef[::-1], curve.mapparms()
    values, mapped = np.full(len(z), coefficients[0]), z * scale
    mapped += shift
    for coefficient in coefficients[1:]:
        values *= mapped
        values += coefficient
    return values


def _second_times_fourth(z: Floats, response: Floats, weights: Floats | None) -> float:
    """Summed over the central range, from quartics in as many blocks as Mallows' Cp picks."""
    distinct = np.append(0, np.cumsum(z[1:] != z[:-1]))
    most = max(min(len(z) // 20, (distinct[-1] + 1) // 10, 5), 1)
    errors, products = np.zeros((2, most))
    for k in range(most):
        edges = np.searchsorted(z, z[np.arange(k + 1) * len(z) // (k + 1)])
        for first, end in pairwise(np.unique(np.append(edges, len(z)))):
            part, weight = z[first:end], None if weights is None else weights[first:end]
            quartic = _polynomial(part, response[first:end], weight, 4)
            squares = (response[first:end] - _values(quartic, part)) ** 2
            errors[k] += squares.sum() if weight is None else squares @ weight
            part = part[(part >= 0) & (part <= 1)]
            products[k] += _values(quartic.deriv(2), part) @ _values(quartic.deriv(4), part)
    variance = errors[-1] / max(len(z) - 5 * most, 1)
    return float(products[np.argmin(errors + 10 * np.arange(most) * variance)])
