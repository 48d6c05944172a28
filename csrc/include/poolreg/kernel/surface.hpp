// Local constant and local linear moments in two or three covariates.
//
// Sums are direct, but for the Gaussian in two covariates, whose cost is linear in observations
// plus points. The observations are cut into strips two bandwidths across, and a point is within
// reach of at most twelve. A strip with few observations, or few points near it, is summed
// directly. In any other, each observation is shared among 20 lines along the strip, at the nodes
// of nodes.hpp. On a line the second covariate is constant, so its sums are those of the engine for
// one covariate.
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
    require(
        !pool || !n || (detail::are_pools(n, pool, n) && detail::are_pools(n_points, left_out, n)),
        "pool labels must be from -1 to one less than the number of observations");
  }
};

}  // namespace poolreg::kernel

#define POOLREG_KERNEL "poolreg/kernel/surface.simd.hpp"
#include "poolreg/simd/each_level.hpp"

namespace poolreg::kernel {

namespace detail {

// Up to so many observations, or so many points, direct sums are the faster.
inline constexpr Index few_for_lines = 600;

inline void sum_directly(const Surface& surface, double* sums, const Execution& execution) {
  each_range(execution, surface.n_points, 8, surface.n, [&](Index begin, Index end) {
    POOLREG_DISPATCH(execution.level, sum_surface)(surface, sums, begin, end);
  });
}

// Adds the sums of one strip. Observations and points ascend in the first covariate.
inline void add_by_lines(const Surface& strip, double* sums, const Execution& execution) {
  const Index n = strip.n, n_points = strip.n_points;
  const Window window{strip.kernel, strip.bandwidth[0], strip.degree, 1 + strip.n_responses};
  const double* across = strip.x + n;
  const auto [least, most] = std::minmax_element(across, across + n);
  const double low = *least, span = *most - low, scale = span < 1e-300 ? 0 : 2 / span;
  std::vector<double> share(n), along(window.n_rows() * n_points);
  Heartbeat heartbeat(execution);
  for (int j = 0; j < (scale ? cell_nodes : 1); ++j) {
    heartbeat();
    for (Index i = 0; i < n; ++i)
      share[i] = scale ? Chebyshev::table().share(j, (across[i] - low) * scale - 1) : 1;
    for (Index i = 0; strip.weight && i < n; ++i) share[i] *= strip.weight[i];
    sum_windows(window, {n, strip.x, share.data(), strip.response},
                {n_points, strip.at, along.data()}, execution);
    POOLREG_DISPATCH(execution.level, add_line)
    (strip, low, Chebyshev::table().place[j] * span, along.data(), sums);
  }
}

inline std::vector<double> rows_at(const double* rows, Index n_rows, Index n, Span chosen) {
  std::vector<double> values(n_rows * chosen.size());
  for (Index row = 0; row < n_rows; ++row)
    for (Index i = 0; i < chosen.size(); ++i)
      values[row * chosen.size() + i] = rows[row * n + chosen[i]];
  return values;
}

// Adds `sign` times the sums that sum(part, zeros) gives for some observations and some points.
template <class Sum>
void add_part(const Surface& whole, Span members, Span points, double sign, double* sums, Sum sum) {
  if (!members.size() || !points.size()) return;
  const auto x = rows_at(whole.x, 2, whole.n, members);
  const auto weight = rows_at(whole.weight, whole.weight ? 1 : 0, whole.n, members);
  const auto response = rows_at(whole.response, whole.n_responses, whole.n, members);
  const auto at = rows_at(whole.at, 2, whole.n_points, points);
  Surface part = whole;
  part.n = members.size();
  part.n_points = points.size();
  part.x = x.data();
  part.weight = whole.weight ? weight.data() : nullptr;
  part.response = response.data();
  part.at = at.data();
  part.pool = part.left_out = nullptr;
  std::vector<double> own(part.n_rows() * part.n_points);
  sum(part, own.data());
  for (Index row = 0; row < part.n_rows(); ++row)
    for (Index i = 0; i < part.n_points; ++i)
      sums[row * whole.n_points + points[i]] += sign * own[row * part.n_points + i];
}

// The observations of each strip and the points within its reach, by the first covariate.
inline std::array<Lists, 2> cut_strips(const Surface& surface) {
  const Index n = surface.n, n_points = surface.n_points;
  std::vector<double> across(n), low, high;
  std::vector<Index> order(n), strip(n);
  sort_ascending(n, surface.x + n, across.data(), order.data());
  const auto start = cut_cells(n, across.data(), cell_width * surface.bandwidth[1], n);
  const Index n_strips = length(start) - 1;
  for (Index s = 0; s < n_strips; ++s) {
    for (Index i = start[s]; i < start[s + 1]; ++i) strip[order[i]] = s;
    low.push_back(across[start[s]] - reach * surface.bandwidth[1]);
    high.push_back(across[start[s + 1] - 1] + reach * surface.bandwidth[1]);
  }
  const auto members = ascending_order(n, surface.x),
             points = ascending_order(n_points, surface.at);
  const auto each_member = [&](auto emit) {
    for (Index i : members) emit(strip[i], i);
  };
  const auto each_point = [&](auto emit) {
    for (Index i : points) {
      const double at = surface.at[n_points + i];
      Index s = std::lower_bound(high.begin(), high.end(), at) - high.begin();
      for (; s < n_strips && low[s] <= at; ++s) emit(s, i);
    }
  };
  return {Lists::gather(n_strips, each_member), Lists::gather(n_strips, each_point)};
}

inline void sum_by_strips(const Surface& surface, double* sums, const Execution& execution) {
  const auto is_small = [](const Surface& s) { return std::min(s.n, s.n_points) <= few_for_lines; };
  if (is_small(surface)) return sum_directly(surface, sums, execution);
  Heartbeat heartbeat(execution);
  std::fill_n(sums, surface.n_rows() * surface.n_points, 0.0);
  const auto [members, points] = cut_strips(surface);
  for (Index s = 0; s < members.size(); ++s) {
    heartbeat();
    add_part(surface, members[s], points[s], 1, sums, [&](const Surface& strip, double* own) {
      (is_small(strip) ? sum_directly : add_by_lines)(strip, own, execution);
    });
  }
  if (!surface.pool) return;
  const Lists mates = by_label(surface.n, surface.pool, surface.n);
  const Lists without = by_label(surface.n_points, surface.left_out, surface.n);
  for (Index p = 0; p < mates.size(); ++p) {
    if (p % 64 == 0) heartbeat();
    add_part(surface, mates[p], without[p], -1, sums,
             [&](const Surface& pool, double* own) { sum_by_strips(pool, own, execution); });
  }
}

}  // namespace detail

// With the terms 1, u_1, u_2 ... and a product kernel, writes rows of n_points: the lower triangle
// of the sums of weight K term term, then for each response the sums of weight response K term.
inline void surface_moments(const Surface& surface, double* sums, const Execution& execution) {
  surface.check();
  const Window shape{surface.kernel, 1, 0, 1};
  const bool by_strips = surface.n_covariates == 2 && !shape.compact();
  (by_strips ? detail::sum_by_strips : detail::sum_directly)(surface, sums, execution);
}

}  // namespace poolreg::kernel
