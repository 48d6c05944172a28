"""Copulas as textbooks write them, with enough digits that cancellation does not matter."""

import mpmath as mp
import numpy as np
from scipy import special, stats


def joint(family, delta, risks):
    """P(all are present)."""
    if len(risks) < 2 or family == "independence" or (delta == 0 and family != "gumbel"):
        return mp.fprod(risks)
    if family == "gumbel":
        return mp.exp(-(mp.fsum((-mp.log(p)) ** (1 / delta) for p in risks) ** delta))
    if family == "clayton":
        return (mp.fsum(p**-delta for p in risks) - len(risks) + 1) ** (-1 / delta)
    product = mp.fprod(mp.expm1(-delta * p) for p in risks)
    return -mp.log1p(product / mp.expm1(-delta) ** (len(risks) - 1)) / delta


def log_cells(family, delta, log_risks, digits=400):
    """By status, in which bit k is infection k."""
    with mp.workdps(digits):
        risks, delta = [mp.exp(float(value)) for value in log_risks], mp.mpf(float(delta))
        if family == "gaussian":
            return _gaussian_log_cells(delta, risks)
        statuses = range(1 << len(risks))
        present = [
            joint(family, delta, [p for k, p in enumerate(risks) if status >> k & 1])
            for status in statuses
        ]
        cells = [
            mp.fsum((-1) ** (s ^ t).bit_count() * present[t] for t in statuses if t & s == s)
            for s in statuses
        ]
        return np.array([float(mp.log(cell)) if cell > 0 else -np.inf for cell in cells])


def _gaussian_log_cells(correlation, risks):
    x, y = (special.ndtri_exp(float(mp.log(p))) for p in risks)
    signs = [(-1, -1), (1, -1), (-1, 1), (1, 1)]
    return np.array([_log_orthant(a * x, b * y, a * b * float(correlation)) for a, b in signs])


def _log_orthant(x, y, correlation):
    """The integral over X of P(Y < y | X), on a grid that is finest at the upper limit."""
    x, y = sorted([x, y])
    nodes, weights = np.polynomial.legendre.leggauss(8)
    edges = x - np.concatenate([[0], np.geomspace(1e-7, 80, 2000)])
    half = -np.diff(edges)[:, None] / 2
    at = edges[1:, None] + half * (1 + nodes)
    given = special.log_ndtr((y - correlation * at) / np.sqrt(1 - correlation**2))
    return special.logsumexp(stats.norm.logpdf(at) + given, b=half * weights)
