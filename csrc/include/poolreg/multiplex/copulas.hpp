// From each infection's own risk to the probability of each combination of infections.
//
// A copula gives the probability that all infections of a set are present. Each family here is
// associative, so it needs only P(next infection | all rarer ones), whose log is computed to a
// small relative error both near 0 and far from it. Everything stays in logs, and tiny risks
// neither underflow nor cancel.
#pragma once

#include <type_traits>

#include "poolreg/evidence/links.hpp"
#include "poolreg/threads/parallel.hpp"

namespace poolreg::multiplex {

enum class Family { independence, gumbel, clayton, frank, gaussian };

struct Copula {
  Family family = Family::independence;
  double delta = 0, slope = 0, bend = 0;  // with its derivatives in what the solver moves
};

struct Tabulation {
  Index n = 0;
  const double* log_risk = nullptr;  // [infection][individual]
  double* log_cell = nullptr;        // out: [status][individual]; bit k of a status is infection k
  // Out: [variable][individual], the derivative of the last status's in each log risk and then in
  // the copula's variable.
  double* gradient = nullptr;
};

}  // namespace poolreg::multiplex

#define POOLREG_KERNEL "poolreg/multiplex/jet.simd.hpp"
#include "poolreg/simd/each_level.hpp"
#define POOLREG_KERNEL "poolreg/multiplex/normal.simd.hpp"
#include "poolreg/simd/each_level.hpp"
#define POOLREG_KERNEL "poolreg/multiplex/copulas.simd.hpp"
#include "poolreg/simd/each_level.hpp"

namespace poolreg::multiplex {

// Returns work(std::integral_constant<int, infections>).
template <class Work>
auto with_infections(const Copula& copula, Index infections, Work work) {
  require(infections >= 2 && infections <= 4, "a copula joins two to four infections");
  require(copula.family != Family::gaussian || infections == 2,
          "the Gaussian copula joins two infections");
  if (infections == 2) return work(std::integral_constant<int, 2>{});
  if (infections == 3) return work(std::integral_constant<int, 3>{});
  return work(std::integral_constant<int, 4>{});
}

inline void tabulate(const Copula& copula, Index infections, const Tabulation& table,
                     const Execution& execution = {}) {
  with_infections(copula, infections, [&](auto count) {
    const auto range = POOLREG_DISPATCH(execution.level, tabulate_range<count.value>);
    parallel_ranges(execution, table.n, 512, 50 << count.value,
                    [&](Index begin, Index end) { range(copula, table, begin, end); });
  });
}

}  // namespace poolreg::multiplex
