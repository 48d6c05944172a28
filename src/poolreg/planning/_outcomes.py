"""Everything that can happen to one pool that is split, and what that tells of the prevalence."""

from functools import reduce

import numpy as np
from scipy import special

from poolreg._typing import Floats
from poolreg.data._assay import AnyAssay, binomial
from poolreg.planning._inputs import chances

MOST_OUTCOMES = 400


def outcomes(
    size: int, later: tuple[int, ...], assay: AnyAssay, confirm: AnyAssay | None, near: float
) -> Floats:
    """P(outcome | number of positives) for a pool that is tested, and split into `later` sizes.

    Where outcomes are too many, those that are alike at the prevalence `near` are merged.
    """
    later = tuple(smaller for smaller in later if smaller < size)
    if later:
        full, rest = divmod(size, later[0])
        parts = [outcomes(later[0], later[1:], assay, confirm, near)] * full
        parts += [outcomes(rest, later[1:], assay, confirm, near)] if rest else []
        following = reduce(lambda first, second: _merge(_join(first, second), near), parts)
    else:
        following = np.ones((1, size + 1))
        if confirm is not None:
            following = _after_test(following, chances(confirm, size))
    return _after_test(following, chances(assay, size))


def information(table: Floats, logit: Floats) -> Floats:
    """The expected information of a table of `outcomes`, on the logit of the prevalence."""
    size, prevalence = table.shape[1] - 1, special.expit(logit)
    counts = binomial(size, prevalence)
    slope = (counts * (np.arange(size + 1) - size * prevalence[:, None])) @ table.T
    return np.asarray((slope**2 / np.maximum(counts @ table.T, 1e-300)).sum(axis=1))


def _after_test(following: Floats, positive: Floats) -> Floats:
    return np.vstack([1 - positive, following * positive])


def _ways(table: Floats) -> Floats:
    return np.asarray(special.comb(table.shape[1] - 1, np.arange(table.shape[1])))


def _join(first: Floats, second: Floats) -> Floats:
    """The outcomes of two groups together."""
    both = np.zeros((len(first), len(second), first.shape[1] + second.shape[1] - 1))
    weighted = first * _ways(first)
    for count, column in enumerate((second * _ways(second)).T):
        both[:, :, count : count + first.shape[1]] += weighted[:, None] * column[:, None]
    table = both.reshape(-1, both.shape[2])
    return np.asarray(table[table.any(axis=1)] / _ways(table))


def _merge(table: Floats, near: float) -> Floats:
    """Add up outcomes that suggest the same number of positives, which loses no information.

    If too many remain, near ones are added up too. The loss is of second order in their distance.
    """
    size = table.shape[1] - 1
    joint = table * binomial(size, near)
    posterior = joint / np.maximum(joint.sum(axis=1, keepdims=True), 1e-300)
    # The mean count gives the score, and the chance of none gives the weight of the parent's test.
    summary = posterior @ np.arange(size + 1) + 1j * posterior[:, 0]
    for width in [1e-9, *np.geomspace(0.004, 4, 21)]:
        distinct, kind = np.unique(np.rint(summary / width), return_inverse=True)
        if len(distinct) <= MOST_OUTCOMES:
            break
    merged = np.zeros((len(distinct), size + 1))
    np.add.at(merged, kind, table)
    return merged
