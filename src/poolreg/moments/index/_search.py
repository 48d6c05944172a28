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

_SCREENING_BANDWIDTH = 0.3
_N_STARTS = 4
_WIDEST = 10.0
# The optimiser's first step has length 1, which this makes a turn of a tenth of a radian.
_STRETCH = 10.0


class Minimum(NamedTuple):
    direction: Floats
    bandwidth: float
    value: float  # on the scale of a negative log-likelihood
    reached: bool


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

    def joint_criterion(self, point: Floats, frugal: bool) -> tuple[float, Floats]:
        """The cross-validation criterion in a direction and, last, the log of the bandwidth.

        `frugal` raises the cost of each degree of freedom of the curve from cross-validation's,
        which is AIC's, to BIC's. An index four deviations wide has about 1.6 / bandwidth of them.
        """
        length, bandwidth = np.linalg.norm(point[:-1]), np.exp(point[-1])
        unit, n_pools = point[:-1] / length, len(self.total)
        cost = 1.6 / bandwidth * (np.log(n_pools) - 2) / n_pools if frugal else 0.0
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
        self, start: Floats, bandwidth: float = _SCREENING_BANDWIDTH, frugal: bool = False
    ) -> Minimum:
        """The nearest minimum in direction and bandwidth together; roughly, if `frugal`."""
        narrowest = min(3 / np.sqrt(len(self.pool)), _SCREENING_BANDWIDTH)
        bounds = [(-np.inf, np.inf)] * len(start) + [(np.log(narrowest), np.log(_WIDEST))]
        objective = partial(self.joint_criterion, frugal=frugal)
        point, value, reached = self._descend(
            objective, np.append(start, np.log(bandwidth)), bounds, 0.1 if frugal else 1e-3
        )
        direction = point[:-1] / np.linalg.norm(point[:-1])
        return Minimum(direction, float(np.exp(point[-1])), value, reached)

    def at_bandwidth(self, start: Floats, metric: Floats, leave_out: bool) -> Minimum:
        """The nearest minimum in direction alone."""
        objective = partial(self.fixed_criterion, metric=metric, leave_out=leave_out)
        point, value, reached = self._descend(objective, start, [(-np.inf, np.inf)] * len(start))
        direction = point / np.linalg.norm(point)
        return Minimum(direction, float(np.linalg.norm(metric @ direction)), value, reached)

    def _descend(
        self,
        objective: Callable[[Floats], tuple[float, Floats]],
        start: Floats,
        bounds: list[tuple[float, float]],
        tolerance: float = 1e-3,
    ) -> tuple[Floats, float, bool]:
        def log_likelihood(point: Floats) -> tuple[float, Floats]:
            """On this scale, a change of 1/2 is one standard error, however strong the signal."""
            value, slope = objective(point / _STRETCH)
            value, half = value + 1e-12, len(self.total) / 2
            return half * np.log(value), half * slope / (value * _STRETCH)

        found = optimize.minimize(
            log_likelihood,
            start * _STRETCH,
            jac=True,
            method="L-BFGS-B",
            bounds=[(low * _STRETCH, high * _STRETCH) for low, high in bounds],
            options={"gtol": tolerance, "ftol": 1e-12, "maxiter": 300, "maxcor": 20},
        )
        # A line search may fail in the rounding error of a minimum that has been reached.
        reached = bool(found.success or np.abs(found.jac).max() < 0.1)
        return found.x / _STRETCH, float(found.fun), reached

    def starts(self) -> list[Floats]:
        """The best few of many directions, no two of them close."""
        n_covariates = len(self.x)
        scattered = np.random.default_rng(0).normal(size=(24, n_covariates))
        directions = np.vstack([self._regression_directions(), np.eye(n_covariates), scattered])
        lengths = np.linalg.norm(directions, axis=1)
        directions = directions[lengths > 0] / lengths[lengths > 0, None]
        values = [self.criterion(d / _SCREENING_BANDWIDTH, True, False)[0] for d in directions]
        chosen: list[Floats] = []
        for direction in directions[np.argsort(values, kind="stable")]:
            if all(abs(direction @ other) < 0.95 for other in chosen):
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
        minima = [problem.cross_validate(start, frugal=True) for start in problem.starts()]
    else:
        minima = [problem.at_bandwidth(start, metric, True) for start in problem.starts()]
    # A large coefficient on an indicator pulls its two groups apart, and gives each a curve of its
    # own. That imitates any true index, so it is charged BIC's price for three more parameters.
    charge = 1.5 * np.log(len(problem.total))
    scores = np.array([m.value + charge * separation(indicators, m.direction) for m in minima])
    best = minima[int(scores.argmin())]
    rivalled = any(
        score < scores.min() + 2 and abs(other.direction @ best.direction) < 0.95
        for score, other in zip(scores, minima, strict=True)
    )
    if metric is None:
        best = problem.cross_validate(best.direction, best.bandwidth)
        metric = best.bandwidth * np.eye(len(problem.x))
    final = problem.at_bandwidth(best.direction, metric, leave_out=False)
    return final._replace(reached=best.reached and final.reached), rivalled


def separation(indicators: Floats, direction: Floats) -> float:
    """From 0, if every indicator's groups overlap along the index, to 1, if one's hardly do.

    The ends are where equal groups lie about 2.5 and 4 standard deviations apart.
    """
    return float(np.interp(((indicators @ direction) ** 2).max(initial=0), [0.6, 0.8], [0, 1]))
