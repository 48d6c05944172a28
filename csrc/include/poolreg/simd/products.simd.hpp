// Sums of products over columns that are short enough to stay in cache.

template <int count>
POOLREG_INLINE void add_dots_fixed(Index n, const double* left, const double* const* columns,
                                   double* out) {
  Vec totals[count] = {};
  Index i = 0;
  for (; i + lanes <= n; i += lanes) {
    const Vec value = load(left + i);
    for (int k = 0; k < count; ++k) totals[k] += value * load(columns[k] + i);
  }
  for (int k = 0; k < count; ++k) {
    double total = sum(totals[k]);
    for (Index j = i; j < n; ++j) total += left[j] * columns[k][j];
    out[k] += total;
  }
}

// out[k] += sum over i of left[i] columns[k][i], for k < count.
inline void add_dots(Index n, const double* left, const double* const* columns, Index count,
                     double* out) {
  for (; count > 6; count -= 6, columns += 6, out += 6) add_dots_fixed<6>(n, left, columns, out);
  switch (count) {
    case 1:
      return add_dots_fixed<1>(n, left, columns, out);
    case 2:
      return add_dots_fixed<2>(n, left, columns, out);
    case 3:
      return add_dots_fixed<3>(n, left, columns, out);
    case 4:
      return add_dots_fixed<4>(n, left, columns, out);
    case 5:
      return add_dots_fixed<5>(n, left, columns, out);
    case 6:
      return add_dots_fixed<6>(n, left, columns, out);
  }
}

// Adds X' diag(weight) X to the lower triangle of `out`, whose rows are `stride` apart.
// `scratch` holds n doubles.
inline void add_gram(Index n, const double* weight, const double* const* columns, Index count,
                     double* out, Index stride, double* scratch) {
  for (Index row = 0; row < count; ++row) {
    const double* column = columns[row];
    each_vector(n, [=](auto at) { at.set(scratch, at(weight) * at(column)); });
    add_dots(n, scratch, columns, row + 1, out + row * stride);
  }
}

// Equal-length work arrays that grow on demand and are then reused.
class Columns {
 public:
  void resize(Index count, Index n) {
    const Index stride = (n + 7) / 8 * 8 + 8;  // the extra line keeps columns off one cache set
    if (length(values_) < count * stride + 8) values_.resize(count * stride + 8);
    double* aligned = values_.data() + (-reinterpret_cast<std::uintptr_t>(values_.data()) % 64) / 8;
    pointers_.resize(count);
    for (Index k = 0; k < count; ++k) pointers_[k] = aligned + k * stride;
  }
  double* operator[](Index k) const { return pointers_[k]; }
  double* const* data() const { return pointers_.data(); }

 private:
  std::vector<double> values_;
  std::vector<double*> pointers_;
};
