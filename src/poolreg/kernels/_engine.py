"""The evidence engine. csrc/include/poolreg/evidence/plan.hpp defines the words used here."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from poolreg._typing import Floats, Ints
from poolreg.kernels import _evidence
from poolreg.kernels._arrays import as_floats, as_indices
from poolreg.kernels._config import settings


class Outcomes(NamedTuple):
    """The probability of each outcome; see OutcomeModel in factors.hpp."""

    log_probability: Floats  # (outcome, infection, truth)
    contrast: Floats | None = None  # (outcome, infection, accuracy parameter)
    log_by_count: Floats | None = None  # (outcome, number of positives)


class Pass(NamedTuple):
    """Sums from one pass of the engine; see Evaluation in batch.hpp."""

    log_likelihood: float
    score: Floats
    information: Floats
    expected: Floats


class Band(NamedTuple):
    """Columns of which each row has adjacent non-zeros, starting at `first`; see band.hpp."""

    n_columns: int
    first: Ints  # for a factor, -1 if the row has none
    values: Floats | None = None  # (row, 1 or 4); None for a factor's ones

    @property
    def width(self) -> int:
        return 1 if self.values is None else self.values.shape[1]


class Outer(NamedTuple):
    """Bands with too many columns for a square matrix; see Outer in band.hpp."""

    bands: Sequence[Band]
    starts: Ints
    columns: Ints
    coefficients: Floats


class Grouping(NamedTuple):
    """Groups that hold whole blocks; see Design in design.hpp and Regression in regression.hpp."""

    n_groups: int
    group: Ints  # by position
    value: Floats | None = None  # by group: one more column
    weight: Floats | None = None


def products(dense: Floats, bands: Sequence[Band], weights: Floats) -> tuple[Floats, Floats]:
    """X'w and X' diag(w) X, where X has the rows of `dense` as columns, and then the bands."""
    sums = _evidence.products(dense, bands, weights, settings())
    return sums[0], sums[1:]


class Rows:
    """Rows of a table in some order, ready for columns to be copied into that order."""

    def __init__(self, index: Ints, n_rows: int) -> None:
        self.index, self._n_rows = index, n_rows

    @cached_property
    def _shuffle(self) -> _evidence.Shuffle:
        return _evidence.Shuffle(self.index, self._n_rows)

    def gather(
        self, columns: list[Floats | None], centre: Floats, scale: Floats
    ) -> tuple[Floats, Floats]:
        """(column - centre) * scale as a (column, position) matrix, and its cross-products."""
        return _evidence.gather(self._shuffle, columns, centre, scale, settings())


def weigh(
    plan: _evidence.Plan, outcomes: Outcomes, log_weight: Floats, direction: Floats | None = None
) -> tuple[Pass, Floats]:
    """A pass over given log weights (individual, status), and the posteriors in that shape.

    `direction` (individual, status - 1, parameter) is the derivative of each status's log weight
    less that of status 0. The pass's information is minus the covariance of the score, and its
    score is zero: the model adds its own terms.
    """
    sums, posterior = _evidence.weigh(plan, outcomes, log_weight, direction, settings())
    return Pass(*sums), posterior


class Evidence(NamedTuple):
    """What `evidence` returns."""

    log_likelihood: float  #: Of all the tests.
    posterior: Floats  #: Each individual's probability of being positive given all tests.
    covariance: Floats  #: Of the statuses given the tests, along the directions.


def evidence(
    weights: ArrayLike,
    test: ArrayLike,
    member: ArrayLike,
    likelihood: ArrayLike,
    directions: ArrayLike | None = None,
) -> Evidence:
    """Exact likelihood and posteriors of any set of pooled tests.

    Parameters
    ----------
    weights : (n, 2) array
        Each individual's weight for being negative and positive, such as 1 - p and p. They need
        not sum to one.
    test, member : integer arrays of equal length
        Individual ``member[i]`` was in test ``test[i]``. Both count from 0.
    likelihood : (n_tests, 2) array
        The probability of each test's result if its pool holds no positive, and if it holds one.
    directions : (n, q) array, optional
        A matrix X, such as a design matrix.

    Returns
    -------
    Evidence
        `log_likelihood`; `posterior`, each individual's probability of being positive given all
        tests; and `covariance`, the (q, q) matrix X' cov(status | tests) X. Impossible results
        give a log-likelihood of -inf and NaN for the posteriors concerned.

    Examples
    --------
    Two people at 10% risk share a pool, which a perfect test finds positive.

    >>> from poolreg.kernels import evidence
    >>> evidence([[0.9, 0.1], [0.9, 0.1]], [0, 0], [0, 1], [[0, 1]]).posterior.round(3)
    array([0.526, 0.526])
    """
    weight, table = as_floats(weights, "weights"), as_floats(likelihood, "likelihood")
    for name, array in ("weights", weight), ("likelihood", table):
        if array.ndim != 2 or array.shape[1] != 2:
            raise ValueError(f"{name} must have two columns, not shape {array.shape}")
    direction = None
    if directions is not None:
        direction = as_floats(directions, "directions")
        if direction.ndim != 2 or len(direction) != len(weight) or not np.isfinite(direction).all():
            raise ValueError("directions must be a finite matrix with a row for each individual")
        direction = direction[:, None, :]
    pairs = as_indices(test, "test"), as_indices(member, "member")
    plan = _evidence.Plan(len(weight), *pairs, np.arange(len(table)), len(table), 1, None)
    with np.errstate(divide="ignore", invalid="ignore"):
        outcomes = Outcomes(np.log(table)[:, None, :])
        log_weight = np.log(weight)
    sums, posterior = weigh(plan, outcomes, log_weight, direction)
    return Evidence(sums.log_likelihood, posterior[:, 1], -sums.information)
