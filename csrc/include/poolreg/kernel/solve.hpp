// From moments to local polynomials: one small least-squares problem at each point.
#pragma once

#include "poolreg/simd/simd.hpp"
#include "poolreg/threads/parallel.hpp"

namespace poolreg::kernel {

inline constexpr int most_terms = 4;

// `sums` has rows of n_points, and its last n_responses * n_terms rows are the right-hand sides.
struct LocalSystems {
  Index n_points, n_rows, n_responses;
  int n_terms;
  const double* sums;
  const Index* entry;  // (term, term): the row of `sums` that holds that entry of the matrix
  const double* size;  // by term: how large its square can be within the data, at most 1
  double one_person;   // what a typical observation at the point itself adds to the total weight
};

}  // namespace poolreg::kernel

#define POOLREG_KERNEL "poolreg/kernel/solve.simd.hpp"
#include "poolreg/simd/each_level.hpp"

namespace poolreg::kernel {

// Writes the coefficients (response, term, point) and the first row of each inverse matrix
// (term, point). Both are NaN where the window holds too little data.
inline void solve(const LocalSystems& systems, double* coefficient, double* inverse_row,
                  const Execution& execution) {
  const int n_terms = systems.n_terms;
  require(n_terms >= 1 && n_terms <= most_terms, "a local polynomial has one to four terms");
  require(systems.n_responses >= 0 && systems.n_responses <= systems.n_rows / n_terms,
          "there are too few rows of sums");
  for (int k = 0; k < n_terms * n_terms; ++k)
    require(systems.entry[k] >= 0 && systems.entry[k] < systems.n_rows, "no such row of sums");
  parallel_ranges(execution, systems.n_points, 8192, systems.n_rows, [&](Index begin, Index end) {
    POOLREG_DISPATCH(execution.level, solve_local)(systems, coefficient, inverse_row, begin, end);
  });
}

}  // namespace poolreg::kernel
