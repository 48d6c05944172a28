// The chance that a pool's reading exceeds a threshold, from readings of single specimens.
//
// For k positives in a pool of n, with characteristic functions phi of the negative readings, the
// positive readings and the measurement error, it is
//
//   1/2 + (1/pi) integral from 0 to the cut-off of Im{exp(-iut) phi(u)} / u du,
//   phi(u) = error(u) / error(u/n)^n * negative(u/n)^(n-k) * positive(u/n)^k.
//
// Delaigle and Hall, "Nonparametric methods for group testing data, taking dilution into account".
#pragma once

#include <complex>
#include <functional>
#include <numeric>

#include "poolreg/fourier/quadrature.hpp"
#include "poolreg/simd/simd.hpp"
#include "poolreg/threads/parallel.hpp"

namespace poolreg::fourier {

inline constexpr Index max_pool_size = 1000;

enum class ErrorKind { normal, laplace, custom };

struct Values {
  const double* data = nullptr;
  Index size = 0;
  const double* begin() const { return data; }
  const double* end() const { return data + size; }
};

struct Problem {
  Values negatives, positives, thresholds, cutoffs;
  Index pool_size = 1;
  ErrorKind error = ErrorKind::normal;
  double scale = 0;  // the normal's standard deviation, the Laplace's scale, or a custom one's size
  // For a custom error: error(u) / error(u / n)^n at each u. Called once, on the calling thread.
  std::function<std::vector<std::complex<double>>(const std::vector<double>&)> error_ratio;
};

// The integrand's ingredients. Readings and thresholds have a common centre taken off.
struct Integrand {
  const Problem& problem;
  double centre;
  std::vector<double> node;
  // weight / (pi u) times the error ratio. Its growth is left out, and given as an n-th root to
  // multiply each characteristic function by: it can overflow where their power underflows.
  std::vector<double> factor_real, factor_imaginary, growth;
};

}  // namespace poolreg::fourier

#define POOLREG_KERNEL "poolreg/fourier/exceedance.simd.hpp"
#include "poolreg/simd/each_level.hpp"

namespace poolreg::fourier {

namespace detail {

inline void check(const Problem& problem) {
  require(problem.pool_size >= 1 && problem.pool_size <= max_pool_size,
          "pool_size must lie between 1 and 1,000");
  require(problem.negatives.size > 0 && problem.positives.size > 0,
          "there must be negative and positive readings");
  require(problem.thresholds.size >= 0 && problem.cutoffs.size >= 0, "counts must not be negative");
  for (const Values& values : {problem.negatives, problem.positives, problem.thresholds})
    for (double value : values)
      require(std::abs(value) < 1e300, "readings and thresholds must be finite");
  require(problem.scale >= 0 && problem.scale < 1e300, "the error's scale must not be negative");
  for (double cutoff : problem.cutoffs) require(cutoff > 0, "cut-offs must be positive");
  require(problem.error != ErrorKind::custom || problem.error_ratio, "error_ratio is not set");
}

inline Integrand make_integrand(const Problem& problem, const Quadrature& rule, double centre) {
  const Index count = length(rule.node);
  const double n = static_cast<double>(problem.pool_size);
  std::vector<std::complex<double>> custom;
  if (problem.error == ErrorKind::custom) {
    custom = problem.error_ratio(rule.node);
    require(length(custom) == count, "the characteristic function must keep its argument's shape");
  }
  Integrand integrand{problem, centre, rule.node, {}, {}, {}};
  for (Index j = 0; j < count; ++j) {
    const double square = problem.scale * rule.node[j] * problem.scale * rule.node[j];
    const bool laplace = problem.error == ErrorKind::laplace;
    std::complex<double> ratio = laplace          ? 1 / (1 + square)
                                 : custom.empty() ? std::exp(-square * (1 - 1 / n) / 2)
                                                  : custom[j];
    require(std::isfinite(std::abs(ratio)), "the error's characteristic function must not vanish");
    ratio *= rule.weight[j] / (pi * rule.node[j]);
    integrand.factor_real.push_back(ratio.real());
    integrand.factor_imaginary.push_back(ratio.imag());
    integrand.growth.push_back(laplace ? 1 + square / (n * n) : 1);
  }
  return integrand;
}

}  // namespace detail

// Writes out[cut-off][threshold][0 .. pool_size], not clipped to [0, 1].
inline void exceedance(const Problem& problem, double* out, const Execution& execution = {}) {
  detail::check(problem);
  double low = infinity, high = -infinity;
  for (const Values& values : {problem.negatives, problem.positives})
    for (double value : values) low = std::min(low, value), high = std::max(high, value);
  double fastest = 0;  // the highest frequency in the integrand
  for (double threshold : problem.thresholds)
    fastest = std::max({fastest, high - threshold, threshold - low});

  // A normal error leaves less than 1e-12 of the integrand beyond this.
  const double spread = problem.scale * std::sqrt(1 - 1.0 / problem.pool_size);
  const double enough = problem.error == ErrorKind::normal ? 7.5 / spread : infinity;
  std::vector<Index> order(problem.cutoffs.size);
  std::iota(order.begin(), order.end(), 0);
  std::sort(order.begin(), order.end(),
            [&](Index a, Index b) { return problem.cutoffs.data[a] < problem.cutoffs.data[b]; });
  std::vector<double> cutoffs;
  for (Index c : order) cutoffs.push_back(std::min(problem.cutoffs.data[c], enough));
  const Quadrature rule(cutoffs, panel_radians / (fastest + 10 * problem.scale));
  const Integrand integrand = detail::make_integrand(problem, rule, (low + high) / 2);

  // Tasks are runs of nodes that cross no cut-off, and each keeps its own table.
  const Index table = problem.thresholds.size * (problem.pool_size + 1);
  const Index n_tasks = std::clamp<Index>(4'000'000 / (table + 1), 2, 64);
  const Index grain = (length(rule.node) / n_tasks / 64 + 1) * 64;
  std::vector<Index> starts{0};
  for (Index end : rule.end)
    while (starts.back() < end) starts.push_back(std::min(end, starts.back() + grain));
  std::vector<std::vector<double>> parts(starts.size() - 1);
  const double per_node = 4.0 * (problem.negatives.size + problem.positives.size) + 0.3 * table;
  parallel_workers(execution, length(parts), per_node * length(rule.node), [&](Heartbeat& beat) {
    return [&](Index task) {
      parts[task] = POOLREG_DISPATCH(execution.level, integrate_exceedance)(integrand, starts[task],
                                                                            starts[task + 1], beat);
    };
  });

  std::vector<double> total(table, 0.5);
  for (Index c = 0, task = 0; c < length(order); ++c) {
    for (; starts[task] < rule.end[c]; ++task)
      for (Index k = 0; k < table; ++k) total[k] += parts[task][k];
    std::copy(total.begin(), total.end(), out + order[c] * table);
  }
}

}  // namespace poolreg::fourier
