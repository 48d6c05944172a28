// Integrates the joint density over what each person lacks, for each status. The integrals are the
// weights that the evidence engine takes.
//
// The nodes do not move with the parameters. So the derivatives are exactly those of the sums, and
// no column need be differentiated. Second derivatives are wanted only as a sum, weighted by the
// engine's posteriors; they take a second pass, and nothing is stored by node.
#pragma once

#include "poolreg/missing/model.hpp"
#include "poolreg/threads/parallel.hpp"

namespace poolreg::missing {

struct Integrals {
  double* log_weight = nullptr;  // out: [person][status]
  // For derivatives, give both of these.
  const double* posterior = nullptr;  // [person][status]
  double* direction = nullptr;        // out: [person][parameter], of log(weight[1] / weight[0])
};

// The gradient and minus the Hessian of the sum of posterior times log weight.
struct Derivatives {
  std::vector<double> score, information;

  explicit Derivatives(Index size) : score(size), information(size * size) {}
};

}  // namespace poolreg::missing

#define POOLREG_KERNEL "poolreg/missing/density.simd.hpp"
#include "poolreg/simd/each_level.hpp"
#define POOLREG_KERNEL "poolreg/missing/quadrature.simd.hpp"
#include "poolreg/simd/each_level.hpp"

namespace poolreg::missing {

inline Derivatives integrate(const Model& model, const Nodes& nodes, const Integrals& integrals,
                             const Execution& execution = {}) {
  model.check(nodes.n_columns);
  require(nodes.per_person >= 1, "each person needs a node");
  const Index size = integrals.posterior ? model.n_parameters : 0;
  // Each task keeps its own matrix, so large models get fewer tasks.
  const Index most = std::clamp<Index>(4'000'000 / (size * size + 1), 2, 64);
  const Index grain = std::max(4096 / nodes.per_person, nodes.n_people / most + 1);
  std::vector<Derivatives> parts((nodes.n_people + grain - 1) / grain, Derivatives(size));
  POOLREG_DISPATCH(execution.level, run_quadrature)(model, nodes, integrals, grain, parts,
                                                    execution);

  Derivatives total(size);
  for (const Derivatives& part : parts) {
    for (Index k = 0; k < size; ++k) total.score[k] += part.score[k];
    for (Index k = 0; k < size * size; ++k) total.information[k] += part.information[k];
  }
  for (Index row = 0; row < size; ++row)
    for (Index k = 0; k < row; ++k)
      total.information[k * size + row] = total.information[row * size + k];
  return total;
}

}  // namespace poolreg::missing
