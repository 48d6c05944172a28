"""Posteriors in an array or cube of any size, when everyone has one risk."""

from decimal import Decimal, localcontext
from itertools import product
from math import comb, prod

import numpy as np


def grid_posteriors(results, risk, assay):
    """From results by axis and slice, by inclusion and exclusion in 80 digits.

    A test's probability is a + b [its slice is clear]. Multiplying out gives a sum over sets of
    clear slices, in which only their number on each axis matters.
    """
    axes, side = results.shape
    risk, hit, right = map(Decimal, (risk, assay.sensitivity, assay.specificity))

    def by_number_clear(axis, own):
        """Without a slice whose result is `own`, which is known to hold a positive."""
        terms = [(1 - hit, right - 1 + hit), (hit, 1 - right - hit)]
        counts = [int((results[axis] == y).sum()) - (y == own) for y in (0, 1)]
        weights = [0] * (side + 1)
        for clear in product(*(range(count + 1) for count in counts)):
            weight = 1 if own is None else terms[own][0]
            for (a, b), count, k in zip(terms, counts, clear, strict=True):
                weight *= comb(count, k) * (a ** (count - k) if count > k else 1) * b**k
            weights[sum(clear)] += weight
        return list(enumerate(weights))

    def total(own):
        return sum(
            prod(w for _, w in each) * (1 - risk) ** (side**axes - prod(side - k for k, _ in each))
            for each in product(*map(by_number_clear, range(axes), own))
        )

    cells = list(product(*results.astype(int).tolist()))
    with localcontext(prec=80):
        whole = total([None] * axes)
        by_kind = {own: float(risk * total(own) / whole) for own in set(cells)}
    return np.array([by_kind[own] for own in cells])
