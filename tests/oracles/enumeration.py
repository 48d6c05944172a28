"""The likelihood of pooled tests, by listing every vector of true statuses."""

import itertools

import numpy as np
from scipy.special import logsumexp


def enumerate_statuses(log_weight, pools, log_factor, direction=None):
    """Log-likelihood, posteriors, and the covariance of the summed directions.

    log_weight is (individual, status), where bit k of a status is infection k. pools lists each
    test's members. log_factor(test, counts) is the log probability of the test's result, given its
    number of positives for each infection. direction is (individual, status - 1, parameter).
    """
    n, n_statuses = log_weight.shape
    infections = np.arange(n_statuses.bit_length() - 1)
    vectors = np.array(list(itertools.product(range(n_statuses), repeat=n)))
    joint = np.empty(len(vectors))
    for row, status in enumerate(vectors):
        bits = status[:, None] >> infections & 1
        joint[row] = log_weight[np.arange(n), status].sum()
        joint[row] += sum(log_factor(t, bits[list(pool)].sum(0)) for t, pool in enumerate(pools))
    total = logsumexp(joint)
    if total == -np.inf:
        return total, None, None
    chance = np.exp(joint - total)
    posterior = np.stack([chance @ (vectors == status) for status in range(n_statuses)], axis=1)
    if direction is None:
        return total, posterior, None
    padded = np.concatenate([np.zeros((n, 1, direction.shape[2])), direction], axis=1)
    score = padded[np.arange(n), vectors].sum(axis=1)
    score -= chance @ score
    return total, posterior, score.T @ (chance[:, None] * score)


def pairs(pools):
    """The (test, member) arrays of a list of pools."""
    test = [t for t, pool in enumerate(pools) for _ in pool]
    return np.array(test, int), np.array([member for pool in pools for member in pool], int)
