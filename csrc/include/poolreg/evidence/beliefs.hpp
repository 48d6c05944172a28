// A rough picture of a block, by belief propagation. It only guides the choice of states to keep.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>

#include "poolreg/lists.hpp"

namespace poolreg::evidence {

// One block, at a reference risk and accuracy.
struct Block {
  const Lists& pools_of;                      // by member
  std::vector<double> odds;                   // by member, given its own tests
  std::vector<std::array<double, 2>> factor;  // by pool: P(results | clear), P(results | infected)
};

struct Beliefs {
  std::vector<double> positive;  // by member
  // By item of pools_of: the chance that the member is negative, given its other pools.
  std::vector<double> clear;

  explicit Beliefs(const Block& block)
      : positive(block.odds.size()), clear(block.pools_of.items.size()) {
    const Lists& pools_of = block.pools_of;
    std::vector<double> ratio(clear.size(), 1), all_clear(block.factor.size());
    for (int round = 0; round < 20; ++round) {
      std::fill(all_clear.begin(), all_clear.end(), 1);
      for (Index member = 0; member < pools_of.size(); ++member) {
        const Index first = pools_of.starts[member], last = pools_of.starts[member + 1];
        double odds = block.odds[member];
        for (Index e = first; e < last; ++e) odds = std::min(odds * ratio[e], 1e100);
        positive[member] = odds / (1 + odds);
        for (Index e = first; e < last; ++e) {
          const double now = std::max(ratio[e] / (ratio[e] + odds), 1e-6);
          clear[e] = round ? 0.7 * clear[e] + 0.3 * now : now;  // undamped, it oscillates
          all_clear[pools_of.items[e]] *= clear[e];
        }
      }
      for (Index e = 0; e < length(clear); ++e) {
        const Index pool = pools_of.items[e];
        // The floor and the power of 7/8 keep short cycles from talking themselves into certainty.
        const double clear_first =
            outlook(block.factor[pool], std::min(all_clear[pool] / clear[e], 1.0), 0.1);
        ratio[e] = std::sqrt(std::sqrt(std::sqrt(clear_first))) / clear_first;
      }
    }
  }

  // The chance of a pool's results if it is clear so far, over that if it is not. `rest` is the
  // chance that its other members are negative.
  static double outlook(const std::array<double, 2>& factor, double rest, double least) {
    const double ratio = std::min(factor[0] / std::max(factor[1], 1e-300), 1e6);
    return std::max(1 - rest + rest * ratio, least);
  }
};

}  // namespace poolreg::evidence
