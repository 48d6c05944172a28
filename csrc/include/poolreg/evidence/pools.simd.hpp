// One pool with retests of its members, in closed form, vectorised across pools.
//
// After folding in their own tests, members are independently negative with probability s and
// positive with probability r. With Q the product of the s, and F0, F1 the probabilities of the
// pool's results, the likelihood is Z = F0 Q + F1 (1 - Q), the posterior is r F1 / Z, and
//
//   cov(status | tests) = diag(posterior s) + F1 (F0 - F1) Q (r / Z)(r / Z)'.
//
// The score in an accuracy also moves with whether the pool holds a positive. With c = F0 Q / Z the
// probability that it holds none, that has variance c (1 - c), and covariance c posterior with a
// member's status.

class Pools {
 public:
  Pools(const evidence::Plan& plan, const evidence::Factors& factors, Index n_directions)
      : plan_(plan), factors_(factors), n_directions_(n_directions) {}

  // Returns each pool's likelihood. Those below safe_likelihood have added nothing to the totals.
  const double* run(const evidence::Chunk& chunk, const evidence::Batch& batch,
                    evidence::Totals& totals) {
    const Index size = plan_.shapes[chunk.shape].members, count = chunk.count;
    members_.resize(4, size * count);
    pools_.resize(7, count);
    const Index n_dense = n_directions_ - batch.sparse.n_inner();
    sums_.resize(n_dense, count);
    double *if_clear = pools_[0], *if_infected = pools_[1], *likelihood = pools_[2],
           *coupling = pools_[3];
    look_up(&plan_.pool_finding[chunk.first_pool], count, if_clear, if_infected);
    const double *s = batch.weight[0], *r = batch.weight[1];
    double* const pull = members_[2];
    if (chunk.retested) {
      fold_own_tests(chunk, batch, size * count, pull);
      s = members_[0];
      r = members_[1];
    }

    double *const negative = batch.posterior[0], *const positive = batch.posterior[1],
                  *const variance = batch.variance;
    const double *const slope = batch.slope, *const frequency = batch.frequency
                                                                    ? batch.frequency
                                                                    : plan_.frequencies(chunk);
    const bool retested = chunk.retested, estimated = factors_.n_parameters > 0;
    double *const ratios = members_[3], *const weight = pools_[4], *const is_clear = pools_[5],
                  *const is_infected = pools_[6];
    Vec log_likelihood{};
    each_vector(count, [=, &log_likelihood](auto at) {
      // `some` = 1 - `none` is built by addition, which keeps its digits when it is tiny.
      // The posterior arrays hold both, over earlier members, until the way back.
      Vec none = splat(1), some{}, scale = splat(1);
      for (Index j = 0; j < size * count; j += count) {
        at.set(negative + j, none);
        at.set(positive + j, some);
        some += none * at(r + j);
        none *= at(s + j);
        if (retested) scale *= at(pull + j);
      }
      const Vec f0 = at(if_clear), f1 = at(if_infected), z = f0 * none + f1 * some;
      const auto safe = scale * z >= evidence::safe_likelihood;
      const Vec times = frequency ? at(frequency) : splat(1), inverse = safe ? 1 / z : Vec{};
      at.set(likelihood, scale * z);
      at.set(coupling, safe ? times * f1 * (f0 - f1) * none : Vec{});
      log_likelihood += at.keep(safe ? times * log(scale * z) : Vec{});
      if (estimated) {
        at.set(weight, safe ? times : Vec{});
        at.set(is_clear, safe ? f0 * none * inverse : Vec{});
        at.set(is_infected, safe ? f1 * some * inverse : Vec{});
      }

      Vec later = f0;  // P(results | no positive up to this member)
      for (Index j = (size - 1) * count; j >= 0; j -= count) {
        const Vec clear = at(s + j), infected = at(r + j), ratio = infected * inverse;
        const Vec p0 = clear * inverse * (at(negative + j) * later + at(positive + j) * f1);
        const Vec p1 = ratio * f1;
        at.set(negative + j, p0);
        at.set(positive + j, p1);
        at.set(variance + j, p1 * (size == 1 ? p0 : clear));
        at.set(pull + j, safe ? ratio * at(slope + j) : Vec{});
        if (estimated) at.set(ratios + j, ratio);
        later = clear * later + infected * f1;
      }
    });
    totals.log_likelihood += sum(log_likelihood);
    if (estimated) add_accuracy(chunk, batch, size, totals);
    if (size == 1) return likelihood;

    for (Index k = 0; k < n_dense; ++k)
      each_vector(count, [=, direction = batch.direction[k], out = sums_[k]](auto at) {
        Vec total{};
        for (Index j = 0; j < size * count; j += count) total += at(pull + j) * at(direction + j);
        at.set(out, total);
      });
    add_gram(count, coupling, sums_.data(), n_dense, totals.covariance.data(), totals.size);
    if (batch.sparse.width()) add_sparse(batch.sparse, size, count, totals);
    return likelihood;
  }

