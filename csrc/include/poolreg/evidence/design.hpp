// A design matrix in a plan's order: dense columns, and B-splines as sparse bands.
#pragma once

#include "poolreg/evidence/plan.hpp"
#include "poolreg/simd/simd.hpp"
#include "poolreg/threads/parallel.hpp"

namespace poolreg::evidence {

// Columns of which each row has four adjacent non-zeros, as cubic B-splines do.
struct Band {
  Index n_columns = 0;
  const Index* first = nullptr;   // [position]: the first non-zero column
  const double* value = nullptr;  // [position][4]
};

struct Design {
  const double* dense = nullptr;  // [column][position]
  Index n_dense = 0;
  std::vector<Band> bands;  // their columns follow the dense ones

  Index n_columns() const {
    Index n = n_dense;
    for (const Band& band : bands) n += band.n_columns;
    return n;
  }

  void check() const {
    for (const Band& band : bands)
      require(band.n_columns >= 4 && band.n_columns <= max_parameters,
              "a band must have 4 to 4,096 columns");
    require(n_columns() <= max_parameters, "a model may have at most 4,096 parameters");
  }
};

}  // namespace poolreg::evidence

#define POOLREG_KERNEL "poolreg/evidence/design.simd.hpp"
#include "poolreg/simd/each_level.hpp"

namespace poolreg::evidence {

// X' weight and then the rows of X' diag(weight) X, over n positions.
inline std::vector<double> products(const Design& design, Index n, const double* weight,
                                    const Execution& execution = {}) {
  design.check();
  const Index size = design.n_columns();
  // Each task keeps its own matrix, so large designs get fewer tasks.
  const Index n_tasks = std::clamp<Index>(4'000'000 / (size * size + 1), 2, 64);
  const Index grain = std::max<Index>(n / n_tasks + 1, 8192);
  std::vector<std::vector<double>> parts((n + grain - 1) / grain);
  const double per_row = 5 + design.n_dense * (design.n_dense / 8.0) + 10.0 * design.bands.size();
  parallel_workers(execution, length(parts), n * per_row, [&](Heartbeat& heartbeat) {
    return [&](Index task) {
      parts[task] = POOLREG_DISPATCH(execution.level, sum_products)(
          design, n, weight, task * grain, std::min(n, (task + 1) * grain), heartbeat);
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
