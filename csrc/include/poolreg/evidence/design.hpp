// A design matrix in a plan's order: dense columns, and factors and B-splines as sparse bands.
#pragma once

#include "poolreg/evidence/band.hpp"
#include "poolreg/evidence/plan.hpp"
#include "poolreg/simd/simd.hpp"
#include "poolreg/threads/parallel.hpp"

namespace poolreg::evidence {

struct Design {
  const double* dense = nullptr;  // [column][position]
  Index n_dense = 0;
  std::vector<Band> bands;  // their columns follow the dense ones
  Index n_outer_bands = 0;  // the last so many are Outer, and not counted among the columns
  // Each position's group, such as its site; or null. With `group_value`, the first of the dense
  // columns is looked up there, and `dense` holds the others.
  const Index* group = nullptr;
  Index n_groups = 0;
  const double* group_value = nullptr;

  Index n_inner_bands() const { return length(bands) - n_outer_bands; }

  Index n_columns() const {
    Index n = n_dense;
    for (Index b = 0; b < n_inner_bands(); ++b) n += bands[b].n_columns;
    return n;
  }

  // How many leading bands the engine takes as whole columns. With few columns to a non-zero,
  // vectors over all of them beat scattered sums.
  Index n_spread() const {
    const auto sparse = [](const Band& band) { return band.n_columns > 16 * band.width; };
    return std::find_if(bands.begin(), bands.begin() + n_inner_bands(), sparse) - bands.begin();
  }

  // The other bands, for the rows from `position` on.
  SparseDirections sparse(Index position) const {
    const Band* end = bands.data() + bands.size();
    return {bands.data() + n_spread(), end, position,
            SparseDirections{end - n_outer_bands, end}.n_columns()};
  }

  void check() const {
    require(n_outer_bands >= 0 && n_inner_bands() >= 0, "there are not so many bands");
    for (const Band& band : bands)
      require((band.width == 1 || (band.width == 4 && band.value)) &&
                  band.n_columns >= band.width && band.n_columns < Index{1} << 40,
              "a band must be 1 or 4 wide, and no wider than its columns");
    require(n_columns() <= max_parameters, "a model may have at most 4,096 parameters");
  }
};

inline constexpr Index product_grain = 8192;

}  // namespace poolreg::evidence

#define POOLREG_KERNEL "poolreg/evidence/design.simd.hpp"
#include "poolreg/simd/each_level.hpp"

namespace poolreg::evidence {

// X' weight and then the rows of X' diag(weight) X, over n positions; a null `weight` is all ones.
// Any prepare(begin, end) is called on each `product_grain` of positions just before they are read.
inline std::vector<double> products(const Design& design, Index n, const double* weight,
                                    const Execution& execution = {},
                                    const std::function<void(Index, Index)>& prepare = {}) {
  design.check();
  const Index size = design.n_columns();
  // Each task keeps its own matrix, so large designs get fewer tasks.
  const Index n_tasks = std::clamp<Index>(400'000 / (size * size + 1), 2, 64);
  const Index grain = (n / n_tasks / product_grain + 1) * product_grain;
  std::vector<std::vector<double>> parts((n + grain - 1) / grain);
  const double per_row = 5 + design.n_dense * (design.n_dense / 8.0) + 10.0 * design.bands.size();
  parallel_workers(execution, length(parts), n * per_row, [&](Heartbeat& heartbeat) {
    return [&](Index task) {
      parts[task] = POOLREG_DISPATCH(execution.level, sum_products)(
          design, n, weight, task * grain, std::min(n, (task + 1) * grain), prepare, heartbeat);
    };
  });
  std::vector<double> total(size + size * size);
  for (const auto& part : parts)
    for (Index k = 0; k < length(total); ++k) total[k] += part[k];
  double* const gram = total.data() + size;
  for (Index j = 0; j < size; ++j)
    for (Index k = 0; k < j; ++k) gram[k * size + j] = gram[j * size + k];
  return total;
}

}  // namespace poolreg::evidence
