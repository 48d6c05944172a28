// Takes out of a block the memberships that cannot matter, once some statuses are certain.
#pragma once

#include <array>

#include "poolreg/lists.hpp"

namespace poolreg::evidence {

// For a finding: whether it is possible if there is no positive, and if there is one.
using Possible = std::array<bool, 2>;

// A pool that cannot hold a positive clears its members, who then leave all their pools. Someone
// who must be positive explains each of their pools, so the others leave those. The likelihood is
// the same as before, provided that the cleared get no weight for being positive.
struct Settled {
  Lists pools_of;
  std::vector<bool> cleared;

  template <class OfMember, class OfPool>
  Settled(const Lists& all, Index n_pools, OfMember of_member, OfPool of_pool)
      : cleared(all.size()) {
    std::vector<Index> left(n_pools), explained_by(n_pools, -1);
    for (Index member = 0; member < all.size(); ++member) {
      bool possible = of_member(member)[1];
      for (Index pool : all[member]) possible = possible && of_pool(pool)[1];
      cleared[member] = !possible;
      for (Index pool : all[member]) left[pool] += possible;
    }
    for (Index member = 0; member < all.size(); ++member) {
      bool certain = !of_member(member)[0];
      for (Index pool : all[member]) certain = certain || (left[pool] == 1 && !of_pool(pool)[0]);
      if (certain && !cleared[member])
        for (Index pool : all[member]) explained_by[pool] = member;
    }
    for (Index member = 0; member < all.size(); ++member) {
      for (Index pool : all[member])
        if (!cleared[member] && (explained_by[pool] < 0 || explained_by[pool] == member))
          pools_of.items.push_back(pool);
      pools_of.end_list();
    }
  }
};

}  // namespace poolreg::evidence
