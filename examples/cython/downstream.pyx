# cython: language_level=3, boundscheck=False
"""Calls each of poolreg's hot loops without the GIL."""

import numpy as np

from libc.stdint cimport int64_t
from poolreg.kernels cimport cython_api as api
from poolreg.kernels.cython_api cimport OK, smoothing_spline


def smooth(const double[::1] x, const double[::1] y, double penalty):
    cdef double[::1] out = np.empty(len(x))
    cdef int status
    with nogil:
        status = smoothing_spline(len(x), &x[0], &y[0], NULL, penalty, &out[0], NULL, NULL, 1)
    if status != OK:
        raise ValueError(f"status {status}")
    return np.asarray(out)


def posterior(const double[:, ::1] weights, const int64_t[::1] test, const int64_t[::1] member,
              const double[:, ::1] likelihood):
    cdef double[::1] out = np.empty(len(weights))
    cdef int status
    with nogil:
        status = api.evidence(len(weights), &weights[0, 0], len(test), &test[0], &member[0],
                              len(likelihood), &likelihood[0, 0], 0, NULL, NULL, &out[0], NULL, 1)
    return status, np.asarray(out)


def local_mean(const double[::1] x, const double[::1] y, double at, double bandwidth):
    cdef double sums[2]
    cdef int status
    with nogil:
        status = api.kernel_moments(len(x), &x[0], NULL, 1, &y[0], 1, &at, bandwidth, 0,
                                    api.GAUSSIAN, sums, 1)
    return status, sums[1] / sums[0]


def pairs_above(const double[::1] low, const double[::1] high, double threshold, double noise):
    cdef double cutoff = 10 / noise
    cdef double out[3]
    cdef int status
    with nogil:
        status = api.pool_exceedance(len(low), &low[0], len(high), &high[0], 2, 1, &threshold, 1,
                                     &cutoff, api.LAPLACE, noise, out, 1)
    return status, out
