// The single-index criterion and its gradient, by two passes over one set of nodes.
//
// The first pass fits a local line at each individual, and so gives the criterion. Moving a
// neighbour at distance u from that centre moves the criterion by the derivative in u of K(u) (a +
// b u) (response - level - slope u), and moving the centre does the opposite. The centre's *pull*
// is a, b and the three coefficients of (a + b u) (level + slope u). The second pass sums the pulls
// on each neighbour.
#pragma once

#include <memory>

#include "poolreg/kernel/moments.hpp"

namespace poolreg::kernel {

// Individuals come pool after pool.
struct IndexProblem {
  Index n, n_pools;
  const double* index;  // by individual, in bandwidths
  const Index* start;   // by pool, and then n
  // By pool: its members' pseudo-response, the total that their levels predict, and its variance.
  const double *response, *total, *variance;
  bool leave_out;

  void check() const {
    require(n_pools > 0 && start[0] == 0 && start[n_pools] == n &&
                std::adjacent_find(start, start + n_pools + 1, std::greater_equal<>()) ==
                    start + n_pools + 1,
            "the pools must divide the individuals among them");
    require(all_finite(n, index), "the index must be finite");
  }
};

// Rows of n, end to end.
struct Table {
  double* values;
  Index n;
  double* operator[](Index row) const { return values + row * n; }
};

// Where each individual's pool starts and ends; NaN and 0 if the pool is not small.
struct Mates {
  const double* index;
  std::vector<double> first;
  std::vector<Index> end;

  explicit Mates(const IndexProblem& problem)
      : index(problem.index), first(problem.n, not_a_number), end(problem.n) {
    for (const Index* start = problem.start; start < problem.start + problem.n_pools; ++start) {
      const Index low = start[0], high = start[1];
      for (Index i = low; i < high && high - low <= small_pool; ++i) {
        first[i] = low;
        end[i] = high;
      }
    }
  }
};

enum class Pass { lines, pulls };

}  // namespace poolreg::kernel

#define POOLREG_KERNEL "poolreg/kernel/index.simd.hpp"
#include "poolreg/simd/each_level.hpp"

namespace poolreg::kernel {
namespace detail {

// Consecutive individuals, everyone or a large pool, with the nodes that stand in for them.
class Crowd {
 public:
  Crowd(const double* index, Index begin, Index n)
      : begin_(begin), x_(n), order_(n), rank_(n), nodes_(sorted_nodes(index + begin)) {}

  // Adds `sign` times the sums over the crowd to each of its members.
  void add(Pass pass, Table values, Table sums, double sign, const Execution& execution) const {
    const int n_values = pass == Pass::lines ? 2 : 5, n_sums = pass == Pass::lines ? 7 : 2;
    const Index n = length(x_), n_nodes = nodes_.size(), n_cells = length(nodes_.cells);
    std::vector<double> at_nodes((n_values + n_sums) * n_nodes);
    const Table from{at_nodes.data(), n_nodes}, to{from[n_values], n_nodes};
    const std::unique_ptr<double[]> scratch(new double[n_sums * n]);
    const Table sorted{scratch.get(), n};
    each_cell(execution, n_cells, 3.0 * n * n_values, [&](Index c) {
      const Nodes::Cell& cell = nodes_.cells[c];
      for (int k = 0; k < n_values; ++k) {
        for (Index i = cell.begin; i < cell.begin + cell.n_points; ++i)
          sorted[0][i] = values[k][begin_ + order_[i]];
        POOLREG_DISPATCH(execution.level, gather_cell)
        (1, {n, x_.data(), sorted[0], nullptr}, cell, from[k]);
      }
    });
    each_range(execution, n_nodes, 64, 400, [&](Index begin, Index end) {
      POOLREG_DISPATCH(execution.level, sum_index_nodes)(pass, nodes_, from, to, begin, end);
    });
    each_cell(execution, n_cells, 2.0 * n * n_sums, [&](Index c) {
      POOLREG_DISPATCH(execution.level, spread_cell)
      (n_sums, to[0], n_nodes, nodes_.cells[c], {n, x_.data(), sorted[0]});
    });
    for (int k = 0; k < n_sums; ++k)
      for (Index i = 0; i < n; ++i) sums[k][begin_ + i] += sign * sorted[k][rank_[i]];
  }

