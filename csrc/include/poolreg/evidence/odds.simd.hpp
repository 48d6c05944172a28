// A faster walk over large tables, for one infection.
//
// With weights divided by that of being negative, a negative member leaves the tables alone. A
// positive one leads to a *corner*, a state with all the member's bits set. So both ways work in
// place, and the way forward needs the backward table only at the corners, with no division.
// A negative status has the probability that is left, to 1e-16 but not to all its own digits.

class OddsWalk {
 public:
  explicit OddsWalk(Heartbeat& heartbeat) : heartbeat_(heartbeat) {}

  // The block's log-likelihood; or NaN if it is one for the general sweep.
  double backward(const Chain& chain) {
    if (chain.statuses > 2 || chain.counting || chain.largest_table() < 256 || !find_odds(chain) ||
        !find_segments(chain))
      return not_a_number;
    const Index table = chain.largest_table();
    after_.resize(table);
    after_[0] = 1;
    checkpoints_.resize((length(segments_) - 2) * table);
    for (Index k = length(segments_) - 2; k >= 0; --k) {
      if (k > 0) std::copy_n(after_.begin(), table, &checkpoints_[(k - 1) * table]);
      run_back(chain, k);
    }
    inverse_ = 1 / after_[0];
    const double likelihood = after_[0] * taken_out_;
    return likelihood >= evidence::safe_likelihood ? std::log(likelihood) : not_a_number;
  }

  // The way forward. Rows, and the arguments below, are as in Sweep.
  void start(const Chain& chain, Index row) {
    row_ = row;
    segment_ = 0;
    states_.resize(1, chain.largest_table() * row);
    std::fill_n(states_[0], row, 0);
    states_[0][0] = inverse_;
    live_ = 1;
  }

  void step(const Chain& chain, Index t, const double* score, double* flow) {
    const evidence::Step& step = chain.steps[t];
    if (t == segments_[segment_ + 1]) {
      std::copy_n(&checkpoints_[segment_ * after_.size()], after_.size(), after_.begin());
      run_back(chain, ++segment_);
    }
    if (step.table >= 4096) heartbeat_();
    if (step.table > live_) std::fill(states_[0] + live_ * row_, states_[0] + step.table * row_, 0);
    live_ = step.table;
    if (step.infection >= 0) return close_pool(chain, step, score, flow);
    offsets_.clear();
    for (Index part = step.bits; part; part = (part - 1) & step.bits)
      offsets_.push_back((part ^ step.bits) * row_);
    // The vectors that hold the probabilities go last, since the others read them.
    Index part = row_;
    for (; part > 2 * lanes; part -= 2 * lanes)
      pass_member<2, false>(step, part - 2 * lanes, score, flow);
    part == lanes ? pass_member<1, true>(step, 0, score, flow)
                  : pass_member<2, true>(step, 0, score, flow);
    next_ += n_saved(chain, step);
  }

 private:
  // The tables grow by 1 / taken_out_ at most, which must leave room for the scores.
  bool find_odds(const Chain& chain) {
    odds_.resize(chain.shape.members);
    taken_out_ = 1;
    double growth = 1;
    for (Index member = 0; member < chain.shape.members; ++member) {
      const double clear = Backward<double>::folded_weight(chain, member, 0);
      odds_[member] = Backward<double>::folded_weight(chain, member, 1) / clear;
      if (!(odds_[member] < 1e6)) return false;
      taken_out_ *= clear;
      growth *= 1 + odds_[member];
    }
    return growth < 1e200 && taken_out_ > 1e-290;
  }

  static Index n_saved(const Chain& chain, const evidence::Step& step) {
    if (step.infection >= 0 && chain.factors.n_parameters == 0) return 0;
    return step.table >> __builtin_popcount(step.bits);
  }

  // Corners are kept for a segment of up to 64 MB, and recomputed for each later one.
  bool find_segments(const Chain& chain) {
    constexpr Index most = 1 << 23;
    segments_.assign(1, 0);
    Index saved = 0, largest = 0;
    for (Index t = 0; t < chain.n_steps(); ++t) {
      const Index n = n_saved(chain, chain.steps[t]);
      if (saved + n > most) {
        segments_.push_back(t);
        saved = 0;
      }
      largest = std::max(largest, saved += n);
    }
    segments_.push_back(chain.n_steps());
    if (length(segments_) * chain.largest_table() > 2 * most) return false;
    if (length(saved_) < largest) saved_.resize(largest);
    return true;
  }

