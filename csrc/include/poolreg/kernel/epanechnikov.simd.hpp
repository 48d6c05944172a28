// Epanechnikov sums, which are exact combinations of the power sums over each window.
//
// The windows of a cell of targets all hold the cell's centre. Each half of a window therefore
// grows outwards from the centre, and no observation is ever added and then taken away again.

inline constexpr int most_raw_powers = 11;

// Adds value z^k over n observations from `begin` to total[k]; z is in bandwidths from the centre.
POOLREG_INLINE void add_powers(const kernel::Sources& sources, Index column, Index begin, Index n,
                               double centre, double inverse, int n_powers, double* total) {
  const double* x = sources.x + begin;
  const Index whole = n < 4 * lanes ? 0 : n - n % lanes;
  if (whole) {
    Vec part[most_raw_powers] = {};
    for (Index i = 0; i < whole; i += lanes) {
      const Vec z = (load(x + i) - centre) * inverse;
      Vec term = source_values(sources, column, begin, Whole{i});
      for (int k = 0; k < n_powers; ++k, term *= z) part[k] += term;
    }
    for (int k = 0; k < n_powers; ++k) total[k] += sum(part[k]);
  }
  for (Index i = whole; i < n; ++i) {
    const double z = (x[i] - centre) * inverse;
    double term = sources.value(column, begin + i);
    for (int k = 0; k < n_powers; ++k, term *= z) total[k] += term;
  }
}

// Writes one column's sums at the targets begin .. end - 1, which span at most one bandwidth.
inline void sum_compact_cell(const kernel::Window window, const kernel::Sources sources,
                             const kernel::Targets targets, Index column, Index begin, Index end) {
  const Index n = end - begin;
  const double* x = sources.x;
  const double* target = targets.at + begin;
  const double centre = target[0] + (target[n - 1] - target[0]) / 2, inverse = 1 / window.bandwidth;
  const int factors = window.squared() ? 2 : 1, n_raw = window.n_powers(column) + 2 * factors;
  const Index middle = std::upper_bound(x, x + sources.n, centre) - x;

  std::vector<double> raw(n_raw * n);
  double right[most_raw_powers] = {}, left[most_raw_powers] = {};
  for (Index i = 0, high = middle; i < n; ++i) {
    const Index from = high;
    while (high < sources.n && x[high] - target[i] < window.bandwidth) ++high;
    add_powers(sources, column, from, high - from, centre, inverse, n_raw, right);
    for (int k = 0; k < n_raw; ++k) raw[k * n + i] = right[k];
  }
  for (Index i = n - 1, low = middle; i >= 0; --i) {
    const Index to = low;
    while (low > 0 && target[i] - x[low - 1] < window.bandwidth) --low;
    add_powers(sources, column, low, to - low, centre, inverse, n_raw, left);
    for (int k = 0; k < n_raw; ++k) raw[k * n + i] += left[k];
  }

  double* sums = targets.sums + window.first_row(column) * targets.n + begin;
  each_part(n, [&](Part at) {
    const Vec shift = (at(target) - centre) * inverse;
    Vec moment[most_raw_powers] = {};
    for (int k = 0; k < n_raw; ++k) moment[k] = at(&raw[k * n]);
    for (int pass = 1; pass < n_raw; ++pass)  // the binomial theorem, by Pascal's triangle
      for (int k = n_raw - 1; k >= pass; --k) moment[k] -= shift * moment[k - 1];
    for (int pass = 0; pass < factors; ++pass)
      for (int k = 0; k + 2 < n_raw; ++k) moment[k] = 0.75 * (moment[k] - moment[k + 2]);
    for (int k = 0; k < window.n_powers(column); ++k) at.set(sums + k * targets.n, moment[k]);
  });
}
