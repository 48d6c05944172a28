// The backward half of a sweep: for each step and state, the probability of all that follows.
//
// A state has one bit per open pool and infection: has that pool met a positive yet? Under
// dilution it counts their positives; see counting.hpp.

// One block of a chunk, as a chain of steps.
struct Chain {
  const evidence::Plan& plan;
  const evidence::Factors& factors;
  const evidence::Chunk& chunk;
  const evidence::Batch& batch;
  const Index block;
  const evidence::Shape& shape = plan.shapes[chunk.shape];
  const int statuses = 1 << plan.infections;
  const bool counting = factors.n_counts > 0 && shape.members > 1;

  const std::vector<evidence::Step>& steps =
      counting ? factors.countings[chunk.shape].steps : shape.steps;

  Index n_steps() const { return length(steps); }
  Index largest_table() const {
    return counting ? factors.countings[chunk.shape].table : shape.table;
  }
  // Entries in the table before step t.
  Index table(Index t) const { return t < n_steps() ? steps[t].table : 1; }
  Index individual(Index member) const { return member * chunk.count + block; }
  Index own_finding(Index member) const {
    return chunk.retested ? plan.own_finding[chunk.first + individual(member)] : 0;
  }
  Index pool_finding(Index pool) const {
    return plan.pool_finding[chunk.first_pool + pool * chunk.count + block];
  }
  // A member with `status` takes state s to (s | bits) + carry.
  Index bits(const evidence::Step& step, int status) const {
    return counting ? 0 : Index{step.bits} * status;
  }
  Index carry(const evidence::Step& step) const { return counting ? step.bits : 0; }
  // Closing a counted pool takes state rest + count * bits to rest + count * outer.
  Index outer(Index t) const { return factors.countings[chunk.shape].outer[t]; }
};

template <class Number>
class Backward {
 public:
  static constexpr bool wide = std::is_same_v<Number, evidence::Wide>;

  explicit Backward(Heartbeat& heartbeat) : heartbeat_(heartbeat) {}

  // Returns the likelihood of the block. Call it before `replay`.
  Number likelihood(const Chain& chain) {
    stride_ = chain.largest_table();
    weights_.resize(chain.shape.members * chain.statuses);
    for (Index member = 0; member < chain.shape.members; ++member)
      for (int status = 0; status < chain.statuses; ++status)
        weights_[member * chain.statuses + status] = folded_weight(chain, member, status);
    last_.resize(stride_);
    last_[0] = from_log(0);
    if (fits(chain.n_steps())) return fill(chain, 0, chain.n_steps(), last_.data())[0];
    return skip(chain, 0, chain.n_steps(), last_)[0];
  }

  // Calls visit(step, weights, table before, table after) for each step in order.
  template <class Visit>
  void replay(const Chain& chain, Visit visit) {
    if (fits(chain.n_steps())) return visit_stored(chain, 0, chain.n_steps(), last_.data(), visit);
    replay_range(chain, 0, chain.n_steps(), last_, visit);
  }

  // A member's weight, times the probability of its own tests.
  static Number folded_weight(const Chain& chain, Index member, int status) {
    if (status && member < chain.shape.cleared) return Number{};
    Number weight;
    if constexpr (wide)
      weight = from_log(chain.batch.log_weight(chain.individual(member), status));
    else
      weight = chain.batch.weight[status][chain.individual(member)];
    if (const Index finding = chain.own_finding(member))
      for (int k = 0; k < chain.plan.infections; ++k)
        weight = weight * factor(chain, finding, k, status >> k & 1);
    return weight;
  }

 private:
  static Number from_log(double value) {
    if constexpr (wide)
      return evidence::Wide::from_log(value);
    else
      return value == 0 ? 1 : std::exp(value);
  }

