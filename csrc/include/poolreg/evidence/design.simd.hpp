// See design.hpp. Some consecutive rows, few enough to stay in cache.

class DesignRows {
 public:
  DesignRows(const evidence::Design& design, Index n_positions)
      : design_(design), n_positions_(n_positions), columns_(design.n_columns()) {}

  void select(Index first, Index n) {
    first_ = first;
    n_ = n;
    const Index n_looked_up = design_.group_value != nullptr;
    for (Index k = n_looked_up; k < design_.n_dense; ++k)
      columns_[k] = design_.dense + (k - n_looked_up) * n_positions_ + first;
    require(!design_.group || all_within(design_.group + first, n, 0, design_.n_groups),
            "a group is out of range");
    if (n_looked_up) columns_[0] = look_up(design_.group_value, looked_up_);
    for (const evidence::Band& band : design_.bands)
      require(
          all_within(band.first + first, n, -(band.width == 1), band.n_columns - band.width + 1),
          "a band leaves its columns");
  }

  // Values by group, for the selected rows.
  double* look_up(const double* by_group, std::vector<double>& out) const {
    out.resize(n_);
    for (Index i = 0; i < n_; ++i) out[i] = by_group[design_.group[first_ + i]];
    return out.data();
  }

  // Whole columns; those of the bands that Design::n_spread counts only after `spread_bands`.
  const double* const* columns() const { return columns_.data(); }

  void spread_bands() {
    spread_.resize(length(columns_) - design_.n_dense - design_.sparse(0).n_inner(), n_);
    double* const* own = spread_.data();
    for (Index b = 0; b < design_.n_spread(); ++b) {
      const evidence::Band band = design_.bands[b];
      for (Index k = 0; k < band.n_columns; ++k) std::fill_n(own[k], n_, 0);
      for (Index i = 0; i < n_; ++i)
        band.each(first_ + i, [=](Index k, double value) { own[k][i] = value; });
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
        double total = eta[i];
        band.each(first_ + i, [&](Index k, double value) { total += coefficient[k] * value; });
        eta[i] = total;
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
    for (Index b = 0; b < design_.n_inner_bands(); ++b) {
      const evidence::Band& band = design_.bands[b];
      const auto add = band.width == 4 ? &DesignRows::add_spline : &DesignRows::add_factor;
      (this->*add)(band, score, weight, sums + start, gram + start * stride, start, stride);
      Index left = design_.n_dense;
      for (const evidence::Band* other = design_.bands.data(); other < &band; ++other) {
        add_between(band, *other, weight, gram + start * stride + left, stride);
        left += other->n_columns;
      }
      start += band.n_columns;
    }
  }

  // Calls visit(column, value) for a selected row's non-zeros, less those in outer columns.
  template <class Visit>
  void each(Index i, Visit visit) const {
    const Index n_dense = design_.n_dense;
    for (Index k = 0; k < n_dense; ++k) visit(k, columns_[k][i]);
    const evidence::Band* bands = design_.bands.data();
    evidence::SparseDirections{bands, bands + design_.n_inner_bands(), first_}.each(
        i, [&](Index k, double value) { visit(n_dense + k, value); });
  }

 private:
  static POOLREG_INLINE void add_four(double* __restrict to, double factor,
                                      const double* __restrict from) {
    for (int k = 0; k < 4; ++k) to[k] += factor * from[k];
  }

  void add_factor(const evidence::Band& band, const double* score, const double* weight,
                  double* sums, double* rows, Index start, Index stride) {
    for (Index i = 0; i < n_; ++i)
      band.each(first_ + i, [&](Index level, double value) {
        double* const row = rows + level * stride;
        const double weighted = weight[i] * value;
        sums[level] += score[i] * value;
        row[start + level] += weighted * value;
        for (Index k = 0; k < design_.n_dense; ++k) row[k] += weighted * columns_[k][i];
      });
  }

  // Rows with the same first column share a cell: its four columns' sums with the score, with each
  // other and with the dense columns. Cells do not overlap, so no load waits on part of a store.
  void add_spline(const evidence::Band& band, const double* score, const double* weight,
                  double* sums, double* rows, Index start, Index stride) {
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
      band.each(i, [&](Index j, double value) {
        double *const row = block + j * stride, weighted = weight[i - first_] * value;
        if (other.width == 4) return add_four(row + other.first[i], weighted, other.value + 4 * i);
        other.each(i, [=](Index k, double own) { row[k] += weighted * own; });
      });
  }

  const evidence::Design& design_;
  const Index n_positions_;
  Index first_ = 0, n_ = 0;
  std::vector<const double*> columns_;
  std::vector<double> cells_, looked_up_;
  Columns spread_;
};

// For evidence::products: its sums over positions begin .. end - 1, with a lower triangle.
inline std::vector<double> sum_products(const evidence::Design& design, Index n_positions,
                                        const double* weight, Index begin, Index end,
                                        const std::function<void(Index, Index)>& prepare,
                                        Heartbeat& heartbeat) {
  const Index size = design.n_columns();
  std::vector<double> sums(size + size * size);
  DesignRows rows(design, n_positions);
  const std::vector<double> ones(weight ? 0 : 1024, 1);
  for (Index first = begin; first < end; first += 1024) {
    heartbeat();
    if (prepare && first % evidence::product_grain == 0)
      prepare(first, std::min(first + evidence::product_grain, end));
    rows.select(first, std::min<Index>(1024, end - first));
    const double* own = weight ? weight + first : ones.data();
    rows.add_products(own, own, sums.data(), sums.data() + size, size);
  }
  return sums;
}
