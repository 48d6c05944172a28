// Gaussian sums in three steps: observations to nodes, nodes to nodes, and nodes to targets.

// T_0 .. T_19 at distances from the start of a cell whose span is 2 / scale.
POOLREG_INLINE void chebyshev_values(Vec distance, double scale, Vec* value) {
  const Vec z = distance * scale - 1;
  value[0] = splat(1);
  value[1] = z;
  // T_(a+b) = 2 T_a T_b - T_(a-b), with a and b near each other to keep the chain short.
#pragma GCC unroll 20
  for (int m = 2; m < kernel::cell_nodes; ++m)
    value[m] = 2 * value[m / 2] * value[m - m / 2] - value[m % 2];
}

// The sums over a cell of a column's values times T_0 .. T_19.
inline std::array<double, kernel::cell_nodes> chebyshev_moments(const kernel::Sources sources,
                                                                Index column,
                                                                const kernel::Nodes::Cell cell) {
  // Powers are cheaper to sum. The digits that this loses are in the high moments, which meet only
  // the kernel's tiny high coefficients.
  constexpr int count = kernel::cell_nodes;
  const double* x = sources.x + cell.begin;
  const double first = x[0], scale = 2 / cell.span;
  Vec total[count] = {};
  each_vector(cell.n_points, [&](auto at) {
    const Vec z = at.keep(at(x) - first) * scale - 1, z2 = z * z, z3 = z2 * z, z4 = z2 * z2;
    Vec value = source_values(sources, column, cell.begin, at);
#pragma GCC unroll 5
    for (int m = 0; m < count; m += 4, value *= z4) {
      total[m] += value;
      total[m + 1] += value * z;
      total[m + 2] += value * z2;
      total[m + 3] += value * z3;
    }
  });
  // The sums of z^k T_m for each k, by T_(m+1) = 2 z T_m - T_(m-1).
  std::array<double, count> moment, now, before{};
  for (int k = 0; k < count; ++k) now[k] = sum(total[k]);
  for (int m = 0; m < count; ++m) {
    moment[m] = now[0];
    for (int k = 0; k + 1 < count - m; ++k)
      before[k] = std::exchange(now[k], (m ? 2 : 1) * now[k + 1] - before[k]);
  }
  return moment;
}

// Writes the values of a cell's nodes, with the columns of a node side by side.
inline void gather_cell(Index n_columns, const kernel::Sources sources,
                        const kernel::Nodes::Cell cell, double* node_value) {
  using Kind = kernel::Nodes::Kind;
  for (Index column = 0; column < n_columns; ++column) {
    double* to = node_value + cell.first_node * n_columns + column;
    if (cell.kind == Kind::kept) {
      for (Index i = 0; i < cell.n_points; ++i)
        to[i * n_columns] = sources.value(column, cell.begin + i);
    } else if (cell.kind == Kind::tied) {
      Vec total{};
      each_vector(cell.n_points,
                  [&](auto at) { total += source_values(sources, column, cell.begin, at); });
      *to = sum(total);
    } else {
      const auto moment = chebyshev_moments(sources, column, cell);
      const auto& lagrange = kernel::Chebyshev::table().lagrange;
      for (int j = 0; j < kernel::cell_nodes; ++j)
        to[j * n_columns] = std::inner_product(moment.begin(), moment.end(), &lagrange[j][0], 0.0);
    }
  }
}

// Adds the direct sums at the nodes begin .. end - 1 of `to`, in a row for each row of the window.
inline void sum_nodes(const kernel::Window window, const kernel::Nodes& from,
                      const double* node_value, const kernel::Nodes& to, double* sums, Index begin,
                      Index end) {
  const double inverse = 1 / window.bandwidth;
  const double* anchors = from.anchor.data();
  constexpr Index batch = 128;
  Neighbours neighbours(window, batch);
  each_part(end - begin, [&](Part at) {
    const Index first = begin + at.index;
    const double low = to.anchor[first], high = to.anchor[std::min(first + lanes, end) - 1];
    const Vec anchor = at(to.anchor.data() + begin), offset = at(to.offset.data() + begin);
    const auto [start, stop] = from.near(low, high, window.bandwidth);
    for (Index s = start; s < stop; s += batch) {
      const Index n = std::min(batch, stop - s);
      for (Index i = 0; i < n; ++i)
        neighbours.set(i, ((anchors[s + i] - anchor) + (from.offset[s + i] - offset)) * inverse);
      neighbours.sum(
          n, [&](Index column, Index i) { return node_value[(s + i) * window.n_columns + column]; },
          [&](Index row, Vec total) {
            double* place = sums + row * to.size() + begin;
            at.set(place, at(place) + total);
          });
    }
  });
}

// Writes the sums at a cell's targets from those at its nodes.
inline void spread_cell(Index n_rows, const double* node_sums, Index n_nodes,
                        const kernel::Nodes::Cell cell, const kernel::Targets targets) {
  using Kind = kernel::Nodes::Kind;
  const double* from = node_sums + cell.first_node;
  double* to = targets.sums + cell.begin;
  if (cell.kind != Kind::interpolated) {
    for (Index row = 0; row < n_rows; ++row)
      for (Index i = 0; i < cell.n_points; ++i)
        to[row * targets.n + i] = from[row * n_nodes + (cell.kind == Kind::kept ? i : 0)];
    return;
  }
  const auto& lagrange = kernel::Chebyshev::table().lagrange;
  std::vector<double> series(n_rows * kernel::cell_nodes);
  for (Index row = 0; row < n_rows; ++row)
    for (int j = 0; j < kernel::cell_nodes; ++j)
      for (int m = 0; m < kernel::cell_nodes; ++m)
        series[row * kernel::cell_nodes + m] += lagrange[j][m] * from[row * n_nodes + j];
  const double* x = targets.at + cell.begin;
  const double first = x[0], scale = 2 / cell.span;
  each_vector(cell.n_points, [&](auto at) {
    Vec basis[kernel::cell_nodes];
    chebyshev_values(at(x) - first, scale, basis);
    for (Index row = 0; row < n_rows; ++row) {
      Vec part[4] = {};
#pragma GCC unroll 20
      for (int m = 0; m < kernel::cell_nodes; ++m)
        part[m % 4] += series[row * kernel::cell_nodes + m] * basis[m];
      at.set(to + row * targets.n, (part[0] + part[1]) + (part[2] + part[3]));
    }
  });
}
