// The order in which to sweep a block, so that few pools are open at once.
//
// The best order is NP-hard to find (it is a path decomposition), so we try the orders that are
// best for nested pools, arrays and chains, and keep the cheapest.
#pragma once

#include <algorithm>
#include <cmath>
#include <queue>
#include <tuple>
#include <utility>

#include "poolreg/lists.hpp"

namespace poolreg::evidence {

struct Ordering {
  std::vector<Index> members;
  Index width = 0;         // most pools open at once
  double cost = infinity;  // table entries visited

  bool operator<(const Ordering& other) const {
    return std::tie(width, cost) < std::tie(other.width, other.cost);
  }
};

class OrderSearch {
 public:
  // pools_of lists each member's pools. Members arrive in depth-first order of nesting.
  OrderSearch(const Lists& pools_of, Index n_pools, Index max_width)
      : pools_of_(pools_of), members_of_(pools_of.transposed(n_pools)), max_width_(max_width) {}

  // The keys are what the laboratory numbered its individuals and pools, a hint of the layout.
  Ordering best(const std::vector<Index>& member_key, const std::vector<Index>& pool_key) {
    Ordering best = sorted_by([](Index member) { return member; });
    Index depth = 0;  // no order is narrower than this
    for (Index member = 0; member < pools_of_.size(); ++member)
      depth = std::max(depth, pools_of_[member].size());
    if (best.width == depth || depth > max_width_) return best;

    best = std::min(best, sorted_by([&](Index member) { return member_key[member]; }));
    for (Index sign : {1, -1})
      best = std::min(best, sorted_by([&](Index member) {
                        Index first = std::numeric_limits<Index>::max();
                        for (Index pool : pools_of_[member])
                          first = std::min(first, sign * pool_key[pool]);
                        return first;
                      }));

    find_neighbours();
    const Index n_pools = members_of_.size();
    Index loneliest = 0;
    for (Index pool = 0; pool < n_pools; ++pool)
      if (const Index n = neighbours_[pool].size(), least = neighbours_[loneliest].size();
          least == 0 || (n > 0 && n < least))
        loneliest = pool;
    const auto try_from = [&](Index start) {
      std::vector<Index> members = close_greedily(start);
      if (!members.empty()) best = std::min(best, measured(std::move(members)));
    };
    try_from(loneliest);
    try_from(farthest_from(loneliest));
    for (Index attempt = 0; attempt < 16 && best.width > 10; ++attempt)
      try_from(attempt * n_pools / 16);
    return best;
  }

 private:
  Ordering measured(std::vector<Index> members) const {
    Ordering ordering{std::move(members), 0, 0};
    std::vector<Index> seen(members_of_.size());
    Index open = 0;
    for (Index member : ordering.members) {
      for (Index pool : pools_of_[member]) open += seen[pool]++ == 0;
      ordering.width = std::max(ordering.width, open);
      ordering.cost += std::exp2(static_cast<double>(std::min<Index>(open, 500)));
      for (Index pool : pools_of_[member]) open -= seen[pool] == members_of_[pool].size();
    }
    return ordering;
  }

  template <class Key>
  Ordering sorted_by(Key key) const {
    std::vector<Index> members(pools_of_.size()), keys(pools_of_.size());
    std::iota(members.begin(), members.end(), 0);
    std::transform(members.begin(), members.end(), keys.begin(), key);
    std::stable_sort(members.begin(), members.end(),
                     [&](Index a, Index b) { return keys[a] < keys[b]; });
    return measured(std::move(members));
  }

  // Pools that share a member; a pool is its own neighbour.
  void find_neighbours() {
    std::vector<Index> listed_for(members_of_.size(), -1);
    for (Index pool = 0; pool < members_of_.size(); ++pool) {
      for (Index member : members_of_[pool])
        for (Index other : pools_of_[member])
          if (std::exchange(listed_for[other], pool) != pool) neighbours_.items.push_back(other);
      neighbours_.end_list();
    }
  }

  // An end of a chain: a sweep that starts in the middle has two fronts.
  Index farthest_from(Index start) const {
    std::vector<Index> queue{start};
    std::vector<bool> reached(neighbours_.size());
    reached[start] = true;
    for (Index i = 0; i < length(queue); ++i)
      for (Index other : neighbours_[queue[i]])
        if (!reached[other]) {
          reached[other] = true;
          queue.push_back(other);
        }
    return queue.back();
  }

  // Finishes one pool at a time, always the one that opens the fewest others. Gives up, with an
  // empty order, as soon as too many are open.
  std::vector<Index> close_greedily(Index start) const {
    const Index n_pools = members_of_.size();
    std::vector<Index> unopened(n_pools), seen(n_pools), members;
    for (Index pool = 0; pool < n_pools; ++pool) unopened[pool] = neighbours_[pool].size();
    std::vector<bool> placed(pools_of_.size());
    for (Index member = 0; member < pools_of_.size(); ++member)
      if (pools_of_[member].size() == 0) members.push_back(member);
    using Entry = std::tuple<Index, Index, Index>;  // pools it would open, age, pool
    std::priority_queue<Entry, std::vector<Entry>, std::greater<>> queue;
    queue.emplace(0, 0, start);
    for (Index age = 0, open = 0, other_part = 0; length(members) < pools_of_.size();) {
      if (queue.empty()) queue.emplace(0, 0, other_part++);  // settling can split a block
      const Index next = std::get<2>(queue.top());
      queue.pop();
      if (seen[next] == members_of_[next].size()) continue;
      for (Index member : members_of_[next]) {
        if (placed[member]) continue;
        placed[member] = true;
        members.push_back(member);
        for (Index pool : pools_of_[member]) {
          if (seen[pool]++ > 0) continue;
          if (++open > max_width_) return {};
          for (Index other : neighbours_[pool]) queue.emplace(--unopened[other], ++age, other);
        }
        for (Index pool : pools_of_[member]) open -= seen[pool] == members_of_[pool].size();
      }
    }
    return members;
  }

  const Lists& pools_of_;
  const Lists members_of_;
  const Index max_width_;
  Lists neighbours_;
};

}  // namespace poolreg::evidence
