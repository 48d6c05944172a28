"""Kernel sums and local polynomials, straight from their definitions."""

import numpy as np

DENSITIES = {
    "gaussian": lambda u: np.exp(-(u**2) / 2) / np.sqrt(2 * np.pi),
    "epanechnikov": lambda u: 0.75 * np.maximum(1 - u**2, 0),
}


def kernel_sums(x, values, at, bandwidth, n_powers, kernel, pool=None):
    """(power, point). With `pool`, the points are the observations and omit their own pools."""
    u = (x[None, :] - at[:, None]) / bandwidth
    term = DENSITIES[kernel](u) * values
    if pool is not None:
        term[pool[:, None] == pool[None, :]] = 0
    sums = []
    for _ in range(n_powers):
        sums.append(term.sum(axis=1))
        term = term * u
    return np.array(sums)


def hat(x, point, bandwidth, degree=1, kernel="gaussian", weights=1.0):
    """The matrix from responses to local coefficients of u. `x` is (n,) or (covariate, n)."""
    u = (np.atleast_2d(x).T - point) / bandwidth
    root = np.sqrt(DENSITIES[kernel](u).prod(axis=1) * weights)
    design = np.column_stack([np.ones(len(u))] + [u**k for k in range(1, degree + 1)])
    return np.linalg.pinv(design * root[:, None], rcond=1e-14) * root


def smooth(x, y, at, bandwidth, degree=1, kernel="gaussian", weights=1.0):
    return np.array([hat(x, point, bandwidth, degree, kernel, weights)[0] @ y for point in at])


def smooth_without_own_pool(x, y, pool, bandwidth, degree=1, term=0):
    return np.array(
        [hat(x, x[i], bandwidth, degree, weights=pool != pool[i])[term] @ y for i in range(len(x))]
    )
