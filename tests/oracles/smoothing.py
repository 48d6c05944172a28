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


def surface_sums(x, y, weights, at, bandwidth, degree, power=1):
    """(row, point) for the Gaussian to a `power`. `weights` may have a row for each point."""
    u = (x[:, None, :] - at[:, :, None]) / bandwidth[:, None, None]
    height = DENSITIES["gaussian"](u).prod(axis=0) ** power * weights
    terms = [1, *u][: 1 + degree * len(x)]
    products = [a * b for k, a in enumerate(terms) for b in terms[: k + 1]]
    return np.array(
        [(height * p).sum(axis=1) for p in products + [r * t for r in y for t in terms]]
    )


def index_criterion(index, pool, response, total, variance, leave_out, ridge=1e-4):
    """The single-index criterion. A complex index gives derivatives by the complex step."""
    u = index[None, :] - index[:, None]
    height = DENSITIES["gaussian"](u) * ((pool[:, None] != pool) if leave_out else 1)
    design = np.stack([np.ones_like(u), u], axis=1)
    weighted = design * height[:, None]
    matrix = weighted @ design.transpose(0, 2, 1) + ridge * np.eye(2)
    level = np.linalg.solve(matrix, weighted @ response[pool, None])[:, 0, 0]
    fitted = (pool == np.arange(len(total))[:, None]) @ level
    return np.mean((total - fitted) ** 2 / variance)
