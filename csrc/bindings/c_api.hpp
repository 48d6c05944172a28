// The four hot loops behind plain arguments and error codes, for cython_api.pyx.
#pragma once

#include <new>

#include "poolreg/evidence/weights.hpp"
#include "poolreg/fourier/exceedance.hpp"
#include "poolreg/kernel/moments.hpp"
#include "poolreg/spline/smoother.hpp"

namespace poolreg::c_api {

// Returns a Status of cython_api.pxd. No exception gets out.
template <class Work>
int guarded(int n_threads, Work work) noexcept {
  try {
    require(n_threads >= 1, "n_threads must be at least 1");
    work(Execution{n_threads, best_level(), {}});
    return 0;
  } catch (const evidence::TooWide&) {
    return 2;
  } catch (const std::invalid_argument&) {
    return 1;
  } catch (const std::bad_alloc&) {
    return 3;
  } catch (const std::length_error&) {
    return 3;
  } catch (...) {
    return 4;
  }
}

inline void require_array(const void* data, Index size) {
  require(size == 0 || (size > 0 && data), "an array is null, or its length negative");
}

inline std::vector<double> logs_of_pairs(const double* values, Index n) {
  require_array(values, n);
  std::vector<double> logs(n < (Index{1} << 60) ? 2 * n : n);
  for (Index i = 0; i < length(logs); ++i) logs[i] = std::log(values[i]);
  return logs;
}

inline int pooled_evidence(Index n, const double* weights, Index n_pairs, const Index* test,
                           const Index* member, Index n_tests, const double* likelihood,
                           Index n_directions, const double* directions, double* log_likelihood,
                           double* posterior, double* covariance, int n_threads) noexcept {
  return guarded(n_threads, [&](const Execution& execution) {
    require_array(test, n_pairs);
    require_array(member, n_pairs);
    require_array(directions, n ? n_directions : 0);
    require_array(covariance, n_directions);
    const auto log_weight = logs_of_pairs(weights, n), table = logs_of_pairs(likelihood, n_tests);
    std::vector<Index> outcome(n_tests);
    std::iota(outcome.begin(), outcome.end(), 0);
    const auto plan =
        evidence::make_plan({n, n_tests, n_pairs, n_tests, test, member, outcome.data()});
    std::vector<double> both(2 * n);
    const auto result =
        evidence::evaluate(plan, {table.data()},
                           {log_weight.data(), directions, n_directions, both.data()}, execution);
    if (log_likelihood) *log_likelihood = result.log_likelihood;
    for (Index i = 0; posterior && i < n; ++i) posterior[i] = both[2 * i + 1];
    std::transform(result.information.begin(), result.information.end(), covariance,
                   std::negate<>());
  });
}

inline int local_moments(Index n, const double* x, const double* weights, Index n_responses,
                         const double* responses, Index n_points, const double* at,
                         double bandwidth, int degree, int shape, double* sums,
                         int n_threads) noexcept {
  return guarded(n_threads, [&](const Execution& execution) {
    require(shape == 0 || shape == 1, "unknown kernel");
    kernel::moments(n, x, weights, n_responses, responses, nullptr, n_points, at, nullptr,
                    bandwidth, degree, static_cast<kernel::Kernel>(shape), sums, execution);
  });
}

inline int smooth(Index n, const double* x, const double* y, const double* weights, double penalty,
                  double* values, double* slopes, double* variances, int n_threads) noexcept {
  return guarded(n_threads, [&](const Execution& execution) {
    require_array(x, n);
    require_array(y, n);
    spline::smooth({n, 1, x, y, weights, penalty}, {values, slopes, variances}, execution);
  });
}

inline int exceedance(Index n_negatives, const double* negatives, Index n_positives,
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
