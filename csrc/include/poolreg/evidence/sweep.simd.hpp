// Any block, by a sweep over its members.
//
// The backward tables turn the block into a Markov chain given the tests, with transition
// probabilities weight * after / before. Walking that chain forward needs no rescaling. Each
// state carries its probability and the part of the expected score, over the steps so far, that
// passes through it; the covariance of that score with each new status follows. Vectors run over
// parameters, so a lone wide block is vectorised as well as many small ones. They hold the dense
// directions, the accuracy parameters, and then those sparse columns that the block touches.
// OddsWalk and LatticeWalk move the states in their own ways, and leave the sums to this class.

class Sweep {
 public:
  Sweep(const evidence::Factors& factors, Index n_directions, Heartbeat& heartbeat)
      : n_directions_(n_directions),
        n_accuracy_(factors.n_parameters),
        plain_(heartbeat),
        wide_(heartbeat),
        odds_(heartbeat),
        heartbeat_(heartbeat) {}

  // Returns the block's log-likelihood.
  double run(const Chain& chain, evidence::Totals& totals) {
    const double* frequency =
        chain.batch.frequency ? chain.batch.frequency : chain.plan.frequencies(chain.chunk);
    times_ = frequency ? frequency[chain.block] : 1;
    choose_parameters(chain);
    const double log_likelihood =
        chain.shape.lattice ? run_lattice(chain, totals) : run_table(chain, totals);
    totals.log_likelihood += times_ * log_likelihood;
    if (!std::isfinite(log_likelihood)) {
      for (Index member = 0; member < chain.shape.members; ++member) {
        chain.batch.variance[chain.individual(member)] = 0;
        for (int status = 0; status < chain.statuses; ++status)
          chain.batch.posterior[status][chain.individual(member)] = not_a_number;
      }
    }
    if (chain.batch.sparse.width()) flush(totals);
    return log_likelihood;
  }

  // Moves the covariance of the blocks run since the last call into the totals.
  void flush(evidence::Totals& totals) {
    const auto place = [&](Index k) {
      if (k < n_dense_) return k;
      const Index later = k - n_dense_;
      return later < n_accuracy_ ? n_directions_ + later
                                 : totals.place(touched_.columns[later - n_accuracy_], n_dense_,
                                                n_directions_ - n_dense_);
    };
    for (Index j = 0; j < size_; ++j)
      for (Index k = 0; k <= j; ++k)
        totals.between(place(j), place(k)) += cross_[j * row_ + 1 + k] + cross_[k * row_ + 1 + j];
    std::fill(cross_.begin(), cross_.end(), 0);
  }

 private:
  double run_table(const Chain& chain, evidence::Totals& totals) {
    if (const double value = odds_.backward(chain); !std::isnan(value)) {
      odds_.start(chain, row_);
      start_in_place();
      for (Index t = 0; t < chain.n_steps(); ++t)
        step_in_place(
            chain, chain.steps[t].item, chain.steps[t].infection >= 0, totals,
            [&](const double* score, double* flow) { odds_.step(chain, t, score, flow); });
      return value;
    }
    const double likelihood = plain_.likelihood(chain);
    if (likelihood >= evidence::safe_likelihood) {
      walk(chain, plain_, totals);
      return std::log(likelihood);
    }
    const double value = wide_.likelihood(chain).log();
    if (std::isfinite(value)) walk(chain, wide_, totals);
    return value;
  }

  double run_lattice(const Chain& chain, evidence::Totals& totals) {
    const evidence::Lattice& lattice = *chain.shape.lattice;
    const double value = lattice_.backward(lattice, [&](const auto& stage, int truth) {
      if (stage.closes) return chain.factors.log[2 * chain.pool_finding(stage.item) + truth];
      if (truth && stage.item < chain.shape.cleared) return -infinity;
      return chain.batch.log_weight(chain.individual(stage.item), truth) +
             chain.factors.log[2 * chain.own_finding(stage.item) + truth];
    });
    if (!std::isfinite(value)) return value;
    lattice_.start(lattice, row_);
    start_in_place();
    for (const auto& stage : lattice.stages) {
      if (stage.moves.size() >= 4096) heartbeat_();
      step_in_place(chain, stage.item, stage.closes, totals,
                    [&](const double* score, double* flow) { lattice_.step(stage, score, flow); });
    }
    return value;
  }

  void start_in_place() {
    total_.assign(row_, 0);
    total_[0] = 1;
  }

  // For walks that visit only the positives: move(score, flow) gives their flow, and the negatives
  // have the rest.
  template <class Move>
  void step_in_place(const Chain& chain, Index item, bool closes, evidence::Totals& totals,
                     Move move) {
    closes ? score_pool(chain, item, 0) : score_member(chain, item);
    double *const score = &score_[row_], *const flow = &flow_[row_];
    move(score, flow);
    flow[0] = std::min(flow[0], 1.0);
    for (Index k = 0; k < row_; ++k) {
      flow_[k] = total_[k] - flow[k];
      total_[k] += flow[0] * score[k];
    }
    closes ? record_pool(chain, item, 0, totals) : record_member(chain, item, totals);
  }

