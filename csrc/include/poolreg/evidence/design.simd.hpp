// See design.hpp. Some consecutive rows, few enough to stay in cache.

class DesignRows {
 public:
  DesignRows(const evidence::Design& design, Index n_positions)
      : design_(design), n_positions_(n_positions), columns_(design.n_columns()) {}

  void select(Index first, Index n) {
    first_ = first;
    n_ = n;
    for (Index k = 0; k < design_.n_dense; ++k)
      columns_[k] = design_.dense + k * n_positions_ + first;
    for (const evidence::Band& band : design_.bands) {
      bool inside = true;
      for (Index i = first; i < first + n; ++i)
        inside &= (band.first[i] >= 0) & (band.first[i] <= band.n_columns - 4);
      require(inside, "a band leaves its columns");
    }
  }

  // Whole columns; those of bands only after `spread_bands`.
  const double* const* columns() const { return columns_.data(); }

  void spread_bands() {
    spread_.resize(length(columns_) - design_.n_dense, n_);
    double* const* own = spread_.data();
    for (const evidence::Band& band : design_.bands) {
      for (Index k = 0; k < band.n_columns; ++k) std::fill_n(own[k], n_, 0);
      for (Index i = 0; i < n_; ++i)
        for (Index k = 0; k < 4; ++k)
          own[band.first[first_ + i] + k][i] = band.value[4 * (first_ + i) + k];
      own += band.n_columns;
    }
    std::copy(spread_.data(), own, columns_.begin() + design_.n_dense);
  }

  // `offset`, which may be null, and `eta` run over the selected rows.
  void predict(const double* coefficient, const double* offset, double* eta) const {
    each_vector(n_, [=, columns = columns_.data(), count = design_.n_dense](auto at) {
      Vec total = offset ? at(offset) : Vec{};
      for (Index k = 0; k < count; ++k) total += coefficient[k] * at(columns[k]);
      at.set(eta, total);
    });
    coefficient += design_.n_dense;
    for (const evidence::Band& band : design_.bands) {
      for (Index i = 0; i < n_; ++i) {
        const double *b = coefficient + band.first[first_ + i], *v = band.value + 4 * (first_ + i);
        eta[i] += (b[0] * v[0] + b[1] * v[1]) + (b[2] * v[2] + b[3] * v[3]);
      }
      coefficient += band.n_columns;
    }
  }

  // Adds X' score to `sums`, and X' diag(weight) X to the lower triangle of `gram`.
  void add_products(const double* score, const double* weight, double* sums, double* gram,
                    Index stride) {
    add_dots(n_, score, columns_.data(), design_.n_dense, sums);
    add_gram(n_, weight, columns_.data(), design_.n_dense, gram, stride);
    Index start = design_.n_dense;
    for (const evidence::Band& band : design_.bands) {
      add_band(band, score, weight, sums + start, gram + start * stride, start, stride);
      Index left = design_.n_dense;
      for (const evidence::Band* other = design_.bands.data(); other < &band; ++other) {
        add_between(band, *other, weight, gram + start * stride + left, stride);
        left += other->n_columns;
      }
      start += band.n_columns;
    }
  }

 private:
  static POOLREG_INLINE void add_four(double* __restrict to, double factor,
                                      const double* __restrict from) {
    for (int k = 0; k < 4; ++k) to[k] += factor * from[k];
  }

  // Rows with the same first column share a cell: its four columns' sums with the score, with each
  // other and with the dense columns. Cells do not overlap, so no load waits on part of a store.
  void add_band(const evidence::Band& band, const double* score, const double* weight, double* sums,
                double* rows, Index start, Index stride) {
    const Index n_dense = design_.n_dense, size = 4 * (5 + n_dense);
    cells_.assign((band.n_columns - 3) * size, 0);
    for (Index i = 0; i < n_; ++i) {
      double* const cell = &cells_[band.first[first_ + i] * size];
      double value[4], weighted[4];
      std::copy_n(band.value + 4 * (first_ + i), 4, value);
      for (int j = 0; j < 4; ++j) weighted[j] = weight[i] * value[j];
      add_four(cell, score[i], value);
      for (int k = 0; k < 4; ++k) add_four(cell + 4 * (1 + k), value[k], weighted);
      for (Index k = 0; k < n_dense; ++k) add_four(cell + 4 * (5 + k), columns_[k][i], weighted);
    }
    for (Index first = 0; first < band.n_columns - 3; ++first)
      for (int j = 0; j < 4; ++j) {
        const double* const cell = &cells_[first * size + j];
        double* const row = rows + (first + j) * stride;
        sums[first + j] += cell[0];
        for (int k = 0; k <= j; ++k) row[start + first + k] += cell[4 * (1 + k)];
        for (Index k = 0; k < n_dense; ++k) row[k] += cell[4 * (5 + k)];
      }
  }

  void add_between(const evidence::Band& band, const evidence::Band& other, const double* weight,
                   double* block, Index stride) const {
    for (Index i = first_; i < first_ + n_; ++i)
      for (int j = 0; j < 4; ++j)
        add_four(block + (band.first[i] + j) * stride + other.first[i],
                 weight[i - first_] * band.value[4 * i + j], other.value + 4 * i);
  }

  const evidence::Design& design_;
  const Index n_positions_;
  Index first_ = 0, n_ = 0;
  std::vector<const double*> columns_;
  std::vector<double> cells_;
  Columns spread_;
};

// For evidence::products: its sums over positions begin .. end - 1, with a lower triangle.
inline std::vector<double> sum_products(const evidence::Design& design, Index n_positions,
                                        const double* weight, Index begin, Index end,
                                        Heartbeat& heartbeat) {
  const Index size = design.n_columns();
  std::vector<double> sums(size + size * size);
  DesignRows rows(design, n_positions);
  for (Index first = begin; first < end; first += 1024) {
    heartbeat();
    rows.select(first, std::min<Index>(1024, end - first));
    rows.add_products(weight + first, weight + first, sums.data(), sums.data() + size, size);
  }
  return sums;
}
