// Divides a pass into tasks that depend on the data alone, never on the number of threads.
#pragma once

#include "poolreg/evidence/band.hpp"
#include "poolreg/evidence/factors.hpp"

namespace poolreg::evidence {

// A sweep holds a double per state and parameter: at most 2 GB for each thread.
inline constexpr double max_table_entries = 1 << 28;

inline bool has_closed_form(const Plan& plan, const Factors& factors, const Chunk& chunk) {
  const Shape& shape = plan.shapes[chunk.shape];
  return plan.infections == 1 && shape.pools == 1 && (factors.n_counts == 0 || shape.members == 1);
}

// Individuals tested alone by a known assay covary with nothing, so their directions are not read.
inline bool needs_variance_only(const Plan& plan, const Factors& factors, const Chunk& chunk) {
  return plan.shapes[chunk.shape].members == 1 && factors.n_parameters == 0 &&
         has_closed_form(plan, factors, chunk);
}

struct Schedule {
  Index n_directions;
  Outer outer;
  Index n_by_group;
  Lists tasks;  // of chunks
  double nanoseconds = 0;

  // Covers every `thinning`-th chunk among the positions before `end`.
  Schedule(const Plan& plan, const Factors& factors, Index n_directions, Index end,
           Index thinning = 1, const SparseDirections& sparse = {}, const Outer& outer = {},
           Index n_by_group = 0)
      : n_directions(n_directions), outer(outer), n_by_group(n_by_group) {
    require(thinning >= 1, "thinning must be at least 1");
    require(n_directions >= 0 && n_directions + factors.n_parameters <= max_parameters,
            "a model may have at most 4,096 parameters");
    const double all = static_cast<double>(n_directions + factors.n_parameters + 1);
    std::vector<double> costs;
    for (Index c = 0; c < length(plan.chunks) && plan.chunks[c].first < end; c += thinning) {
      const Chunk& chunk = plan.chunks[c];
      const Shape& shape = plan.shapes[chunk.shape];
      // A block meets only some of the sparse columns.
      const double size = all + sparse.n_outer -
                          std::max<Index>(0, sparse.n_columns() - shape.members * sparse.width());
      require(factors.table(plan, chunk.shape) * size <= max_table_entries,
              "2^width times the number of parameters may be at most 2^28; fit fewer terms");
      double cost = shape.members * (15 + size * size / 10);
      if (!has_closed_form(plan, factors, chunk))
        cost = 4 * cost + shape.cost * (1 << plan.infections) * (2 + size / 4);
      costs.push_back(cost * chunk.count);
      nanoseconds += costs.back();
    }
    // Each task keeps its own matrices, so large models get fewer tasks.
    const double kept = all * (all + outer.n_columns) + outer.n_pairs() + n_by_group;
    const double n_tasks =
        2 * std::floor(std::clamp(std::min(2e6, nanoseconds / 100) / kept, 1.0, 64.0));
    const double target = std::max(nanoseconds / n_tasks, 5e4);
    double pending = 0;
    for (Index c = 0; c < length(costs); ++c) {
      tasks.items.push_back(c * thinning);
      pending += costs[c];
      if (pending < target && c + 1 < length(costs)) continue;
      tasks.end_list();
      pending = 0;
    }
  }
};

}  // namespace poolreg::evidence
