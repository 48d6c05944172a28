"""Integrals over missing covariates, one person and one value at a time."""

from itertools import pairwise

import numpy as np
from scipy import special, stats

INVERSES = {
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": lambda eta: -np.expm1(-np.exp(np.minimum(eta, 50))),
}


def log_weights(layout, parameters, inverse, columns, log_weight):
    """What the quadrature kernel sums, as (person, status)."""
    factors, start, column, offset = layout
    padded = np.vstack([columns, np.zeros(columns.shape[1])])  # column -1 is zeros
    found = np.empty((len(log_weight), 2))
    for status in 0, 1:
        predictors = iter(
            padded[offset[k, status]] + parameters[a:b] @ padded[column[a:b, status]]
            for k, (a, b) in enumerate(pairwise(start))
        )
        density = np.exp(log_weight).ravel()
        for family, count, response in factors:
            eta = np.array([next(predictors) for _ in range(count)])
            if family == 0:
                density *= stats.bernoulli.pmf(status, inverse(eta[0]))
            elif family == 1:
                density *= stats.norm.pdf(padded[response], eta[0], np.exp(eta[1]))
            else:
                chances = special.softmax(np.vstack([0 * eta[0], eta]), axis=0)
                density *= np.choose(padded[response].astype(int), chances)
        found[:, status] = np.log(density.reshape(log_weight.shape).sum(axis=1))
    return found


def person_weights(frame, density, grids):
    """(person, status): `density(values, status)` summed over a grid for each missing value.

    `grids` gives each incomplete column's values and the step between them. `values` is a dict of
    the person's columns, in which the missing ones are arrays that broadcast to the grid.
    """
    weights = np.empty((len(frame), 2))
    for row, person in enumerate(frame.to_dict("records")):
        lacks = [name for name in grids if person[name] is None or person[name] != person[name]]
        mesh = np.meshgrid(*(grids[name][0] for name in lacks), indexing="ij", sparse=True)
        values = person | dict(zip(lacks, mesh, strict=True)) | {"lacks": tuple(lacks)}
        cell = np.prod([grids[name][1] for name in lacks])
        weights[row] = [cell * np.sum(density(values, status)) for status in (0, 1)]
    return weights


def master_pools(weights, pool, specimen, result, sensitivity, specificity):
    """The log-likelihood when each pool has one test: the paper's (3.3)."""
    total = np.log(weights[~specimen].sum(axis=1)).sum()
    for label in np.unique(pool[specimen]):
        members = specimen & (pool == label)
        clear, anyhow = weights[members, 0].prod(), weights[members].sum(axis=1).prod()
        positive = (1 - specificity) * clear + sensitivity * (anyhow - clear)
        total += np.log(positive if result[members][0] else anyhow - positive)
    return total
