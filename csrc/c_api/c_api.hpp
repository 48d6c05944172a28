// The four hot loops behind plain arguments and error codes, for cython_api.pyx.
#pragma once

#include "poolreg/common.hpp"

namespace poolreg::c_api {

int pooled_evidence(Index n, const double* weights, Index n_pairs, const Index* test,
                    const Index* member, Index n_tests, const double* likelihood,
                    Index n_directions, const double* directions, double* log_likelihood,
                    double* posterior, double* covariance, int n_threads) noexcept;

int local_moments(Index n, const double* x, const double* weights, Index n_responses,
                  const double* responses, Index n_points, const double* at, double bandwidth,
                  int degree, int shape, double* sums, int n_threads) noexcept;

int smooth(Index n, const double* x, const double* y, const double* weights, double penalty,
           double* values, double* slopes, double* variances, int n_threads) noexcept;

int exceedance(Index n_negatives, const double* negatives, Index n_positives,
               const double* positives, Index pool_size, Index n_thresholds,
               const double* thresholds, Index n_cutoffs, const double* cutoffs, int error,
               double scale, double* out, int n_threads) noexcept;

}  // namespace poolreg::c_api
