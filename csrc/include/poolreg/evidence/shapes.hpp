// From the pools of one block to its Shape.
#pragma once

#include "poolreg/evidence/beam.hpp"
#include "poolreg/evidence/ordering.hpp"
#include "poolreg/evidence/plan.hpp"
#include "poolreg/evidence/settle.hpp"

namespace poolreg::evidence {

// The steps of a sweep that passes members in the order given. Each open pool takes the lowest
// free slot of `infections` bits.
inline Shape make_shape(const Lists& pools_of, const std::vector<Index>& order, Index n_pools,
                        int infections) {
  Shape shape;
  shape.members = length(order);
  shape.pools = n_pools;
  shape.table = 2;
  std::vector<Index> unseen(n_pools);
  for (Index pool : pools_of.items) ++unseen[pool];
  std::vector<std::uint32_t> slot(n_pools);
  std::uint32_t used = 0;
  const auto add_step = [&](Index item, std::uint32_t bits, int infection) {
    std::uint32_t table = 1;
    while (table <= used) table *= 2;
    shape.steps.push_back({item, bits, table, infection});
    shape.table = std::max<Index>(shape.table, table);
    shape.cost += table;
  };
  for (Index pool = 0; pool < n_pools; ++pool)
    if (unseen[pool] == 0) shape.steps.push_back({pool, 1, 2, 0});  // its members were cleared
  for (Index j = 0; j < shape.members; ++j) {
    std::uint32_t bits = 0;
    for (Index pool : pools_of[order[j]]) {
      if (!slot[pool]) {
        slot[pool] = ~used & (used + 1);
        used |= slot[pool] * ((1u << infections) - 1);
      }
      bits |= slot[pool];
    }
    add_step(j, bits, -1);
    for (Index pool : pools_of[order[j]]) {
      if (--unseen[pool] > 0) continue;
      for (int k = infections - 1; k >= 0; --k) {
        add_step(pool, slot[pool] << k, k);
        used &= ~(slot[pool] << k);
      }
    }
  }
  return shape;
}

inline Lists in_order(const Lists& lists, const std::vector<Index>& order) {
  Lists ordered;
  for (Index list : order) {
    ordered.items.insert(ordered.items.end(), lists[list].begin(), lists[list].end());
    ordered.end_list();
  }
  return ordered;
}

// The exact shape of a settled block, if it has one. Few members may be left in many pools, and
// then the states that they can reach are far fewer than a table's. `possible` is by pool.
inline std::optional<Shape> exact_shape(const Lists& pools_of, const Ordering& order, Index limit,
                                        const std::vector<Possible>& possible,
                                        Heartbeat& heartbeat) {
  std::optional<Shape> shape;
  if (order.width <= limit) shape = make_shape(pools_of, order.members, length(possible), 1);
  if (shape && shape->cost < 1 << 15) return shape;
  const Lists ordered = in_order(pools_of, order.members);
  Block block{ordered, std::vector<double>(ordered.size(), 0.02), {}};
  for (auto [clear, infected] : possible) block.factor.push_back({1.0 * clear, 1.0 * infected});
  const double most = shape ? std::min(shape->cost / 16, 1e6) : std::ldexp(1.0, limit - 3);
  if (auto lattice = Beam(block, heartbeat).everything(most)) {
    shape.emplace();
    shape->members = ordered.size();
    shape->pools = length(possible);
    shape->use(std::move(*lattice));
  }
  return shape;
}

}  // namespace poolreg::evidence
