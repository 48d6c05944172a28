// A plan: which individuals were tested together, arranged for the evidence engine.
//
// Tests on the same members form one *pool*. Individuals linked by pools form a *block*, and the
// likelihood is a product over blocks. Blocks of one *shape* are laid side by side in *chunks*.
// An *outcome* is the caller's number for what a test showed (its assay and result, say), and a
// *finding* is the set of outcomes of one pool, or of one individual's own tests.
#pragma once

#include <memory>
#include <string>

#include "poolreg/evidence/lattice.hpp"
#include "poolreg/lists.hpp"

namespace poolreg::evidence {

// Most bits in a sweep's table: pools open at once, times infections.
inline constexpr int max_width = 20;
inline constexpr Index max_parameters = 4096;
inline constexpr int max_infections = 4;
inline constexpr int max_statuses = 1 << max_infections;

struct TooWide : std::invalid_argument {
  Index individual;  // one member of the block
  Index width;       // of the best order found
  TooWide(Index individual, Index width)
      : std::invalid_argument("the tests around individual " + std::to_string(individual) +
                              " overlap to a width of " + std::to_string(width) +
                              ", and the limit is " + std::to_string(max_width)),
        individual(individual),
        width(width) {}
};

// One move of a sweep: pass a member, or close a pool for one infection.
struct Step {
  Index item;          // the member or the pool, counted within the block
  std::uint32_t bits;  // a member's pools, by their bits for the first infection; or the bit closed
  std::uint32_t table;  // entries in the table during this step
  int infection;        // -1 for a member
};

struct Shape {
  std::vector<Step> steps;
  Index members = 0, pools = 0;
  Index table = 1;                         // entries in the largest table
  double cost = 0;                         // entries over all steps
  bool settled = false;                    // see settle.hpp
  Index cleared = 0;                       // so many of the first members are surely negative
  std::shared_ptr<const Lattice> lattice;  // if there is one, it replaces the steps
  // If the shape is too wide for exact sums, each member's pools. It then has just one block.
  std::shared_ptr<const Lists> sampled;

  void use(Lattice chosen) {
    steps = {};
    table = chosen.n_first;
    for (const auto& stage : chosen.stages) table = std::max(table, stage.states);
    cost = 4096 + 2.0 * chosen.n_moves();
    lattice = std::make_shared<const Lattice>(std::move(chosen));
  }
};

// Member j of block b has position first + j * count + b, so that vectors run across blocks.
struct Chunk {
  Index shape, count, first;
  Index first_pool;  // pool j of block b is pool_finding[first_pool + j * count + b]
  bool retested;     // some member has tests of its own
};

struct Plan {
  int infections = 1;
  Index n_outcomes = 0;
  Index width = 1;     // of the design, before any status is settled: pools open at once
  Index n_tested = 0;  // individuals in no test come after these positions
  Lists findings;      // finding 0 is empty: nothing was tested
  std::vector<Shape> shapes;
  std::vector<Chunk> chunks;
  std::vector<Index> order;         // the individual at each position
  std::vector<Index> own_finding;   // by position; may be empty if no chunk is retested
  std::vector<Index> pool_finding;  // see Chunk
  std::vector<double> frequency;    // by position: how many times its block occurred; or empty

  Index n_individuals() const { return length(order); }
  Index size(const Chunk& chunk) const { return chunk.count * shapes[chunk.shape].members; }
  const double* frequencies(const Chunk& chunk) const {
    return frequency.empty() ? nullptr : frequency.data() + chunk.first;
  }

  // Each individual's block, numbered from 0.
  void write_blocks(Index* block) const {
    Index before = 0;
    for (const Chunk& chunk : chunks) {
      for (Index i = 0; i < size(chunk); ++i)
        block[order[chunk.first + i]] = before + i % chunk.count;
      before += chunk.count;
    }
  }
};

}  // namespace poolreg::evidence
