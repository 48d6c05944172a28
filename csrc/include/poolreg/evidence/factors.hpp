// What the tests say: the probability of each outcome, given the truth about its pool.
#pragma once

#include <algorithm>
#include <cmath>

#include "poolreg/evidence/counting.hpp"

namespace poolreg::evidence {

struct OutcomeModel {
  // [outcome][infection][truth]: log P(outcome | the pool holds no positive, or some).
  const double* log_probability = nullptr;
  // [outcome][infection][parameter]: the derivative of log_probability[1] - log_probability[0]
  // in each accuracy parameter that is being estimated.
  const double* contrast = nullptr;
  Index n_parameters = 0;
  // [outcome][0 .. n_counts - 1]: log P(outcome | number of positives), for dilution. If given, it
  // replaces log_probability for pools of two or more.
  const double* log_by_count = nullptr;
  Index n_counts = 0;
};

// An OutcomeModel multiplied out over the outcomes of each finding.
struct Factors {
  int infections;
  Index n_parameters, n_counts;
  std::vector<double> log, linear, contrast, log_by_count;  // laid out as above, by finding
  std::vector<Counting> countings;                          // by shape, if there are counts

  Factors(const Plan& plan, const OutcomeModel& model)
      : infections(plan.infections), n_parameters(model.n_parameters), n_counts(model.n_counts) {
    const auto fold = [&](const double* table, Index row) {
      std::vector<double> folded(plan.findings.size() * row);
      for (Index finding = 0; finding < plan.findings.size(); ++finding)
        for (Index outcome : plan.findings[finding])
          for (Index k = 0; k < row; ++k) folded[finding * row + k] += table[outcome * row + k];
      return folded;
    };
    const auto probabilities = [&](const double* table, Index row) {
      require(std::all_of(table, table + plan.n_outcomes * row, [](double v) { return v <= 0; }),
              "probabilities of test results must lie in [0, 1]");
      return fold(table, row);
    };
    log = probabilities(model.log_probability, 2 * infections);
    log_by_count = probabilities(model.log_by_count, n_counts);
    contrast = fold(model.contrast, infections * n_parameters);
    for (double value : log) linear.push_back(std::exp(value));
    if (n_counts == 0) return;
    require(infections == 1 && n_parameters == 0,
            "results that depend on the number of positives need one infection and a known assay");
    for (const Shape& shape : plan.shapes) {
      countings.emplace_back(shape);
      require(shape.members < n_counts, "a pool is larger than the table by number of positives");
    }
  }

  // Entries in a shape's largest table.
  Index table(const Plan& plan, Index shape) const {
    return n_counts ? countings[shape].table : plan.shapes[shape].table;
  }

  Index entry(Index finding, int infection) const { return finding * infections + infection; }
};

}  // namespace poolreg::evidence
