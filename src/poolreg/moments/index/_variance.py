"""The covariance of a single index's direction: a sandwich, with a bread that is measured.

Lin's Theorem 2.1 takes the information from the fitted curve's slopes. When the signal is weak much
of their size is noise, and the criterion is flatter than they say. So its curvature is measured
over the reach of an interval, and compared with the theorem's. The share that proves to be noise
also adds twice to the variance of the score, since each pool is both predicted and a predictor.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg

from poolreg._errors import DataError
from poolreg._typing import Floats, Ints
from poolreg.kernels._moments import Smoother
from poolreg.moments.index._search import IndexProblem

REACH, FURTHEST = 4.0, 0.4  # in standard errors, and as the tangent of a turn
LEAST_SIGNAL = 0.35  # the measurement is itself noisy


def direction_covariance(
    problem: IndexProblem, smoother: Smoother, order: Ints, direction: Floats
) -> tuple[Floats, Floats]:
    """Also the squared residuals of the pseudo-responses, in the smoother's `order`."""
    pool, n_pools = problem.pool[order], len(problem.total)
    # A narrow bandwidth is often one that chased noise, and its slopes are the noisiest.
    width = np.clip(n_pools**-0.2, smoother.bandwidth, 2 * smoother.bandwidth)
    responses = np.vstack([problem.response[pool], problem.x[:, order]])
    fitted = replace(smoother, bandwidth=width).fit(responses, smoother.x, pool).coefficients
    known = ~np.isnan(fitted[0, 0])
    if known.mean() < 0.5:
        raise DataError("Most windows hold too little data for a line. Give a wider bandwidth.")
    fitted = np.where(known, fitted, 0)
    residual, tangent = responses - fitted[:, 0], np.linalg.svd(direction[None])[2][1:]
    if not len(tangent):
        return np.zeros((1, 1)), residual[0] ** 2

    by_individual = tangent @ residual[1:] * fitted[0, 1] / width
    lever = np.array([np.bincount(pool, row) for row in by_individual])
    weighted = lever / problem.variance
    # A direction that the data cannot identify gets a vast variance.
    information = weighted @ lever.T + 1e-12 * n_pools * np.eye(len(lever))
    leverage = np.einsum("kj,kj->j", weighted, np.linalg.solve(information, lever))
    scores = (
        weighted * (problem.total - np.bincount(pool, fitted[0, 0])) / (1 - leverage.clip(0, 0.9))
    )
    moves = np.linalg.solve(information, scores)

    def gradient(turn: Floats) -> Floats:
        metric = width * np.eye(len(direction))
        return np.asarray(
            tangent
            @ problem.fixed_criterion(direction + turn @ tangent, metric, False)[1]
            * n_pools
            / 2
        )

    values, axes = np.linalg.eigh(moves @ moves.T)
    lengths = np.clip(REACH * np.sqrt(values.clip(0)), 1e-4, FURTHEST)
    changes = np.array([gradient(turn) - gradient(-turn) for turn in (axes * lengths).T])
    curvature = axes @ (changes / (2 * lengths[:, None]))
    signal, vectors = scipy.linalg.eigh((curvature + curvature.T) / 2, information)
    signal = signal.clip(LEAST_SIGNAL, 1)
    root = tangent.T @ (vectors * np.sqrt(2 - signal) / signal) @ vectors.T @ scores
    return root @ root.T, residual[0] ** 2
