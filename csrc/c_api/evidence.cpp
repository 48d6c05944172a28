#include "c_api.hpp"
#include "guarded.hpp"
#include "poolreg/evidence/weights.hpp"

namespace poolreg::c_api {

static std::vector<double> logs_of_pairs(const double* values, Index n) {
  require_array(values, n);
  std::vector<double> logs(n < (Index{1} << 60) ? 2 * n : n);
  for (Index i = 0; i < length(logs); ++i) logs[i] = std::log(values[i]);
  return logs;
}

int pooled_evidence(Index n, const double* weights, Index n_pairs, const Index* test,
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

}  // namespace poolreg::c_api
