// L D L' factors of the local matrices, a point to a lane.

inline void solve_local(const kernel::LocalSystems systems, double* coefficient,
                        double* inverse_row, Index begin, Index end) {
  // Sums are good to about 1e-14. With smaller pivots, a cubic can keep fewer than six digits.
  constexpr double least_pivot = 1e-6;
  // Beyond this, the window says less about the point than a hundredth of an observation there.
  constexpr double most_leverage = 100;
  const int n_terms = systems.n_terms;
  const Index n = systems.n_points, first_side = systems.n_rows - systems.n_responses * n_terms;
  each_vector(end - begin, [&](auto at) {
    const auto row = [&](Index k) { return at(systems.sums + k * n + begin); };
    const Vec undetermined = splat(not_a_number), total = row(systems.entry[0]);
    Vec lower[kernel::most_terms][kernel::most_terms] = {}, pivot[kernel::most_terms] = {};
    for (int a = 0; a < n_terms; ++a)
      for (int b = 0; b <= a; ++b) {
        const Vec entry = row(systems.entry[a * n_terms + b]);
        Vec rest = entry;
        for (int k = 0; k < b; ++k) rest -= lower[a][k] * lower[b][k] * pivot[k];
        if (b < a)
          lower[a][b] = rest / pivot[b];
        else
          pivot[a] =
              rest > least_pivot * (abs(entry) + total * systems.size[a]) ? rest : undetermined;
      }
    const auto substitute = [&](Vec* side) {
      for (int a = 0; a < n_terms; ++a)
        for (int b = 0; b < a; ++b) side[a] -= lower[a][b] * side[b];
      for (int a = n_terms - 1; a >= 0; --a) {
        side[a] /= pivot[a];
        for (int b = a + 1; b < n_terms; ++b) side[a] -= lower[b][a] * side[b];
      }
    };
    Vec side[kernel::most_terms] = {splat(1)};
    substitute(side);
    const Vec flag = side[0] * systems.one_person <= most_leverage ? Vec{} : undetermined;
    for (int a = 0; a < n_terms; ++a) at.set(inverse_row + a * n + begin, side[a] + flag);
    for (Index r = 0; r < systems.n_responses; ++r) {
      for (int a = 0; a < n_terms; ++a) side[a] = row(first_side + r * n_terms + a);
      substitute(side);
      for (int a = 0; a < n_terms; ++a)
        at.set(coefficient + (r * n_terms + a) * n + begin, side[a] + flag);
    }
  });
}
