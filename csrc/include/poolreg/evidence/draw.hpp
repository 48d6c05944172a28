// Sampling for the blocks of a plan that are too wide for exact sums.
#pragma once

#include "poolreg/evidence/beam.hpp"
#include "poolreg/evidence/factors.hpp"
#include "poolreg/evidence/markov.hpp"

namespace poolreg::evidence {

// Arrays are in the caller's order of individuals.
struct Reference {
  const double* log_odds = nullptr;  // of the risk
  const double* size = nullptr;      // of the beam or the chain for each one's block; 0 skips it
  std::uint64_t seed = 0;
};

// One wide block at the reference.
struct Sampled {
  Chunk chunk;
  double size;
  std::uint64_t seed;

  Block block(const Plan& plan, const Factors& factors, const Reference& reference) const {
    const Shape& shape = plan.shapes[chunk.shape];
    Block block{*shape.sampled, {}, {}};
    for (Index j = 0; j < shape.members; ++j) {
      const Index own = chunk.retested ? plan.own_finding[chunk.first + j] : 0;
      const double log_odds =
          std::clamp(reference.log_odds[plan.order[chunk.first + j]], -25., 25.) +
          factors.log[2 * own + 1] - factors.log[2 * own];
      block.odds.push_back(j < shape.cleared ? 0 : std::exp(std::fmin(log_odds, 50)));
    }
    for (Index j = 0; j < shape.pools; ++j) {
      const double* log = &factors.log[2 * plan.pool_finding[chunk.first_pool + j]];
      const double most = std::max(log[0], log[1]);
      block.factor.push_back({std::exp(log[0] - most), std::exp(log[1] - most)});
    }
    return block;
  }
};

inline std::vector<Sampled> find_sampled(const Plan& plan, const Factors& factors,
                                         const Reference& reference) {
  for (Index i = 0; i < plan.n_individuals(); ++i)
    require(
        !std::isnan(reference.log_odds[i]) && reference.size[i] >= 0 && reference.size[i] < 1e12,
        "log odds must be numbers, and sizes from 0 to 1e12");
  std::vector<Sampled> found;
  for (const Chunk& chunk : plan.chunks) {
    const double size = reference.size[plan.order[chunk.first]];
    if (!plan.shapes[chunk.shape].sampled || size == 0) continue;
    // Seeds go by the results, so that blocks err independently and their order does not matter.
    std::uint64_t seed = reference.seed << 16;
    for (Index j = 0; j < plan.shapes[chunk.shape].pools; ++j) {
      const double* log = &factors.log[2 * plan.pool_finding[chunk.first_pool + j]];
      seed = (seed ^ seed >> 29) * 0x9e3779b97f4a7c15 + 1 + (log[1] > log[0]);
    }
    found.push_back({chunk, size, seed});
  }
  return found;
}

// Rough nanoseconds.
inline double cost_of(const Plan& plan, const std::vector<Sampled>& blocks) {
  double cost = 0;
  for (const Sampled& each : blocks) cost += plan.size(each.chunk) * (1000 + each.size);
  return cost;
}

// A copy of the plan with new lattices, which are best near the reference. Positions stay.
inline Plan draw_lattices(Plan plan, const OutcomeModel& outcomes, const Reference& reference,
                          const Execution& execution = {}) {
  const Factors factors(plan, outcomes);
  const std::vector<Sampled> blocks = find_sampled(plan, factors, reference);
  parallel_workers(execution, length(blocks), cost_of(plan, blocks), [&](Heartbeat& heartbeat) {
    return [&](Index k) {
      const Block block = blocks[k].block(plan, factors, reference);
      plan.shapes[blocks[k].chunk.shape].use(
          Beam(block, heartbeat).sample(blocks[k].size, blocks[k].seed));
    };
  });
  return plan;
}

// Writes [run][individual], for the blocks that have a size: the posteriors of independent runs of
// a MarkovChain, and the log of the weight of each run.
inline void run_chains(const Plan& plan, const OutcomeModel& outcomes, const Reference& reference,
                       Index n_runs, double* posterior, double* log_weight,
                       const Execution& execution = {}) {
  const Factors factors(plan, outcomes);
  const std::vector<Sampled> blocks = find_sampled(plan, factors, reference);
  const double cost = n_runs * cost_of(plan, blocks);
  parallel_workers(execution, n_runs * length(blocks), cost, [&](Heartbeat& heartbeat) {
    return [&](Index task) {
      const Sampled& each = blocks[task / n_runs];
      const Index run = task % n_runs;
      const Block block = each.block(plan, factors, reference);
      std::vector<double> found(block.odds.size());
      const double weight = MarkovChain(block, each.seed + run)
                                .run(static_cast<Index>(each.size), found.data(), heartbeat);
      for (Index j = 0; j < length(found); ++j) {
        const Index at = run * plan.n_individuals() + plan.order[each.chunk.first + j];
        posterior[at] = found[j];
        log_weight[at] = weight;
      }
    };
  });
}

}  // namespace poolreg::evidence
