# cython: language_level=3
"""The hot loops for other Cython modules to cimport. cython_api.pxd describes them."""

cdef extern from "c_api.hpp" namespace "poolreg::c_api" nogil:
    int pooled_evidence(...)
    int local_moments(...)
    int smooth(...)
    int exceedance(...)


cdef int evidence(
    int64_t n, const double* weights, int64_t n_pairs, const int64_t* test, const int64_t* member,
    int64_t n_tests, const double* likelihood, int64_t n_directions, const double* directions,
    double* log_likelihood, double* posterior, double* covariance, int n_threads,
) noexcept nogil:
    return pooled_evidence(n, weights, n_pairs, test, member, n_tests, likelihood, n_directions,
                           directions, log_likelihood, posterior, covariance, n_threads)


cdef int kernel_moments(
    int64_t n, const double* x, const double* weights, int64_t n_responses,
    const double* responses, int64_t n_points, const double* at, double bandwidth, int degree,
    int kernel, double* sums, int n_threads,
) noexcept nogil:
    return local_moments(n, x, weights, n_responses, responses, n_points, at, bandwidth, degree,
                         kernel, sums, n_threads)


cdef int smoothing_spline(
    int64_t n, const double* x, const double* y, const double* weights, double penalty,
    double* values, double* slopes, double* variances, int n_threads,
) noexcept nogil:
    return smooth(n, x, y, weights, penalty, values, slopes, variances, n_threads)


cdef int pool_exceedance(
    int64_t n_negatives, const double* negatives, int64_t n_positives, const double* positives,
    int64_t pool_size, int64_t n_thresholds, const double* thresholds, int64_t n_cutoffs,
    const double* cutoffs, int error, double scale, double* out, int n_threads,
) noexcept nogil:
    return exceedance(n_negatives, negatives, n_positives, positives, pool_size, n_thresholds,
                      thresholds, n_cutoffs, cutoffs, error, scale, out, n_threads)