 private:
  // The rows of the covariance that belong to accuracy parameters, and the expected findings.
  void add_accuracy(const evidence::Chunk& chunk, const evidence::Batch& batch, Index size,
                    evidence::Totals& totals) {
    const Index count = chunk.count, n = size * count, n_accuracy = factors_.n_parameters;
    const Index n_inner = batch.sparse.n_inner(), n_dense = n_directions_ - n_inner;
    const Index* const finding = &plan_.pool_finding[chunk.first_pool];
    const double *const f1 = pools_[1], *const coupling = pools_[3], *const weight = pools_[4],
                        *const clear = pools_[5], *const infected = pools_[6];
    const double *const s = members_[0], *const pull = members_[2], *const ratio = members_[3];
    // For each parameter: the contrasts of members and of pools, and the former times r / Z.
    by_member_.resize(n_accuracy + 2, n);
    by_pool_.resize(2 * n_accuracy + 2, count);
    double *const *const own = by_member_.data(), *const *const pooled = by_pool_.data(),
                         *const *const summed = pooled + n_accuracy;
    double *const alone = own[n_accuracy], *const across = own[n_accuracy + 1];
    double *const with_members = summed[n_accuracy], *const with_pool = summed[n_accuracy + 1];
    read_findings(finding, count, weight, clear, infected, pooled, 0, totals);
    for (Index j = 0; chunk.retested && j < n; j += count)
      read_findings(&plan_.own_finding[chunk.first + j], count, weight, batch.posterior[0] + j,
                    batch.posterior[1] + j, own, j, totals);

    for (Index k = 0; k < n_accuracy; ++k) {
      each_vector(count, [=, positive = batch.posterior[1], slope = batch.slope,
                          retested = chunk.retested](auto at) {
        const Vec times = at(weight), linked = times * at(clear) * at(f1);
        Vec total{};
        for (Index j = 0; retested && j < n; j += count) total += at(ratio + j) * at(own[k] + j);
        total = times > 0 ? total : Vec{};
        const Vec shared = at(coupling) * total + linked * at(pooled[k]);
        at.set(summed[k], total);
        at.set(with_members, shared);
        at.set(with_pool, linked * total + times * at(clear) * at(infected) * at(pooled[k]));
        for (Index j = 0; j < n; j += count) {
          Vec part{};
          if (retested)
            part = times > 0 ? times * at(positive + j) * at(s + j) * at(own[k] + j) : part;
          at.set(alone + j, part);
          at.set(across + j, part * at(slope + j) + shared * at(pull + j));
        }
      });
      double* const row = &totals.covariance[(n_directions_ + k) * totals.size];
      add_dots(n, across, batch.direction, n_dense, row);
      add_dots(count, with_members, summed, k + 1, row + n_directions_);
      add_dots(count, with_pool, pooled, k + 1, row + n_directions_);
      if (chunk.retested) add_dots(n, alone, own, k + 1, row + n_directions_);
      for (Index i = 0; batch.sparse.width() && i < n; ++i)
        batch.sparse.each(i, [&](Index column, double value) {
          totals.between(totals.place(column, n_dense, n_inner), n_directions_ + k) +=
              across[i] * value;
        });
    }
  }

  // Writes the findings' contrasts from `first` on, and adds their posteriors to the expected.
  void read_findings(const Index* finding, Index n, const double* weight, const double* clear,
                     const double* infected, double* const* contrast, Index first,
                     evidence::Totals& totals) const {
    const Index n_accuracy = factors_.n_parameters;
    for (Index i = 0; i < n; ++i) {
      for (Index k = 0; k < n_accuracy; ++k)
        contrast[k][first + i] = factors_.contrast[finding[i] * n_accuracy + k];
      if (weight[i] == 0) continue;  // left to the sweep, and perhaps without a posterior
      totals.expected[2 * finding[i]] += weight[i] * clear[i];
      totals.expected[2 * finding[i] + 1] += weight[i] * infected[i];
    }
  }

  // The rows of the rank-one term that belong to sparse columns, a pool at a time.
  void add_sparse(const evidence::SparseDirections& sparse, Index size, Index count,
                  evidence::Totals& totals) {
    const Index n_sparse = sparse.n_columns(), n_inner = sparse.n_inner();
    const Index n_dense = n_directions_ - n_inner;
    const double *const pull = members_[2], *const coupling = pools_[3];
    sparse_sums_.resize(n_sparse);
    for (Index pool = 0; pool < count; ++pool) {
      touched_.clear(n_sparse);
      for (Index i = pool; i < size * count; i += count)
        sparse.each(i,
                    [&](Index k, double value) { sparse_sums_[touched_(k)] += pull[i] * value; });
      const std::vector<Index>& columns = touched_.columns;
      for (Index a = length(columns) - 1; a >= 0; --a) {
        const double weighted = coupling[pool] * sparse_sums_[a];
        const Index own = totals.place(columns[a], n_dense, n_inner);
        for (Index k = 0; k < n_dense; ++k) totals.between(own, k) += weighted * sums_[k][pool];
        for (Index b = 0; b <= a; ++b)
          totals.between(own, totals.place(columns[b], n_dense, n_inner)) +=
              weighted * sparse_sums_[b];
        sparse_sums_[a] = 0;
      }
    }
  }

  void look_up(const Index* finding, Index n, double* if_clear, double* if_infected) const {
    const double* table = factors_.linear.data();
    for (Index i = 0; i < n; ++i) {
      if_clear[i] = table[2 * finding[i]];
      if_infected[i] = table[2 * finding[i] + 1];
    }
  }

  void fold_own_tests(const evidence::Chunk& chunk, const evidence::Batch& batch, Index n,
                      double* scale) {
    double *s = members_[0], *r = members_[1];
    look_up(&plan_.own_finding[chunk.first], n, s, r);
    each_vector(n, [=, w0 = batch.weight[0], w1 = batch.weight[1]](auto at) {
      const Vec a = at(w0) * at(s), b = at(w1) * at(r), inverse = 1 / (a + b);
      at.set(s, a * inverse);
      at.set(r, b * inverse);
      at.set(scale, a + b);
    });
  }

  const evidence::Plan& plan_;
  const evidence::Factors& factors_;
  const Index n_directions_;
  Columns members_, pools_, sums_, by_member_, by_pool_;
  evidence::Touched touched_;
  std::vector<double> sparse_sums_;  // by touched column; zero between pools
};