  void choose_parameters(const Chain& chain) {
    const evidence::SparseDirections& sparse = chain.batch.sparse;
    n_dense_ = n_directions_ - sparse.n_inner();
    touched_.clear(sparse.n_columns());
    for (Index member = 0; sparse.width() && member < chain.shape.members; ++member)
      sparse.each(chain.individual(member), [&](Index column, double) { touched_(column); });
    const Index size = n_dense_ + n_accuracy_ + length(touched_.columns);
    if (size == size_) return;
    size_ = size;
    row_ = (size + lanes) / lanes * lanes;
    score_.assign(evidence::max_statuses * row_, 0);
    flow_.resize(evidence::max_statuses * row_);
    mean_.resize(2 * row_);
    cross_.assign(size * row_, 0);
  }

  // Rows of `row_` doubles hold a probability and then one entry per parameter.
  template <class Number>
  void walk(const Chain& chain, Backward<Number>& backward, evidence::Totals& totals) {
    const Index table = chain.largest_table();
    states_.assign(table * row_, 0);
    states_[0] = 1;
    moves_.resize(table * chain.statuses);
    backward.replay(
        chain, [&](Index t, const Number* weight, const Number* before, const Number* after) {
          if (!weight) return chain.counting ? merge_count(chain, t) : close_pool(chain, t, totals);
          const Index n = chain.table(t);
          for (int status = 0; status < chain.statuses; ++status) {
            const Number w = weight[status],
                         *next = status ? after + chain.carry(chain.steps[t]) : after;
            const Index bits = chain.bits(chain.steps[t], status);
            double* __restrict move = &moves_[status * n];
            for (Index s = 0; s < n; ++s) move[s] = evidence::share(w * next[s | bits], before[s]);
          }
          pass_member(chain, t, totals);
        });
  }

  void score_member(const Chain& chain, Index member) {
    const Index i = chain.individual(member), finding = chain.own_finding(member);
    const bool alone = evidence::needs_variance_only(chain.plan, chain.factors, chain.chunk);
    for (int status = 1; status < chain.statuses; ++status) {
      double* score = &score_[status * row_];
      const Index first = (status - 1) * n_directions_;
      for (Index k = 0; k < n_dense_; ++k)
        score[1 + k] = alone ? 0 : chain.batch.slope[i] * chain.batch.direction[first + k][i];
      std::fill(score + 1 + n_dense_, score + 1 + size_, 0);
      if (!alone)
        chain.batch.sparse.each(i, [&](Index column, double value) {
          score[1 + n_dense_ + n_accuracy_ + touched_(column)] = chain.batch.slope[i] * value;
        });
      for (int k = 0; k < chain.plan.infections; ++k)
        if (status >> k & 1) add_contrast(chain.factors, finding, k, score);
    }
  }

  void pass_member(const Chain& chain, Index t, evidence::Totals& totals) {
    score_member(chain, chain.steps[t].item);
    switch (chain.statuses) {
      case 2:
        move_states<2>(chain, t);
        break;
      case 4:
        move_states<4>(chain, t);
        break;
      case 8:
        move_states<8>(chain, t);
        break;
      default:
        move_states<16>(chain, t);
    }
    record_member(chain, chain.steps[t].item, totals);
  }

  void record_member(const Chain& chain, Index member, evidence::Totals& totals) {
    const Index i = chain.individual(member), finding = chain.own_finding(member);
    const bool alone = evidence::needs_variance_only(chain.plan, chain.factors, chain.chunk);
    chain.batch.variance[i] = alone ? flow_[0] * flow_[row_] : 0;
    for (int status = 0; status < chain.statuses; ++status) {
      const double posterior = flow_[status * row_];
      chain.batch.posterior[status][i] = posterior;
      for (int k = 0; !totals.expected.empty() && k < chain.plan.infections; ++k)
        totals.expected[2 * chain.factors.entry(finding, k) + (status >> k & 1)] +=
            times_ * posterior;
    }
    add_covariance(chain.statuses);
  }

