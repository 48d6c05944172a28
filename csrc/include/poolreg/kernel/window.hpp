// What the kernel engine's parts share: the window, the layout of its sums, and cells of points.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstring>
#include <vector>

#include "poolreg/common.hpp"

namespace poolreg::kernel {

// The squares give the variance of a local fit.
enum class Kernel { gaussian, epanechnikov, gaussian_squared, epanechnikov_squared };

// Beyond this many bandwidths the Gaussian is below 2e-22 of its peak, and counts as zero.
inline constexpr double reach = 10;

// Up to this size, a pool that is left out has its own terms summed directly.
inline constexpr Index small_pool = 128;

// Sums have a column for the weights and one for each response, and a row for each power of each.
struct Window {
  Kernel kernel;
  double bandwidth;
  int degree;
  Index n_columns;

  bool compact() const {
    return kernel == Kernel::epanechnikov || kernel == Kernel::epanechnikov_squared;
  }
  bool squared() const {
    return kernel == Kernel::gaussian_squared || kernel == Kernel::epanechnikov_squared;
  }
  int n_powers(Index column) const { return column ? degree + 1 : 2 * degree + 1; }
  Index first_row(Index column) const { return column ? degree + column * (degree + 1) : 0; }
  Index n_rows() const { return first_row(n_columns); }
};

// Observations in ascending order. Null weights are ones, and `response` has a row of n for each.
struct Sources {
  Index n;
  const double *x, *weight, *response;

  // What a column multiplies the weights by; null for ones.
  const double* factor(Index column) const {
    return column ? response + (column - 1) * n : nullptr;
  }
  double value(Index column, Index i) const {
    return (weight ? weight[i] : 1) * (column ? factor(column)[i] : 1);
  }
};

// Points in ascending order. `sums` has a row of n for each row of the window.
struct Targets {
  Index n;
  const double* at;
  double* sums;
};

// Cuts ascending points into cells no wider than `width` and no larger than `most`, and returns
// the cells' limits. A cell starts at a point, so gaps and outliers make no empty cells.
inline std::vector<Index> cut_cells(Index n, const double* x, double width, Index most) {
  std::vector<Index> start{0};
  for (Index begin = 0; begin < n; begin = start.back()) {
    const auto inside = [&](double value) { return value - x[begin] <= width; };
    const Index limit = std::min(n, begin + most);
    Index step = 1;
    while (begin + step < limit && inside(x[begin + step])) step *= 2;
    const double* end = x + std::min(limit, begin + step);
    start.push_back(std::partition_point(x + begin + step / 2, end, inside) - x);
  }
  return start;
}

inline bool all_finite(Index n, const double* values) {
  // Adding one to an exponent of all ones carries into the top bit. Unlike a test, this vectorises.
  std::uint64_t carried = 0, bits;
  for (Index i = 0; i < n; ++i) {
    std::memcpy(&bits, values + i, sizeof bits);
    carried |= (bits & 0x7ff0000000000000) + 0x0010000000000000;
  }
  return !(carried >> 63);
}

inline void check_kernel(Kernel kernel, double bandwidth) {
  require(kernel >= Kernel::gaussian && kernel <= Kernel::epanechnikov_squared, "unknown kernel");
  require(bandwidth >= 1e-200 && bandwidth <= 1e200, "bandwidth must be between 1e-200 and 1e200");
}

inline void check_values(Index n, const double* weight, Index n_responses, const double* response) {
  require(!weight || all_finite(n, weight), "weights must be finite");
  require(all_finite(n_responses * n, response), "responses must be finite");
}

}  // namespace poolreg::kernel
