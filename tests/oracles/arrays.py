"""Posteriors in an array of any size, when everyone has one risk."""

from fractions import Fraction
from itertools import product
from math import comb


def array_posterior(side, positive_rows, positive_columns, risk, sensitivity, specificity):
    """Of a cell where a positive row and column cross, by inclusion and exclusion in fractions.

    A test's probability is a + b [its line is clear]. Multiplying out gives a sum over sets of
    clear lines, in which only their numbers matter.
    """
    risk, hit, right = map(Fraction, map(str, (risk, sensitivity, specificity)))
    terms = [(1 - hit, right - 1 + hit), (hit, 1 - right - hit)]  # negative, positive

    def by_number_clear(positives, free):
        weights, counts = [0] * (side + 1), (side - positives, positives - free)
        for clear in product(*(range(count + 1) for count in counts)):
            weight = hit**free
            for (a, b), count, k in zip(terms, counts, clear, strict=True):
                weight *= comb(count, k) * a ** (count - k) * b**k
            weights[sum(clear)] += weight
        return list(enumerate(weights))

    def total(free):
        lines = product(*(by_number_clear(k, free) for k in (positive_rows, positive_columns)))
        return sum(u * v * (1 - risk) ** (side * (r + c) - r * c) for (r, u), (c, v) in lines)

    return float(risk * total(1) / total(0))
