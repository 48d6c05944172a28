"""Single-round designs as matrices of tests by specimens, and plates simulated on them."""

import numpy as np
import pandas as pd
from scipy import special

import poolreg as pr


def _from_pools(pools, size):
    """pools[j, i] is specimen i's pool in layer j."""
    return np.concatenate([layer == np.arange(size)[:, None] for layer in pools]).astype(int)


def grid(side, dimensions):
    """An array, cube or hypercube, with a test for each slice."""
    return _from_pools(np.indices([side] * dimensions).reshape(dimensions, -1), side)


def reed_solomon(n):
    """Quadratics at six points: 343 specimens in 42 pools, or 384 in 48."""
    q, a = 7 if n == 343 else 8, np.arange(n)
    plus, times = (lambda a, b: (a + b) % 7), np.outer(range(7), range(7)) % 7
    if q == 8:
        plus, powers = np.bitwise_xor, np.array([1, 2, 4, 3, 6, 7, 5])
        times = np.zeros((8, 8), int)
        times[np.ix_(powers, powers)] = powers[np.add.outer(range(7), range(7)) % 7]
    values = [plus(times[plus(times[a // q**2, x], a // q % q), x], a % q) for x in range(6)]
    return _from_pools(values, q)


def random_design(tests, n, each, seed=0):
    order = np.random.default_rng(seed).random((tests, n)).argsort(axis=0)
    return (order < each).astype(int)


def run_plates(design, status, assay, rng):
    """Results, from statuses by plate and specimen."""
    infected = status @ design.T > 0
    chance = np.where(infected, assay.sensitivity, 1 - assay.specificity)
    return (rng.random(chance.shape) < chance).astype(int)


def study(design, plates, prevalence, assay, rng, slope=0.0):
    """The arguments of from_matrix. The individuals have x, risk and status."""
    x = rng.normal(size=plates * design.shape[1])
    risk = special.expit(special.logit(prevalence) + slope * x)
    status = rng.random(len(x)) < risk
    results = run_plates(design, status.reshape(plates, -1), assay, rng)
    return design, results, pd.DataFrame({"x": x, "risk": risk, "status": status})


def simulate_plates(design, plates, prevalence, assay, rng, slope=0.0):
    return pr.PooledData.from_matrix(
        *study(design, plates, prevalence, assay, rng, slope), assay=assay
    )