 private:
  Nodes sorted_nodes(const double* index) {
    sort_ascending(length(x_), index, x_.data(), order_.data());
    for (Index i = 0; i < length(x_); ++i) rank_[order_[i]] = i;
    return {length(x_), x_.data(), cell_width};
  }

  Index begin_;
  std::vector<double> x_;
  std::vector<Index> order_, rank_;
  Nodes nodes_;
};

}  // namespace detail

// The mean over the pools of (total - the sum of the members' local lines)^2 / variance. Unless
// `gradient` is null, writes there the derivative in each individual's index.
inline double index_criterion(const IndexProblem& problem, double* gradient,
                              const Execution& execution = {}) {
  // A trace of an observation at zero, with no slope, is added to every window. It keeps the
  // criterion smooth where the index has an isolated value, and is negligible elsewhere.
  constexpr double ridge = 1e-4;
  problem.check();
  const Index n = problem.n, *start = problem.start;
  std::vector<detail::Crowd> crowds;
  crowds.emplace_back(problem.index, 0, n);
  for (Index p = 0; problem.leave_out && p < problem.n_pools; ++p)
    if (start[p + 1] - start[p] > small_pool)
      crowds.emplace_back(problem.index, start[p], start[p + 1] - start[p]);
  const Mates mates(problem);
  const auto run = [&](Pass pass, Table values, Table sums) {
    Heartbeat heartbeat(execution);
    for (const detail::Crowd& crowd : crowds) {
      heartbeat();
      crowd.add(pass, values, sums, &crowd == &crowds[0] ? 1 : -1, execution);
    }
    if (!problem.leave_out) return;
    const double cost = 3.0 * std::min(small_pool, 2 + n / problem.n_pools);
    detail::each_range(execution, n, 2048, cost, [&](Index begin, Index end) {
      POOLREG_DISPATCH(execution.level, subtract_index_mates)
      (pass, mates, values, sums, begin, end);
    });
  };

  std::vector<double> storage(12 * n);
  const Table values{storage.data(), n}, sums{values[5], n}, with_response{sums[4], n};
  std::fill_n(values[0], n, 1);
  for (Index p = 0; p < problem.n_pools; ++p)
    std::fill(values[1] + start[p], values[1] + start[p + 1], problem.response[p]);
  run(Pass::lines, values, sums);

  // The levels, and the reciprocals of the determinants, take the place of the values.
  double *const levels = values[0], *const inverses = values[1], criterion = 0;
  for (Index i = 0; i < n; ++i) {
    const double first = sums[1][i], second = sums[2][i] + ridge;
    inverses[i] = 1 / ((sums[0][i] + ridge) * second - first * first);
    levels[i] = (second * with_response[0][i] - first * with_response[1][i]) * inverses[i];
  }
  for (Index p = 0; p < problem.n_pools; ++p) {
    const double residual =
        problem.total[p] - std::accumulate(levels + start[p], levels + start[p + 1], 0.0);
    const double weighted = residual / (problem.variance[p] * problem.n_pools);
    criterion += residual * weighted;
    for (Index i = start[p]; gradient && i < start[p + 1]; ++i) {
      const double w[] = {sums[0][i], sums[1][i], sums[2][i], sums[3][i]};
      const double r[] = {with_response[0][i], with_response[1][i], with_response[2][i]};
      const double level = levels[i], slope = ((w[0] + ridge) * r[1] - w[1] * r[0]) * inverses[i];
      const double scale = -2 * weighted * inverses[i];
      const double a = scale * (w[2] + ridge), b = -scale * w[1];
      const double constant = a * level, linear = a * slope + b * level, square = b * slope;
      const double pull[] = {a, b, constant, linear, square};
      for (int k = 0; k < 5; ++k) values[k][i] = pull[k];
      gradient[i] = a * r[1] + b * (r[2] - r[0]) - constant * w[1] - linear * (w[2] - w[0]) -
                    square * (w[3] - 2 * w[1]);
    }
  }
  if (!gradient) return criterion;

  std::fill_n(sums[0], 2 * n, 0);
  run(Pass::pulls, values, sums);
  for (Index p = 0; p < problem.n_pools; ++p)
    for (Index i = start[p]; i < start[p + 1]; ++i)
      gradient[i] += sums[0][i] + problem.response[p] * sums[1][i];
  return criterion;
}

}  // namespace poolreg::kernel
