"""The dilution integral, by adaptive quadrature."""

import numpy as np
from scipy import integrate


def exceedance(negatives, positives, size, threshold, cutoff, error):
    """For 0 .. size positives; `error` is a characteristic function."""
    count = np.arange(size + 1)

    def integrand(u):
        low, high = (np.exp(1j * u / size * (v - threshold)).mean() for v in (negatives, positives))
        return (error(u) / error(u / size) ** size * low ** (size - count) * high**count).imag / u

    points = np.linspace(0, cutoff, 40)[1:-1]
    return 0.5 + integrate.quad_vec(integrand, 0, cutoff, epsabs=1e-9, points=points)[0] / np.pi
