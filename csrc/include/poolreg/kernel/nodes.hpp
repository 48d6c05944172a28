// A few nodes stand in for all the points of a cell.
//
// Across two bandwidths, u^k times the Gaussian is a polynomial of degree 19 to about 1e-14 of its
// peak. So a cell's observations can be replaced by 20 weighted Chebyshev nodes with the same
// polynomial moments, and sums at a cell's targets can be interpolated from 20 such nodes. Cells
// with few points keep them, and a cell of ties is one node.
#pragma once

#include <array>
#include <utility>

#include "poolreg/kernel/window.hpp"

namespace poolreg::kernel {

inline constexpr int cell_nodes = 20;
inline constexpr double cell_width = 2;  // in bandwidths

struct Chebyshev {
  // From 0 to 1 across the cell.
  std::array<double, cell_nodes> place;
  // Node j's Lagrange polynomial is the sum over m of lagrange[j][m] T_m.
  std::array<std::array<double, cell_nodes>, cell_nodes> lagrange;

  Chebyshev() {
    for (int j = 0; j < cell_nodes; ++j) {
      const double angle = pi * (j + 0.5) / cell_nodes;
      place[j] = (1 + std::cos(angle)) / 2;
      for (int m = 0; m < cell_nodes; ++m)
        lagrange[j][m] = (m ? 2.0 : 1.0) / cell_nodes * std::cos(m * angle);
    }
  }

  // Node j's Lagrange polynomial at z from -1 to 1, by Clenshaw's recurrence.
  double share(int j, double z) const {
    double next = 0, after = 0;
#pragma GCC unroll 20
    for (int m = cell_nodes - 1; m > 0; --m)
      after = std::exchange(next, 2 * z * next + (lagrange[j][m] - after));
    return z * next + (lagrange[j][0] - after);
  }

  static const Chebyshev& table() {
    static const Chebyshev constant;
    return constant;
  }
};

// A node lies at anchor + offset. The two stay apart, since their sum would round away the node's
// place in a cell that is narrow beside its distance from zero.
struct Nodes {
  enum class Kind { kept, tied, interpolated };
  struct Cell {
    Index begin, n_points, first_node;
    double span;
    Kind kind;
  };
  std::vector<Cell> cells;
  std::vector<double> anchor, offset;

  Nodes(Index n, const double* x, double width) {
    // Cells are also cut by size, so that a wide bandwidth leaves work for every thread.
    const std::vector<Index> start = cut_cells(n, x, width, std::max<Index>(8192, n / 32));
    for (Index c = 0; c + 1 < length(start); ++c) {
      const Index begin = start[c], end = start[c + 1];
      const double span = x[end - 1] - x[begin];
      const Kind kind = span < 1e-300               ? Kind::tied
                        : end - begin <= cell_nodes ? Kind::kept
                                                    : Kind::interpolated;
      cells.push_back({begin, end - begin, size(), span, kind});
      if (kind == Kind::interpolated)
        for (double place : Chebyshev::table().place) add(x[begin], place * span);
      else
        for (Index i = begin; i < (kind == Kind::tied ? begin + 1 : end); ++i) add(x[i], 0);
    }
  }

  Index size() const { return length(anchor); }

  // The first node that may be within reach of cells anchored from `low` to `high`, and the end.
  std::array<Index, 2> near(double low, double high, double bandwidth) const {
    const double margin = (reach + cell_width) * bandwidth;
    return {std::lower_bound(anchor.begin(), anchor.end(), low - margin) - anchor.begin(),
            std::upper_bound(anchor.begin(), anchor.end(), high + margin) - anchor.begin()};
  }

 private:
  void add(double at, double beyond) {
    anchor.push_back(at);
    offset.push_back(beyond);
  }
};

}  // namespace poolreg::kernel