  void run_back(const Chain& chain, Index segment) {
    next_ = length(saved_);
    double* const after = after_.data();
    for (Index t = segments_[segment + 1] - 1; t >= segments_[segment]; --t) {
      const evidence::Step& step = chain.steps[t];
      const Index n = step.table, bits = step.bits;
      if (n >= 4096) heartbeat_();
      if (step.infection >= 0) {
        const double* f = &chain.factors.linear[2 * chain.pool_finding(step.item)];
        const Index kept = ~bits & (chain.table(t + 1) - 1);
        for (Index s = n - 1; s >= 0; --s) after[s] = f[(s & bits) != 0] * after[s & kept];
      }
      if (!n_saved(chain, step)) continue;
      double* saved = &saved_[next_ -= n_saved(chain, step)];
      for (Index s = bits; s < n; s = (s + 1) | bits) *saved++ = after[s];
      if (step.infection < 0) add_corners(after, n, bits, odds_[step.item]);
    }
  }

  // after[s] += odds * after[s | bits]
  static void add_corners(double* after, Index n, Index bits, double odds) {
    if (n < lanes) {
      for (Index s = 0; s < n; ++s) after[s] += odds * after[s | bits];
      return;
    }
    const Index low = bits & (lanes - 1), high = bits - low;
    for (Index corner = high; corner < n; corner = (corner + lanes) | high) {
      Vec gain;
      for (int lane = 0; lane < lanes; ++lane) gain[lane] = after[corner + (lane | low)];
      gain *= odds;
      for (Index part = high;; part = (part - 1) & high) {
        store(after + corner - part, load(after + corner - part) + gain);
        if (!part) break;
      }
    }
  }

  // For `count` vectors of each row. Only the first vectors' sums hold the probability.
  template <int count, bool first>
  void pass_member(const evidence::Step& step, Index part, const double* score, double* flow) {
    const Index bits = step.bits, n = step.table, row = row_, n_offsets = length(offsets_);
    const Index* const offsets = offsets_.data();
    const double odds = odds_[step.item], *saved = &saved_[next_];
    double* const states = states_[0];
    Vec total[count] = {}, own[count];
    for (int k = 0; k < count; ++k) own[k] = load(score + part + k * lanes);
    for (Index s = bits; s < n; s = (s + 1) | bits, ++saved) {
      const double* const base = states + (s ^ bits) * row;
      double* const corner = states + s * row + part;
      Vec stays[count], moved[count];
      for (int k = 0; k < count; ++k) moved[k] = stays[k] = load(corner + k * lanes);
      double mass = states[s * row];
      for (Index j = 0; j < n_offsets; ++j) {
        for (int k = 0; k < count; ++k) moved[k] += load(base + offsets[j] + part + k * lanes);
        if (!first) mass += base[offsets[j]];
      }
      if (first) mass = moved[0][0];
      for (int k = 0; k < count; ++k) {
        total[k] += *saved * moved[k];
        store(corner + k * lanes, stays[k] + odds * (moved[k] + mass * own[k]));
      }
    }
    for (int k = 0; k < count; ++k) store(flow + part + k * lanes, odds * total[k]);
  }

  void close_pool(const Chain& chain, const evidence::Step& step, const double* score,
                  double* flow) {
    const Index bit = step.bits, row = row_;
    const double* const f = &chain.factors.linear[2 * chain.pool_finding(step.item)];
    const double if_clear = f[0], if_infected = f[1];
    const bool estimated = chain.factors.n_parameters > 0;
    for (Index part = row - lanes; part >= 0; part -= lanes) {
      double* const states = states_[0] + part;
      const double* saved = saved_.data() + next_;
      const Vec own = load(score + part);
      Vec total{};
      for (Index s = bit; s < step.table; s = (s + 1) | bit) {
        double* const clear = states + (s ^ bit) * row;
        const Vec infected = load(states + s * row);
        if (estimated) total += *saved++ * infected;
        store(clear,
              if_clear * load(clear) + if_infected * (infected + states[s * row - part] * own));
        store(states + s * row, Vec{});
      }
      store(flow + part, total);
    }
    next_ += n_saved(chain, step);
  }

  Heartbeat& heartbeat_;
  double taken_out_ = 1, inverse_ = 1;
  Index row_ = 0, segment_ = 0, next_ = 0, live_ = 0;
  std::vector<Index> segments_, offsets_;
  std::vector<double> odds_, after_, checkpoints_, saved_;
  Columns states_;  // one column, for its alignment: a row per state
};
