"""The weighted lasso on a quadratic loss, by coordinate descent. Leading axes are problems."""

import numpy as np


def minimise(estimate, precision, weights):
    solution = np.zeros(weights.shape)
    for _ in range(100_000):
        before = solution.copy()
        for j, row in enumerate(precision):
            pull = (estimate - solution) @ row + row[j] * solution[..., j]
            solution[..., j] = np.sign(pull) * np.maximum(abs(pull) - weights[..., j], 0) / row[j]
        if abs(solution - before).max() < 1e-14:
            return solution
    raise AssertionError("coordinate descent did not converge")


def criterion_value(criterion, estimate, precision, solution, group, penalties, n):
    loss = ((solution - estimate) @ precision * (solution - estimate)).sum(axis=-1)
    if criterion == "eric":
        costs = np.log(n / np.maximum(penalties[..., group], 1e-300))
    else:
        costs = {"bic": np.log(n), "aic": 2}[criterion]
    return loss + (costs * (solution != 0)).sum(axis=-1)
