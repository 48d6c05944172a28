// Sums in several covariates, for a vector of points at once.

template <int n_covariates, int n_terms>
inline void sum_surface_of(const kernel::Surface surface, double* sums, Index begin, Index end) {
  constexpr int n_products = n_terms * (n_terms + 1) / 2;
  const kernel::Window shape{surface.kernel, 1, 0, 1};
  const Index n = surface.n, n_points = surface.n_points;
  double inverse[n_covariates], peak = 1;
  for (int c = 0; c < n_covariates; ++c) {
    inverse[c] = 1 / surface.bandwidth[c];
    peak *= gaussian_peak;
  }
  std::vector<double> totals(surface.n_responses * n_terms * lanes);
  each_part(end - begin, [&](Part at) {
    Vec point[n_covariates], left_out = splat(not_a_number), product[n_products] = {};
    for (int c = 0; c < n_covariates; ++c) point[c] = at(surface.at + c * n_points + begin);
    for (Index lane = 0, i = begin + at.index; surface.pool && lane < lanes && i < end; ++lane, ++i)
      if (surface.left_out[i] >= 0) left_out[lane] = surface.left_out[i];
    std::fill(totals.begin(), totals.end(), 0.0);
    for (Index i = 0; i < n; ++i) {
      Vec term[1 + n_covariates] = {splat(1)}, square{}, height = splat(1);
      for (int c = 0; c < n_covariates; ++c) {
        term[1 + c] = within_reach((surface.x[c * n + i] - point[c]) * inverse[c]);
        square += term[1 + c] * term[1 + c];
        if (shape.compact()) height *= parabola_height(term[1 + c]);
      }
      if (!shape.compact()) height = peak * gaussian_height(square);
      if (shape.squared()) height *= height;
      if (surface.weight) height *= surface.weight[i];
      if (surface.pool) height = left_out == static_cast<double>(surface.pool[i]) ? Vec{} : height;
      for (int a = 0, row = 0; a < n_terms; ++a) {
        const Vec weighted = height * term[a];
        for (int b = 0; b <= a; ++b) product[row++] += weighted * term[b];
        for (Index r = 0; r < surface.n_responses; ++r) {
          double* total = &totals[(r * n_terms + a) * lanes];
          store(total, load(total) + surface.response[r * n + i] * weighted);
        }
      }
    }
    for (Index row = 0; row < surface.n_rows(); ++row)
      at.set(sums + row * n_points + begin,
             row < n_products ? product[row] : load(&totals[(row - n_products) * lanes]));
  });
}

inline void sum_surface(const kernel::Surface& surface, double* sums, Index begin, Index end) {
  const auto two = surface.degree ? sum_surface_of<2, 3> : sum_surface_of<2, 1>;
  const auto three = surface.degree ? sum_surface_of<3, 4> : sum_surface_of<3, 1>;
  (surface.n_covariates == 2 ? two : three)(surface, sums, begin, end);
}

// Adds the sums of a line whose second covariate is anchor + offset, from those `along` it.
inline void add_line(const kernel::Surface strip, double anchor, double offset, const double* along,
                     double* sums) {
  const bool squared = kernel::Window{strip.kernel, 1, 0, 1}.squared();
  const Index n = strip.n_points;
  const double inverse = 1 / strip.bandwidth[1];
  each_part(n, [&](Part at) {
    const Vec u = within_reach(((anchor - at(strip.at + n)) + offset) * inverse);
    Vec height = gaussian_peak * gaussian_height(u * u);
    if (squared) height *= height;
    double* to = sums;
    const auto add = [&](Index row, Vec factor) {
      at.set(to, at(to) + factor * at(along + row * n));
      to += n;
    };
    if (!strip.degree) {
      for (Index row = 0; row <= strip.n_responses; ++row) add(row, height);
      return;
    }
    for (Index row = 0; row < 3; ++row) add(row, height);
    for (Index row = 0; row < 2; ++row) add(row, height * u);
    add(0, height * u * u);
    for (Index row = 3; row < 3 + 2 * strip.n_responses; row += 2) {
      add(row, height);
      add(row + 1, height);
      add(row, height * u);
    }
  });
}
