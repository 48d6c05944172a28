// See weights.hpp.

class WeightsModel {
 public:
  WeightsModel(const evidence::Plan& plan, const evidence::Weights& input)
      : plan_(plan), input_(input), statuses_(1 << plan.infections) {}

  void operator()(const evidence::Chunk& chunk, Engine& engine, evidence::Totals& totals) {
    const Index n = plan_.size(chunk), row = (statuses_ - 1) * input_.n_directions;
    const Index* individual = &plan_.order[chunk.first];
    weights_.resize(statuses_, n);
    posteriors_.resize(statuses_, n);
    directions_.resize(row, n);
    work_.resize(4, n);
    double *log_total = work_[0], *slope = work_[1], *variance = work_[2];
    const double* frequency = plan_.frequencies(chunk);
    totals.log_likelihood += normalise(n, individual, frequency, log_total);
    for (Index i = 0; i < n; ++i)
      for (Index k = 0; k < row; ++k) directions_[k][i] = input_.direction[individual[i] * row + k];
    std::fill_n(slope, n, 1);

    evidence::Batch batch;
    std::copy_n(weights_.data(), statuses_, batch.weight);
    std::copy_n(posteriors_.data(), statuses_, batch.posterior);
    batch.log_weight = [&](Index i, int status) {
      return input_.log_weight[individual[i] * statuses_ + status] - log_total[i];
    };
    batch.direction = directions_.data();
    batch.slope = slope;
    batch.variance = variance;
    if (input_.log_likelihood) batch.log_likelihood = work_[3];
    engine(chunk, batch, totals);

    for (Index i = 0; i < n; ++i) {
      for (int status = 0; status < statuses_; ++status)
        input_.posterior[individual[i] * statuses_ + status] = posteriors_[status][i];
      if (input_.log_likelihood)
        input_.log_likelihood[individual[i]] = log_total[i] + (i < chunk.count ? work_[3][i] : 0);
      if (frequency) variance[i] *= frequency[i];
    }
    if (statuses_ == 2)
      add_gram(n, variance, directions_.data(), row, totals.covariance.data(), totals.size);
  }

 private:
  // Fills weights_ so that each individual's sum to one; returns what that takes out.
  double normalise(Index n, const Index* individual, const double* frequency, double* log_total) {
    for (Index i = 0; i < n; ++i) {
      const double* given = input_.log_weight + individual[i] * statuses_;
      log_total[i] = *std::max_element(given, given + statuses_);
      for (int status = 0; status < statuses_; ++status) {
        weights_[status][i] = given[status] - log_total[i];
        require(weights_[status][i] <= 0,
                "each individual's weights must be finite, non-negative and not all zero");
      }
    }
    Vec taken{};
    each_vector(n, [&](auto at) {
      Vec total{};
      for (int status = 0; status < statuses_; ++status) {
        const Vec weight = exp(at(weights_[status]));
        at.set(weights_[status], weight);
        total += weight;
      }
      for (int status = 0; status < statuses_; ++status)
        at.set(weights_[status], at(weights_[status]) / total);
      const Vec value = at(log_total) + log(total);
      at.set(log_total, value);
      taken += at.keep(frequency ? value * at(frequency) : value);
    });
    return sum(taken);
  }

  const evidence::Plan& plan_;
  const evidence::Weights& input_;
  const int statuses_;
  Columns weights_, posteriors_, directions_, work_;
};

inline constexpr auto& run_weights = run_model<WeightsModel, evidence::Weights>;
