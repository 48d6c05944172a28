// The joint density of model.hpp on a few hundred rows, with its derivatives in the predictors.

class JointDensity {
 public:
  JointDensity(const missing::Model& model, const missing::Nodes& nodes)
      : model_(model), nodes_(nodes), columns_(2 * model.n_parameters) {
    for (const missing::Factor& factor : model.factors)
      statuses_.insert(statuses_.end(), factor.count, model.depends_on_status(factor) ? 2 : 1);
    statuses_[0] = 2;  // the risk has one predictor, and a probability for each status
  }

  void evaluate(Index first_row, Index n) {
    first_row_ = first_row;
    n_ = n;
    work_.resize(8, n);
    slopes_.resize(2 * model_.n_predictors, n);
    kept_.resize(2 * model_.n_predictors, n);
    std::fill_n(work_[zero], n, 0);
    for (int status = 0; status < 2; ++status) {
      std::copy_n(nodes_.log_weight + first_row, n, log_rest(status));
      for (Index p = 0; p < model_.n_parameters; ++p)
        columns_[status * model_.n_parameters + p] = column(model_.column[2 * p + status]);
    }
    risk();
    for (const missing::Factor& factor : model_.factors) {
      if (factor.family == missing::Family::risk) continue;
      for (int status = 0; status < 2; ++status) {
        if (status < statuses_[factor.first])
          factor.family == missing::Family::normal ? normal(factor, status)
                                                   : choice(factor, status);
        each_vector(n, [total = log_rest(status), own = work_[log_factor]](auto at) {
          at.set(total, at(total) + at(own));
        });
      }
    }
  }

  // A row's weight is exp(log_rest) times the probability of the status.
  double* log_rest(int status) const { return work_[status]; }
  double* probability(int status) const { return work_[2 + status]; }

  // The derivative of the log density in each parameter.
  void scores(int status, double* const* out) const {
    for (Index k = 0; k < model_.n_predictors; ++k)
      for (Index p = model_.start[k]; p < model_.start[k + 1]; ++p)
        each_vector(n_, [to = out[p], by = slope(k, status), x = columns(status)[p]](auto at) {
          at.set(to, at(by) * at(x));
        });
  }

  // Adds minus the second derivatives, summed with weights by status, to a lower triangle.
  void add_curvature(const double* const weight[2], double* information) const {
    double *const either = work_[spare], *const bend = work_[spare + 1];
    each_vector(n_, [=](auto at) { at.set(either, at(weight[0]) + at(weight[1])); });
    for (const missing::Factor& factor : model_.factors) {
      const int statuses = statuses_[factor.first];
      for (int status = 0; status < statuses; ++status)
        for (Index k = factor.first; k < factor.first + factor.count; ++k)
          for (Index j = factor.first; j <= k; ++j) {
            curvature(factor, k, j, status, statuses == 2 ? weight[status] : either, bend);
            add_block(k, j, status, bend, information);
          }
    }
  }

 private:
  static constexpr int zero = 4, log_factor = 5, spare = 6;  // places in work_

  const double* column(Index k) const {
    return k == missing::zeros ? work_[zero] : nodes_.columns + k * nodes_.n_rows() + first_row_;
  }
  const double* const* columns(int status) const {
    return columns_.data() + status * model_.n_parameters;
  }
  double* slope(Index k, int status) const { return slopes_[2 * k + status % statuses_[k]]; }
  // What a factor keeps for its curvature.
  double* kept(Index k, int status) const { return kept_[2 * k + status]; }

  void predict(Index k, int status, double* eta) const {
    each_vector(n_, [=, offset = column(model_.offset[2 * k + status]), x = columns(status),
                     parameter = model_.parameter, begin = model_.start[k],
                     end = model_.start[k + 1]](auto at) {
      Vec total = at(offset);
      for (Index p = begin; p < end; ++p) total += parameter[p] * at(x[p]);
      at.set(eta, total);
    });
  }

  void risk() {
    const evidence::LinkTerms terms{
        {probability(0), probability(1)}, {slope(0, 0), slope(0, 1)}, {kept(0, 0), kept(0, 1)}};
    if (!nodes_.terms) {
      predict(0, 0, work_[spare]);
      return link_terms(model_.link, n_, work_[spare], terms);
    }
    const Index stride = 2 * nodes_.n_rows();
    for (int status = 0; status < 2; ++status) {
      const double* given = nodes_.terms + status * nodes_.n_rows() + first_row_;
      each_vector(n_, [=](auto at) { at.set(terms.weight[status], exp(at(given))); });
      std::copy_n(given + stride, n_, terms.score[status]);
      std::copy_n(given + 2 * stride, n_, terms.curvature[status]);
    }
  }

