// One pool with retests of its members, in closed form, vectorised across pools.
//
// After folding in their own tests, members are independently negative with probability s and
// positive with probability r. With Q the product of the s, and F0, F1 the probabilities of the
// pool's results, the likelihood is Z = F0 Q + F1 (1 - Q), the posterior is r F1 / Z, and
//
//   cov(status | tests) = diag(posterior s) + F1 (F0 - F1) Q (r / Z)(r / Z)'.

class Pools {
 public:
  Pools(const evidence::Plan& plan, const evidence::Factors& factors, Index n_directions)
      : plan_(plan), factors_(factors), n_directions_(n_directions) {}

  // Returns each pool's likelihood. Those below safe_likelihood have added nothing to the totals.
  const double* run(const evidence::Chunk& chunk, const evidence::Batch& batch,
                    evidence::Totals& totals) {
    const Index size = plan_.shapes[chunk.shape].members, count = chunk.count;
    members_.resize(3, size * count);
    pools_.resize(4, count);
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
    const bool retested = chunk.retested;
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

      Vec later = f0;  // P(results | no positive up to this member)
      for (Index j = (size - 1) * count; j >= 0; j -= count) {
        const Vec clear = at(s + j), infected = at(r + j), ratio = infected * inverse;
        const Vec p0 = clear * inverse * (at(negative + j) * later + at(positive + j) * f1);
        const Vec p1 = ratio * f1;
        at.set(negative + j, p0);
        at.set(positive + j, p1);
        at.set(variance + j, p1 * (size == 1 ? p0 : clear));
        at.set(pull + j, safe ? ratio * at(slope + j) : Vec{});
        later = clear * later + infected * f1;
      }
    });
    totals.log_likelihood += sum(log_likelihood);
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
  Columns members_, pools_, sums_;
  evidence::Touched touched_;
  std::vector<double> sparse_sums_;  // by touched column; zero between pools
};
