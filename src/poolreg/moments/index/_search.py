"""The single-index criterion, its gradient, and the search for its minimum."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import optimize

from poolreg._typing import Floats, Ints
from poolreg.kernels import _kernel
from poolreg.kernels._config import settings

# Bandwidths are in standard deviations of the index.
_SCREENING_BANDWIDTH = 0.3  # at which starting directions are compared
_WIDEST = 10.0  # the curve is by then a straight line
_NARROWEST = 3  # over the root of the number of individuals, so that windows are not empty
_CURVE_DF = 1.6  # over the bandwidth: the curve's degrees of freedom, on an index 4 deviations wide

# The criterion has local minima, so the search starts from the best few of many directions.
_N_STARTS, _N_RANDOM = 4, 24
_SAME_DIRECTION = 0.95  # a cosine, which is also the correlation of the two indices
_RIVAL_WITHIN = 2  # of the best log-likelihood, which is about the drop at a 95% limit
_SEPARATION_PARAMETERS = 3  # what a separate curve for an indicator's group is charged as
_OVERLAPPING, _SEPARATE = 0.6, 0.8  # squared correlations with the index; see `separation`

# The optimiser's first step has length 1, which this makes a turn of a tenth of a radian.
_STRETCH = 10.0
# Gradients of the log-likelihood at which it stops. A rough one is enough to compare minima.
_TOLERANCE, _ROUGH_TOLERANCE = 1e-3, 0.1
# The gradient should end the search, so the other rules for stopping are set out of its way.
_LEAST_IMPROVEMENT, _MAX_ITERATIONS = 1e-12, 300
_MEMORY = 20  # past steps from which L-BFGS estimates the curvature: twice SciPy's default
_LEAST_CRITERION = 1e-12  # added so that a perfect fit has a logarithm


class Minimum(NamedTuple):
    direction: Floats
    bandwidth: float
    value: float  # on the scale of a negative log-likelihood
    converged: bool


@dataclass(frozen=True)
class IndexProblem:
    """Covariates are whitened and readings standardised, so that units do not matter."""

    x: Floats  # (covariate, individual)
    pool: Ints
    total: Floats  # by pool; see Totals
    variance: Floats  # of each total, in proportion
    mates: Floats | float = 0.0

    @cached_property
    def response(self) -> Floats:
        """By pool: the pseudo-response of its members."""
        return self.total - self.mates

    @cached_property
    def _by_pool(self) -> tuple[Floats, Ints]:
        """The covariates pool after pool, and where each pool starts."""
        order = np.argsort(self.pool, kind="stable")
        return self.x.take(order, axis=1), np.append(0, np.bincount(self.pool).cumsum())

    def criterion(
        self, scaled: Floats, leave_out: bool, gradient: bool = True
    ) -> tuple[float, Floats]:
        """The mean squared error of the pools' totals, each over its variance, and the gradient.

        `scaled` is the coefficients over the bandwidth, on which alone the criterion depends.
        """
        x, start = self._by_pool
        value, by_individual = _kernel.index_criterion(
            scaled @ x,
            start,
            self.response,
            self.total,
            self.variance,
            leave_out,
            gradient,
            settings(),
        )
        return value, x @ by_individual if gradient else by_individual

    def joint_criterion(self, point: Floats, bic: bool) -> tuple[float, Floats]:
        """The cross-validation criterion in a direction and, last, the log of the bandwidth.

        `bic` raises the cost of each degree of freedom of the curve from cross-validation's, which
        is AIC's, to BIC's.
        """
        length = np.linalg.norm(point[:-1])
        unit = point[:-1] / length
        bandwidth = np.exp(point[-1])
        n_pools = len(self.total)
        cost = _CURVE_DF / bandwidth * (np.log(n_pools) - 2) / n_pools if bic else 0.0
        value, slope = self.criterion(unit / bandwidth, leave_out=True)
        along = slope @ unit / bandwidth
        slope = np.append((slope / bandwidth - along * unit) / length, -along - value * cost)
        return value * np.exp(cost), slope * np.exp(cost)

    def fixed_criterion(
        self, point: Floats, metric: Floats, leave_out: bool
    ) -> tuple[float, Floats]:
        """The criterion in a direction whose bandwidth is the length of metric @ direction."""
        image = metric @ point
        bandwidth = np.linalg.norm(image)
        value, slope = self.criterion(point / bandwidth, leave_out)
        return value, (slope - slope @ point * (image @ metric) / bandwidth**2) / bandwidth

    def cross_validate(
        self, start: Floats, bandwidth: float = _SCREENING_BANDWIDTH, screening: bool = False
    ) -> Minimum:
        """The nearest minimum in direction and bandwidth together.

        While `screening` several starts, it is found roughly, and with BIC's cost for the curve.
        """
        narrowest = min(_NARROWEST / np.sqrt(len(self.pool)), _SCREENING_BANDWIDTH)
        bounds = [(-np.inf, np.inf)] * len(start) + [(np.log(narrowest), np.log(_WIDEST))]
        objective = partial(self.joint_criterion, bic=screening)
        tolerance = _ROUGH_TOLERANCE if screening else _TOLERANCE
        point, value, converged = self._descend(
            objective, np.append(start, np.log(bandwidth)), bounds, tolerance
        )
        direction = point[:-1] / np.linalg.norm(point[:-1])
        return Minimum(direction, float(np.exp(point[-1])), value, converged)

    def at_bandwidth(self, start: Floats, metric: Floats, leave_out: bool) -> Minimum:
        """The nearest minimum in direction alone."""
        objective = partial(self.fixed_criterion, metric=metric, leave_out=leave_out)
        point, value, converged = self._descend(objective, start, [(-np.inf, np.inf)] * len(start))
        direction = point / np.linalg.norm(point)
        return Minimum(direction, float(np.linalg.norm(metric @ direction)), value, converged)

    def _descend(
        self,
        objective: Callable[[Floats], tuple[float, Floats]],
        start: Floats,
        bounds: list[tuple[float, float]],
        tolerance: float = _TOLERANCE,
    ) -> tuple[Floats, float, bool]:
        """The nearest minimum, its negative log-likelihood, and whether the search converged."""

        def negative_log_likelihood(point: Floats) -> tuple[float, Floats]:
            """On this scale, a change of 1/2 is one standard error, however strong the signal."""
            value, slope = objective(point / _STRETCH)
            value += _LEAST_CRITERION
            half = len(self.total) / 2
            return half * np.log(value), half * slope / (value * _STRETCH)

        result = optimize.minimize(
            negative_log_likelihood,
            start * _STRETCH,
            jac=True,
            method="L-BFGS-B",
            bounds=[(low * _STRETCH, high * _STRETCH) for low, high in bounds],
            options={
                "gtol": tolerance,
                "ftol": _LEAST_IMPROVEMENT,
                "maxiter": _MAX_ITERATIONS,
                "maxcor": _MEMORY,
            },
        )
        # A line search may fail in the rounding error of a minimum that has been reached.
        converged = bool(result.success or np.abs(result.jac).max() < _ROUGH_TOLERANCE)
        return result.x / _STRETCH, float(result.fun), converged

    def starts(self) -> list[Floats]:
        """The best few of many directions, no two of them close."""
        n_covariates = len(self.x)
        scattered = np.random.default_rng(0).normal(size=(_N_RANDOM, n_covariates))
        directions = np.vstack([self._regression_directions(), np.eye(n_covariates), scattered])
        lengths = np.linalg.norm(directions, axis=1)
        directions = directions[lengths > 0] / lengths[lengths > 0, None]
        values = [
            self.criterion(d / _SCREENING_BANDWIDTH, leave_out=True, gradient=False)[0]
            for d in directions
        ]
        chosen: list[Floats] = []
        for direction in directions[np.argsort(values, kind="stable")]:
            if all(abs(direction @ other) < _SAME_DIRECTION for other in chosen):
                chosen.append(direction)
        return chosen[:_N_STARTS]

    def _regression_directions(self) -> Floats:
        """Least squares, which is zero for a symmetric curve, and the axes of the curvature."""
        totals = np.array([np.bincount(self.pool, row) for row in self.x])
        line = np.linalg.lstsq(
            (totals / self.variance) @ totals.T, totals @ (self.total / self.variance)
        )[0]
        residual = ((self.total - line @ totals) / self.variance)[self.pool]
        axes = np.linalg.eigh((self.x * residual) @ self.x.T)[1]
        return np.array([line, axes[:, 0], axes[:, -1]])


def search(
    problem: IndexProblem, metric: Floats | None, indicators: Floats
) -> tuple[Minimum, bool]:
    """The estimate, and whether a quite different direction fits about as well.

    `metric` is None to choose the bandwidth. `indicators` has a row for each covariate with two
    values, whose product with a direction is the correlation of that covariate with the index.
    """
    if metric is None:
        minima = [problem.cross_validate(start, screening=True) for start in problem.starts()]
    else:
        minima = [problem.at_bandwidth(start, metric, leave_out=True) for start in problem.starts()]
    # A large coefficient on an indicator pulls its two groups apart, and gives each a curve of its
    # own. That imitates any true index, so it is charged BIC's price for three more parameters.
    charge = _SEPARATION_PARAMETERS / 2 * np.log(len(problem.total))
    scores = np.array([m.value + charge * separation(indicators, m.direction) for m in minima])
    best = minima[int(scores.argmin())]
    rivalled = any(
        score < scores.min() + _RIVAL_WITHIN
        and abs(other.direction @ best.direction) < _SAME_DIRECTION
        for score, other in zip(scores, minima, strict=True)
    )
    if metric is None:
        best = problem.cross_validate(best.direction, best.bandwidth)
        metric = best.bandwidth * np.eye(len(problem.x))
    final = problem.at_bandwidth(best.direction, metric, leave_out=False)
    return final._replace(converged=best.converged and final.converged), rivalled


def separation(indicators: Floats, direction: Floats) -> float:
    """From 0, if every indicator's groups overlap along the index, to 1, if one's hardly do.

    The ends are where equal groups lie about 2.5 and 4 standard deviations apart.
    """
    strongest = ((indicators @ direction) ** 2).max(initial=0)
    return float(np.interp(strongest, [_OVERLAPPING, _SEPARATE], [0, 1]))
