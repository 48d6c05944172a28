"""Everything that can happen to one pool that is split, and what that tells of the prevalence."""

from functools import cache

import numpy as np
from scipy import sparse, special

from poolreg._typing import Floats, Ints
from poolreg.data._assay import AnyAssay, binomial
from poolreg.planning._inputs import chances

MOST_OUTCOMES = 400  # in one table, since joining two tables costs the product of their lengths
# Outcomes are merged in bins. The first width merges only those that are equal but for rounding,
# and each of the others is tried in turn until few enough remain.
BIN_WIDTHS = (1e-7, *np.geomspace(0.004, 4, 21))
KEY_STRIDE = 2**24  # more than the bins that a chance can fill, so that two bins make one key
TINY = 1e-300  # stands for a probability or a variance of zero, which is divided by


class Outcomes:
    """Where outcomes are too many, those that are alike at the prevalence `near` are merged."""

    def __init__(self, assay: AnyAssay, confirm: AnyAssay | None, near: float) -> None:
        self.assay = assay
        self.confirm = confirm
        self.near = near
        self._following = cache(self._following_of)  # pools of different sizes share most parts

    def table(self, size: int, later: tuple[int, ...]) -> Floats:
        """P(outcome | number of positives) for a pool that is tested, and split into `later`."""
        later = tuple(smaller for smaller in later if smaller < size)
        if later:
            following = self._following(size, later)
        else:
            following = np.ones((1, size + 1))
            if self.confirm is not None:
                following = _after_test(following, chances(self.confirm, size))
        return _after_test(following, chances(self.assay, size))

    def _following_of(self, size: int, later: tuple[int, ...]) -> Floats:
        """The table for `size` people who are tested in pools of `later[0]`, and so on down."""
        last = size % later[0] or later[0]
        if last == size:
            return self.table(size, later[1:])
        first, second = self._following(size - last, later), self.table(last, later[1:])
        return _join(first, second, _kinds(first, second, self.near))


def information(table: Floats, logit: Floats) -> Floats:
    """The expected information of a table of outcomes, on the logit of the prevalence."""
    size, prevalence = table.shape[1] - 1, special.expit(logit)
    counts = binomial(size, prevalence)
    slope = (counts * (np.arange(size + 1) - size * prevalence[:, None])) @ table.T
    return np.asarray((slope**2 / np.maximum(counts @ table.T, TINY)).sum(axis=1))


def _after_test(following: Floats, positive: Floats) -> Floats:
    """The outcomes of a test: a negative result, or a positive one and then any `following`."""
    table = np.vstack([1 - positive, following * positive])
    return np.asarray(table[table.any(axis=1)])


def _ways(table: Floats) -> Floats:
    """For each column of a table, the number of ways to have so many positives."""
    return np.asarray(special.comb(table.shape[1] - 1, np.arange(table.shape[1])))


def _join(first: Floats, second: Floats, kind: Ints) -> Floats:
    """The outcomes of two groups together, with the pairs of each kind added up."""
    n_kinds = kind.max() + 1
    of_first, of_second = np.indices(kind.shape).reshape(2, -1)
    pairs = sparse.csr_array(
        (np.ones(kind.size), (kind.ravel() * len(first) + of_first, of_second)),
        (n_kinds * len(first), len(second)),
    )
    weighted = first * _ways(first)
    both = np.zeros((n_kinds, first.shape[1] + second.shape[1] - 1))
    for count, column in enumerate((second * _ways(second)).T):
        both[:, count : count + first.shape[1]] += (pairs @ column).reshape(n_kinds, -1) @ weighted
    return np.asarray(both / _ways(both))


def _kinds(first: Floats, second: Floats, near: float) -> Ints:
    """Group pairs of outcomes that suggest the same number of positives: no information is lost.

    If too many remain, near ones are grouped too. The loss is of second order in their distance.
    """
    # The mean count gives the score, and the chance of none gives the weight of the parent's test.
    means, nones = zip(_summary(first, near), _summary(second, near), strict=True)
    mean, none = np.add.outer(*means), np.multiply.outer(*nones)
    for width in BIN_WIDTHS:
        key = np.rint(mean / width).astype(int) * KEY_STRIDE + np.rint(none / width).astype(int)
        if len(distinct := np.unique(key)) <= MOST_OUTCOMES:
            break
    return np.asarray(np.searchsorted(distinct, key))


def _summary(table: Floats, near: float) -> tuple[Floats, Floats]:
    """Given each outcome, the mean number of positives and the chance of none."""
    joint = table * binomial(table.shape[1] - 1, near)
    posterior = joint / np.maximum(joint.sum(axis=1, keepdims=True), TINY)
    return posterior @ np.arange(table.shape[1]), posterior[:, 0]
