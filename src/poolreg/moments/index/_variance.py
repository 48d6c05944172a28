"""The covariance of a single index's direction: a sandwich, with a bread that is measured.

Lin's Theorem 2.1 takes the information from the fitted curve's slopes. When the signal is weak much
of their size is noise, and the criterion is flatter than they say. So its curvature is measured
over the width of an interval, and compared with the theorem's. The share that proves to be noise
also adds twice to the variance of the score, since each pool is both predicted and a predictor.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg

from poolreg._errors import DataError
from poolreg._typing import Floats, Ints
from poolreg.kernels._moments import Smoother
from poolreg.moments.index._search import IndexProblem

# The curvature is measured this many standard errors to each side. As the tangent of an angle, that
# step is kept long enough to outweigh rounding, and short enough to stay near the minimum.
STEP_IN_ERRORS, SHORTEST_STEP, LONGEST_STEP = 4.0, 1e-4, 0.4
LEAST_SIGNAL = 0.35  # a floor for the share that is not noise, as its measurement is itself noisy
RIDGE = 1e-12  # for each pool; it gives a vast variance to a direction that cannot be identified
MOST_LEVERAGE = 0.9  # so that correcting a residual for its leverage multiplies it by at most 10


def direction_covariance(
    problem: IndexProblem, smoother: Smoother, order: Ints, direction: Floats
) -> tuple[Floats, Floats]:
    """The covariance, and the pseudo-responses' squared residuals in the smoother's `order`."""
    pool = problem.pool[order]
    n_pools = len(problem.total)
    # A narrow bandwidth is often one that chased noise, and its slopes are the noisiest.
    width = np.clip(n_pools ** (-1 / 5), smoother.bandwidth, 2 * smoother.bandwidth)
    responses = np.vstack([problem.response[pool], problem.x[:, order]])
    fitted = replace(smoother, bandwidth=width).fit(responses, smoother.x, pool).coefficients
    known = ~np.isnan(fitted[0, 0])
    if known.mean() < 0.5:
        raise DataError("Most windows hold too little data for a line. Give a wider bandwidth.")
    fitted = np.where(known, fitted, 0)
    residual = responses - fitted[:, 0]
    tangent = np.linalg.svd(direction[None])[2][1:]  # the axes along which the direction can turn
    if not len(tangent):
        return np.zeros((1, 1)), residual[0] ** 2

    by_individual = tangent @ residual[1:] * fitted[0, 1] / width
    derivatives = np.array([np.bincount(pool, row) for row in by_individual])  # of each total
    weighted = derivatives / problem.variance
    information = weighted @ derivatives.T + RIDGE * n_pools * np.eye(len(derivatives))
    leverage = np.einsum("kj,kj->j", weighted, np.linalg.solve(information, derivatives))
    errors = problem.total - np.bincount(pool, fitted[0, 0])
    scores = weighted * errors / (1 - leverage.clip(0, MOST_LEVERAGE))
    influence = np.linalg.solve(information, scores)

    def gradient(step: Floats) -> Floats:
        metric = width * np.eye(len(direction))
        slope = problem.fixed_criterion(direction + step @ tangent, metric, leave_out=False)[1]
        return np.asarray(tangent @ slope * n_pools / 2)

    # The curvature comes from central differences along the axes of the plain sandwich.
    values, axes = np.linalg.eigh(influence @ influence.T)
    lengths = np.clip(STEP_IN_ERRORS * np.sqrt(values.clip(0)), SHORTEST_STEP, LONGEST_STEP)
    changes = np.array([gradient(step) - gradient(-step) for step in (axes * lengths).T])
    curvature = axes @ (changes / (2 * lengths[:, None]))
    signal, vectors = scipy.linalg.eigh((curvature + curvature.T) / 2, information)
    signal = signal.clip(LEAST_SIGNAL, 1)
    root = tangent.T @ (vectors * np.sqrt(2 - signal) / signal) @ vectors.T @ scores
    return root @ root.T, residual[0] ** 2
