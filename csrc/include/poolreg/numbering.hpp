// Numbers whole-number labels by a table, where a hash would take several times as long.
#pragma once

#include <algorithm>
#include <vector>

#include "poolreg/common.hpp"

namespace poolreg {

// Writes 0, 1, ... for the labels as they first appear, and returns where each did. Returns
// nothing if the labels lie too far apart for a table.
inline std::vector<Index> number_labels(const Index* label, Index n, Index* number) {
  std::vector<Index> firsts;
  if (n <= 0) return firsts;
  Index least = label[0], most = label[0];
  for (Index i = 0; i < n; ++i) {
    least = std::min(least, label[i]);
    most = std::max(most, label[i]);
  }
  const std::uint64_t range = static_cast<std::uint64_t>(most) - static_cast<std::uint64_t>(least);
  if (range > 2 * static_cast<std::uint64_t>(n)) return firsts;
  std::vector<Index> known(range + 1, -1);
  for (Index i = 0; i < n; ++i) {
    Index& own = known[label[i] - least];
    if (own < 0) {
      own = length(firsts);
      firsts.push_back(i);
    }
    number[i] = own;
  }
  return firsts;
}

}  // namespace poolreg
