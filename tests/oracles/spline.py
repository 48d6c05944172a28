"""Reinsch's equations, in enough digits that near ties do not matter."""

from decimal import Decimal, localcontext

import numpy as np


def reinsch(x, y, weights, penalty):
    """Fitted values for distinct ascending x and positive weights, by banded elimination."""
    with localcontext(prec=70):
        x, y, w = (np.array([Decimal(float(v)) for v in values]) for values in (x, y, weights))
        h, v = np.diff(x), Decimal(float(penalty)) / w
        left, right = 1 / h[:-1], 1 / h[1:]
        middle, zero = -left - right, [Decimal(0)]
        main = (h[:-1] + h[1:]) / 3 + left**2 * v[:-2] + middle**2 * v[1:-1] + right**2 * v[2:]
        first = h[1:-1] / 6 + middle[:-1] * left[1:] * v[1:-2] + right[:-1] * middle[1:] * v[2:-1]
        second = right[:-2] * left[2:] * v[2:-2]
        n = len(main)
        main, first, second = [*main, 0, 0], [*first, *zero * 2], [*second, *zero * 2]
        bend = [*(left * y[:-2] + middle * y[1:-1] + right * y[2:]), *zero * 2]
        for i in range(n):
            a, b = first[i] / main[i], second[i] / main[i]
            main[i + 1] -= a * first[i]
            first[i + 1] -= a * second[i]
            main[i + 2] -= b * second[i]
            bend[i + 1] -= a * bend[i]
            bend[i + 2] -= b * bend[i]
        for i in reversed(range(n)):
            bend[i] = (bend[i] - first[i] * bend[i + 1] - second[i] * bend[i + 2]) / main[i]
        third = np.diff(np.array(zero + bend[:n] + zero)) / h
        return (y - v * np.diff(np.array([*zero, *third, *zero]))).astype(float)


def penalty_matrix(knots):
    """K such that f'Kf is the integral of f''² for the natural spline through the values f."""
    h, n = np.diff(knots), len(knots)
    q = np.diff(np.diff(np.eye(n), axis=0) / h[:, None], axis=0)
    r = np.diag((h[:-1] + h[1:]) / 3) + np.diag(h[1:-1] / 6, 1) + np.diag(h[1:-1] / 6, -1)
    return q.T @ np.linalg.solve(r, q)
