// See regression.hpp. A chunk is read from memory once, and every stage then works in cache.

class RegressionModel {
 public:
  RegressionModel(const evidence::Plan& plan, const evidence::Regression& input)
      : plan_(plan), input_(input), columns_(input.n_columns()) {}

  void operator()(const evidence::Chunk& chunk, Engine& engine, evidence::Totals& totals) {
    const Index n = plan_.size(chunk);
    first_ = chunk.first;
    work_.resize(11, n);
    const evidence::LinkTerms terms{
        {work_[1], work_[2]}, {work_[3], work_[4]}, {work_[5], work_[6]}};
    double *const slope = work_[7], *const variance = work_[8], *const negative = work_[9],
                  *const positive = work_[10];
    point_to_columns(n, engine.reads_directions(chunk));
    if (input_.terms) {
      copy_terms(n);
    } else {
      predict(n, work_[0]);
      link_terms(input_.link, n, work_[0], terms);
    }
    if (input_.multiplicity) combine_alike(n, input_.multiplicity + first_, terms);
    // A slope this steep belongs to a status that is certain; the cap keeps its square finite.
    each_vector(n, [=](auto at) {
      at.set(slope, at_least(at_most(at(terms.score[1]) - at(terms.score[0]), 1e30), -1e30));
    });

    evidence::Batch batch;
    std::copy_n(terms.weight, 2, batch.weight);
    batch.log_weight = [this](Index i, int status) { return log_weight(i, status); };
    batch.direction = columns_.data();
    batch.slope = slope;
    batch.posterior[0] = negative;
    batch.posterior[1] = positive;
    batch.variance = variance;
    engine(chunk, batch, totals);

    double *const score = terms.score[0], *const complete = terms.curvature[0];
    each_vector(n, [=, frequency = plan_.frequencies(chunk)](auto at) {
      const Vec times = frequency ? at(frequency) : splat(1), p0 = at(negative), p1 = at(positive);
      const Vec curvature = times * (p0 * at(terms.curvature[0]) + p1 * at(terms.curvature[1]));
      at.set(score, times * (p0 * at(terms.score[0]) + p1 * at(terms.score[1])));
      at.set(complete, curvature);
      at.set(variance, curvature - times * at(variance) * at(slope) * at(slope));
    });
    add_dots(n, score, columns_.data(), input_.n_dense, totals.score.data());
    add_gram(n, variance, columns_.data(), input_.n_dense, totals.curvature.data(), totals.size,
             slope);
    add_band_sums(n, score, variance, totals);
    if (double* out = input_.by_position) {
      std::copy_n(positive, n, out + first_);
      std::copy_n(score, n, out + plan_.n_tested + first_);
      std::copy_n(complete, n, out + 2 * plan_.n_tested + first_);
    }
  }

 private:
  // The engine takes whole columns, so bands are spread out for it, one chunk at a time.
  void point_to_columns(Index n, bool spread) {
    for (Index k = 0; k < input_.n_dense; ++k)
      columns_[k] = input_.dense + k * plan_.n_tested + first_;
    spread_.resize(length(columns_) - input_.n_dense, n);
    Index before = 0;
    for (const evidence::Band& band : input_.bands) {
      for (Index k = before; spread && k < before + band.n_columns; ++k) {
        std::fill_n(spread_[k], n, 0);
        columns_[input_.n_dense + k] = spread_[k];
      }
      for (Index i = 0; i < n; ++i) {
        const Index column = band.first[first_ + i];
        require(column >= 0 && column <= band.n_columns - 4, "a band leaves its columns");
        for (Index k = 0; spread && k < 4; ++k)
          spread_[before + column + k][i] = band.value[4 * (first_ + i) + k];
      }
      before += band.n_columns;
    }
  }

  void predict(Index n, double* eta) const {
    const double* offset = input_.offset ? input_.offset + first_ : nullptr;
    each_vector(n, [=, columns = columns_.data(), count = input_.n_dense,
                    coefficient = input_.coefficient](auto at) {
      Vec total = offset ? at(offset) : Vec{};
      for (Index k = 0; k < count; ++k) total += coefficient[k] * at(columns[k]);
      at.set(eta, total);
    });
    const double* coefficient = input_.coefficient + input_.n_dense;
    for (const evidence::Band& band : input_.bands) {
      for (Index i = 0; i < n; ++i) {
        const double *b = coefficient + band.first[first_ + i], *v = band.value + 4 * (first_ + i);
        eta[i] += (b[0] * v[0] + b[1] * v[1]) + (b[2] * v[2] + b[3] * v[3]);
      }
      coefficient += band.n_columns;
    }
  }

  // The rows of score and curvature that belong to bands, from their non-zeros alone.
  void add_band_sums(Index n, const double* score, const double* weight,
                     evidence::Totals& totals) const {
    const Index size = totals.size, n_dense = input_.n_dense;
    const auto add_four = [](double* __restrict to, double factor, const double* __restrict from) {
      for (int k = 0; k < 4; ++k) to[k] += factor * from[k];
    };
    Index start = n_dense;
    for (const evidence::Band& band : input_.bands) {
      for (Index i = first_; i < first_ + n; ++i) {
        const double* value = band.value + 4 * i;
        add_four(&totals.score[start + band.first[i]], score[i - first_], value);
        for (int j = 0; j < 4; ++j) {
          double* const row = &totals.curvature[(start + band.first[i] + j) * size];
          const double factor = weight[i - first_] * value[j];
          for (Index k = 0; k < n_dense; ++k) row[k] += factor * columns_[k][i - first_];
          double* part = row + n_dense;
          for (const evidence::Band* other = input_.bands.data(); other <= &band; ++other) {
            add_four(part + other->first[i], factor, other->value + 4 * i);
            part += other->n_columns;
          }
        }
      }
      start += band.n_columns;
    }
  }

  void copy_terms(Index n) {
    for (Index k = 0; k < 6; ++k)
      each_vector(n, [=, from = input_.terms + k * plan_.n_tested + first_, to = work_[1 + k]](
                         auto at) { at.set(to, k < 2 ? exp(at(from)) : at(from)); });
  }

  double log_weight(Index i, int status) const {
    const auto of_one = [&](int d) {
      return input_.terms ? input_.terms[d * plan_.n_tested + first_ + i]
                          : evidence::log_weight(input_.link, work_[0][i], d);
    };
    if (!input_.multiplicity) return of_one(status);
    const double m = input_.multiplicity[first_ + i];
    if (status == 0) return m * of_one(0);
    return of_one(1) < -200 ? std::log(m) + of_one(1) : std::log(-std::expm1(m * of_one(0)));
  }

  const evidence::Plan& plan_;
  const evidence::Regression& input_;
  Index first_ = 0;
  std::vector<const double*> columns_;
  Columns work_, spread_;
};

inline constexpr auto& run_regression = run_model<RegressionModel, evidence::Regression>;
