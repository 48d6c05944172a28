"""Bell and McCaffrey's sandwich, from the whole hat matrix."""

import numpy as np


def inverse_root(matrix):
    values, vectors = np.linalg.eigh(matrix)
    return vectors / np.sqrt(values) @ vectors.T


def corrected_scores(scores, columns, weights, cluster):
    """Each row of `scores`, one for each cluster, times (I − its share of information)^−½."""
    whiten = inverse_root(columns.T * weights @ columns)
    corrected = []
    for score, rows in zip(scores, (cluster == g for g in np.unique(cluster)), strict=True):
        share = whiten @ (columns[rows].T * weights[rows] @ columns[rows]) @ whiten
        inflate = inverse_root(np.eye(len(share)) - share)
        corrected.append(np.linalg.solve(whiten, inflate @ whiten @ score))
    return np.array(corrected)


def for_individuals(columns, result, risk, cluster):
    """A logistic regression's covariance, and Satterthwaite's degrees of freedom by coefficient."""
    root = np.sqrt(risk * (1 - risk))
    x, residuals = columns * root[:, None], (result - risk) / root
    bread = np.linalg.inv(x.T @ x)
    rest = np.eye(len(x)) - x @ bread @ x.T
    meat, loadings = 0, []
    for rows in (cluster == g for g in np.unique(cluster)):
        influence = bread @ x[rows].T @ inverse_root(rest[np.ix_(rows, rows)])
        meat = meat + np.outer(*[influence @ residuals[rows]] * 2)
        loadings.append(influence @ rest[rows])
    products = np.einsum("gkn,hkn->kgh", loadings, loadings)
    return meat, np.trace(products, axis1=1, axis2=2) ** 2 / (products**2).sum(axis=(1, 2))
