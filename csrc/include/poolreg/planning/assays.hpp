// What the planning kernels are told of the assays, and what they count.
#pragma once

#include <algorithm>
#include <array>
#include <functional>
#include <unordered_map>
#include <utility>
#include <vector>

#include "poolreg/common.hpp"

namespace poolreg::planning {

enum Role { pooling, retesting, confirming };

// P(positive result) by number of positive specimens. The last entry serves for all larger numbers.
// NaN stands for a size at which the assay is not known, and spreads to every tally that needs it.
using Chances = std::vector<double>;

// Asks for each pool size once, and only if a pool has it: an assay need not know other sizes.
class Assays {
 public:
  using Source = std::function<Chances(int role, Index size)>;

  explicit Assays(Source source) : source_(std::move(source)) {}

  const Chances& operator()(Role role, Index size) {
    Chances& known = known_[role][size];
    if (known.empty()) known = source_(role, size);
    require(known.size() >= 2, "an assay needs chances with and without a positive specimen");
    return known;
  }

 private:
  Source source_;
  std::array<std::unordered_map<Index, Chances>, 3> known_;
};

// Expected numbers of tests, and of people who are called positive rightly and wrongly.
struct Tally {
  double tests = 0, found = 0, false_alarms = 0;

  void add(const Tally& other, double weight = 1) {
    tests += weight * other.tests;
    found += weight * other.found;
    false_alarms += weight * other.false_alarms;
  }
};

}  // namespace poolreg::planning
