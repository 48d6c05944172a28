"""The penalised likelihood of linear terms and smooths, in the solver's parameters.

These are the linear terms' coefficients (with each smooth's straight part), then each smooth's
curved coefficients, then any estimated accuracy.
"""

from collections.abc import Sequence
from functools import cached_property, partial
from itertools import pairwise

import numpy as np
import scipy.linalg
import scipy.sparse

from poolreg._typing import Floats
from poolreg.fitting._estimates import variances
from poolreg.fitting._regression import Regression
from poolreg.fitting._solver import Objective, Point, Solution, maximise
from poolreg.kernels._engine import Band, products
from poolreg.terms._smooth import Basis


def sparse_rows(dense: Floats, bands: Sequence[Band]) -> scipy.sparse.csr_array:
    """A (row, column) design of dense columns and then bands."""
    starts = np.cumsum([dense.shape[1], *(band.n_columns for band in bands)])
    columns = [np.broadcast_to(np.arange(dense.shape[1]), dense.shape)]
    columns += [
        band.first[:, None] + np.arange(s, s + 4) for band, s in zip(bands, starts, strict=False)
    ]
    values = np.hstack([dense, *(band.values for band in bands)])
    ends = np.arange(len(dense) + 1) * values.shape[1]
    return scipy.sparse.csr_array(
        (values.ravel(), np.hstack(columns).ravel(), ends), shape=(len(dense), int(starts[-1]))
    )


def row_variances(rows: scipy.sparse.csr_array, covariance: Floats) -> Floats:
    """The diagonal of rows @ covariance @ rows.T, a few rows at a time to bound the memory."""
    starts = range(0, rows.shape[0], 4096)
    parts = [variances(rows[first : first + 4096].toarray(), covariance) for first in starts]
    return np.concatenate([np.empty(0), *parts])


class SmoothModel:
    def __init__(self, regression: Regression, bases: Sequence[Basis]) -> None:
        self.regression, self.bases = regression, bases
        self.n_linear = len(regression.design.names)
        n_accuracy = len(regression.evidence.parameters)
        # From our parameters to the regression's, whose smooths are B-splines.
        self.expand: Floats = scipy.linalg.block_diag(
            np.eye(self.n_linear), *(basis.to_bsplines for basis in bases), np.eye(n_accuracy)
        )
        ends = np.cumsum([self.n_linear, *(len(basis.roughness) for basis in bases)])
        self.blocks = [slice(a, b) for a, b in pairwise(ends)]
        # (smooth, parameter): the diagonal of each penalty
        self.roughness = np.zeros((len(bases), self.expand.shape[1]))
        for row, block, basis in zip(self.roughness, self.blocks, bases, strict=True):
            row[block] = basis.roughness
        self._kept = np.r_[: ends[-1], len(self.expand) - n_accuracy : len(self.expand)]
        self.lower, self.upper = regression.lower[self._kept], regression.upper[self._kept]
        self.offset = regression.design.offset
        plan, alike = regression.evidence.plan, regression.evidence.tests.alike
        units = plan.order[: plan.n_tested]
        self.frequency = alike.frequency[units] if alike else np.broadcast_to(1.0, len(units))
        self._last: tuple[Floats, Floats | None, Point] | None = None

    def start(self) -> Floats:
        return self.regression.start()[self._kept]

    @cached_property
    def mean_row(self) -> Floats:
        """Times the parameters, the mean predictor over the positions, without the offset."""
        n = len(self.frequency)
        return self._products(np.full(n, 1 / n))[0]

    @cached_property
    def column_means(self) -> Floats:
        """Of the unpenalised columns, in the user's units."""
        scaling = self.regression.design.scaling
        working = np.linalg.solve(scaling.rotation.T, self.mean_row[: self.n_linear])
        return np.asarray(working / scaling.scale + scaling.centre)

    def typical_rows(self, j: int) -> tuple[Floats, float]:
        """Rows for the predictor at smooth j's knots, with all else at its mean; and its offset."""
        basis, design = self.bases[j], self.regression.design
        straight = self.n_linear - len(self.bases) + j
        from_mean = basis.centre - self.column_means[straight] + basis.span * basis.knots
        rows = np.tile(self.mean_row, (len(basis.knots), 1))
        rows[:, : self.n_linear] += np.outer(from_mean, design.scaling.jacobian()[straight])
        rows[:, self.blocks[j]] = basis.at_knots
        return rows, 0.0 if design.offset is None else float(design.offset.mean())

    def likelihood(self, parameters: Floats) -> Point:
        """The last value is remembered, since a change of penalty leaves it as it was."""
        last = self._last
        if last and last[1] is self.offset and np.array_equal(last[0], parameters):
            return last[2]
        found = self.regression.evaluate(self.expand @ parameters, offset=self.offset)[0]
        information = self.expand.T @ found.information @ self.expand
        point = Point(found.value, found.score @ self.expand, information)
        self._last = parameters, self.offset, point
        return point

    def last_evaluated(self) -> Floats:
        assert self._last
        return self._last[0]

    def objective(self, penalties: Floats) -> Objective:
        return partial(self._penalised, penalties @ self.roughness)

    def _penalised(self, diagonal: Floats, parameters: Floats) -> Point:
        value, score, information = self.likelihood(parameters)
        pull = diagonal * parameters
        return Point(
            value - float(pull @ parameters) / 2, score - pull, information + np.diag(diagonal)
        )

    def solve(self, penalties: Floats, start: Floats, tolerance: float = 1e-8) -> Solution:
        found = maximise(
            self.objective(penalties), start, self.lower, self.upper, tolerance=tolerance
        )
        # The solver does not try its last, small step, which may leave a user's link no value.
        custom = self.regression.link._code is None
        if custom and found.status == "converged" and not self.likelihood(found.parameters).usable:
            return found._replace(parameters=found.parameters - found.step, status="failed")
        return found

    def working_values(self, parameters: Floats) -> tuple[Floats, Floats]:
        """EM's score and weight for each position's linear predictor."""
        values = self.regression.evaluate(
            self.expand @ parameters, offset=self.offset, by_position=True
        )[1]
        return values[1], np.maximum(np.abs(values[2]), 1e-12)

    def weighted_gram(self, weight: Floats) -> Floats:
        """X'WX in the parameters; zero for the accuracy."""
        return self._products(weight)[1]

    def _products(self, weight: Floats) -> tuple[Floats, Floats]:
        sums, gram = products(self.regression.design.matrix, self.regression.bands, weight)
        expand = self.expand[: len(sums)]
        return sums @ expand, expand.T @ gram @ expand
