// What passes between a model and the engine.
#pragma once

#include <functional>

#include "poolreg/evidence/band.hpp"
#include "poolreg/evidence/factors.hpp"

namespace poolreg::evidence {

// Weights and factors are at most 1, so an underflow costs a block's likelihood 1e-308 at most.
// A likelihood above this bound is therefore exact; one below it is redone in Wide numbers.
inline constexpr double safe_likelihood = 1e-250;

// The individuals of one chunk. Bit k of a status says whether infection k is present.
struct Batch {
  // In: weights that sum to 1 over statuses, and their logs for when those underflow.
  const double* weight[max_statuses] = {};
  std::function<double(Index individual, int status)> log_weight;
  // In: the derivative of log(weight[status] / weight[0]) in parameter k is
  // slope[i] * direction[(status - 1) * n_directions + k][i].
  const double* const* direction = nullptr;
  const double* slope = nullptr;
  // Out: P(status | tests).
  double* posterior[max_statuses] = {};
  // Out: the covariance of the score is Totals::covariance plus the sum over individuals of
  // frequency * variance * (slope * direction)(slope * direction)'. Models have a sum of that
  // form to make anyway. It is zero for several infections.
  double* variance = nullptr;
  // Out, or null: each block's log-likelihood, for one occurrence of it.
  double* log_likelihood = nullptr;
  // In, for one infection: the last directions as bands, which `direction` then leaves out.
  SparseDirections sparse = {};
  // In, or null: replaces the plan's frequencies.
  const double* frequency = nullptr;
};

// Sums over blocks. Matrices are over the model's parameters and then the accuracy parameters;
// while summing, only their lower triangles are kept.
struct Totals {
  Index size;
  double log_likelihood = 0;
  std::vector<double> covariance;        // of the complete-data score, given the tests
  std::vector<double> expected;          // [finding][infection][truth], if accuracy is estimated
  std::vector<double> score, curvature;  // the model's own sums
  Outer outer;
  // For each outer column, a row of covariance less curvature, and its score; then the pairs'.
  std::vector<double> of_outer;
  std::vector<double> by_group;  // the model's own

  Totals(const Factors& factors, Index n_directions, const Outer& outer = {}, Index n_by_group = 0)
      : size(n_directions + factors.n_parameters),
        covariance(size * size),
        expected(factors.n_parameters ? factors.log.size() : 0),
        score(size),
        curvature(size * size),
        outer(outer),
        of_outer(outer.n_columns * (size + 1) + outer.n_pairs()),
        by_group(n_by_group) {}

  // An entry of the covariance, with outer columns counted from `size`.
  double& between(Index a, Index b) {
    const Index high = std::max(a, b), low = std::min(a, b);
    if (high < size) return covariance[high * size + low];
    if (low < size) return of_outer[(high - size) * (size + 1) + low];
    return of_outer[outer.n_columns * (size + 1) + outer.pair(high - size, low - size)];
  }

  // Where a sparse column stands, for `between`.
  Index place(Index column, Index n_dense, Index n_inner) const {
    return column < n_inner ? n_dense + column : size + column - n_inner;
  }

  void operator+=(const Totals& other) {
    const auto add = [](std::vector<double>& to, const std::vector<double>& from) {
      std::transform(to.begin(), to.end(), from.begin(), to.begin(), std::plus<>());
    };
    log_likelihood += other.log_likelihood;
    add(covariance, other.covariance);
    add(expected, other.expected);
    add(score, other.score);
    add(curvature, other.curvature);
    add(of_outer, other.of_outer);
    add(by_group, other.by_group);
  }
};

// The result of a pass. Louis: observed information = complete-data information - covariance.
struct Evaluation {
  double log_likelihood;
  std::vector<double> score;        // zero for the accuracy parameters: use `expected`
  std::vector<double> information;  // without their complete-data information, likewise
  std::vector<double> expected;     // [outcome][infection][truth]: tests, if accuracy is estimated
  std::vector<double> of_outer, by_group;  // as in Totals

  Evaluation(const Plan& plan, const Totals& totals)
      : log_likelihood(totals.log_likelihood),
        score(totals.score),
        information(totals.covariance.size()),
        of_outer(totals.of_outer),
        by_group(totals.by_group) {
    const Index size = totals.size, row = 2 * plan.infections;
    for (Index j = 0; j < size; ++j)
      for (Index k = 0; k <= j; ++k)
        information[j * size + k] = information[k * size + j] =
            totals.curvature[j * size + k] - totals.covariance[j * size + k];
    if (totals.expected.empty()) return;
    expected.resize(plan.n_outcomes * row);
    for (Index finding = 0; finding < plan.findings.size(); ++finding)
      for (Index outcome : plan.findings[finding])
        for (Index k = 0; k < row; ++k)
          expected[outcome * row + k] += totals.expected[finding * row + k];
  }
};

}  // namespace poolreg::evidence
