#include "c_api.hpp"
#include "guarded.hpp"
#include "poolreg/fourier/exceedance.hpp"
#include "poolreg/kernel/moments.hpp"
#include "poolreg/spline/smoother.hpp"

namespace poolreg::c_api {

int local_moments(Index n, const double* x, const double* weights, Index n_responses,
                  const double* responses, Index n_points, const double* at, double bandwidth,
                  int degree, int shape, double* sums, int n_threads) noexcept {
  return guarded(n_threads, [&](const Execution& execution) {
    require(shape == 0 || shape == 1, "unknown kernel");
    kernel::moments(n, x, weights, n_responses, responses, nullptr, n_points, at, nullptr,
                    bandwidth, degree, static_cast<kernel::Kernel>(shape), sums, execution);
  });
}

int smooth(Index n, const double* x, const double* y, const double* weights, double penalty,
           double* values, double* slopes, double* variances, int n_threads) noexcept {
  return guarded(n_threads, [&](const Execution& execution) {
    require_array(x, n);
    require_array(y, n);
    spline::smooth({n, 1, x, y, weights, penalty}, {values, slopes, variances}, execution);
  });
}

int exceedance(Index n_negatives, const double* negatives, Index n_positives,
               const double* positives, Index pool_size, Index n_thresholds,
               const double* thresholds, Index n_cutoffs, const double* cutoffs, int error,
               double scale, double* out, int n_threads) noexcept {
  return guarded(n_threads, [&](const Execution& execution) {
    const fourier::Problem problem{{negatives, n_negatives},
                                   {positives, n_positives},
                                   {thresholds, n_thresholds},
                                   {cutoffs, n_cutoffs},
                                   pool_size,
                                   error ? fourier::ErrorKind::laplace : fourier::ErrorKind::normal,
                                   scale,
                                   {}};
    for (const auto& v :
         {problem.negatives, problem.positives, problem.thresholds, problem.cutoffs})
      require_array(v.data, v.size);
    require(out && (error == 0 || error == 1), "out is null, or the error is unknown");
    fourier::exceedance(problem, out, execution);
  });
}

}  // namespace poolreg::c_api
