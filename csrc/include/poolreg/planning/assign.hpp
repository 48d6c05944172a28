// The Dorfman pools with the fewest expected tests.
#pragma once

#include <algorithm>
#include <vector>

#include "poolreg/threads/parallel.hpp"

namespace poolreg::planning {

// The sizes of the pools, from the first person on. Risks must be sorted: some best partition then
// pools neighbours, so it is a shortest path, found in n * max_size steps.
// `chances` has a row (false positive, sensitivity) for each size from 1 to max_size.
inline std::vector<Index> best_pools(const double* risk, Index n, const double* chances,
                                     Index max_size, Heartbeat& heartbeat) {
  std::vector<double> tests(n + 1, 0);  // the fewest for everyone from here on
  std::vector<Index> size(n, 1);        // of the pool that then starts here
  for (Index i = n - 1; i >= 0; --i) {
    if (i % 1024 == 0) heartbeat();
    double clear = 1 - risk[i], fewest = 1 + tests[i + 1];  // someone alone is not retested
    for (Index k = 2; k <= std::min(max_size, n - i); ++k) {
      clear *= 1 - risk[i + k - 1];
      const double positive = chances[2 * k - 2] * clear + chances[2 * k - 1] * (1 - clear);
      const double total = 1 + k * positive + tests[i + k];
      if (total < fewest) fewest = total, size[i] = k;
    }
    tests[i] = fewest;
  }
  std::vector<Index> sizes;
  for (Index i = 0; i < n; i += size[i]) sizes.push_back(size[i]);
  return sizes;
}

}  // namespace poolreg::planning
