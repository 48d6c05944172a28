// One pass of binary regression through the engine: log-likelihood, score and observed information.
#pragma once

#include "poolreg/evidence/engine.hpp"
#include "poolreg/evidence/links.hpp"

namespace poolreg::evidence {

// Columns of which each row has four adjacent non-zeros, as cubic B-splines do.
struct Band {
  Index n_columns = 0;
  const Index* first = nullptr;   // [position]: the first non-zero column
  const double* value = nullptr;  // [position][4]
};

// Arrays run over the plan's tested positions.
struct Regression {
  const double* dense = nullptr;  // [column][position]
  Index n_dense = 0;
  std::vector<Band> bands;  // their columns follow the dense ones
  const double* coefficient = nullptr;
  const double* offset = nullptr;        // or null
  const double* multiplicity = nullptr;  // alike individuals at each position; or null
  Link link = Link::logit;
  // For a link of the caller's own: [6][position], LinkTerms in order but with log weights.
  // Then `coefficient`, `offset` and `link` are not read.
  const double* terms = nullptr;
  // Out, or null: [3][position], the posterior, and the score and complete-data information in
  // the linear predictor.
  double* by_position = nullptr;
  Index thinning = 1;  // use every k-th chunk, for a cheap start

  Index n_columns() const {
    Index n = n_dense;
    for (const Band& band : bands) n += band.n_columns;
    return n;
  }
};

}  // namespace poolreg::evidence

#define POOLREG_KERNEL "poolreg/evidence/regression.simd.hpp"
#include "poolreg/simd/each_level.hpp"

namespace poolreg::evidence {

inline Evaluation evaluate(const Plan& plan, const OutcomeModel& outcomes,
                           const Regression& regression, const Execution& execution = {}) {
  require(plan.infections == 1, "a regression pass is for one infection");
  for (const Band& band : regression.bands)
    require(band.n_columns >= 4 && band.n_columns <= max_parameters,
            "a band must have 4 to 4,096 columns");
  const Factors factors(plan, outcomes);
  const Schedule schedule(plan, factors, regression.n_columns(), plan.n_tested,
                          regression.thinning);
  return POOLREG_DISPATCH(execution.level, run_regression)(plan, factors, schedule, regression,
                                                           execution);
}

}  // namespace poolreg::evidence
