// See quadrature.hpp. People are taken a few hundred rows at a time, which stay in cache.

class Quadrature {
 public:
  Quadrature(const missing::Model& model, const missing::Nodes& nodes,
             const missing::Integrals& integrals)
      : size_(model.n_parameters),
        nodes_(nodes.per_person),
        integrals_(integrals),
        density_(model, nodes),
        places_(size_) {}

  void operator()(Index first, Index people, missing::Derivatives& sums) {
    density_.evaluate(first * nodes_, people * nodes_);
    by_person_.resize(4, people);
    for (int status = 0; status < 2; ++status) {
      integrate(first, people, status);
      if (integrals_.posterior) differentiate(first, people, status, sums);
    }
    const double* const weight[2] = {density_.probability(0), density_.probability(1)};
    if (integrals_.posterior) density_.add_curvature(weight, sums.information.data());
  }

 private:
  double* totals() const { return by_person_[0]; }

  // Leaves the terms of each integral, over a common factor, in place of the probabilities.
  void integrate(Index first, Index people, int status) {
    double *const log_rest = density_.log_rest(status), *const term = density_.probability(status);
    double *const total = totals(), *const shift = by_person_[1];
    if (nodes_ == 1) {
      std::copy_n(log_rest, people, shift);
      std::copy_n(term, people, total);
    } else {
      for (Index i = 0; i < people; ++i) {
        double* own = log_rest + i * nodes_;
        double largest = std::numeric_limits<double>::lowest();
        for (Index k = 0; k < nodes_; ++k) largest = std::max(largest, own[k]);
        Vec sums{};
        each_vector(nodes_, [&, to = term + i * nodes_](auto at) {
          const Vec value = at.keep(at(to) * exp(at(own) - largest));
          at.set(to, value);
          sums += value;
        });
        shift[i] = largest;
        total[i] = sum(sums);
      }
    }
    each_vector(people, [=](auto at) { at.set(shift, at(shift) + log(at(total))); });
    for (Index i = 0; i < people; ++i) integrals_.log_weight[2 * (first + i) + status] = shift[i];
  }

  // A log integral's gradient is the mean score over the nodes, and its Hessian the mean Hessian
  // plus the variance of the score. Leaves each row's posterior in place of the probabilities.
  void differentiate(Index first, Index people, int status, missing::Derivatives& sums) {
    const Index n = people * nodes_;
    double *const share = density_.probability(status), *const posterior = by_person_[2];
    scores_.resize(size_ + 1, n);
    means_.resize(size_, people);
    density_.scores(status, scores_.data());
    for (Index i = 0; i < people; ++i) {
      posterior[i] = integrals_.posterior[2 * (first + i) + status];
      double* direction = integrals_.direction + (first + i) * size_;
      // A status whose weight underflows is impossible, and has no derivatives.
      const bool possible = totals()[i] >= std::numeric_limits<double>::min();
      average(i, share + i * nodes_, possible ? 1 / totals()[i] : 0, posterior[i]);
      for (Index p = 0; p < size_; ++p)
        direction[p] = status ? direction[p] + means_[p][i] : -means_[p][i];
    }
    add_dots(people, posterior, means_.data(), size_, sums.score.data());
    if (nodes_ == 1) return;
    double* const negated = scores_[size_];
    each_vector(n, [=](auto at) { at.set(negated, -at(share)); });
    add_gram(n, negated, scores_.data(), size_, sums.information.data(), size_);
    add_gram(people, posterior, means_.data(), size_, sums.information.data(), size_);
  }

  POOLREG_INLINE void average(Index i, double* share, double inverse, double posterior) {
    if (nodes_ == 1) {
      for (Index p = 0; p < size_; ++p) means_[p][i] = inverse > 0 ? scores_[p][i] : 0;
      share[0] = inverse > 0 ? posterior : 0;
      return;
    }
    mean_.assign(size_, 0);
    for (Index p = 0; p < size_; ++p) places_[p] = scores_[p] + i * nodes_;
    add_dots(nodes_, share, places_.data(), size_, mean_.data());
    for (Index p = 0; p < size_; ++p) means_[p][i] = mean_[p] * inverse;
    for (Index k = 0; k < nodes_; ++k) share[k] *= inverse * posterior;
  }

  const Index size_, nodes_;
  const missing::Integrals& integrals_;
  JointDensity density_;
  std::vector<const double*> places_;
  std::vector<double> mean_;
  Columns by_person_, scores_, means_;
};

// Part k covers `grain` people from k * grain on.
inline void run_quadrature(const missing::Model& model, const missing::Nodes& nodes,
                           const missing::Integrals& integrals, Index grain,
                           std::vector<missing::Derivatives>& parts, const Execution& execution) {
  const Index step = std::max<Index>(384 / nodes.per_person, 1);
  const double size = integrals.posterior ? static_cast<double>(model.n_parameters) : 0;
  const double nanoseconds = nodes.n_rows() * (20 + 10.0 * model.n_predictors + size * size / 4);
  parallel_workers(execution, length(parts), nanoseconds, [&](Heartbeat& heartbeat) {
    return [&, quadrature = Quadrature(model, nodes, integrals)](Index task) mutable {
      missing::Derivatives own = parts[task];  // in this thread's memory, sharing no cache line
      const Index end = std::min(nodes.n_people, (task + 1) * grain);
      for (Index first = task * grain; first < end; first += step) {
        heartbeat();
        quadrature(first, std::min(step, end - first), own);
      }
      parts[task] = own;
    };
  });
}
