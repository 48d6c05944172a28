// The kernel engine: weighted local polynomial moments in one covariate, in O(n + n_points).
#pragma once

#include "poolreg/kernel/nodes.hpp"
#include "poolreg/lists.hpp"
#include "poolreg/sort.hpp"
#include "poolreg/simd/simd.hpp"
#include "poolreg/threads/parallel.hpp"

#define POOLREG_KERNEL "poolreg/kernel/terms.simd.hpp"
#include "poolreg/simd/each_level.hpp"
#define POOLREG_KERNEL "poolreg/kernel/gaussian.simd.hpp"
#include "poolreg/simd/each_level.hpp"
#define POOLREG_KERNEL "poolreg/kernel/epanechnikov.simd.hpp"
#include "poolreg/simd/each_level.hpp"

namespace poolreg::kernel {
namespace detail {

// As parallel_ranges, but with one copy of the threads' code for all the engine's loops.
inline void each_range(const Execution& execution, Index n, Index grain,
                       double nanoseconds_per_item, const std::function<void(Index, Index)>& body) {
  parallel_ranges(execution, n, grain, nanoseconds_per_item, std::cref(body));
}

// Calls body(cell) for each cell, where all the cells together cost `nanoseconds`.
inline void each_cell(const Execution& execution, Index n_cells, double nanoseconds,
                      const std::function<void(Index)>& body) {
  each_range(execution, n_cells, 1 + n_cells / 256, nanoseconds / n_cells,
             [&](Index begin, Index end) {
               for (Index cell = begin; cell < end; ++cell) body(cell);
             });
}

inline void sum_gaussian(const Window& window, const Sources& sources, const Targets& targets,
                         double width, const Execution& execution) {
  const Nodes from(sources.n, sources.x, width), to(targets.n, targets.at, width);
  const Index n_columns = window.n_columns, n_rows = window.n_rows();
  std::vector<double> value(from.size() * n_columns), sums(n_rows * to.size());
  each_cell(execution, length(from.cells), 1.5 * sources.n * n_columns, [&](Index cell) {
    POOLREG_DISPATCH(execution.level, gather_cell)
    (n_columns, sources, from.cells[cell], value.data());
  });
  const double per_node = std::min<Index>(from.size(), 400) * (1 + 0.05 * n_rows);
  each_range(execution, to.size(), 64, per_node, [&](Index begin, Index end) {
    POOLREG_DISPATCH(execution.level, sum_nodes)
    (window, from, value.data(), to, sums.data(), begin, end);
  });
  each_cell(execution, length(to.cells), 0.7 * targets.n * n_rows, [&](Index cell) {
    POOLREG_DISPATCH(execution.level, spread_cell)
    (n_rows, sums.data(), to.size(), to.cells[cell], targets);
  });
}

inline void sum_windows(const Window& window, const Sources& sources, const Targets& targets,
                        const Execution& execution) {
  // Under a bandwidth wider than the data, high powers are tiny. Cells no wider than the data keep
  // their relative accuracy.
  const double range = sources.x[sources.n - 1] - sources.x[0];
  const double widest = window.bandwidth * (window.compact() ? 1 : cell_width);
  const double width = range > 0 ? std::min(widest, range) : widest;
  if (!window.compact()) return sum_gaussian(window, sources, targets, width, execution);
  const std::vector<Index> start = cut_cells(targets.n, targets.at, width, targets.n);
  const double cost = (sources.n + 4.0 * targets.n) * window.n_rows();
  each_cell(execution, (length(start) - 1) * window.n_columns, cost, [&](Index task) {
    const Index cell = task / window.n_columns;
    POOLREG_DISPATCH(execution.level, sum_compact_cell)
    (window, sources, targets, task % window.n_columns, start[cell], start[cell + 1]);
  });
}

// The positions that hold each label. Negative labels are left out.
inline Lists by_label(Index n, const Index* label, Index n_labels) {
  return Lists::gather(n_labels, [=](auto emit) {
    for (Index i = 0; i < n; ++i)
      if (label[i] >= 0) emit(label[i], i);
  });
}

// Leaving a pool out is the total less the pool's own terms. A small pool's terms are summed
// directly, and a large pool's by the engine, so that the cost stays linear.
inline void leave_pools_out(const Window& window, const Sources& sources, const Index* pool,
                            const Targets& targets, const Index* left_out,
                            const Execution& execution) {
  const Index n_pools = 1 + std::max(*std::max_element(pool, pool + sources.n),
                                     *std::max_element(left_out, left_out + targets.n));
  const Lists members = by_label(sources.n, pool, n_pools);
  const Index stride = 1 + window.n_columns;
  std::vector<double> by_pool(sources.n * stride);
  each_range(execution, length(members.items), 16384, 10, [&](Index begin, Index end) {
    for (Index k = begin; k < end; ++k) {
      const Index i = members.items[k], ahead = members.items[std::min(k + 24, end - 1)];
      __builtin_prefetch(sources.x + ahead);
      if (sources.weight) __builtin_prefetch(sources.weight + ahead);
      if (window.n_columns > 1) __builtin_prefetch(sources.response + ahead);
      by_pool[k * stride] = sources.x[i];
      for (Index column = 0; column < window.n_columns; ++column)
        by_pool[k * stride + 1 + column] = sources.value(column, i);
    }
  });
  const double per_target = 3.0 * std::min(small_pool, sources.n / std::max<Index>(n_pools, 1));
  each_range(execution, targets.n, 2048, per_target, [&](Index begin, Index end) {
    POOLREG_DISPATCH(execution.level, subtract_pools)
    (window, by_pool.data(), members, targets, left_out, small_pool, begin, end);
  });
  std::vector<Index> large;
  for (Index p = 0; p < n_pools; ++p)
    if (members[p].size() > small_pool) large.push_back(p);
  if (large.empty()) return;

  const Lists points = by_label(targets.n, left_out, n_pools);
  const Execution alone{1, execution.level, {}};
  each_cell(execution, length(large), 50.0 * (sources.n + targets.n), [&](Index task) {
    const Index p = large[task], n = members[p].size(), n_points = points[p].size();
    if (!n_points) return;
    std::vector<double> x(n), value(window.n_columns * n), at(n_points);
    std::vector<double> own(window.n_rows() * n_points);
    for (Index i = 0; i < n; ++i) {
      x[i] = sources.x[members[p][i]];
      for (Index column = 0; column < window.n_columns; ++column)
        value[column * n + i] =
            column ? sources.factor(column)[members[p][i]] : sources.value(0, members[p][i]);
    }
    for (Index i = 0; i < n_points; ++i) at[i] = targets.at[points[p][i]];
    sum_windows(window, {n, x.data(), value.data(), value.data() + n},
                {n_points, at.data(), own.data()}, alone);
    for (Index row = 0; row < window.n_rows(); ++row)
      for (Index i = 0; i < n_points; ++i)
        targets.sums[row * targets.n + points[p][i]] -= own[row * n_points + i];
  });
}

inline bool are_pools(Index count, const Index* label, Index n) {
  return std::all_of(label, label + count, [n](Index pool) { return pool >= -1 && pool < n; });
}

}  // namespace detail

// The number of rows that `moments` writes.
inline Index moment_rows(int degree, Index n_responses) {
  require(degree >= 0 && degree <= 3, "degree must be 0, 1, 2 or 3");
  require(n_responses >= 0, "lengths cannot be negative");
  return Window{Kernel::gaussian, 1, degree, 1 + n_responses}.n_rows();
}

// With u = (x - at) / bandwidth, writes to `sums` rows of n_points: the sums of weight K(u) u^k for
// k = 0 .. 2 degree, then for each response those of weight response K(u) u^k for k = 0 .. degree.
//
// `response` has a row of n for each response, and `weight` may be null for ones. `pool` and
// `left_out` are both null, or label each observation and each point with a number below n: a
// point's sums omit the observations of its pool. The label -1 is no pool. Nothing need be sorted.
// Bad input throws std::invalid_argument.
inline void moments(Index n, const double* x, const double* weight, Index n_responses,
                    const double* response, const Index* pool, Index n_points, const double* at,
                    const Index* left_out, double bandwidth, int degree, Kernel kernel,
                    double* sums, const Execution& execution = {}) {
  const Index n_rows = moment_rows(degree, n_responses);
  check_kernel(kernel, bandwidth);
  require(n >= 0 && n_points >= 0, "lengths cannot be negative");
  require((!n || (x && (response || !n_responses))) && (!n_points || (at && sums)),
          "an array is null");
  require(all_finite(n, x), "x must be finite");
  require(all_finite(n_points, at), "at must be finite");
  check_values(n, weight, n_responses, response);
  if (!n || !n_points) return std::fill(sums, sums + n_rows * n_points, 0.0);
  require(!pool == !left_out, "pool and left_out go together");
  require(!pool || (detail::are_pools(n, pool, n) && detail::are_pools(n_points, left_out, n)),
          "pool labels must be from -1 to one less than the number of observations");

  const Window window{kernel, bandwidth, degree, 1 + n_responses};
  const Sorting by_x(n, x), by_at = at == x && n_points == n ? by_x : Sorting(n_points, at);
  std::vector<double> sorted_x, sorted_weight, sorted_response, sorted_at;
  const Sources sources{n, by_x.apply(x, sorted_x), by_x.apply(weight, sorted_weight),
                        by_x.apply(response, sorted_response, n_responses)};
  const Targets targets{n_points, by_at.apply(at, sorted_at), sums};
  detail::sum_windows(window, sources, targets, execution);
  if (pool) {
    std::vector<Index> sorted_pool, sorted_left_out;
    detail::leave_pools_out(window, sources, by_x.apply(pool, sorted_pool), targets,
                            by_at.apply(left_out, sorted_left_out), execution);
  }
  if (const Index* order = by_at.order())
    for (double* row = sums; row < sums + n_rows * n_points; row += n_points) {
      const std::vector<double> ascending(row, row + n_points);
      for (Index i = 0; i < n_points; ++i) row[order[i]] = ascending[i];
    }
}

}  // namespace poolreg::kernel
