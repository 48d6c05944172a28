"""Derivatives by central differences."""

import numpy as np


def jacobian(function, at, step=1e-4):
    """Five-point differences; the last axis runs over the entries of `at`."""
    at = np.asarray(at, float)

    def along(unit):
        a, b, c, d = (np.asarray(function(at + k * step * unit)) for k in (-2, -1, 1, 2))
        return (8 * (c - b) - (d - a)) / (12 * step)

    return np.stack([along(unit) for unit in np.eye(len(at))], axis=-1)
