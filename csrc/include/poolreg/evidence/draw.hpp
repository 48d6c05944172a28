// Draws the lattices of a plan's blocks that are too wide for exact sums.
#pragma once

#include "poolreg/evidence/beam.hpp"
#include "poolreg/evidence/factors.hpp"

namespace poolreg::evidence {

// Arrays are in the caller's order of individuals.
struct Reference {
  const double* log_odds = nullptr;  // of the risk near which the lattices should be best
  const double* size = nullptr;      // of the beam for each one's block; 0 keeps its lattice
  std::uint64_t seed = 0;
};

inline Lattice draw_lattice(const Plan& plan, const Factors& factors, const Chunk& chunk,
                            const Reference& reference, Heartbeat& heartbeat) {
  const Shape& shape = plan.shapes[chunk.shape];
  Block block{*shape.sampled, {}, {}};
  for (Index j = 0; j < shape.members; ++j) {
    const Index own = chunk.retested ? plan.own_finding[chunk.first + j] : 0;
    const double log_odds = std::clamp(reference.log_odds[plan.order[chunk.first + j]], -25., 25.) +
                            factors.log[2 * own + 1] - factors.log[2 * own];
    block.odds.push_back(j < shape.cleared ? 0 : std::exp(std::fmin(log_odds, 50)));
  }
  // Seeds go by the results, so that blocks err independently and their order does not matter.
  std::uint64_t seed = reference.seed;
  for (Index j = 0; j < shape.pools; ++j) {
    const double* log = &factors.log[2 * plan.pool_finding[chunk.first_pool + j]];
    const double most = std::max(log[0], log[1]);
    block.factor.push_back({std::exp(log[0] - most), std::exp(log[1] - most)});
    seed = (seed ^ seed >> 29) * 0x9e3779b97f4a7c15 + 1 + (log[1] > log[0]);
  }
  return Beam(block, heartbeat).sample(reference.size[plan.order[chunk.first]], seed);
}

// A copy of the plan with new lattices. Positions stay as they are.
inline Plan draw_lattices(Plan plan, const OutcomeModel& outcomes, const Reference& reference,
                          const Execution& execution = {}) {
  const Factors factors(plan, outcomes);
  for (Index i = 0; i < plan.n_individuals(); ++i)
    require(!std::isnan(reference.log_odds[i]) && reference.size[i] >= 0 &&
                reference.size[i] <= 1 << 20,
            "log odds must be numbers, and a beam's size at most 2^20");
  std::vector<Chunk> chunks;
  double nanoseconds = 0;
  for (const Chunk& chunk : plan.chunks) {
    const double size = reference.size[plan.order[chunk.first]];
    if (!plan.shapes[chunk.shape].sampled || size == 0) continue;
    chunks.push_back(chunk);
    nanoseconds += plan.size(chunk) * (1000 + 4 * size);
  }
  parallel_workers(execution, length(chunks), nanoseconds, [&](Heartbeat& heartbeat) {
    return [&](Index k) {
      plan.shapes[chunks[k].shape].use(
          draw_lattice(plan, factors, chunks[k], reference, heartbeat));
    };
  });
  return plan;
}

}  // namespace poolreg::evidence
