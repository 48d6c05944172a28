"""Likelihoods with random effects, by listing every status and integrating on a grid."""

import itertools

import numpy as np
from scipy import optimize, special


def conditional(risk, blocks, accuracy):
    """By block: the log-likelihood, for risks of shape (..., individual).

    A block is a list of tests, and a test is (members, result).
    """
    values = []
    for tests in blocks:
        members = sorted({i for own, _ in tests for i in own})
        total = 0
        for status in itertools.product([0, 1], repeat=len(members)):
            of = dict(zip(members, status, strict=True))
            chance = np.where(status, risk[..., members], 1 - risk[..., members]).prod(axis=-1)
            for own, result in tests:
                positive = accuracy[0] if any(of[i] for i in own) else 1 - accuracy[1]
                chance = chance * (positive if result else 1 - positive)
            total = total + chance
        values.append(np.log(total))
    return np.array(values)


def on_a_grid(eta, sd, cluster, blocks, accuracy, inverse=special.expit):
    """One intercept, with blocks inside clusters."""
    u = np.linspace(-9, 9, 721)
    values = conditional(inverse(eta + sd * u[:, None]), blocks, accuracy)
    own = np.array([cluster[tests[0][0][0]] for tests in blocks])
    prior = -(u**2) / 2 + np.log((u[1] - u[0]) / np.sqrt(2 * np.pi))
    return sum(special.logsumexp(values[own == g].sum(axis=0) + prior) for g in set(own))


def by_laplace(eta, loadings, blocks, accuracy, inverse=special.expit):
    """With predictor eta + loadings @ u; derivatives are by differences."""
    steps = 1e-3 * np.eye(loadings.shape[1])

    def height(u):
        values = conditional(inverse(eta + u @ loadings.T), blocks, accuracy)
        return values.sum(axis=0) - (u**2).sum(axis=-1) / 2

    def slope(u):
        u = u[..., None, :]
        return (height(u + steps) - height(u - steps)) / 2e-3

    def bend(u):
        return (slope(u + steps) - slope(u - steps)) / 2e-3

    mode = optimize.root(slope, np.zeros(len(steps)), jac=bend).x
    return height(mode) - np.linalg.slogdet(-bend(mode))[1] / 2
