# The hot loops for other Cython modules:
#
#     from poolreg.kernels.cython_api cimport OK, smoothing_spline
#
# Every function runs without the GIL, raises nothing and returns a Status. Arrays are contiguous
# and row-major, and mean what they do in the NumPy function of the same name.

from libc.stdint cimport int64_t

cdef enum Status:
    OK = 0
    BAD_INPUT = 1
    TOO_WIDE = 2  # the tests overlap beyond a width of 20
    NO_MEMORY = 3
    FAILED = 4

cdef enum Kernel:
    GAUSSIAN = 0
    EPANECHNIKOV = 1

cdef enum Error:
    NORMAL = 0
    LAPLACE = 1

# weights (n, 2); test, member (n_pairs); likelihood (n_tests, 2); directions (n, n_directions).
# Writes log_likelihood (1) and posterior (n), either of which may be NULL, and covariance
# (n_directions, n_directions).
cdef int evidence(
    int64_t n, const double* weights, int64_t n_pairs, const int64_t* test, const int64_t* member,
    int64_t n_tests, const double* likelihood, int64_t n_directions, const double* directions,
    double* log_likelihood, double* posterior, double* covariance, int n_threads) noexcept nogil

# x (n); weights (n) or NULL; responses (n_responses, n); at (n_points). Writes sums, in rows of
# n_points: 2 degree + 1 rows of weight sums, then degree + 1 rows for each response.
cdef int kernel_moments(
    int64_t n, const double* x, const double* weights, int64_t n_responses,
    const double* responses, int64_t n_points, const double* at, double bandwidth, int degree,
    int kernel, double* sums, int n_threads) noexcept nogil

# x, y (n); weights (n) or NULL. Writes values, slopes and variances (n); any may be NULL.
cdef int smoothing_spline(
    int64_t n, const double* x, const double* y, const double* weights, double penalty,
    double* values, double* slopes, double* variances, int n_threads) noexcept nogil

# Writes out (n_cutoffs, n_thresholds, pool_size + 1).
cdef int pool_exceedance(
    int64_t n_negatives, const double* negatives, int64_t n_positives, const double* positives,
    int64_t pool_size, int64_t n_thresholds, const double* thresholds, int64_t n_cutoffs,
    const double* cutoffs, int error, double scale, double* out, int n_threads) noexcept nogil