  void normal(const missing::Factor& factor, int status) {
    double *const mean = slope(factor.first, status), *const log_sd =
                                                          slope(factor.first + 1, status);
    predict(factor.first, status, mean);
    predict(factor.first + 1, status, log_sd);
    each_vector(n_, [=, response = column(factor.response), out = work_[log_factor],
                     precision = kept(factor.first, status)](auto at) {
      const Vec inverse = exp(-at(log_sd)), z = (at(response) - at(mean)) * inverse;
      at.set(out, -0.5 * z * z - at(log_sd) - evidence::log_root_two_pi);
      at.set(precision, inverse * inverse);
      at.set(mean, z * inverse);
      at.set(log_sd, z * z - 1);
    });
  }

  // In many short loops, whose exponentials overlap.
  void choice(const missing::Factor& factor, int status) {
    double *const out = work_[log_factor], *const largest = work_[spare];
    double* const total = work_[spare + 1];
    const double* const chosen = column(factor.response);
    std::fill_n(out, n_, 0);
    std::fill_n(largest, n_, 0);
    for (Index k = 0; k < factor.count; ++k) {
      double* const eta = kept(factor.first + k, status);
      predict(factor.first + k, status, eta);
      each_vector(n_, [=](auto at) {
        const Vec own = at(eta), before = at(largest);
        at.set(out, at(chosen) == k + 1.0 ? own : at(out));
        at.set(largest, own > before ? own : before);
      });
    }
    each_vector(n_, [=](auto at) { at.set(total, exp(-at(largest))); });
    for (Index k = 0; k < factor.count; ++k)
      each_vector(n_, [=, chance = kept(factor.first + k, status)](auto at) {
        const Vec odds = exp(at(chance) - at(largest));
        at.set(chance, odds);
        at.set(total, at(total) + odds);
      });
    each_vector(n_, [=](auto at) { at.set(out, at(out) - at(largest) - log(at(total))); });
    for (Index k = 0; k < factor.count; ++k)
      each_vector(n_, [=, chance = kept(factor.first + k, status),
                       by = slope(factor.first + k, status)](auto at) {
        const Vec p = at(chance) / at(total);
        at.set(chance, p);
        at.set(by, at(chosen) == k + 1.0 ? 1 - p : -p);
      });
  }

  // `weight` times minus the second derivative of the log density in predictors k >= j.
  void curvature(const missing::Factor& factor, Index k, Index j, int status, const double* weight,
                 double* out) const {
    const double same = k == j;
    if (factor.family == missing::Family::choice) {
      each_vector(n_, [=, p = kept(k, status), q = kept(j, status)](auto at) {
        at.set(out, at(weight) * at(p) * (same - at(q)));
      });
    } else if (k == factor.first) {  // the risk, or a normal's mean
      each_vector(n_, [=, own = kept(k, status)](auto at) { at.set(out, at(weight) * at(own)); });
    } else {  // 2 z / sd between the mean and the log sd, and 2 z^2 for the log sd itself
      each_vector(n_, [=, by = slope(j, status)](auto at) {
        at.set(out, 2 * at(weight) * (at(by) + same));
      });
    }
  }

  void add_block(Index k, Index j, int status, const double* bend, double* information) const {
    double* const product = work_[log_factor];
    const Index left = model_.start[j];
    for (Index p = model_.start[k]; p < model_.start[k + 1]; ++p) {
      each_vector(n_, [=, x = columns(status)[p]](auto at) { at.set(product, at(bend) * at(x)); });
      add_dots(n_, product, columns(status) + left, std::min(p + 1, model_.start[j + 1]) - left,
               information + p * model_.n_parameters + left);
    }
  }

  const missing::Model& model_;
  const missing::Nodes& nodes_;
  std::vector<int> statuses_;           // by predictor: 1 if its factor is the same for both
  std::vector<const double*> columns_;  // [status][parameter]
  Index first_row_ = 0, n_ = 0;
  Columns work_, slopes_, kept_;
};
