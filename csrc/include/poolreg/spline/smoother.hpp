// The weighted natural cubic smoothing spline in O(n): the f that minimises
// sum of weight (y - f(x))^2 + penalty * integral of f''^2.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "poolreg/sort.hpp"
#include "poolreg/spline/filter.hpp"
#include "poolreg/threads/parallel.hpp"

namespace poolreg::spline {

struct Problem {
  Index n = 0, n_responses = 1;
  const double* x = nullptr;       // in any order; ties are allowed
  const double* y = nullptr;       // [point][response]
  const double* weight = nullptr;  // may be zero; null for all ones
  double penalty = 0;              // 0 interpolates, and infinity gives a straight line
};

// In the order of the input. Any of them may be null.
struct Solution {
  double* value = nullptr;     // [point][response]
  double* slope = nullptr;     // [point][response]
  double* variance = nullptr;  // [point]: times the weight, it is the leverage
};

namespace detail {

// The filters are sequential. Their states are saved every so often, so that the stretches between
// can be solved in parallel and in cache.
inline void smooth_sorted(const Problem& problem, const Solution& out, double per_weight,
                          const Execution& execution) {
  constexpr Index stretch = 1024;
  const Index n = problem.n, m = problem.n_responses, n_stretches = (n + stretch - 1) / stretch;
  const double *x = problem.x, *y = problem.y, *weight = problem.weight;
  // In units where the range and the largest weight are 1, no product can overflow.
  const double range = x[n - 1] - x[0], per_x = 1 / range;
  const double roughness = std::exp(std::min(
      3 * std::log(range) - std::log(per_weight) - std::log(std::abs(problem.penalty)), 230.0));
  const auto observe = [=](Filter& filter, Index i, Index k) {
    filter.observe(y[i * m + k], weight ? weight[i] * per_weight : 1);
  };
  const auto advance = [=](Filter& filter, Index gap) {
    if (gap >= 0 && gap < n - 1) filter.advance((x[gap + 1] - x[gap]) * per_x, roughness);
  };

  std::vector<Filter> saved(2 * m * n_stretches);  // [response][side][stretch], on entry
  parallel_workers(execution, n_stretches > 1 ? 2 * m : 0, 30.0 * n * m, [&](Heartbeat& heartbeat) {
    return [&](Index task) {
      const bool from_right = task % 2;
      Filter filter;
      for (Index step = 0; step < n_stretches; ++step) {
        const Index s = from_right ? n_stretches - 1 - step : step;
        const Index begin = s * stretch, end = std::min(n, begin + stretch);
        saved[task * n_stretches + s] = filter;
        for (Index j = 0; j < end - begin; ++j) {
          const Index i = from_right ? end - 1 - j : begin + j;
          observe(filter, i, task / 2);
          advance(filter, i - from_right);
        }
        heartbeat();
      }
    };
  });

  parallel_workers(execution, m * n_stretches, 40.0 * n * m, [&](Heartbeat&) {
    return [&, left = std::vector<Filter>(std::min(n, stretch))](Index task) mutable {
      const Index k = task % m, s = task / m, begin = s * stretch,
                  end = std::min(n, begin + stretch);
      Filter filter = saved[2 * k * n_stretches + s];
      for (Index i = begin; i < end; ++i) {
        observe(filter, i, k);
        left[i - begin] = filter;
        advance(filter, i);
      }
      filter = saved[(2 * k + 1) * n_stretches + s];
      for (Index i = end - 1; i >= begin; --i) {
        const State state = combine(left[i - begin], filter);
        require(std::isfinite(state.value),
                "x, y or the weights span too many orders of magnitude");
        if (out.value) out.value[i * m + k] = state.value;
        if (out.slope) out.slope[i * m + k] = state.slope * per_x;
        if (out.variance && k == 0) out.variance[i] = state.variance * per_weight;
        observe(filter, i, k);
        advance(filter, i - 1);
      }
    };
  });
}

inline void smooth_unsorted(const Problem& problem, const Solution& out, double per_weight,
                            const Execution& execution) {
  const Index n = problem.n, m = problem.n_responses;
  const std::vector<Index> order = ascending_order(n, problem.x);
  const auto sorted = [&](const double* values, Index row) {
    std::vector<double> copy(values ? n * row : 0);
    for (Index i = 0; values && i < n; ++i)
      for (Index k = 0; k < row; ++k) copy[i * row + k] = values[order[i] * row + k];
    return copy;
  };
  const auto restore = [&](double* values, Index row) {
    const std::vector<double> copy(values, values ? values + n * row : values);
    for (Index i = 0; values && i < n; ++i)
      for (Index k = 0; k < row; ++k) values[order[i] * row + k] = copy[i * row + k];
  };
  const auto x = sorted(problem.x, 1), y = sorted(problem.y, m), weight = sorted(problem.weight, 1);
  smooth_sorted(
      {n, m, x.data(), y.data(), problem.weight ? weight.data() : nullptr, problem.penalty}, out,
      per_weight, execution);
  restore(out.value, m);
  restore(out.slope, m);
  restore(out.variance, 1);
}

}  // namespace detail

inline void smooth(const Problem& problem, const Solution& out, const Execution& execution = {}) {
  require(problem.n >= 0 && problem.n_responses >= 1, "y must have at least one column");
  require(problem.penalty >= 0, "the penalty must not be negative or NaN");
  double low = infinity, high = -infinity, heaviest = 0;
  bool sorted = true;
  for (Index i = 0; i < problem.n; ++i) {
    const double x = problem.x[i], weight = problem.weight ? problem.weight[i] : 1;
    require(std::isfinite(x), "x must be finite");
    require(weight >= 0 && weight < infinity, "weights must be finite and not negative");
    if (weight > 0) low = std::min(low, x), high = std::max(high, x);
    heaviest = std::max(heaviest, weight);
    sorted = sorted && (i == 0 || problem.x[i - 1] <= x);
  }
  require(low < high, "a spline needs positive weight at two or more distinct x");
  require(std::all_of(problem.y, problem.y + problem.n * problem.n_responses,
                      [](double y) { return std::isfinite(y); }),
          "y must be finite");
  (sorted ? detail::smooth_sorted : detail::smooth_unsorted)(problem, out, 1 / heaviest, execution);
}

}  // namespace poolreg::spline