  static Number factor(const Chain& chain, Index finding, int infection, int truth) {
    const Index entry = 2 * chain.factors.entry(finding, infection) + truth;
    if constexpr (wide)
      return from_log(chain.factors.log[entry]);
    else
      return chain.factors.linear[entry];
  }

  void step_back(const Chain& chain, Index t, const Number* __restrict after,
                 Number* __restrict before) {
    const evidence::Step& step = chain.steps[t];
    const Index n = chain.table(t);
    if (n >= 4096) heartbeat_();
    if (step.infection >= 0 && chain.counting) {
      const double* log =
          &chain.factors.log_by_count[chain.pool_finding(step.item) * chain.factors.n_counts];
      const Index place = step.bits, outer = chain.outer(t);
      for (Index count = 0; count * place < n; ++count) {
        const Number f = from_log(log[count]);
        for (Index rest = 0; rest < place; ++rest)
          before[rest + count * place] = f * after[rest + count * outer];
      }
      return;
    }
    if (step.infection >= 0) {
      const Index finding = chain.pool_finding(step.item);
      const Index kept = ~Index{step.bits} & (chain.table(t + 1) - 1), bit = step.bits;
      const Number f[2] = {factor(chain, finding, step.infection, 0),
                           factor(chain, finding, step.infection, 1)};
      for (Index s = 0; s < n; ++s) before[s] = f[(s & bit) != 0] * after[s & kept];
      return;
    }
    const Number* weight = &weights_[step.item * chain.statuses];
    const Number* shifted = after + chain.carry(step);
    const Number w0 = weight[0], w1 = weight[1];
    const Index bits = chain.bits(step, 1);
    for (Index s = 0; s < n; ++s) before[s] = w0 * after[s] + w1 * shifted[s | bits];
    for (int status = 2; status < chain.statuses; ++status) {
      const Index more = chain.bits(step, status);
      for (Index s = 0; s < n; ++s) before[s] = before[s] + weight[status] * after[s | more];
    }
  }

  // Tables are kept up to 32 MB. Beyond that, halves of the chain are recomputed from checkpoints.
  bool fits(Index n_steps) const {
    return n_steps <= 2 || n_steps * stride_ * Index{sizeof(Number)} <= (32 << 20);
  }

  const Number* fill(const Chain& chain, Index first, Index last, const Number* after) {
    if (length(tables_) < (last - first) * stride_) tables_.resize((last - first) * stride_);
    for (Index t = last - 1; t >= first; --t) {
      step_back(chain, t, after, &tables_[(t - first) * stride_]);
      after = &tables_[(t - first) * stride_];
    }
    return after;
  }

  std::vector<Number> skip(const Chain& chain, Index first, Index last, std::vector<Number> after) {
    std::vector<Number> before(stride_);
    for (Index t = last - 1; t >= first; --t) {
      step_back(chain, t, after.data(), before.data());
      before.swap(after);
    }
    return after;
  }

  template <class Visit>
  void visit_stored(const Chain& chain, Index first, Index last, const Number* end, Visit& visit) {
    for (Index t = first; t < last; ++t) {
      if (chain.table(t) >= 4096) heartbeat_();
      const evidence::Step& step = chain.steps[t];
      const Number* before = &tables_[(t - first) * stride_];
      visit(t, step.infection < 0 ? &weights_[step.item * chain.statuses] : nullptr, before,
            t + 1 < last ? before + stride_ : end);
    }
  }

  template <class Visit>
  void replay_range(const Chain& chain, Index first, Index last, const std::vector<Number>& end,
                    Visit& visit) {
    if (fits(last - first)) {
      fill(chain, first, last, end.data());
      return visit_stored(chain, first, last, end.data(), visit);
    }
    const Index middle = (first + last) / 2;
    replay_range(chain, first, middle, skip(chain, middle, last, end), visit);
    replay_range(chain, middle, last, end, visit);
  }

  Heartbeat& heartbeat_;
  Index stride_ = 0;
  std::vector<Number> weights_, last_, tables_;
};
