// One pass of binary regression through the engine: log-likelihood, score and observed information.
#pragma once

#include "poolreg/evidence/design.hpp"
#include "poolreg/evidence/engine.hpp"
#include "poolreg/evidence/links.hpp"

namespace poolreg::evidence {

// Arrays run over the plan's tested positions.
struct Regression : Design {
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
  Outer outer = {};    // the columns of the outer bands, whose coefficients follow the others
  // With `group`, which must not differ within a block, the pass also gives each group's
  // log-likelihood and score. Its other sums weigh the groups by `group_weight`, if there is one.
  const double* group_weight = nullptr;
  // Leaves out the information. The score is then in `by_group`, and any outer columns' follows.
  bool score_only = false;
};

}  // namespace poolreg::evidence

#define POOLREG_KERNEL "poolreg/evidence/regression.simd.hpp"
#include "poolreg/simd/each_level.hpp"

namespace poolreg::evidence {

inline Evaluation evaluate(const Plan& plan, const OutcomeModel& outcomes,
                           const Regression& regression, const Execution& execution = {}) {
  require(plan.infections == 1, "a regression pass is for one infection");
  regression.check();
  const Index n_columns = regression.n_columns(), n_outer = regression.sparse(0).n_outer;
  require(!regression.score_only || !regression.group, "sums by group need a full pass");
  require(regression.score_only || n_outer == regression.outer.n_columns,
          "the outer bands and their pairs must have the same columns");
  const Factors factors(plan, outcomes);
  const Schedule schedule =
      regression.score_only
          ? Schedule(plan, factors, 0, plan.n_tested, 1, {}, {}, n_columns + n_outer)
          : Schedule(plan, factors, n_columns, plan.n_tested, regression.thinning,
                     regression.sparse(0), regression.outer, regression.n_groups * (1 + n_columns));
  return POOLREG_DISPATCH(execution.level, run_regression)(plan, factors, schedule, regression,
                                                           execution);
}

}  // namespace poolreg::evidence
