// Regression for several infections: a linear predictor for each, joined by a copula.
#pragma once

#include "poolreg/evidence/engine.hpp"
#include "poolreg/multiplex/copulas.hpp"

namespace poolreg::multiplex {

// One infection's regression. Arrays run over the plan's tested positions.
struct Margin {
  const double* columns = nullptr;  // [column][position]
  Index n_columns = 0;
  const double* coefficient = nullptr;
  const double* offset = nullptr;  // or null
  evidence::Link link = evidence::Link::logit;
  const double* terms = nullptr;  // for a link of the caller's own, as in evidence::Regression
};

// Its parameters are the coefficients of each margin in turn, and then the copula's, if it has one.
struct Model {
  std::vector<Margin> margins;
  Copula copula;
  Index thinning = 1;  // use every k-th chunk, for a cheap start

  Index n_parameters() const {
    Index n = copula.family != Family::independence;
    for (const Margin& margin : margins) n += margin.n_columns;
    return n;
  }
};

}  // namespace poolreg::multiplex

#define POOLREG_KERNEL "poolreg/multiplex/model.simd.hpp"
#include "poolreg/simd/each_level.hpp"

namespace poolreg::multiplex {

// One pass: the log-likelihood, score and observed information.
inline evidence::Evaluation evaluate(const evidence::Plan& plan,
                                     const evidence::OutcomeModel& outcomes, const Model& model,
                                     const Execution& execution = {}) {
  require(length(model.margins) == plan.infections, "each infection needs a margin");
  require(plan.frequency.empty(), "several infections need a row for each individual");
  const evidence::Factors factors(plan, outcomes);
  const evidence::Schedule schedule(plan, factors, model.n_parameters(), plan.n_tested,
                                    model.thinning);
  return with_infections(model.copula, plan.infections, [&](auto count) {
    return POOLREG_DISPATCH(execution.level, run_multiplex<count.value>)(plan, factors, schedule,
                                                                         model, execution);
  });
}

}  // namespace poolreg::multiplex
