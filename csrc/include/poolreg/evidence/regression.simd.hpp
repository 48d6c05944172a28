// See regression.hpp. A chunk is read from memory once, and every stage then works in cache.

class RegressionModel {
 public:
  RegressionModel(const evidence::Plan& plan, const evidence::Regression& input)
      : plan_(plan), input_(input), rows_(input, plan.n_tested) {}

  void operator()(const evidence::Chunk& chunk, Engine& engine, evidence::Totals& totals) {
    const Index n = plan_.size(chunk);
    first_ = chunk.first;
    work_.resize(11, n);
    const evidence::LinkTerms terms{
        {work_[1], work_[2]}, {work_[3], work_[4]}, {work_[5], work_[6]}};
    double *const slope = work_[7], *const variance = work_[8], *const negative = work_[9],
                  *const positive = work_[10];
    rows_.select(first_, n);
    if (!input_.score_only && engine.reads_directions(chunk)) rows_.spread_bands();
    if (input_.terms) {
      copy_terms(n);
    } else {
      rows_.predict(input_.coefficient, input_.offset ? input_.offset + first_ : nullptr, work_[0]);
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
    batch.direction = rows_.columns();
    if (!input_.score_only) batch.sparse = input_.sparse(first_);
    batch.slope = slope;
    batch.posterior[0] = negative;
    batch.posterior[1] = positive;
    batch.variance = variance;
    const double* const frequency = plan_.frequencies(chunk);
    if (input_.group) {
      by_block_.resize(chunk.count);
      batch.log_likelihood = by_block_.data();
    }
    if (input_.group_weight) {
      double* const times = rows_.look_up(input_.group_weight, times_);
      for (Index i = 0; frequency && i < n; ++i) times[i] *= frequency[i];
      batch.frequency = times;
    }
    engine(chunk, batch, totals);
    if (input_.group) add_by_group(chunk, terms, batch, totals);

    double *const score = terms.score[0], *const complete = terms.curvature[0];
    each_vector(n, [=, weight = batch.frequency ? batch.frequency : frequency](auto at) {
      const Vec times = weight ? at(weight) : splat(1), p0 = at(negative), p1 = at(positive);
      const Vec curvature = times * (p0 * at(terms.curvature[0]) + p1 * at(terms.curvature[1]));
      at.set(score, times * (p0 * at(terms.score[0]) + p1 * at(terms.score[1])));
      at.set(complete, curvature);
      at.set(variance, curvature - times * at(variance) * at(slope) * at(slope));
    });
    if (input_.score_only) return add_score(n, score, totals.by_group.data());
    rows_.add_products(score, variance, totals.score.data(), totals.curvature.data(), totals.size);
    if (input_.n_outer_bands) add_outer(n, score, variance, totals);
    if (double* out = input_.by_position) {
      std::copy_n(positive, n, out + first_);
      std::copy_n(score, n, out + plan_.n_tested + first_);
      std::copy_n(complete, n, out + 2 * plan_.n_tested + first_);
    }
  }

 private:
  void add_by_group(const evidence::Chunk& chunk, const evidence::LinkTerms& terms,
                    const evidence::Batch& batch, evidence::Totals& totals) const {
    const Index n = plan_.size(chunk), row = 1 + input_.n_columns();
    const double* const frequency = plan_.frequencies(chunk);
    for (Index i = 0; i < n; ++i) {
      double* const sums = totals.by_group.data() + input_.group[first_ + i] * row;
      const double times = frequency ? frequency[i] : 1;
      const double score = times * (batch.posterior[0][i] * terms.score[0][i] +
                                    batch.posterior[1][i] * terms.score[1][i]);
      if (i < chunk.count) sums[0] += times * by_block_[i];
      rows_.each(i, [=](Index k, double value) { sums[1 + k] += score * value; });
    }
  }

  void add_score(Index n, const double* score, double* sums) const {
    add_dots(n, score, rows_.columns(), input_.n_dense, sums);
    sums += input_.n_dense;
    for (const evidence::Band& band : input_.bands) {
      for (Index i = 0; i < n; ++i)
        band.each(first_ + i, [=](Index k, double value) { sums[k] += score[i] * value; });
      sums += band.n_columns;
    }
  }

  void add_outer(Index n, const double* score, const double* weight,
                 evidence::Totals& totals) const {
    const evidence::Band* end = input_.bands.data() + input_.bands.size();
    const evidence::SparseDirections outer{end - input_.n_outer_bands, end, first_};
    const Index size = totals.size;
    for (Index i = 0; i < n; ++i)
      outer.each(i, [&](Index own, double value) {
        double *const row = totals.of_outer.data() + own * (size + 1), weighted = weight[i] * value;
        row[size] += score[i] * value;
        rows_.each(i, [=](Index k, double other) { row[k] -= weighted * other; });
        outer.each(i, [&](Index k, double other) {
          if (k <= own) totals.between(size + own, size + k) -= weighted * other;
        });
      });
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
  DesignRows rows_;
  Columns work_;
  std::vector<double> by_block_, times_;
};

inline constexpr auto& run_regression = run_model<RegressionModel, evidence::Regression>;
