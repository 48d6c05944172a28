// The engine on weights that the caller has computed. They need not sum to one.
#pragma once

#include "poolreg/evidence/engine.hpp"

namespace poolreg::evidence {

// All arrays are in the caller's order of individuals.
struct Weights {
  const double* log_weight = nullptr;  // [individual][status]
  // [individual][status - 1][k]: the derivative of log(weight[status] / weight[0]) in parameter k.
  const double* direction = nullptr;
  Index n_directions = 0;
  double* posterior = nullptr;  // out: [individual][status]; NaN in a block that is impossible
  // Out, or null: [individual], terms whose sum over a block is its log-likelihood.
  double* log_likelihood = nullptr;
};

}  // namespace poolreg::evidence

#define POOLREG_KERNEL "poolreg/evidence/weights.simd.hpp"
#include "poolreg/simd/each_level.hpp"

namespace poolreg::evidence {

// `information` is minus the covariance of the score; the caller adds the complete-data part.
inline Evaluation evaluate(const Plan& plan, const OutcomeModel& outcomes, const Weights& weights,
                           const Execution& execution = {}) {
  const Factors factors(plan, outcomes);
  const Schedule schedule(plan, factors, weights.n_directions, plan.n_individuals());
  return POOLREG_DISPATCH(execution.level, run_weights)(plan, factors, schedule, weights,
                                                        execution);
}

}  // namespace poolreg::evidence
