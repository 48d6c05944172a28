"""Individuals with their pseudo-responses, smoothed over continuous and discrete covariates."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from poolreg._typing import Bools, Floats, Ints
from poolreg.kernels._moments import Smoother, ascending
from poolreg.moments._extent import TAIL, Extent
from poolreg.moments.curve._covariates import Points

# The range of bandwidths and covariates, within which their squares neither underflow nor overflow.
LEAST_SCALE, GREATEST_SCALE = 1e-150, 1e150
EPANECHNIKOV_STRETCH = 2.2  # the ratio of its best bandwidth to the Gaussian's, to two digits
CENTRAL_DEVIATIONS = 2.56  # the length of a standard normal's central 80%
ENOUGH_POOLS = 100  # expected in a thinned sample, for a choice by hash alone to be representative


@dataclass(frozen=True)
class Sample:
    """In ascending order of the first continuous covariate, which spares the engine a sort.

    A bandwidth has an entry for each continuous covariate, then one from 0 to 1 for each discrete
    one: the weight of another level or, if the levels are ordered, of each step between them.
    """

    points: Points
    ordered: tuple[bool, ...]  # by discrete covariate
    pool: Ints
    responses: Floats  # (response, individual)
    kernel: str
    weights: Floats | None = None  # with a mean of 1

    def __len__(self) -> int:
        return len(self.pool)

    @property
    def stretch(self) -> float:
        """The bandwidth that smooths as much as a Gaussian's of 1."""
        return 1.0 if self.kernel == "gaussian" else EPANECHNIKOV_STRETCH

    def smooth(
        self,
        at: Points,
        bandwidth: Floats,
        degree: int,
        *,
        left_out: Ints | None = None,
        variance: bool = False,
    ) -> Floats:
        """The local fits by (response, point), which are NaN where a window is thin.

        `left_out` is a pool to ignore at each point. `variance` adds a last row, which holds the
        factor that takes one response's variance to the fit's.
        """
        n_continuous = len(at.x)
        if n_continuous:
            x, targets, widths = self.points.x, at.x, bandwidth[:n_continuous]
        else:  # with everyone at one point, the fit is a weighted mean
            x, targets, widths = np.zeros((1, len(self))), np.zeros((1, at.x.shape[1])), np.ones(1)
        result = np.empty((len(self.responses) + variance, targets.shape[1]))
        for chosen, weights in self._by_level(at.codes, bandwidth[n_continuous:]):
            smoother = Smoother(
                x, widths, degree, self.kernel, weights, self.pool, typical_weight=1.0
            )
            where = np.ascontiguousarray(targets[:, chosen])
            fit = smoother.fit(
                self.responses, where, None if left_out is None else left_out[chosen]
            )
            result[: len(self.responses), chosen] = fit.coefficients[:, 0]
            if variance:
                result[-1, chosen] = smoother.variance_factor(fit, where)
        return result

    def _by_level(self, codes: Ints, borrowing: Floats) -> Iterator[tuple[Any, Floats | None]]:
        """For each combination of levels: the points that have it, and everyone's weight there."""
        if not len(codes):
            yield slice(None), self.weights
            return
        if not codes.size:
            return
        order = np.lexsort(codes)
        changes = np.flatnonzero(np.diff(codes[:, order]).any(axis=0)) + 1
        for chosen in np.split(order, changes):
            weights = np.ones(len(self)) if self.weights is None else self.weights.copy()
            for k, levels in enumerate(self.points.codes):
                steps = np.abs(np.arange(levels.max() + 1) - codes[k, chosen[0]])
                if not self.ordered[k]:  # every other level is one step away
                    steps = steps.clip(0, 1)
                weights *= (borrowing[k] ** steps)[levels]
            yield chosen, weights

    def reference_bandwidth(self) -> Floats:
        """The normal reference rule for each continuous covariate, from its central 80%."""
        central = Extent(np.sort(self.points.x, axis=1)).central(TAIL)
        deviation = np.ptp(central, axis=1) / CENTRAL_DEVIATIONS
        rate = len(self) ** (-1 / (4 + len(deviation)))
        return np.asarray(deviation * rate * self.stretch)

    def within(self, limits: Floats) -> Bools:
        """Who lies within a lower and an upper limit for each continuous covariate."""
        x = self.points.x
        return np.asarray(((x >= limits[:, :1]) & (x <= limits[:, 1:])).all(axis=0))

    def thinned(self, most: int, outcome: Ints) -> "Sample":
        """Whole pools with about `most` individuals. `outcome` labels each pool's responses."""
        if len(self) <= most:
            return self
        columns = [*self.points.x, *self.points.codes]
        step = -(-len(self) // most)  # rounded up
        chosen = np.flatnonzero(some_pools(self.pool, columns, outcome, step))
        return replace(
            self,
            points=self.points.take(chosen),
            pool=np.unique(self.pool[chosen], return_inverse=True)[1],
            responses=self.responses.take(chosen, axis=1),
            weights=None if self.weights is None else self.weights[chosen],
        )


def some_pools(pool: Ints, columns: Iterable[Floats | Ints], outcome: Ints, step: int) -> Bools:
    """The individuals of one pool in every `step`, chosen whatever the row order or the units."""
    # A pool's key is the sum of a hash of its members' ranks. Whole numbers add up exactly.
    hashes = np.zeros(len(pool), np.uint32)
    distinct = 0
    for ranks in map(_ranks, columns):
        distinct = max(distinct, int(ranks.max()))
        hashes += ranks
        hashes *= np.uint32(0x9E3779B1)
        hashes ^= hashes >> np.uint32(15)
    key = np.bincount(pool, hashes).astype(np.int64)
    if distinct > len(pool) // 2 and len(key) > ENOUGH_POOLS * step:  # take the multiples of step
        return np.asarray(key // step * step == key)[pool]
    # Under heavy ties many pools are alike, and each kind must keep its share of each outcome.
    chosen = np.zeros(len(key), bool)
    chosen[ascending(key + outcome[: len(key)] / (outcome.max() + 1))[0][::step]] = True
    return chosen[pool]


def _ranks(column: Floats | Ints) -> NDArray[np.uint32]:
    """Whole numbers in the order of the values, equal for ties. Sorted values need no sort."""
    if column.dtype.kind == "i":  # already a code
        return column.astype(np.uint32)
    if (column[1:] > column[:-1]).all():
        return np.arange(1, len(column) + 1, dtype=np.uint32)
    if (column[1:] < column[:-1]).any():
        return np.unique(column, return_inverse=True)[1].astype(np.uint32)
    return np.cumsum(np.append(True, column[1:] != column[:-1]), dtype=np.uint32)