  // In place: a move never lowers the state, so states are taken from the top. The vector that
  // holds the probabilities goes last, since the others read them.
  template <int statuses>
  void move_states(const Chain& chain, Index t) {
    const Index n = chain.table(t), row = row_, carry = chain.carry(chain.steps[t]);
    const Index bits = chain.bits(chain.steps[t], 1);
    const double *const moves = moves_.data(), *const probability = states_.data();
    for (Index part = row - lanes; part >= 0; part -= lanes) {
      double* const states = states_.data() + part;
      Vec flow[statuses] = {}, score[statuses];
      for (int d = 0; d < statuses; ++d) score[d] = load(&score_[d * row + part]);
      for (Index s = n - 1; s >= 0; --s) {
        const double mass = probability[s * row];
        if (mass == 0) continue;
        const Vec state = load(states + s * row), stays = moves[s] * state;
        flow[0] += stays;
        store(states + s * row, stays);
        for (int d = 1; d < statuses; ++d) {
          const double move = moves[d * n + s];
          double* const next = states + ((s | bits * d) + carry) * row;
          flow[d] += move * state;
          store(next, load(next) + move * (state + mass * score[d]));
        }
      }
      for (int d = 0; d < statuses; ++d) store(&flow_[d * row + part], flow[d]);
    }
  }

  // In place: a state only moves down, to one whose own content has left already.
  void merge_count(const Chain& chain, Index t) {
    const Index place = chain.steps[t].bits, outer = chain.outer(t);
    for (Index count = 1; outer != place && count * place < chain.table(t); ++count)
      for (Index k = 0; k < place * row_; ++k)
        states_[count * outer * row_ + k] += std::exchange(states_[count * place * row_ + k], 0);
  }

  void close_pool(const Chain& chain, Index t, evidence::Totals& totals) {
    const evidence::Step& step = chain.steps[t];
    const Index bit = step.bits, row = row_;
    score_pool(chain, step.item, step.infection);
    for (Index part = row - lanes; part >= 0; part -= lanes) {
      double* const states = states_.data() + part;
      const Vec score = load(&score_[row + part]);
      Vec flow[2] = {};
      for (Index s = 0; s < step.table; s = (s + bit + 1) & ~bit) {
        const Vec clear = load(states + s * row), infected = load(states + (s | bit) * row);
        flow[0] += clear;
        flow[1] += infected;
        store(states + s * row, clear + infected + states_[(s | bit) * row] * score);
        store(states + (s | bit) * row, Vec{});
      }
      for (int truth = 0; truth < 2; ++truth) store(&flow_[truth * row + part], flow[truth]);
    }
    record_pool(chain, step.item, step.infection, totals);
  }

  void score_pool(const Chain& chain, Index pool, int infection) {
    std::fill_n(&score_[row_], row_, 0);
    add_contrast(chain.factors, chain.pool_finding(pool), infection, &score_[row_]);
  }

  void record_pool(const Chain& chain, Index pool, int infection, evidence::Totals& totals) {
    if (totals.expected.empty()) return;
    for (int truth = 0; truth < 2; ++truth)
      totals.expected[2 * chain.factors.entry(chain.pool_finding(pool), infection) + truth] +=
          times_ * flow_[truth * row_];
    add_covariance(2);
  }

  void add_contrast(const evidence::Factors& factors, Index finding, int infection,
                    double* score) const {
    const Index n = factors.n_parameters, first = factors.entry(finding, infection) * n;
    for (Index k = 0; k < n; ++k) score[1 + n_dense_ + k] += factors.contrast[first + k];
  }

  // Adds cov(earlier score + half this step's score, this step's score); flush adds its transpose.
  void add_covariance(int statuses) {
    const Index row = row_;
    double *const mean = mean_.data(), *const centred = mean + row;
    const auto middle = [&](int d, Index part) {
      return load(&flow_[d * row + part]) + 0.5 * flow_[d * row] * load(&score_[d * row + part]);
    };
    for (Index part = 0; part < row; part += lanes) {
      Vec total{};
      for (int d = 0; d < statuses; ++d) total += middle(d, part);
      store(mean + part, total);
    }
    for (int d = 1; d < statuses; ++d) {
      for (Index part = 0; part < row; part += lanes)
        store(centred + part, times_ * (middle(d, part) - flow_[d * row] * load(mean + part)));
      for (Index k = 0; k < size_; ++k) {
        const double score = score_[d * row + 1 + k];
        if (score == 0) continue;
        double* const cross = &cross_[k * row];
        for (Index part = 0; part < row; part += lanes)
          store(cross + part, load(cross + part) + score * load(centred + part));
      }
    }
  }

  const Index n_directions_, n_accuracy_;
  Index n_dense_ = 0, size_ = -1, row_ = 0;
  evidence::Touched touched_;
  double times_ = 1;
  Backward<double> plain_;
  Backward<evidence::Wide> wide_;
  OddsWalk odds_;
  evidence::LatticeWalk lattice_;
  Heartbeat& heartbeat_;
  std::vector<double> states_;  // a row per state
  std::vector<double> moves_;   // [status][state]: P(status | state, tests)
  std::vector<double> score_;   // a row per status: what it adds to the score
  std::vector<double> flow_;    // a row per status: the sum of the states that take it
  std::vector<double> mean_, cross_, total_;
};
