// Sums of products over columns that are short enough to stay in cache.

// Calls body with `value` as a constant, if it is from 1 to `most`, so that sums stay in registers.
template <int most, class Body>
POOLREG_INLINE void with_constant(Index value, Body body) {
  if (value == most) return body(std::integral_constant<int, most>{});
  if constexpr (most > 1) with_constant<most - 1>(value, body);
}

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
  with_constant<6>(count, [&](auto width) { add_dots_fixed<width()>(n, left, columns, out); });
}

// Adds to two adjacent rows of `out` the sums of weight times `pair`'s columns with `count` others.
// The last of the first row's is left out if it lies above the diagonal.
template <int count>
POOLREG_INLINE void add_tile(Index n, const double* weight, const double* const* pair,
                             const double* const* columns, bool diagonal, double* out,
                             Index stride) {
  Vec upper[count] = {}, lower[count] = {};
  each_vector(n, [&](auto at) {
    const Vec first = at(weight) * at(pair[0]), second = at(weight) * at(pair[1]);
#pragma GCC unroll 6
    for (int k = 0; k < count; ++k) {
      const Vec value = at(columns[k]);
      upper[k] += first * value;
      lower[k] += second * value;
    }
  });
#pragma GCC unroll 6
  for (int k = 0; k < count; ++k) {
    if (k < count - diagonal) out[k] += sum(upper[k]);
    out[stride + k] += sum(lower[k]);
  }
}

// Adds X' diag(weight) X to the lower triangle of `out`, whose rows are `stride` apart. Rows go in
// pairs, which halves the loads and keeps enough sums in flight.
inline void add_gram(Index n, const double* weight, const double* const* columns, Index count,
                     double* out, Index stride) {
  if (count % 2) {  // the first row, which has one entry, goes alone
    Vec total{};
    each_vector(n, [&](auto at) { total += at(weight) * at(columns[0]) * at(columns[0]); });
    out[0] += sum(total);
  }
  for (Index row = count % 2; row < count; row += 2)
    for (Index left = 0; left < row + 2; left += 6) {
      const auto add = [&](auto width) {
        add_tile<width()>(n, weight, columns + row, columns + left, left + width() == row + 2,
                          out + row * stride + left, stride);
      };
      with_constant<6>(std::min<Index>(6, row + 2 - left), add);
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
