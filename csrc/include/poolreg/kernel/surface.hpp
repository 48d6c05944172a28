// Local constant and local linear moments in two or three covariates, by direct sums.
#pragma once

#include "poolreg/kernel/moments.hpp"

namespace poolreg::kernel {

// Arrays have a row for each covariate. `pool` and `left_out` are as for `moments`.
struct Surface {
  Index n, n_points, n_responses;
  int n_covariates, degree;
  Kernel kernel;
  const double *x, *weight, *response, *at, *bandwidth;
  const Index *pool, *left_out;

  int n_terms() const { return 1 + degree * n_covariates; }
  Index n_rows() const { return n_terms() * (n_terms() + 1) / 2 + n_responses * n_terms(); }

  void check() const {
    require(n_covariates == 2 || n_covariates == 3, "a surface has two or three covariates");
    require(degree == 0 || degree == 1, "a surface has degree 0 or 1");
    for (int c = 0; c < n_covariates; ++c) check_kernel(kernel, bandwidth[c]);
    require(all_finite(n_covariates * n, x), "x must be finite");
    require(all_finite(n_covariates * n_points, at), "at must be finite");
    check_values(n, weight, n_responses, response);
    require(!pool == !left_out, "pool and left_out go together");
  }
};

}  // namespace poolreg::kernel

#define POOLREG_KERNEL "poolreg/kernel/surface.simd.hpp"
#include "poolreg/simd/each_level.hpp"

namespace poolreg::kernel {

// With the terms 1, u_1, u_2 ... and a product kernel, writes rows of n_points: the lower triangle
// of the sums of weight K term term, then for each response the sums of weight response K term.
inline void surface_moments(const Surface& surface, double* sums, const Execution& execution) {
  surface.check();
  parallel_ranges(execution, surface.n_points, 8, surface.n, [&](Index begin, Index end) {
    POOLREG_DISPATCH(execution.level, sum_surface)(surface, sums, begin, end);
  });
}

}  // namespace poolreg::kernel
