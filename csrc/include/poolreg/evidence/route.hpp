// The order in which a Beam passes a block, and what it expects of the tests still to come.
#pragma once

#include <set>
#include <tuple>
#include <utility>

#include "poolreg/evidence/beliefs.hpp"

namespace poolreg::evidence {

// It finishes one pool at a time, always the one whose members are least in doubt, so that wrong
// guesses meet their tests early.
class Route {
 public:
  struct Stop {
    Index item;
    bool closes;
  };

  std::vector<Stop> stops;
  std::vector<Index> slot;  // by pool: its bit in a state
  Index n_slots = 1;
  // A state's mass is its probability so far, times the outlook of each pool that is still clear.
  // By item of pools_of: what passing the member does to the mass of a state in which that pool is
  // clear, if the member is negative and if it is positive.
  std::vector<std::array<double, 2>> change;

  explicit Route(const Block& block) {
    const Beliefs beliefs(block);
    choose_stops(block.pools_of, length(block.factor), beliefs.positive);
    std::vector<double> rest(block.factor.size(), 1);
    const auto outlook = [&](Index pool) {
      // One member may explain several positive pools, so each is given better than its own chance.
      const auto& factor = block.factor[pool];
      const double none = factor[0] < factor[1] ? 1 - std::pow(1 - rest[pool], 0.8) : rest[pool];
      return Beliefs::outlook(factor, none, 1e-20);
    };
    const Lists& pools_of = block.pools_of;
    change.resize(pools_of.items.size());
    for (auto stop = stops.rbegin(); stop != stops.rend(); ++stop) {
      if (stop->closes) continue;
      for (Index e = pools_of.starts[stop->item]; e < pools_of.starts[stop->item + 1]; ++e) {
        const Index pool = pools_of.items[e];
        const double after = outlook(pool);
        rest[pool] *= beliefs.clear[e];
        const double inverse = 1 / outlook(pool);
        change[e] = {after * inverse, inverse};
      }
    }
  }

 private:
  void choose_stops(const Lists& pools_of, Index n_pools, const std::vector<double>& positive) {
    const Lists members_of = pools_of.transposed(n_pools);
    const auto entropy = [&](Index i) { return -positive[i] * std::log(positive[i] + 1e-300); };
    std::vector<Index> unseen(n_pools), free{0};
    std::vector<double> doubt(n_pools);
    // Open pools go first, which keeps a long chain of plates to one front.
    using Key = std::tuple<bool, double, Index>;
    std::set<Key> waiting;
    const auto key = [&](Index pool) { return Key{slot[pool] < 0, doubt[pool], pool}; };
    slot.assign(n_pools, -1);
    for (Index pool = 0; pool < n_pools; ++pool) {
      for (Index member : members_of[pool]) doubt[pool] += entropy(member);
      if ((unseen[pool] = members_of[pool].size())) {
        waiting.insert(key(pool));
      } else {
        slot[pool] = 0;
        stops.push_back({pool, true});
      }
    }
    for (Index member = 0; member < pools_of.size(); ++member)
      if (pools_of[member].size() == 0) stops.push_back({member, false});
    std::vector<bool> placed(pools_of.size());
    while (!waiting.empty()) {
      const Span next = members_of[std::get<2>(*waiting.begin())];
      std::vector<Index> members(next.begin(), next.end());
      std::stable_sort(members.begin(), members.end(),
                       [&](Index a, Index b) { return positive[a] > positive[b]; });
      for (Index member : members) {
        if (placed[member]) continue;
        placed[member] = true;
        stops.push_back({member, false});
        for (Index pool : pools_of[member]) {
          waiting.erase(key(pool));
          doubt[pool] -= entropy(member);
          if (slot[pool] >= 0) continue;
          if (free.empty()) free.push_back(n_slots++);
          slot[pool] = free.back();
          free.pop_back();
        }
        for (Index pool : pools_of[member]) {
          if (--unseen[pool] > 0) {
            waiting.insert(key(pool));
            continue;
          }
          stops.push_back({pool, true});
          free.push_back(slot[pool]);
        }
      }
    }
  }
};

}  // namespace poolreg::evidence
