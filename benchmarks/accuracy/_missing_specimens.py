"""Delaigle and Tan's designs: the same people, pooled for each of their three estimators."""

import numpy as np
from scipy import special

import poolreg as pr

ESTIMATORS = ("regrouped", "specimen", "n_specimens")


def wavy(x):
    middle = special.expit(-2 * x - 4) + (x - 0.4) ** 2 * np.sin(np.pi * x) / 20 + 0.1
    return np.where(x < -3, 1, np.where(x <= 3.08, middle, 0))


CURVES = {
    "(i)": lambda x: np.minimum(x**2 / 8, 1),
    "(ii)": wavy,
    "(iii)": lambda x: special.expit(-2 * x - 3),
}


def chance_of_specimen(x):
    return 0.7 + 0.3 * np.sin((x - 1) ** 2)


def pool(frame, size, assay, estimator, rng):
    """Pools in row order, from the columns `status` and `specimen`. The last takes the rest."""
    if estimator == "regrouped":
        frame = frame[frame.specimen]
    group = np.minimum(np.arange(len(frame)) // size, len(frame) // size - 1)
    count = np.bincount(group, frame.specimen)
    infected = np.bincount(group, frame.specimen & frame.status) > 0
    chance = np.where(infected, assay.sensitivity, 1 - assay.specificity)
    result = np.where(count > 0, rng.random(len(count)) < chance, np.nan)
    frame = frame.assign(pool=group, result=result[group], n_specimens=count[group])
    known = {} if estimator == "regrouped" else {estimator: estimator}
    return pr.PooledData.from_individuals(frame, pool="pool", result="result", assay=assay, **known)


def integrated_error(fitted, truth, grid):
    """Where there is no estimate, the error counts as 1."""
    return np.trapezoid(np.nan_to_num((fitted - truth) ** 2, nan=1), grid)
